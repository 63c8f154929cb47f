"""The mean rate-distortion curves of a dataset's scenes."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.evaluation.curves import Evaluation, Point, bd_rate
from dmvc_torch.media.datasets import Scene, describe_scenes, find_scenes, is_pair_of
from dmvc_torch.media.pictures import PICTURE_SUFFIXES


@dataclass(frozen=True)
class DatasetEvaluation(Evaluation):
    """Its curves are the means over the scenes, setting by setting."""

    scenes: dict[str, Evaluation]  # by the coded view


def dataset_at(target: object) -> list[Scene]:
    """Find the scenes of a folder that is a dataset. There are none if it is no folder, or one camera's frames."""
    if not isinstance(target, str | os.PathLike) or not (folder := Path(target)).is_dir():
        return []
    try:
        scenes = [each for each in find_scenes(folder) if is_pair_of(each, folder) or each.layout == "stereo photos"]
    except DmvcError:
        if any(path.suffix.lower() in PICTURE_SUFFIXES for path in folder.iterdir()):  # it may be a clip
            return []
        raise
    if scenes:
        notice(f"each last view is coded from the first, in {describe_scenes(scenes)}")
    return scenes


def evaluate_scenes(
    scenes: Sequence[Scene],
    evaluate: Callable[..., Evaluation],
    on_step: Callable[[int, int, str], None] | None,
    **options: Any,
) -> DatasetEvaluation:
    """Code each scene's last view with its first as the reference."""
    found = {}
    for done, scene in enumerate(scenes):
        if on_step is not None:
            on_step(done, len(scenes), scene.views[-1])
        found[scene.views[-1]] = evaluate(scene.views[-1], scene.views[:1], **options)
    names = list(next(iter(found.values())).curves)
    curves = {name: [*map(_mean, zip(*(each.curves[name] for each in found.values()), strict=True))] for name in names}
    return DatasetEvaluation(curves, {name: bd_rate(curves[name], curves[names[0]]) for name in names[1:]}, found)


def _mean(points: Sequence[Point]) -> Point:
    size, rate, psnr = (fmean(getattr(each, name) for each in points) for name in ("bytes", "bits_per_pixel", "psnr"))
    return Point(points[0].setting, round(size), rate, psnr)
