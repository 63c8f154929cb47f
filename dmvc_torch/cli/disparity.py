"""dmvc disparity"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import MAIN, BitsOption, DeviceOption, JsonFlag, flag
from dmvc_torch.cli.inputs import described
from dmvc_torch.cli.terminal import report
from dmvc_torch.codecs.options import parse_span
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import is_device
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import require_writable
from dmvc_torch.media.picture_output import output_format, pfm_bytes, picture_bytes
from dmvc_torch.media.staging import write_files

_PRESETS = ("default", "paper")


def disparity(
    left: Annotated[str, Argument(help="A picture; FILE:left for one view of a stereo file.")],
    right: Annotated[str, Argument(help="The other view, of the same size.")],
    output: Annotated[Path, Option("--output", "-o", help="A .pfm of disparities in pixels, or a colour picture.")],
    search: Annotated[
        str | None, Option(metavar="LEAST:MOST", help="The range of disparities. Default: found from the pair.")
    ] = None,
    preset: Annotated[str, Option(help=f"The energy: {' or '.join(_PRESETS)}.")] = _PRESETS[0],
    save_occlusion: Annotated[
        Path | None, Option(help="Write a picture that is white where the right view does not confirm the match.")
    ] = None,
    calib: Annotated[Path | None, flag(MAIN, "A Middlebury or KITTI calibration, if not rectified.", "FILE")] = None,
    bits: BitsOption = None,
    device: DeviceOption = "cpu",
    as_json: JsonFlag = False,
) -> None:
    """Find the left view's disparity: how far to the left each of its pixels lies in the right view.

    Example: dmvc disparity left.png right.png -o disparity.pfm
    """
    if preset not in _PRESETS:
        raise DmvcError(f"unknown preset {preset!r}; choose from {', '.join(_PRESETS)}")
    span = None if search is None else parse_span(search)
    as_numbers = output.suffix.lower() == ".pfm" or (is_device(output) and not output.suffix)
    require_writable([output, save_occlusion], files_of(left, right, calib))
    if save_occlusion:
        output_format(save_occlusion)
    try:
        if not as_numbers:
            output_format(output)
    except DmvcError as error:
        raise DmvcError(f"{error}, or .pfm for the numbers") from None
    energy = dmvc_torch.mrf.PAPER if preset == "paper" else dmvc_torch.mrf.Energy()
    left, right = described(left, bits), described(right, bits)
    found = dmvc_torch.estimate_disparity(left, right, search=span, energy=energy, calibration=calib, device=device)
    values, occluded = found.disparity.cpu().numpy(), found.occluded.cpu()
    drawn = None if as_numbers else dmvc_torch.viz.disparity_picture(found).numpy()
    files = {output: pfm_bytes(values) if drawn is None else picture_bytes(drawn, output)}
    if save_occlusion:
        files[save_occlusion] = picture_bytes(255 * occluded[None].byte().numpy(), save_occlusion)
    write_files(files)
    (height, width), least, most = values.shape, float(values.min()), float(values.max())
    share = float(occluded.float().mean())
    figures = {"output": str(output), "width": width, "height": height, "search": found.span}
    line = f"{output}: {width}x{height}, disparities from {least:.1f} to {most:.1f}, {share:.0%} occluded"
    report(figures | {"least": least, "most": most, "occluded": share}, line, as_json)
