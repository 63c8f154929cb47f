"""The poses along a walk, chained from those of its neighbours."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.features import Features
from dmvc_torch.sphere.relative_pose import OnlyTurnedError, RelativePose, UnrelatedError, relative_pose

_LOOK_BACK = 3  # pictures, so that one blurred or foreign picture does not break a walk
_LEAST_SHARED = 5  # points with a depth in two steps, which tell the second one's length


@dataclass(frozen=True)
class Place:
    """Where a picture was taken. Each scene has its own frame, and its first step has the length 1."""

    scene: int  # the number of its first picture
    pose: Pose


@dataclass
class _Stop:
    features: Features
    place: Place
    depths: Tensor  # of its features; NaN if unknown
    step: float


def match(first: Features, second: Features) -> tuple[RelativePose, Tensor]:
    """Find the second's pose, and the numbers of the matched features [2, matches]."""
    numbers = first.match(second)
    return relative_pose(first.rays[numbers[0]], second.rays[numbers[1]], max(first.pixel, second.pixel)), numbers


def follow(pictures: Iterable[Features]) -> Iterator[Place]:
    """Place each picture by one just before it. One that shares nothing with those begins a scene."""
    stops: deque[_Stop] = deque(maxlen=_LOOK_BACK)
    for number, features in enumerate(pictures):
        depths = features.rays.new_full((len(features.rays),), torch.nan)
        place, step = Place(number, Pose.of(0, 0, 0)), 1.0
        for before in reversed(stops):
            try:
                found, numbers = match(before.features, features)
            except UnrelatedError:
                continue
            except OnlyTurnedError as turned:
                relative, step = Pose(turned.rotation, turned.rotation.new_zeros(3)), 0.0
            else:
                ratios = before.depths[numbers[0]] / found.depths[0]
                step = float(ratios.nanmedian()) if ratios.isfinite().sum() >= _LEAST_SHARED else before.step
                relative = Pose(found.pose.rotation, step * found.pose.translation)
                depths[numbers[1]] = step * found.depths[1]
            origin = before.place.pose
            pose = Pose(
                origin.rotation @ relative.rotation, origin.translation + origin.rotation @ relative.translation
            )
            place = Place(before.place.scene, pose)
            break
        if step:
            stops.append(_Stop(features, place, depths, step))
        yield place
