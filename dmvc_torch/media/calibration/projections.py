"""The calibration files of Middlebury and KITTI."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import read_text
from dmvc_torch.sideinfo.cameras import Array, CameraModel

_KITTI_PAIRS = (("p0", "p1"), ("p_rect_00", "p_rect_01"), ("p2", "p3"), ("p_rect_02", "p_rect_03"))
_LINE = re.compile(r"(?:([A-Za-z]\w*)\s*[=:])?(.*)")
_EXPECTED = "Middlebury's cam0, cam1 and baseline, or KITTI's 3x4 matrices P0 and P1"


def read_projections(path: Path) -> list[CameraModel]:
    entries = _Entries(path)
    if "cam0" in entries or "cam1" in entries:
        left, right = (entries.numbers(name, 9).reshape(3, 3) for name in ("cam0", "cam1"))
        shift = -entries.numbers("baseline", 1) * right[:, 0]
        size = [
            entries.numbers(name, 1)[0] for name in ("width", "height") if "width" in entries or "height" in entries
        ]
        cameras = [np.column_stack([left, np.zeros(3)]), np.column_stack([right, shift])]
    elif pair := next((names for names in _KITTI_PAIRS if names[0] in entries or names[1] in entries), None):
        cameras, name = [entries.numbers(name, 12).reshape(3, 4) for name in pair], "s" + pair[0][1:]
        size = list(entries.numbers(name, 2)) if name in entries else []
    else:
        raise DmvcError(f"{path} is no calibration file: expected {_EXPECTED}")
    if size and min(size) < 1:
        raise DmvcError(f"{path} is for pictures of {size[0]:g}x{size[1]:g}")
    if any(abs(np.linalg.det(each[:, :3])) < 1e-9 for each in cameras):
        raise DmvcError(f"{path}: a camera's projection must be a 3x4 matrix of full rank")
    return [_decomposed(f"cam{n}", each, (size[0], size[1]) if size else None) for n, each in enumerate(cameras)]


def _decomposed(name: str, matrix: Array, size: tuple[float, float] | None) -> CameraModel:
    """Split a 3x4 matrix by an RQ decomposition."""
    orthogonal, triangle = np.linalg.qr(matrix[::-1, :3].T)
    intrinsics, rotation = triangle.T[::-1, ::-1], orthogonal.T[::-1]
    signs = np.sign(np.diag(intrinsics))
    intrinsics, rotation = intrinsics * signs, rotation * signs[:, None]
    translation = np.linalg.solve(intrinsics, matrix[:, 3])
    return CameraModel(name, intrinsics / intrinsics[2, 2], rotation, translation, size=size)


class _Entries(dict[str, list[tuple[int, str]]]):
    """By name: each line's number and text. Lines with no name count as P0, P1 and so on."""

    def __init__(self, path: Path) -> None:
        self._path, unnamed = path, 0
        if "\0" in (text := read_text(path)):
            raise DmvcError(f"{path} is no calibration file: it is not text")
        for number, line in enumerate(text.splitlines(), start=1):
            if (match := _LINE.fullmatch(line.partition("#")[0].strip())) and match[0]:
                is_unnamed = not match[1] and bool(re.match(r"[-+.\d]", match[0]))
                self.setdefault(f"p{unnamed}" if is_unnamed else (match[1] or "").lower(), []).append(
                    (number, match[2])
                )
                unnamed += is_unnamed

    def numbers(self, name: str, count: int) -> NDArray[np.float64]:
        label = name.capitalize() if name[0] in "ps" else name
        if name not in self:
            raise DmvcError(f"{self._path} has no {label}: expected {_EXPECTED}")
        (number, text), *others = self[name]
        if others:
            raise DmvcError(f"{self._path}, line {others[0][0]}: {label} is given twice")
        try:
            values = np.array([float(word) for word in re.findall(r"[^\s\[\];,]+", text)])
        except ValueError:
            values = np.zeros(0)
        if len(values) != count or not (np.abs(values) < 1e12).all():
            raise DmvcError(f"{self._path}, line {number}: {label} must be {count} number{'s' * (count > 1)}")
        return values
