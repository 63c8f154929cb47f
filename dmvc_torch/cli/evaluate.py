"""dmvc evaluate"""

import io
import json
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

import dmvc_torch
from dmvc_torch.cli import arguments
from dmvc_torch.cli.arguments import CLIPS, DATASETS, MAIN, flag
from dmvc_torch.cli.inputs import described, names_clip
from dmvc_torch.cli.modules import files_behind, with_own_prior
from dmvc_torch.cli.pipes import as_files
from dmvc_torch.cli.terminal import Show, progress_bar, report
from dmvc_torch.codecs.options import DEFAULT_GOP
from dmvc_torch.codecs.table import DEFAULT_CODEC, files_among
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import (
    PLOT,
    RESULTS,
    TABLE,
    require_writable,
)
from dmvc_torch.media.staging import write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dmvc_torch.evaluation.curves import Evaluation
    from dmvc_torch.evaluation.scene import Protocol
    from dmvc_torch.media.datasets import Scene

_PLOTS = (".png", ".svg", ".pdf")
_OUTPUT = "JSON in CompressAI's layout. Scenes are kept in FILE.scenes, so a rerun does the rest."
_COMPARE = "Another prior, such as pyramid-1, for a curve beside that of --prior. Repeat it for several."
_TRACES = (".csv", *_PLOTS)


def evaluate(
    target: Annotated[str, Argument(help="The view, the clip, or a dataset of pairs.")],
    ref: Annotated[list[str] | None, flag(MAIN, "Another view or camera. Repeat it for several.", "FILE")] = None,
    codec: arguments.CodecOption = None,
    qualities: Annotated[str, flag(MAIN, "Separated by commas.")] = "20,40,60,80",
    gray: arguments.GrayFlag = False,
    plot: Annotated[Path | None, flag(MAIN, "Draw the curves: .png, .svg or .pdf.")] = None,
    compare: Annotated[list[str] | None, flag(MAIN, _COMPARE, "PRIOR")] = None,
    device: arguments.DeviceOption = "cpu",
    as_json: arguments.JsonFlag = False,
    together: Annotated[bool, flag(DATASETS, "Code all views, and decode them as a rig.", None, "--together")] = False,
    crop: Annotated[str | None, flag(DATASETS, "As the papers crop instereo2k, cityscapes or kitti.", "NAME")] = None,
    output: Annotated[Path | None, flag(DATASETS, _OUTPUT, "FILE", "--output", "-o")] = None,
    anchors: Annotated[bool, flag(DATASETS, "Run the standard codecs too.")] = True,
    published: Annotated[list[Path] | None, flag(DATASETS, "Curves to draw beside ours: CSV or JSON.", "FILE")] = None,
    published_on: Annotated[str | None, flag(DATASETS, "The pictures that they are for.", "TEXT")] = None,
    weights: arguments.WeightsOption = None,
    size: arguments.SizeOption = None,
    pixel_format: arguments.PixelFormatOption = None,
    bits: arguments.BitsOption = None,
    gop: arguments.GopOption = None,
    frames: Annotated[int | None, flag(CLIPS, "Use only so many frames.", "N")] = None,
    step: Annotated[int | None, flag(CLIPS, "Use every Nth frame.", "N")] = None,
    traces: Annotated[Path | None, flag(CLIPS, "Write each frame's bytes and PSNR, as .csv or as a plot.")] = None,
    **options: Any,
) -> None:
    """Measure real bytes against PSNR, beside standard codecs.

    Example: dmvc evaluate right.png --ref left.png --plot curves.png
    A dataset: dmvc evaluate pairs/ --together -o results.json
    """
    try:
        levels = [int(part) for part in qualities.split(",")]
    except ValueError:
        raise DmvcError(f"--qualities takes whole numbers such as 20,40,60, not {qualities!r}") from None
    references, drawn = ref or [], {path: formats for path, formats in ((plot, _PLOTS), (traces, _TRACES)) if path}
    others, named = list(dict.fromkeys(compare or ())), options["prior"]
    inputs = files_of(
        target,
        *others,
        *(file for each in others for file in files_behind(each, None)),
        *references,
        *files_among(options),
        *(published or ()),
        *files_behind(options["prior"], weights),
    )
    require_writable(
        [(plot, PLOT), (traces, TABLE if str(traces).lower().endswith(".csv") else PLOT), (output, RESULTS)], inputs
    )
    for path, formats in drawn.items():
        if path.suffix.lower() not in formats:
            raise DmvcError(f"cannot write {path}: use {', '.join(formats)}")
    if (published and not plot) or (published_on and not published):
        raise DmvcError("published curves are only drawn, so --published needs --plot, and --published-on needs both")
    from dmvc_torch.cli.processes import own_device, place
    from dmvc_torch.evaluation.dataset import dataset_at
    from dmvc_torch.evaluation.published import as_compressai, read_all_published
    from dmvc_torch.evaluation.scene import Protocol

    theirs = read_all_published(published or [])
    options, title, files = with_own_prior(options, weights), Path(target).name.encode(errors="replace").decode(), {}
    if others:
        priors = {each: with_own_prior({"prior": each}, None)["prior"] for each in others}
        first = f"{named} with {weights}" if weights else named or f"dmvc {codec or DEFAULT_CODEC}"
        options["prior"] = {first: options["prior"], **priors}
    settings: dict[str, Any] = {
        "codec": codec or DEFAULT_CODEC,
        "qualities": levels,
        "gray": gray,
        "device": own_device(device),
    }
    scoring: dict[str, Any] = {"together": together, "crop": crop, "anchors": anchors}
    found: Evaluation
    with progress_bar("evaluating", hidden=place()[0] > 0) as show, as_files(target, *references) as names:
        target, *references = names
        scenes = [] if references or gop or size else dataset_at(target, together)
        target, references = (
            described(target, bits, pixel_format, bool(size)),
            [described(each, bits, pixel_format) for each in references],
        )
        if scenes:
            refuse("a dataset", frames=frames, step=step, traces=traces)
            views = [replace(scene, views=tuple(described(each, bits) for each in scene.views)) for scene in scenes]
            found = _of_dataset(views, Protocol(**settings, **scoring, options=options), show, output)
        elif names_clip(target, gop, size):
            refuse("a clip", together=together, crop=crop, no_anchors=not anchors, compare=compare)
            options |= settings | {"gop": DEFAULT_GOP if gop is None else gop, "step": 1 if step is None else step}
            found = clip = dmvc_torch.evaluate_clip(
                target, references, size=size, frames=frames, on_step=show, **options
            )
            if traces and traces.suffix.lower() == ".csv":
                files[traces] = clip.traces_as_csv().encode()
            elif traces:
                files[traces] = _drawing(dmvc_torch.viz.plot_traces(clip, title), traces)
        else:
            refuse("a picture", frames=frames, step=step, traces=traces)
            found = dmvc_torch.evaluate(target, references, on_step=show, **settings, **scoring, **options)
    if place()[0]:
        return
    name, ours = next(iter(found.curves.items()))
    counted = "all views together" if together else "one view, with its references given"
    figures = as_compressai(name, f"{title}: real bytes of {counted}{f', cropped as {crop}' * bool(crop)}", ours)
    figures |= asdict(found)
    if plot:
        title += f": {len(scenes)} scene(s), {counted}" * bool(scenes)
        label = f"published, for {published_on or 'their own pictures'}"
        files[plot] = _drawing(dmvc_torch.viz.plot_curves(found, title, {label: theirs}), plot)
    write_files(files | ({output: json.dumps(figures, indent=1).encode()} if output else {}))
    report(figures, _table(found), as_json)


def _of_dataset(scenes: list["Scene"], protocol: "Protocol", show: Show, output: Path | None) -> "Evaluation":
    """Under torchrun, each process scores every Nth scene."""
    from dmvc_torch.cli.processes import gathered, place
    from dmvc_torch.evaluation.dataset import score_scenes, summarise

    (rank, processes), kept = place(), output and output.with_name(f"{output.name}.scenes")
    with gathered(score_scenes(scenes[rank::processes], protocol, show, kept)) as shares:
        found = {name: each for share in shares for name, each in share.items()}
    return summarise({scene.views[-1]: found[scene.views[-1]] for scene in scenes})


def _table(found: "Evaluation") -> str:
    has_similarity = all(point.ms_ssim is not None for curve in found.curves.values() for point in curve)
    width = max(18, *map(len, found.curves))
    lines = [f"{'codec':{width}}{'setting':>8}{'bytes':>10}{'bits/pixel':>12}{'PSNR':>8}{'  MS-SSIM' * has_similarity}"]
    for name, curve in found.curves.items():
        for p in curve:
            similarity = f"{p.ms_ssim:9.4f}" if has_similarity else ""
            lines.append(f"{name:{width}}{p.setting:8}{p.bytes:10}{p.bits_per_pixel:12.4f}{p.psnr:8.2f}{similarity}")
    lines += ["\nBytes at equal PSNR (BD-rate):"] * bool(found.bd_rates)
    for name, percent in found.bd_rates.items():
        lines.append(f"  against {name}: {'too little PSNR in common' if percent is None else f'{percent:+.1f}%'}")
    return "\n".join(lines)


def _drawing(figure: "Figure", path: Path) -> bytes:
    with warnings.catch_warnings(action="ignore"):  # such as a letter of the title that the font lacks
        figure.savefig(file := io.BytesIO(), format=path.suffix.lower()[1:], dpi=120)
    return file.getvalue()
