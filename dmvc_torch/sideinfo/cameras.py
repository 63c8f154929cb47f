"""CameraModel models in numpy. A pinhole camera looks along z, with x to the right and y down, as in OpenCV."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

FROM_OPENCV = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # to the axes of a panorama
_UNDISTORTIONS = 12  # fixed-point iterations


@dataclass(frozen=True)
class CameraModel:
    """A camera of a rig. Pixel (0, 0) is the centre of the top left one."""

    name: str
    intrinsics: Array  # [3, 3]
    rotation: Array = field(default_factory=lambda: np.eye(3))  # a point of the rig is rotation @ p + translation here
    translation: Array = field(default_factory=lambda: np.zeros(3))
    model: str = "pinhole"  # or "fisheye", which is equidistant, or "panorama", which has y forward and z up
    distortion: tuple[float, ...] = ()  # k1, k2, p1, p2, k3, k4, k5, k6; for a fisheye, k1 to k4
    size: tuple[float, float] | None = None  # width and height, if known

    @classmethod
    def panorama(cls, width: int = 2, height: int = 1) -> "CameraModel":
        intrinsics = np.array(
            [[width / 2 / np.pi, 0, (width - 1) / 2], [0, height / np.pi, (height - 1) / 2], [0, 0, 1]]
        )
        return cls("", intrinsics, model="panorama", size=(width, height))

    def at_size(self, size: tuple[int, int]) -> "CameraModel":
        """Scale a panorama's camera, which serves pictures of any size. Another stays as it is."""
        if self.model != "panorama":
            return self
        return replace(self, intrinsics=self.panorama(*size).intrinsics, size=size)

    def placed(self, name: str, rotation: Array, translation: Array) -> "CameraModel":
        """Name and place it by a pose into OpenCV's axes, whichever axes it has itself."""
        axes = FROM_OPENCV if self.model == "panorama" else np.eye(3)
        return replace(self, name=name, rotation=axes @ rotation, translation=axes @ translation)

    @property
    def centre(self) -> Array:
        return -self.rotation.T @ self.translation

    def project(self, points: Array) -> Array:
        """Find the pixels [..., 2] of points [..., 3] in this camera's frame. Those behind a pinhole give NaN."""
        x, y, z = np.moveaxis(points, -1, 0)
        if self.model == "panorama":
            plane = np.stack([np.arctan2(x, y), -np.arctan2(z, np.hypot(x, y))], -1)
        elif self.model == "fisheye":
            angle = np.arctan2(radius := np.hypot(x, y) + 1e-12, z)
            plane = points[..., :2] * (angle * self._polynomial(angle**2, self.distortion) / radius)[..., None]
        else:
            plane = self._distorted(points[..., :2] / np.where(z > 0, z, np.nan)[..., None])
        return plane @ self.intrinsics[:2, :2].T + self.intrinsics[:2, 2]

    def rays(self, pixels: Array) -> Array:
        """Invert `project`, for a point at the distance 1."""
        seen = plane = (pixels - self.intrinsics[:2, 2]) @ np.linalg.inv(self.intrinsics[:2, :2]).T
        if self.model == "panorama":
            azimuth, down = np.moveaxis(plane, -1, 0)
            return np.stack([np.cos(down) * np.sin(azimuth), np.cos(down) * np.cos(azimuth), -np.sin(down)], -1)
        for _ in range(_UNDISTORTIONS):
            if self.model == "fisheye":
                plane = seen / self._polynomial((plane**2).sum(-1, keepdims=True), self.distortion)
            else:
                plane = plane + seen - self._distorted(plane)
        radius = np.linalg.norm(plane, axis=-1, keepdims=True) + 1e-12
        angle = radius if self.model == "fisheye" else np.arctan(radius)
        return np.concatenate([plane * np.sin(angle) / radius, np.cos(angle)], -1)

    def _distorted(self, plane: Array) -> Array:
        k1, k2, p1, p2, k3, *divisor = (*self.distortion, *[0.0] * 8)[:8]
        x, y = np.moveaxis(plane, -1, 0)
        square = x * x + y * y
        radial = self._polynomial(square, (k1, k2, k3)) / self._polynomial(square, tuple(divisor))
        tangential = 2 * p1 * x * y + p2 * (square + 2 * x * x), p1 * (square + 2 * y * y) + 2 * p2 * x * y
        return np.stack([x * radial + tangential[0], y * radial + tangential[1]], -1)

    @staticmethod
    def _polynomial(square: Array, coefficients: tuple[float, ...]) -> Array:
        return np.asarray(np.polynomial.polynomial.polyval(square, (1.0, *coefficients)), np.float64)
