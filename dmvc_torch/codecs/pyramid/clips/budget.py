"""A clip's frames cut to what an earlier clip's frames needed, for a camera that no request can reach."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from dmvc_torch.codecs.pyramid.budget import needs_of, with_budget
from dmvc_torch.codecs.pyramid.clips.schedule import order_of
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.budget import ClipBudget, Need, require_alike
from dmvc_torch.streams.clip_container import ClipHeader, unpack_group
from dmvc_torch.streams.damage import require_intact
from dmvc_torch.streams.stream import Stream

_COVERED = 0.95  # the share of the earlier frames whose need a word gets, so that one scene cut does not set it
_WITHOUT_NEXT_KEY = 2.5  # times the need, for a frame at the clip's end that has lost its later reference

LayoutFor = Callable[[int, bool], Layout]  # from a quality, and whether the frame is a key frame


def cut_frames(
    streams: Iterator[Stream], header: ClipHeader, budget: ClipBudget, layout_for: LayoutFor
) -> Iterator[Stream]:
    """Cut each frame. It holds one GOP, since the last one needs more."""
    earlier = budget.reader.header
    require_alike(header.frame, earlier.frame, budget.name)
    if header.gop != earlier.gop:
        raise DmvcError(f"the GOP is {header.gop}, but {earlier.gop} in {budget.name}, which gives the budget")
    needs, order = _needs(budget, layout_for), order_of(earlier)
    usual, gops = order(header.gop, False), iter(lambda: list(itertools.islice(streams, header.gop)), [])
    for gop, following in itertools.pairwise(itertools.chain(gops, [[]])):
        alone = {group.frames[0] for group in order(len(gop), not following) if group not in usual}
        for number, stream in enumerate(gop):
            if (own := needs.get((number == 0, stream.header.quality))) is None:
                raise DmvcError(f"{budget.name} is too short for a budget: it needs a whole GOP")
            factor = _WITHOUT_NEXT_KEY if number in alone else 1
            yield with_budget(stream, (_covering(each, factor) for each in zip(*own, strict=True)), budget.margin)


def _needs(budget: ClipBudget, layout_for: LayoutFor) -> dict[tuple[bool, int], list[list[Need]]]:
    """List the needs of each frame's words, by whether it is a key frame, and by its quality."""
    found = defaultdict(list)
    try:
        require_intact(budget.reader)
        for gop in budget.reader.gops():
            for (number,), content in gop.records.items():
                stream, _ = unpack_group(content, budget.reader.header)
                layout = layout_for(stream.header.quality, number == 0)
                found[number == 0, stream.header.quality].append(needs_of(stream, layout, "a frame"))
    except DmvcError as error:
        raise DmvcError(f"{budget.name}: {error}") from None
    return found


def _covering(needs: Sequence[Need], factor: float) -> Need:
    need = sorted(needs, key=lambda each: each.parity + each.plain)[math.ceil(_COVERED * len(needs)) - 1]
    return replace(need, parity=need.parity and round(factor * (need.parity + need.plain)) - need.plain)
