"""Learned dictionaries against the uniform one, in the geometric codec with a reference at low rates.

One curve is at the mercy of which few atoms it happens to have. So each pair is coded in several ways.
"""

import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from data import PANORAMAS, load_panoramas, panorama_luma, run_parts
from panoramas import curve

import dmvc_torch
from dmvc_torch.evaluation.curves import Curve, bd_psnr
from dmvc_torch.sphere import Dictionary, Pose

QUALITIES, TRAINED_VIEWS = (10, 20, 40), 7
FOR_BYTES = dmvc_torch.DictionaryTraining(objective="bytes", resolution=128, batch_size=1, scored=0)
ODDS_ONLY = replace(FOR_BYTES, start="uniform", fixed=True)

Case = tuple[np.ndarray, np.ndarray, Pose]  # the coded view, its reference, and its pose in the reference's frame


def variations(target: np.ndarray, reference: np.ndarray, pose: Pose, shifts: tuple[int, ...]) -> Iterator[Case]:
    """Both ways, mirrored, and turned by so many columns. Atoms lie on every second one."""
    for way, mirror, shift in product((1, -1), (1, -1), shifts):
        own = pose if way == 1 else Pose.of(0, 0, 0).seen_from(pose)
        flip = own.translation.new_tensor([mirror, 1, 1]).diag()
        turn = Pose.of(0, 0, 0, -360 * shift / target.shape[1]).rotation.to(flip) @ flip
        first, second = (np.roll(view[:, ::mirror], shift, 1) for view in (target, reference)[::way])
        yield first, second, Pose(turn @ own.rotation @ turn.T, turn @ own.translation)


def neighbours(files: list[Path]) -> list[Case]:
    return [(panorama_luma(b), panorama_luma(a), dmvc_torch.estimate_pose(a, b)) for a, b in pairwise(files)]


def trained(files: list[Path], training: dmvc_torch.DictionaryTraining) -> Dictionary:
    with tempfile.TemporaryDirectory() as folder:
        for file in files:
            Path(folder, file.name).symlink_to(file.resolve())
        return dmvc_torch.train_dictionary(folder, training).after[0]


def low_rates(case: Case, dictionary: object) -> Curve:
    (target, reference, pose), named = case, {"dictionary": dictionary}
    return curve(target, QUALITIES, named | {"codec": "geometric"}, named | {"references": [reference], "pose": pose})


def compare(scenes: dict[str, list[Case]], dictionaries: dict[str, object]) -> None:
    """Print the gains over `uniform`, and the standard error of the scenes' mean over their cases."""
    uniform = {scene: [low_rates(case, "uniform") for case in cases] for scene, cases in scenes.items()}
    for name, dictionary in dictionaries.items():
        gains = {
            scene: [
                bd_psnr(anchor, low_rates(case, dictionary)) for anchor, case in zip(uniform[scene], cases, strict=True)
            ]
            for scene, cases in scenes.items()
        }
        means = {scene: statistics.mean(own) for scene, own in gains.items()}
        error = sum(statistics.variance(own) / len(own) for own in gains.values()) ** 0.5 / len(gains)
        each = ", ".join(f"{scene} {mean:+.2f}" for scene, mean in means.items())
        print(f"{name}: {statistics.mean(means.values()):+.2f} dB, standard error {error:.2f} ({each})", flush=True)


def shipped(data: Path) -> None:
    scenes = {}
    for scene in PANORAMAS:
        target, reference, step = load_panoramas(data, scene)
        scenes[scene] = list(variations(target, reference, Pose.of(*step), (0, 1)))
    pairs = neighbours(sorted((data / "test/omni/flat").iterdir()))
    scenes["flat"] = [list(variations(*pair, (0,)))[number % 4] for number, pair in enumerate(pairs)]
    control = trained(sorted(data.glob("train/panorama*/*")), ODDS_ONLY)
    shapes = replace(dmvc_torch.load_dictionary("sphere-2"), odds=None)
    rivals = {"sphere-2": "sphere-2", "uniform with odds": control, "sphere-2 without odds": shapes}
    compare(scenes, rivals | {"sphere-1": "sphere-1"})


def own(data: Path) -> None:
    """Train on the first views of a walk, which have no poses, and score its last ones."""
    files = sorted((data / "test/omni/flat").iterdir())
    cases = [case for pair in neighbours(files[TRAINED_VIEWS:]) for case in variations(*pair, (0, 1))]
    refined = replace(FOR_BYTES, start="sphere-2")
    trainings = {"trained": FOR_BYTES, "with the atoms refined too": refined, "uniform with the walk's odds": ODDS_ONLY}
    dictionaries = {name: trained(files[:TRAINED_VIEWS], training) for name, training in trainings.items()}
    compare({"flat's last four": cases}, dictionaries | {"sphere-2": "sphere-2"})


if __name__ == "__main__":
    run_parts(__doc__, shipped, own)
