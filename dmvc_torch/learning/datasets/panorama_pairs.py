"""Finding the panoramas in a training folder, and which of them form posed pairs."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch

from dmvc_torch.codecs.poses import as_pose
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.datasets import find_pictures
from dmvc_torch.media.files import is_hidden, natural
from dmvc_torch.media.poses import TABLE_SUFFIXES, PoseRow, read_pose_table
from dmvc_torch.sphere.epipolar import Pose

_NEIGHBOURS = 4  # as in the paper, whose 54 pictures gave 216 pairs
_FIRST, _SECOND = ("up", "upper", "top", "left"), ("down", "lower", "bottom", "right")
_SIDE = re.compile(rf"(?<![a-z])({'|'.join(_FIRST + _SECOND)})(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Collection:
    """Pictures, and pairs of their numbers with the second's pose. With no pairs, they are textures for rooms."""

    pictures: list[object]
    pairs: list[tuple[int, int, Pose]]


def collect(data: object, pose: object = None, table: Path | None = None) -> Collection:
    """From a folder, a list of single panoramas, or a list of (first, second) or (first, second, pose)."""
    if pose is not None and table is not None:
        raise DmvcError("give one pose for all pairs or a pose table, not both")
    rig = None if pose is None else as_pose(pose)
    if isinstance(data, Path):
        return _from_folder(data, rig, table)
    if not isinstance(data, list | tuple) or not data or table is not None:
        raise DmvcError("there is nothing to train on; pass a folder, or without a pose table a list of panoramas")
    if rig is None and not any(isinstance(entry, list | tuple) for entry in data):
        return Collection(list(data), [])
    for number, entry in enumerate(data, start=1):
        if not isinstance(entry, list | tuple) or len(entry) != (3 if rig is None else 2):
            form = "(first, second, pose); its pose is missing" if rig is None else "(first, second), for the one pose"
            raise DmvcError(f"pair {number} is not {form}")
    pairs = [(2 * n, 2 * n + 1, rig or as_pose(entry[2])) for n, entry in enumerate(data)]
    return Collection([view for entry in data for view in entry[:2]], pairs)


def find_mask(folder: Path) -> Path | None:
    return next((path for path in sorted(folder.glob("[mM]ask.*")) if path.is_file()), None)


def _from_folder(folder: Path, rig: Pose | None, table: Path | None) -> Collection:
    if not folder.is_dir():
        raise DmvcError(f"{folder} is not a folder")
    pictures = sorted((path for path in find_pictures(folder) if not _is_our_output(path)), key=_in_order)
    tables = [table] if table else [] if rig else list(_tables(folder))
    if tables:
        return _from_tables(tables, folder, pictures)
    if not pictures:
        raise DmvcError(f"{folder} holds no pictures")
    if rig is not None:
        return collect(_pairs(folder, pictures), rig)
    if all(len(group) == 2 for group in _by_side(folder, pictures) or [[]]):
        raise DmvcError(f"{folder} holds pairs, but their pose is missing; give --pose X,Y,Z or a pose table")
    return Collection(list(pictures), [])


def _tables(folder: Path) -> Iterator[Path]:
    """At most one in each folder: the only CSV or JSON file, or the one that is named for poses."""
    found: dict[Path, list[Path]] = defaultdict(list)
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() in TABLE_SUFFIXES and not is_hidden(path, folder) and not _is_our_output(path):
            found[path.parent].append(path)
    for place, paths in found.items():
        named = [path for path in paths if "pose" in path.stem.lower()] or paths
        if len(named) > 1:
            raise DmvcError(f"{place} holds {named[0].name} and {named[1].name}; name the pose table with --poses")
        yield named[0]


def _from_tables(tables: list[Path], folder: Path, pictures: list[Path]) -> Collection:
    by_name: dict[str, list[Path]] = defaultdict(list)
    for path in pictures:
        for name in {_plain(path.name), _plain(path.stem)}:
            by_name[name].append(path)
    numbers: dict[Path, int] = {}
    scenes: dict[tuple[Path, str], list[tuple[int, Pose]]] = defaultdict(list)
    for table in tables:
        for row in read_pose_table(table):
            path = _picture_of(row, [table.parent, folder], by_name)
            if path in numbers:
                raise DmvcError(f"{row.where}: {path} has a pose already")
            numbers[path] = len(numbers)
            scenes[table, row.scene].append((numbers[path], Pose.of(*row.pose)))
    if unposed := [path for path in pictures if path not in numbers]:
        notice(f"left out {len(unposed)} picture(s) with no row in the pose table, such as {unposed[0]}")
    pairs = [pair for cameras in scenes.values() for pair in _neighbours(cameras)]
    if not pairs:
        raise DmvcError(
            f"{tables[0]} gives no pair: each pose is alone in its scene, or at zero length from the others"
        )
    return Collection(list(numbers), pairs)


def _picture_of(row: PoseRow, folders: list[Path], by_name: dict[str, list[Path]]) -> Path:
    name = row.name.replace("\\", "/")
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    alike = by_name.get(_plain(name.rpartition("/")[2]), [])
    alike = [path for path in alike if folders[0] in path.parents] or alike
    if len(alike) != 1:
        raise DmvcError(f"{row.where}: {'several pictures are' if alike else 'no picture is'} named {row.name}")
    return alike[0]


def _plain(name: str) -> str:
    """Normalise a picture's name: a spreadsheet turns 007 into 7, and Windows does not tell cases apart."""
    return name.lstrip("0") if name.isdigit() else name.casefold()


def _neighbours(cameras: list[tuple[int, Pose]]) -> Iterator[tuple[int, int, Pose]]:
    places = torch.stack([pose.translation for _, pose in cameras])
    for number, pose in cameras:
        distance, order = (places - pose.translation).norm(dim=1).sort(stable=True)
        for other in order[distance > 0][:_NEIGHBOURS].tolist():
            yield number, cameras[other][0], cameras[other][1].seen_from(pose)


def _pairs(folder: Path, pictures: list[Path]) -> list[list[Path]]:
    """By words such as up and down, by equal names in two folders, two to a folder, or by all but the last letter."""
    groupings = [
        _by_side(folder, pictures),
        _grouped(pictures, [path.stem for path in pictures]) if len({path.parent for path in pictures}) == 2 else [],
        _grouped(pictures, [str(path.parent) for path in pictures]),
        _grouped(pictures, [str(path.with_suffix(""))[:-1] for path in pictures]),
    ]
    for groups in groupings:
        if groups and all(len(group) == 2 for group in groups):
            return groups
    nearest = max(filter(None, groupings), key=lambda groups: sum(len(group) == 2 for group in groups))
    odd = next(group for group in nearest if len(group) != 2)
    raise DmvcError(f"{odd[0]} is unpaired; expected two pictures to a folder, or names such as NAME_up and NAME_down")


def _by_side(folder: Path, pictures: list[Path]) -> list[list[Path]]:
    names = {path: str(path.relative_to(folder).with_suffix("")) for path in pictures}
    sides = {path: list(_SIDE.finditer(name))[-1:] for path, name in names.items()}
    if not all(sides.values()):
        return []
    ordered = sorted(pictures, key=lambda path: sides[path][0][0].lower() in _SECOND)
    keys = [names[path][: sides[path][0].start()] + "*" + names[path][sides[path][0].end() :] for path in ordered]
    return _grouped(ordered, keys)


def _grouped(pictures: list[Path], keys: list[str]) -> list[list[Path]]:
    groups: dict[str, list[Path]] = defaultdict(list)
    for path, key in zip(pictures, keys, strict=True):
        groups[key].append(path)
    return list(groups.values())


def _in_order(path: Path) -> list[list[str]]:
    return [natural(Path(part)) for part in path.parts]


def _is_our_output(path: Path) -> bool:
    """Recognise FILE.png and FILE.csv of a training, which lie beside FILE.state and maybe among the data."""
    return path.with_suffix(".state").exists()
