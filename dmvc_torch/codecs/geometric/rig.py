"""The references' poses, as the whole numbers that a received stream holds. A live decoder uses the same numbers."""

import torch

from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.streams.stream import Receipt

_LONGEST_AXIS = 128  # only the baseline's direction matters, and the decoder refines it
_PER_DEGREE = 10
_PER_POSE = 6


def pose_settings(poses: list[Pose], references: int, receipt: Receipt | None) -> tuple[int, ...]:
    """Round the given poses to the numbers of a receipt, and check them against the stream's receipt, if any."""
    if receipt is not None and len(receipt.settings) != _PER_POSE * references:
        raise damaged("it does not hold one pose for each reference")
    if receipt is not None and not poses:
        return receipt.settings
    if not poses and references:
        raise DmvcError("the pose is missing: give --pose X,Y,Z, the coded camera's place as seen from the reference")
    settings = tuple(number for pose in poses for number in _numbers(pose))
    if receipt is not None and settings != receipt.settings:
        raise DmvcError("the stream was received with another pose; leave the pose out, as the stream holds it")
    return settings


def settings_poses(settings: tuple[int, ...]) -> list[Pose]:
    rows = [settings[start : start + _PER_POSE] for start in range(0, len(settings), _PER_POSE)]
    if not all(any(row[:3]) for row in rows):
        raise damaged("it holds a pose of zero length")
    return [Pose.of(*row[:3], *(angle / _PER_DEGREE for angle in row[3:])) for row in rows]


def _numbers(pose: Pose) -> list[int]:
    direction = pose.translation / pose.translation.abs().max() * _LONGEST_AXIS
    # The nudge keeps a typed value such as 0.25 degrees from rounding either way with the machine.
    numbers = (torch.cat([direction, pose.angles() * _PER_DEGREE]) + 1e-6).round().long().tolist()
    half_turn = 180 * _PER_DEGREE
    return [*numbers[:3], *(half_turn - (half_turn - angle) % (2 * half_turn) for angle in numbers[3:])]
