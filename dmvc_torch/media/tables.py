"""Tables as people and spreadsheets save them."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import read_text

_DELIMITERS = "\t;,"  # a tie goes to the first, since a comma may be a decimal mark


@dataclass(frozen=True)
class Row:
    """A row that is not empty."""

    line: int
    cells: list[str]  # without the spaces around them
    delimiter: str

    def under(self, columns: Sequence[str], path: Path) -> list[tuple[str, str]]:
        """Pair each column's title with its cell. Those that the row does not reach are empty."""
        if any(self.cells[len(columns) :]):
            raise DmvcError(f"{path}, line {self.line}: it has more cells than the {len(columns)} columns")
        return list(zip(columns, [*self.cells, *[""] * len(columns)], strict=False))


def read_table(path: Path, least_columns: int = 2) -> list[Row]:
    """Read all rows, any title and header among them. The delimiter is the one that gives most rows so many columns.

    A .txt file in which none does has spaces.
    """
    text = read_text(path).rstrip("\x1a")
    tables = {mark: _rows(text, mark, path) for mark in _DELIMITERS}
    wide = {mark: sum(len(row.cells) >= least_columns for row in rows) for mark, rows in tables.items()}
    if any(wide.values()):
        return tables[max(wide, key=wide.__getitem__)]
    return _rows(text, " ", path) if path.suffix.lower() == ".txt" else tables[","]


def _rows(text: str, delimiter: str, path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells], delimiter) for cells in reader]
    except csv.Error as error:
        raise DmvcError(f"{path} is not a table: {error}") from None
    return [row for row in rows if any(row.cells) and not (row.line == 1 and row.cells[0].startswith("sep="))]
