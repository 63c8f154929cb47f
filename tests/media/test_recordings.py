"""Recordings as they are after a night, a power cut or a lossy network."""

import io
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
from scenery import clip, write_video, x264

from dmvc_torch import DmvcError, DmvcNotice, encode, encode_clip
from dmvc_torch.media.h264 import encode_baseline
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.media.playback import Playback
from dmvc_torch.media.video import open_clip

CLIP = clip(8, 48, 64, channels=3)
FRAMES = [av.VideoFrame.from_ndarray(each.permute(1, 2, 0).contiguous().numpy(), "rgb24") for each in CLIP]


def read(name):
    with open_clip(name) as opened:
        return opened, list(opened.frames)


def jpeg(pixels):
    to_pillow(pixels.numpy()).save(file := io.BytesIO(), "JPEG", quality=90)
    return file.getvalue()


def packets(path):
    with av.open(str(path)) as container:
        return [(each.pos, bytes(each)) for each in container.demux(video=0) if each.size]


def test_colour_that_comes_after_grey_frames_is_kept(tmp_path):
    pictures = [CLIP[0, :1], CLIP[1], CLIP[2, :1]]
    (tmp_path / "a.mjpeg").write_bytes(b"".join(map(jpeg, pictures)))
    for number, each in enumerate(pictures):
        (tmp_path / f"{number}.jpg").write_bytes(jpeg(each))
    for name in (tmp_path / "a.mjpeg", tmp_path):
        assert [frame[1].std() > 3 for frame in read(name)[1]] == [False, True, False]
    assert len(encode_clip(pictures)) > len(encode_clip(iter(pictures), gray=True))
    with pytest.raises(DmvcError, match="begins grey and has colour later"):
        encode_clip(iter(pictures))


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.y4m", "rawvideo"),
        ("a.mkv", "h264"),
        ("a.avi", "mjpeg"),
        ("a.mjpeg", "mjpeg"),
        ("a.hevc", "hevc"),
        ("a.h264", "h264"),
    ],
)
@pytest.mark.filterwarnings("ignore::dmvc_torch.DmvcNotice")
def test_a_recording_that_ends_inside_a_frame_gives_its_whole_frames_with_a_note(tmp_path, name, codec):
    settings = {"x265-params": "bframes=0:qp=12:log-level=none"} if codec == "hevc" else {"bf": "0", "qp": "12"}
    path = write_video(tmp_path / name, FRAMES, codec, "yuvj420p" if codec == "mjpeg" else "yuv420p", options=settings)
    whole, data, (_, sixth) = read(path)[1], path.read_bytes(), packets(path)[5]
    assert len(whole) == 8
    path.write_bytes(data[: data.index(sixth) + len(sixth) * 3 // 4])
    with pytest.warns(DmvcNotice, match="cut short; took the frames that are whole"):
        found = read(path)[1]
    assert len(found) == 5 and np.array_equal(found[4][0], whole[4][0])


@pytest.mark.parametrize(("settings", "lost"), [("bframes=0", 3), ("bframes=2:b-adapt=0:b-pyramid=none", 3)])
@pytest.mark.filterwarnings("error::dmvc_torch.DmvcNotice")
def test_a_frame_that_is_lost_from_h264_is_told_of(tmp_path, settings, lost):
    (path := tmp_path / "a.h264").write_bytes(x264(CLIP, settings, "high"))
    assert len(read(path)[1]) == 8
    path.write_bytes(b"".join(each for number, (_, each) in enumerate(packets(path)) if number != lost))
    with pytest.warns(DmvcNotice, match="lacks one or more frames"):
        read(path)


@pytest.mark.filterwarnings("error::dmvc_torch.DmvcNotice")
def test_a_gap_in_a_folders_numbers_is_told_of_and_a_steady_step_is_not(tmp_path):
    for number in (0, 5, 10, 15, 20):
        to_pillow(CLIP[0].numpy()).save(tmp_path / f"take2_{number}.png")
    read(tmp_path)
    (tmp_path / "take2_10.png").unlink()
    with pytest.warns(DmvcNotice, match="1 frame.s. are missing, after take2_5.png"):
        read(tmp_path)


def test_a_clocks_rate_is_no_frame_rate(tmp_path):
    fast = ([each[:1]] for each in CLIP.numpy()), (1, 48, 64), Playback(Fraction(1_000_000))
    (path := tmp_path / "a.h264").write_bytes(b"".join(encode_baseline(*fast, "", {})))
    with pytest.warns(DmvcNotice, match="no usable frame rate"):
        assert read(path)[0].playback.frame_rate == 25


@pytest.mark.parametrize(("mode", "half"), [("right_left", "right"), ("left_right", "left"), ("bottom_top", "bottom")])
def test_left_is_the_left_eye_where_the_file_says_which_that_is(tmp_path, mode, half):
    with av.open(str(path := tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 25)
        stream.width, stream.height, stream.metadata["stereo_mode"] = 64, 48, mode
        container.mux([*stream.encode(FRAMES[0].reformat(format="yuv420p")), *stream.encode(None)])
    plain = write_video(tmp_path / "plain.mkv", FRAMES[:1])
    assert np.array_equal(read(f"{path}:left")[1][0][0], read(f"{plain}:{half}")[1][0][0])


def test_so_it_is_in_h264s_frame_packing(tmp_path):
    (path := tmp_path / "a.h264").write_bytes(x264(CLIP[:1], "frame-packing=4"))
    assert np.array_equal(read(f"{path}:left")[1][0][0], read(f"{path}:top")[1][0][0])


@pytest.mark.parametrize(("name", "given"), [("a.y4m", "-"), ("a.ts", "/dev/stdin"), ("a.png", "-")])
@pytest.mark.filterwarnings("ignore::dmvc_torch.DmvcNotice")
def test_a_pipe_gives_what_its_file_gives(tmp_path, name, given):
    if (path := tmp_path / name).suffix == ".png":
        to_pillow(CLIP[0].numpy()).save(path)
    else:
        write_video(path, FRAMES, "h264" if path.suffix == ".ts" else "rawvideo")
    line = [sys.executable, "-m", "dmvc_torch", "encode", given, "--codec", "pyramid", "-o", tmp_path / "a.dmvc"]
    subprocess.run(line, input=path.read_bytes(), check=True)
    assert Path(line[-1]).read_bytes() == (encode if path.suffix == ".png" else encode_clip)(path, "pyramid")
