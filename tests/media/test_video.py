import itertools
import re
import warnings
from fractions import Fraction

import av
import numpy as np
import pytest
from scenery import clip, write_video, x264

from dmvc_torch import DmvcError, DmvcNotice
from dmvc_torch.media.display import OF_PICTURES, from_picture, to_picture
from dmvc_torch.media.frames import to_av
from dmvc_torch.media.kinds import is_clip
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.video import open_clip
from dmvc_torch.media.video_output import writing

PICTURES = clip(3, 24, 32, channels=3).numpy()
FRAMES = [from_picture(picture) for picture in PICTURES]
HD = Playback(Fraction(30000, 1001), 1, 1, 1, 1, Fraction(4, 3))


def read(path, size=None):
    with open_clip(path, size) as opened:
        return opened.playback, list(opened.frames)


def write(path, frames, playback=HD):
    _, height, width = frames[0][0].shape
    with writing(path, path, playback, (len(frames), 2 * len(frames[0]) - 1, height, width)) as put:
        for frame in frames:
            put(frame)
    return path


def worst(first, second):
    pairs = (pair for frames in zip(first, second, strict=True) for pair in zip(*frames, strict=True))
    return max(int(np.abs(a.astype(int) - b).max()) for a, b in pairs)


@pytest.mark.filterwarnings("ignore::dmvc_torch.DmvcNotice")
@pytest.mark.parametrize("size", [(24, 32), (23, 31), (1, 1)])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("suffix", [".y4m", ".mkv", ".mp4"])
def test_a_written_clip_reads_back_with_its_frames_rate_range_and_matrix(tmp_path, suffix, channels, size):
    frames = [from_picture(picture[:channels, : size[0], : size[1]]) for picture in PICTURES]
    playback, found = read(write(tmp_path / f"clip{suffix}", frames))
    assert (playback.frame_rate, playback.range) == (HD.frame_rate, HD.range)
    assert suffix == ".y4m" or channels == 1 or (playback.matrix, playback.primaries, playback.transfer) == (1, 1, 1)
    assert worst([f[: len(frames[0])] for f in found], frames) <= (12 if suffix == ".mp4" else 0)


def test_y4m_says_that_it_cannot_name_the_matrix_and_keeps_the_pixels_shape(tmp_path):
    with pytest.warns(DmvcNotice, match="colour matrix"):
        assert read(write(tmp_path / "clip.y4m", FRAMES))[0].pixel_aspect == HD.pixel_aspect


def test_raw_frames_are_read_with_their_size_and_refused_with_another(tmp_path):
    path = write(tmp_path / "clip.yuv", FRAMES, Playback())
    assert worst(read(path, (32, 24))[1], FRAMES) == 0
    with pytest.raises(DmvcError, match="3456 bytes, which is no whole number of 32x22"):
        read(path, (32, 22))
    with pytest.raises(DmvcError, match="needs its size"):
        read(path)


def test_a_folder_is_read_in_the_order_of_its_numbers(tmp_path):
    for number, picture in zip((2, 10, 11), PICTURES, strict=True):
        to_pillow(picture).save(tmp_path / f"frame{number}.png")
    (tmp_path / "notes.txt").write_text("not a frame")
    assert worst(read(tmp_path)[1], FRAMES) == 0
    to_pillow(PICTURES[0][:, 1:]).save(tmp_path / "frame12.png")
    with pytest.raises(DmvcError, match=r"frame12\.png has the size 32x23"):
        read(tmp_path)


@pytest.mark.parametrize("layout", ["yuv420p10le", "yuv422p", "yuv444p", "yuv422p10le"])
def test_other_layouts_become_8_bit_420_with_a_notice(tmp_path, layout):
    path = write_video(tmp_path / "clip.mkv", [to_av(frame) for frame in FRAMES], layout=layout)
    with pytest.warns(DmvcNotice, match=f"converted {layout}"):
        found = read(path)[1]
    assert worst([f[:1] for f in found], [f[:1] for f in FRAMES]) <= 1 and worst(found, FRAMES) <= 6


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_phone_clip_is_turned_as_a_player_turns_it(tmp_path, turns):
    path = write_video(tmp_path / "clip.mkv", [to_av(frame) for frame in FRAMES], rotation=90 * turns)
    with pytest.warns(DmvcNotice, match="upright"):
        found = read(path)[1]
    assert worst(found, [[np.rot90(plane, turns, (1, 2)) for plane in frame] for frame in FRAMES]) == 0


@pytest.mark.parametrize(("matrix", "red"), [(1, (63, 102, 240)), (6, (81, 90, 240))])
def test_pictures_follow_the_clips_range_and_matrix(matrix, red):
    frame = [np.full((1, 2, 2), red[0], np.uint8), np.array(red[1:], np.uint8).reshape(2, 1, 1)]
    assert to_picture(frame, Playback(range=1, matrix=matrix))[:, 0, 0].tolist() == pytest.approx([255, 0, 0], abs=1)


def test_a_bare_h264_stream_keeps_its_frame_rate(tmp_path):
    path = write_video(tmp_path / "clip.h264", [to_av(frame) for frame in FRAMES], "libx264")
    assert read(path)[0].frame_rate == Fraction(30000, 1001)


def test_a_file_with_only_sound_has_no_video(tmp_path):
    with av.open(str(path := tmp_path / "sound.wav"), "w") as container:
        stream = container.add_stream("pcm_s16le", 8000, layout="mono")
        samples = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), "s16", "mono")
        samples.sample_rate = 8000
        container.mux(stream.encode(samples))
    assert is_clip(path)
    with pytest.raises(DmvcError, match="has no video"):
        read(path)


def test_pictures_and_text_are_no_clips(tmp_path):
    first, *others = map(to_pillow, PICTURES)
    first.save(tmp_path / "moving.gif", append_images=others)
    (tmp_path / "notes.txt").write_text("words " * 500)
    assert not is_clip(tmp_path / "moving.gif") and not is_clip(tmp_path / "notes.txt")


@pytest.mark.parametrize("name", ["camera.mjpeg", "camera", "camera.jpg"])
@pytest.mark.filterwarnings("error")
def test_jpeg_pictures_in_a_row_are_frames(tmp_path, name):
    with (path := tmp_path / name).open("wb") as file:
        for picture in PICTURES:
            to_pillow(picture).save(file, "JPEG", quality=98)
    assert is_clip(path) == (name != "camera.jpg") and worst(read(path)[1], FRAMES) < 8


def test_each_of_two_tracks_has_a_name(tmp_path):
    with av.open(str(path := tmp_path / "both.mkv"), "w") as container:
        for stream, frames in [(container.add_stream("ffv1", 25, width=32, height=24), FRAMES[::n]) for n in (1, -1)]:
            for frame in [*map(to_av, frames), None]:
                container.mux(stream.encode(frame))
    assert worst(read(f"{path}:left")[1], FRAMES) == worst(read(f"{path}:right")[1], FRAMES[::-1]) == 0
    with pytest.warns(DmvcNotice, match="2 video tracks; took the first"):
        assert worst(read(path)[1], FRAMES) == 0


@pytest.mark.parametrize(("axis", "side"), [(2, "right"), (1, "bottom")])
@pytest.mark.parametrize("name", ["both.y4m", "both.yuv", "both"])
def test_each_half_of_a_clip_has_a_name(tmp_path, name, axis, side):
    both = [[np.concatenate([255 - plane, plane], axis) for plane in frame] for frame in FRAMES]
    path, size = write(tmp_path / name, both, OF_PICTURES), both[0][0].shape[:0:-1] if "yuv" in name else None
    assert is_clip(f"{path}:{side}")
    assert worst([f[:1] for f in read(f"{path}:{side}", size)[1]], [f[:1] for f in FRAMES]) <= (
        2 if name == "both" else 0
    )


def folder_of(folder, names):
    for name, picture in zip(names, itertools.cycle(PICTURES)):
        to_pillow(picture).save(folder / f"{name}.png")
    return folder


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        ("left1 left2 left3 right1 right2 right3", "left*.png", "right*.png"),
        ("01_a 02_a 03_a 01_b 02_b 03_b", "*_a.png", "*_b.png"),
        ("cam0_09 cam0_10 cam0_11 cam1_09 cam1_10 cam1_11", "cam0_*.png", "cam1_*.png"),
    ],
)
def test_two_series_are_refused_and_a_pattern_chooses_one(tmp_path, names, first, second):
    with pytest.raises(DmvcError, match=re.escape(f"{first} and {second}")):
        read(folder_of(tmp_path, names.split()))
    assert is_clip(tmp_path / second) and worst(read(tmp_path / second)[1], FRAMES) == 0
    with pytest.raises(DmvcError, match="matches no numbered pictures"):
        read(tmp_path / "other*.png")


@pytest.mark.parametrize(
    "names", ["3081.75 3081.8 3081.85", "t9.5 t10 t10.05", "take1.9 take1.10 take1.11", "7_f3a 8_be 9_c"]
)
def test_frames_follow_the_order_of_time(tmp_path, names):
    assert worst(read(folder_of(tmp_path, names.split()))[1], FRAMES) == 0


@pytest.mark.parametrize(
    ("layout", "shift", "order"), [("yuv420p10le", 2, "<"), ("yuv420p12le", 4, "<"), ("yuv420p10be", 2, ">")]
)
def test_raw_samples_of_two_bytes_are_refused_until_their_format_is_named(tmp_path, layout, shift, order):
    planes = (plane.astype(np.uint16) << shift for frame in FRAMES for plane in frame)
    (path := tmp_path / "deep.yuv").write_bytes(b"".join(each.astype(f"{order}u2").tobytes() for each in planes))
    with pytest.raises(DmvcError, match=f"--pixel-format {layout}"):
        read(path, (32, 24))
    with pytest.warns(DmvcNotice, match=f"converted {layout}"):
        assert worst(read(f"{path}:{layout}", (32, 24))[1], FRAMES) <= 1
        with pytest.raises(DmvcError, match="cut short"):
            read(f"{path}:{layout}", (32, 22))
    with pytest.raises(DmvcError, match="unknown pixel format 'yuv999'"):
        read(f"{path}:yuv999", (32, 24))


def test_interleaved_raw_samples_get_a_note_and_flat_ones_do_not(tmp_path):
    tinted = [[luma, chroma // 4 + np.array([60, 150], np.uint8)[:, None, None]] for luma, chroma in FRAMES]
    (path := tmp_path / "a.yuv").write_bytes(b"".join(y.tobytes() + c.transpose(1, 2, 0).tobytes() for y, c in tinted))
    with pytest.warns(DmvcNotice, match="interleaved"):
        read(path, (32, 24))
    with warnings.catch_warnings(action="error"):
        assert worst(read(f"{path}:nv12", (32, 24))[1], tinted) == 0
        for level in (0, 16, 128):
            path.write_bytes(bytes([level]) * 768 + bytes([level and 128]) * 384)
            assert read(path, (32, 24))[1][0][0].max() == level


@pytest.mark.parametrize("with_sets", [False, True])
def test_frames_before_the_first_key_frame_are_counted(tmp_path, with_sets):
    units = x264(clip(8, 32, 32), "keyint=5:scenecut=0").split(b"\0\0\1")[1:]
    after = [unit[0] & 31 for unit in units].index(5) + 2
    (path := tmp_path / "late.h264").write_bytes(b"\0\0\1".join([b"", *units[: 2 * with_sets], *units[after:]]))
    with pytest.warns(DmvcNotice, match="left out 3 frame"):
        assert len(read(path)[1]) == 3


def test_fields_and_gaps_in_time_are_noted(tmp_path):
    path = write(tmp_path / "clip.y4m", FRAMES, Playback())
    path.write_bytes(path.read_bytes().replace(b" Ip ", b" It ", 1))
    with pytest.warns(DmvcNotice, match="interlaced"):
        assert worst(read(path)[1], FRAMES) == 0
    frames = [to_av(frame) for frame in FRAMES]
    for frame, time in zip(frames, (0, 1, 4), strict=True):
        frame.pts = time
    with pytest.warns(DmvcNotice, match="variable frame rate"):
        read(write_video(tmp_path / "gaps.mkv", frames))


def test_a_matrix_that_cannot_be_converted_is_named(tmp_path):
    frames = [to_av(frame) for frame in FRAMES]
    with pytest.raises(DmvcError, match="YCgCo"):
        read(
            write_video(tmp_path / "a.mp4", frames, "libx264", "yuv444p", options={"x264-params": "colormatrix=YCgCo"})
        )
    with pytest.warns(DmvcNotice, match="YCgCo"):
        read(write_video(tmp_path / "b.mp4", frames, "libx264", options={"x264-params": "colormatrix=YCgCo"}))
