"""The variable-length codes of clause 9.2, as strings of bits. A symbol is its place in a table."""

from collections.abc import Iterable


class Table:
    """An empty code marks a symbol that cannot occur."""

    def __init__(self, codes: Iterable[str]) -> None:
        self.codes = tuple(codes)
        self.symbols = {code: symbol for symbol, code in enumerate(self.codes) if code}
        self.lengths = sorted({len(code) for code in self.symbols})


def _table(text: str) -> Table:
    """From entries of the form length:value."""
    entries = (entry.partition(":") for entry in text.split())
    return Table(f"{int(value):0{length}b}" if value else "" for length, _, value in entries)


def _fixed_token(total: int, ones: int) -> str:
    return "" if ones > total else f"{4 * (total - 1) + ones if total else 3:06b}"


# Table 9-5. The symbol is 4 * coefficients + trailing ones.
_TOKENS = (
    _table("""1:1 - - -   6:5 2:1 - -   8:7 6:4 3:1 -   9:7 8:6 7:5 5:3   10:7 9:6 8:5 6:3   11:7 10:6 9:5 7:4
        13:15 11:6 10:5 8:4   13:11 13:14 11:5 9:4   13:8 13:10 13:13 10:4   14:15 14:14 13:9 11:4
        14:11 14:10 14:13 13:12   15:15 15:14 14:9 14:12   15:11 15:10 15:13 14:8   16:15 15:1 15:9 15:12
        16:11 16:14 16:13 15:8   16:7 16:10 16:9 16:12   16:4 16:6 16:5 16:8"""),
    _table("""2:3 - - -   6:11 2:2 - -   6:7 5:7 3:3 -   7:7 6:10 6:9 4:5   8:7 6:6 6:5 4:4   8:4 7:6 7:5 5:6
        9:7 8:6 8:5 6:8   11:15 9:6 9:5 6:4   11:11 11:14 11:13 7:4   12:15 11:10 11:9 9:4
        12:11 12:14 12:13 11:12   12:8 12:10 12:9 11:8   13:15 13:14 13:13 12:12   13:11 13:10 13:9 13:12
        13:7 14:11 13:6 13:8   14:9 14:8 14:10 13:1   14:7 14:6 14:5 14:4"""),
    _table("""4:15 - - -   6:15 4:14 - -   6:11 5:15 4:13 -   6:8 5:12 5:14 4:12   7:15 5:10 5:11 4:11
        7:11 5:8 5:9 4:10   7:9 6:14 6:13 4:9   7:8 6:10 6:9 4:8   8:15 7:14 7:13 5:13   8:11 8:14 7:10 6:12
        9:15 8:10 8:13 7:12   9:11 9:14 8:9 8:12   9:8 9:10 9:13 8:8   10:13 9:7 9:9 9:12
        10:9 10:12 10:11 10:10   10:5 10:8 10:7 10:6   10:1 10:4 10:3 10:2"""),
    Table(_fixed_token(total, ones) for total in range(17) for ones in range(4)),
)
_CHROMA_DC_TOKENS = _table("2:1 - - -   6:7 1:1 - -   6:4 6:6 3:1 -   6:3 7:3 7:2 6:5   6:2 8:3 8:2 7:0")

# Tables 9-7 to 9-9, by the number of coefficients from 1.
_ZEROS = tuple(
    map(
        _table,
        (
            "1:1 3:3 3:2 4:3 4:2 5:3 5:2 6:3 6:2 7:3 7:2 8:3 8:2 9:3 9:2 9:1",
            "3:7 3:6 3:5 3:4 3:3 4:5 4:4 4:3 4:2 5:3 5:2 6:3 6:2 6:1 6:0",
            "4:5 3:7 3:6 3:5 4:4 4:3 3:4 3:3 4:2 5:3 5:2 6:1 5:1 6:0",
            "5:3 3:7 4:5 4:4 3:6 3:5 3:4 4:3 3:3 4:2 5:2 5:1 5:0",
            "4:5 4:4 4:3 3:7 3:6 3:5 3:4 3:3 4:2 5:1 4:1 5:0",
            "6:1 5:1 3:7 3:6 3:5 3:4 3:3 3:2 4:1 3:1 6:0",
            "6:1 5:1 3:5 3:4 3:3 2:3 3:2 4:1 3:1 6:0",
            "6:1 4:1 5:1 3:3 2:3 2:2 3:2 3:1 6:0",
            "6:1 6:0 4:1 2:3 2:2 3:1 2:1 5:1",
            "5:1 5:0 3:1 2:3 2:2 2:1 4:1",
            "4:0 4:1 3:1 3:2 1:1 3:3",
            "4:0 4:1 2:1 1:1 3:1",
            "3:0 3:1 1:1 2:1",
            "2:0 2:1 1:1",
            "1:0 1:1",
        ),
    )
)
_CHROMA_DC_ZEROS = tuple(map(_table, ("1:1 2:1 3:1 3:0", "1:1 2:1 2:0", "1:1 1:0")))

# Table 9-10, by the number of zeros left from 1.
_RUNS = tuple(
    map(
        _table,
        (
            "1:1 1:0",
            "1:1 2:1 2:0",
            "2:3 2:2 2:1 2:0",
            "2:3 2:2 2:1 3:1 3:0",
            "2:3 2:2 3:3 3:2 3:1 3:0",
            "2:3 3:0 3:1 3:3 3:2 3:5 3:4",
            "3:7 3:6 3:5 3:4 3:3 3:2 3:1 4:1 5:1 6:1 7:1 8:1 9:1 10:1 11:1",
        ),
    )
)

# Table 9-4: the coded block pattern of each code number, in inter and in intra macroblocks.
PATTERNS = tuple(
    tuple(map(int, text.split()))
    for text in (
        """0 16 1 2 4 8 32 3 5 10 12 15 47 7 11 13 14 6 9 31 35 37 42 44
        33 34 36 40 39 43 45 46 17 18 20 24 19 21 26 28 23 27 29 30 22 25 38 41""",
        """47 31 15 0 23 27 29 30 7 11 13 14 39 43 45 46 16 3 5 10 12 19 21 26
        28 35 37 42 44 1 2 4 8 17 18 20 24 6 9 22 25 32 33 34 36 40 38 41""",
    )
)


def tokens(size: int, neighbours: int) -> Table:
    """size: the coefficients that the block can hold. neighbours: the standard's nC."""
    return _CHROMA_DC_TOKENS if size == 4 else _TOKENS[min(3, max(0, neighbours.bit_length() - 1))]


def zeros(size: int, total: int) -> Table:
    return (_CHROMA_DC_ZEROS if size == 4 else _ZEROS)[total - 1]


def runs(zeros_left: int) -> Table:
    return _RUNS[min(zeros_left, 7) - 1]
