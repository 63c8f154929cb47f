"""Finding the stereo pairs and scenes of a dataset, in the layout that it was published in."""

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.files import explained, is_hidden, natural
from dmvc_torch.media.names import InputName
from dmvc_torch.media.pictures import PICTURE_SUFFIXES, is_stereo_photo, is_video, picture_size
from dmvc_torch.media.sequences import series_of

_TRUTH = r"disp|depth|mask|occ|flow"
_NOT_A_VIEW = re.compile(rf"(^|[^a-z])({_TRUTH})", re.IGNORECASE)  # ground truth beside the views
_TRUTH_FOLDER = re.compile(rf"({_TRUTH})(s|arity|arities|lusions?)?([^a-z].*)?", re.IGNORECASE)
_MIDDLEBURY = re.compile(r"(im|view)\d+")
_MOST_VIEWS = 64  # a folder with more is a collection, not one scene
PLAIN = "a folder for each scene"


class NoScenesError(DmvcError):
    """A folder is no dataset."""


@dataclass(frozen=True)
class Scene:
    """The views of one moment, as names for `read_picture`, in their order along the baseline."""

    views: tuple[str, ...]
    layout: str

    def references(self) -> dict[str, str]:
        """Map the names that a view's stream may have to that view's reference.

        A stream is named as its view. Where both views have one name, or it is named as their folder, it is the last's.
        """
        first, last = (InputName.of(self.views[end]).path for end in (0, -1))
        found = {first.stem: self.views[-1], last.stem: self.views[0]}
        return found | ({last.parent.name: self.views[0]} if first.parent == last.parent else {})


@dataclass(frozen=True)
class _Layout:
    """Two cameras' files, whose paths differ in one word."""

    name: str
    first: str
    second: str
    own_tree: bool = False  # whether all other folders beside the cameras' are the dataset's ground truth
    certain: bool = True  # whether the word can only mean a camera, so that a picture without a partner is an error
    drops_frames: bool = False  # whether a camera may lack some frames
    ending: str = r"(?![a-z])"  # what must follow the word

    def sides(self, path: str) -> list[re.Match[str]]:
        """Find the cameras' words in a path. Group 1 matches for the first camera."""
        return list(re.finditer(rf"(?<![a-z])(?:({self.first})|{self.second}){self.ending}", path))


_LAYOUTS = (
    _Layout("Cityscapes", "leftimg8bit", "rightimg8bit", own_tree=True),
    _Layout("KITTI raw", "image_02", "image_03", own_tree=True, ending="(?=/)"),
    _Layout("KITTI raw", "image_00", "image_01", own_tree=True, ending="(?=/)"),
    _Layout("KITTI 2012", "colored_0", "colored_1", own_tree=True, ending="(?=/)"),
    _Layout("KITTI 2015", "image_2", "image_3", own_tree=True, ending="(?=/)"),
    _Layout("KITTI", "image_0", "image_1", own_tree=True, ending="(?=/)"),
    _Layout("EuRoC", "cam0", "cam1", own_tree=True, drops_frames=True, ending="(?=/)"),
    _Layout("cam0 and cam1", "cam0", "cam1", certain=False, ending=r"(?=[^/a-z\d][^/]*$)"),
    _Layout("Middlebury", "im0", "im1", ending=r"(?=e\d+$)"),
    _Layout("left and right", "left", "right"),
    _Layout("up and down", "up", "down", certain=False),
    _Layout("left and right", "l", "r", certain=False),
)


def find_scenes(*folders: Path, clips: bool = False) -> list[Scene]:
    """Find all scenes at any depth, and refuse what is ambiguous. With clips, each video file is a scene too."""
    for folder in folders:
        if not folder.is_dir():
            raise DmvcError(f"{folder} is not a folder")
    files = {folder: list(walk(folder)) for folder in folders}
    scenes = [
        Scene((f"{path}:left", f"{path}:right"), "stereo photos")
        for path in itertools.chain(*files.values())
        if is_stereo_photo(path)
    ]
    taken = {InputName.of(scene.views[0]).path for scene in scenes}
    # A camera may be named by the folder that is given, or by its parent, as in image_02/data.
    wholes = {folder: Path(os.path.normpath(folder.absolute())) for folder in folders}
    depth = max(
        2, max(len(each.parts) for each in wholes.values()) - len(Path(os.path.commonpath(list(wholes.values()))).parts)
    )
    rest = {
        path: Path(*wholes[folder].parts[-depth:], path.relative_to(folder))
        for folder, paths in files.items()
        for path in paths
        if _is_view(path) and path not in taken
    }
    for layout in _LAYOUTS:
        scenes += _pairs(layout, rest)
    by_folder = defaultdict(list)
    for path in rest:
        by_folder[path.parent].append(path)
    paired = {Path(scene.views[0]).parent for scene in scenes if scene.layout != "stereo photos"}
    for folder, paths in by_folder.items():
        is_truth = _TRUTH_FOLDER.fullmatch(folder.name) and folder.parent in {each.parent for each in paired}
        if folder in paired:
            notice(f"{folder}: left out {len(paths)} picture(s) of neither camera, such as {paths[0].name}")
        elif not is_truth or any(_MIDDLEBURY.fullmatch(path.stem) for path in paths):
            scenes += _scene_of(paths)
    scenes += [
        Scene((str(path),), "video files") for path in itertools.chain(*files.values()) if clips and is_video(path)
    ]
    used = {InputName.of(view).path for scene in scenes for view in scene.views}
    for folder, paths in files.items():
        if used.isdisjoint(paths):
            found = "unpaired pictures only" if any(map(_is_view, paths)) else "no pictures"
            expected = "a folder per scene, or left/ and right/ with equal names" + ", or video files" * clips
            raise NoScenesError(f"{folder} holds {found}; expected {expected}")
    order = {path: place for place, path in enumerate(itertools.chain(*files.values()))}
    return sorted(scenes, key=lambda scene: order[InputName.of(scene.views[0]).path])


def describe_scenes(scenes: Sequence[Scene]) -> str:
    """Say in one line which layouts were found, with an example of each."""
    counts, examples = Counter(each.layout for each in scenes), {each.layout: each for each in reversed(scenes)}
    return "; ".join(
        f"{count} scene(s) in the layout '{layout}', such as {' with '.join(examples[layout].views[:2])}"
        for layout, count in counts.items()
    )


def find_pictures(folder: Path) -> list[Path]:
    return [
        path for path in sorted(folder.rglob("*")) if path.is_file() and _is_view(path) and not is_hidden(path, folder)
    ]


def find_panoramas(folder: Path) -> list[Path]:
    """List a folder's pictures in natural order, without the plots of a training that wrote there."""
    if not folder.is_dir():
        raise DmvcError(f"{folder} is not a folder")
    pictures = (path for path in find_pictures(folder) if not is_training_output(path))
    return sorted(pictures, key=lambda path: [natural(Path(part)) for part in path.parts])


def is_training_output(path: Path) -> bool:
    """Recognise FILE.png and FILE.csv of a training, which lie beside FILE.state and maybe among the data."""
    return path.with_suffix(".state").exists()


def walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Walk a folder in natural order. Datasets are often linked together, so links are followed, but not in circles."""
    with explained("read", folder):
        entries = sorted((path for path in folder.iterdir() if not is_hidden(path, folder)), key=natural)
    yield from (path for path in entries if path.is_file())
    above |= {folder.resolve()}
    for path in entries:
        if path.is_dir() and path.resolve() not in above:
            yield from walk(path, above)


def _pairs(layout: _Layout, rest: dict[Path, Path]) -> list[Scene]:
    """Take the pairs of one layout out of `rest`, which maps each picture to the end of its path."""
    texts = {path: short.with_suffix("").as_posix().lower() for path, short in rest.items()}
    found = {path: sides for path, text in texts.items() if (sides := layout.sides(text))}
    pairs = []
    for every in (False, True):  # the camera's word stands once, or in the folders and in the name too
        cameras: dict[str, tuple[list[Path], list[Path]]] = defaultdict(lambda: ([], []))
        for path, sides in found.items():
            key = texts[path]
            for side in reversed(sides if every else sides[-1:]):
                key = f"{key[: side.start()]}*{key[side.end() :]}"
            cameras[key][not sides[-1][1]].append(path)
        for first, second in (each for each in cameras.values() if all(each)):
            if len(duplicates := max(first, second, key=len)) > 1:
                raise DmvcError(f"{duplicates[0]} and {duplicates[1]} could both be the same camera's view; keep one")
            if picture_size(first[0]) != picture_size(second[0]):
                raise DmvcError(f"{first[0]} and {second[0]} differ in size")
            pairs.append((first[0], second[0]))
            del found[first[0]], found[second[0]], rest[first[0]], rest[second[0]]
    _refuse_unpaired(layout, {path: sides[-1] for path, sides in found.items()}, pairs, rest)
    if layout.own_tree:
        roots = {_root(path, layout.sides(texts[path])[0]) for path, _ in pairs}
        for path in [path for path in rest if not roots.isdisjoint(path.parents)]:
            if not any(other.own_tree and other.sides(texts[path]) for other in _LAYOUTS):
                del rest[path]
    return [Scene((str(first), str(second)), layout.name) for first, second in pairs]


def _root(path: Path, side: re.Match[str]) -> Path:
    """Find the folder that holds the part of the path in which a camera's word stands."""
    return path.parents[min(side.string.count("/", side.end()), len(path.parents) - 1)]


def _refuse_unpaired(
    layout: _Layout, lone: Mapping[Path, re.Match[str]], pairs: list[tuple[Path, Path]], rest: dict[Path, Path]
) -> None:
    """Refuse pictures of one camera alone, which would otherwise pass for the views of a scene."""
    beside, dropped = {path.parent for pair in pairs for path in pair}, []
    for path, side in lone.items():
        is_folder, in_name = f"/{side[0]}/" in f"/{side.string}", "/" not in side.string[side.end() :]
        if path.parent in beside and layout.drops_frames:
            dropped.append(path)
            del rest[path]
        elif path.parent in beside or (layout.certain and (is_folder or in_name)):
            other = layout.second if side[1] else layout.first
            cause = (
                f"no {other} picture has its name" if path.parent in beside else f"it has no {other} folder or picture"
            )
            raise (DmvcError if pairs else NoScenesError)(f"{path} is unpaired: {cause}")
    if dropped:
        notice(f"left out {len(dropped)} picture(s) that only one camera has, such as {dropped[0]}")


def _scene_of(paths: list[Path]) -> list[Scene]:
    """Read a folder's pictures as one scene, if they have one size, as unrelated pictures seldom do."""
    numbered = [path for path in paths if _MIDDLEBURY.fullmatch(path.stem)]  # im1E and im1L are other exposures
    views, layout = (numbered, "Middlebury") if len(numbered) > 1 else (paths, PLAIN)
    if not 2 <= len(views) <= _MOST_VIEWS or len(set(map(picture_size, views))) > 1:
        return []
    if (
        all(re.search(r"\d", path.stem) for path in views)
        and 1 < len(series := series_of(views, False)) <= len(views) / 2
    ):
        raise DmvcError(
            f"{views[0].parent} holds the series {' and '.join(series[:4])}, and no word says which is left"
        )
    return [Scene(tuple(map(str, views)), layout)]


def _is_view(path: Path) -> bool:
    return path.suffix.lower() in PICTURE_SUFFIXES and not _NOT_A_VIEW.search(path.stem)


def is_pair_of(scene: Scene, folder: Path) -> bool:
    """Tell a dataset's scene from a folder's own pictures, which may as well be one camera's frames or references."""
    is_own = InputName.of(scene.views[0]).path.parent == folder
    return not is_own or scene.layout not in (PLAIN, "Middlebury", "stereo photos")


def cameras_by_name(paths: Sequence[Path]) -> list[list[Path]]:
    """Group files whose paths differ only in a camera's word, such as left and right. Each group has one of each."""
    groups, rest = [], list(paths)
    for layout in _LAYOUTS:
        cameras: dict[str, dict[bool, Path]] = defaultdict(dict)
        for path in rest:
            if sides := layout.sides(text := path.absolute().with_suffix("").as_posix().lower()):
                key = re.sub(f"{layout.first}|{layout.second}", "*", text)
                cameras[key].setdefault(not sides[-1][1], path)
        groups += [[own[False], own[True]] for own in cameras.values() if len(own) == 2]
        taken = set(itertools.chain(*groups))
        rest = [path for path in rest if path not in taken]
    return groups
