"""The cameras that reconstructions and trajectories hold: of COLMAP, OpenSfM, OpenMVG, nerfstudio and TUM.

A reader returns a list of cameras for each scene. Bad content is a `ValueError`, a `KeyError` or the like.
"""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.calibration.colmap import find_model, read_model
from dmvc_torch.media.calibration.rotations import from_matrix, from_quaternion, from_vector
from dmvc_torch.media.files import read_json, read_text
from dmvc_torch.sideinfo.cameras import Array, CameraModel

Scenes = list[list[CameraModel]]

_NAMES = re.compile(
    r"(reconstruction|sfm_data\w*|transforms)\.json|images\.(txt|bin)|(\w*traj\w*|groundtruth|poses?)\.txt|.*\.tum",
    re.I,
)
_TRAJECTORIES = (".txt", ".tum")
_FROM_OPENGL = np.diag([1.0, -1, -1])
_FIRST_OF_TYPE = 2**31  # is added to OpenMVG's number for a type where it names that type


def is_reconstruction(path: Path) -> bool:
    """Tell by its name whether a file in a dataset is one."""
    if not _NAMES.fullmatch(path.name) or not path.is_file():
        return False
    if path.stem == "images":
        return path.with_stem("cameras").is_file()
    return path.suffix.lower() not in _TRAJECTORIES or is_trajectory(path)


def is_trajectory(path: Path) -> bool:
    """Tell by its first line whether a file is TUM's, whose cameras are named by their times."""
    if path.suffix.lower() not in _TRAJECTORIES or path.stem in ("images", "cameras", "points3D"):
        return False
    first = next(_rows(path), (0, []))[1]
    return len(first) == 8 and bool(re.fullmatch(r"[\d.eE+]+", first[0]))


def read_reconstruction(path: Path) -> Scenes | None:
    """Read a file or a COLMAP folder. Returns None if it is of none of these kinds."""
    with readable(path, "reconstruction"):
        if (model := find_model(path)) is not None:
            return [read_model(model)]
        if path.suffix.lower() == ".json":
            return _from_json(read_json(path))
        if path.suffix.lower() == ".bin" and path.stem.startswith("sfm_data"):
            raise ValueError("convert it to JSON, with openMVG_main_ConvertSfM_DataFormat")
        return [_from_trajectory(path)] if is_trajectory(path) else None


@contextmanager
def readable(path: Path, kind: str) -> Iterator[None]:
    """Turn what a reader raises on bad content into one line."""
    try:
        yield
    except DmvcError:
        raise
    except (
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        ElementTree.ParseError,
    ) as error:
        cause = f"it has no {error.args[0]}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise DmvcError(f"{path} is no {kind} that can be read: {cause}") from None


def _from_json(content: Any) -> Scenes | None:
    first = content[0] if isinstance(content, list) and content else content
    if not isinstance(first, dict):
        return None
    if "shots" in first:
        return [_from_opensfm(each) for each in (content if isinstance(content, list) else [content])]
    if "views" in first and "intrinsics" in first:
        return [_from_openmvg(first)]
    if isinstance(frames := first.get("frames"), list) and frames and "transform_matrix" in frames[0]:
        return [[_from_nerfstudio(first | each) for each in frames]]
    return None


def _from_opensfm(scene: Mapping[str, Any]) -> list[CameraModel]:
    """A shot leads from the world to OpenCV's axes. Lenses are in units of the longer side, from the middle."""

    def lens(own: Mapping[str, Any]) -> CameraModel:
        if (kind := own.get("projection_type", "perspective")) in ("spherical", "equirectangular"):
            return CameraModel.panorama()
        size = np.array([own["width"], own["height"]])
        focal = [own.get(f"focal_{axis}") or own["focal"] for axis in "xy"]
        centre = np.array([own.get(f"c_{axis}", 0) for axis in "xy"]) * size.max() + (size - 1) / 2
        return _lens(np.array(focal) * size.max(), centre, size, "fisheye" in kind, own)

    return [
        lens(scene["cameras"][shot["camera"]]).placed(name, from_vector(shot["rotation"]), _point(shot["translation"]))
        for name, shot in sorted(scene["shots"].items())
    ]


def _from_openmvg(content: Mapping[str, Any]) -> list[CameraModel]:
    """A pose is a rotation from the world to OpenCV's axes, and a centre. A view may have none."""
    kinds, lenses = dict[int, str](), dict[int, CameraModel]()
    for entry in content["intrinsics"]:
        number = entry["value"].get("polymorphic_id", 0) % _FIRST_OF_TYPE
        kind = kinds[number] = entry["value"].get("polymorphic_name") or kinds[number]
        own = entry["value"]["ptr_wrapper"]["data"]
        own = own.get("value0", {}) | own
        if kind == "spherical":
            lenses[entry["key"]] = CameraModel.panorama()
        else:
            listed: list[float] = next(
                (own[key] for key in ("disto_k1", "disto_k3", "disto_t2", "fisheye") if key in own), []
            )
            names = ("k1", "k2", "k3", "k4") if kind == "fisheye" else ("k1", "k2", "k3", "p1", "p2")
            distortion, size = dict(zip(names, listed, strict=False)), (own["width"], own["height"])
            lenses[entry["key"]] = _lens(
                [own["focal_length"]] * 2, own["principal_point"], size, kind == "fisheye", distortion
            )
    poses, cameras = {each["key"]: each["value"] for each in content.get("extrinsics", [])}, []
    for view in (each["value"]["ptr_wrapper"]["data"] for each in content["views"]):
        if (pose := poses.get(view["id_pose"])) is not None:
            name = "/".join(filter(None, (view.get("local_path", "").strip("/"), view["filename"].lstrip("/"))))
            cameras.append(_at(lenses[view["id_intrinsic"]], name, from_matrix(pose["rotation"]).T, pose["center"]))
    return cameras


def _from_nerfstudio(frame: Mapping[str, Any]) -> CameraModel:
    """A matrix leads from OpenGL's axes to the world. frame: with the file's own entries where it has none."""
    matrix, model = np.array(frame["transform_matrix"], np.float64), frame.get("camera_model", "")
    if model == "EQUIRECTANGULAR" or not (model or frame.keys() & {"fl_x", "camera_angle_x"}):
        lens = CameraModel.panorama()
    else:
        if not frame.keys() >= {"w", "h"}:
            raise ValueError("it is of ordinary pinhole pictures, and does not give their size")
        size = frame["w"], frame["h"]
        focal = frame.get("fl_x") or size[0] / 2 / math.tan(frame["camera_angle_x"] / 2)
        centre = frame.get("cx", size[0] / 2) - 0.5, frame.get("cy", size[1] / 2) - 0.5
        focals = focal, frame.get("fl_y", focal)
        listed = dict(zip(("k1", "k2", "k3", "k4", "p1", "p2"), frame.get("distortion_params", ()), strict=False))
        lens = _lens(focals, centre, size, "FISHEYE" in model.upper() or bool(frame.get("is_fisheye")), listed or frame)
        earlier = _lens(focals, centre, size, "FISHEYE" in model, frame)
        lens = replace(lens, short_form=(earlier.model, earlier.distortion))
    return _at(lens, frame["file_path"].removeprefix("./"), from_matrix(matrix[:3, :3]) @ _FROM_OPENGL, matrix[:3, 3])


def _from_trajectory(path: Path) -> list[CameraModel]:
    """A line is a time, a centre, and a quaternion (x, y, z, w) from OpenCV's axes to the world."""
    cameras = []
    for number, (time, *numbers) in _rows(path):
        try:
            *centre, x, y, z, w = map(float, numbers)
            cameras.append(_at(CameraModel.panorama(), time, from_quaternion([w, x, y, z]), centre))
            float(time)
        except ValueError:
            raise ValueError(f"line {number} is not a time, a position and a quaternion") from None
    return cameras


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    lines = enumerate(read_text(path).rstrip("\x1a").splitlines(), start=1)
    return ((number, row) for number, line in lines if (row := line.partition("#")[0].split()))


def _at(lens: CameraModel, name: str, to_world: Array, centre: Any) -> CameraModel:
    return lens.placed(name, to_world.T, -to_world.T @ _point(centre))


def _point(numbers: Any) -> Array:
    if (point := np.array(numbers, np.float64)).shape != (3,) or not np.isfinite(point).all():
        raise ValueError("a position is not three finite numbers")
    return point


def _lens(focal: Any, centre: Any, size: Any, fisheye: bool, distortion: Mapping[str, Any]) -> CameraModel:
    intrinsics = np.array([[focal[0], 0, centre[0]], [0, focal[1], centre[1]], [0, 0, 1]], np.float64)
    names = ("k1", "k2", "k3", "k4") if fisheye else ("k1", "k2", "p1", "p2", "k3")
    coefficients, model = tuple(float(distortion.get(name, 0)) for name in names), "fisheye" if fisheye else "pinhole"
    return CameraModel("", intrinsics, model=model, distortion=coefficients, size=(int(size[0]), int(size[1])))
