"""Numbered pictures as the frames of a clip: which belong to one camera, and in which order."""

import itertools
import re
import statistics
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.files import explained, is_hidden, natural
from dmvc_torch.media.names import InputName
from dmvc_torch.media.pictures import PICTURE_SUFFIXES

_NUMBER, _DECIMAL = re.compile(r"\d+"), re.compile(r"(?<![\d.])\d+\.(\d+)(?!\.?\d)")
_ANY_NUMBER = re.compile(rf"{_DECIMAL.pattern}|\d+")


def numbered_frames(name: InputName) -> list[Path]:
    """List the pictures of a folder or a pattern in the order of time. Those of several cameras are refused."""
    with explained("read", name.path):
        listed = name.files() if name.is_pattern else [p for p in name.path.iterdir() if not is_hidden(p, name.path)]
    paths = [path for path in listed if path.suffix.lower() in PICTURE_SUFFIXES]
    if not (numbered := [path for path in paths if _NUMBER.search(path.stem)]):
        what = "matches no numbered pictures" if name.is_pattern else "is a folder with no numbered frames"
        raise DmvcError(f"{name.path} {what}")
    if len(patterns := series_of(numbered, by_digit=not name.is_pattern)) > 1:
        shown, example = " and ".join(patterns[:4]), numbered[0].parent / patterns[0]
        raise DmvcError(f"{name.path} holds {len(patterns)} series of pictures, {shown}; choose one, as in '{example}'")
    if len(numbered) < len(paths):
        notice(f"{name.path}: left out {len(paths) - len(numbered)} picture(s) with no number")
    _note_gaps(name.path, ordered := in_time_order(numbered))
    return ordered


def _note_gaps(folder: Path, paths: Sequence[Path]) -> None:
    """Tell of the places where the counter or the clock in the names takes a longer step than its usual one."""
    numbers = [[Decimal(each[0]) for each in _ANY_NUMBER.finditer(path.stem)] for path in paths]
    counter = next((own for own in zip(*numbers, strict=False) if len(set(own)) == len(paths)), ())
    if not (steps := [after - before for before, after in itertools.pairwise(counter)]) or min(steps) <= 0:
        return
    usual = statistics.median_low(steps)
    if gaps := {place: lost for place, step in enumerate(steps) if (lost := round(step / usual) - 1) > 0}:
        where = ", ".join(paths[place].name for place in [*gaps][:3]) + " and others" * (len(gaps) > 3)
        notice(
            f"{folder}: {sum(gaps.values())} frame(s) are missing, after {where}; the later ones come that much early"
        )


def series_of(paths: Sequence[Path], by_digit: bool = True) -> list[str]:
    """Give a pattern for each series among numbered pictures: they differ in their words, or in a camera's digit."""
    series: dict[str, list[Path]] = defaultdict(list)
    twice = len({path.stem for path in paths}) < len(paths)
    for path in paths:
        series[re.sub(r"\d+(\.\d+)?", "*", path.stem).lower() + path.suffix.lower() * twice].append(path)
    numbers = [tuple(_NUMBER.findall(path.stem)) for path in paths]
    if len(series) == len(paths) == len(set(numbers)):  # no two names are alike, as with a hash in each
        return ["*"]
    if len(series) > 1:
        return sorted(_pattern(own[0]) for own in series.values())
    is_decimal = any(_DECIMAL.search(path.stem) for path in paths)
    for place in range(len(numbers[0]) if by_digit and not is_decimal else 0):
        cameras, moments = {each[place] for each in numbers}, {each[:place] + each[place + 1 :] for each in numbers}
        in_step = len(cameras) * len(moments) == len(paths) and min(len(cameras), len(moments)) > 1
        if in_step and all(len(each) == 1 for each in cameras) and len(cameras) < 10:
            return [_pattern(paths[0], place, each) for each in sorted(cameras)]
    return [_pattern(paths[0])]


def in_time_order(paths: Sequence[Path]) -> list[Path]:
    """Sort by the numbers in the names. 3081.75 comes before 3081.8, but take1.10 after take1.9."""
    fractions = [found for path in paths for found in _DECIMAL.findall(path.stem)]
    if any(len(each) > 1 and each.endswith("0") for each in fractions):  # a printed float would not end with it
        return sorted(paths, key=natural)
    return sorted(
        paths, key=lambda path: ([Decimal(each[0]) for each in _ANY_NUMBER.finditer(path.stem)], natural(path))
    )


def _pattern(path: Path, place: int = -1, digit: str = "") -> str:
    """Put * for the numbers of a name, and the digit for the one at this place."""
    places = itertools.count()
    return re.sub(r"\d+(\.\d+)?", lambda _: digit if next(places) == place else "*", path.stem) + path.suffix
