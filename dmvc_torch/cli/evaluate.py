"""dmvc evaluate"""

import io
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

import dmvc_torch
from dmvc_torch.cli import arguments
from dmvc_torch.cli.arguments import CLIPS, MAIN, flag
from dmvc_torch.cli.inputs import described, names_clip
from dmvc_torch.cli.modules import with_own_prior
from dmvc_torch.cli.terminal import progress_bar, report
from dmvc_torch.codecs.options import DEFAULT_GOP
from dmvc_torch.codecs.table import DEFAULT_CODEC, files_among
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.media.files import require_writable, write_files
from dmvc_torch.media.names import files_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dmvc_torch.evaluation.curves import Evaluation

_PLOTS = (".png", ".svg", ".pdf")
_TRACES = (".csv", *_PLOTS)


def evaluate(
    target: Annotated[str, Argument(help="The view, the clip, or a dataset of pairs.")],
    ref: Annotated[list[str] | None, flag(MAIN, "Another view or camera. Repeat it for several.", "FILE")] = None,
    codec: arguments.CodecOption = None,
    qualities: Annotated[str, flag(MAIN, "Separated by commas.")] = "20,40,60,80",
    gray: arguments.GrayFlag = False,
    plot: Annotated[Path | None, flag(MAIN, "Draw the curves: .png, .svg or .pdf.")] = None,
    device: arguments.DeviceOption = "cpu",
    as_json: arguments.JsonFlag = False,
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
    """
    try:
        levels = [int(part) for part in qualities.split(",")]
    except ValueError:
        raise DmvcError(f"--qualities takes whole numbers such as 20,40,60, not {qualities!r}") from None
    references, drawn = ref or [], {path: formats for path, formats in ((plot, _PLOTS), (traces, _TRACES)) if path}
    require_writable([path for path in (plot, traces) if path], files_of(target, *references, *files_among(options)))
    for path, formats in drawn.items():
        if path.suffix.lower() not in formats:
            raise DmvcError(f"cannot write {path}: use {', '.join(formats)}")
    options = with_own_prior(options, weights)
    options |= {"codec": DEFAULT_CODEC if codec is None else codec, "qualities": levels, "gray": gray, "device": device}
    title, files = Path(target).name.encode(errors="replace").decode(), {}
    from dmvc_torch.evaluation.dataset import dataset_at, evaluate_scenes

    found: Evaluation
    with progress_bar("evaluating") as show:
        scenes = [] if references or gop or size else dataset_at(target)
        target, references = (
            described(target, bits, pixel_format, bool(size)),
            [described(each, bits, pixel_format) for each in references],
        )
        if scenes:
            refuse("a dataset", frames=frames, step=step, traces=traces)
            named = [replace(scene, views=tuple(described(each, bits) for each in scene.views)) for scene in scenes]
            found = evaluate_scenes(named, dmvc_torch.evaluate, show, **options)
        elif names_clip(target, gop, size):
            options |= {"gop": DEFAULT_GOP if gop is None else gop, "step": 1 if step is None else step}
            clip = dmvc_torch.evaluate_clip(target, references, size=size, frames=frames, on_step=show, **options)
            found = clip
            if traces and traces.suffix.lower() == ".csv":
                files[traces] = clip.traces_as_csv().encode()
            elif traces:
                files[traces] = _drawing(dmvc_torch.viz.plot_traces(clip, title), traces)
        else:
            refuse("a picture", frames=frames, step=step, traces=traces)
            found = dmvc_torch.evaluate(target, references, on_step=show, **options)
    if plot:
        files[plot] = _drawing(dmvc_torch.viz.plot_curves(found, title), plot)
    write_files(files)

    lines = [f"{'codec':18}{'setting':>8}{'bytes':>10}{'bits/pixel':>12}{'PSNR':>8}"]
    for name, curve in found.curves.items():
        lines += [f"{name:18}{p.setting:8}{p.bytes:10}{p.bits_per_pixel:12.4f}{p.psnr:8.2f}" for p in curve]
    lines.append("\nBytes at equal PSNR (BD-rate):")
    for name, percent in found.bd_rates.items():
        lines.append(f"  against {name}: {'too little PSNR in common' if percent is None else f'{percent:+.1f}%'}")
    report(asdict(found), "\n".join(lines), as_json)


def _drawing(figure: "Figure", path: Path) -> bytes:
    with warnings.catch_warnings(action="ignore"):  # such as a letter of the title that the font lacks
        figure.savefig(file := io.BytesIO(), format=path.suffix.lower()[1:], dpi=120)
    return file.getvalue()
