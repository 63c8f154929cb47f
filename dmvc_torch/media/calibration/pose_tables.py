"""Poses as people type them: X,Y,Z[,YAW,PITCH,ROLL] in metres and degrees, and tables of them."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.calibration.rotations import from_matrix, from_quaternion
from dmvc_torch.media.files import read_json
from dmvc_torch.media.tables import read_table

TABLE_SUFFIXES = (".csv", ".tsv", ".json")
POSE_FORM = "X,Y,Z or X,Y,Z,YAW,PITCH,ROLL"

_POSITION, _ANGLES = ("x", "y", "z"), ("yaw", "pitch", "roll")
_NAME_COLUMNS = ("file", "filename", "filepath", "path", "image", "imagename", "picture", "panorama", "name", "id")
_OTHER_ROTATIONS = {"rx", "rotation", "quaternion", "transformmatrix", "heading", "omega", "kappa"}
_QUATERNIONS = (("qw", "qx", "qy", "qz"), ("q0", "q1", "q2", "q3"))
_MATRICES = [
    [f"{letter}{row + n}{column + n}" for row in range(3) for column in range(3)] for letter in "rm" for n in (0, 1)
]
_ALIASES = {"tx": "x", "ty": "y", "tz": "z"} | {
    f"{word}{axis}": f"q{axis}" for word in ("quat", "quaternion") for axis in "wxyz"
}
_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "deg": 1.0, "rad": 180 / math.pi}
_OTHER_UNITS = {"ft", "feet", "in", "inch", "inches", "km", "grad", "gon"}
_WITH_UNIT = re.compile(r"(x|y|z|yaw|pitch|roll)[\s_(\[/]+(?:in\s+)?(\w*)[°)\]\s]*")
_SPELLED_OUT = re.compile(r"(m)et(?:re|er)s?|(deg)rees?|(rad)ians?")
_GROUPED = re.compile(r"-?[1-9]\d{0,2},\d{3}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class PoseRow:
    name: str  # of the picture
    pose: tuple[float, ...]  # six numbers
    scene: str  # only pictures of one scene are paired
    where: str  # for messages
    rotation: NDArray[np.float64] | None = None  # from the camera to the scene, in place of the angles


def parse_pose(text: str) -> tuple[float, ...]:
    numbers = [_number(part) for part in text.strip().strip("()[]").split(",")]
    if len(numbers) not in (3, 6) or None in numbers:
        raise DmvcError(f"a pose is {POSE_FORM} in metres and degrees, such as 0,0,-0.2, not {text!r}")
    return tuple(number for number in numbers if number is not None)


def read_pose_table(path: Path) -> list[PoseRow]:
    """Read CSV with any of the usual separators and decimal marks, or JSON."""
    records = _json_records(path) if path.suffix.lower() == ".json" else _csv_records(path)
    rows = [_row(record, f"{path}, {where}") for where, record in records]
    if not rows:
        raise DmvcError(f"{path} holds no poses")
    return rows


_Record = Sequence[tuple[str, object]]  # column and cell


def _csv_records(path: Path) -> Iterator[tuple[str, _Record]]:
    rows = read_table(path, 1 + len(_POSITION))
    # The header is the last row before the numbers, below any title. numpy writes it as a comment.
    first = next((n for n, row in enumerate(rows) if _has_number(row.cells[1:])), len(rows))
    headers = [row for row in rows[:first] if len(row.cells) > len(_POSITION) or not row.cells[0].startswith("#")]
    named = [row for row in headers if {_column(title, str(path))[0] for title in row.cells} >= set(_POSITION)]
    header = next(reversed(named or headers), None)
    columns = [_NAME_COLUMNS[0], *_POSITION, *_ANGLES] if header is None else header.cells
    for row in rows[first if header is None else rows.index(header) + 1 :]:
        if row.cells[0].startswith("#") and not _has_number(row.cells):
            continue
        record = row.under(columns, path)
        if row.delimiter == "," and (unsure := next(filter(_GROUPED.fullmatch, row.cells), None)):
            raise DmvcError(
                f"{path}, line {row.line}: {unsure!r} may have a decimal comma or thousands; write it with a point"
            )
        yield f"line {row.line}", record


def _has_number(cells: Sequence[str]) -> bool:
    return any(_number(cell) is not None for cell in cells)


def _json_records(path: Path) -> Iterator[tuple[str, _Record]]:
    content = read_json(path)
    if isinstance(content, dict):
        content = next((content[key] for key in ("poses", "frames", "images", "cameras") if key in content), content)
    if not isinstance(content, dict | list):
        raise DmvcError(f"{path} is no pose table: expected a list of objects, or a pose for each picture's name")
    entries = content.items() if isinstance(content, dict) else ((None, entry) for entry in content)
    for number, (name, entry) in enumerate(entries, start=1):
        named = [] if name is None else [(_NAME_COLUMNS[0], name)]
        record: list[tuple[str, object]] = [*named]
        for key, value in entry.items() if isinstance(entry, dict) else [("pose", entry)]:
            if key.lower() in ("rotation", "quaternion"):
                if np.size(rows := np.array(value, object)) != 9:
                    raise DmvcError(
                        f"{path}, entry {number}: a {key} is a 3x3 matrix, or has the keys qw, qx, qy and qz"
                    )
                record += zip(_MATRICES[0], rows.ravel(), strict=True)
            elif key.lower() not in ("pose", "position"):
                record.append((key, value))
            elif isinstance(value, list) and len(value) in (3, 6):
                record += zip(_POSITION + _ANGLES, value, strict=False)
            else:
                raise DmvcError(f"{path}, entry {number}: a pose is a list of {POSE_FORM}")
        yield f"entry {number}", record


def _row(record: _Record, where: str) -> PoseRow:
    cells: dict[str, object] = {}
    factors: dict[str, float] = {}
    for title, cell in record:
        column, factor = _column(title, where)
        if column in cells and column in (*_POSITION, *_ANGLES, *_NAME_COLUMNS):
            raise DmvcError(f"{where}: there are two columns for {column}")
        cells[column], factors[column] = cell, factor
    for alias, column in _ALIASES.items():
        if alias in cells:
            cells.setdefault(column, cells[alias])
    for matrix in (each for each in _MATRICES if cells.keys() >= set(each)):  # its fourth column is the position
        for axis, last in zip(_POSITION, matrix[2::3], strict=True):
            if (fourth := f"{last[:2]}{int(last[2]) + 1}") in cells:
                cells.setdefault(axis, cells[fourth])
    name = next((cells[column] for column in _NAME_COLUMNS if column in cells), None)
    if name is None or not cells.keys() >= set(_POSITION):
        raise DmvcError(f"{where}: a pose table needs the columns file, x, y and z, and may have yaw, pitch and roll")
    if others := sorted(_OTHER_ROTATIONS & cells.keys()):
        raise DmvcError(
            f"{where}: rotations are read as yaw, pitch and roll, a quaternion or a matrix, not as {others[0]}"
        )
    if not str(name).strip():
        raise DmvcError(f"{where}: it names no picture")
    pose = tuple(_cell(cells, column, where) * factors.get(column, 1) for column in _POSITION + _ANGLES)
    return PoseRow(str(name).strip(), pose, str(cells.get("scene") or "").strip(), where, _rotation(cells, where))


def _rotation(cells: Mapping[str, object], where: str) -> NDArray[np.float64] | None:
    """Read a quaternion's or a matrix's columns, if there are any."""
    forms = [*_QUATERNIONS, *_MATRICES]
    columns = max(forms, key=lambda form: len(cells.keys() & set(form)))
    if not (present := cells.keys() & set(columns)) or cells.keys() & set(_ANGLES):
        return None
    if missing := [column for column in columns if column not in present]:
        raise DmvcError(f"{where}: the rotation has {min(present)}, but no {missing[0]}")
    numbers = [_cell(cells, column, where) for column in columns]
    try:
        return from_quaternion(numbers) if len(numbers) == 4 else from_matrix(numbers)
    except ValueError as error:
        raise DmvcError(f"{where}: {error}") from None


def _column(title: str, where: str) -> tuple[str, float]:
    """The plain name of a column such as "X (cm)", and the factor that turns its values into metres or degrees."""
    title = title.strip("# \t\xa0").lower()
    if not (found := _WITH_UNIT.fullmatch(title)):
        return re.sub(r"[\W_]", "", title), 1.0
    column, unit = found.groups()
    unit = _SPELLED_OUT.sub(lambda word: word[word.lastindex or 0], unit)
    if unit in _OTHER_UNITS:
        raise DmvcError(f"{where}: {column} cannot be in {unit}")
    if unit and unit not in _UNITS:
        return title, 1.0  # some other column, such as "x error"
    if unit and (unit in ("deg", "rad")) != (column in _ANGLES):
        raise DmvcError(f"{where}: {column} cannot be in {unit}")
    return column, _UNITS.get(unit, 1.0)


def _cell(cells: Mapping[str, object], column: str, where: str) -> float:
    cell = cells.get(column)
    text = "" if cell is None else str(cell).strip()
    if not text and column in _ANGLES:
        return 0.0
    if (number := _number(text)) is None:
        raise DmvcError(f"{where}: {column} is {repr(text) if text else 'empty'}, not a number")
    return number


def _number(text: str) -> float | None:
    text = text.strip().replace("\N{MINUS SIGN}", "-").replace(",", ".").removesuffix("°")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None
