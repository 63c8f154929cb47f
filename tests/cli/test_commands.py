import importlib.metadata
import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from scenery import psnr, texture, views

import dmvc_torch
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow

DMVC = Path(sys.executable).with_name("dmvc")
TARGET, LEFT = views(40, 56, (4, 0), channels=3)


@pytest.fixture
def run(command):
    for name, picture in {"right": TARGET, "left": LEFT, "small": LEFT[:, 1:], "other": texture(40, 56, 3, 5)}.items():
        to_pillow(picture.numpy()).save(f"{name}.png")
    Path("buffer.dmvc").write_bytes(dmvc_torch.encode(TARGET))
    return command


def picture(name):
    return torch.tensor(read_picture(name))


@pytest.mark.parametrize("codec", ["em", "progressive", "pyramid"])
def test_encode_decode_and_info(run, codec):
    status, out, _ = run(f"encode right.png -o ü.dmvc --codec {codec} --quality 70")
    assert status == 0 and ("bits per pixel" if codec == "pyramid" else "not the compressed size") in out
    Path("right.png").unlink()
    status, out, err = run(
        "decode ü.dmvc --ref left.png -o out.png --save-received r.dmvc --save-disparity d.png --json"
    )
    figures, size = json.loads(out), Path("r.dmvc").stat().st_size
    assert (status, err, figures["received_bytes"], figures["bits_per_pixel"]) == (0, "", size, size * 8 / (40 * 56))
    assert figures["requests"] > 0
    assert psnr(TARGET, picture("out.png")) > 35
    assert picture("d.png").shape == (3, 40, 56)
    expected = {"codec": codec, "form": "received", "width": 56, "height": 40, "quality": 70, "references": 1}
    assert json.loads(run("info r.dmvc --json")[1]).items() >= expected.items()
    assert "form: buffer" in run("info ü.dmvc")[1]


def test_em_flags_reach_the_decoder(run):
    run("encode right.png -o em.dmvc --codec em --gray")
    line = "decode em.dmvc --ref left.png -o out.png --search -2:9 --whole-pixel --reconstruction nearest"
    options = dmvc_torch.DecodeOptions(search=[(-2, 9)], half_pixel=False, reconstruction="nearest")
    assert run(line)[0] == 0
    assert torch.equal(picture("out.png"), dmvc_torch.decode("em.dmvc", [LEFT], options=options).image)
    assert "oracle: not a real rate" in run(f"{line} --oracle right.png")[1]


def test_dropped_alpha_is_said(run):
    to_pillow(TARGET.numpy()).convert("RGBA").save("alpha.png")
    assert run("encode alpha.png -o a.dmvc")[::2] == (0, "dmvc: note: alpha.png: dropped the alpha channel\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("decode cut.dmvc --ref left.png -o kept.png", "cut short"),
        ("decode left.png -o kept.png", "not a dmvc stream"),
        ("decode absent.dmvc -o kept.png", "No such file"),
        ("evaluate right.png --ref small.png --codec em", "has the size 56x39"),
        ("decode buffer.dmvc --ref buffer.dmvc -o kept.png", "not a picture"),
        ("decode buffer.dmvc -o kept.png --device cuda:99", "device cuda:99"),
        ("decode buffer.dmvc -o kept.png --device abacus", "device abacus"),
        ("decode buffer.dmvc -o kept.png --save-received absent/r.dmvc", "cannot write absent/r.dmvc"),
        ("decode buffer.dmvc -o kept.png --save-received kept.png", "another output"),
        ("decode buffer.dmvc -o kept.png --save-received buffer.dmvc", "also an input"),
        ("decode buffer.dmvc -o kept.png --save-disparity d.png", "needs a reference"),
        ("decode buffer.dmvc -o kept.png --search wide", "LEAST:MOST"),
        ("decode buffer.dmvc -o kept.png --whole-pixel", "--whole-pixel does not apply to the pyramid"),
        ("decode buffer.dmvc -o kept.png --prior left.png", "not a dmvc checkpoint"),
        ("decode buffer.dmvc -o out.xyz", "use .png"),
        ("decode buffer.dmvc -o .", "folder"),
        ("encode right.png -o kept.png --quality 101", "quality"),
        ("encode right.png -o kept.png --codec jpeg", "unknown codec"),
        ("encode right.png -o right.png", "also an input"),
        ("encode right.png", "--output"),
        ("evaluate right.png --ref small.png --codec progressive --plot kept.png", "size"),
        ("evaluate right.png --qualities 20,x", "--qualities"),
        ("info cut.dmvc", "cut short"),
        ("train prior absent -o kept.png", "not a folder"),
        ("transcode", "No such command"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(run, line, cause):
    Path("cut.dmvc").write_bytes(Path("buffer.dmvc").read_bytes()[:-50])
    Path("kept.png").write_bytes(b"as it was")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = run(line)
    assert status != 0 and out == ""
    assert err.startswith("dmvc: error: ") and err.count("\n") == 1 and cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_help_and_info_do_not_import_torch(run):
    script = (
        "import sys; from dmvc_torch.cli import main; assert main(['--help']) == main(['info', 'buffer.dmvc']) == 0"
    )
    subprocess.run([sys.executable, "-c", f"{script}; assert 'torch' not in sys.modules"], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("codec", ["em", "progressive"])
def test_a_received_stream_replays_in_a_new_process_with_other_arithmetic(run, codec):
    target, left = views(96, 128, (6, 0), channels=3)
    to_pillow((left * 0.9 + texture(96, 128, 3, 7) * 0.1).byte().numpy()).save("left.png")
    result = dmvc_torch.decode(dmvc_torch.encode(target, codec, 65), ["left.png"])
    Path("r.dmvc").write_bytes(result.received)
    other = {"OMP_NUM_THREADS": "1" if torch.get_num_threads() > 1 else "2", "ATEN_CPU_CAPABILITY": "default"}
    other["ONEDNN_MAX_CPU_ISA"] = "AVX2"
    subprocess.run([DMVC, "decode", "r.dmvc", "--ref", "left.png", "-o", "out.png"], env=os.environ | other, check=True)
    assert psnr(result.image, picture("out.png")) > 55


@pytest.mark.slow
def test_a_terminal_shows_progress(run):
    ours, theirs = pty.openpty()
    command = [DMVC, "decode", "buffer.dmvc", "-o", "out.png"]
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        while b"100%" not in shown:  # raises once the command has ended without it
            shown += os.read(ours, 4096)
    os.close(ours)
    assert process.returncode == 0 and b"decoding" in shown


def test_the_version(command):
    assert command("--version") == (0, f"dmvc-torch {importlib.metadata.version('dmvc-torch')}\n", "")
