"""The papers' own comparisons, in real bytes: `em`, `joint`, `multiterminal`, MRF stereo and LDPC-accumulate codes.

Their figures are drawn to out/.
"""

import json
import math
import subprocess
import tempfile
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import torch
from data import CLIPS, load, load_clip, load_kitti
from measuring import DMVC
from PIL import Image
from scipy import optimize
from skimage.data import stereo_motorcycle
from tables import Rows
from torch import Tensor

from dmvc_torch import DecodeOptions, decode, decode_clip, encode, encode_clip, estimate_disparity, ldpc, mrf, viz
from dmvc_torch.codecs.clip_inputs import as_clip
from dmvc_torch.codecs.inputs import as_picture
from dmvc_torch.codecs.joint.encoder import encode_joint
from dmvc_torch.codecs.joint.methods import METHODS, Method, as_method
from dmvc_torch.codecs.joint.tree_syntax import code_tree
from dmvc_torch.codecs.joint.window import find_window
from dmvc_torch.codecs.multiterminal.h264 import stream
from dmvc_torch.codecs.multiterminal.h264.macroblocks import Withheld
from dmvc_torch.codecs.multiterminal.h264.outline import SyntaxCoder
from dmvc_torch.codecs.results import DecodedFrame
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.evaluation.anchors import coded_bytes, hevc_curve
from dmvc_torch.evaluation.clip import measure_clip, measure_decoded
from dmvc_torch.evaluation.clip_anchors import motion_jpeg
from dmvc_torch.evaluation.curves import Curve, Point, bd_psnr, bd_rate, decibels, measure
from dmvc_torch.media.h264 import encode_baseline
from dmvc_torch.media.playback import Playback
from dmvc_torch.mrf.quadtree import SIDES
from dmvc_torch.sideinfo.candidates import Window
from dmvc_torch.streams.clip_container import pack_header, pack_record, read_clip
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.entropy import RangeCoder
from dmvc_torch.streams.stream import Header

EM_SIZE, EM_QUALITIES, CLEARLY = (176, 144), (20, 40, 60, 80, 90), 0.9  # the share from which one reference is alone
EM_CLIP_QUALITIES, EM_FRAMES, TRACED, LONGEST = (12, 25, 50, 75), 50, 50, 96  # Annex K times about 4, 2, 1 and 1/2
JOINT_QUALITIES, JOINT_PSNR, BOTH_VIEWS_QPS = (10, 25, 40, 55, 70), 34, {20: 38, 40: 32, 60: 26, 80: 20}
H264_QPS, H264_FRAMES = (27, 30, 33, 36, 39), 20
OPENDVC = {0.1: 0.161, 0.2: 0.282, 0.3: 0.402, 0.5: 0.614, 0.7: 0.811}  # entropy: rate at n = 6336, without a CRC
# The folder, the left view, the right one, the left one's truth, its values per pixel, and the range that OpenCV gets.
PAIRS = {
    "Teddy": ("test/stereo/teddy", "im2.png", "im6.png", "disp2.png", 4, 64),
    "Cones": ("test/multiview/cones", "im2.png", "im6.png", "disp2.png", 4, 64),
    "Motorcycle": ("test/stereo/motorcycle", "im0.png", "im1.png", "disp0GT.pfm", 1, 80),
}


def span(values: list[float], form: str) -> tuple[str, str]:
    return f"{min(values):{form}} to {max(values):{form}}".replace("-", "\N{MINUS SIGN}"), "text"


def em(data: Path) -> Rows:
    """Figures 4 to 6 of Chen et al."""
    for scene in ("Cones", "Barn1"):
        target, left, right = (np.array(view.resize(EM_SIZE, Image.LANCZOS))[None] for view in load(data, scene))
        buffers = [encode(target, "em", quality) for quality in EM_QUALITIES]
        both = [decode(each, [left, right]) for each in buffers]

        def curve(streams: list[bytes], *views: np.ndarray, target: np.ndarray = target, **options: object) -> Curve:
            results = (decode(each, views, options=DecodeOptions(**options)) for each in streams)
            return [measure(0, len(each.received), target, each.image.numpy()) for each in results]

        ours, multi, nearest = (
            curve([each.received for each in both], left, right, reconstruction=name)
            for name in ("one", "multi", "nearest")
        )
        curves = {"two references": ours, "left": curve(buffers, left), "right": curve(buffers, right)}
        curves["oracle (not a real rate)"] = oracle = curve(buffers, left, right, oracle=target)
        viz.plot_curves(curves, scene).savefig(f"out/em-{scene}.png")
        better, worse = sorted(bd_psnr(curves[side], ours) for side in ("left", "right"))
        lefts = np.array([(each.share[0] / each.share.sum(0)).flatten().numpy() for each in both])
        of_left, of_right = (lefts > CLEARLY).mean(1), (lefts < 1 - CLEARLY).mean(1)
        cells = {
            "two references over the better single one": (better, "gain"),
            "over the worse one": (worse, "gain"),
            "the oracle over two references": (bd_psnr(ours, oracle), "gain"),
            "blocks from the left reference": span(of_left, ".0%"),
            "from the right": span(of_right, ".0%"),
            "from both (neither has 90%)": span(1 - of_left - of_right, ".0%"),
        }
        for name, simpler in (("nearest neighbour", nearest), ("one disparity", ours)):
            losses = [a.psnr - b.psnr for a, b in zip(multi, simpler, strict=True)]
            cells[f"{name}: loss against eq. 6, in dB"] = span(losses, ".2f")
        yield from (("em", row, {scene: cell}) for row, cell in cells.items())


@dataclass(frozen=True)
class Run:
    received: bytes
    frames: list[DecodedFrame]


def em_run(clip: np.ndarray, quality: int, gop: int, table: str | None = None, **options: object) -> Run:
    buffer, frames = encode_clip(clip, "em", quality, gop=gop, frame_rate=15, table=table), []
    chosen = DecodeOptions(reconstruction="central", **options)
    return Run(decode_clip(buffer, options=chosen, on_frame=frames.append).received, frames)


def splice(keys: Run, others: Run, gop: int) -> bytes:
    """The received stream for another GOP."""
    records = []
    for each in (others, keys):
        with read_clip(each.received, CODECS) as reader:
            records.append((reader.header, [data for stored in reader.gops() for data in stored.records.values()]))
    header = replace(records[0][0], gop=gop)
    return pack_header(header) + b"".join(pack_record(n, records[n % gop == 0][1][n]) for n in range(header.count))


def em_video(data: Path) -> Rows:
    """Figures 5 to 13 of Varodayan et al.

    Every frame is reconstructed at its bins' centres, so its record depends only on whether it is a key frame. So one
    decode with a single GOP and one with GOP 2 hold the records of every even GOP, and we splice those.
    """
    for name in CLIPS:
        clip, curves = load_clip(data, name, EM_FRAMES), {}
        original = [[frame] for frame in clip]
        for quality in EM_CLIP_QUALITIES:
            interpolated, flat = em_run(clip, quality, 2, motion="interpolated"), em_run(clip, quality, 8, "flat")
            kinds = {"learned": {}, "zero motion": {"motion": "zero"}, "oracle": {"oracle": clip}}
            runs = {kind: em_run(clip, quality, LONGEST, **options) for kind, options in kinds.items()}
            streams = {
                f"{kind}, GOP {gop}": splice(interpolated, runs[kind], gop) for kind in runs for gop in (2, 8, LONGEST)
            }
            streams["interpolated, GOP 2"] = interpolated.received
            points = {
                key: measure_decoded(quality, len(each), original, interpolated.frames)[0]
                for key, each in streams.items()
            }
            counts, frames = motion_jpeg(original, quality)
            points["motion JPEG"] = measure_clip(quality, sum(counts), counts, original, frames)[0]
            points["a flat table, GOP 8"] = measure_decoded(quality, len(flat.received), original, flat.frames)[0]
            curves = {key: [*curves.get(key, []), point] for key, point in points.items()}
            if quality == TRACED:
                decode_clip(streams["learned, GOP 8"])  # a spliced stream is a real one
                yield from (("em-traces", row, {name: cell}) for row, cell in em_traces(name, original, runs).items())
        comparisons = [(f"learned, GOP {gop}", "learned, GOP 2") for gop in (8, LONGEST)]
        comparisons += [("learned, GOP 2", "interpolated, GOP 2"), ("oracle, GOP 2", "learned, GOP 2")]
        comparisons += [
            ("learned, GOP 8", each) for each in ("zero motion, GOP 8", "a flat table, GOP 8", "motion JPEG")
        ]
        for better, other in (*comparisons, ("oracle, GOP 8", "learned, GOP 8")):
            yield "em-video", f"{better} over {other}", {name: (bd_psnr(curves[other], curves[better]), "gain")}
        viz.plot_curves(curves, name).savefig(f"out/em-{name}-curves.png")


def em_traces(name: str, original: list, runs: dict[str, Run]) -> dict[str, tuple[object, str]]:
    traces = {kind: measure_decoded(TRACED, 0, original, each.frames)[1] for kind, each in runs.items()}
    viz.plot_traces(traces, name).savefig(f"out/em-{name}-traces.png")
    learned, oracle = (runs[kind].frames[1:] for kind in ("learned", "oracle"))
    errors = torch.stack([(a.motion - b.motion).norm(dim=0) for a, b in zip(learned, oracle, strict=True)])
    sizes = {kind: f"{np.mean(each.bytes[1:]):.0f} ± {np.std(each.bytes[1:]):.0f}" for kind, each in traces.items()}
    return {f"bytes a frame, {kind}": (each, "text") for kind, each in sizes.items()} | {
        "learned vectors: mean distance from the oracle's, in pixels": (errors.mean(), "times"),
        "equal to it": ((errors == 0).float().mean(), "share"),
        "at most a neighbour of it": ((errors < 1.5).float().mean(), "share"),
        "their mean probability": (torch.stack([frame.confidence for frame in learned]).mean(), "number"),
    }


def joint_stream(target: Tensor, reference: Tensor, quality: int, method: Method, window: Window) -> bytes:
    header = Header(CODECS["joint"], target.shape[2], target.shape[1], len(target) == 3, quality, 0)
    return pack(encode_joint(target, reference, header, method, window))


def joint_curve(target: Tensor, reference: Tensor, method: Method, window: Window) -> Curve:
    streams = ((each, joint_stream(target, reference, each, method, window)) for each in JOINT_QUALITIES)
    return [measure(each, len(data), target.numpy(), decode(data, [reference]).image.numpy()) for each, data in streams]


def field_of(target: Tensor, reference: Tensor, side: int, window: Window) -> tuple[float, float]:
    """With blocks of one size and none intra: the prediction's squared error, and the vectors' bits per pixel."""
    method, coder = replace(as_method("fixed", side), intra_mean=1e9), RangeCoder()
    tree = decode(joint_stream(target, reference, 50, method, window), [reference]).tree
    assert not tree.intra.any()
    code_tree(coder, tree, target.shape[1:])
    error = (mrf.compensate(reference.float(), tree, overlap=False) - target).square().mean()
    return float(error), 8 * len(coder.to_bytes()) / target.numel()


def joint(data: Path) -> Rows:
    """The method of Woo et al. against its baselines and without each of its parts, and their Figure 3."""
    without = {
        "itself without the MRF": replace(METHODS["proposed"], smoothness=0),
        "itself without the pruning": replace(METHODS["proposed"], per_bit=None, smallest=8),  # as in mse-vsbm
        "itself without the overlap": replace(METHODS["proposed"], overlap=False),
    }
    for name, (folder, *files) in PAIRS.items():
        reference, target = (as_picture(Image.open(data / folder / each).convert("L"), name) for each in files[:2])
        windows = [find_window(target[0].float(), reference[0].float(), across) for across in (False, True)]
        curves = {
            label: joint_curve(target, reference, each, windows[each.across])
            for label, each in (METHODS | without).items()
        }
        for label in ("mse-vsbm", "fixed"):  # a baseline gets the better of both windows
            wider = joint_curve(target, reference, METHODS[label], windows[True])
            curves[label] = wider if bd_psnr(curves[label], wider) > 0 else curves[label]
        viz.plot_curves(curves, name).savefig(f"out/joint-{name}.png")
        for label in ("mse-vsbm", "fixed", *without):
            yield "joint", f"over {label}", {name: (bd_psnr(curves[label], curves["proposed"]), "gain")}
        for side in SIDES if name == "Teddy" else ():
            points = joint_curve(target, reference, as_method("fixed", side), windows[0])
            rate = np.interp(JOINT_PSNR, [each.psnr for each in points], [each.bits_per_pixel for each in points])
            error, vectors = field_of(target, reference, side, windows[0])
            cells = {
                "squared error of the prediction": (error, "count"),
                "bits per pixel of the vectors": (vectors, "ratio"),
            }
            yield "joint-blocks", f"{side}x{side}", cells | {f"in all, at {JOINT_PSNR} dB": (rate, "ratio")}


def x265(views: list[np.ndarray], qp: int) -> tuple[int, list[np.ndarray]]:
    """The bytes of the second view, which is predicted from the first, and both as decoded."""
    encoder, decoder = av.CodecContext.create("libx265", "w"), av.CodecContext.create("hevc", "r")
    (encoder.height, encoder.width), encoder.pix_fmt, encoder.time_base = views[0].shape, "gray", Fraction(1, 15)
    settings = f"qp={qp}:ipratio=1:scenecut=0:bframes=0:me=star:merange=92:log-level=none"
    encoder.options = {"preset": "slow", "tune": "psnr", "x265-params": settings}
    frames = [av.VideoFrame.from_ndarray(each, "gray") for each in views]
    frames[0].pts, frames[1].pts = 0, 1
    packets = [packet for frame in [*frames, None] for packet in encoder.encode(frame)]
    return coded_bytes(packets[1:]), [frame.to_ndarray() for each in [*packets, None] for frame in decoder.decode(each)]


def both_views(_: Path) -> Rows:
    """All codecs on scikit-image's Motorcycle, given the reference that x265 coded. It draws docs/codecs.png."""
    left, right = (np.array(Image.fromarray(each).convert("L")) for each in stereo_motorcycle()[:2])
    codecs = "pyramid", "progressive", "em", "joint"
    curves: dict[str, Curve] = {name: [] for name in (*codecs, "x265 with both views")}
    for quality, qp in BOTH_VIEWS_QPS.items():
        size, (reference, shown) = x265([left, right], qp)
        curves["x265 with both views"].append(measure(qp, size, right[None], shown[None]))
        for codec in codecs:
            result = decode(encode(right, codec, quality, reference=reference if codec == "joint" else None), reference)
            curves[codec].append(measure(quality, len(result.received), right[None], result.image.numpy()))
    curves["HEVC intra"] = hevc_curve(right[None])
    for codec in codecs:
        anchors = (name for name in curves if name not in codecs)
        yield (
            "both-views",
            f"`{codec}`",
            {f"against {n}": (bd_rate(curves[n], curves[codec]), "percent") for n in anchors},
        )
    viz.plot_curves(curves, "Motorcycle's right view, given the compressed left one").savefig(
        "docs/codecs.png", dpi=100
    )


@dataclass(frozen=True)
class Coded:
    size: int
    errors: np.ndarray  # each frame's mean squared one

    def point(self, qp: int, pixels: int) -> Point:
        return Point(qp, self.size, 8 * self.size / (pixels * len(self.errors)), decibels(float(self.errors.mean())))

    def beside(self, right: "Coded") -> "Coded":
        """Both cameras, interleaved."""
        return Coded(self.size + right.size, np.stack([self.errors, right.errors], 1).ravel())


def x264(frames: np.ndarray, qp: int, settings: str = "") -> bytes:
    tuning = {"preset": "medium", "tune": "psnr"}
    return b"".join(
        encode_baseline(([each] for each in frames), frames.shape[1:], Playback(), f"qp={qp}:{settings}", tuning)
    )


def errors(clip: bytes | Path, frames: np.ndarray) -> np.ndarray:
    with as_clip(clip, "a clip") as opened:
        return np.square(np.array([each[0] for each in opened.frames], float) - frames).mean((1, 2, 3))


def command(folder: Path, line: str) -> dict[str, int]:
    return json.loads(subprocess.check_output([*DMVC, *line.split(), "--json"], cwd=folder))


def received(folder: Path, right: bytes, encode: str, reference: str) -> dict[str, int]:
    """The camera's stream is gone before the decoder starts. A new process replays what was received."""
    (folder / "right.h264").write_bytes(right)
    command(folder, f"encode right.h264 --codec multiterminal -o buffer.dmvc {encode}")
    (folder / "right.h264").unlink()
    figures = command(folder, f"decode buffer.dmvc {reference} -o right.h264 --save-received received.dmvc")
    (folder / "buffer.dmvc").unlink()
    command(folder, f"decode received.dmvc {reference} -o right.y4m")
    assert (folder / "right.h264").read_bytes() == right
    assert (folder / "received.dmvc").stat().st_size == figures["received_bytes"]
    return figures


def adaptive_bits(right: bytes) -> tuple[int, int]:
    """Of the vectors and of the residual: by how much the outlines grow when they hold them."""
    pictures, sizes = [*stream.parse([right], "the right camera")], []
    for withheld in (Withheld(), Withheld(vectors=True), Withheld(residual=True)):
        outlines = SyntaxCoder()
        sizes.append(8 * sum(len(outlines.write(each, withheld)) for each in pictures))
    return sizes[0] - sizes[1], sizes[0] - sizes[2]


def multiterminal(data: Path) -> Rows:
    """Two H.264 cameras on KITTI, through the command. The control sends no syndromes, and has no other camera."""
    views, runs = [load_kitti(data, side, H264_FRAMES) for side in ("left", "right")], {}
    ways = {"ours": ("", "--ref left.h264"), "no left camera": ("", ""), "control": ("--independent", "")}
    for qp in H264_QPS:
        left, right = (x264(each, qp) for each in views)
        both = x264(interleaved := np.stack(views, 1).reshape(-1, *views[0].shape[1:]), qp, "ref=2:scenecut=0")
        plain = ("left", left, views[0]), ("H.264", right, views[1]), ("joint", both, interleaved)
        run, figures = {name: Coded(len(own), errors(own, frames)) for name, own, frames in plain}, {}
        for name, flags in ways.items():
            with tempfile.TemporaryDirectory() as place:
                Path(place, "left.h264").write_bytes(left)
                figures[name] = received(Path(place), right, *flags)
                run[name] = Coded(figures[name]["received_bytes"], errors(Path(place, "right.y4m"), views[1]))
        (vectors, residual), own = adaptive_bits(right), figures["ours"]
        changes = {
            "the received stream, against the H.264": run["ours"].size / len(right),
            "the control": run["control"].size / len(right),
            "syndromes with no left camera": run["no left camera"].size / len(right),
            "vector bits, with CRCs and counts": own["vector_bits"] / own["h264_vector_bits"],
            "vector bits of the control": vectors / own["h264_vector_bits"],
            "residual bits, against the control's": own["residual_bits"] / residual,
        }
        cells = {row: (100 * each - 100, "percent") for row, each in changes.items()}
        cells["vectors' share of the H.264"] = own["h264_vector_bits"] / 8 / len(right), "share"
        for row, name in (("enhancement", "ours"), ("enhancement with no left camera", "no left camera")):
            cells[row] = decibels(run[name].errors.mean()) - decibels(run["H.264"].errors.mean()), "gain"
        yield from (("multiterminal", row, {f"QP {qp}": cell}) for row, cell in cells.items())
        sums = {"separate": run["left"].beside(run["H.264"]), "sum": run["left"].beside(run["ours"])}
        runs[qp] = run | sums | {"rebuilt": Coded(run["ours"].size, run["H.264"].errors)}
    curves = {name: [run[name].point(qp, views[0][0].size) for qp, run in runs.items()] for name in runs[qp]}
    for row, (anchor, name) in {
        "the right camera's rebuilt stream, against its H.264": ("H.264", "rebuilt"),
        "with enhancement": ("H.264", "ours"),
        "the control, with enhancement": ("H.264", "control"),
        "both cameras with enhancement, against separate H.264": ("separate", "sum"),
        "joint H.264, on the interleaved views with two references": ("separate", "joint"),
    }.items():
        yield "multiterminal-rates", row, {"BD-rate": (bd_rate(curves[anchor], curves[name]), "percent")}
    drawn = {
        "left + multiterminal": curves["sum"],
        "separate H.264": curves["separate"],
        "joint H.264": curves["joint"],
    }
    viz.plot_curves(drawn, "Sum rate of both cameras").savefig("out/multiterminal.png")


def semi_global(left: np.ndarray, right: np.ndarray, most: int) -> np.ndarray:
    """With a margin at the left, where it would give nothing, and its gaps filled from the background."""
    matcher = cv2.StereoSGBM_create(0, most, 3, 8 * 27, 32 * 27, 1, 0, 10, 100, 2, cv2.STEREO_SGBM_MODE_HH)
    found = matcher.compute(*(np.pad(each, ((0, 0), (most, 0), (0, 0)), "edge") for each in (left, right)))[:, most:]
    nearest = np.maximum.accumulate(np.where(found >= 0, np.arange(found.shape[1]), 0), 1)
    return np.take_along_axis(found, nearest, 1) / 16


def stereo(data: Path) -> Rows:
    energies = {
        "default": mrf.Energy(),
        "without the segments": mrf.Energy(across_segments=1.0),
        "`--preset paper`": mrf.PAPER,
    }
    for name, (folder, *files, scale, most) in PAIRS.items():
        left, right = (np.array(Image.open(data / folder / each).convert("RGB")) for each in files[:2])
        truth = np.array(Image.open(data / folder / files[2]).convert("F")) / scale
        counted = (truth > 0) & (np.arange(truth.shape[1]) >= truth)  # known, and inside the right view
        found = {row: estimate_disparity(left, right, energy=each).disparity.numpy() for row, each in energies.items()}
        found["OpenCV's SGBM, given the range, with its gaps filled"] = semi_global(left, right, most)
        yield from (
            ("stereo", row, {name: ((abs(each - truth) > 1)[counted].mean(), "share")}) for row, each in found.items()
        )


def codes(_: Path) -> Rows:
    """100 words over a binary symmetric channel."""
    code = ldpc.LDPCA(6336)
    for entropy, theirs in OPENDVC.items():
        generator = torch.Generator().manual_seed(0)
        crossover = optimize.brentq(lambda p, h=entropy: h + p * math.log2(p) + (1 - p) * math.log2(1 - p), 1e-9, 0.5)
        source = torch.randint(2, (100, code.length), generator=generator, dtype=torch.uint8)
        seen = source ^ (torch.rand(source.shape, generator=generator) < crossover)
        words = {n: ldpc.Word(code, (1 - 2.0 * each) * math.log(1 / crossover - 1)) for n, each in enumerate(seen)}
        camera = ldpc.Camera([ldpc.protect(code, word) for word in source], 16)
        assert torch.equal(torch.stack([*ldpc.recover(words, camera).values()]), source)
        yield (
            "codes",
            "bits sent per bit, with a 16-bit CRC",
            {f"entropy {entropy}": (camera.bits_sent / source.numel(), "ratio")},
        )
        yield "codes", "OpenDVC as published, without a CRC", {f"entropy {entropy}": (theirs, "ratio")}


PARTS = em, em_video, joint, both_views, multiterminal, stereo, codes
