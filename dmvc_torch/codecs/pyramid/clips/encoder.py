"""The camera of a clip. It codes each frame by itself as soon as it has it, and needs only numpy."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import BinaryIO

from dmvc_torch.codecs.clip_inputs import ClipInput
from dmvc_torch.codecs.options import DEFAULT_GOP, DEFAULT_QUALITY
from dmvc_torch.codecs.pyramid import BUDGETED, VARIANT
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.camera_transform import fastest_routines, find_frame_indices
from dmvc_torch.codecs.pyramid.clips.budget import Coded, cut_frames
from dmvc_torch.codecs.pyramid.clips.schedule import quality_of
from dmvc_torch.codecs.pyramid.fidelity import file_reaching
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.plain import finest_for, plain_frame
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.budget import ClipBudget
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.limits import MOST_FRAMES
from dmvc_torch.media.pixels import Pixels
from dmvc_torch.streams.clip_container import ClipHeader, ClipReader, pack_group, pack_header, pack_record, unpack_group
from dmvc_torch.streams.stream import Header, Stream


def encode_clip(
    source: ClipInput,
    file: BinaryIO,
    budget_from: ClipBudget | None = None,
    psnr: float | None = None,
    standalone: BinaryIO | None = None,
    adaptive: object = True,
) -> None:
    """standalone: for the camera's file, beside a budgeted one."""
    with source.open() as clip, ExitStack() as stack:
        channels, height, width = clip.shape
        first = Header(source.codec, width, height, channels == 3, source.quality or DEFAULT_QUALITY, 0, rateless=True)
        header = ClipHeader(
            replace(first, adaptive=bool(adaptive)), 0, source.gop or DEFAULT_GOP, clip.playback, VARIANT
        )
        frames = _coded(clip.frames, header, psnr)
        if standalone is not None:
            keep = stack.enter_context(_writing(standalone, header))
            frames = (keep(each[0]) or each for each in frames)
        write = stack.enter_context(_writing(file, replace(header, variant=BUDGETED) if budget_from else header))
        for stream in cut_frames(frames, header, budget_from) if budget_from else (each for each, _ in frames):
            write(stream)


def synthesise_frames(reader: ClipReader, scale: int) -> Iterator[Frame | None]:
    header = reader.header
    for gop in reader.gops():
        for number in range(gop.length):
            if (content := gop.records.get((number,))) is None:
                yield None
                continue
            stream, _ = unpack_group(content, header)
            indices = Quantised.of(stream, Layout.of_record(stream.header, number == 0), finest_for(scale))
            yield plain_frame(indices, header.frame.shape, scale)


def _coded(frames: Iterable[Frame], header: ClipHeader, psnr: float | None) -> Iterator[Coded]:
    """With a PSNR, each frame gets the quality that its luma needs for it."""
    first, quality = header.frame, header.frame.quality

    def quantised(number: int, frame: Frame, quality: int) -> Quantised:
        layout = Layout.of_record(replace(first, quality=quality), number % header.gop == 0)
        return find_frame_indices(frame, layout, fastest_routines(number * first.width * first.height))

    def luma(indices: Quantised) -> Pixels:
        return plain_frame(indices, first.shape)[0]

    for number, frame in enumerate(frames):
        if psnr is None:
            indices = quantised(number, frame, own := quality_of(first.quality, number % header.gop, header.gop))
            yield indices.file(replace(first, quality=own)), indices
        else:
            coded = file_reaching(
                psnr, frame[0], first, partial(quantised, number, frame), luma, f"frame {number}", quality
            )
            quality = coded[0].header.quality
            yield coded


@contextmanager
def _writing(file: BinaryIO, header: ClipHeader) -> Iterator[Callable[[Stream], None]]:
    """The header is written again at the end, with the number of frames."""
    numbers = itertools.count()

    def write(stream: Stream) -> None:
        if (number := next(numbers)) >= MOST_FRAMES:
            raise DmvcError(f"the clip has more than {MOST_FRAMES} frames")
        file.write(pack_record(number, pack_group(stream)))

    file.write(pack_header(header))
    yield write
    file.seek(0)
    file.write(pack_header(replace(header, count=next(numbers))))
