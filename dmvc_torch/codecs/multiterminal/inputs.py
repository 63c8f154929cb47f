"""A caller's clip as H.264: the stream that it holds, or what x264 makes of it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from dmvc_torch.codecs.clip_inputs import ClipInput
from dmvc_torch.codecs.multiterminal.h264.source import CodedClip, open_h264
from dmvc_torch.codecs.options import DEFAULT_QUALITY
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.media.files import is_device, read_file
from dmvc_torch.media.h264 import encode_baseline, qp_for
from dmvc_torch.media.kinds import is_clip
from dmvc_torch.media.names import InputName
from dmvc_torch.media.pictures import is_picture
from dmvc_torch.media.video import is_raw

_GOP = 250  # x264's own
_TUNING = {"preset": "medium", "tune": "psnr"}


@contextmanager
def as_h264(given: ClipInput) -> Iterator[CodedClip]:
    source, size, quality, gop = given.source, given.size, given.quality, given.gop
    name, file = InputName(Path("the clip")), source if isinstance(source, bytes) else None
    stored: Path | None = None
    if isinstance(source, str | os.PathLike) and size is None:
        path = (name := InputName.of(source)).path
        if is_device(path):  # a pipe can be read only once
            source = file = read_file(path)
        elif path.is_file() and not is_clip(source) and is_picture(path):
            raise DmvcError(f"{path} is a picture, and the multiterminal codec codes only clips")
        elif not (path.is_dir() or name.is_pattern or is_raw(name)):
            stored = path
    with ExitStack() as stack:
        if (held := stored or file) is not None and (coded := stack.enter_context(open_h264(held, name))):
            refuse(f"{name.path}, whose H.264 is kept as it is", quality=quality, gop=gop, gray=given.gray)
            yield replace(coded, playback=coded.playback.at_rate(given.frame_rate))
            return
        clip = stack.enter_context(replace(given, source=source).open(str(name.path)))
        settings = f"qp={qp_for(quality or DEFAULT_QUALITY)}:keyint={gop or _GOP}"
        chunks = encode_baseline(clip.frames, clip.shape, clip.playback, settings, _TUNING)
        yield CodedClip(clip.name, clip.playback, chunks, clip.shape)
