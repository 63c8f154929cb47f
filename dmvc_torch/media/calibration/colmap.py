"""The cameras of a COLMAP model, in its text or its binary form."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from dmvc_torch.media.calibration.rotations import from_quaternion
from dmvc_torch.media.files import read_file, read_text
from dmvc_torch.sideinfo.cameras import CameraModel

# In the order of their numbers: each one's lens, and how many focal lengths and numbers of distortion it has.
_MODELS = {
    "SIMPLE_PINHOLE": ("pinhole", 1, 0),
    "PINHOLE": ("pinhole", 2, 0),
    "SIMPLE_RADIAL": ("pinhole", 1, 1),
    "RADIAL": ("pinhole", 1, 2),
    "OPENCV": ("pinhole", 2, 4),
    "OPENCV_FISHEYE": ("fisheye", 2, 4),
    "FULL_OPENCV": ("pinhole", 2, 8),
    "FOV": ("field_of_view", 2, 1),
    "SIMPLE_RADIAL_FISHEYE": ("fisheye", 1, 1),
    "RADIAL_FISHEYE": ("fisheye", 1, 2),
    "THIN_PRISM_FISHEYE": ("thin_prism_fisheye", 2, 8),
    "RAD_TAN_THIN_PRISM_FISHEYE": ("rad_tan_thin_prism_fisheye", 2, 12),
    "SIMPLE_DIVISION": ("division", 1, 1),
    "DIVISION": ("division", 2, 1),
    "SIMPLE_FISHEYE": ("fisheye", 1, 0),
    "FISHEYE": ("fisheye", 2, 0),
    "EUCM": ("enhanced_unified", 2, 2),
    "EQUIRECTANGULAR": ("panorama", 0, 0),
}
_SPHERE_OF_FORKS = 11, 3  # its number, which COLMAP itself has given to a fisheye, and its count of parameters
_FILES = [f"{name}.{form}" for name in ("cameras", "images", "points3D") for form in ("txt", "bin")]
_POINT_BYTES = 24

_Image = tuple[str, Sequence[float], int]  # its name, its quaternion and translation, and its camera


def find_model(path: Path) -> Path | None:
    """Find a model's file of images, from any of its files, its folder, or the project's folder."""
    folders = [path.parent] if path.name in _FILES else [path, path / "0", path / "sparse", path / "sparse" / "0"]
    return next(
        (file for each in folders for form in ("txt", "bin") if (file := each / f"images.{form}").is_file()), None
    )


def read_model(images: Path) -> list[CameraModel]:
    """Read one camera for each registered image, under that image's name. Bad content is a `ValueError`."""
    lenses = images.with_stem("cameras")
    try:
        if images.suffix == ".bin":
            kinds, views = _binary_cameras(read_file(lenses)), list(_binary_images(read_file(images)))
        else:
            kinds = {int(n): _camera(model, w, h, rest) for n, model, w, h, *rest in _lines(lenses)}
            views = [
                (" ".join(row[9:]), [*map(float, row[1:8])], int(row[8])) for row in _lines(images) if _is_image(row)
            ]
    except struct.error:
        raise ValueError("it is cut short") from None
    if unknown := [number for *_, number in views if number not in kinds]:
        raise KeyError(f"camera {unknown[0]}")
    return [
        kinds[number].placed(name, from_quaternion(pose[:4]), np.array(pose[4:]))
        for name, pose, number in sorted(views)
    ]


def _camera(model: str, width: str | int, height: str | int, numbers: Sequence[str | float]) -> CameraModel:
    if "SPHER" in model or model == "EQUIRECTANGULAR":
        return CameraModel.panorama()
    if model not in _MODELS:
        raise ValueError(f"the camera model {model} is not known")
    kind, *counts = _MODELS[model]
    if len(values := [*map(float, numbers)]) != sum(counts) + 2:
        raise ValueError(f"a {model} camera has {sum(counts) + 2} parameters, not {len(values)}")
    focal, (x, y), distortion = values[: counts[0]], values[counts[0] : counts[0] + 2], values[counts[0] + 2 :]
    intrinsics = np.array([[focal[0], 0, x - 0.5], [0, focal[-1], y - 0.5], [0, 0, 1]])  # its first centre is at 1/2
    return CameraModel("", intrinsics, model=kind, distortion=tuple(distortion), size=(int(width), int(height)))


def _lines(path: Path) -> list[list[str]]:
    return [row for line in read_text(path).splitlines() if (row := line.split()) and not row[0].startswith("#")]


def _is_image(row: list[str]) -> bool:
    """Tell an image's line from that of its points, which may be empty and so is not counted on."""
    return len(row) >= 10 and (len(row) % 3 != 0 or not row[-1].lstrip("-").isdigit())


def _binary_cameras(data: bytes, of_fork: bool = False) -> dict[int, CameraModel]:
    """Only the file's length tells a fork's from COLMAP's own."""
    place, found = 8, {}
    for _ in range(struct.unpack_from("<Q", data)[0]):
        number, kind, width, height = struct.unpack_from("<IiQQ", data, place)
        model = [*_MODELS][kind] if 0 <= kind < len(_MODELS) else f"number {kind}"
        count = sum(_MODELS.get(model, ("", 0, 0))[1:]) + 2
        if kind == _SPHERE_OF_FORKS[0] and width == 2 * height:
            if of_fork:
                model, count = "SPHERE", _SPHERE_OF_FORKS[1]
            else:
                with suppress(struct.error, ValueError):
                    return _binary_cameras(data, of_fork=True)
        found[number] = _camera(model, width, height, struct.unpack_from(f"<{count}d", data, place + 24))
        place += 24 + 8 * count
    if place < len(data):
        raise ValueError("it has data after its last camera")
    return found


def _binary_images(data: bytes) -> Iterator[_Image]:
    place = 8
    for _ in range(struct.unpack_from("<Q", data)[0]):
        _, *pose, camera = struct.unpack_from("<I7dI", data, place)
        end = data.index(0, place + 64)
        yield data[place + 64 : end].decode(errors="replace"), pose, camera
        place = min(len(data), end + 9 + _POINT_BYTES * struct.unpack_from("<Q", data, end + 1)[0])
