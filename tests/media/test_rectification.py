import pytest
import torch

from dmvc_torch import DmvcError, load_rig
from dmvc_torch.mrf import Rig

MIDDLEBURY = """cam0=[1000 0 300; 0 1000 250; 0 0 1]
cam1=[1000 0 332; 0 1000 250; 0 0 1]
doffs=32
baseline=193.0
width=740
height=500
ndisp=70
"""
LEFT, RIGHT = "7.07e+02 0 601.9 0 0 707 183.1 0 0 0 1 0", "707 0 601.9 -379.8 0 707 183.1 0 0 0 1 0"


@pytest.fixture
def load(tmp_path):
    def load(text, size=None, encoding="utf-8"):
        (tmp_path / "calib.txt").write_bytes(text.encode(encoding))
        return load_rig(tmp_path / "calib.txt", size)

    return load


def test_middlebury_gives_its_offset_at_the_size_of_the_pictures(load):
    assert load(MIDDLEBURY) == load(MIDDLEBURY.replace("\n", " \r\n\r\n "), encoding="utf-16") == Rig(offset=32)
    assert load(MIDDLEBURY, (370, 250)) == Rig(offset=16)


@pytest.mark.parametrize(
    "text",
    [
        f"{LEFT}\n{RIGHT}",
        f"P0: {LEFT}\nP1: {RIGHT}\nP2: {LEFT}\nTr: {LEFT}\n",
        f"calib_time: 09-Jan-2012 13:57:47\nS_rect_02: 1226 370\nP_rect_02: {LEFT}\nP_rect_03: {RIGHT}  # colour\n",
    ],
)
def test_kitti_is_a_rectified_pair_in_each_of_its_forms(load, text):
    assert load(text) == load(text, (612, 184)) == Rig()


def test_turned_cameras_give_the_converging_rig_also_for_smaller_pictures(load):
    inner, lines = torch.tensor([[200, 0, 99.5], [0, 200, 49.5], [0, 0, 1]]).double(), []
    for side in (-1, 1):
        sin, cos = side * 5 / 13, 12 / 13
        outer = inner.new_tensor([[cos, 0, sin, -cos * side * 5], [0, 1, 0, 0], [-sin, 0, cos, sin * side * 5]])
        lines.append(" ".join(map(str, (inner @ outer).flatten().tolist())))
    found, expected = load("\n".join(lines), (100, 50)), Rig.converging(100, 10, 12, (49.5, 24.5))
    assert (*found.left, *found.right, found.offset) == pytest.approx(
        (*expected.left, *expected.right, expected.offset), abs=1e-6
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no calibration file"),
        (LEFT, "has no P1"),
        (f"{LEFT}\n{RIGHT} 3", "line 2: P1 must be 12 numbers"),
        (f"{LEFT}\n{LEFT}", "side by side"),
        (MIDDLEBURY.replace("193.0", "nan"), "line 4: baseline must be 1 number"),
        (MIDDLEBURY.replace("193.0", "193,0"), "line 4"),
        (MIDDLEBURY.replace("1000", "0"), "full rank"),
        (MIDDLEBURY + MIDDLEBURY, "line 8: cam0 is given twice"),
        (MIDDLEBURY.replace("740", "0"), "0x500"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(load, text, cause):
    with pytest.raises(DmvcError, match=cause):
        load(text)


KALIBR = """cam0: {intrinsics: [1000, 1000, 300, 250], distortion_model: radtan, distortion_coeffs: [0, 0, 0, 0]}
cam1:
  intrinsics: [1000, 1000, 332, 250]
  T_cn_cnm1: [[1, 0, 0, -0.2], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
"""


def test_any_kind_of_calibration_rectifies_unless_its_lenses_distort(tmp_path):
    (path := tmp_path / "camchain.yaml").write_text(KALIBR)
    assert load_rig(path) == Rig(offset=32)
    path.write_text(KALIBR.replace("[0, 0, 0, 0]", "[-0.2, 0, 0, 0]"))
    with pytest.raises(DmvcError, match="lens distortion"):
        load_rig(path)
