"""Lenses project as the libraries that write their files do."""

import json
import struct

import cv2
import numpy as np
import pytest

from dmvc_torch.media.calibration.readers import read_cameras
from dmvc_torch.sideinfo.cameras import CameraModel

K = np.array([[100.0, 0, 64], [0, 90, 32], [0, 0, 1]])
POINTS = np.array([[0.4, -0.3, 1], [-0.7, 0.2, 1], [0.01, 0.5, 1]])
NUMBERS = [0.11, -0.05, 0.02, -0.03, 0.01, 0.004, 0.006, -0.007, 0.008, -0.002, 0.003, 0.005, 0.04, -0.06]
# In the order of their numbers: the counts of focal lengths and other numbers, and where pycolmap 4.2 sees POINTS[0].
COLMAP = {
    "SIMPLE_PINHOLE": (1, 0, 104.00000, 2.00000),
    "PINHOLE": (2, 0, 104.00000, 5.00000),
    "SIMPLE_RADIAL": (1, 1, 105.10000, 1.17500),
    "RADIAL": (1, 2, 104.97500, 1.26875),
    "OPENCV": (2, 4, 102.78500, 5.76387),
    "OPENCV_FISHEYE": (2, 4, 101.88819, 6.42547),
    "FULL_OPENCV": (2, 8, 102.73945, 5.79462),
    "FOV": (2, 1, 104.00000, 5.00000),
    "SIMPLE_RADIAL_FISHEYE": (1, 1, 101.96890, 3.52332),
    "RADIAL_FISHEYE": (1, 2, 101.88320, 3.58760),
    "THIN_PRISM_FISHEYE": (2, 8, 100.13305, 7.51345),
    "RAD_TAN_THIN_PRISM_FISHEYE": (2, 12, 102.51533, 6.14922),
    "SIMPLE_DIVISION": (1, 1, 105.16501, 1.12624),
    "DIVISION": (2, 1, 105.16501, 4.21362),
    "SIMPLE_FISHEYE": (1, 0, 101.09181, 4.18114),
    "FISHEYE": (2, 0, 101.09181, 6.96303),
    "EUCM": (2, 2, 101.12313, 6.94189),
}


def inverts(camera):
    return np.allclose(
        camera.rays(camera.project(POINTS)), POINTS / np.linalg.norm(POINTS, axis=1, keepdims=True), atol=1e-6
    )


@pytest.mark.parametrize("form", ["txt", "bin"])
@pytest.mark.parametrize("model", COLMAP)
def test_each_of_colmaps_models(tmp_path, model, form):
    focals, count, *seen = COLMAP[model]
    numbers = [*[100, 90][:focals], 64, 32, *{"FOV": [0.9], "EUCM": [0.6, 1.1]}.get(model, NUMBERS[:count])]
    if form == "txt":
        (tmp_path / "cameras.txt").write_text(f"1 {model} 128 64 {' '.join(map(str, numbers))}\n")
        (tmp_path / "images.txt").write_text("1 1 0 0 0 0 0 0 1 a.png\n\n2 1 0 0 0 1 0 0 1 b.png\n\n")
    else:
        lens = struct.pack(f"<QIiQQ{len(numbers)}d", 1, 1, [*COLMAP].index(model), 128, 64, *numbers)
        views = (struct.pack("<I7dI", n, 1, 0, 0, 0, n, 0, 0, 1) + b"%d.png" % n + bytes(9) for n in (1, 2))
        (tmp_path / "cameras.bin").write_bytes(lens)
        (tmp_path / "images.bin").write_bytes(struct.pack("<Q", 2) + b"".join(views))
    camera = read_cameras(tmp_path)[0]
    assert camera.project(POINTS[0]) + 0.5 == pytest.approx(seen, abs=1e-4) and inverts(camera)


@pytest.mark.parametrize(("count", "said"), [(4, None), (4, 1), (4, 0), (5, None), (8, None), (12, None), (14, None)])
@pytest.mark.parametrize("name", ["a.yml", "a.xml", "a.json", "a.yml?base64", "a.xml?base64", "a.json?base64"])
@pytest.mark.filterwarnings("ignore:.*four coefficients")
def test_each_form_that_opencv_writes(tmp_path, name, count, said):
    storage, numbers = cv2.FileStorage(str(tmp_path / name), cv2.FILE_STORAGE_WRITE), np.array([NUMBERS[:count]])
    for key, value in {"K1": K, "K2": K, "D1": numbers, "D2": numbers, "R": np.eye(3), "T": np.ones((3, 1))}.items():
        storage.write(key, value)
    said is None or storage.write("fisheye_model", said)
    storage.release()
    project = cv2.fisheye.projectPoints if count == 4 and said != 0 else cv2.projectPoints
    camera = read_cameras(tmp_path / name.partition("?")[0])[0]
    assert np.allclose(camera.project(POINTS), project(POINTS[:, None], np.zeros(3), np.zeros(3), K, numbers)[0][:, 0])
    assert inverts(camera)


@pytest.mark.parametrize("fisheye", [False, True])
def test_nerfstudios_list_of_coefficients_and_its_flag(tmp_path, fisheye):
    frames = [{"file_path": f"{n}.png", "transform_matrix": np.eye(4).tolist()} for n in range(2)]
    lens = {"fl_x": 100, "fl_y": 90, "cx": 64.5, "cy": 32.5, "w": 128, "h": 64, "is_fisheye": fisheye}
    (path := tmp_path / "transforms.json").write_text(
        json.dumps(lens | {"distortion_params": NUMBERS[:6], "frames": frames})
    )
    project, order = (cv2.fisheye.projectPoints, [0, 1, 2, 3]) if fisheye else (cv2.projectPoints, [0, 1, 4, 5, 2])
    seen = project(POINTS[:, None], np.zeros(3), np.zeros(3), K, np.array(NUMBERS)[order])[0][:, 0]
    assert np.allclose(read_cameras(path)[0].project(POINTS), seen)


@pytest.mark.parametrize("distortion", [(0.9, 0.6), (3.0,), (-0.3, 0.1)])
def test_rays_invert_a_strong_lens(distortion):
    assert inverts(CameraModel("", K, distortion=distortion))
