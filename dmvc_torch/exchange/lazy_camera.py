"""The source of rateless words, which counts what it gave out: that is the rate."""

from collections.abc import Sequence
from dataclasses import replace

from dmvc_torch.ldpc.feedback import Reply, Request
from dmvc_torch.streams.answers import GUARDS, PARITY, PLAIN, part_of
from dmvc_torch.streams.remote import RemoteRecord, fetch
from dmvc_torch.streams.stream import StoredWord


class LazyCamera:
    """A `ParitySource`. It has only the words' outline, and reads all else through a link, even from a file."""

    live = True

    def __init__(self, outline: Sequence[StoredWord], record: RemoteRecord, crc_bits: int) -> None:
        self.crc_bits, self.round_trips, self.remote = crc_bits, 0, not record.local
        self._outline, self._codes = outline, dict[int, int]()
        self._record = replace(record, arrived={}) if record.local else record  # what crossed a link stays counted

    def fetch(self, requests: Sequence[Request]) -> list[Reply]:
        self.round_trips += 1
        self._codes |= {each.word: each.family for each in requests if each.parity}
        fetch(
            [
                (self._record, part_of(each.word, kind, each.family), count)
                for each in requests
                for kind, count in ((PLAIN, each.plain), (PARITY, each.parity), (GUARDS, each.guards))
            ]
        )
        return [self.sent(each.word) for each in requests]

    def sent(self, word: int) -> Reply:
        code = self._codes.get(word, 0)
        parity, plain, guards = (self._record.held(part_of(word, kind, code)) for kind in (PARITY, PLAIN, GUARDS))
        return Reply(self._outline[word].crc % 2**self.crc_bits, parity, plain, guards, code)
