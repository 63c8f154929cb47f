"""Camera models in numpy. A pinhole camera looks along z, with x to the right and y down, as in OpenCV."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial.polynomial import polyval

from dmvc_torch.sideinfo.lenses import LENSES, Array

FROM_OPENCV = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # to the axes of a panorama
_NEWTON_STEPS, _LONGEST_STEP, _NUDGE = 30, 0.2, 1e-7  # the last two in radians


@dataclass(frozen=True)
class CameraModel:
    """A camera of a rig. Pixel (0, 0) is the centre of the top left one."""

    name: str
    intrinsics: Array  # [3, 3]
    rotation: Array = field(default_factory=lambda: np.eye(3))  # a point of the rig is rotation @ p + translation here
    translation: Array = field(default_factory=lambda: np.zeros(3))
    model: str = "pinhole"  # one of `LENSES`, or "panorama", which has y forward and z up
    distortion: tuple[float, ...] = ()  # the model's numbers
    size: tuple[float, float] | None = None  # width and height, if known
    short_form: tuple[str, tuple[float, ...]] | None = None  # see `as_short_form`: another model and its numbers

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
        else:
            plane = self._lens(points)
        return plane @ self.intrinsics[:2, :2].T + self.intrinsics[:2, 2]

    def rays(self, pixels: Array, short_form: bool = False) -> Array:
        """Invert `project`, for a point at the distance 1. short_form: as the decoders of such receipts did."""
        seen = (pixels - self.intrinsics[:2, 2]) @ np.linalg.inv(self.intrinsics[:2, :2]).T
        if self.model == "panorama":
            azimuth, down = np.moveaxis(seen, -1, 0)
            return np.stack([np.cos(down) * np.sin(azimuth), np.cos(down) * np.cos(azimuth), -np.sin(down)], -1)
        return _ray(self._by_fixed_point(seen) if short_form else self._by_newton(seen))

    def as_short_form(self) -> "CameraModel":
        """Return it as the decoder of a short-form receipt read it from the same file."""
        model, distortion = self.short_form or (self.model, self.distortion)
        return replace(self, model=model, distortion=distortion)

    def _lens(self, points: Array) -> Array:
        return LENSES[self.model](points, self.distortion)

    def _by_newton(self, seen: Array) -> Array:
        """Walk out from the axis in bounded steps, so as to stay on the part of the lens that does not fold back."""
        angles = np.zeros_like(seen)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                here = self._lens(_ray(angles))
                along_x, along_y = ((self._lens(_ray(angles + each)) - here) / _NUDGE for each in np.eye(2) * _NUDGE)
                step = np.stack([_cross(seen - here, along_y), _cross(along_x, seen - here)], -1)
                step = np.nan_to_num(step / _cross(along_x, along_y)[..., None], nan=0, posinf=0, neginf=0)
                length = np.linalg.norm(step, axis=-1, keepdims=True)
                if length.max(initial=0) < 1e-9:
                    break
                step *= np.minimum(1, _LONGEST_STEP / (length + 1e-30))
                is_seen = np.isfinite(self._lens(_ray(angles + step))).all(-1, keepdims=True)
                angles = angles + np.where(is_seen, step, step / 8)
        return angles

    def _by_fixed_point(self, seen: Array) -> Array:
        """This diverges under strong pincushion."""
        plane = seen
        for _ in range(12):
            if self.model == "fisheye":
                plane = seen / polyval((plane**2).sum(-1, keepdims=True), (1.0, *self.distortion))
            else:
                plane = plane + seen - self._lens(np.concatenate([plane, np.ones_like(plane[..., :1])], -1))
        radius = np.linalg.norm(plane, axis=-1, keepdims=True) + 1e-12
        return plane if self.model == "fisheye" else plane * (np.arctan(radius) / radius)


def _ray(angles: Array) -> Array:
    """Turn the axis by the length of these vectors [..., 2], towards their direction."""
    angle = np.linalg.norm(angles, axis=-1, keepdims=True)
    return np.concatenate([angles * np.sinc(angle / np.pi), np.cos(angle)], -1)


def _cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
