"""`decode_plain`: a camera's own view of its file. It imports no torch."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.api.sources import Source, StreamSource, open_source
from dmvc_torch.codecs.options import as_scale
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.display import to_picture
from dmvc_torch.media.frames import Frame, with_channels
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.clip_container import ClipHeader, holds_clip, read_clip
from dmvc_torch.streams.damage import describe, independent, lost_frames, require_intact
from dmvc_torch.streams.stream import Header
from dmvc_torch.transform.ycbcr import MID_GREY


def decode_plain(stream: StreamSource, *, scale: int | None = None, salvage: bool = False) -> NDArray[np.uint8]:
    """Show a camera's file by plain synthesis, with no references, no weights and no torch.

    Args:
        stream: A `pyramid` picture or clip as the camera encoded it, or a standalone file: bytes or a path.
        scale: 2, 4, 8 or 16, for a picture so many times smaller.
        salvage: Take the levels or the frames of a damaged file that are whole, with a `DmvcNotice` of the others.

    Returns:
        uint8 [H, W] or [H, W, 3], as `PIL.Image.fromarray` takes it. For a clip, those of all frames are stacked.

    Raises:
        DmvcError: If the stream is damaged, or is not a camera's file.

    Example:
        >>> import dmvc_torch
        >>> dmvc_torch.decode_plain(dmvc_torch.encode("right.png"), scale=2).shape
        (12, 16)
    """
    with open_source(stream) as source:
        if holds_clip(source.content):
            with plain_clip(source, scale, salvage) as clip:
                pixels = np.stack([to_picture(frame, clip.header.playback) for frame in clip.frames])
            loss = describe(clip.lost) if clip.lost else None
        else:
            pixels, _, lost = plain_picture(source, scale, salvage)
            loss = f"it loses {', '.join(lost)}" if lost else None
    if loss:
        notice(f"the stream is damaged: {loss}")
    return np.moveaxis(pixels, -3, -1) if pixels.shape[-3] > 1 else pixels[..., 0, :, :]


@dataclass(frozen=True)
class PlainClip:
    header: ClipHeader
    frames: Iterator[Frame]  # a lost one repeats the one before it
    lost: list[range]


def plain_picture(source: Source, scale: Any, salvage: bool) -> tuple[Pixels, Header, list[str]]:
    """Return the pixels, the header, and the levels that they lack."""
    stream, scale = source.picture(salvage), as_scale(scale)
    _require_file(source, stream.header, stream.form)
    finest_first = enumerate(stream.levels[::-1], start=1)
    lost = [f"level {level}" for level, data in finest_first if data is None and 2**level > scale][::-1]
    return CODECS[stream.header.codec.name].encoder.synthesise_picture(stream, scale), stream.header, lost


@contextmanager
def plain_clip(source: Source, scale: Any, salvage: bool) -> Iterator[PlainClip]:
    def frames() -> Iterator[Frame]:
        channels, *size = header.frame.scaled(scale).shape
        last = with_channels([np.full((1, *size), MID_GREY, np.uint8)], channels)
        for frame in CODECS[header.frame.codec.name].clip_coder.synthesise_frames(reader, scale):
            yield (last := frame or last)

    with read_clip(source.content, CODECS) as reader:
        header, scale = reader.header, as_scale(scale)
        _require_file(source, header.frame, header.form)
        if not salvage:
            require_intact(reader, independent)
        if (lost := lost_frames(reader, independent)) == [range(header.count)]:
            raise DmvcError("the stream is damaged: no frame of it decodes")
        yield PlainClip(header, frames(), lost)


def holds_indices(source: Source) -> bool:
    """Tell whether a stream can be shown plainly."""
    if holds_clip(source.content):
        with read_clip(source.content, CODECS) as reader:
            return _is_file(source, reader.header.frame, reader.header.form)
    return _is_file(source, (stream := source.picture(salvage=True)).header, stream.form)


def _is_file(source: Source, header: Header, form: str) -> bool:
    return header.codec.compact and form == "buffer" and source.link is None


def _require_file(source: Source, header: Header, form: str) -> None:
    if not _is_file(source, header, form):
        kind = (
            "a camera on a link"
            if source.link
            else f"a {form} stream in {header.codec}".replace("buffer stream", "buffer")
        )
        raise DmvcError(f"only a camera's file in pyramid can be shown plainly, not {kind}")
