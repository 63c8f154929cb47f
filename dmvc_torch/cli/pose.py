"""dmvc pose"""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import BitsOption, JsonFlag
from dmvc_torch.cli.inputs import described
from dmvc_torch.cli.terminal import progress_bar, report
from dmvc_torch.errors import DmvcError, notice, refuse
from dmvc_torch.media.datasets import find_panoramas
from dmvc_torch.media.outputs import (
    TABLE,
    require_writable,
)
from dmvc_torch.media.staging import write_files

if TYPE_CHECKING:
    from dmvc_torch.sphere.epipolar import Pose


def pose(
    first: Annotated[str, Argument(help="A panorama, or a folder with those of a walk.")],
    second: Annotated[str | None, Argument(help="Another panorama.")] = None,
    output: Annotated[Path | None, Option("--output", "-o", help="For a folder: the table to write, as CSV.")] = None,
    bits: BitsOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the pose of SECOND as seen from FIRST, or the poses along a walk.

    Example: dmvc pose up.png down.png
    A walk:  dmvc pose walk/ -o walk/poses.csv
    """
    if second is not None:
        refuse("a pair", output=output)
        numbers = _numbers(dmvc_torch.estimate_pose(described(first, bits), described(second, bits)))
        report({"pose": numbers}, ",".join(map(str, numbers)), as_json)
        return
    if not Path(first).is_dir():
        raise DmvcError(f"{first} is no folder; give two panoramas, or a folder with -o poses.csv")
    if output is None or output.suffix.lower() != ".csv":
        raise DmvcError("a folder's poses need a table to go to, such as -o poses.csv")
    if len(paths := find_panoramas(Path(first))) < 2:
        raise DmvcError(f"{first} holds {len(paths)} picture(s), and a pose needs two")
    require_writable([(output, TABLE)], [Path(first)])
    from dmvc_torch.api.poses import require_baseline

    with progress_bar("matching") as show:
        scenes = dmvc_torch.estimate_walk([described(str(path), bits) for path in paths], show)
    require_baseline(scenes, first)
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    table.writerow(["file", "x", "y", "z", "yaw", "pitch", "roll", "scene"])
    for scene, poses in enumerate(scenes, start=1):
        table.writerows([paths[n].relative_to(first).as_posix(), *_numbers(each), scene] for n, each in poses.items())
    write_files({output: text.getvalue().encode(errors="surrogateescape")})
    if alone := [str(path) for n, path in enumerate(paths) if not any(n in poses for poses in scenes)]:
        notice(f"left out {len(alone)} picture(s) that share nothing with their neighbours, such as {alone[0]}")
    figures = {"output": str(output), "pictures": len(paths) - len(alone), "scenes": len(scenes), "left_out": alone}
    report(figures, f"{output}: the poses of {figures['pictures']} panoramas in {len(scenes)} scene(s)", as_json)


def _numbers(found: "Pose") -> list[float]:
    return [round(each, 4) + 0.0 for each in (*found.translation.tolist(), *found.angles().tolist())]
