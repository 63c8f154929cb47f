"""A clip's frames cut to what an earlier clip's frames needed, for a camera that no request can reach."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from dmvc_torch.codecs.pyramid.budget import growth, needs_of, with_budget
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.clips.schedule import order_of
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.budget import ClipBudget, Need, require_alike
from dmvc_torch.streams.clip_container import ClipHeader, unpack_group
from dmvc_torch.streams.damage import require_intact
from dmvc_torch.streams.stream import Stream

_COVERED = 0.95  # the share of the earlier frames whose need a word gets, so that one scene cut does not set it
_WITHOUT_NEXT_KEY = 2.5  # times the need, for a frame at the clip's end that has lost its later reference
_LATEST = 100  # earlier frames of each kind that count

Coded = tuple[Stream, Quantised]  # a frame as the camera's file holds it, and its indices


def cut_frames(frames: Iterator[Coded], header: ClipHeader, budget: ClipBudget) -> Iterator[Stream]:
    """Cut each frame. It holds one GOP, since the last one needs more."""
    earlier = budget.reader.header
    require_alike(header.frame, earlier.frame, budget.name)
    if header.gop != earlier.gop:
        raise DmvcError(f"the GOP is {header.gop}, but {earlier.gop} in {budget.name}, which gives the budget")
    needs, order = _needs(budget), order_of(earlier)
    usual, gops = order(header.gop, False), iter(lambda: list(itertools.islice(frames, header.gop)), [])
    for gop, following in itertools.pairwise(itertools.chain(gops, [[]])):
        alone = {group.frames[0] for group in order(len(gop), not following) if group not in usual}
        for number, (stream, indices) in enumerate(gop):
            if (own := needs.get((number == 0, stream.header.quality))) is None:
                raise DmvcError(f"{budget.name} is too short for a budget: it needs a whole GOP")
            factors = [
                growth(count, indices.nonzeros) * (_WITHOUT_NEXT_KEY if number in alone else 1) for count, _ in own
            ]
            covering = [_covering(each, factors) for each in zip(*(words for _, words in own), strict=True)]
            yield with_budget(stream, indices, covering, budget.margin)


def _needs(budget: ClipBudget) -> dict[tuple[bool, int], list[tuple[int | None, list[Need]]]]:
    """List each frame's `nonzeros` and its words' needs, by whether it is a key frame, and by its quality."""
    found = defaultdict(list)
    try:
        require_intact(budget.reader)
        for gop in budget.reader.gops():
            for (number,), content in gop.records.items():
                stream, _ = unpack_group(content, budget.reader.header)
                needs = needs_of(stream, Layout.of_record(stream.header, number == 0), "a frame")
                found[number == 0, stream.header.quality].append((stream.nonzeros, needs))
    except DmvcError as error:
        raise DmvcError(f"{budget.name}: {error}") from None
    return {kind: each[-_LATEST:] for kind, each in found.items()}


def _covering(needs: Sequence[Need], factors: Sequence[float]) -> Need:
    ordered = sorted(map(Need.times, needs, factors), key=lambda each: each.parity + each.plain)
    return ordered[math.ceil(_COVERED * len(needs)) - 1]
