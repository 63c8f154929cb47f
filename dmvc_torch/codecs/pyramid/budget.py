"""A picture's words cut to what an earlier one needed, for a camera that no request can reach."""

from collections.abc import Iterable
from dataclasses import replace

from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.errors import damaged
from dmvc_torch.exchange.budget import Need, budgeted_word, require_alike
from dmvc_torch.streams.answers import Answers
from dmvc_torch.streams.stream import Stream


def cut_to_budget(buffer: Stream, earlier: Stream, margin: float, name: str) -> Stream:
    require_alike(buffer.header, earlier.header, name)
    return with_budget(buffer, needs_of(earlier, Layout.of(buffer.header), name), margin)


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


def with_budget(buffer: Stream, needs: Iterable[Need], margin: float) -> Stream:
    """The lowest band has no model, so it is always sent plain."""
    answers, each = Answers(buffer.words), enumerate(zip(buffer.words, [Need(0, 1), *list(needs)[1:]], strict=True))
    words = tuple(budgeted_word(answers, number, word.planes, need, margin) for number, (word, need) in each)
    return replace(buffer, words=words, budgeted=True)
