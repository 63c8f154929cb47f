"""Reading a rig's cameras from the calibrations of Middlebury, KITTI, EuRoC, Kalibr and OpenCV, or from poses."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.calibration.colmap import find_model, read_model
from dmvc_torch.media.calibration.pose_files import read_poses
from dmvc_torch.media.calibration.pose_tables import TABLE_SUFFIXES
from dmvc_torch.media.calibration.projections import read_projections
from dmvc_torch.media.calibration.reconstructions import read_reconstruction, readable
from dmvc_torch.media.files import read_text
from dmvc_torch.sideinfo.cameras import Array, CameraModel

_YAML, _XML = (".yaml", ".yml"), (".xml",)
_OPENCV_NAMES = {  # as its samples and its documentation call them, in lower case and without underscores
    "matrix": ("m{n}", "k{n}", "cameramatrix{n}", "cameramatrix{side}", "cameramatrix{s}", "k{s}"),
    "distortion": ("d{n}", "distcoeffs{n}", "distcoeffs{side}", "distcoeffs{s}", "d{s}"),
}
_BASE64 = re.compile(r'!!binary|type_id="binary"|\$base64\$')
_MOST_COEFFICIENTS = 14
_PROJECTS = ("reconstruction.json", "sfm_data.json", "transforms.json")
_FISHEYES = ("equidistant", "equi", "fisheye")
_PLAIN_LENSES = ("radtan", "radial-tangential", "plumb_bob", "none")


def read_cameras(path: Path) -> list[CameraModel]:
    """Read two or more cameras from a calibration file, or from a folder that holds one."""
    with readable(path, "calibration"):
        cameras = _read(path)
    if len(cameras) < 2:
        raise DmvcError(f"{path} has {len(cameras)} camera(s); a calibration needs two")
    for each in cameras:
        numbers = np.concatenate([each.intrinsics, each.rotation, each.translation, each.distortion], None)
        if not (np.abs(numbers) < 1e12).all() or abs(np.linalg.det(each.intrinsics)) < 1e-6:
            raise DmvcError(f"{path}: the camera {each.name} has a focal length of 0, or a number that is not finite")
    return cameras


def _read(path: Path) -> list[CameraModel]:
    if (model := find_model(path)) is not None:
        return read_model(model)
    if path.is_file() and path.suffix.lower() == ".json" and "opencv-matrix" in read_text(path):
        return _from_entries(_entries(path), path)
    if path.is_file() and (path.suffix.lower() in TABLE_SUFFIXES or read_reconstruction(path) is not None):
        return [camera for scene in read_poses(path) for camera, _ in scene]
    if path.name == "sensor.yaml" and path.is_file():
        path = path.absolute().parent.parent
    if not path.is_dir():
        return _from_entries(_entries(path), path) if _is_structured(path) else read_projections(path)
    sensors = (each for pattern in ("*/sensor.yaml", "mav0/*/sensor.yaml") for each in sorted(path.glob(pattern)))
    if found := {each.parent.name: own for each in sensors if "intrinsics" in (own := _entries(each))}:
        return [_from_sensor(name, own, np.linalg.inv(_matrix(own["T_BS"], 4, 4))) for name, own in found.items()]
    for pattern in (
        "calib.txt",
        "calib_cam_to_cam.txt",
        "*camchain*.yaml",
        "intrinsics.*ml",
        "intrinsics.json",
        *_PROJECTS,
    ):
        if files := sorted(path.glob(pattern)):
            return _read(files[0])
    raise DmvcError(f"{path} holds no calibration: expected calib.txt, cam0/sensor.yaml, a camchain or a COLMAP model")


def _is_structured(path: Path) -> bool:
    return path.suffix.lower() in _YAML + _XML or read_text(path).startswith(("%YAML", "<?xml"))


def _entries(path: Path) -> dict[str, Any]:
    """Parse YAML or XML, also as people edit them, which OpenCV refuses. Its first line and tags are not quite YAML."""
    if (text := read_text(path)).lstrip().startswith("{") or _BASE64.search(text):
        return _by_opencv(text)
    if text.lstrip().startswith("<"):
        return {each.tag: _from_element(each) for each in ElementTree.fromstring(text.lstrip())}
    import yaml  # here, since a decode does not need it

    text = re.sub(r"^%YAML.*|!!opencv-[\w-]+", "", text, flags=re.MULTILINE)
    try:
        found = yaml.safe_load(text)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise DmvcError(f"{path}{f', line {mark.line + 1}' if mark else ''}: this is not YAML") from None
    return found if isinstance(found, dict) else {}


def _by_opencv(text: str) -> dict[str, Any]:
    """Have OpenCV read the forms that are its own: its dialect of JSON, and base64."""
    import cv2

    def plain(node: Any) -> Any:
        if node.isMap():
            return (
                node.mat().ravel().tolist()
                if "dt" in (keys := node.keys())
                else {k: plain(node.getNode(k)) for k in keys}
            )
        if node.isSeq():
            return [plain(node.at(number)) for number in range(node.size())]
        return node.string() if node.isString() else node.real()

    try:
        storage = cv2.FileStorage(text.lstrip(), cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        return dict(plain(storage.root()))
    except (cv2.error, SystemError):
        raise ValueError("OpenCV cannot parse it") from None


def _from_element(element: ElementTree.Element) -> Any:
    return {each.tag: _from_element(each) for each in element} if len(element) else (element.text or "").split()


def _from_entries(entries: dict[str, Any], path: Path) -> list[CameraModel]:
    if isinstance(entries.get("cam0"), dict):
        cameras: list[CameraModel] = []
        pose = np.eye(4)
        while (name := f"cam{len(cameras)}") in entries:
            pose = _matrix(entries[name]["T_cn_cnm1"], 4, 4) @ pose if cameras else pose
            cameras.append(_from_sensor(name, entries[name], pose))
        return cameras
    for own, other in (("intrinsics", "extrinsics"), ("extrinsics", "intrinsics")):  # OpenCV's sample writes two files
        if own in path.name and (sibling := path.with_name(path.name.replace(own, other))).is_file():
            entries = _entries(sibling) | entries
    return _from_opencv({str(name).lower().replace("_", ""): each for name, each in entries.items()}, path)


def _from_sensor(name: str, entries: Mapping[str, Any], pose: np.ndarray) -> CameraModel:
    """Read a camera as Kalibr and EuRoC describe it. pose: from the rig's frame to its own."""
    model, lens = entries.get("camera_model", "pinhole"), entries.get("distortion_model", "none")
    if model != "pinhole" or lens not in _FISHEYES + _PLAIN_LENSES:
        raise ValueError(
            f"{name} is a {model} camera with {lens} distortion; pinhole with radtan or equidistant is known"
        )
    fu, fv, cu, cv = _matrix(entries["intrinsics"], 4)
    distortion = _matrix(entries.get("distortion_coeffs", entries.get("distortion_coefficients", [])), -1)
    size = _matrix(entries["resolution"], 2) if "resolution" in entries else None
    camera = CameraModel(name, np.array([[fu, 0, cu], [0, fv, cv], [0, 0, 1]]), pose[:3, :3], pose[:3, 3])
    camera = replace(camera, model="fisheye" if lens in _FISHEYES else "pinhole", distortion=tuple(distortion))
    return camera if size is None else replace(camera, size=(size[0], size[1]))


def _from_opencv(entries: Mapping[str, Any], path: Path) -> list[CameraModel]:
    sides = [entries[name] for name in ("imagewidth", "imageheight") if name in entries]
    sides = entries.get("imagesize", entries.get("size", sides))
    size, cameras = _matrix(sides, 2) if sides else None, []
    for n, side in enumerate(("left", "right"), 1):
        spellings = ([each.format(n=n, side=side, s=side[0]) for each in own] for own in _OPENCV_NAMES.values())
        matrix, distortion = (next((entries[each] for each in own if each in entries), ()) for own in spellings)
        if not matrix:
            raise KeyError(f"M{n} or K{n} as OpenCV writes them, and no cam0 as Kalibr does")
        if len(numbers := tuple(_matrix(distortion, -1))) > _MOST_COEFFICIENTS:
            raise ValueError(f"the {side} camera has {len(numbers)} coefficients of distortion, not up to 14")
        camera = CameraModel(side, _matrix(matrix, 3, 3), distortion=numbers)
        if _is_fisheye(entries, numbers, path):
            camera = replace(camera, model="fisheye", short_form=("pinhole", numbers))
        cameras.append(camera if size is None else replace(camera, size=(size[0], size[1])))
    if missing := [name for name in "RT" if name.lower() not in entries]:
        raise KeyError(missing[0])
    return [cameras[0], replace(cameras[1], rotation=_matrix(entries["r"], 3, 3), translation=_matrix(entries["t"], 3))]


def _is_fisheye(entries: Mapping[str, Any], distortion: tuple[float, ...], path: Path) -> bool:
    """OpenCV's files need not say so. Its fisheye module writes four coefficients, and the other at least five."""
    for name, value in entries.items():
        word = str(np.ravel(value)[0]).lower() if "fisheye" in name or "model" in name else ""
        if "fisheye" in name and word:
            return word not in ("0", "0.0", "false")
        if word in _FISHEYES or word in _PLAIN_LENSES:
            return word in _FISHEYES
    if is_fisheye := len(distortion) == 4 and any(distortion):
        notice(f"{path} has four coefficients, as OpenCV's fisheye model has; if it is none, add fisheye_model: 0")
    return is_fisheye


def _matrix(entry: Any, *shape: int) -> Array:
    values = np.array(entry["data"] if isinstance(entry, dict) else entry, np.float64)
    if -1 not in shape and values.size != np.prod(shape):
        raise ValueError(f"it has {values.size} numbers where {'x'.join(map(str, shape))} belong")
    return values.reshape(shape)
