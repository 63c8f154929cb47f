"""dmvc evaluate"""

import io
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import (
    CodecOption,
    DeviceOption,
    DictionaryOption,
    DomainOption,
    GopOption,
    GrayFlag,
    JsonFlag,
    PoseOption,
    PriorOption,
    References,
    SizeOption,
    TableOption,
    files_of,
    names_clip,
)
from dmvc_torch.cli.terminal import progress_bar, report
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.formats.files import require_writable, write_files
from dmvc_torch.formats.stream import DEFAULT_CODEC, DEFAULT_GOP

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dmvc_torch.evaluation.picture import Evaluation

_PLOTS = (".png", ".svg", ".pdf")
_TRACES = (".csv", *_PLOTS)


def evaluate(
    target: Annotated[str, Argument(help="The view or the clip to code.")],
    ref: References = None,
    codec: CodecOption = None,
    qualities: Annotated[str, Option(help="Separated by commas.")] = "20,40,60,80",
    gray: GrayFlag = False,
    gop: GopOption = None,
    size: SizeOption = None,
    frames: Annotated[int | None, Option(metavar="N", help="Clips: use only so many.")] = None,
    step: Annotated[int | None, Option(metavar="N", help="Clips: use every Nth frame.")] = None,
    table: TableOption = None,
    domain: DomainOption = None,
    prior: PriorOption = None,
    pose: PoseOption = None,
    dictionary: DictionaryOption = None,
    device: DeviceOption = "cpu",
    plot: Annotated[Path | None, Option(help="Draw the curves: .png, .svg or .pdf.")] = None,
    traces: Annotated[Path | None, Option(help="Clips: each frame's bytes and PSNR, as .csv or as a plot.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure real bytes against PSNR, beside JPEG, AVIF and HEVC intra; for a clip, beside H.264 and motion JPEG.

    \b
    Example: dmvc evaluate right.png --ref left.png --plot curves.png
    """
    try:
        levels = [int(part) for part in qualities.split(",")]
    except ValueError:
        raise DmvcError(f"--qualities takes whole numbers such as 20,40,60, not {qualities!r}") from None
    references, drawn = ref or [], {path: formats for path, formats in ((plot, _PLOTS), (traces, _TRACES)) if path}
    require_writable([path for path in (plot, traces) if path], files_of(target, *references, prior, dictionary))
    for path, formats in drawn.items():
        if path.suffix.lower() not in formats:
            raise DmvcError(f"cannot write {path}: use {', '.join(formats)}")
    common: dict[str, Any] = {
        "codec": DEFAULT_CODEC if codec is None else codec,
        "qualities": levels,
        "gray": gray,
        "prior": prior,
        "device": device,
    }
    title, files = Path(target).name.encode(errors="replace").decode(), {}
    found: Evaluation
    with progress_bar("evaluating") as show:
        if names_clip(target, gop, size):
            refuse("a clip", pose=pose, dictionary=dictionary)
            found = clip = dmvc_torch.evaluate_clip(
                target,
                references,
                gop=DEFAULT_GOP if gop is None else gop,
                size=size,
                frames=frames,
                step=1 if step is None else step,
                table=table,
                domain=domain,
                on_step=show,
                **common,
            )
            if traces and traces.suffix.lower() == ".csv":
                files[traces] = clip.traces_as_csv().encode()
            elif traces:
                files[traces] = _drawing(dmvc_torch.viz.plot_traces(clip, title), traces)
        else:
            refuse("a picture", frames=frames, step=step, table=table, domain=domain, traces=traces)
            found = dmvc_torch.evaluate(target, references, pose=pose, dictionary=dictionary, on_step=show, **common)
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
