"""One rig, written in each format, gives the same cameras."""

import struct

import numpy as np
import pytest
from scenery import DATA, needs_data

from dmvc_torch import DmvcError
from dmvc_torch.media.calibration.readers import read_cameras
from dmvc_torch.sideinfo.cameras import CameraModel

K = np.array([[400, 0, 319.5], [0, 410, 239.5], [0, 0, 1]])
R, T = np.array([[0.96, 0, 0.28], [0, 1, 0], [-0.28, 0, 0.96]]), np.array([-0.5, 0.1, 0])
QUATERNION, POSE = (0.98**0.5, 0, 0.02**0.5, 0), np.block([[R, T[:, None]], [0, 0, 0, 1]])
LENS = "camera_model: pinhole, intrinsics: [400, 410, 319.5, 239.5], resolution: [640, 480], distortion_model: radtan"


def numbers(values, between=" "):
    return between.join(map(str, np.ravel(values)))


def opencv_yaml(**matrices):
    entries = (
        f"{name}: !!opencv-matrix\n   dt: d\n   data: [ {numbers(each, ', ')} ]\n" for name, each in matrices.items()
    )
    return "%YAML:1.0\n---\n" + "".join(entries)


def opencv_xml(**matrices):
    entries = (
        f'<{name} type_id="opencv-matrix"><data>\n{numbers(each)}</data></{name}>' for name, each in matrices.items()
    )
    return f'<?xml version="1.0"?>\n<opencv_storage>{"".join(entries)}</opencv_storage>'


def colmap_image(number, pose):
    return struct.pack("<I7dI", number, *pose, 1) + f"{number}.png\0".encode() + struct.pack("<Q2dq", 1, 0, 0, -1)


FORMATS = {
    "calib.txt": {"calib.txt": f"P0: {numbers(K @ np.eye(3, 4))}\nP1: {numbers(K @ POSE[:3])}\n"},
    "camchain.yaml": {"camchain.yaml": f"cam0: {{{LENS}}}\ncam1: {{{LENS}, T_cn_cnm1: {POSE.tolist()}}}\n"},
    "mav0": {
        f"mav0/cam{n}/sensor.yaml": f"%YAML:1.0\n{{{LENS}, T_BS: {{data: [{numbers(pose, ', ')}]}}}}"
        for n, pose in enumerate((np.eye(4), np.linalg.inv(POSE)))
    },
    "intrinsics.yml": {"intrinsics.yml": opencv_yaml(M1=K, M2=K, D1=[0] * 5), "extrinsics.yml": opencv_yaml(R=R, T=T)},
    "stereo.xml": {"stereo.xml": opencv_xml(cameraMatrix1=K, cameraMatrix2=K, R=R, T=T)},
    "text": {
        "text/cameras.txt": "# a note\n1 PINHOLE 640 480 400 410 320 240\n",
        "text/images.txt": f"1 1 0 0 0 0 0 0 1 a b c\n{'1.5 2.5 -1 ' * 4}\n2 {numbers([*QUATERNION, *T])} 1 b.png\n",
    },
    "project": {
        "project/sparse/0/cameras.bin": struct.pack("<QIiQQ4d", 1, 1, 1, 640, 480, 400, 410, 320, 240),
        "project/sparse/0/images.bin": struct.pack("<Q", 2)
        + colmap_image(1, [1] + [0] * 6)
        + colmap_image(2, [*QUATERNION, *T]),
    },
}


def written(folder, name, change=lambda data: data):
    for path, content in FORMATS[name].items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(change(content.encode() if isinstance(content, str) else content))
    return folder / name


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_rig(name, tmp_path):
    for camera, pose in zip(read_cameras(written(tmp_path, name)), (np.eye(4), POSE), strict=True):
        assert np.allclose(camera.intrinsics, K) and not any(camera.distortion)
        assert np.allclose(np.column_stack([camera.rotation, camera.translation]), pose[:3])


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_is_cut_or_changed_is_read_or_refused_in_one_line(name, tmp_path):
    refused = 0
    for place in range(0, 260, 7):
        for change in (lambda data: data[:place], lambda data: data[:place] + b"\xff:" + data[place + 2 :]):  # noqa: B023
            try:
                read_cameras(written(tmp_path, name, change))
            except DmvcError as error:
                refused += 1
                assert "\n" not in str(error)
    assert refused > 10


@pytest.mark.parametrize(
    "camera",
    [
        CameraModel("", K, distortion=(-0.28, 0.07, 1e-3, -1e-3, 0.01)),
        CameraModel("", K, model="fisheye", distortion=(0.05, -0.01)),
        CameraModel.panorama(640, 480).placed("", R, T),
    ],
)
def test_a_pixels_ray_projects_to_that_pixel(camera):
    pixels = np.random.default_rng(0).uniform((40, 40), (600, 440), (50, 2))
    assert np.allclose(camera.project(3 * camera.rays(pixels)), pixels, atol=0.02)


@needs_data
def test_published_calibrations_have_their_baselines():
    first, second = read_cameras(DATA / "test/unrectified/euroc/cam1/sensor.yaml")
    assert np.linalg.norm(first.centre - second.centre) == pytest.approx(0.11, abs=0.001)
    assert [each.name for each in read_cameras(DATA / "test/unrectified/fountain")] == [
        f"000{n}.png" for n in (4, 5, 6)
    ]
