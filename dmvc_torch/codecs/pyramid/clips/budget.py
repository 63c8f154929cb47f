"""A clip's frames cut to what an earlier clip's frames needed, for a camera that no request can reach."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmvc_torch.codecs.pyramid.clips.schedule import order_of
from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.exchange.budget import ClipBudget, cut, require_alike
from dmvc_torch.streams.clip_container import ClipHeader, unpack_group
from dmvc_torch.streams.damage import require_intact
from dmvc_torch.streams.stream import Stream

_COVERED = 0.95  # the share of the earlier frames whose need a word gets, so that one scene cut does not set it
_WITHOUT_NEXT_KEY = 2.5  # times the need, for a frame at the clip's end that has lost its later reference


def cut_frames(streams: Iterator[Stream], header: ClipHeader, budget: ClipBudget) -> Iterator[Stream]:
    """Cut each frame. It holds one GOP, since the last one needs more."""
    earlier = budget.reader.header
    require_alike(header.frame, earlier.frame, budget.name)
    if header.gop != earlier.gop:
        raise DmvcError(f"the GOP is {header.gop}, but {earlier.gop} in {budget.name}, which gives the budget")
    needs, order = _needs(budget), order_of(earlier)
    usual, gops = order(header.gop, False), iter(lambda: list(itertools.islice(streams, header.gop)), [])
    for gop, following in itertools.pairwise(itertools.chain(gops, [[]])):
        alone = {group.frames[0] for group in order(len(gop), not following) if group not in usual}
        for number, stream in enumerate(gop):
            if (own := needs.get((number == 0, stream.header.quality))) is None:
                raise DmvcError(f"{budget.name} is too short for a budget: it needs a whole GOP")
            if any(len(each) != len(stream.words) for each in own):
                raise damaged(f"the frames of {budget.name} do not have {len(stream.words)} words")
            yield _cut(stream, np.array(own), _WITHOUT_NEXT_KEY if number in alone else 1, budget.margin)


def _needs(budget: ClipBudget) -> dict[tuple[bool, int], list[np.ndarray]]:
    """Count each word's parity and plain bits [words, 2], by whether its frame is a key frame, and by its quality."""
    found = defaultdict(list)
    try:
        require_intact(budget.reader)
        for gop in budget.reader.gops():
            for (number,), content in gop.records.items():
                stream, _ = unpack_group(content, budget.reader.header)
                sizes = np.array([(len(word.parity), len(word.plain)) for word in stream.words])
                found[number == 0, stream.header.quality].append(sizes)
    except DmvcError as error:
        raise DmvcError(f"{budget.name}: {error}") from None
    return found


def _cut(stream: Stream, needs: np.ndarray, factor: float, margin: float) -> Stream:
    """needs: [frames, words, 2]. Where a run has flags in only one of two frames, each word gets all of its bits."""
    words = []
    for number, word in enumerate(stream.words):
        own = needs[:, number]
        if number:
            flags = number - 1 + number % 2
            alike = needs[:, flags].any(1) == (stream.words[flags].planes > 0)
            own = own[alike] if alike.any() else needs[:, flags : flags + 2].sum((1, 2))[:, None] * [1, 0]
        parity, plain = own[own.sum(1).argsort(kind="stable")[math.ceil(_COVERED * len(own)) - 1]].tolist()
        words.append(cut(word, round(factor * (parity + plain)) - plain, plain, margin))
    return replace(stream, words=tuple(words), budgeted=True)
