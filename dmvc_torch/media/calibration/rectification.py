"""Calibration files as the `mrf.Rig` that rectifies a pair."""

import os
from pathlib import Path

import numpy as np
import torch

from dmvc_torch.errors import DmvcError
from dmvc_torch.media.calibration.readers import read_cameras
from dmvc_torch.mrf.rig import Rig

RigSource = Rig | str | os.PathLike[str]


_OFF_CENTRE = 1.25  # a principal point further than this factor from the middle belongs to another size of picture


def load_rig(path: str | os.PathLike[str], size: tuple[int, int] | None = None) -> Rig:
    """Read the geometry of a stereo pair from a calibration.

    Args:
        path: A file or a folder, in any of the forms that `pyramid` takes.
        size: The pictures' (width, height), if they were scaled after the calibration.

    Returns:
        The rig, which rectifies the pair.

    Raises:
        DmvcError: If the file is no calibration, or its cameras are not two pinholes side by side.

    Example:
        >>> import dmvc_torch
        >>> dmvc_torch.load_rig("calib.txt").offset
        0.0
    """
    models = read_cameras(Path(path))
    if len(models) != 2:
        raise DmvcError(f"{path} has {len(models)} cameras; rectifying needs a calibration of just the two")
    if any(each.model != "pinhole" or any(each.distortion) for each in models):
        raise DmvcError(f"{path} has lens distortion, which rectifying does not correct; undistort the pictures first")
    cameras = torch.tensor(np.stack([each.intrinsics @ np.c_[each.rotation, each.translation] for each in models]))
    if size is not None:
        axis = cameras[0, 2, :3]
        middle = (cameras[0, :2, :3] @ axis / (axis @ axis)).tolist()
        factor = size[0] / (2 * middle[0] + 1) if middle[0] > 0 else 1
        factors = [1 if 1 / _OFF_CENTRE < factor < _OFF_CENTRE else factor] * 2
        if models[0].size is not None:
            factors = [now / then for now, then in zip(size, models[0].size, strict=True)]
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
