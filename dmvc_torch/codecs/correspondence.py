"""Stereo and motion for pictures as a caller has them. For batches and gradients, `mrf` takes tensors."""

import os
from pathlib import Path

import torch
from torch import Tensor

from dmvc_torch.codecs.inputs import Picture, as_device, as_picture, picture_name
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.calibration import read_calibration
from dmvc_torch.formats.pictures import notice
from dmvc_torch.mrf import Disparity, Energy, Motion, Rig, motion, stereo
from dmvc_torch.transform.colour import to_grey

RigSource = Rig | str | os.PathLike[str]

_OFF_CENTRE = 1.25  # a principal point further than this factor from the middle belongs to another size of picture


def estimate_disparity(
    left: Picture,
    right: Picture,
    *,
    search: tuple[int, int] | None = None,
    energy: Energy = Energy(),
    calibration: RigSource | None = None,
    device: str | torch.device | None = None,
) -> Disparity:
    """The left view's disparity. search: its least and most; by default that is found from the pair.

    With the calibration of a pair that is not rectified, it is that of the rectified left view.
    """
    first, second = _as_pair(left, right, ("the left view", "the right view"), device)
    rig = as_rig(calibration, (first.shape[2], first.shape[1]))
    found = stereo(*rig.rectify(first, second), search, energy)
    if found.occluded.float().mean() > 0.5:
        notice("most pixels have no match: the pair may not be rectified, or the range may be wrong")
    elif found.span[1] + rig.offset < -found.span[0] / 4:
        notice("the disparities are negative: left and right may be swapped")
    return found


def estimate_motion(
    first: Picture,
    second: Picture,
    *,
    reach: int | None = None,
    energy: Energy = Energy(),
    device: str | torch.device | None = None,
) -> Motion:
    """The first frame's motion into the second. reach: in pixels; by default an eighth of the frame."""
    earlier, later = _as_pair(first, second, ("the first frame", "the second frame"), device)
    return motion(earlier, later, reach, energy)


def load_rig(path: str | os.PathLike[str], size: tuple[int, int] | None = None) -> Rig:
    """From a Middlebury or KITTI calibration file. size: the pictures' width and height, if they were scaled since."""
    calibration = read_calibration(Path(path))
    cameras = torch.from_numpy(calibration.cameras)
    if size is not None:
        axis = cameras[0, 2, :3]
        middle = (cameras[0, :2, :3] @ axis / (axis @ axis)).tolist()
        factor = size[0] / (2 * middle[0] + 1) if middle[0] > 0 else 1
        factors = [1 if 1 / _OFF_CENTRE < factor < _OFF_CENTRE else factor] * 2
        if calibration.size is not None:
            factors = [now / then for now, then in zip(size, calibration.size, strict=True)]
        x, y = factors
        cameras = cameras.new_tensor([[x, 0, (x - 1) / 2], [0, y, (y - 1) / 2], [0, 0, 1]]) @ cameras
    try:
        return Rig.from_cameras(*cameras)
    except DmvcError as error:
        raise DmvcError(f"{path}: {error}") from None


def as_rig(source: object, size: tuple[int, int]) -> Rig:
    if isinstance(source, str | os.PathLike):
        return load_rig(source, size)
    if source is not None and not isinstance(source, Rig):
        raise DmvcError(f"the calibration is a {type(source).__name__}; pass a path or an mrf.Rig")
    return source or Rig()


def _as_pair(first: object, second: object, roles: tuple[str, str], device: str | torch.device | None) -> list[Tensor]:
    names = [picture_name(each, role) for each, role in zip((first, second), roles, strict=True)]
    place = as_device(device, [first, second])
    pictures = [as_picture(each, name).to(place) for each, name in zip((first, second), names, strict=True)]
    sizes = [f"{each.shape[2]}x{each.shape[1]}" for each in pictures]
    if sizes[0] != sizes[1]:
        raise DmvcError(f"{names[1]} has the size {sizes[1]}, not the {sizes[0]} of {names[0]}")
    is_mixed = len(pictures[0]) != len(pictures[1])
    return [(to_grey(each) if is_mixed else each).float() for each in pictures]
