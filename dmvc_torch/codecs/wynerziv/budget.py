"""A buffer cut to what an earlier picture needed, for a camera that no request can reach."""

import math
from dataclasses import replace

from dmvc_torch.codecs.options import DEFAULT_MARGIN
from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.streams.stream import Header, StoredWord, Stream

# What a short word needs varies more from picture to picture. So the margin is a share of the word's bits, of so many
# times their root, and of so many more.
_ROOTS, _BITS = 40, 100


def require_budget(earlier: Stream, name: str) -> None:
    if earlier.form != "received":
        raise DmvcError(
            f"a budget comes from a received stream (decode --save-received), but the form of {name} is {earlier.form}"
        )


def cut_to_budget(buffer: Stream, earlier: Stream, margin: float | None, name: str) -> Stream:
    margin = DEFAULT_MARGIN if margin is None else margin
    if not isinstance(margin, int | float) or not 0 <= margin <= 10:
        raise DmvcError(f"the margin is a share from 0 to 10, such as {DEFAULT_MARGIN}, not {margin!r}")
    for (what, own), theirs in zip(_kind(buffer.header).items(), _kind(earlier.header).values(), strict=True):
        if own != theirs:
            raise DmvcError(f"the {what} is {own}, but {theirs} in {name}, which gives the budget")
    if len(earlier.words) != len(buffer.words):
        raise damaged(f"{name} has {len(earlier.words)} words where its picture has {len(buffer.words)}")
    words = (_cut(word, needed, margin) for word, needed in zip(buffer.words, earlier.words, strict=True))
    return replace(buffer, words=tuple(words), budgeted=True)


def _cut(word: StoredWord, needed: StoredWord, margin: float) -> StoredWord:
    bits = len(needed.parity) + len(needed.plain)
    total = bits + math.ceil(margin * (bits + _ROOTS * math.sqrt(bits) + _BITS))
    if total >= len(word.plain):
        return replace(word, parity=word.parity[:0])
    return replace(word, parity=word.parity[: total - len(needed.plain)], plain=word.plain[: len(needed.plain)])


def _kind(header: Header) -> dict[str, object]:
    size, picture = f"{header.width}x{header.height}", "in colour" if header.colour else "grey"
    return {"codec": header.codec.name, "size": size, "picture": picture, "quality": header.quality}
