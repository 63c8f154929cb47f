"""Finding the scenes in a training folder."""

import re
from collections.abc import Iterator
from pathlib import Path

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import is_hidden, natural
from dmvc_torch.media.pictures import PICTURE_SUFFIXES, is_video, picture_size

_STEREO_PHOTOS = {".mpo", ".jps"}
_NOT_A_VIEW = re.compile(r"(^|[^a-z])(disp|depth|mask|occ|flow)", re.IGNORECASE)  # ground truth beside the views
_PAIR_FOLDERS = (("left", "right"), ("up", "down"), ("image_2", "image_3"), ("image_0", "image_1"))
_MOST_VIEWS = 64  # a folder with more is a collection, not one scene

Scene = tuple[str, ...]  # its views, as names for `read_picture`, in their order along the baseline


def find_scenes(*folders: Path, clips: bool = False) -> list[Scene]:
    """At any depth: folders with the views of one scene, left and right folders with equal names, and stereo photos.

    With clips, each video file is a scene too.
    """
    for folder in folders:
        if not folder.is_dir():
            raise DmvcError(f"{folder} is not a folder")
    if tuple(sorted(folder.name.lower() for folder in folders)) in map(tuple, map(sorted, _PAIR_FOLDERS)):
        groups = [(folders[0], list(_pairs(*folders)))]
    else:
        groups = [(folder, [*_scenes_in(folder), *(_clips_in(folder) if clips else ())]) for folder in folders]
    for folder, scenes in groups:
        if not scenes:
            found = "unpaired pictures only" if find_pictures(folder) else "no pictures"
            raise DmvcError(
                f"{folder} holds {found}; expected a folder per scene, or left/ and right/ with equal names"
                + ", or video files" * clips
            )
    return [scene for _, scenes in groups for scene in scenes]


def find_pictures(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.rglob("*")) if _is_view(path, folder)]


def _clips_in(folder: Path) -> list[Scene]:
    return [(str(path),) for path in sorted(folder.rglob("*")) if is_video(path) and not is_hidden(path, folder)]


def _scenes_in(folder: Path) -> Iterator[Scene]:
    entries = sorted((path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX"))), key=natural)
    folders = {path.name.lower(): path for path in entries if path.is_dir()}
    for first, second in _PAIR_FOLDERS:
        if first in folders and second in folders:
            yield from _pairs(folders.pop(first), folders.pop(second))
        elif first == "left" and (lone := folders.get(first) or folders.get(second)):
            raise DmvcError(f"{lone} is unpaired: it has no {second if first in folders else first} folder beside it")
    for path in entries:
        if path.suffix.lower() in _STEREO_PHOTOS:
            yield ((f"{path}:left", f"{path}:right"))
    views = [str(path) for path in entries if _is_view(path, folder)]
    if 2 <= len(views) <= _MOST_VIEWS and _one_size(views):
        yield tuple(views)
    for path in folders.values():
        yield from _scenes_in(path)


def _pairs(first: Path, second: Path) -> Iterator[Scene]:
    views = [{path.relative_to(side).with_suffix(""): path for path in find_pictures(side)} for side in (first, second)]
    for name in sorted(views[0].keys() ^ views[1].keys()):
        path, other = (views[0][name], second) if name in views[0] else (views[1][name], first)
        raise DmvcError(f"{path} is unpaired: {other} has no picture of that name")
    for name, path in views[0].items():
        if not _one_size([str(path), str(views[1][name])]):
            raise DmvcError(f"{path} and {views[1][name]} differ in size")
        yield ((str(path), str(views[1][name])))


def _one_size(views: list[str]) -> bool:
    """Tell whether pictures have one size, as the views of a scene do and unrelated pictures seldom do."""
    return len({picture_size(Path(view)) for view in views}) == 1


def _is_view(path: Path, below: Path) -> bool:
    is_picture = path.suffix.lower() in PICTURE_SUFFIXES and path.is_file()
    return is_picture and not is_hidden(path, below) and not _NOT_A_VIEW.search(path.stem)
