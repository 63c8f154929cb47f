"""The messages. docs/protocol.md is their specification."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import quote

from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.bits import from_varints, varint
from dmvc_torch.streams.remote import BitRange

SUBPROTOCOL, LISTING = "dmvc.1", "dmvc.names.1"
MOST_KEPT, MOST_NAME_BYTES = 1024, 255
OUTLINE = 0  # the part of record 0 that holds the stream without its parity
IDENTITY_BYTES = 8
GREETED_BYTES = 1024  # of the outline
MOST_OUTLINE_BYTES = 2**30
MOST_RANGES, MOST_REQUEST_BYTES, MOST_REPLY_BYTES = 512, 2**14, 2**20
MOST_COMPUTED_PARTS = 16  # of a request
_FIELDS = len(BitRange._fields)


@dataclass(frozen=True)
class Listing:
    """The streams that a camera holds now."""

    run: bytes  # random, and new each time the camera starts
    first: int  # the number of streams that it has dropped since then
    names: tuple[str, ...]  # from the oldest

    def pack(self) -> bytes:
        names = (each.encode(errors="surrogateescape") + b"\0" for each in self.names)
        return self.run + varint(self.first) + b"".join(names)

    @classmethod
    def unpack(cls, message: bytes) -> "Listing":
        first, used = from_varints(message[IDENTITY_BYTES:], 1)
        *names, rest = message[IDENTITY_BYTES + used :].split(b"\0")
        if not first or rest or len(names) > MOST_KEPT:
            raise DmvcError("its list of names is malformed")
        return cls(message[:IDENTITY_BYTES], first[0], tuple(each.decode(errors="surrogateescape") for each in names))


def address_of(camera: str, name: str) -> str:
    return f"{camera.rstrip('/')}/{quote(name, errors='surrogateescape')}"


def is_plain_name(name: object) -> bool:
    """Tell whether a stream's name can be that of a file, and of no other folder's."""
    if not isinstance(name, str) or name.startswith(".") or any(each < " " or each in "/\\" for each in name):
        return False
    return 0 < len(name.encode(errors="replace")) <= MOST_NAME_BYTES


def pack_greeting(identity: bytes, holds_parity: bool, outline: bytes) -> bytes:
    return identity + bytes([holds_parity]) + varint(len(outline)) + outline[:GREETED_BYTES]


def unpack_greeting(message: bytes) -> tuple[bytes, bool, int, bytes]:
    """The identity, whether there is parity to ask for, the size of the outline, and its beginning."""
    identity, flag, rest = message[:IDENTITY_BYTES], message[IDENTITY_BYTES:][:1], message[IDENTITY_BYTES + 1 :]
    sizes, used = from_varints(rest, 1)
    if not sizes or flag[0] > 1 or sizes[0] > MOST_OUTLINE_BYTES or len(rest) - used != min(sizes[0], GREETED_BYTES):
        raise DmvcError("its greeting is malformed")
    return identity, bool(flag[0]), sizes[0], rest[used:]


def pack_request(ranges: Sequence[BitRange]) -> bytes:
    return b"".join(varint(value) for span in ranges for value in span)


def unpack_request(message: bytes) -> list[BitRange]:
    values, used = from_varints(message, _FIELDS * MOST_RANGES)
    if not values or used < len(message) or len(values) % _FIELDS:
        raise DmvcError(f"a request is 1 to {MOST_RANGES} ranges of {_FIELDS} numbers")
    ranges = [BitRange(*values[first : first + _FIELDS]) for first in range(0, len(values), _FIELDS)]
    if reply_bytes(ranges) > MOST_REPLY_BYTES:
        raise DmvcError(f"a reply holds at most {MOST_REPLY_BYTES} bytes")
    return ranges


def reply_bytes(ranges: Sequence[BitRange]) -> int:
    return -(-sum(span.length for span in ranges) // 8)


def in_requests(ranges: Sequence[BitRange]) -> Iterator[list[BitRange]]:
    """Divide ranges of bits into as few requests as the limits allow, in the same order."""
    request: list[BitRange] = []
    room = 8 * MOST_REPLY_BYTES
    for span in ranges:
        while span.length:
            if not room or len(request) == MOST_RANGES:
                yield request
                request, room = [], 8 * MOST_REPLY_BYTES
            taken = min(room, span.length)
            request.append(span._replace(length=taken))
            span, room = span._replace(first=span.first + taken, length=span.length - taken), room - taken
    if request:
        yield request
