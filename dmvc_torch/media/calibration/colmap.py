"""The cameras of a COLMAP model, in its text or its binary form."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dmvc_torch.media.calibration.rotations import from_quaternion
from dmvc_torch.media.files import read_file, read_text
from dmvc_torch.sideinfo.cameras import CameraModel

# In the order of their numbers: how many focal lengths and coefficients of distortion each has, if it is known.
_MODELS = {
    "SIMPLE_PINHOLE": (1, 0),
    "PINHOLE": (2, 0),
    "SIMPLE_RADIAL": (1, 1),
    "RADIAL": (1, 2),
    "OPENCV": (2, 4),
    "OPENCV_FISHEYE": (2, 4),
    "FULL_OPENCV": (2, 8),
    "FOV": None,
    "SIMPLE_RADIAL_FISHEYE": (1, 1),
    "RADIAL_FISHEYE": (1, 2),
}
# COLMAP's own model of a panorama, and those of its forks, by their numbers: each with its count of parameters.
_PANORAMAS = {17: ("EQUIRECTANGULAR", 2), 11: ("SPHERE", 3)}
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
            kinds, views = dict(_binary_cameras(read_file(lenses))), list(_binary_images(read_file(images)))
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
    if "SPHER" in model or model == _PANORAMAS[17][0]:
        return CameraModel.panorama()
    if (counts := _MODELS.get(model)) is None:
        raise ValueError(f"the camera model {model} is not known")
    if len(values := [*map(float, numbers)]) != sum(counts) + 2:
        raise ValueError(f"a {model} camera has {sum(counts) + 2} parameters, not {len(values)}")
    focal, (x, y), distortion = values[: counts[0]], values[counts[0] : counts[0] + 2], values[counts[0] + 2 :]
    intrinsics = np.array([[focal[0], 0, x - 0.5], [0, focal[-1], y - 0.5], [0, 0, 1]])  # its first centre is at 1/2
    kind = "fisheye" if "FISHEYE" in model else "pinhole"
    return CameraModel("", intrinsics, model=kind, distortion=tuple(distortion), size=(int(width), int(height)))


def _lines(path: Path) -> list[list[str]]:
    return [row for line in read_text(path).splitlines() if (row := line.split()) and not row[0].startswith("#")]


def _is_image(row: list[str]) -> bool:
    """Tell an image's line from that of its points, which may be empty and so is not counted on."""
    return len(row) >= 10 and (len(row) % 3 != 0 or not row[-1].lstrip("-").isdigit())


def _binary_cameras(data: bytes) -> Iterator[tuple[int, CameraModel]]:
    place = 8
    for _ in range(struct.unpack_from("<Q", data)[0]):
        number, kind, width, height = struct.unpack_from("<IiQQ", data, place)
        model = [*_MODELS][kind] if 0 <= kind < len(_MODELS) else f"number {kind}"
        count = sum(_MODELS.get(model) or ()) + 2
        if kind in _PANORAMAS and (kind == 17 or width == 2 * height):  # in COLMAP itself, 11 is a fisheye
            model, count = _PANORAMAS[kind]
        yield number, _camera(model, width, height, struct.unpack_from(f"<{count}d", data, place + 24))
        place += 24 + 8 * count


def _binary_images(data: bytes) -> Iterator[_Image]:
    place = 8
    for _ in range(struct.unpack_from("<Q", data)[0]):
        _, *pose, camera = struct.unpack_from("<I7dI", data, place)
        end = data.index(0, place + 64)
        yield data[place + 64 : end].decode(errors="replace"), pose, camera
        place = min(len(data), end + 9 + _POINT_BYTES * struct.unpack_from("<Q", data, end + 1)[0])
