"""The container of a caller's own symbols. docs/format.md is its specification."""

import binascii
import math
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.streams import rateless_words
from dmvc_torch.streams.answers import Answers
from dmvc_torch.streams.bits import BitReader, BitWriter, parse
from dmvc_torch.streams.container import starts_with
from dmvc_torch.streams.declaration import COMPACT_VERSION, MAGIC, SYMBOLS_VERSION
from dmvc_torch.streams.packing import MOST_PLANES, MOST_SYMBOLS, Sparse, even_runs, holds
from dmvc_torch.streams.stream import EMPTY_WORD, FULL_CRC_BITS, WORD_CRC_BITS, StoredWord

PREAMBLE = MAGIC + bytes([SYMBOLS_VERSION])
FORMS = ("buffer", "received", "budgeted", "outline")
DTYPES = ("int64", "int32", "int16", "int8", "uint8", "uint16", "uint32", "bool")
MOST_STAGES, MOST_DIMENSIONS, MOST_IN_ALL = 4096, 32, 2**28
_CHECKSUM_BYTES = 2  # it only tells damage from a wrong model: the check over the symbols guards the result


@dataclass(frozen=True)
class Stage:
    """One tensor of symbols."""

    shape: tuple[int, ...]
    dtype: str

    @property
    def runs(self) -> list[slice]:
        """Cut the flattened symbols evenly into runs that fit a word."""
        return even_runs(0, math.prod(self.shape), MOST_SYMBOLS)


@dataclass(frozen=True)
class SymbolStream:
    """For each run, a decoder asks for the word of all its planes, or else for a word of each plane.

    So `words` has that first word, and then one for each of its planes. Those that are not in use are empty.
    """

    form: str
    stages: tuple[Stage, ...]
    listed: bool  # whether the caller gave a list of stages, and not one tensor
    check: int
    words: tuple[StoredWord, ...]
    crc_bits: int = FULL_CRC_BITS

    def numbers(self) -> Iterator[int]:
        """Yield the number of each run's first word."""
        number = 0
        while number < len(self.words):
            yield number
            number += 1 + self.words[number].planes

    def answers(self) -> Answers:
        return _PlaneAnswers(self)


def check_of(stages: Sequence[Stage], listed: bool, runs: Iterable[Sparse]) -> int:
    """Compute the CRC-32 over the shapes, the types and the symbols of all runs."""
    check = zlib.crc32(
        np.array([listed, *(n for s in stages for n in (DTYPES.index(s.dtype), *s.shape, 0))], "<u4").data
    )
    for run in runs:
        check = zlib.crc32(np.concatenate([[len(run.places)], run.places, run.values]).astype("<u4").data, check)
    return check


def with_planes(word: StoredWord, planes: Sequence[StoredWord] = ()) -> list[StoredWord]:
    return [word, *(planes or [EMPTY_WORD] * word.planes)]


def holds_symbols(source: Path | bytes) -> bool:
    return starts_with(source, PREAMBLE)


def pack_symbols(stream: SymbolStream) -> bytes:
    out, before = BitWriter(), None
    out.unsigned(FORMS.index(stream.form), 2)
    out.golomb(len(stream.stages) if stream.listed else 0)
    for stage in stream.stages:
        if before is not None:
            out.unsigned(stage == before, 1)
        if stage != before:
            out.golomb(DTYPES.index(stage.dtype))
            out.golomb(len(stage.shape), 1)
            for side in stage.shape:
                out.golomb(side - 1, 4)
        before = stage
    out.unsigned(stream.check, FULL_CRC_BITS)
    if stream.form == "received":
        out.unsigned(stream.crc_bits == FULL_CRC_BITS, 1)
    runs = [(stream.words[n], stream.words[n + 1 : n + 1 + stream.words[n].planes]) for n in stream.numbers()]
    split = [planes if any(each.planes for each in planes) else None for _, planes in runs]
    for (whole, _), planes in zip(runs, split, strict=True):
        out.golomb(0 if planes is None else whole.planes)
    has_whole = stream.form == "outline"
    words = [
        word
        for (whole, _), planes in zip(runs, split, strict=True)
        for word in (*[whole] * (has_whole or planes is None), *(planes or ()))
    ]
    rateless_words.write_words(out, words, _crc_bits(stream))
    data = PREAMBLE + out.to_bytes()
    return data + binascii.crc_hqx(data, 0xFFFF).to_bytes(_CHECKSUM_BYTES)


def unpack_symbols(data: bytes) -> SymbolStream:
    """Parse and check a stream. No field can make this allocate more than the data holds."""
    if not data:
        raise DmvcError("the stream is empty")
    if not data.startswith(PREAMBLE[: len(data)]):
        known = data.startswith(MAGIC) and data[len(MAGIC)] <= COMPACT_VERSION
        raise DmvcError(
            "the stream holds a picture or a clip; use decode" if known else "this is not a dmvc stream of symbols"
        )
    if len(data) <= len(PREAMBLE) + _CHECKSUM_BYTES or binascii.crc_hqx(data, 0xFFFF):
        raise DmvcError("the stream is cut short or damaged: its checksum does not match")
    return parse(data[len(PREAMBLE) : -_CHECKSUM_BYTES], _read)


def _read(reader: BitReader) -> SymbolStream:
    form, listed, stages = FORMS[reader.unsigned(2)], reader.golomb(), list[Stage]()
    for _ in range(_at_most(max(listed, 1), MOST_STAGES)):
        if stages and reader.unsigned(1):
            stages.append(stages[-1])
        else:
            dtype, count = (
                DTYPES[_at_most(reader.golomb(), len(DTYPES) - 1)],
                _at_most(reader.golomb(1), MOST_DIMENSIONS),
            )
            stages.append(Stage(tuple(reader.golomb(4) + 1 for _ in range(count)), dtype))
    _at_most(sum(math.prod(each.shape) for each in stages), MOST_IN_ALL)
    stream = SymbolStream(form, tuple(stages), listed > 0, reader.unsigned(FULL_CRC_BITS), ())
    if form == "received" and not reader.unsigned(1):
        stream = replace(stream, crc_bits=WORD_CRC_BITS)
    split = [_at_most(reader.golomb(), MOST_PLANES * (form != "buffer")) for each in stages for _ in each.runs]
    count = sum(planes + (form == "outline" or not planes) for planes in split)
    stored, words = iter(rateless_words.read_words(reader, count, _crc_bits(stream), MOST_PLANES)), []
    for planes, run in zip(split, (run for each in stages for run in each.runs), strict=True):
        whole = next(stored) if form == "outline" or not planes else replace(EMPTY_WORD, planes=planes)
        words += with_planes(whole, own := [next(stored) for _ in range(planes)])
        if planes and (whole.planes != planes or max(each.planes for each in own) != 1):
            raise damaged("the words of a run's planes do not fit it")
        if not all(holds(each, run.stop - run.start) for each in (whole, *own)):
            raise damaged("a word does not have the length of its symbols")
    return replace(stream, words=tuple(words))


def _crc_bits(stream: SymbolStream) -> int | None:
    return None if stream.form in ("buffer", "outline") else stream.crc_bits


def _at_most(value: int, most: int) -> int:
    if value > most:
        raise damaged("a shape, a type or a number of planes is out of range")
    return value


class _PlaneAnswers(Answers):
    """Answers for a buffer, with the word of each plane too."""

    def __init__(self, stream: SymbolStream) -> None:
        words, self._firsts = stream.words, dict[int, int]()
        counts = (run.stop - run.start for stage in stream.stages for run in stage.runs)
        super().__init__(each := [word.planes for word in words], lambda n: Sparse.unpack(words[n].packed, each[n]))
        for first, count in zip(stream.numbers(), counts, strict=True):
            if planes := each[first]:
                ones, _ = super().bits_of(first)
                for plane in np.flatnonzero(np.diff(ones.searchsorted(count * np.arange(planes + 1)))).tolist():
                    each[first + 1 + plane], self._firsts[first + 1 + plane] = 1, first

    def bits_of(self, number: int) -> tuple[NDArray[np.int64], int]:
        if (first := self._firsts.get(number)) is None:
            return super().bits_of(number)
        ones, length = self.kept_bits(first)
        start = (count := length // self._planes[first]) * (number - first - 1)
        return ones[ones.searchsorted(start) : ones.searchsorted(start + count)] - start, count
