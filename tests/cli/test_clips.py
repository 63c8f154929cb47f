import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scenery import clip, psnr, write_video

import dmvc_torch
from dmvc_torch.codecs.clip_outputs import FrameWriter
from dmvc_torch.media.display import from_picture
from dmvc_torch.media.frames import to_av
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.media.video import open_clip

CLIP = clip(5, 16, 24, channels=3)
FRAMES = [from_picture(picture) for picture in CLIP.numpy()]


@pytest.fixture
def run(command):
    write_video("clip.mkv", [to_av(frame) for frame in FRAMES], color_range=2, colorspace=1)
    write_video("short.mkv", [to_av(frame) for frame in FRAMES[:3]])
    Path("clip.yuv").write_bytes(b"".join(plane.tobytes() for frame in FRAMES for plane in frame))
    Path("frames").mkdir()
    for number, picture in enumerate(CLIP.numpy()):
        to_pillow(picture).save(f"frames/{number}.png")
    dmvc_torch.encode_clip(CLIP, gop=2, output="buffer.dmvc")
    return command


def read(name):
    with open_clip(Path(name)) as opened:
        return opened.playback, torch.tensor(np.array([frame[0] for frame in opened.frames]))


@pytest.mark.parametrize("codec", ["em", "progressive"])
def test_a_clip_keeps_its_frames_rate_range_and_matrix(run, codec):
    assert run(f"encode clip.mkv -o c.dmvc --gop 4 --quality 80 --codec {codec}")[0] == 0
    status, out, err = run("decode c.dmvc -o out.mkv --save-received r.dmvc --json")
    assert (status, err) == (0, "") and json.loads(out)["received_bytes"] == Path("r.dmvc").stat().st_size
    (playback, luma), (original, source) = read("out.mkv"), read("clip.mkv")
    assert playback == original and (playback.range, playback.matrix) == (2, 1) and psnr(source, luma) > 32
    info = json.loads(run("info r.dmvc --json")[1])
    assert (info["frames"], info["gop"], info["frame_rate"], info["form"]) == (5, 4, "30000/1001", "received")


def test_a_folder_of_frames_comes_back_as_one_and_a_raw_file_serves_as_a_camera(run):
    assert run("encode frames -o c.dmvc --quality 90")[0] == run("decode c.dmvc --ref clip.yuv -o shown")[0] == 0
    shown = torch.tensor(np.array([read_picture(path) for path in sorted(Path("shown").iterdir())]))
    assert psnr(CLIP, shown) > 32


def test_a_raw_file_in_grey_is_written_as_mono(run):
    run("encode clip.yuv --size 24x16 --gray --frame-rate 15 -o c.dmvc")
    run("decode c.dmvc -o out.y4m")
    assert Path("out.y4m").read_bytes().startswith(b"YUV4MPEG2 W24 H16 F15:1 Ip A1:1 Cmono XCOLORRANGE=LIMITED\n")


def test_damage_writes_nothing_unless_salvage_asks_for_the_rest(run):
    data = bytearray(Path("buffer.dmvc").read_bytes())
    data[len(data) // 3] ^= 1
    Path("buffer.dmvc").write_bytes(data)
    for line in ("decode buffer.dmvc -o out.y4m", "info buffer.dmvc"):
        status, _, err = run(line)
        assert status == 1 and "loses frame 1 of 5" in err and not Path("out.y4m").exists()
    status, out, err = run("decode buffer.dmvc -o out.y4m --salvage --json")
    assert (status, json.loads(out)["lost"], len(read("out.y4m")[1])) == (3, [[1, 1]], 5)
    assert err == "dmvc: error: out.y4m is incomplete: it loses frame 1\n"


def test_evaluate_gives_real_bytes_beside_the_anchors_and_a_trace_of_each_point(run):
    status, out, _ = run("evaluate clip.mkv --gop 2 --frames 3 --step 2 --qualities 40,70 --traces t.csv --json")
    found = json.loads(out)
    assert status == 0 and {"H.264 intra", "H.264 inter", "motion JPEG"} <= found["bd_rates"].keys()
    point, trace = found["curves"]["H.264 inter"][3], found["traces"]["H.264 inter"][3]
    assert point["bytes"] == sum(trace["bytes"]) and trace["bytes"][1] < trace["bytes"][0]
    assert min(trace["psnr"]) <= point["psnr"] <= max(trace["psnr"])
    assert found["curves"]["motion JPEG"][-1]["psnr"] > 44 and found["curves"]["H.264 with B"][-1]["psnr"] > 44
    assert len(Path("t.csv").read_text().splitlines()) == 1 + 3 * sum(map(len, found["curves"].values()))


def test_a_decode_that_is_terminated_leaves_no_part_behind(run, monkeypatch):
    monkeypatch.setattr(FrameWriter, "take_frame", lambda *_: signal.raise_signal(signal.SIGTERM))
    before = sorted(Path().iterdir())
    assert run("decode buffer.dmvc -o out.mp4 --save-received r.dmvc")[::2] == (130, "dmvc: error: interrupted\n")
    assert sorted(Path().iterdir()) == before


def test_info_on_a_clip_needs_no_torch(run):
    script = (
        "import sys; from dmvc_torch.cli import main; sys.exit(main(['info', 'buffer.dmvc']) or 'torch' in sys.modules)"
    )
    assert (
        "frames: 5" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("encode clip.yuv --size 24x18 -o out", "no whole number of 24x18"),
        ("encode clip.yuv -o out", "--size WxH"),
        ("encode missing.mp4 -o out", "cannot read missing.mp4"),
        ("encode buffer.dmvc --gop 4 -o out", "not a clip in a known format"),
        ("encode clip.mkv -o clip.mkv", "also an input"),
        ("encode clip.mkv --independent -o out", "independent does not apply to the pyramid codec"),
        ("encode clip.mkv --resolution 64 -o out", "--resolution does not apply to a clip"),
        ("encode frames/0.png --table flat -o out", "--table does not apply to a picture"),
        ("decode buffer.dmvc --ref short.mkv -o out.y4m", "short.mkv is too short"),
        ("decode buffer.dmvc -o out.png", "use .y4m"),
        ("decode buffer.dmvc -o frames", "new or an empty folder"),
        ("decode buffer.dmvc -o out --save-received out/r.dmvc", "inside the folder"),
        ("decode buffer.dmvc -o out.y4m --save-disparity d.png", "--save-disparity does not apply to a clip"),
        ("evaluate frames/0.png --traces t.csv", "--traces does not apply to a picture"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(run, line, message):
    before = sorted(Path().rglob("*"))
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (1, "", 1) and message in err
    assert sorted(Path().rglob("*")) == before
