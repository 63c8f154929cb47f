"""Datasets, scored as the papers score them."""

import json
import subprocess
import sys
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest
from scenery import psnr, views

from dmvc_torch import decode_rig, encode
from dmvc_torch.evaluation import dataset
from dmvc_torch.evaluation.protocols import crop_named
from dmvc_torch.evaluation.published import read_published
from dmvc_torch.media.pixels import to_pillow

PAIRS = [views(40, 48, (3, 0), channels=3, seed=seed) for seed in range(2)]
LINE = "evaluate pairs --codec pyramid --together --qualities 50 -o results.json"


@pytest.fixture
def pairs(command):
    for number, pair in enumerate(PAIRS):
        Path(f"pairs/{number}").mkdir(parents=True)
        for name, view in zip(("left", "right"), pair, strict=True):
            to_pillow(view.numpy()).save(f"pairs/{number}/{name}.png")
    Path("theirs.csv").write_text("Figure 5, left\nCodec;sees;BPP;psnr_rgb\nLDMIC;one;0,9;33\nLDMIC;one;0,5;31\n")


@pytest.mark.slow
def test_the_figures_are_the_means_over_all_views_in_compressais_layout(command, pairs):
    assert command(f"{LINE} --plot curves.svg --published theirs.csv --published-on Mars")[0] == 0
    found = json.loads(Path("results.json").read_text())
    results = [each for pair in PAIRS for each in decode_rig([encode(view, "pyramid", 50) for view in pair])]
    assert found["results"]["bpp"] == [pytest.approx(fmean(each.bits_per_pixel for each in results))]
    qualities = map(psnr, [*PAIRS[0], *PAIRS[1]], [each.image for each in results])
    assert found["results"]["psnr-rgb"] == [pytest.approx(fmean(qualities), abs=0.01)]
    assert 0.9 < found["results"]["ms-ssim-rgb"][0] < 1 and len(found["scenes"]) == 2
    assert "HEVC intra 4:4:4" in found["curves"] and "published, for Mars" in Path("curves.svg").read_text()
    assert read_published(Path("results.json"))["dmvc pyramid"][0].psnr == found["results"]["psnr-rgb"][0]


def test_a_rerun_scores_only_the_scenes_that_have_changed(command, pairs, monkeypatch):
    first, scored, score = command(f"{LINE} --no-anchors --json")[1], [], dataset.evaluate_scene
    monkeypatch.setattr(dataset, "evaluate_scene", lambda name, *more: scored.append(name) or score(name, *more))
    assert command(f"{LINE} --no-anchors --json")[1] == first and not scored
    to_pillow(PAIRS[0][0].numpy()).save("pairs/1/left.png")
    assert command(f"{LINE} --no-anchors --json")[1] != first and scored == ["pairs/1/right.png"]


@pytest.mark.slow
def test_two_processes_share_the_scenes_and_one_reports(command, pairs):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--nproc-per-node",
        "2",
        "-m",
        "dmvc_torch",
    ]
    done = subprocess.run(
        [*launch, *LINE.split(), "--no-anchors", "--json"], capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout) == json.loads(command(f"{LINE} --no-anchors --json")[1])
    assert len([*Path("results.json.scenes").iterdir()]) == 2


@pytest.mark.parametrize(
    ("name", "size", "shape", "corner"),
    [("instereo2k", (860, 1080), (832, 1024), (14, 28)), ("cityscapes", (1024, 2048), (704, 1792), (64, 128))],
)
def test_the_crops_are_the_papers(name, size, shape, corner):
    cropped = crop_named(name)(np.indices(size))
    assert cropped.shape[1:] == shape and tuple(cropped[:, 0, 0]) == corner
    assert crop_named("kitti")(np.zeros((3, 375, 1242), np.uint8)).shape == (3, 128, 256)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--crop middlebury", "unknown crop"),
        ("--crop cityscapes", "too small for that crop"),
        ("--codec em", "--together does not apply to the em codec"),
        ("--published theirs.csv", "needs --plot"),
        ("--plot a.png --published pairs/0/left.png", "left.png"),
    ],
)
def test_bad_flags_get_one_line(command, assert_refused, pairs, flags, cause):
    assert_refused(command, f"{LINE} {flags}", cause)


def test_a_kept_result_is_reused_with_a_note_and_not_once_the_priors_code_has_changed(command, pairs):
    def run(width):
        Path("wide.py").write_text(
            "import torch, dmvc_torch\nclass Mine(torch.nn.Module):\n def forward(self, context):\n"
            "  mean = context.select(context.predicted)\n"
            f"  return dmvc_torch.pyramid.Mixture.single(mean, mean * 0 + {width})"
        )
        _, text, notes = command(f"{LINE} --no-anchors --json --prior wide.py:Mine")
        return json.loads(text)["results"]["bpp"][0], "reused 2 of 2" in notes

    first, again, changed = run(1), run(1), run(100)
    assert (first[1], again, changed[1]) == (False, (first[0], True), False) and changed[0] > 1.2 * first[0]


def test_a_black_scene_does_not_lift_the_mean(command, pairs):
    before = json.loads(command(f"{LINE} --no-anchors --json")[1])
    Path("pairs/2").mkdir()
    for name in ("left", "right"):
        to_pillow(np.zeros((3, 40, 48), np.uint8)).save(f"pairs/2/{name}.png")
    _, text, notes = command(f"{LINE} --no-anchors --json")
    assert json.loads(text)["results"] == before["results"] and "left out of the means 1 scene" in notes


def test_published_curves_of_one_name_are_all_drawn_and_labels_stay_text(command, pairs):
    for name, quality in (("a", 31), ("b", 35)):
        Path(f"{name}.csv").write_text(f"codec,bpp,psnr\nBPG,0.5,{quality}\n_$\\frac{name}$,0.6,30\n")
    line = "evaluate pairs/0/left.png --qualities 50 --no-anchors --plot a.svg --published a.csv --published b.csv"
    assert command(f"{line} --published-on $\\x$")[0] == 0
    assert all(each in Path("a.svg").read_text() for each in ("BPG (a.csv)", "BPG (b.csv)", r"_$\fracb$", r"$\x$"))
