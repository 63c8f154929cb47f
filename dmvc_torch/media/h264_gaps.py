"""Pictures that are missing from an H.264 stream, which FFmpeg passes over. Clauses are those of ITU-T H.264."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

from dmvc_torch.media.h264 import IDR_SLICE, SEQUENCE_SET, SLICE, START

_HIGH_PROFILES = (100, 110, 122, 244, 44, 83, 86, 118, 128, 138, 139, 134, 135)
_SLICE_HEADER = 32  # bytes that hold its first fields


class Gaps:
    """Follows `frame_num`, which counts reference pictures, and the order count, which counts all."""

    def __init__(self, extradata: bytes | None) -> None:
        self._before: list[int] = []  # the packets that follow a gap
        self._packets, self._orders = 0, list[tuple[int, int]]()  # each count, with its packet
        self._last: int | None = None  # `frame_num` of the latest reference
        self._sizes: tuple[int, int] | None = None  # in bits, of `frame_num` and of the order count
        self._prefix = (extradata[4] & 3) + 1 if extradata and len(extradata) > 8 and extradata[0] == 1 else 0
        if self._prefix and extradata:
            with suppress(ValueError):
                self._read_sequence_set(_Fields(extradata[9:]))

    def add(self, packet: bytes) -> None:
        with suppress(ValueError):  # the decoder judges a unit that does not parse
            for unit in filter(None, self._units(packet)):
                if (kind := unit[0] & 31) == SEQUENCE_SET:
                    self._read_sequence_set(_Fields(unit[1:]))
                elif kind in (SLICE, IDR_SLICE) and self._sizes is not None:
                    self._read_slice(_Fields(unit[1:_SLICE_HEADER]), kind == IDR_SLICE, unit[0] >> 5 > 0, *self._sizes)
                    break
        self._packets += 1

    def first(self) -> int | None:
        """Return the number of the first packet that follows a gap, once all are added."""
        self._check_orders()
        return min(self._before, default=None)

    def _units(self, packet: bytes) -> Iterator[bytes]:
        if not self._prefix:
            yield from packet.split(START)[1:]
        while self._prefix and packet:
            end = self._prefix + int.from_bytes(packet[: self._prefix])
            yield packet[self._prefix : end]
            packet = packet[end:]

    def _read_sequence_set(self, fields: "_Fields") -> None:
        """7.3.2.1.1. A stream that may have gaps, fields or separate planes is not followed."""
        profile, _, _, self._sizes = fields.bits(8), fields.bits(16), fields.golomb(), None
        if profile in _HIGH_PROFILES:
            if (chroma := fields.golomb()) == 3 and fields.bits(1):
                return
            fields.golomb(), fields.golomb(), fields.bits(1)
            for number in range((8 + 4 * (chroma == 3)) * fields.bits(1)):
                scale = 8
                for _ in range((16 if number < 6 else 64) * fields.bits(1)):
                    if not (scale := (scale + fields.signed()) % 256):
                        break
        number_bits, order_type = fields.golomb() + 4, fields.golomb()
        order_bits = fields.golomb() + 4 if order_type == 0 else 0
        _, may_have_gaps, _, _, only_frames = (
            fields.golomb(),
            fields.bits(1),
            fields.golomb(),
            fields.golomb(),
            fields.bits(1),
        )
        if order_type != 1 and not may_have_gaps and only_frames:
            self._sizes = number_bits, order_bits

    def _read_slice(
        self, fields: "_Fields", is_idr: bool, is_reference: bool, number_bits: int, order_bits: int
    ) -> None:
        """7.3.3, and 7.4.3 for the rule of `frame_num`."""
        fields.golomb(), fields.golomb(), fields.golomb()
        number = fields.bits(number_bits)
        if is_idr:
            fields.golomb()
            self._check_orders()
        elif self._last is not None and (number - self._last) % 2**number_bits > 1:
            self._before.append(self._packets)
        if is_reference:
            self._last = number
        if order_bits and (is_idr or self._orders):
            before, half = self._orders[-1][0] if self._orders else 0, 2 ** (order_bits - 1)
            self._orders.append((before + (fields.bits(order_bits) - before + half) % (2 * half) - half, self._packets))

    def _check_orders(self) -> None:
        """Look for a step in the order count that is longer than its usual one."""
        steps = [(after - before, packet) for (before, _), (after, packet) in pairwise(sorted(self._orders))]
        usual, self._orders = sorted(steps)[(len(steps) - 1) // 2][0] if steps else 0, []
        self._before += (packet for step, packet in steps if step >= 2 * usual > 0)


class _Fields:
    def __init__(self, payload: bytes) -> None:
        self._bits = "".join(f"{byte:08b}" for byte in payload[:1024].replace(b"\0\0\3", b"\0\0"))

    def bits(self, count: int) -> int:
        taken, self._bits = self._bits[:count], self._bits[count:]
        return int(taken, 2)

    def golomb(self) -> int:
        return self.bits(2 * self._bits.index("1") + 1) - 1

    def signed(self) -> int:
        value = self.golomb()
        return (value + 1) // 2 if value % 2 else -value // 2
