"""The camera: matching pursuit, projection, cosets and parity. It knows of no reference and no pose."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.camera_inputs import PictureInput
from dmvc_torch.codecs.geometric import DEFAULT_RESOLUTION, AtomSection, syntax
from dmvc_torch.codecs.geometric.cosets import atom_count
from dmvc_torch.codecs.geometric.dictionaries import as_dictionary, dictionary_hash
from dmvc_torch.codecs.geometric.panoramas import as_mask, as_rows, onto_grid, to_channels
from dmvc_torch.codecs.geometric.span import Span
from dmvc_torch.codecs.geometric.syntax import STEP_PER_WEAKEST, WITHHELD, AtomFields, stage_cosets, step_size
from dmvc_torch.codecs.poses import require_panorama
from dmvc_torch.devices import require_float64
from dmvc_torch.exchange.families import MEMBER_FAMILY
from dmvc_torch.exchange.nodes import encode_words
from dmvc_torch.sphere.correlation import Correlator
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.grid import mean_of
from dmvc_torch.sphere.pursuit import SWEEP_TOLERANCE, pursue
from dmvc_torch.sphere.runs import footprints_of
from dmvc_torch.streams.entropy import tree_order
from dmvc_torch.streams.stream import Stream
from dmvc_torch.transform.colour import MID_GREY

_UNSEEN_SHARE = 0.05  # of an atom's energy; with more of it beyond the mask, it is a border atom


@torch.no_grad()
def encode_picture(
    source: PictureInput,
    resolution: object = DEFAULT_RESOLUTION,
    independent: bool = False,
    dictionary: object = None,
    mask: object = None,
) -> Stream:
    """Encode a panorama into a buffer or, if independent, into a complete stream."""
    require_panorama(picture := source.pixels, source.name)
    rows, mask = min(as_rows(resolution), picture.shape[1]), None if mask is None else as_mask(mask)
    dictionary, independent = as_dictionary(dictionary), bool(independent)
    require_float64(picture.device, "the geometric codec")
    pixels, seen = onto_grid(picture, rows, mask)
    planes = to_channels(pixels)
    coverage = torch.ones_like(planes[0]) if seen is None else seen.to(planes)
    mean = mean_of(planes, coverage).round().clamp(-MID_GREY, MID_GREY - 1)
    planes = (planes - mean[:, None, None]) * coverage

    number, weakest = _choose_atoms(planes.float(), dictionary, atom_count(source.header.quality, rows), seen)
    section = AtomSection(rows, len(number), independent, dictionary_hash(dictionary), b"")
    number, cosets, members = _sort_by_cosets(number.cpu(), section, dictionary)
    footprints = footprints_of(dictionary.to(planes).atoms(number.to(planes.device), rows), rows, seen)
    coordinates = Span(footprints).coordinates(planes)
    # The step also keeps the largest level within what the syntax holds.
    least = max(
        STEP_PER_WEAKEST[independent] * weakest,
        float(planes.abs().max()) * math.sqrt(4 * math.pi) / 2**13,
        step_size(0),
    )
    step_number = min(round(8 * math.log2(least / step_size(0))), syntax.STEPS - 1)
    levels = (coordinates / step_size(step_number)).round().long().cpu()

    sent = (footprints.energies() < 1 - _UNSEEN_SHARE).cpu() | independent
    shown, members_sent = None if seen is None else seen.cpu(), members.where(sent, WITHHELD)
    fields = AtomFields(mean.long().cpu(), step_number, shown, cosets, members_sent, levels)
    words = [
        encode_words(members[stage][~sent[stage]].short().numpy()[None], each.planes, MEMBER_FAMILY)[0]
        for stage, each in ([] if independent else stage_cosets(section, dictionary))
    ]
    header = replace(source.header, index_check=syntax.check_atoms(number))
    return Stream(
        header, tuple(words), section=replace(section, coded=syntax.write_fields(fields, section, dictionary))
    )


def strongest_first(number: Tensor, coefficients: Tensor) -> tuple[Tensor, float]:
    """Of one picture's pursuit: the atoms' numbers, unique and on the CPU, and the weakest's size, or 0 if it ended."""
    size, order = coefficients.norm(dim=0).cpu().sort(descending=True, stable=True)
    taken, size = number.cpu()[order][size > 0], size[size > 0]
    first = np.sort(np.unique(taken.numpy(), return_index=True)[1])
    return taken[first], float(size[len(size) * 19 // 20]) if len(size) == len(number) else 0.0


def _choose_atoms(planes: Tensor, dictionary: Dictionary, count: int, seen: Tensor | None) -> tuple[Tensor, float]:
    correlator = Correlator(dictionary.to(planes), planes.shape[1])
    found = pursue(planes, dictionary, correlator, count, SWEEP_TOLERANCE, seen, floor=step_size(0))
    return strongest_first(found.number, found.coefficients)


def _sort_by_cosets(number: Tensor, section: AtomSection, dictionary: Dictionary) -> tuple[Tensor, Tensor, Tensor]:
    """The atoms in the stream's order, their cosets and their members."""
    number, cosets, members = number.clone(), number.new_zeros(len(number), 4), torch.zeros_like(number)
    for stage, each in stage_cosets(section, dictionary):
        keys = [tree_order(place, each.lattice) for place in each.split(number[stage])[0][:, :2].tolist()]
        number[stage] = number[stage][sorted(range(len(keys)), key=keys.__getitem__)]
        cosets[stage], members[stage] = each.split(number[stage])
    return number, cosets, members
