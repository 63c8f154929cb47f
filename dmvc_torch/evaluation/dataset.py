"""The mean rate-distortion curves of a dataset's scenes."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from torch import nn

from dmvc_torch.codecs.results import Show
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.evaluation.curves import Evaluation, Point, compare, mean_curves
from dmvc_torch.evaluation.scene import Protocol, evaluate_scene
from dmvc_torch.media.datasets import Scene, describe_scenes, find_scenes, is_pair_of
from dmvc_torch.media.files import explained, write_files
from dmvc_torch.media.names import files_of
from dmvc_torch.media.pictures import PICTURE_SUFFIXES
from dmvc_torch.streams.hashes import weights_hash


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
        if not together and any(
            path.suffix.lower() in PICTURE_SUFFIXES for path in folder.iterdir()
        ):  # it may be a clip
            return []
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
    for done, scene in enumerate(scenes):
        *others, last = scene.views
        if on_step is not None:
            on_step(done, len(scenes), last)
        path = None if kept is None else kept / f"{_key(scene, protocol)}.json"
        if path is None or (own := _recalled(path)) is None:
            try:
                own = evaluate_scene(last, others if protocol.together else others[:1], protocol, None)
            except DmvcError as error:
                raise DmvcError(str(error) if last in str(error) else f"{last}: {error}") from None
            if path is not None:
                with explained("make the folder", path.parent):
                    path.parent.mkdir(exist_ok=True)
                write_files({path: json.dumps(asdict(own)["curves"]).encode()})
        found[last] = own
    return found


def summarise(scenes: dict[str, Evaluation]) -> DatasetEvaluation:
    means = compare(mean_curves([each.curves for each in scenes.values()]))
    return DatasetEvaluation(means.curves, means.bd_rates, scenes)


def _key(scene: Scene, protocol: Protocol) -> str:
    """Hash all that a scene's result depends on: the settings, a module's weights, and the files' sizes and times."""
    given = {
        name: weights_hash(each) if isinstance(each, nn.Module) else each for name, each in protocol.options.items()
    }
    files = [each for each in files_of(*scene.views, *given.values()) if each.exists()]
    versions = [(each.stat().st_size, each.stat().st_mtime_ns) for each in files]
    text = repr((scene.views, replace(protocol, device=None, options={}), sorted(given.items()), versions))
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def _recalled(path: Path) -> Evaluation | None:
    try:
        return compare(
            {name: [Point(**each) for each in curve] for name, curve in json.loads(path.read_text()).items()}
        )
    except (OSError, ValueError, TypeError, AttributeError):
        return None
