import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from scenery import panorama_pair, psnr, texture

import dmvc_torch
from dmvc_torch.media.pictures import picture_size, read_picture
from dmvc_torch.media.pixels import to_pillow

DMVC = Path(sys.executable).with_name("dmvc")
REFERENCE, TARGET, POSE = panorama_pair()
TYPED = ",".join(f"{number:.3f}" for number in (*POSE.translation, *POSE.angles()))
TRAIN = "train dictionary data --steps 3 --resolution 16 --batch-size 1 --json -o"
STEP = """
import torch

class Step(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.sharpness = torch.nn.Parameter(torch.ones(()))

    def forward(self, u, v):
        return (self.sharpness * u).tanh() * (-u.square() - v.square()).exp()
"""


@pytest.fixture
def run(command):
    Path("data").mkdir()
    for name, picture in {"data/a": REFERENCE, "data/b": TARGET, "photo": texture(40, 56)}.items():
        to_pillow(picture.numpy()).save(f"{name}.png")
    return command


@pytest.mark.slow
def test_train_encode_decode_and_info(run):
    status, out, err = run(f"{TRAIN} mine.pt --objective energy")
    figures = json.loads(out)
    assert status == 0 and figures["pictures"] == 2 and torch.tensor(figures["scales"]).shape == (2, 5, 2)
    assert "step 3: validation energy" in err and "epipolar" in err and picture_size(Path("mine.pt.png"))[0] > 500
    log = list(csv.DictReader(Path("mine.pt.csv").read_text().splitlines()))
    assert [row["step"] for row in log] == list("01233") and float(log[1]["coefficient"]) > 0
    assert json.loads(run(f"{TRAIN} mine.pt --objective energy --resume")[1]) == figures

    assert run("encode data/b.png -o b.dmvc --codec geometric --dictionary mine.pt --resolution 24")[0] == 0
    line = f"decode b.dmvc --ref data/a.png --pose {TYPED} -o out.png"
    assert run(f"{line} --dictionary mine.pt --save-received r.dmvc --save-disparity d.png")[0] == 0
    assert psnr(TARGET, torch.tensor(read_picture("out.png"))) > psnr(TARGET, REFERENCE) + 3
    expected = {"codec": "geometric", "form": "received", "resolution": 24, "model": "geometric-1", "width": 64}
    assert json.loads(run("info r.dmvc --json")[1]).items() >= expected.items()
    assert "another dictionary" in run(line)[2]


def test_an_independent_stream_is_received_unchanged(run):
    assert "complete" in run("encode data/b.png -o b.dmvc --codec geometric --independent --dictionary uniform")[1]
    assert run("decode b.dmvc -o out.png --dictionary uniform --save-received r.dmvc")[0] == 0
    assert Path("r.dmvc").read_bytes() == Path("b.dmvc").read_bytes() and "form: complete" in run("info r.dmvc")[1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("encode photo.png --codec geometric", "photo.png is 56x40, so it cannot be a panorama"),
        ("encode data/b.png --codec geometric --mask photo.png", "the mask photo.png is 56x40"),
        ("encode data/b.png --codec geometric --dictionary photo.png", "not a dmvc checkpoint"),
        ("decode b.dmvc --ref data/a.png", "the pose is missing"),
        ("decode b.dmvc --ref data/a.png --pose -0,0,0", "zero length"),
        ("decode b.dmvc --ref data/a.png --pose down", "a pose is X,Y,Z"),
        ("train dictionary .", "photo.png is 56x40"),
        ("train dictionary nowhere", "not a folder"),
        ("train dictionary data --rho -1", "rho must be"),
        ("train dictionary data --scales 40", "1 to 16 scale pairs"),
        ("train dictionary data --generator steps", "--generator takes FILE.py:CLASS"),
        ("train dictionary data --objective size", "unknown objective"),
        ("train dictionary data --poses none.csv", "cannot read none.csv"),
        ("train dictionary data --resume", "cannot read out.png.state"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(run, line, cause):
    Path("b.dmvc").write_bytes(dmvc_torch.encode(TARGET, "geometric", 1, resolution=16))
    before = sorted(Path().iterdir())
    status, out, err = run(f"{line} -o out.png")
    assert status and not out and cause in err and err.count("\n") == 1 and sorted(Path().iterdir()) == before


@pytest.mark.slow
def test_a_received_stream_replays_in_a_new_process_with_other_arithmetic(run):
    result = dmvc_torch.decode(dmvc_torch.encode(TARGET, "geometric", 80), REFERENCE, pose=TYPED)
    Path("r.dmvc").write_bytes(result.received)
    other = os.environ | {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE"}
    subprocess.run([DMVC, "decode", "r.dmvc", "--ref", "data/a.png", "-o", "out.png"], env=other, check=True)
    assert psnr(result.image, torch.tensor(read_picture("out.png"))) > 70


@pytest.mark.slow
def test_two_processes_train_one_dictionary(run):
    done = subprocess.run(
        [DMVC, *f"{TRAIN} two.pt --objective energy --devices 2".split()], capture_output=True, text=True, check=True
    )
    assert [line.partition(":")[0] for line in done.stderr.splitlines()[1:]] == ["step 0", "step 3"]
    both, alone = json.loads(done.stdout), json.loads(run(f"{TRAIN} one.pt --objective energy")[1])
    assert both["energy_before"] == pytest.approx(alone["energy_before"], rel=1e-3)
    assert both["scales"] != alone["scales"]  # the second process saw other rooms
    trained = torch.load("two.pt.state")["state_dict"]["log_scales"].exp()
    assert torch.allclose(dmvc_torch.load_dictionary("two.pt").scales, trained[0])


def test_a_generator_in_a_file_trains_for_bytes_and_the_command_says_whether_it_paid(run):
    Path("own.py").write_text(STEP)
    status, out, _ = run(f"{TRAIN} own.pt --objective bytes --generator own.py:Step --scales 2 --scored 1")
    assert status == 0 and "uniform" in out and dmvc_torch.load_dictionary("own.pt").odd() == [True, True]
    assert run("encode data/b.png -o b.dmvc --codec geometric --dictionary own.pt")[0] == 0
    assert run(f"decode b.dmvc --ref data/a.png --pose {TYPED} -o out.png --dictionary own.pt")[0] == 0
    assert psnr(TARGET, torch.tensor(read_picture("out.png"))) > psnr(TARGET, REFERENCE) + 3


@pytest.mark.slow
def test_two_processes_pool_their_usage_counts(run):
    line = f"{TRAIN} two.pt --objective bytes --fixed --start uniform"
    assert run(f"{line} --devices 2")[0] == run(line.replace("two", "one"))[0] == 0
    both, alone = (torch.load(f"{name}.pt.state")["state_dict"]["tally.shapes"].sum() for name in ("two", "one"))
    assert float(both / alone) == pytest.approx(2, rel=0.1)
