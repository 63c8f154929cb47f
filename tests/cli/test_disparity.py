import json

import numpy as np
import pytest
import torch
from PIL import Image
from scenery import views

import dmvc_torch
from dmvc_torch.media.pixels import to_pillow


@pytest.fixture
def run(command):
    left, right, further = views(32, 64, (-3, 0), (-7, 0), channels=3)
    right[:, 16:] = further[:, 16:]
    for name, view in {"left": left, "right": right, "grey": right[1:2], "small": right[:, :20]}.items():
        to_pillow(view.numpy()).save(f"{name}.png")
    return lambda line: command(f"disparity {line}")


@pytest.mark.parametrize("rest", ["right.png", "grey.png", "right.png --preset paper --search 0:9"])
def test_the_pfm_holds_the_left_views_disparity_upright(run, rest):
    status, out, _ = run(f"left.png {rest} -o out.pfm --save-occlusion hidden.png --json")
    found, hidden = (np.array(Image.open(name)) for name in ("out.pfm", "hidden.png"))
    assert status == 0 and json.loads(out)["width"] == 64
    assert np.median(found[:14]) == pytest.approx(3, abs=0.2) and np.median(found[18:]) == pytest.approx(7, abs=0.2)
    assert hidden[20:, :6].mean() > 220 and hidden[:12, 10:60].mean() < 25


def test_a_png_is_a_colour_picture_with_the_nearest_in_red(run):
    assert run("left.png right.png -o out.png")[0] == 0
    far, near = np.array(Image.open("out.png"))[[6, 26], 30].astype(int)
    assert near[0] > near[2] and far[2] > far[0]


def test_swapped_views_get_a_note(run):
    assert "may be swapped" in run("right.png left.png -o out.pfm")[2]


def test_motion_is_public_and_has_a_picture():
    found = dmvc_torch.estimate_motion(*(to_pillow(each.numpy()) for each in views(32, 48, (3, 0))))
    assert found.flow[:, 16, 20].round().tolist() == [3, 0]
    assert torch.allclose(dmvc_torch.viz.motion_picture(found)[:, 16, 20].float(), torch.tensor([255.0, 0, 0]), atol=40)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("left.png small.png -o out.pfm", "small.png has the size 64x20, not the 64x32 of left.png"),
        ("left.png absent.png -o out.pfm", "cannot read absent.png"),
        ("left.png right.png -o out.txt", ".pfm for the numbers"),
        ("left.png right.png -o left.png", "also an input"),
        ("left.png right.png -o out.pfm --search 9:2", "the least first"),
        ("left.png right.png -o out.pfm --search wide", "LEAST:MOST"),
        ("left.png right.png -o out.pfm --preset best", "unknown preset"),
        ("left.png right.png -o out.pfm --calib absent.txt", "cannot read absent.txt"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(run, assert_refused, line, cause):
    assert_refused(run, line, cause)
