"""dmvc evaluate"""

import io
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import (
    CodecOption,
    DeviceOption,
    DictionaryOption,
    GrayFlag,
    JsonFlag,
    PoseOption,
    PriorOption,
    References,
    files_of,
)
from dmvc_torch.cli.terminal import progress_bar, report
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import DEFAULT_CODEC
from dmvc_torch.formats.files import require_writable, write_files

_PLOT_FORMATS = (".png", ".svg", ".pdf")


def evaluate(
    target: Annotated[str, Argument(help="The view to code.")],
    ref: References = None,
    codec: CodecOption = DEFAULT_CODEC,
    qualities: Annotated[str, Option(help="Separated by commas.")] = "20,40,60,80",
    gray: GrayFlag = False,
    prior: PriorOption = None,
    pose: PoseOption = None,
    dictionary: DictionaryOption = None,
    device: DeviceOption = "cpu",
    plot: Annotated[Path | None, Option(help="Draw the curves: .png, .svg or .pdf.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure real bytes against PSNR, beside JPEG, AVIF and HEVC intra. For geometric, PSNR is weighted by area.

    Example: dmvc evaluate right.png --ref left.png --plot curves.png
    """
    try:
        levels = [int(part) for part in qualities.split(",")]
    except ValueError:
        raise DmvcError(f"--qualities takes whole numbers such as 20,40,60, not {qualities!r}") from None
    if plot:
        require_writable([plot], files_of(target, *(ref or []), prior, dictionary))
        if plot.suffix.lower() not in _PLOT_FORMATS:
            raise DmvcError(f"cannot write {plot}: use {', '.join(_PLOT_FORMATS)}")
    with progress_bar("evaluating") as show:
        found = dmvc_torch.evaluate(
            target,
            ref or [],
            codec=codec,
            qualities=levels,
            gray=gray,
            prior=prior,
            pose=pose,
            dictionary=dictionary,
            device=device,
            on_step=show,
        )
    if plot:
        file = io.BytesIO()
        title = Path(target).name.encode(errors="replace").decode()
        with warnings.catch_warnings(action="ignore"):  # such as a letter of the title that the font lacks
            dmvc_torch.viz.plot_curves(found.curves, title).savefig(file, format=plot.suffix.lower()[1:], dpi=120)
        write_files({plot: file.getvalue()})

    lines = [f"{'codec':18}{'setting':>8}{'bytes':>10}{'bits/pixel':>12}{'PSNR':>8}"]
    for name, curve in found.curves.items():
        lines += [f"{name:18}{p.setting:8}{p.bytes:10}{p.bits_per_pixel:12.4f}{p.psnr:8.2f}" for p in curve]
    lines.append("\nBytes at equal PSNR (BD-rate):")
    for name, percent in found.bd_rates.items():
        lines.append(f"  against {name}: {'too little PSNR in common' if percent is None else f'{percent:+.1f}%'}")
    report(asdict(found), "\n".join(lines), as_json)
