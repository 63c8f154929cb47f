"""`decode_rig`: it names the cameras of one moment, opens their streams side by side, and isolates their failures."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from dmvc_torch.api.batches import with_name
from dmvc_torch.api.sources import Source, StreamSource, open_source, require_address
from dmvc_torch.codecs.inputs import Picture, Prior, StreamInput, as_list
from dmvc_torch.codecs.options import Use
from dmvc_torch.codecs.results import Outcome
from dmvc_torch.codecs.table import CODECS, accepted
from dmvc_torch.devices import Device, decoding_device
from dmvc_torch.errors import DmvcError
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.files import is_url
from dmvc_torch.media.manifest import Entry
from dmvc_torch.precision import ieee_float32
from dmvc_torch.streams.stream import MOST_CAMERAS, Stream


def decode_rig(
    streams: Iterable[StreamSource] | Mapping[str, StreamSource],
    references: Sequence[Picture] | Picture = (),
    *,
    prior: Prior | None = None,
    device: Device = None,
    link: LinkOptions | None = None,
    on_step: Callable[[int, int, str], None] | None = None,
    **more: Any,
) -> list[Outcome]:
    """Decode the cameras of one moment as each other's references. None of them is a key camera.

    Args:
        streams: For each of 2 to 16 cameras, what `decode` takes as its stream; or those by the cameras' names. Either
            all are buffers, or all were received together.
        references: Further views, which serve all cameras.
        prior: As for `decode`.
        device: As for `decode`.
        link: As for `decode`.
        on_step: Called with (done, total, a camera's name) as the work goes on.
        **more: Further options that the codec declares, such as `calibration`.

    Returns:
        For each camera its `DecodeResult` or, if it is damaged or down, a `DmvcError` that names it. A result's
        `disparity` and `share` have the references, and then the other cameras that decoded.

    Raises:
        DmvcError: For what concerns the whole rig: the number of cameras, their codecs, one that is named twice, or
            a member that a replay lacks.

    Example:
        >>> import dmvc_torch
        >>> buffers = [dmvc_torch.encode(name, "pyramid") for name in ("left.png", "right.png")]
        >>> received = [result.received for result in dmvc_torch.decode_rig(buffers)]
        >>> [result.image.shape for result in dmvc_torch.decode_rig(received)]
        [torch.Size([1, 24, 32]), torch.Size([1, 24, 32])]
    """
    cameras = name_cameras(streams)
    require_address(cameras.values(), link)
    return decode_cameras(cameras, references, device, link, on_step, more | {"prior": prior}, whole=True)


@ieee_float32()
def decode_cameras(
    cameras: Mapping[str, StreamSource],
    references: object,
    device: Device,
    link: LinkOptions | None,
    on_step: Callable[[int, int, str], None] | None,
    options: Mapping[str, Any],
    whole: bool,
) -> list[Outcome]:
    """Do as `decode_rig` does. whole: whether to refuse a single buffer."""
    given, labels = as_list(references), {name: _label(name, each) for name, each in cameras.items()}
    place, outcomes = decoding_device(device, given), dict[str, Outcome]()
    with ExitStack() as stack:
        opened: dict[str, tuple[Source, Stream]] = {}
        with ThreadPoolExecutor(len(cameras)) as threads:  # so that the cameras' delays do not add up
            for name, found in zip(
                cameras, threads.map(lambda each: _open(each, link, stack), cameras.values()), strict=True
            ):
                if isinstance(found, DmvcError):
                    outcomes[name] = with_name(labels[name], found)
                else:
                    opened[name] = found
        replay = any(stream.receipt and stream.receipt.rig for _, stream in opened.values())
        if whole and len(cameras) < 2 and not replay:
            raise outcomes.popitem()[1] if outcomes else DmvcError(wrong_count(len(cameras)))  # type: ignore[misc]
        if replay and outcomes:
            raise DmvcError(f"the rig does not replay without all its members: {next(iter(outcomes.values()))}")
        if opened:
            codec = CODECS[_codec_of({labels[name]: stream for name, (_, stream) in opened.items()})]
            inputs = {name: StreamInput(stream, given, place) for name, (_, stream) in opened.items()}
            decoded = codec.decoder.decode_rig(inputs, on_step, **accepted(codec, Use.DECODE, options))
            for (name, (source, _)), each in zip(opened.items(), decoded, strict=True):
                outcomes[name] = (
                    with_name(labels[name], each) if isinstance(each, DmvcError) else source.with_traffic(each)
                )
    return [outcomes[name] for name in cameras]


def name_cameras(streams: Iterable[StreamSource] | Mapping[str, StreamSource]) -> dict[str, StreamSource]:
    """Name each camera as its file or address. Where those names are not all different, their places come first."""
    if isinstance(streams, str | bytes | bytearray | memoryview) or not isinstance(streams, Iterable):
        raise DmvcError("decode_rig takes a list of streams; for one, use decode")
    given = list(streams.values() if isinstance(streams, Mapping) else streams)
    if not 0 < len(given) <= MOST_CAMERAS:
        raise DmvcError(wrong_count(len(given)))
    if isinstance(streams, Mapping):
        names = [str(name) for name in streams]
    else:
        names = [_stem(each) if _is_named(each) else str(number) for number, each in enumerate(given, 1)]
        if len(set(names)) < len(names) or not all(names):
            names = ["-".join(filter(None, (_place_of(each), name))) for each, name in zip(given, names, strict=True)]
    keys = [_identity(each, name, isinstance(streams, Mapping)) for each, name in zip(given, names, strict=True)]
    for values, fault in ((keys, "is named twice"), (names, "has the name of another camera, also with its folder")):
        if twice := [place for place, each in enumerate(values) if Counter(values)[each] > 1]:
            raise DmvcError(f"{_label(names[twice[-1]], given[twice[-1]])} {fault}")
    return dict(zip(names, given, strict=True))


def _open(stream: StreamSource, link: LinkOptions | None, stack: ExitStack) -> tuple[Source, Stream] | DmvcError:
    try:
        source = stack.enter_context(open_source(stream, link if is_url(stream) else None))
        return source, source.picture()
    except DmvcError as error:
        return error


def _codec_of(streams: Mapping[str, Stream]) -> str:
    (first, stream), *others = streams.items()
    for label, other in others:
        if other.header.codec is not stream.header.codec:
            raise DmvcError(
                f"{first} is coded in {stream.header.codec}, and {label} in {other.header.codec}; a rig has one codec"
            )
    if not stream.header.codec.rig_model:
        able = " or ".join(name for name, codec in CODECS.items() if codec.rig_model)
        raise DmvcError(f"the {stream.header.codec} codec does not decode cameras together; encode them with {able}")
    return stream.header.codec.name


def wrong_count(count: int) -> str:
    return f"a rig has 2 to {MOST_CAMERAS} cameras, not {count}"


def _is_named(stream: object) -> bool:
    return isinstance(stream, str | os.PathLike)


def _label(name: str, stream: object) -> str:
    return str(stream) if _is_named(stream) else f"camera {name}"


def _stem(stream: Any) -> str:
    return "" if is_url(stream) and not "".join(stream.split("/")[3:]) else Entry(str(stream)).name


def _place_of(stream: Any) -> str:
    """Name a file's folder, or an address's host and port."""
    if is_url(stream):
        return re.sub(r"[^\w.]+", "-", stream.split("/")[2]).strip("-")
    return Path(stream).absolute().parent.name if _is_named(stream) else ""


def _identity(stream: Any, name: str, by_name: bool) -> object:
    """Two cameras that a caller has named may send equal bytes, as in the dark."""
    if _is_named(stream):
        return stream if is_url(stream) else os.path.realpath(stream)
    return bytes(stream) if isinstance(stream, bytes | bytearray | memoryview) and not by_name else (name,)
