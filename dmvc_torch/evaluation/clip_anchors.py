"""Standard codecs for a clip. Each returns the bytes of every frame, and the decoded frames."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import av
import numpy as np
from PIL import Image

from dmvc_torch.evaluation.anchors import PILLOW_QUALITIES, QPS
from dmvc_torch.media.frames import Frame, from_av, full_chroma, shape_of
from dmvc_torch.media.h264 import Encoder, decode_frames

Coded = tuple[list[int], list[Frame]]


@dataclass(frozen=True)
class Anchor:
    settings: Sequence[int]
    code: Callable[[Sequence[Frame], int], Coded]


def clip_anchors(gop: int) -> dict[str, Anchor]:
    return {
        "H.264 intra": Anchor(QPS, partial(h264, settings="keyint=1")),
        "H.264 inter": Anchor(QPS, partial(h264, settings=f"keyint={gop}:bframes=0")),
        "H.264 with B": Anchor(QPS, partial(h264, settings=f"keyint={gop}:bframes=7:open-gop=1:{_CASCADE}")),
        "motion JPEG": Anchor(PILLOW_QUALITIES, motion_jpeg),
    }


_CASCADE = "ipratio=1.4:pbratio=1.3"  # x264's defaults: like us, it then codes its reference frames finer


def h264(frames: Sequence[Frame], qp: int, settings: str) -> Coded:
    """Code frames with x264. Only the slices' bytes count, not the parameter sets."""
    encoder = Encoder(shape := shape_of(frames[0]), qp, settings)
    coded = {number: data for frame in [*frames, None] for number, data in encoder.encode(frame).items()}
    return [len(coded[number]) for number in sorted(coded)], decode_frames(
        encoder.parameter_sets, [*coded.values()], shape
    )


def motion_jpeg(frames: Sequence[Frame], quality: int) -> Coded:
    """Annex K's tables, with the best Huffman code for each frame. FFmpeg decodes, since it leaves chroma as it is."""
    decoded: list[Frame] = []
    sizes, decoder = [], av.VideoCodecContext.create("mjpeg", "r")
    for frame in frames:
        channels, height, width = shape_of(frame)
        samples = np.ascontiguousarray(full_chroma(frame).transpose(1, 2, 0)).tobytes()
        picture = Image.frombytes("YCbCr" if channels == 3 else "L", (width, height), samples)
        picture.save(file := io.BytesIO(), "JPEG", quality=quality, optimize=True)
        sizes.append(len(file.getvalue()))
        decoded += map(from_av, decoder.decode(av.Packet(file.getvalue())))
    return sizes, decoded
