"""No output replaces what a user still needs, and no earlier result passes for a new one."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from scenery import clip, psnr, views

from dmvc_torch import DmvcError, decode_clip, decode_rig, encode, encode_clip, serve
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow

DAYS = {
    day: dict(zip(("left", "right"), views(16, 24, (2, 0), seed=n), strict=True))
    for n, day in enumerate(("mon", "tue"))
}
PRIOR = """
import torch, dmvc_torch, width_of_mine
class Mine(torch.nn.Module):
    def forward(self, context):
        mean = context.select(context.predicted)
        return dmvc_torch.pyramid.Mixture.single(mean, mean * 0 + width_of_mine.of())
"""


@pytest.fixture
def run(command):
    for day, pair in DAYS.items():
        Path(day).mkdir()
        for name, view in pair.items():
            Path(day, f"{name}.dmvc").write_bytes(encode(view, "pyramid", 70))
    for name, view in DAYS["mon"].items():
        to_pillow(view.numpy()).save(f"{name}.png")
    return command


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def refuses(run, line, cause):
    before = files()
    status, _, error = run(line)
    return status == 1 and cause in error and files() == before


def shows(path, day):
    return psnr(DAYS[day][Path(path).stem], torch.tensor(read_picture(path))) > 33


def without_attributes(monkeypatch):
    for name in ("setxattr", "getxattr"):
        monkeypatch.delattr(os, name, raising=False)


@pytest.mark.parametrize("flag", ["--together", ""])
def test_a_name_that_we_chose_replaces_an_original_only_with_overwrite(run, flag):
    line = f"decode mon/left.dmvc mon/right.dmvc -o . {flag}"
    assert refuses(run, line, "left.png exists, and was not decoded from the same stream")
    assert run(f"{line} --overwrite")[0] == run(line)[0] == 0
    to_pillow(DAYS["tue"]["left"].numpy()).save("left.png")  # the user has edited it since
    assert refuses(run, line, "left.png exists")


@pytest.mark.parametrize("attributes", [True, False])
@pytest.mark.parametrize("flag", ["--together", ""])
def test_another_days_streams_neither_pass_for_finished_nor_replace_the_first(run, monkeypatch, flag, attributes):
    attributes or without_attributes(monkeypatch)
    assert run(f"decode mon -o out --save-received got {flag}")[0] == 0
    assert refuses(run, f"decode tue -o out {flag}", "--overwrite replaces it")
    assert run(f"decode got -o out {flag}")[0] == 0 and shows("out/left.png", "mon")
    assert run(f"decode tue -o out --overwrite {flag}")[0] == 0 and shows("out/left.png", "tue")


def test_a_rig_of_clips_replaces_no_original(run):
    for name, frames in (("a", clip(2, 16, 16)), ("b", clip(2, 16, 16, seed=1))):
        Path(f"{name}.dmvc").write_bytes(encode_clip(frames, "pyramid"))
    Path("b.y4m").write_bytes(b"the camera's own")
    assert refuses(run, "decode a.dmvc b.dmvc --together -o .", "b.y4m exists")
    with pytest.raises(DmvcError, match="exists"):
        decode_rig(["a.dmvc", "b.dmvc"], output=".")
    decode_rig(["a.dmvc", "b.dmvc"], output=".", overwrite=True)
    assert run("decode a.dmvc b.dmvc --together -o .")[0] == 0


def test_a_batch_is_finished_only_while_its_references_and_its_priors_code_stay(run, monkeypatch):
    def decoded(more=""):
        monkeypatch.delitem(sys.modules, "width_of_mine", raising=False)
        return len(json.loads(run(f"decode mon/right.dmvc --ref left.png -o out/ --json {more}")[1])["decoded"])

    assert [decoded(), decoded()] == [1, 0]
    shutil.copy("right.png", "left.png")
    assert [decoded(), decoded()] == [1, 0]
    Path("mine.py").write_text(PRIOR)
    Path("width_of_mine.py").write_text("def of(): return 1")
    assert [decoded("--prior mine.py:Mine"), decoded("--prior mine.py:Mine")] == [1, 0]
    Path("width_of_mine.py").write_text("def of(): return 100")
    assert decoded("--prior mine.py:Mine") == 1


def test_an_address_with_new_content_is_not_finished(run):
    with serve({"left.dmvc": Path("mon/left.dmvc"), "c:right": Path("mon/right.dmvc")}) as camera:
        line = f"decode {' '.join(camera.urls.values())} -o out"
        assert "2 decoded" in run(line)[1] and "2 already finished" in run(line)[1]
        assert sorted(path.name for path in Path("out").glob("*.png")) == ["c-right.png", "left.png"]
        camera.add("left.dmvc", "tue/left.dmvc")
        assert refuses(run, line, "left.png exists")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("encode A -o A/0001.png", "it is in the input A"),
        ("encode left.png -o right.png", "is no dmvc stream"),
        ("decode mon/left.dmvc -o a.png --save-received right.png", "is no dmvc stream"),
        ("evaluate ds --plot ds/s1/left.png", "it is in the input ds"),
        ("evaluate ds --plot right.png", "it is in the input ds"),
        ("evaluate ds -o left.png", "is no result of evaluate"),
        ("train prior ds -o left", "left.png: it exists, and is no plot"),
        ("train prior ds -o mon/left.dmvc", "is no checkpoint"),
    ],
)
def test_no_output_lands_on_an_input_or_on_a_file_of_another_kind(run, line, cause):
    for source, target in (("left", "A/0001"), ("right", "A/0002"), ("left", "ds/s1/left")):
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(f"{source}.png", f"{target}.png")
    Path("ds/s1/right.png").symlink_to(Path("right.png").absolute())
    assert refuses(run, line + " --steps 1" * line.startswith("train"), cause)
    assert run("encode A -o A/clip.bin")[0] == run("encode A -o A/clip.bin")[0] == 0


@pytest.mark.parametrize("output", ["../left.png", "x/../../left.png", r"..\left.png", "C:left.png", "ABSOLUTE"])
def test_a_manifest_writes_only_below_its_folder_of_outputs(run, output):
    Path("m.csv").write_text(
        f"stream,output\nmon/left.dmvc,{output.replace('ABSOLUTE', str(Path('left.png').absolute()))}"
    )
    assert refuses(run, "decode m.csv -o out --overwrite", "no name below the folder of outputs")


def test_a_row_is_no_comment_if_its_file_exists(run):
    shutil.copy("mon/left.dmvc", "#2.dmvc")
    Path("m.csv").write_text("stream\n#2.dmvc\n#mon/left.dmvc\nmon/right.dmvc\n")
    assert run("decode m.csv -o out")[0] == 0
    assert sorted(path.name for path in Path("out").glob("*.png")) == ["#2.png", "right.png"]


@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.parametrize("works", [1, 3])
def test_a_full_disk_leaves_a_rigs_earlier_set_whole(run, monkeypatch, call, works):
    def fails_once(*arguments):
        if next(calls) == works:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    run("decode mon --together -o out --save-received got")
    real, calls = getattr(os, call), iter(range(99))
    monkeypatch.setattr(os, call, fails_once)
    assert refuses(run, "decode tue --together -o out --save-received got --overwrite", "No space left")


def test_a_failed_camera_leaves_a_rigs_earlier_set_whole(run):
    run("decode mon --together -o out --save-received got")
    for day in DAYS:
        Path(day, "left.dmvc").write_bytes(Path(day, "left.dmvc").read_bytes()[:-9])
    assert refuses(run, "decode mon --together -o out --save-received got", "got/right.dmvc exists")
    assert refuses(run, "decode tue --together -o out --save-received got --overwrite", "nothing was written")
    assert run("decode got --together -o again")[0] == 0


def test_a_failed_decode_at_low_delay_leaves_an_earlier_output_whole(tmp_path):
    def fail(frame):
        raise ConnectionError

    buffer, target = encode_clip(clip(3, 16, 16), "pyramid"), tmp_path / "out.y4m"
    decode_clip(buffer, output=target, low_delay=True)
    whole = target.read_bytes()
    with pytest.raises((ConnectionError, DmvcError)), pytest.warns(match="replaced only at the end"):
        decode_clip(buffer, output=target, low_delay=True, on_frame=fail)
    assert target.read_bytes() == whole


@pytest.mark.skipif(sys.platform == "win32", reason="it reads /dev/stdin")
def test_what_a_kill_leaves_goes_with_the_next_output_and_a_live_writer_keeps_its_own(run):
    line = [
        sys.executable,
        "-m",
        "dmvc_torch",
        "encode",
        "/dev/stdin",
        "--size",
        "16x16",
        "--codec",
        "pyramid",
        "-o",
        "a",
    ]
    with subprocess.Popen(line, stdin=subprocess.PIPE) as writer:
        writer.stdin.write(bytes(384 * 400))  # more than a pipe holds, so it has begun
        writer.stdin.flush()
        assert run("encode left.png -o b")[0] == 0 and len([*Path().glob(".*.part")]) == 1
        writer.kill()
    assert run("encode left.png -o b")[0] == 0 and not [*Path().glob(".*.part")]


def test_frames_take_the_place_of_an_empty_folder_where_no_folder_can_be_replaced(run, monkeypatch):
    def as_on_windows(source, target):
        if Path(target).is_dir():
            raise PermissionError(errno.EACCES, "Access is denied")
        real(source, target)

    real = os.replace
    monkeypatch.setattr(os, "replace", as_on_windows)
    Path("frames").mkdir()
    decode_clip(encode_clip(clip(2, 16, 16), "pyramid"), output="frames")
    assert len([*Path("frames").iterdir()]) == 2
