"""`encode_clip`. It imports torch only for a codec that needs it."""

import io
import os
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

from dmvc_torch.api.encoding import arithmetic_of
from dmvc_torch.api.sources import StreamSource, open_source
from dmvc_torch.codecs.camera_inputs import picture_name
from dmvc_torch.codecs.clip_inputs import ClipInput, ClipSource, Size, as_frame_rate
from dmvc_torch.codecs.options import Use, as_count, as_quality
from dmvc_torch.codecs.table import CODECS, DEFAULT_CODEC, accepted
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.exchange.budget import ClipBudget, as_margin, require_budget
from dmvc_torch.media.files import explained
from dmvc_torch.media.limits import MOST_GOP
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import (
    STREAM,
    require_writable,
)
from dmvc_torch.media.staging import Staging
from dmvc_torch.streams.clip_container import read_clip

Output = str | os.PathLike[str]


def encode_clip(
    clip: ClipSource,
    codec: str | None = None,
    quality: int | None = None,
    *,
    psnr: float | None = None,
    gop: int | None = None,
    gray: bool = False,
    size: Size | None = None,
    frame_rate: Fraction | float | str | None = None,
    table: str | None = None,
    domain: str | None = None,
    output: Output | None = None,
    independent: bool = False,
    vectors_only: bool = False,
    budget_from: StreamSource | None = None,
    margin: float | None = None,
    save_standalone: Output | None = None,
    **more: Any,
) -> bytes | int:
    """Encode a clip with no motion search: a key frame every `gop` frames, and parity for the others.

    Args:
        clip: A video file or its bytes, a folder of numbered frames, a tensor [T, C, H, W], or an iterable of pictures.
        codec: The codec's name. The default is "pyramid", or `budget_from`'s.
            `multiterminal` takes an H.264 stream apart, and gives any other clip to x264 first.
        quality: From 1 to 100, 50 by default, or that of `budget_from`.
        psnr: For `pyramid`, in place of a quality: the decibels that each frame's luma must reach.
        gop: The distance between key frames: 8 by default, or that of `budget_from`; 250 for `multiterminal`.
        gray: Keep only luma.
        size: The (width, height) of a raw file.
        frame_rate: In Hz, in place of the clip's own, or of 25.
        table: For `em`: the quantiser, "annex-k" or "flat".
        domain: For `em`: "dct" or "pixel".
        output: A file to write the buffer to while it is made, so that memory does not grow with the clip.
        independent: For `multiterminal`: send no syndromes, so that the stream needs no reference.
        vectors_only: For `multiterminal`: send syndromes for the motion vectors alone.
        budget_from: For `pyramid`: the received stream of an earlier clip of this camera. The result then needs no
            feedback: each word has the parity that it needed in that clip's frames, and a margin.
        margin: That margin as a share, 0.2 by default.
        save_standalone: With a budget: a file for the camera's own, from which it can `reply`.
        **more: Further options that the codec declares.

    Returns:
        The camera's buffer, as from `encode`; with `output`, the number of its bytes.

    Raises:
        DmvcError: If the clip cannot be read, a value is out of range, or an option does not apply to the codec.

    Example:
        >>> import dmvc_torch
        >>> dmvc_torch.encode_clip("clip.mp4", quality=60, gop=2)[:4]
        b'DMVC'
    """
    more |= {"table": table, "domain": domain, "independent": independent, "vectors_only": vectors_only}
    if psnr is not None:
        refuse("--psnr, which chooses the quality", quality=quality, budget_from=budget_from)
    if budget_from is None:
        refuse("an encoding without a budget, whose output is that file", save_standalone=save_standalone)
    with ExitStack() as stack:
        name, earlier = picture_name(budget_from, "the stream"), None
        if budget_from is not None:
            source = stack.enter_context(open_source(budget_from))
            earlier = stack.enter_context(read_clip(source.content, CODECS))
            require_budget(earlier.header.form, earlier.header.receipt, name)
            codec = earlier.header.frame.codec.name if codec is None else codec
            quality = earlier.header.frame.quality if quality is None else quality
            gop = earlier.header.gop if gop is None else gop
        elif margin is not None:
            raise DmvcError("a margin needs a budget (--budget-from)")
        if not (chosen := CODECS.get(DEFAULT_CODEC if codec is None else codec)) or not chosen.clips:
            choices = ", ".join(name for name, each in CODECS.items() if each.clips)
            raise DmvcError(f"the codec {codec!r} codes no clips; choose from {choices}")
        budget = None if earlier is None else ClipBudget(earlier, name, as_margin(margin))
        options = accepted(chosen, Use.ENCODE_CLIP, more | {"budget_from": budget, "psnr": psnr})
        if earlier is not None:
            options.setdefault("adaptive", earlier.header.frame.adaptive)
        level = None if quality is None else as_quality(quality)
        length = None if gop is None else as_count(gop, "the GOP", MOST_GOP)
        rate = None if frame_rate is None else as_frame_rate(frame_rate)
        stack.enter_context(arithmetic_of(chosen))
        given = ClipInput(clip, chosen, level, length, gray, size, rate)
        paths = [None if each is None else Path(each) for each in (output, save_standalone)]
        require_writable([(path, STREAM) for path in paths], files_of(clip, budget_from))
        staging = stack.enter_context(Staging())
        file, own = (path and _opened(stack, staging, path) for path in paths)
        memory = io.BytesIO()
        chosen.clip_coder.encode_clip(given, file or memory, **options, **({"standalone": own} if own else {}))
        return file.seek(0, os.SEEK_END) if file else memory.getvalue()


def _opened(stack: ExitStack, staging: Staging, path: Path) -> BinaryIO:
    stack.enter_context(explained("write", path))
    return stack.enter_context(staging.add(path).open("xb"))
