"""What a stream consists of, once it is parsed."""

from dataclasses import dataclass, field

Vector = tuple[int, int]  # x and y, in quarters of a pixel
Block = list[int]  # quantisation indices in zigzag order: 16, or 15 without the DC, or 4 DCs of chroma

SIDE = 16  # of a macroblock
# A macroblock's kind is its mb_type as a P slice numbers it.
WHOLE, QUARTERS, QUARTERS_OF_LATEST, INTRA_4X4, INTRA_16X16, PCM, SKIPPED = 0, 3, 4, 5, 6, 30, 31
# Blocks 0 to 15 are luma in the order of coding, and these follow.
CHROMA_AC, LUMA_DC, CHROMA_DC = 16, 24, 25
LUMA_PLACES = tuple((2 * (n >> 2 & 1) + (n & 1), 2 * (n >> 3) + (n >> 1 & 1)) for n in range(16))  # x, y in blocks
MOST_DIFFERENCE, PCM_BYTES = 2**14 - 1, 384


class MalformedError(Exception):
    """The bits are not H.264."""


class UnsupportedError(Exception):
    """It is H.264 beyond Constrained Baseline. The arguments are the feature, and x264's setting that avoids it."""


@dataclass(slots=True)
class Macroblock:
    kind: int = SKIPPED
    splits: list[int] = field(default_factory=list)  # sub_mb_type of each quarter
    references: list[int] = field(default_factory=list)  # of each partition or quarter
    differences: list[Vector] = field(default_factory=list)  # from each vector's prediction
    modes: list[int] = field(default_factory=list)  # of intra blocks: 0 for the predicted one, or 1 + the remainder
    chroma_mode: int = 0
    pattern: int = 0  # a bit for each quarter of luma that has a residual, and 16 times 0, 1 or 2 for chroma
    qp_change: int = 0
    blocks: dict[int, Block] = field(default_factory=dict)  # those that are not all 0
    samples: bytes = b""  # of PCM

    @property
    def is_intra(self) -> bool:
        return INTRA_4X4 <= self.kind <= PCM


@dataclass(frozen=True)
class Geometry:
    """What a sequence parameter set says of the picture."""

    columns: int  # of macroblocks
    rows: int
    crop: tuple[int, int, int, int]  # pixels at the left, right, top and bottom

    @property
    def size(self) -> tuple[int, int]:
        """Width and height, as shown."""
        return SIDE * self.columns - sum(self.crop[:2]), SIDE * self.rows - sum(self.crop[2:])


@dataclass
class Slice:
    header: str  # its bits, from the NAL unit's first
    geometry: Geometry
    first: int  # macroblock
    is_intra: bool
    references: int  # the length of its list
    qp: int
    macroblocks: list[Macroblock] = field(default_factory=list)

    @property
    def is_idr(self) -> bool:
        return self.header[3:8] == "00101"

    @property
    def is_reference(self) -> bool:
        return self.header[1:3] != "00"


@dataclass
class Unit:
    """A NAL unit. All but slices stay bytes."""

    lead: int  # zeros before its start code
    content: Slice | bytes
    trail: int = 0  # zeros after it, at the end of the stream


@dataclass
class Picture:
    """The units up to a picture's last slice, and after the last picture all that remain."""

    units: list[Unit]
    parsed_from: bytes = b""

    @property
    def slices(self) -> list[Slice]:
        return [unit.content for unit in self.units if isinstance(unit.content, Slice)]

    @property
    def geometry(self) -> Geometry:
        return self.slices[0].geometry

    @property
    def macroblocks(self) -> list[Macroblock]:
        return [each for piece in self.slices for each in piece.macroblocks]
