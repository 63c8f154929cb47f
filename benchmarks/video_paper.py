"""The comparisons of Varodayan, Chen, Flierl and Girod for `em`, as figures and as plots in out/.

Every frame is reconstructed at its bins' centres, so its record does not depend on the GOP, only on whether it is a key
frame. So one decode with a single GOP and one with GOP 2 hold the records of every even GOP, and we splice those.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from data import CLIPS, load_clip, parser
from matplotlib.figure import Figure

import dmvc_torch
from dmvc_torch.codecs.results import DecodedFrame
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.evaluation.clip import measure_clip, measure_decoded
from dmvc_torch.evaluation.clip_anchors import motion_jpeg
from dmvc_torch.evaluation.curves import Curve, Trace, bd_psnr, bd_rate
from dmvc_torch.streams.clip_container import pack_header, pack_record, read_clip
from dmvc_torch.viz.curves import draw_curves, plot_traces

QUALITIES = (12, 25, 50, 75)  # Annex K times about 4, 2, 1 and 1/2
TRACED, LONGEST = 50, 96


@dataclass(frozen=True)
class Run:
    received: bytes
    frames: list[DecodedFrame]


def run(clip: np.ndarray, quality: int, gop: int, table: str | None = None, **options: object) -> Run:
    buffer, frames = dmvc_torch.encode_clip(clip, "em", quality, gop=gop, frame_rate=15, table=table), []
    chosen = dmvc_torch.DecodeOptions(reconstruction="central", **options)
    return Run(dmvc_torch.decode_clip(buffer, options=chosen, on_frame=frames.append).received, frames)


def splice(keys: Run, others: Run, gop: int) -> bytes:
    """The received stream for another GOP."""
    records = []
    for each in (others, keys):
        with read_clip(each.received, CODECS) as reader:
            records.append((reader.header, [data for stored in reader.gops() for data in stored.records.values()]))
    header = replace(records[0][0], gop=gop)
    return pack_header(header) + b"".join(pack_record(n, records[n % gop == 0][1][n]) for n in range(header.count))


def compare(name: str, clip: np.ndarray, out: Path) -> None:
    original, curves, traced = [[frame] for frame in clip], {}, {}
    for quality in QUALITIES:
        interpolated = run(clip, quality, 2, motion="interpolated")
        runs = {
            "learned": run(clip, quality, LONGEST),
            "zero motion": run(clip, quality, LONGEST, motion="zero"),
            "oracle": run(clip, quality, LONGEST, oracle=clip),
        }
        sizes = {(kind, gop): len(splice(interpolated, runs[kind], gop)) for kind in runs for gop in (2, 8, LONGEST)}
        for key, size in {**sizes, ("interpolated", 2): len(interpolated.received)}.items():
            curves.setdefault(key, []).append(measure_decoded(quality, size, original, interpolated.frames)[0])
        counts, frames = motion_jpeg(original, quality)
        jpeg = measure_clip(quality, sum(counts), counts, original, frames)
        curves.setdefault("motion JPEG", []).append(jpeg[0])
        if name == "Foreman":
            flat = run(clip, quality, 8, "flat")
            curves.setdefault("flat", []).append(measure_decoded(quality, len(flat.received), original, flat.frames)[0])
        if quality == TRACED:
            dmvc_torch.decode_clip(splice(interpolated, runs["learned"], 8))  # a spliced stream is a real one
            traced = {kind: measure_decoded(quality, 0, original, each.frames)[1] for kind, each in runs.items()}
            plot_traces({**traced, "motion JPEG": jpeg[1]}, f"{name}, Q = 1").savefig(out / f"em-{name}-traces.png")
            report_traces(name, traced, runs["learned"], runs["oracle"], out)
    report_curves(name, curves, out)


def report_curves(name: str, curves: dict[object, Curve], out: Path) -> None:
    def at(gop: int, *kinds: str) -> dict[str, Curve]:
        return {**{kind: curves[kind, gop] for kind in kinds}, "motion JPEG": curves["motion JPEG"]}

    panels = {
        "GOP": {f"GOP {gop}": curves["learned", gop] for gop in (2, 8, LONGEST)},
        "GOP 2": at(2, "learned", "interpolated", "oracle"),
        "GOP 8": at(8, "learned", "zero motion", "oracle"),
        **({"tables": {"Annex K": curves["learned", 8], "flat": curves["flat"]}} if "flat" in curves else {}),
    }
    figure = Figure(figsize=(11, 8), layout="constrained")
    for place, (title, panel) in enumerate(panels.items(), start=1):
        draw_curves(figure.add_subplot(2, 2, place), panel, f"{name}: {title}")
        (first, curve), *others = panel.items()
        for other, anchor in others:
            gain, saving = bd_psnr(anchor, curve), bd_rate(anchor, curve)
            gain_text = "no common rate" if gain is None else f"{gain:+.2f} dB"
            print(f"{name}, {title}: {first} against {other}: {gain_text}, {saving:+.1f}% bytes", flush=True)
    figure.savefig(out / f"em-{name}-curves.png")


def report_traces(name: str, traces: dict[str, Trace], learned: Run, oracle: Run, out: Path) -> None:
    for kind, trace in traces.items():
        print(f"{name}, {kind}: {np.mean(trace.bytes[1:]):.0f} bytes a frame, deviation {np.std(trace.bytes[1:]):.0f}")
    errors = torch.stack(
        [(a.motion - b.motion).norm(dim=0) for a, b in zip(learned.frames[1:], oracle.frames[1:], strict=True)]
    )
    confidence = torch.stack([frame.confidence for frame in learned.frames[1:]])
    print(
        f"{name}, learned vectors: {errors.mean():.2f} pixels from the oracle's, {(errors == 0).float().mean():.0%} "
        f"equal, {(errors < 1.5).float().mean():.0%} within one, mean probability {confidence.mean():.2f}",
        flush=True,
    )
    figure = Figure(figsize=(7.2, 5), layout="constrained")
    labelled = (("distance from the oracle's, pixels", errors), ("probability", confidence))
    for axes, (label, values) in zip(figure.subplots(2, sharex=True), labelled, strict=True):
        axes.plot(range(1, len(values) + 1), values.mean((1, 2)), marker=".", label="mean")
        axes.plot(range(1, len(values) + 1), values.flatten(1).median(1).values, marker=".", label="median")
        axes.set(ylabel=label, ylim=(0, None))
        axes.grid(alpha=0.3)
    axes.set_xlabel("frame")
    axes.legend()
    figure.suptitle(f"{name}, Q = 1: the learned vectors")
    figure.savefig(out / f"em-{name}-motion.png")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--clip", nargs="+", default=list(CLIPS), choices=list(CLIPS))
    arguments.add_argument("--frames", type=int, default=50)
    arguments.add_argument("--out", type=Path, default=Path("out"))
    chosen = arguments.parse_args()
    chosen.out.mkdir(exist_ok=True)
    for name in chosen.clip:
        compare(name, load_clip(chosen.data, name, chosen.frames), chosen.out)


if __name__ == "__main__":
    main()
