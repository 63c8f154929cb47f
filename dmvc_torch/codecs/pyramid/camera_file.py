"""A picture's indices, and the two forms they take in a camera: its compact file, and words. It needs no torch."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dmvc_torch.codecs.pyramid.layout import Layout, Stage
from dmvc_torch.codecs.pyramid.level_coder import decode_level, decode_lowest, encode_level, encode_lowest
from dmvc_torch.errors import damaged
from dmvc_torch.exchange.significance import check_sparse, plain_indices
from dmvc_torch.ldpc.rateless.code import word_check
from dmvc_torch.streams.answers import Answers
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.streams.stream import EMPTY_WORD, Header, Stream
from dmvc_torch.transform.secondary import Modes


@dataclass(frozen=True)
class Quantised:
    """The indices of a picture, or of its coarse levels."""

    layout: Layout
    levels: tuple[Sparse, ...] = ()  # the lowest band [C, h, w], and then each level's [bands, h, w], from the coarsest
    modes: tuple[Sparse | None, ...] = ()  # of each level's tiles [3, rows, columns], if it has any

    @classmethod
    def of(cls, buffer: Stream, layout: Layout, finest: int = 1) -> "Quantised":
        """Read a camera's file, down to a level or to the first that is lost. A whole picture is checked."""
        found = cls(layout) if buffer.header.rateless else _from_paired_words(buffer, layout)
        require_levels(buffer, layout)
        for data in buffer.levels:
            if data is None or (found.levels and found.finest <= finest):
                return found
            found = found.with_coded(data)
        if found.finest > 1 or found.check != buffer.header.index_check:
            raise damaged("its indices do not have their checksum")
        return found

    @property
    def finest(self) -> int:
        """The finest level that it has."""
        return self.layout.levels + 2 - len(self.levels)

    @property
    def nonzeros(self) -> int:
        return sum(len(each.places) for each in self.levels[1:])

    def in_layout(self, layout: Layout) -> "Quantised":
        """The same indices in another layout's stages. In their own, they keep what was computed from them."""
        return self if layout == self.layout else replace(self, layout=layout)

    def with_level(self, indices: Sparse, modes: Sparse | None = None) -> "Quantised":
        return replace(self, levels=(*self.levels, indices), modes=(*self.modes, modes))

    def with_coded(self, data: bytes) -> "Quantised":
        """Add the next level from its bytes."""
        if not self.levels:
            return Quantised(self.layout, (decode_lowest(data, self.layout.lowest, self.layout.channels),))
        parents, stage = self.levels[-1] if self.levels[1:] else None, self.layout.mode_stage(self.finest - 1)
        return self.with_level(
            *decode_level(data, parents, self.layout.shape(self.finest - 1), stage.runs[0].stop if stage else None)
        )

    def modes_of(self, level: int) -> Modes | None:
        found, tiles = self.modes[self.layout.levels - level], self.layout.tiles(level)
        return None if found is None or tiles is None else found.dense(np.uint8).reshape(-1, *tiles)

    @cached_property
    def check(self) -> int:
        check = check_sparse(self.levels[0], 0)
        for stage, indices in self._stages:
            check = stage.check(indices, check)
        return check

    @cached_property
    def words(self) -> list[Sparse]:
        parts = (indices.between(each.start, each.stop) for stage, indices in self._stages for each in stage.words)
        return [self.levels[0], *parts]

    def agrees_with(self, stream: Stream) -> bool:
        """Check the indices against their stream. Coarse levels alone have a check over their words' CRCs."""
        if self.finest == 1:
            return self.check == stream.header.index_check
        if stream.form == "buffer" and stream.words and stream.header.rateless:
            expected = check_of_words(word.crc for word in stream.words[: len(self.words)])
        elif stream.receipt and stream.receipt.scale > 1 and len(stream.words) == len(self.words):
            expected = stream.header.index_check
        else:  # a replay of fewer levels than were received, or a stream whose own checksums are whole
            return True
        return self.check_of_words == expected

    @property
    def check_of_words(self) -> int:
        return check_of_words(word_check(word.ones()) for word in self.words)

    def file(self, header: Header) -> Stream:
        """Code the camera's file. Its layout has the camera's stages."""
        low, *levels = self.levels
        shapes = map(self.layout.shape, range(self.layout.levels, 0, -1))
        encode = partial(encode_level, in_all=self.nonzeros)
        check = replace(self).check  # of a copy, whose stages are then let go
        coded = encode_lowest(low, self.layout.channels), *map(encode, levels, self.modes, [None, *levels], shapes)
        return Stream(replace(header, index_check=check, rateless=True), (), levels=coded)

    @cached_property
    def _stages(self) -> Sequence[tuple[Stage, Sparse]]:
        parts: list[Sparse] = []
        for level, indices, modes in zip(range(self.layout.levels, 0, -1), self.levels[1:], self.modes, strict=False):
            parts += [*filter(None, [modes]), *self.layout.in_stages(level, indices)]
        return [*zip(self.layout.stages, parts, strict=False)]


def check_of_words(crcs: Iterable[int]) -> int:
    return zlib.crc32(b"".join(crc.to_bytes(4) for crc in crcs))


def answers_for(buffer: Stream, key: bool | None) -> Answers:
    """Open a camera's file for requests. key: see `Layout.of_record`."""
    return Answers.of(Quantised.of(buffer, Layout.of_record(buffer.header, key)).words)


def require_levels(stream: Stream, layout: Layout) -> None:
    if stream.levels and len(stream.levels) != layout.levels + 1:
        raise damaged(f"it has {len(stream.levels) - 1} levels where its picture has {layout.levels}")


def _from_paired_words(buffer: Stream, layout: Layout) -> Quantised:
    if len(buffer.words) != (count := layout.word_count(rateless=False)):
        raise damaged(f"it has {len(buffer.words)} words where its picture has {count}")
    words = iter(buffer.words)

    def runs(stages: Sequence[Stage]) -> Iterator[Sparse]:
        for run in (run for stage in stages for run in stage.runs):
            yield Sparse.of(plain_indices(next(words), next(words), run.stop - run.start))

    low = Sparse.of(plain_indices(EMPTY_WORD, next(words), layout.lowest))
    levels = (layout.from_stages(level, [*runs(layout.stages_of(level))]) for level in range(layout.levels, 0, -1))
    return Quantised(layout, (low, *levels), (None,) * layout.levels)
