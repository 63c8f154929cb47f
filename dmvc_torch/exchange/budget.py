"""A buffer cut to what an earlier picture needed, for a camera that no request can reach."""

import math
from dataclasses import dataclass, replace

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.ldpc.rateless.code import LOADS, checks_at, design_for, guards_at, step_for, word_check
from dmvc_torch.streams.answers import GUARDS, PARITY, PLAIN, Answers, part_of
from dmvc_torch.streams.clip_container import ClipReader
from dmvc_torch.streams.remote import BitRange
from dmvc_torch.streams.stream import EMPTY_WORD, Header, Receipt, StoredWord, Stream

DEFAULT_MARGIN, MARGIN_WITH_REPLIES = 0.2, 0.07  # the second for a picture, where falling short costs only one reply
# What a short word needs varies more from picture to picture. So the margin is a share of the word's bits, of so many
# times their root, and of so many more.
_ROOTS, _BITS = 40, 100
_USUAL_LOAD = 16  # for a word that was empty before
_GUARDS = 0.01  # of a rateless word's parity, since no request can add any


@dataclass(frozen=True)
class ClipBudget:
    """An earlier clip's received stream."""

    reader: ClipReader
    name: str  # for messages
    margin: float


def require_budget(form: str, receipt: Receipt | None, name: str) -> None:
    if receipt is not None and receipt.is_partial:
        raise DmvcError(f"{name} was received with --scale or --max-bytes, so it does not tell what a picture needs")
    if form != "received":
        raise DmvcError(
            f"a budget comes from a received stream (decode --save-received), but the form of {name} is {form}"
        )


def as_margin(margin: object, default: float = DEFAULT_MARGIN) -> float:
    margin = default if margin is None else margin
    if not isinstance(margin, int | float) or not 0 <= margin <= 10:
        raise DmvcError(f"the margin is a share from 0 to 10, such as {DEFAULT_MARGIN}, not {margin!r}")
    return margin


def require_alike(own: Header, earlier: Header, name: str) -> None:
    for (what, value), theirs in zip(_kind(own).items(), _kind(earlier).values(), strict=True):
        if value != theirs:
            raise DmvcError(f"the {what} is {value}, but {theirs} in {name}, which gives the budget")


def cut_to_budget(buffer: Stream, earlier: Stream, margin: float | None, name: str) -> Stream:
    """Cut words that hold all their parity."""
    require_alike(buffer.header, earlier.header, name)
    if len(earlier.words) != len(buffer.words):
        raise damaged(f"{name} has {len(earlier.words)} words where its picture has {len(buffer.words)}")
    pairs = zip(buffer.words, earlier.words, strict=True)
    words = (cut(word, len(needed.parity), len(needed.plain), as_margin(margin)) for word, needed in pairs)
    return replace(buffer, words=tuple(words), budgeted=True)


def cut(word: StoredWord, parity: int, plain: int, margin: float) -> StoredWord:
    """Keep so many of a word's parity and plain bits, and the margin."""
    total = _with_margin(parity + plain, margin)
    if total >= len(word.plain):
        return replace(word, parity=word.parity[:0])
    return replace(word, parity=word.parity[: total - plain], plain=word.plain[:plain])


@dataclass(frozen=True)
class Need:
    """What a rateless word has needed before."""

    parity: int  # with its guards
    plain: int
    code: int | None = None

    @classmethod
    def of(cls, word: StoredWord) -> "Need":
        return cls(len(word.parity) + len(word.guards), len(word.plain), word.family if len(word.guards) else None)

    def times(self, factor: float) -> "Need":
        """Scale all its bits, by way of the parity."""
        parity = self.parity and max(1, round(factor * (self.parity + self.plain)) - self.plain)
        return replace(self, parity=parity)

    def bits(self, margin: float) -> int:
        return _with_margin(self.parity + self.plain, margin)


def budgeted_word(answers: Answers, number: int, planes: int, need: Need, margin: float) -> StoredWord:
    """Compute as much of a rateless word's parity as it needed before, and the margin."""
    if not planes:
        return EMPTY_WORD
    ones, length = answers.kept_bits(number)
    total, plain = need.bits(margin), min(need.plain, length)
    if not need.parity and plain:  # it was all plain, in perhaps fewer planes
        total = length
    checks = checks_at(step_for(max(1, (total - plain) * (1 - _GUARDS)), checks_at))
    guards = guards_at(step_for(1 + _GUARDS * checks + math.sqrt(checks) / 4, guards_at))
    if plain + checks + guards >= length:
        plain, checks, guards = length, 0, 0
    code = need.code if need.code is not None else design_for(checks) * LOADS + _USUAL_LOAD
    wanted = (PLAIN, plain), (PARITY, checks), (GUARDS, guards)
    bits = [
        answers.read([BitRange(0, part_of(number, kind, code), 0, n)])[0] if n else EMPTY_WORD.plain
        for kind, n in wanted
    ]
    return StoredWord(planes, word_check(ones), bits[1], bits[0], code, bits[2])


def _with_margin(bits: int, margin: float) -> int:
    return bits + math.ceil(margin * (bits + _ROOTS * math.sqrt(bits) + _BITS))


def _kind(header: Header) -> dict[str, object]:
    size, picture = f"{header.width}x{header.height}", "in colour" if header.colour else "grey"
    kind = {"codec": header.codec.name, "size": size, "picture": picture, "quality": header.quality}
    return kind | {"transform": "adaptive" if header.adaptive else "fixed"}
