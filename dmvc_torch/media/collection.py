"""The pictures and clips that `dmvc encode` takes as many, and the names of their streams."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.datasets import PLAIN, Scene, describe_scenes, find_scenes, walk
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
    groups: list[tuple[Path, list[Named]]] = []
    for text in given:
        name, folder = InputName.of(text), InputName.of(text).path.absolute().parent
        flags = text.rpartition(name.path.name)[2].strip("/") if name.path.name else ""
        frames = clips and any(
            each.suffix.lower() in PICTURE_SUFFIXES
            for each in (name.path.iterdir() if name.path.is_dir() else name.files())
        )
        if name.path.is_dir() and not frames:
            found = [(f"{each}{flags}", below) for each, below in _of_folder(name.path)]
            groups.append((name.path.resolve(), found))
        elif name.is_pattern and not frames:
            if not (paths := sorted(name.files(), key=natural)):
                raise DmvcError(f"{name.path} matches no file")
            groups.append((folder, [(f"{each}{flags}", Path(each.stem)) for each in paths]))
        else:
            stem = (
                folder.name if name.is_pattern else name.path.resolve().name if name.path.is_dir() else name.path.stem
            )
            groups.append((folder, [(text, Path("-".join(filter(None, (stem, name.side)))))]))
    groups = [(folder, [each]) for folder, own in groups for each in own]
    found = [*dict.fromkeys(each for _, (each,) in groups)]
    if max(Counter(below for _, below in found).values()) > 1:
        found = [*dict.fromkeys((each, folder.name / below) for folder, ((each, below),) in groups)]
    return found


def _of_folder(folder: Path) -> list[Named]:
    """A dataset gets a folder for each moment. Any other folder keeps its tree."""
    files = [path for path in walk(folder) if path.suffix.lower() in _SUFFIXES]
    if not files:
        raise DmvcError(f"{folder} holds no pictures or clips")
    try:
        scenes = find_scenes(folder)
    except DmvcError as error:
        if "unpaired pictures only" not in str(error) and "no pictures" not in str(error):
            notice(f"{error}; so {folder} is not taken as a dataset")
        scenes = []
    if all(scene.layout in (PLAIN, "stereo photos") for scene in scenes):
        return [each for path in files for each in _views(path, folder)]
    notice(f"{folder}: {describe_scenes(scenes)}")
    used = {InputName.of(view).path for scene in scenes for view in scene.views}
    if others := [path for path in files if path not in used]:
        notice(f"{folder}: left out {len(others)} file(s) that are no view of a scene, such as {others[0]}")
    homes = Counter(InputName.of(scene.views[0]).path.parent for scene in scenes)
    return [each for scene in scenes for each in _of_scene(scene, folder, homes)]


def _views(path: Path, folder: Path) -> list[Named]:
    below = path.relative_to(folder).with_suffix("")
    return (
        [(f"{path}:{side}", below / side) for side in ("left", "right")]
        if is_stereo_photo(path)
        else [(str(path), below)]
    )


def _of_scene(scene: Scene, folder: Path, homes: Counter[Path]) -> Iterator[Named]:
    """What the views' paths share names the moment, and the rest names each camera."""
    paths = [InputName.of(view).path for view in scene.views]
    if scene.layout == "stereo photos":
        yield from _views(paths[0], folder)
        return
    names = [path.relative_to(folder).with_suffix("") for path in paths]
    if len({path.parent for path in paths}) == 1 and homes[paths[0].parent] == 1:
        yield from zip(scene.views, names, strict=True)
        return
    columns = [*zip(*(_WORDS.split(name.as_posix()) for name in names), strict=True)]
    shared = "".join(each[0] for each in columns if len(set(each)) == 1)
    moment = Path(*(part.strip("_-. ") for part in shared.split("/")))
    for view, camera in zip(scene.views, next(each for each in columns if len(set(each)) > 1), strict=True):
        yield view, moment / camera
