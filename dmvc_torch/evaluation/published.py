"""Results in other people's forms: curves from papers, and the JSON that CompressAI's tools read and write."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dmvc_torch.errors import DmvcError
from dmvc_torch.evaluation.curves import Curve, Point
from dmvc_torch.media.files import read_json
from dmvc_torch.media.tables import read_table

_NAMES = {"codec": "codec|name|method|model", "bpp": "bpp|bits?perpixel", "psnr": "psnr(rgb)?(db)?"}


def read_published(path: Path) -> dict[str, Curve]:
    """Read a table with the columns codec, bpp and psnr, or one curve in CompressAI's layout. Points have no bytes."""
    points = defaultdict(list)
    for where, name, *numbers in _from_json(path) if path.suffix.lower() == ".json" else _from_table(path):
        try:
            rate, psnr = (float(str(each).replace(",", ".")) for each in numbers)
        except ValueError:
            rate = psnr = math.nan
        if not (0 < rate < math.inf and math.isfinite(psnr) and name):
            raise DmvcError(f"{path}, {where}: a point needs a codec, a bpp above 0 and a PSNR")
        points[name].append(Point(0, 0, rate, psnr))
    if not points:
        raise DmvcError(f"{path} holds no points")
    return {name: sorted(curve, key=lambda point: point.bits_per_pixel) for name, curve in points.items()}


def read_all_published(paths: Sequence[Path]) -> dict[str, Curve]:
    """Read several files. Curves of one name are told apart by their files' names."""
    curves = [(name, path, curve) for path in dict.fromkeys(paths) for name, curve in read_published(path).items()]
    names, files = Counter(name for name, *_ in curves), Counter((name, path.name) for name, path, _ in curves)
    return {
        name if names[name] == 1 else f"{name} ({path.name if files[name, path.name] == 1 else path})": curve
        for name, path, curve in curves
    }


def as_compressai(name: str, description: str, curve: Curve) -> dict[str, Any]:
    results = {"bpp": [each.bits_per_pixel for each in curve], "psnr-rgb": [each.psnr for each in curve]}
    similarities = [each.ms_ssim for each in curve]
    return {
        "name": name,
        "description": description,
        "results": results | ({} if None in similarities else {"ms-ssim-rgb": similarities}),
    }


def _from_table(path: Path) -> list[tuple[Any, ...]]:
    """The header is the first row that has each column once."""
    rows = read_table(path, len(_NAMES))
    for start, header in enumerate(rows, start=1):
        cells = [re.sub(r"[\W_]", "", cell.lower()) for cell in header.cells]
        places = [[n for n, cell in enumerate(cells) if re.fullmatch(each, cell)] for each in _NAMES.values()]
        if all(len(each) == 1 for each in places):
            return [(f"line {row.line}", *(row.under(cells, path)[n][1] for (n,) in places)) for row in rows[start:]]
    raise DmvcError(f"{path} needs a header with one column for each of {', '.join(_NAMES)}")


def _from_json(path: Path) -> list[tuple[Any, ...]]:
    content = read_json(path)
    try:
        results = content["results"]
        pairs = zip(results["bpp"], results["psnr-rgb" if "psnr-rgb" in results else "psnr"], strict=True)
        return [(f"point {n}", str(content.get("name") or path.stem), *each) for n, each in enumerate(pairs, 1)]
    except (KeyError, TypeError, ValueError):
        raise DmvcError(f"{path} has no results with lists of bpp and psnr-rgb, as CompressAI writes them") from None
