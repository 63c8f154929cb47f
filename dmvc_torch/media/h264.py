"""H.264 through x264 and FFmpeg's decoder: for key frames, for whole cameras, and to compare with."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.media.frames import Frame, from_av, padded_to_even, tag, to_av, with_channels
from dmvc_torch.media.playback import Playback

if TYPE_CHECKING:
    import av

START = b"\0\0\1"
SLICE, IDR_SLICE, SEQUENCE_SET, PICTURE_SET = 1, 5, 7, 8  # types of NAL units
QPS = (1, 51)  # 0 would be lossless, and another profile
_QP_AT_ZERO, _QP_PER_POINT = 43.0, 0.3  # at quality 0; six QPs halve the step, as 20 points do
_SLICES, _PARAMETER_SETS = (SLICE, IDR_SLICE), (SEQUENCE_SET, PICTURE_SET)
_FIXED = "ipratio=1:pbratio=1:scenecut=0:b-adapt=0:threads=1"
_KEYS = "keyint=1:bframes=0:rc-lookahead=0:sync-lookahead=0:force-cfr=1"


def step_of(qp: int) -> float:
    """The quantiser's step, in grey levels."""
    return float(2 ** ((qp - 4) / 6))


class Encoder:
    """x264 at preset medium on one thread, at a fixed QP. With `_KEYS` it answers each frame at once."""

    def __init__(self, shape: tuple[int, int, int], qp: int, settings: str = _KEYS) -> None:
        import av

        self._codec, self._count = av.VideoCodecContext.create("libx264", "w"), 0
        self._codec.pix_fmt, self._codec.time_base = "yuv420p" if shape[0] == 3 else "gray", Fraction(1, 25)
        self._codec.flags |= av.codec.context.Flags.global_header
        self._codec.options = {"preset": "medium", "tune": "psnr", "x264-params": f"qp={qp}:{_FIXED}:{settings}"}
        _open(self._codec, shape)
        self.parameter_sets = _units(self._codec.extradata or b"", _PARAMETER_SETS)

    def encode(self, frame: Frame | None) -> dict[int, bytes]:
        """The slices of the frames that are ready, by number, in the order of decoding. None asks for the rest."""
        picture = None if frame is None else to_av(padded_to_even(frame))
        if picture is not None:
            picture.pts, self._count = self._count, self._count + 1
        return {packet.pts or 0: _units(bytes(packet), _SLICES) for packet in self._codec.encode(picture)}

    def encode_key(self, frame: Frame) -> bytes:
        (coded,) = self.encode(frame).values()
        return coded


def decode_frames(parameter_sets: bytes, coded: Sequence[bytes], shape: tuple[int, int, int]) -> list[Frame]:
    """Decode slices into frames. Every H.264 decoder gives the same pixels."""
    import av

    channels, height, width = shape
    codec = av.VideoCodecContext.create("h264", "r")
    codec.thread_count, codec.extradata = 1, START + parameter_sets
    codec.options = {"max_pixels": str((width + 128) * (height + 32)), "err_detect": "explode"}
    try:
        packets = [*(av.Packet(START + each) for each in coded), None]
        pictures = [picture for packet in packets for picture in codec.decode(packet)]
    except av.FFmpegError:
        pictures = []
    expected = [(width + width % 2, height + height % 2, True)] * len(coded)
    if [(p.width, p.height, p.format.name in ("gray", "yuv420p", "yuvj420p")) for p in pictures] != expected:
        raise damaged("its H.264 does not decode")
    return [with_channels([luma[:, :height, :width], *chroma], channels) for luma, *chroma in map(from_av, pictures)]


def encode_baseline(
    frames: Iterable[Frame], shape: tuple[int, int, int], playback: Playback, settings: str, tuning: Mapping[str, str]
) -> Iterator[bytes]:
    """A Constrained Baseline stream, as a camera writes it. That profile has even sides and always has chroma."""
    import av

    codec = av.VideoCodecContext.create("libx264", "w")
    codec.pix_fmt, codec.framerate, codec.time_base = "yuv420p", playback.frame_rate, 1 / playback.frame_rate
    codec.options = {"profile": "baseline", "x264-params": f"threads=1:{settings}", **tuning}
    tag(codec, playback)
    _open(codec, shape)
    for number, frame in enumerate(frames):
        picture = to_av(padded_to_even(with_channels(frame, 3)))
        picture.pts = number
        yield from map(bytes, codec.encode(picture))
    yield from map(bytes, codec.encode(None))


def _open(codec: "av.VideoCodecContext", shape: tuple[int, int, int]) -> None:
    """Open an encoder for frames of this shape, with their sides made even."""
    import av

    _, height, width = shape
    codec.width, codec.height = width + width % 2, height + height % 2
    try:
        codec.open()
    except av.FFmpegError:
        raise DmvcError(f"H.264 cannot code frames of {width}x{height}") from None


def _units(packet: bytes, types: tuple[int, ...]) -> bytes:
    """A packet's NAL units of these types, with no start code before the first."""
    return START.join(unit.rstrip(b"\0") for unit in packet.split(START)[1:] if unit[0] & 31 in types)


def qp_for(quality: int) -> int:
    """Return the QP whose PSNR is about that of a quality from 1 to 100."""
    return min(max(round(_QP_AT_ZERO - _QP_PER_POINT * quality), QPS[0]), QPS[1])
