"""`estimate_pose` and `estimate_walk`: the poses of panoramas, from the pictures alone."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from dmvc_torch.codecs.camera_inputs import picture_name
from dmvc_torch.codecs.inputs import Picture, as_list, as_picture
from dmvc_torch.codecs.poses import require_panorama
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.datasets import find_panoramas
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.sphere.features import Features
from dmvc_torch.sphere.relative_pose import OnlyTurnedError, UnrelatedError
from dmvc_torch.sphere.walk import follow, match
from dmvc_torch.transform.colour import to_grey


def estimate_pose(first: Picture, second: Picture) -> Pose:
    """Find the pose of a second panorama in the frame of a first.

    Args:
        first: An equirectangular panorama, in any form that `encode` takes.
        second: Another of the same scene, of any size.

    Returns:
        The pose, as `decode` takes it for the reference `first`. Pictures tell no scale, so its length is 1.

    Raises:
        DmvcError: If a picture is no panorama, the two share nothing, or the camera only turned.

    Example:
        >>> import dmvc_torch
        >>> first, second, pose = dmvc_torch.render_pair("up.png", rows=128)
        >>> float(dmvc_torch.estimate_pose(first, second).angles_to(pose)[0]) < 1
        True
    """
    names = [picture_name(each, f"the {word} picture") for each, word in ((first, "first"), (second, "second"))]
    try:
        return match(*map(features_of, (first, second), names))[0].pose
    except UnrelatedError as error:
        raise UnrelatedError(f"{names[0]} and {names[1]} share nothing: {error}") from None
    except OnlyTurnedError as error:
        raise OnlyTurnedError(f"{names[0]} and {names[1]} have no baseline: {error}") from None


def estimate_walk(
    panoramas: str | os.PathLike[str] | Sequence[Picture], on_step: Callable[[int, int, str], None] | None = None
) -> list[dict[int, Pose]]:
    """Find the poses along a walk, each from a picture just before it.

    Args:
        panoramas: Pictures in the order that they were taken, or a folder whose names give that order.
        on_step: Called with (done, total, name) before each picture.

    Returns:
        For each stretch of pictures that hang together, their poses by their numbers. Its first picture is at the
        origin, and its first step has the length 1. A picture that shares nothing with its neighbours is in none.

    Raises:
        DmvcError: If a picture is no panorama.

    Example:
        >>> import dmvc_torch
        >>> first, second, _ = dmvc_torch.render_pair("up.png", rows=128)
        >>> [list(scene) for scene in dmvc_torch.estimate_walk([first, second])]
        [[0, 1]]
    """
    given = find_panoramas(Path(panoramas)) if isinstance(panoramas, str | os.PathLike) else as_list(panoramas)

    def features(number: int) -> Features:
        name = picture_name(given[number], f"panorama {number + 1}")
        if on_step is not None:
            on_step(number, len(given), name)
        return features_of(given[number], name)

    scenes: dict[int, dict[int, Pose]] = defaultdict(dict)
    for number, place in enumerate(follow(map(features, range(len(given))))):
        scenes[place.scene][number] = place.pose
    return [scene for scene in scenes.values() if len(scene) > 1]


def features_of(picture: object, name: str) -> Features:
    require_panorama(pixels := as_picture(picture, name), name)
    return Features.of(to_grey(pixels))


def require_baseline(scenes: Sequence[dict[int, Pose]], name: object) -> None:
    if not scenes:
        raise DmvcError(f"the panoramas in {name} share nothing with their neighbours")
    if not any(pose.translation.any() for scene in scenes for pose in scene.values()):
        raise DmvcError(f"the panoramas in {name} have no baseline: the camera only turned between them")
