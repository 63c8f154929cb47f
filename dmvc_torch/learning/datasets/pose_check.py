"""Checking a caller's poses against the pictures, since each tool has its own axes."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.api.poses import estimate_pose
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.relative_pose import OnlyTurnedError, UnrelatedError

_CHECKED = 6  # pairs
_FITTING = (3.0, 12.0)  # degrees of rotation and of direction. The decoder refines a pose that is a little off
_WORDS = ("right", "forward", "up"), ("left", "back", "down")


@dataclass(frozen=True)
class Reading:
    """A way to read a file's poses."""

    axes: Tensor  # [3, 3]: from ours to the file's camera
    inverse: bool  # whether its poses lead from the scene to the camera

    def __call__(self, pose: Pose) -> Pose:
        pose = pose.inverse() if self.inverse else pose
        return Pose(pose.rotation @ self.axes, pose.translation)

    def __str__(self) -> str:
        x, y, z = (_WORDS[bool(row.sum() < 0)][int(row.abs().argmax())] for row in self.axes)
        return f"{'each is inverted, and ' * self.inverse}what was read as right, forward and up is {x}, {y} and {z}"


def measured(pictures: Sequence[object], pairs: Sequence[tuple[int, int]]) -> dict[tuple[int, int], Pose]:
    """Estimate the poses of some pairs, spread over all. Those that the pictures do not tell are left out."""
    found, distinct = {}, list(dict.fromkeys(tuple(sorted(pair)) for pair in pairs))
    for first, second in distinct[:: -(-len(distinct) // _CHECKED)]:
        with suppress(UnrelatedError, OnlyTurnedError):
            found[first, second] = estimate_pose(pictures[first], pictures[second])  # type: ignore[arg-type]
    return found


def misfit(given: Sequence[Pose], seen: Sequence[Pose]) -> Tensor:
    """Return the degrees of rotation and of direction by which most pairs differ at the most, [2]."""
    errors = torch.stack([a.angles_to(b) for a, b in zip(given, seen, strict=True)]).nan_to_num(180)
    return errors.sort(0).values[2 * len(errors) // 3]


def excess(degrees: Tensor) -> float:
    """Poses fit if this is at most 1."""
    return float((degrees / degrees.new_tensor(_FITTING)).max())


def readings() -> Iterator[Reading]:
    for inverse, order, signs in itertools.product(
        (False, True), itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    ):
        if torch.linalg.det(axes := torch.eye(3).double()[list(order)] * torch.tensor(signs)) > 0:
            yield Reading(axes, inverse)
