"""Writing clips frame by frame: Y4M, raw I420, MP4, MKV, or a folder of pictures."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media import matroska
from dmvc_torch.media.depth import Samples
from dmvc_torch.media.display import FULL, LIMITED, needs_its_matrix, to_picture
from dmvc_torch.media.files import explained, is_device
from dmvc_torch.media.frames import Frame, full_chroma, tag, to_av, with_channels
from dmvc_torch.media.names import RAW_SUFFIXES
from dmvc_torch.media.picture_output import picture_bytes
from dmvc_torch.media.pictures import H264_SUFFIXES
from dmvc_torch.media.playback import Playback

Write = Callable[[Frame], None]
Shape = tuple[int, int, int, int]  # frames, channels, height and width

_RANGES = {LIMITED: " XCOLORRANGE=LIMITED", FULL: " XCOLORRANGE=FULL"}
_CONTAINERS = {".mp4": "mp4", ".mov": "mov", ".mkv": "matroska"}
_NEARLY_LOSSLESS = {"crf": "8", "preset": "fast"}  # lossless H.264 is a profile that few players have


def is_h264_output(path: Path) -> bool:
    return path.suffix.lower() in H264_SUFFIXES and not path.is_dir()


def is_folder_output(path: Path) -> bool:
    """Tell whether an output is a folder of frames. A name that no clip can have is refused."""
    if is_device(path) or (path.suffix.lower() in (".y4m", *RAW_SUFFIXES, *_CONTAINERS) and not path.is_dir()):
        return False
    if path.suffix and not path.is_dir():
        choices = ".y4m, .mp4, .mkv, .yuv, or a folder's name for frames"
        raise DmvcError(f"cannot write a clip as {path}: use {choices}; only multiterminal gives .h264")
    return True


@contextmanager
def writing(path: Path, staged: Path, playback: Playback, shape: Shape) -> Iterator[Write]:
    """Write to `staged`, which may be the same, what the name `path` asks for."""
    writer: Callable[[Path, Path, Playback, Shape], AbstractContextManager[Write]] = (
        _pictures if is_folder_output(path) else _encoded if path.suffix.lower() in _CONTAINERS else _planes
    )
    with explained("write", path), writer(path, staged, playback, shape) as write:
        yield write


@contextmanager
def _explained_ffmpeg(path: Path) -> Iterator[None]:
    import av

    try:
        yield
    except av.FFmpegError as error:
        raise DmvcError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def _planes(path: Path, staged: Path, playback: Playback, shape: Shape) -> Iterator[Write]:
    (_, channels, height, width), raw = shape, path.suffix.lower() in RAW_SUFFIXES
    if needs_its_matrix(playback.matrix, shape[1:]):
        notice(f"{path} cannot name the clip's colour matrix; .mp4 and .mkv keep it")
    if playback.picture_tags.cicp:
        notice(f"{path} cannot name the clip's primaries and transfer; .mp4, .mkv and a folder of frames keep them")
    deep = _deep_grey(path, playback, channels, not raw)
    rate, aspect = (
        ":".join(map(str, each.as_integer_ratio())) for each in (playback.frame_rate, playback.pixel_aspect)
    )
    layout = ("C420jpeg" if channels == 3 else "Cmono16" if deep else "Cmono") + _RANGES.get(playback.range, "")
    with staged.open("wb") as file:

        def write(frame: Frame) -> None:
            file.write(b"" if raw else b"FRAME\n")
            planes = [deep(frame)] if deep else with_channels(frame, 3 if raw else channels)
            file.writelines(plane.tobytes() for plane in planes)
            file.flush()

        file.write(b"" if raw else f"YUV4MPEG2 W{width} H{height} F{rate} Ip A{aspect} {layout}\n".encode())
        yield write


@contextmanager
def _pictures(path: Path, staged: Path, playback: Playback, shape: Shape) -> Iterator[Write]:
    staged.mkdir(exist_ok=True)
    names = (staged / f"{number:0{max(6, len(str(shape[0])))}}.png" for number in range(shape[0]))

    def write(frame: Frame) -> None:
        pixels = to_picture(frame, playback)
        next(names).write_bytes(picture_bytes(pixels, path / "*.png", playback.picture_tags, playback.pixel_aspect))

    yield write


@contextmanager
def _encoded(path: Path, staged: Path, playback: Playback, shape: Shape) -> Iterator[Write]:
    """MKV holds FFV1, which is lossless. The others hold H.264, whose 4:2:0 needs even sides."""
    import av

    count, channels, height, width = shape
    lossless, numbers = path.suffix.lower() == ".mkv", iter(range(count))
    odd = channels == 3 and not lossless and (width % 2 or height % 2)
    if not lossless:
        notice(f"{path}: H.264 loses detail a second time; .y4m and .mkv keep the decoded frames exactly")
    deep, shaped = _deep_grey(path, playback, channels, lossless), lossless and playback.pixel_aspect != 1
    options = {"write_crc32": "0"} if shaped else {}
    with (
        _explained_ffmpeg(path),
        staged.open("wb") as file,
        av.open(file, "w", _CONTAINERS[path.suffix.lower()], options) as container,
    ):
        stream = container.add_stream("ffv1" if lossless else "libx264", playback.frame_rate)
        assert isinstance(stream, av.VideoStream)
        codec = stream.codec_context
        stream.metadata.update({"title": matroska.ROOM} if shaped else {})
        codec.width, codec.height, codec.options = width, height, {} if lossless else dict(_NEARLY_LOSSLESS)
        codec.pix_fmt = "gray16le" if deep else "gray" if channels == 1 else "yuv444p" if odd else "yuv420p"
        tag(codec, playback)

        def write(frame: Frame) -> None:
            if deep:
                picture = av.VideoFrame.from_ndarray(deep(frame)[0], "gray16le")
            else:
                picture = av.VideoFrame.from_ndarray(full_chroma(frame), "yuv444p") if odd else to_av(frame)
            picture.pts, picture.time_base = next(numbers), 1 / playback.frame_rate
            picture.color_range, picture.colorspace = playback.range, playback.matrix
            container.mux(stream.encode(picture))

        yield write
        container.mux(stream.encode(None))
    if shaped and not (staged.is_file() and matroska.set_display_shape(staged, width, height, playback.pixel_aspect)):
        notice(f"{path} does not name the shape of its pixels; .y4m and .mp4 do")


def _deep_grey(path: Path, playback: Playback, channels: int, can: bool) -> Callable[[Frame], Samples] | None:
    """Return what gives a frame its original units, if it has some and the format can hold them."""
    if playback.tags.profile or playback.tags.panorama:
        notice(f"{path} cannot hold the pictures' colour profile or projection; a folder of frames keeps them")
    if (used := playback.tags.samples) is None:
        return None
    if can and channels == 1 and used.low >= 0:
        return lambda frame: used.to_samples(frame[0]).astype("<u2")
    notice(f"{path} has 8 bits, whose ends stand for {used.low} and {used.high}; a folder of frames keeps the units")
    return None


def default_name(stem: str, playback: Playback, shape: tuple[int, int, int]) -> str:
    """Name a clip as Y4M, or else as what holds the meaning of its samples: MKV, or a folder of frames."""
    tags, used = playback.picture_tags, playback.tags.samples
    if tags.profile or tags.panorama or (used is not None and (shape[0] > 1 or used.low < 0)):
        return stem.replace(".", "-")
    return f"{stem}.{'mkv' if tags.cicp or needs_its_matrix(playback.matrix, shape) else 'y4m'}"
