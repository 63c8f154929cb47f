"""The members of a rig: their order, what a receipt says of them, and whether received streams belong together."""

import zlib
from collections.abc import Mapping
from pathlib import PurePath

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import natural
from dmvc_torch.streams.stream import FINGERPRINT_BITS, Membership, Receipt, Stream


def places_of(streams: Mapping[str, Stream]) -> list[str]:
    """Order the cameras by their names, or received streams as they were received. Those must all be there."""
    received = {name: stream.receipt.rig for name, stream in streams.items() if stream.receipt is not None}
    if not received:
        return sorted(streams, key=lambda name: (natural(PurePath(name)), name))
    (first, rig), places = next(iter(received.items())), dict[int, str]()
    for name in streams:
        if name not in received:
            raise DmvcError(f"{first} is a received stream, and {name} is not; a rig is decoded or replayed as a whole")
        if (own := received[name]) is None:
            raise DmvcError(f"{name} was not received with --together; decode it by itself")
        if rig is not None and (own.names, own.check) != (rig.names, rig.check):
            raise DmvcError(f"{first} and {name} were not received together")
        if places.setdefault(own.place, name) != name:
            raise DmvcError(f"{places[own.place]} and {name} are the same camera of the rig")
    assert rig is not None
    if missing := [name for place, name in enumerate(rig.names) if place not in places]:
        raise DmvcError(
            f"{first} was received together with {', '.join(missing)}, which {'are' if missing[1:] else 'is'} missing"
        )
    return [places[place] for place in sorted(places)]


def membership(streams: Mapping[str, Stream], place: int) -> Membership | None:
    """Describe one of the ordered cameras for its receipt. One that is left alone is no member."""
    if (receipt := [*streams.values()][place].receipt) is not None:
        return receipt.rig
    check = zlib.crc32(b"".join(each.header.index_check.to_bytes(4) for each in streams.values()))
    return Membership(tuple(streams), place, check % 2**FINGERPRINT_BITS) if len(streams) > 1 else None


def require_no_member(receipt: Receipt | None) -> None:
    if receipt is not None and (rig := receipt.rig) is not None:
        others = ", ".join(name for place, name in enumerate(rig.names) if place != rig.place)
        raise DmvcError(f"the stream was received together with {others}; decode them with --together")
