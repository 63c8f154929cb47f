"""A picture cut to what an earlier one needed, for a camera that no request can reach."""

from collections.abc import Sequence
from dataclasses import replace

from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.errors import damaged
from dmvc_torch.exchange.budget import MARGIN_WITH_REPLIES, Need, as_margin, budgeted_word, require_alike
from dmvc_torch.streams.answers import Answers
from dmvc_torch.streams.stream import EMPTY_WORD, Stream

_WORD_COSTS = 60  # bits of a budgeted word beside its parity
_CUT_FROM = 1.4  # times the indices that are not 0, either way: the scene is another, and parity would likely be wasted


def cut_to_budget(buffer: Stream, earlier: Stream, margin: float | None, name: str) -> Stream:
    require_alike(buffer.header, earlier.header, name)
    indices, share = Quantised.of(buffer, Layout.of(buffer.header)), as_margin(margin, MARGIN_WITH_REPLIES)
    if earlier.nonzeros and not 1 / _CUT_FROM < indices.nonzeros / earlier.nonzeros < _CUT_FROM:
        return replace(buffer, budgeted=True)
    factor = growth(earlier.nonzeros, indices.nonzeros)
    return with_budget(buffer, indices, [each.times(factor) for each in needs_of(earlier, indices.layout, name)], share)


def growth(before: int | None, now: int) -> float:
    """Estimate how much more a picture needs than an earlier one, from their numbers of indices that are not 0.

    A simpler picture gets only half of its discount, since falling short costs more than sending too much.
    """
    return max(ratio := now / before, (1 + ratio) / 2) if before else 1.0


def needs_of(earlier: Stream, layout: Layout, name: str) -> list[Need]:
    """List what each rateless word needs. What a stage's paired words needed is shared evenly among its new ones."""
    if len(earlier.words) != (count := layout.word_count(earlier.header.rateless)):
        raise damaged(f"{name} has {len(earlier.words)} words where its picture has {count}")
    if earlier.header.rateless:
        return list(map(Need.of, earlier.words))
    sizes = (len(word.parity) + len(word.plain) for word in earlier.words)
    needs = [Need(0, next(sizes))]
    for stage in layout.stages:
        needs += [Need(sum(next(sizes) + next(sizes) for _ in stage.runs) // len(stage.words), 0)] * len(stage.words)
    return needs


def with_budget(buffer: Stream, indices: Quantised, needs: Sequence[Need], margin: float) -> Stream:
    """Send each level as parity, or whole where that is cheaper. So it is for the lowest band, which has no model.

    A level whose words were all empty before is sent whole too, since nothing tells what it needs.
    """
    answers, words, levels = Answers.of(indices.words), [EMPTY_WORD], [buffer.levels[0]]
    for level, whole in zip(range(indices.layout.levels, 0, -1), buffer.levels[1:], strict=True):
        numbers, costs = range(len(words), indices.layout.word_count(True, level)), 8 * len(whole or b"")
        cut = [EMPTY_WORD] * len(numbers)
        if 0 < sum(needs[n].parity and needs[n].bits(margin) for n in numbers) < costs:
            cut = [budgeted_word(answers, n, indices.words[n].planes, needs[n], margin) for n in numbers]
        parity = sum(len(each.parity) + len(each.guards) + len(each.plain) + _WORD_COSTS for each in cut if each.planes)
        words += cut if 0 < parity < costs else [EMPTY_WORD] * len(numbers)
        levels.append(None if 0 < parity < costs else whole)
    return replace(buffer, words=tuple(words) if None in levels else (), levels=tuple(levels), budgeted=True)
