"""The mean rate-distortion curves of a dataset's scenes."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from dmvc_torch.api.digests import digest, of_inputs, of_options
from dmvc_torch.codecs.results import Show
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.evaluation.curves import Evaluation, Point, compare, mean_curves
from dmvc_torch.evaluation.scene import Protocol, evaluate_scene
from dmvc_torch.media.datasets import Scene, describe_scenes, find_scenes, is_pair_of
from dmvc_torch.media.files import explained
from dmvc_torch.media.pictures import PICTURE_SUFFIXES
from dmvc_torch.media.staging import write_files


@dataclass(frozen=True)
class DatasetEvaluation(Evaluation):
    """Its curves are the means over the scenes, setting by setting."""

    scenes: dict[str, Evaluation]  # by the coded view


def dataset_at(target: object, together: bool = False) -> list[Scene]:
    """Find the scenes of a folder that is a dataset. There are none if it is no folder, or one camera's frames.

    together: the folder is meant as views, so its own pictures are a scene too.
    """
    if not isinstance(target, str | os.PathLike) or not (folder := Path(target)).is_dir():
        return []
    try:
        scenes = [
            each
            for each in find_scenes(folder)
            if together or is_pair_of(each, folder) or each.layout == "stereo photos"
        ]
    except DmvcError:
        if not together and any(path.suffix.lower() in PICTURE_SUFFIXES for path in folder.iterdir()):
            return []  # it may be a clip
        raise
    if scenes:
        coded = "all views are coded together" if together else "each last view is coded from the first"
        notice(f"{coded}, in {describe_scenes(scenes)}")
    return scenes


def evaluate_scenes(scenes: Sequence[Scene], protocol: Protocol, on_step: Show | None) -> DatasetEvaluation:
    return summarise(score_scenes(scenes, protocol, on_step, None))


def score_scenes(
    scenes: Sequence[Scene], protocol: Protocol, on_step: Show | None, kept: Path | None
) -> dict[str, Evaluation]:
    """Score each scene. kept: a folder for their results, so that another run with the same inputs does the rest."""
    found, protocol = {}, replace(protocol, similarity=True)
    settings, reused = (
        kept and digest(repr(replace(protocol, device=None, options={})), of_options(protocol.options)),
        0,
    )
    for done, scene in enumerate(scenes):
        *others, last = scene.views
        if on_step is not None:
            on_step(done, len(scenes), last)
        path = None if kept is None else kept / f"{digest(settings, scene.views, of_inputs(*scene.views))}.json"
        if path is not None and (own := _recalled(path)) is not None:
            reused += 1
        else:
            try:
                own = evaluate_scene(last, others if protocol.together else others[:1], protocol, None)
            except DmvcError as error:
                raise DmvcError(str(error) if last in str(error) else f"{last}: {error}") from None
            if path is not None:
                with explained("make the folder", path.parent):
                    path.parent.mkdir(exist_ok=True)
                write_files({path: json.dumps(asdict(own)).encode()})
        found[last] = own
    if reused:
        notice(f"reused {reused} of {len(scenes)} scene(s) from {kept}, since nothing that they depend on has changed")
    return found


def summarise(scenes: dict[str, Evaluation]) -> DatasetEvaluation:
    """A scene whose PSNR says nothing about a codec is listed, and is left out of the means."""
    counted = [each for each in scenes.values() if not each.trivial] or [*scenes.values()]
    if trivial := [name for name, each in scenes.items() if each.trivial and len(counted) < len(scenes)]:
        notice(
            f"left out of the means {len(trivial)} scene(s) that are blank or come back exactly, such as {trivial[0]}"
        )
    means = compare(mean_curves([each.curves for each in counted]))
    return DatasetEvaluation(means.curves, means.bd_rates, scenes, trivial=counted[0].trivial)


def _recalled(path: Path) -> Evaluation | None:
    try:
        stored = json.loads(path.read_text())
        curves = {name: [Point(**each) for each in curve] for name, curve in stored["curves"].items()}
        return replace(compare(curves), trivial=stored["trivial"])
    except (OSError, ValueError, TypeError, AttributeError, KeyError):
        return None
