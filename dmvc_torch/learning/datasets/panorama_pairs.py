"""Finding the panoramas in a training folder, and which of them form posed pairs."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from dmvc_torch.api.poses import estimate_walk
from dmvc_torch.codecs.poses import as_pose
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.learning.datasets.pose_check import excess, measured, misfit, readings
from dmvc_torch.learning.datasets.posed_pictures import find_pose_files, posed_scenes
from dmvc_torch.media.datasets import find_panoramas
from dmvc_torch.sphere.epipolar import Pose

_NEIGHBOURS = 4  # as in the paper, whose 54 pictures gave 216 pairs
_SAME_PLACE = 1e-12  # of the coordinates: rounding
_FIRST, _SECOND = ("up", "upper", "top", "left"), ("down", "lower", "bottom", "right")
_SIDE = re.compile(rf"(?<![a-z])({'|'.join(_FIRST + _SECOND)})(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Collection:
    """Pictures, and pairs of their numbers with the second's pose."""

    pictures: list[object]
    pairs: list[tuple[int, int, Pose]]
    textures: list[int] = field(default_factory=list)  # the pictures that rooms are rendered from
    origin: str = "as given"  # of the poses
    warning: str | None = None  # if those do not fit the pictures

    def __str__(self) -> str:
        paired = len({number for pair in self.pairs for number in pair[:2]})
        parts = [f"{len(self.pairs)} pair(s) of {paired} panoramas, with poses {self.origin}"] * bool(self.pairs)
        rooms = f"{len(self.textures)} panorama(s) with no second viewpoint, so rooms are rendered from them"
        return "; ".join(parts + [rooms] * bool(self.textures))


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
        return Collection(list(data), [], list(range(len(data))))
    for number, entry in enumerate(data, start=1):
        if not isinstance(entry, list | tuple) or len(entry) != (3 if rig is None else 2):
            form = "(first, second, pose); its pose is missing" if rig is None else "(first, second), for the one pose"
            raise DmvcError(f"pair {number} is not {form}")
    pairs = [(2 * n, 2 * n + 1, rig or as_pose(entry[2])) for n, entry in enumerate(data)]
    found = Collection([view for entry in data for view in entry[:2]], pairs)
    given = {(first, second): each for first, second, each in pairs}
    if (seen := measured(found.pictures, [*given])) and excess(
        off := misfit([given[n] for n in seen], [*seen.values()])
    ) > 1:
        return replace(found, warning=f"the given poses {_do_not_fit(off)}; `dmvc pose FIRST SECOND` finds a pair's")
    return found


def find_mask(folder: Path) -> Path | None:
    return next((path for path in sorted(folder.glob("[mM]ask.*")) if path.is_file()), None)


def _from_folder(folder: Path, rig: Pose | None, table: Path | None) -> Collection:
    pictures = find_panoramas(folder)
    if files := [table] if table else [] if rig else find_pose_files(folder):
        return _from_files(files, folder, pictures)
    if not pictures:
        raise DmvcError(f"{folder} holds no pictures")
    if rig is not None:
        return collect(_pairs(folder, pictures), rig)
    sides = _by_side(folder, pictures)
    walks = sides if sides and all(len(group) == 2 for group in sides) else [pictures]
    pictures, pairs, start = [path for walk in walks for path in walk], [], 0
    for walk in walks:
        pairs += [
            pair
            for scene in estimate_walk(walk)
            for pair in _neighbours({start + n: each for n, each in scene.items()})
        ]
        start += len(walk)
    paired = {number for pair in pairs for number in pair[:2]}
    return Collection([*pictures], pairs, [n for n in range(len(pictures)) if n not in paired], "from the pictures")


def _from_files(files: list[Path], folder: Path, pictures: list[Path]) -> Collection:
    named = posed_scenes(files, folder, pictures)
    numbers = {path: number for number, path in enumerate(path for scene in named for path in scene)}
    scenes = [{numbers[path]: pose for path, pose in scene.items()} for scene in named]
    if unposed := [path for path in pictures if path not in numbers]:
        notice(f"left out {len(unposed)} picture(s) with no pose in {files[0].name}, such as {unposed[0]}")
    if not (pairs := [pair for scene in scenes for pair in _neighbours(scene)]):
        raise DmvcError(f"{files[0]} gives no pair: each pose is alone in its scene, or at zero length from the others")
    found = Collection([*numbers], pairs, origin=f"from {files[0]}{' and others' * (len(files) > 1)}")
    poses = {number: pose for scene in scenes for number, pose in scene.items()}
    if not (seen := measured(found.pictures, [pair[:2] for pair in pairs])):
        return found
    errors = [
        (read, misfit([read(poses[b]).seen_from(read(poses[a])) for a, b in seen], [*seen.values()]))
        for read in readings()
    ]
    (_, off), (best, least) = errors[0], min(errors, key=lambda each: excess(each[1]))
    if excess(off) <= 1:
        return found
    warning = f"the poses in {files[0]} {_do_not_fit(off)}"
    if excess(least) > 1:
        return replace(found, warning=f"{warning}; check their axes, or let `dmvc pose` find them")
    pairs = [pair for scene in scenes for pair in _neighbours({number: best(pose) for number, pose in scene.items()})]
    return replace(found, pairs=pairs, warning=f"{warning}. They fit if {best}, and were read so")


def _do_not_fit(degrees: Tensor) -> str:
    rotation, direction = degrees.round().int().tolist()
    return f"do not fit the pictures: their rotation is {rotation} degrees off, and their direction {direction}"


def _neighbours(cameras: Mapping[int, Pose]) -> Iterator[tuple[int, int, Pose]]:
    numbers, poses = list(cameras), list(cameras.values())
    places = torch.stack([pose.translation for pose in poses]) if poses else torch.zeros(0, 3)
    for number, pose in cameras.items():
        distance, order = (places - pose.translation).norm(dim=1).sort(stable=True)
        for other in order[distance > _SAME_PLACE * places.abs().max()][:_NEIGHBOURS].tolist():
            yield number, numbers[other], poses[other].seen_from(pose)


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
