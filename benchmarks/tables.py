"""The manual's tables, made from benchmarks/results/*.json: python benchmarks/tables.py

A page has `<!-- table NAME -->` before each table, and `<!-- end -->` after it.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks/results"

Cell = tuple[Any, str]  # a value and its unit; None for no value
Rows = Iterator[tuple[str, str, dict[str, Cell]]]  # what a part yields: a table's name, a row's, and some of its cells

UNITS = {
    "percent": "{:+.1f}%",  # a change, such as a BD-rate
    "share": "{:.1%}",
    "gain": "{:+.2f} dB",
    "dB": "{:.1f} dB",
    "times": "{:.1f}",
    "number": "{:.2f}",
    "ratio": "{:.3f}",
    "count": "{:,.0f}",
    "s": "{:.2f} s",
    "ms": "{:.0f} ms",
    "MB": "{:,.0f} MB",
    "text": "{}",
}
_TABLE = re.compile(r"(<!-- table (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def shown(cell: Cell) -> str:
    value, unit = cell
    return "" if value is None else re.sub(r"^-", "\N{MINUS SIGN}", UNITS[unit].format(value))


def stored(benchmark: str) -> dict[str, Any]:
    path = RESULTS / f"{benchmark}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def store(benchmark: str, parts: dict[str, Any]) -> None:
    """Write each cell on a line of its own, so that a change reads well as a diff."""
    rounded = json.loads(json.dumps(parts, default=float), parse_float=lambda text: float(f"{float(text):.5g}"))
    text = re.sub(r"\[\s+(.*),\s+(.*)\s+\]", r"[\1, \2]", json.dumps(rounded, indent=1))
    RESULTS.mkdir(exist_ok=True)
    (draft := RESULTS / f"{benchmark}.part").write_text(text + "\n")
    draft.replace(RESULTS / f"{benchmark}.json")


def all_tables() -> dict[str, dict[str, dict[str, Cell]]]:
    """Gather the tables by name, with one more that says where each part ran."""
    found: dict[str, Any] = {"runs": {}}
    for path in sorted(RESULTS.glob("*.json")):
        for name, part in stored(path.stem).items():
            found |= part["tables"]
            found["runs"][f"`{path.stem}.{name}`"] = {
                "commit": (f"`{part['commit']}`", "text"),
                "processor": (part["machine"], "text"),
                "seconds": (part["seconds"], "count"),
            }
    return found


def as_markdown(table: dict[str, dict[str, Cell]]) -> str:
    columns = list(dict.fromkeys(column for cells in table.values() for column in cells))
    rows = [[name, *(shown(cells.get(each, (None, ""))) for each in columns)] for name, cells in table.items()]
    header, *lines = (re.sub("  +", " ", f"| {' | '.join(row)} |\n") for row in (["", *columns], *rows))
    return header + "|---" * (1 + len(columns)) + "|\n" + "".join(lines)


def pages() -> dict[Path, str]:
    """Return each page as it should be."""
    found = all_tables()
    return {
        page: _TABLE.sub(
            lambda each: each[1] + (as_markdown(found[each[2]]) if each[2] in found else "Not measured.\n") + each[3],
            page.read_text("utf-8"),
        )
        for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    }


def write_pages() -> None:
    for page, text in pages().items():
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    write_pages()
