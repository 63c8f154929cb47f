"""A caller's clip as H.264: the stream that it holds, or what x264 makes of it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

from dmvc_torch.codecs.progressive.cascade import key_qp
from dmvc_torch.codecs.video.inputs import Size, as_clip
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.formats.avc.source import CodedClip, open_h264
from dmvc_torch.formats.files import is_device, read_file
from dmvc_torch.formats.h264 import encode_baseline
from dmvc_torch.formats.pictures import is_picture
from dmvc_torch.formats.stream import DEFAULT_QUALITY
from dmvc_torch.formats.video import RAW_SUFFIXES

_GOP = 250  # x264's own
_TUNING = {"preset": "medium", "tune": "psnr"}


@dataclass(frozen=True)
class CameraInput:
    clip: CodedClip
    shape: tuple[int, int, int] | None = None  # of a raw clip, which may be grey or have odd sides


@contextmanager
def as_h264(
    source: object, size: Size | None, quality: int | None, gop: int | None, gray: bool, frame_rate: Fraction | None
) -> Iterator[CameraInput]:
    name, held = "the clip", source if isinstance(source, bytes) else None
    stored: Path | None = None
    if isinstance(source, str | os.PathLike) and size is None:
        name, path = str(source), Path(source)
        if is_device(path):  # a pipe can be read only once
            source = held = read_file(path)
        elif path.is_file() and is_picture(path):
            raise DmvcError(f"{name} is a picture, and the multiterminal codec codes only clips")
        elif not path.is_dir() and path.suffix.lower() not in RAW_SUFFIXES:
            stored = path
    with ExitStack() as stack:
        file = stored or held
        if file is not None and (coded := stack.enter_context(open_h264(file, name))):
            refuse(f"{name}, whose H.264 is kept as it is", quality=quality, gop=gop, gray=gray)
            yield CameraInput(replace(coded, playback=coded.playback.at_rate(frame_rate)))
            return
        clip = stack.enter_context(as_clip(source, name, size)).adjusted(gray, frame_rate)
        settings = f"qp={key_qp(quality or DEFAULT_QUALITY)}:keyint={gop or _GOP}"
        chunks = encode_baseline(clip.frames, clip.shape, clip.playback, settings, _TUNING)
        yield CameraInput(CodedClip(clip.name, clip.playback, chunks), clip.shape)
