"""Disparity and motion of pictures in any form. For batches and gradients, `mrf` takes tensors."""

from torch import Tensor

from dmvc_torch.codecs.camera_inputs import picture_name
from dmvc_torch.codecs.inputs import Picture, as_picture
from dmvc_torch.devices import Device, as_device
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.media.calibration.rectification import RigSource, as_rig
from dmvc_torch.mrf import Disparity, Energy, Motion, motion, stereo
from dmvc_torch.transform.colour import to_grey


def estimate_disparity(
    left: Picture,
    right: Picture,
    *,
    search: tuple[int, int] | None = None,
    energy: Energy = Energy(),
    calibration: RigSource | None = None,
    device: Device = None,
) -> Disparity:
    """Find how far to the left each pixel of the left view lies in the right view.

    Args:
        left: A picture in any form that `encode` takes.
        right: The other view, of the same size.
        search: The (least, most) disparity. By default it is found from the pair.
        energy: The terms to minimise.
        calibration: A calibration file or an `mrf.Rig`, for a pair that is not rectified. The result is then that of
            the rectified left view.
        device: Where to compute. The default is the device of the pictures, or the CPU.

    Returns:
        The disparity in pixels, [H, W], with the occluded pixels and the range that was searched.

    Raises:
        DmvcError: If a picture or the calibration cannot be read, or the sizes differ.

    Example:
        >>> import dmvc_torch
        >>> found = dmvc_torch.estimate_disparity("left.png", "right.png", search=(0, 8))
        >>> round(float(found.disparity.median()))
        3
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
    device: Device = None,
) -> Motion:
    """Find where each pixel of the first frame moves to in the second.

    Args:
        first: A picture in any form that `encode` takes.
        second: The next frame, of the same size.
        reach: The largest motion in pixels. The default is an eighth of the frame.
        energy: The terms to minimise.
        device: Where to compute. The default is the device of the pictures, or the CPU.

    Returns:
        The flow in pixels, [2, H, W], with the occluded pixels.

    Raises:
        DmvcError: If a picture cannot be read, or the sizes differ.

    Example:
        >>> import dmvc_torch
        >>> flow = dmvc_torch.estimate_motion("left.png", "right.png", reach=4).flow
        >>> round(float(flow[0].median()))
        -3
    """
    earlier, later = _as_pair(first, second, ("the first frame", "the second frame"), device)
    return motion(earlier, later, reach, energy)


def _as_pair(first: object, second: object, roles: tuple[str, str], device: Device) -> list[Tensor]:
    names = [picture_name(each, role) for each, role in zip((first, second), roles, strict=True)]
    place = as_device(device, [first, second])
    pictures = [as_picture(each, name).to(place) for each, name in zip((first, second), names, strict=True)]
    sizes = [f"{each.shape[2]}x{each.shape[1]}" for each in pictures]
    if sizes[0] != sizes[1]:
        raise DmvcError(f"{names[1]} has the size {sizes[1]}, not the {sizes[0]} of {names[0]}")
    is_mixed = len(pictures[0]) != len(pictures[1])
    return [(to_grey(each) if is_mixed else each).float() for each in pictures]
