"""The files of poses in a training folder, and the picture that each pose belongs to."""

import bisect
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import torch

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.calibration.pose_files import Located, read_poses
from dmvc_torch.media.calibration.pose_tables import TABLE_SUFFIXES, read_pose_table
from dmvc_torch.media.calibration.reconstructions import is_reconstruction, is_trajectory
from dmvc_torch.media.datasets import is_training_output
from dmvc_torch.media.files import is_hidden
from dmvc_torch.sphere.epipolar import Pose

_TIME = re.compile(r"\d+(\.\d+)?$")
_SAME_TIME = 0.02  # seconds, as in the tools of the TUM benchmark


def find_pose_files(folder: Path) -> list[Path]:
    """Find the tables, at most one in each folder; or else the reconstructions that lie least deep."""
    files = [path for path in sorted(folder.rglob("*")) if not is_hidden(path, folder) and not is_training_output(path)]
    rebuilt = [path for path in files if is_reconstruction(path)]
    tables = [path for path in files if path.suffix.lower() in TABLE_SUFFIXES and path not in rebuilt]
    if rebuilt and not (tables := [path for path in tables if _is_table(path)]):  # tools leave other files too
        least = min(len(path.parts) for path in rebuilt)
        return list({path.parent: path for path in reversed(rebuilt) if len(path.parts) == least}.values())[::-1]
    found: dict[Path, list[Path]] = defaultdict(list)
    for path in tables:
        found[path.parent].append(path)
    for place, paths in found.items():
        paths[:] = [path for path in paths if "pose" in path.stem.lower()] or paths
        if len(paths) > 1:
            raise DmvcError(f"{place} holds {paths[0].name} and {paths[1].name}; name the pose table with --poses")
    return [paths[0] for paths in found.values()]


def posed_scenes(files: Sequence[Path], folder: Path, pictures: Sequence[Path]) -> list[dict[Path, Pose]]:
    """Read the files, and list for each of their scenes its pictures with their poses."""
    by_name: dict[str, list[Path]] = defaultdict(list)
    for path in pictures:
        for name in {_plain(path.name), _plain(path.stem)}:
            by_name[name].append(path)
    scenes: list[dict[Path, Pose]] = []
    taken: set[Path] = set()
    for file in files:
        for cameras in read_poses(file):
            if other := next((camera for camera, _ in cameras if camera.model != "panorama"), None):
                raise DmvcError(f"{file} is a reconstruction of ordinary {other.model} pictures, not of panoramas")
            near = [path for path in pictures if file.parent in path.parents] if files[1:] else pictures
            named = (
                _by_time(cameras, near, file)
                if is_trajectory(file)
                else (
                    (_picture_of(camera.name, where, [file.parent, folder], by_name), (camera, where))
                    for camera, where in cameras
                )
            )
            scenes.append({})
            for path, (camera, where) in named:
                if path in taken:
                    raise DmvcError(f"{where}: {path} has a pose already")
                taken.add(path)
                scenes[-1][path] = Pose(torch.tensor(camera.rotation.T), torch.tensor(camera.centre))
    return scenes


def _is_table(path: Path) -> bool:
    with suppress(DmvcError):
        return "pose" in path.stem.lower() or bool(read_pose_table(path))
    return False


def _by_time(cameras: Sequence[Located], pictures: Sequence[Path], file: Path) -> Iterator[tuple[Path, Located]]:
    """Pair a trajectory with pictures by the times that end their names; or else one by one, if there are as many."""
    cameras = sorted(cameras, key=lambda each: float(each[0].name))
    times, found = [float(camera.name) for camera, _ in cameras], dict[Path, Located]()
    for path in pictures:
        if stamp := _TIME.search(path.stem):
            time = float(stamp[0]) / (1e9 if float(stamp[0]) > 1e6 * times[-1] > 0 else 1)  # or in nanoseconds
            after = bisect.bisect(times, time)
            nearest = min({max(after - 1, 0), min(after, len(times) - 1)}, key=lambda n: abs(times[n] - time))
            found |= {path: cameras[nearest]} if abs(times[nearest] - time) <= _SAME_TIME else {}
    if len(cameras) == len(pictures) > len(found):
        return zip(pictures, cameras, strict=True)
    if len(found) < 2:
        raise DmvcError(
            f"{file} does not fit the pictures: their names are not its times, and it has {len(cameras)} poses for "
            f"{len(pictures)} of them"
        )
    return iter(found.items())


def _picture_of(given: str, where: str, folders: list[Path], by_name: dict[str, list[Path]]) -> Path:
    name = given.replace("\\", "/")
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    alike = by_name.get(_plain(name.rpartition("/")[2]), [])
    alike = [path for path in alike if folders[0] in path.parents] or alike
    if len(alike) != 1:
        raise DmvcError(f"{where}: {'several pictures are' if alike else 'no picture is'} named {given}")
    return alike[0]


def _plain(name: str) -> str:
    """Normalise a picture's name: a spreadsheet turns 007 into 7, and Windows does not tell cases apart."""
    return name.lstrip("0") if name.isdigit() else name.casefold()
