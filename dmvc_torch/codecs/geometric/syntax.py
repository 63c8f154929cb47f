"""The entropy-coded fields that a camera sends without being asked: cosets and coefficients. See docs/format.md."""

import zlib
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric import AtomSection
from dmvc_torch.codecs.geometric.cosets import Cosets, stages
from dmvc_torch.codecs.geometric.first_counts import FirstCounts
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.streams.entropy import Coder

WITHHELD = -1
STEPS = 128
# The step over the weakest atom's coefficient, by `independent`: the best for the bytes on rendered rooms. With a
# reference it is finer, since the coefficients also steer the warp, and their noise would spoil a good one.
STEP_PER_WEAKEST = {True: 0.55, False: 0.3}
_LEAST_STEP = 2.0**-6  # in grey levels times radians; 128 rows then have 0.64 of a level per pixel
_MEANS = 256
# How evenly points fill their grid, for `Coder.points`: cosets do, while atoms and a mask's corners cluster.
_EVEN, _CLUSTERED, _ON_LINES = 256, 4, 1


@dataclass(frozen=True)
class AtomFields:
    """All of a picture but the members that a decoder can infer. Its tensors are on the CPU."""

    mean: Tensor  # [channels], whole numbers around 0
    step_number: int
    mask: Tensor | None  # bool [rows, 2 * rows]
    cosets: Tensor  # [atoms, 4]; a stage's are in `tree_order`
    members: Tensor  # [atoms]: WITHHELD, but for border atoms and in an independent stream
    levels: Tensor  # [channels, atoms]: the coordinates in the atoms' `Span`, in steps

    @property
    def step(self) -> float:
        return step_size(self.step_number)


def step_size(number: int) -> float:
    return _LEAST_STEP * 2 ** (number / 8)


def check_atoms(number: Tensor) -> int:
    """The CRC-32 of the atoms' numbers, as little-endian 32-bit integers."""
    return zlib.crc32(number.cpu().numpy().astype("<i4").tobytes())


def stage_cosets(section: AtomSection, dictionary: Dictionary) -> list[tuple[slice, Cosets]]:
    return [
        (stage, Cosets.of(stage, section.rows, len(dictionary.scales), section.complete))
        for stage in stages(section.count, section.complete)
    ]


def write_fields(fields: AtomFields, section: AtomSection, dictionary: Dictionary) -> bytes:
    _syntax(coder := Coder(), fields, section, dictionary, len(fields.mean))
    return coder.to_bytes()


def read_fields(section: AtomSection, dictionary: Dictionary, channels: int) -> AtomFields:
    fields = _syntax(coder := Coder(section.coded), None, section, dictionary, channels)
    coder.require_end()
    return fields


def _syntax(
    coder: Coder, given: AtomFields | None, section: AtomSection, dictionary: Dictionary, channels: int
) -> AtomFields:
    means: Any = (given.mean + _MEANS // 2).tolist() if given else [None] * channels
    mean = torch.tensor([coder.uniform(value, _MEANS) for value in means]) - _MEANS // 2
    step_number = coder.uniform(given.step_number if given else None, STEPS)
    has_mask = coder.uniform(int(given.mask is not None) if given else None, 2)
    mask = _mask_syntax(coder, given.mask if given else None, section.rows) if has_mask else None

    width, edges, shapes = 5 + channels, len(dictionary.scales), len(dictionary.scales) + len(dictionary.gaussians)
    table: Any = [[None] * width] * section.count
    if given:
        table = torch.cat([given.cosets, given.members[:, None], given.levels.T], dim=1).tolist()
    atoms = []
    for number, (stage, cosets) in enumerate(stage_cosets(section, dictionary)):
        places = [(row, place) for row, place, *_ in table[stage]] if given else None
        evenness = _CLUSTERED if section.complete else _EVEN
        points = coder.points(places, len(table[stage]), cosets.lattice, evenness)
        first = None if dictionary.odds is None else FirstCounts.of(dictionary.odds, section, stage, cosets)
        for point, (_, _, scale, turn, member, *levels) in zip(points, table[stage], strict=True):
            if first is None:
                scale = coder.symbol(scale, shapes, "scale")
                turn = coder.symbol(turn, cosets.turns, "turn") if scale < edges else 0
            else:
                band = first.band(point[0], section.rows)
                scale = coder.symbol(scale, shapes, ("scale", number, band), first.shapes[band])
                turn = coder.symbol(turn, cosets.turns, ("turn", scale), first.turns[scale]) if scale < edges else 0
            flagged = None if member is None else int(member != WITHHELD)
            sent = section.complete or (has_mask and coder.symbol(flagged, 2, "border"))
            member = coder.uniform(member, 2**cosets.planes) if sent else WITHHELD
            # The stage tells a coefficient's size; with one stage, the scale tells some of it.
            kind = min(scale, edges) if section.complete else number
            luma = coder.signed(levels[0], ("luma", kind), () if first is None else first.sizes)
            levels = [luma, *(coder.signed(level, "chroma") for level in levels[1:])]
            atoms.append([*point, scale, turn, member, *levels])
    found = torch.tensor(atoms, dtype=torch.long).view(-1, width)
    return AtomFields(mean, step_number, mask, found[:, :4], found[:, 4], found[:, 5:].T)


def _mask_syntax(coder: Coder, mask: Tensor | None, rows: int) -> Tensor:
    """Code a mask by its corners: the places where its mixed second difference is odd."""
    corners = None
    if mask is not None:
        changes = torch.nn.functional.pad(mask.long(), (1, 0, 1, 0)).diff(dim=0).diff(dim=1) % 2
        corners = [(row, column) for row, column in changes.nonzero().tolist()]
    count = coder.uniform(None if corners is None else len(corners), 2 * rows**2 + 1)
    found = torch.zeros(rows, 2 * rows, dtype=torch.long)
    points = torch.tensor(coder.points(corners, count, (rows, 2 * rows), _ON_LINES), dtype=torch.long).view(-1, 2)
    found[points[:, 0], points[:, 1]] = 1
    return found.cumsum(0).cumsum(1) % 2 == 1
