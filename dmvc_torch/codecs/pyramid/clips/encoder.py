"""The camera of a clip. It codes each frame by itself as soon as it has it, and needs only numpy."""

import sys
from dataclasses import replace
from functools import cache, partial
from typing import BinaryIO

from dmvc_torch.codecs.clip_inputs import ClipInput
from dmvc_torch.codecs.options import DEFAULT_GOP, DEFAULT_QUALITY
from dmvc_torch.codecs.pyramid import BUDGETED, VARIANT
from dmvc_torch.codecs.pyramid.clips.budget import cut_frames
from dmvc_torch.codecs.pyramid.clips.schedule import quality_of
from dmvc_torch.codecs.pyramid.encoder import NUMPY, Routines, encode_frame
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.budget import ClipBudget
from dmvc_torch.ldpc.compiled import is_available
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.limits import MOST_FRAMES
from dmvc_torch.streams.clip_container import ClipHeader, pack_group, pack_header, pack_record
from dmvc_torch.streams.stream import Header, Stream

_COMPILED_FROM = 25_000_000  # pixels: by then, numpy has lost about the time that Numba takes to load


def encode_clip(source: ClipInput, file: BinaryIO, budget_from: ClipBudget | None = None) -> None:
    """The header is written again at the end, with the number of frames."""
    with source.open() as clip:
        (channels, height, width), count = clip.shape, 0
        first = Header(source.codec, width, height, channels == 3, source.quality or DEFAULT_QUALITY, 0, rateless=True)
        header = ClipHeader(first, 0, source.gop or DEFAULT_GOP, clip.playback, BUDGETED if budget_from else VARIANT)
        layout_for = cache(partial(Layout.of_frame, width, height, first.colour))

        def encode(number: int, frame: Frame) -> Stream:
            quality = quality_of(first.quality, number % header.gop, header.gop)
            layout = layout_for(quality, number % header.gop == 0)
            return encode_frame(frame, replace(first, quality=quality), layout, _routines(number * width * height))

        file.write(pack_header(header))
        streams = (encode(number, frame) for number, frame in enumerate(clip.frames))
        for count, stream in enumerate(
            cut_frames(streams, header, budget_from, layout_for) if budget_from else streams, start=1
        ):
            if count > MOST_FRAMES:
                raise DmvcError(f"the clip has more than {MOST_FRAMES} frames")
            file.write(pack_record(count - 1, pack_group(stream)))
    file.seek(0)
    file.write(pack_header(replace(header, count=count)))


def _routines(pixels_so_far: int) -> Routines:
    if (pixels_so_far < _COMPILED_FROM and "numba" not in sys.modules) or not is_available(quiet=True):
        return NUMPY
    from dmvc_torch.codecs.pyramid.clips.kernels import COMPILED

    return COMPILED
