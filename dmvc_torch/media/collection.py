"""The pictures and clips that `dmvc encode` takes as many, and the names of their streams."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.datasets import PLAIN, NoScenesError, Scene, describe_scenes, find_scenes, walk
from dmvc_torch.media.files import natural
from dmvc_torch.media.names import RAW_SUFFIXES, InputName
from dmvc_torch.media.pictures import PICTURE_SUFFIXES, VIDEO_SUFFIXES, is_stereo_photo

_SUFFIXES = {*PICTURE_SUFFIXES, *VIDEO_SUFFIXES, *RAW_SUFFIXES, ".mpo", ".jps", ".pns"}
_WORDS = re.compile(r"([^\W_]+)")

Named = tuple[str, Path]  # an input, and its stream's name below the outputs, without a suffix


def named_inputs(given: Sequence[str], clips: bool = False) -> list[Named]:
    """Open folders and patterns. Inputs of one name, such as two cameras' files, get their folders' names too.

    clips: whether clips are wanted, so that a folder or a pattern of pictures is one.
    """
    found = [(folder, each) for folder, own in map(partial(_opened, clips=clips), dict.fromkeys(given)) for each in own]
    if len({below for _, (_, below) in found}) < len(found):
        return [(each, folder.name / below) for folder, (each, below) in found]
    return [each for _, each in found]


def _opened(text: str, clips: bool) -> tuple[Path, list[Named]]:
    """Return the folder that holds an argument's inputs, and those."""
    name = InputName.of(text)
    flags, folder = text.rpartition(name.path.name)[2].strip("/") * bool(name.path.name), name.path.absolute().parent
    if name.path.is_dir():
        found = _clips_in(name.path) if clips else _of_folder(name.path)
        return name.path.resolve(), [(f"{each}{flags}", below) for each, below in found]
    if not name.is_pattern:
        return folder, [(text, Path("-".join(filter(None, (name.path.stem, name.side)))))]
    if not (paths := sorted(name.files(), key=natural)):
        raise DmvcError(f"{name.path} matches no file")
    if clips and _is_picture(paths[0]):
        return folder, [(text, Path(folder.name))]
    return folder, [(f"{each}{flags}", below) for each, below in _mirrored(paths, name.path.parent)]


def _media_in(folder: Path) -> list[Path]:
    if not (files := [path for path in walk(folder) if path.suffix.lower() in _SUFFIXES]):
        raise DmvcError(f"{folder} holds no pictures or clips")
    return files


def _is_picture(path: Path) -> bool:
    return path.suffix.lower() not in (*VIDEO_SUFFIXES, *RAW_SUFFIXES)


def _mirrored(files: Sequence[Path], folder: Path) -> list[Named]:
    """Name files as they lie in a folder. Those that differ only in their suffixes keep them."""
    names = [path.relative_to(folder) for path in files]
    stems = Counter(str(name.with_suffix("")).casefold() for name in names)
    return [
        (str(path), name if stems[str(name.with_suffix("")).casefold()] > 1 else name.with_suffix(""))
        for path, name in zip(files, names, strict=True)
    ]


def _clips_in(folder: Path) -> list[Named]:
    files = _media_in(folder)
    frames = dict.fromkeys(path.parent for path in files if _is_picture(path))
    names = [
        (str(each), each.relative_to(folder) if each != folder else Path(folder.resolve().name)) for each in frames
    ]
    return _mirrored([path for path in files if not _is_picture(path)], folder) + names


def _of_folder(folder: Path) -> list[Named]:
    """A dataset gets a folder for each moment. Any other folder keeps its tree."""
    files, scenes = _media_in(folder), []
    try:
        scenes = find_scenes(folder)
    except NoScenesError:
        pass
    except DmvcError as error:
        notice(f"{error}; so {folder} is not taken as a dataset")
    if all(scene.layout in (PLAIN, "stereo photos") for scene in scenes):
        return [view for each in _mirrored(files, folder) for view in _views(*each)]
    notice(f"{folder}: {describe_scenes(scenes)}")
    used = {InputName.of(view).path for scene in scenes for view in scene.views}
    if others := [path for path in files if path not in used]:
        notice(f"{folder}: left out {len(others)} file(s) that are no view of a scene, such as {others[0]}")
    homes = Counter(InputName.of(scene.views[0]).path.parent for scene in scenes)
    return [each for scene in scenes for each in _of_scene(scene, folder, homes)]


def _views(file: str, name: Path) -> list[Named]:
    return (
        [(f"{file}:{side}", name / side) for side in ("left", "right")]
        if is_stereo_photo(Path(file))
        else [(file, name)]
    )


def _of_scene(scene: Scene, folder: Path, homes: Counter[Path]) -> Iterator[Named]:
    """What the views' paths share names the moment, and the rest names each camera."""
    paths = [InputName.of(view).path for view in scene.views]
    names = [path.relative_to(folder).with_suffix("") for path in paths]
    if scene.layout == "stereo photos":
        yield from _views(str(paths[0]), names[0])
        return
    if len({path.parent for path in paths}) == 1 and homes[paths[0].parent] == 1:
        yield from zip(scene.views, names, strict=True)
        return
    columns = [*zip(*(_WORDS.split(name.as_posix()) for name in names), strict=False)]
    shared = "".join(each[0] for each in columns if len(set(each)) == 1)
    moment = Path(*(part.strip("_-. ") for part in shared.split("/")))
    for view, camera in zip(scene.views, next(each for each in columns if len(set(each)) > 1), strict=True):
        yield view, moment / camera
