"""`decode_rig`: it names the cameras of one moment, opens their streams side by side, and isolates their failures."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch

from dmvc_torch.api.clip_encoding import Output
from dmvc_torch.api.memory import require_memory
from dmvc_torch.api.origins import identity
from dmvc_torch.api.rig_outputs import CameraFiles, RigOutputs
from dmvc_torch.api.sources import Source, StreamSource, open_source, require_address
from dmvc_torch.codecs.clip_inputs import ClipSource
from dmvc_torch.codecs.clip_streams import ClipStreamInput, as_clips
from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.inputs import Picture, Prior, StreamInput, as_list
from dmvc_torch.codecs.options import Use
from dmvc_torch.codecs.results import ClipResult, DecodedFrame, Outcome, Show
from dmvc_torch.codecs.table import CODECS, accepted, files_among
from dmvc_torch.devices import Device, decoding_device
from dmvc_torch.errors import DmvcError, with_name
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.files import is_url
from dmvc_torch.media.manifest import Entry
from dmvc_torch.media.names import files_of
from dmvc_torch.precision import ieee_float32
from dmvc_torch.streams.clip_container import ClipReader, holds_clip, read_clip
from dmvc_torch.streams.stream import MOST_CAMERAS, Header, Receipt, Stream


def decode_rig(
    streams: Iterable[StreamSource] | Mapping[str, StreamSource],
    references: Sequence[Picture | ClipSource] | Picture | ClipSource = (),
    *,
    prior: Prior | None = None,
    device: Device = None,
    link: LinkOptions | None = None,
    on_step: Callable[[int, int, str], None] | None = None,
    output: Output | None = None,
    save_received: Output | None = None,
    save_standalone: Output | None = None,
    overwrite: bool = False,
    **more: Any,
) -> list[Any]:
    """Decode the pictures of one moment, or clips, as each other's references. None of them is a key camera.

    Args:
        streams: For each of 2 to 16 cameras, what `decode` takes as its stream; or those by the cameras' names. Either
            all are buffers, or all were received together.
        references: Further views, which serve all cameras.
        prior: As for `decode`.
        device: As for `decode`.
        link: As for `decode`.
        on_step: Called with (done, total, a camera's name) as the work goes on.
        output: For clips: a folder that gets NAME.y4m for each camera, so that no frames stay in memory.
        save_received: For clips: a folder that gets NAME.dmvc for each camera.
        save_standalone: For clips: the same for the cameras' own files.
        overwrite: Whether those files may replace ones that were not decoded from the same streams.
        **more: Further options that the codec declares, such as `calibration`, `pose`, `salvage` or `low_delay`.

    Returns:
        For each camera its `DecodeResult` or `ClipResult`; or, if it is damaged or down, a `DmvcError` that names it.
        A picture's `disparity` and `share` have the references, and then the other cameras that decoded.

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
    folders = CameraFiles.of(output, save_received, save_standalone)
    options = more | {"prior": prior}
    inputs = files_of(*cameras.values(), *as_clips(references), *files_among(options))
    with RigOutputs(folders, None, overwrite, inputs, pictures=False) as outputs:
        found = decode_cameras(cameras, references, device, link, on_step, options, outputs)
        outputs.leave_incomplete(found)
        outputs.conclude({name: each for name, each in found.items() if isinstance(each, DmvcError)})
    return list(found.values())


@ieee_float32()
def decode_cameras(
    cameras: Mapping[str, StreamSource],
    references: object,
    device: Device,
    link: LinkOptions | None,
    on_step: Show | None,
    options: Mapping[str, Any],
    outputs: RigOutputs | None = None,
    least: int = 2,
) -> dict[str, Any]:
    """Do as `decode_rig` does, for at least so many cameras. Without outputs it is a live moment, of pictures."""
    given, labels = as_list(references), {name: _label(name, each) for name, each in cameras.items()}
    place, outcomes = decoding_device(device, given), dict[str, Outcome | ClipResult]()
    with ExitStack() as stack:
        opened: dict[str, tuple[Source, Stream | ClipReader]] = {}
        with ThreadPoolExecutor(len(cameras)) as threads:  # so that the cameras' delays do not add up
            opener = partial(_open, link=link, stack=stack, live=outputs is None, salvage=bool(options.get("salvage")))
            each_open = threads.map(opener, cameras.values())
            for name, found in zip(cameras, each_open, strict=True):
                if isinstance(found, DmvcError):
                    outcomes[name] = with_name(labels[name], found)
                else:
                    opened[name] = found
        streams = {name: stream for name, (_, stream) in opened.items()}
        replay = any((receipt := _receipt(stream)) and receipt.rig for stream in streams.values())
        if len(cameras) < least and not replay:
            raise outcomes.popitem()[1] if outcomes else DmvcError(wrong_count(len(cameras)))  # type: ignore[misc]
        if replay and outcomes:
            raise DmvcError(f"the rig does not replay without all its members: {next(iter(outcomes.values()))}")
        if opened:
            codec = _kind_of({labels[name]: stream for name, stream in streams.items()})
            require_memory([*map(_header, streams.values())], place)
            readers = {name: each for name, each in streams.items() if isinstance(each, ClipReader)}
            if outputs is not None:
                for stream in streams.values():
                    outputs.folders.require_standalone(_header(stream), _receipt(stream), options)
                identities = {name: identity(source) for name, (source, _) in opened.items()}
                outputs.plan(cameras, identities, {name: each.header for name, each in readers.items()})
            decoded: Sequence[Any]
            if readers and outputs is not None:
                clips = _clip_inputs(readers, as_clips(references), outputs, place, on_step, stack)
                decoded = codec.clip_coder.decode_rig(clips, **accepted(codec, Use.DECODE_CLIP, options))
            else:
                inputs = {name: StreamInput(cast(Stream, each), given, place) for name, each in streams.items()}
                decoded = codec.decoder.decode_rig(inputs, on_step, **accepted(codec, Use.DECODE, options))
            for (name, (source, stream)), each in zip(opened.items(), decoded, strict=True):
                if isinstance(each, DmvcError):
                    outcomes[name] = with_name(labels[name], each)
                else:
                    outcomes[name] = source.with_traffic(
                        cast(Any, each if readers else replace(each, tags=_header(stream).tags))
                    )
    return {name: outcomes[name] for name in cameras}


def _clip_inputs(
    readers: Mapping[str, ClipReader],
    references: list[object],
    outputs: RigOutputs,
    device: torch.device,
    show: Show | None,
    stack: ExitStack,
) -> dict[str, ClipStreamInput]:
    if any(isinstance(each, Iterator) for each in references):
        raise DmvcError("each camera of a rig reads the references, so they cannot be iterators")
    total = max(reader.header.count for reader in readers.values())

    def report(name: str, frame: DecodedFrame) -> None:
        if show is not None:
            show(frame.number + 1, total, name)

    return {
        name: ClipStreamInput(
            stack, outputs.staging, reader, references, *outputs.files[name][:3], device, partial(report, name)
        )
        for name, reader in readers.items()
    }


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


def _open(
    stream: StreamSource, link: LinkOptions | None, stack: ExitStack, live: bool, salvage: bool
) -> tuple[Source, Stream | ClipReader] | DmvcError:
    try:
        source = stack.enter_context(open_source(stream, link if is_url(stream) else None))
        if not live and holds_clip(source.content):
            return source, stack.enter_context(read_clip(source.content, CODECS, source.link))
        picture = source.picture(salvage)
        # Here it fails this camera alone, and does not end a follower.
        if live and (not picture.header.codec.rig_model or picture.receipt is not None):
            raise DmvcError(f"a rig cannot take a {picture.form} stream of the {picture.header.codec} codec")
        return source, picture
    except DmvcError as error:
        return error


def _header(stream: Stream | ClipReader) -> Header:
    return stream.header if isinstance(stream, Stream) else stream.header.frame


def _receipt(stream: Stream | ClipReader) -> Receipt | None:
    return stream.receipt if isinstance(stream, Stream) else stream.header.receipt


def _kind_of(streams: Mapping[str, Stream | ClipReader]) -> Codec:
    """Find the codec of all streams, which are all pictures or all clips."""
    (first, (codec, clips)), *others = (
        (label, (each.header.codec, False) if isinstance(each, Stream) else (each.header.frame.codec, True))
        for label, each in streams.items()
    )
    for label, (other, is_clip) in others:
        if is_clip != clips:
            clip, picture = (first, label) if clips else (label, first)
            raise DmvcError(f"{clip} holds a clip, and {picture} a picture; a rig has one or the other")
        if other is not codec:
            raise DmvcError(f"{first} is coded in {codec}, and {label} in {other}; a rig has one codec")
    able = [name for name, each in CODECS.items() if (each.clip_rigs if clips else each.rig_model)]
    if codec.name not in able:
        raise DmvcError(f"the {codec} codec does not decode cameras together; encode them with {' or '.join(able)}")
    return CODECS[codec.name]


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
