"""Decoding the clips of one camera or of a rig, moment by moment."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

from dmvc_torch.codecs.clip_streams import ClipStreamInput
from dmvc_torch.codecs.pyramid.checkpoints import shared_prior
from dmvc_torch.codecs.pyramid.clips.camera_decoder import CameraDecoder
from dmvc_torch.codecs.pyramid.clips.references import Reference
from dmvc_torch.codecs.pyramid.clips.schedule import order_of
from dmvc_torch.codecs.pyramid.members import membership, places_of, require_no_member
from dmvc_torch.codecs.pyramid.neighbours import Neighbours
from dmvc_torch.codecs.pyramid.reception import Extent
from dmvc_torch.codecs.results import ClipResult
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.streams.clip_container import ClipHeader, ClipReader, unpack_group
from dmvc_torch.streams.damage import require_intact
from dmvc_torch.streams.schedule import KEY
from dmvc_torch.streams.stream import Stream

_BESIDE_KEY, _BESIDE_OTHERS = 2, 1  # the most other cameras that serve a frame, so that time grows with their number


class _FailedError(Exception):
    """A camera has a fault. Its arguments are its place and that fault."""


def decode_clip(
    inputs: ClipStreamInput,
    prior: object = None,
    salvage: bool = False,
    low_delay: bool = False,
    scale: object = None,
    rate: object = True,
) -> ClipResult:
    require_no_member((header := inputs.reader.header).receipt)
    _require_order(header, low_delay)
    if not salvage:
        require_intact(inputs.reader, order_of(header, low_delay))
    extent = Extent.of(header.form, header.receipt, scale, None, rate, alone=False)
    camera = CameraDecoder(inputs, prior, bool(low_delay), extent, bool(salvage))
    try:
        _decode_all([camera])
    except _FailedError as failure:
        raise failure.args[1] from None
    return camera.result()


def decode_rig(
    cameras: Mapping[str, ClipStreamInput],
    prior: object = None,
    low_delay: bool = False,
    scale: object = None,
    rate: object = True,
    salvage: bool = False,
    **others: object,
) -> list[ClipResult | DmvcError]:
    """A camera that fails is left out, and the others start again: their received streams must not depend on it."""
    refuse("--together", **others)
    first, keys, outcomes = next(iter(cameras.values())), {}, dict[str, ClipResult | DmvcError]()
    replay = any(each.reader.header.receipt is not None for each in cameras.values())
    prior = shared_prior(prior, first.device)
    _require_alike({name: each.reader.header for name, each in cameras.items()})
    for name, each in cameras.items():
        _require_order(each.reader.header, low_delay)
        try:
            keys[name] = _first_key(each.reader, low_delay)
        except DmvcError as error:
            outcomes[name] = error
    readers = [cameras[name].reader for name in keys] or [first.reader]
    header = next((each.header for each in readers if each.header.form != "buffer"), readers[0].header)
    extent = Extent.of(header.form, header.receipt, scale, None, rate or any(each.is_remote for each in readers), False)
    while keys and not (replay and outcomes):
        keys = {name: keys[name] for name in places_of(keys)}
        try:
            with ExitStack() as stack:
                rig = [
                    CameraDecoder(
                        replace(cameras[name], stack=stack), prior, bool(low_delay), extent, rig=membership(keys, place)
                    )
                    for place, name in enumerate(keys)
                ]
                _decode_all(rig)
                named = dict(zip(keys, rig, strict=True))
                outcomes |= {name: short for name, each in named.items() if (short := each.shortfall())}
                if outcomes.keys().isdisjoint(keys):
                    outcomes |= {name: each.result() for name, each in named.items()}
            keys = {name: each for name, each in keys.items() if name not in outcomes}
        except _FailedError as failure:
            outcomes[name := [*keys][failure.args[0]]] = failure.args[1]
            del keys[name]
    for name, outcome in outcomes.items() if salvage and not replay else ():
        if isinstance(outcome, DmvcError) and not cameras[name].reader.is_remote:
            with suppress(DmvcError):  # it is no member of the rig, and so has only its own frames
                outcomes[name] = decode_clip(cameras[name], prior, True, low_delay, scale, rate)
    return [outcomes.get(name) or DmvcError(f"it does not replay without {next(iter(outcomes))}") for name in cameras]


def _decode_all(cameras: Sequence[CameraDecoder]) -> None:
    """Decode GOP by GOP. A clip may end before the others."""
    longest = max(cameras, key=lambda camera: camera.header.count)
    gop, neighbours = longest.header.gop, _neighbours(cameras, 0)
    sure = True  # whether a decode with all replies finds the same neighbours
    for first in itertools.chain([-gop], itertools.takewhile(longest.reaches, itertools.count(0, gop))):
        plans = [camera.plan(first) for camera in cameras]
        for number in longest.plan(first):
            sides = {place: plans[place].pop(number) for place in neighbours.order() if number in plans[place]}
            _decode_moment(cameras, number, sides, neighbours, sure)
            for place, own in sides.items():
                cameras[place].finish(number, own, {first + gop, *itertools.chain(*plans[place].values())})
        neighbours = _neighbours(cameras, first + gop)
        sure = len(cameras) <= 2 or not any(first + gop in camera.doubtful for camera in cameras)


def _decode_moment(
    cameras: Sequence[CameraDecoder],
    number: int,
    sides: Mapping[int, Sequence[int]],
    neighbours: Neighbours,
    sure: bool,
) -> None:
    """Decode each camera from those before it. Then restore those again that have a nearer one after them.

    sides: the reference frames, by the places of the cameras that have this frame.
    """
    order, used = list(sides), {}
    if len(order) == 2 and number // cameras[0].header.gop % 2:  # the leader pays most, so a pair takes turns
        order.reverse()
    most = _BESIDE_OTHERS if any(sides.values()) else _BESIDE_KEY

    def frames(places: Sequence[int]) -> list[Reference] | None:
        known = sure and not any(number in cameras[other].doubtful for other in places)
        return [cameras[other].held[number] for other in places] if known else None

    for done, place in enumerate(order):
        used[place] = neighbours.nearest(place, order[:done], most)
        try:
            cameras[place].receive(number, sides[place], frames(used[place]))
        except DmvcError as error:
            raise _FailedError(place, error) from None
    for place in reversed(order):
        if (best := neighbours.nearest(place, order, most)) != used[place]:
            cameras[place].restore(number, sides[place], frames(best))


def _neighbours(cameras: Sequence[CameraDecoder], key: int) -> Neighbours:
    """Compare the cameras' latest key frames. Before there are any, they are all equally near."""
    frames = (camera.held.get(key) if len(cameras) > 2 else None for camera in cameras)
    return Neighbours([None if each is None else each.plain_luma() for each in frames])


def _first_key(reader: ClipReader, low_delay: bool) -> Stream:
    require_intact(reader, order_of(reader.header, low_delay))
    return unpack_group(next(reader.gops()).records[KEY.frames], reader.header)[0]


def _require_order(header: ClipHeader, low_delay: bool) -> None:
    if low_delay and header.receipt is not None and not header.receipt.settings:
        raise DmvcError("the stream was received without --low-delay, so its frames are predicted from later ones")


def _require_alike(headers: Mapping[str, ClipHeader]) -> None:
    (first, own), *others = headers.items()
    for name, other in others:
        for what, a, b in (
            ("size", *(f"{each.frame.width}x{each.frame.height}" for each in (own, other))),
            ("GOP", own.gop, other.gop),
        ):
            if a != b:
                raise DmvcError(f"the {what} is {a} in {first}, and {b} in {name}; a rig's clips need the same")
