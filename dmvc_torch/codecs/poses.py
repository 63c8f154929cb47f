"""A caller's panoramas and their poses, checked."""

from numbers import Real

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.calibration.pose_tables import POSE_FORM, parse_pose
from dmvc_torch.sphere.epipolar import Pose

LEAST_ROWS = 16
_ASPECT_TOLERANCE = 0.03  # stitchers crop a few pixels


def is_twice_as_wide(height: int, width: int) -> bool:
    return abs(width / (2 * height) - 1) <= _ASPECT_TOLERANCE


def is_panorama(height: int, width: int) -> bool:
    return is_twice_as_wide(height, width) and height >= LEAST_ROWS


def require_panorama(picture: Tensor, name: str) -> None:
    height, width = picture.shape[-2:]
    if not is_panorama(height, width):
        raise DmvcError(
            f"{name} is {width}x{height}, so it cannot be a panorama: an equirectangular picture is twice as wide as "
            f"high, and at least {2 * LEAST_ROWS}x{LEAST_ROWS}"
        )


def require_poses(poses: list[Pose], references: int) -> None:
    if poses and len(poses) != references:
        raise DmvcError(
            f"each reference needs one pose, but there are {references} reference(s) and {len(poses)} pose(s)"
        )


def as_pose(pose: object) -> Pose:
    """One pose with a direction, in float64 on the CPU."""
    if isinstance(pose, Pose):
        pose = pose.apply(lambda values: values.detach().cpu().double())
        if (pose.rotation.shape, pose.translation.shape) != ((3, 3), (3,)) or not _is_rigid(pose):
            raise DmvcError("a Pose needs one rotation matrix [3, 3] and one finite translation [3]")
    else:
        numbers = parse_pose(pose) if isinstance(pose, str) else pose.tolist() if hasattr(pose, "tolist") else pose
        if not _is_numbers(numbers) or len(numbers) not in (3, 6):  # type: ignore[arg-type]
            raise DmvcError(f"a pose is {POSE_FORM} in metres and degrees, or a sphere.Pose, not {pose!r}")
        pose = Pose.of(*numbers)  # type: ignore[misc]
    if not pose.translation.any():
        raise DmvcError("the pose has zero length: cameras at one place have no epipolar geometry")
    return pose


def as_poses(poses: object) -> list[Pose]:
    """Several poses, a single one, or None."""
    if poses is None:
        return []
    given = poses.tolist() if hasattr(poses, "tolist") else poses
    several = isinstance(given, list | tuple) and not (given and _is_numbers(given))
    return [as_pose(each) for each in (given if several else [given])]  # type: ignore[union-attr]


def _is_numbers(values: object) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, Real) for value in values)


def _is_rigid(pose: Pose) -> bool:
    rotation = pose.rotation
    is_rotation = torch.allclose(rotation @ rotation.T, torch.eye(3).double(), atol=1e-3) and rotation.det() > 0
    return bool(is_rotation and pose.translation.isfinite().all())
