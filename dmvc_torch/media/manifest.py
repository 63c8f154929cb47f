"""The streams of a batch and their references: from a manifest, or paired by name."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath, PureWindowsPath
from urllib.parse import unquote

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.datasets import describe_scenes, find_scenes, is_pair_of, walk
from dmvc_torch.media.files import explained, is_hidden, is_url, natural, read_file, read_json
from dmvc_torch.media.names import InputName
from dmvc_torch.media.pictures import is_picture, is_video
from dmvc_torch.media.tables import read_table

SUFFIX, MANIFEST_SUFFIXES = ".dmvc", (".csv", ".tsv", ".txt", ".json")
_MAGIC = b"DMVC"  # a stream may have any name
_COLUMN = re.compile(r"(stream|ref|output|pose)(?:erence)?s?[\s_]*\d*")


@dataclass(frozen=True)
class Entry:
    stream: str
    references: tuple[str, ...] = ()
    poses: tuple[str, ...] = ()
    output: str | None = None  # below the folder of outputs
    folder: Path = Path()  # the same for an output that is named as its stream

    @property
    def name(self) -> str:
        """The name that the stream's references and outputs have, without an extension."""
        name = unquote(PurePosixPath(self.stream).name) if is_url(self.stream) else self.stream
        return Path(name).stem


def lists_streams(argument: str) -> bool:
    """Tell whether an argument names several streams: a folder or a manifest."""
    path = Path(argument)
    with explained("read", path):
        is_table = (
            path.suffix.lower() in MANIFEST_SUFFIXES and path.is_file() and not read_file(path).startswith(_MAGIC)
        )
        return not is_url(argument) and (is_table or path.is_dir())


def entries_among(streams: Sequence[str]) -> list[Entry]:
    """List the streams that the arguments name, with folders and manifests opened."""
    return [each for name in streams for each in (entries_of(Path(name)) if lists_streams(name) else [Entry(name)])]


def entries_of(path: Path) -> list[Entry]:
    """List the streams of a manifest or of a folder. If that has none itself, they are those of its subfolders."""
    if path.is_dir():
        found = [Entry(str(each)) for each in _listed(path) if each.suffix.lower() == SUFFIX]
        found = found or [Entry(str(each), folder=each.parent.relative_to(path)) for each in files_in([path], SUFFIX)]
    else:
        records = _json_records(path) if path.suffix.lower() == ".json" else _table_records(path)
        found = [_entry(cells, path.parent, f"{path}, {where}") for where, cells in records]
    if not found:
        raise DmvcError(f"{path} holds no {f'{SUFFIX} files' if path.is_dir() else 'streams'}")
    return found


def files_in(paths: Sequence[Path], suffix: str) -> list[Path]:
    """Put in each folder's place its files of one kind, at any depth."""
    return [
        each
        for path in paths
        for each in (walk(path) if path.is_dir() else [path])
        if each is path or each.suffix.lower() == suffix
    ]


class ReferenceFolder:
    """A folder that has a reference for each stream: under the stream's name, or as the other view of a dataset."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._by_name = folder, defaultdict(list)
        for path in _listed(folder):
            for name in {path.stem, path.name}:
                self._by_name[name].append(path)

    def of(self, name: str, clip: bool) -> str:
        """Find the reference for this name or else, as for view.received, for the name without its extension."""
        names = name, Path(name).stem
        others = [] if clip else next(filter(None, map(self._other_views.get, names)), [])
        if len(others) > 1:
            raise DmvcError(f"{self._folder} has both {others[0]} and {others[1]} for {name}")
        if others:
            return others[0]
        named = next(filter(None, map(self._by_name.get, names)), [])
        found = [path for path in named if path.is_dir() or is_video(path) or is_picture(path)]
        if len(found) != 1:
            listed = " and ".join(path.name for path in found)
            raise DmvcError(f"{self._folder} has {f'both {listed}' if found else f'no reference named {name}'}")
        return str(found[0])

    @cached_property
    def _other_views(self) -> dict[str, list[str]]:
        """The references by their streams' names, if the folder is a dataset."""
        try:
            scenes = find_scenes(self._folder)
        except DmvcError:  # such as the folder of one camera
            return {}
        scenes = [each for each in scenes if is_pair_of(each, self._folder)]
        by_name = defaultdict(list)
        for scene in scenes:
            for name, other in scene.references().items():
                by_name[name].append(other)
        if scenes:
            notice(f"{self._folder}: each stream gets the other view as its reference, of {describe_scenes(scenes)}")
        return by_name


def _listed(folder: Path) -> list[Path]:
    with explained("read", folder):
        return sorted((path for path in folder.iterdir() if not is_hidden(path, folder)), key=natural)


_Cells = Sequence[tuple[str, str]]  # column and cell


def _table_records(path: Path) -> Iterator[tuple[str, _Cells]]:
    """Read a table's rows. Without a header, a row is a stream and then its references."""
    rows = read_table(path)
    header = next((n for n, row in enumerate(rows) if {"stream", "ref"} & {*map(_column, row.cells)}), None)
    for row in rows[0 if header is None else header + 1 :]:
        if not (first := row.cells[0]).startswith("#") or os.path.isfile(path.parent / first):  # noqa: PTH113
            columns = ["stream", *["ref"] * len(row.cells)] if header is None else rows[header].cells
            yield f"line {row.line}", row.under(columns, path)


def _json_records(path: Path) -> Iterator[tuple[str, _Cells]]:
    records = read_json(path)
    if not isinstance(records, list) or not all(isinstance(each, dict) for each in records):
        raise DmvcError(f'{path} must be a list of objects, such as {{"stream": "a.dmvc", "references": ["a.png"]}}')
    for number, record in enumerate(records, start=1):
        lists = ((key, value if isinstance(value, list) else [value]) for key, value in record.items())
        yield f"entry {number}", [(key, str(each).strip()) for key, values in lists for each in values if each]


def _entry(cells: _Cells, folder: Path, where: str) -> Entry:
    found = defaultdict(list)
    for title, cell in cells:
        try:
            if b"\0" in os.fsencode(cell):
                raise ValueError
        except ValueError:
            raise DmvcError(f"{where}: {cell!a} cannot name a file on this system") from None
        if cell and (column := _column(title)):
            found[column].append(cell)
        elif cell and any(_column(other) == "ref" for other, _ in cells):
            notice(f"the manifest's column {title!r} was not used")
        elif cell:
            raise DmvcError(f"{where}: unknown column {title!r}; use stream, reference, pose and output")
    if len(found["stream"]) != 1 or len(found["output"]) > 1:
        raise DmvcError(f"{where}: it needs one stream, and at most one output")
    output = next((PureWindowsPath(each) for each in found["output"]), None)  # which knows both kinds of slash
    if output is not None and (output.anchor or ".." in output.parts or ":" in str(output) or not output.name):
        raise DmvcError(f"{where}: the output {found['output'][0]} is no name below the folder of outputs")
    stream, *references = (_located(name, folder) for name in (*found["stream"], *found["ref"]))
    return Entry(stream, tuple(references), tuple(found["pose"]), None if output is None else output.as_posix())


def _column(title: str) -> str | None:
    return (found := _COLUMN.fullmatch(title.lstrip("# ").strip().lower())) and found[1]


def _located(name: str, folder: Path) -> str:
    """Resolve a name against the manifest's folder, also where Windows wrote it."""
    if is_url(name):
        return name
    as_given = str(folder / name)
    return as_given if os.path.lexists(InputName.of(as_given).path) else str(folder / name.replace("\\", "/"))
