"""A camera that is asked only as long as the received stream stays within a number of bytes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.channel import as_sent
from dmvc_torch.exchange.lazy_camera import LazyCamera
from dmvc_torch.ldpc.feedback import Reply, Request
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.stream import EMPTY_WORD, Receipt, StoredWord, Stream


class LimitError(DmvcError):
    """A request was not made, since its reply would not have fitted."""


class LimitedCamera(LazyCamera):
    """Its words must be asked for one at a time."""

    def __init__(self, stream: Stream, receipt: Receipt, most_bytes: int) -> None:
        assert stream.remote is not None
        super().__init__(stream.words, stream.remote, receipt.crc_bits)
        self._received = replace(stream, receipt=replace(receipt, limited=True), nonzeros=2**31)  # the longest fields
        self._most = most_bytes
        self._take([EMPTY_WORD] * len(stream.words))

    def fetch(self, requests: Sequence[Request]) -> list[Reply]:
        (request,), words = requests, self._words.copy()
        sent = self.sent(request.word)
        parity, plain, guards = (
            np.zeros(max(len(getattr(sent, name)), getattr(request, name)), np.uint8)
            for name in ("parity", "plain", "guards")
        )
        words[request.word] = as_sent(
            self._received.words[request.word], Reply(0, parity, plain, guards, request.family)
        )
        self._take(words)
        return super().fetch(requests)

    def _take(self, words: list[StoredWord]) -> None:
        if (size := len(pack(replace(self._received, words=tuple(words))))) > self._most:
            raise LimitError(f"{self._most} bytes are too few: it needs {size}")
        self._words = words
