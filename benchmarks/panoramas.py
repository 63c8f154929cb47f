"""Panoramas at 256x128, in real bytes and PSNR by area: `geometric`, its dictionaries, and poses."""

import re
import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, pairwise, product
from pathlib import Path

import numpy as np
import torch
from data import PANORAMAS, load_panoramas, panorama_luma
from tables import Rows

import dmvc_torch
from dmvc_torch import sphere
from dmvc_torch.evaluation.curves import Curve, bd_psnr, measure, psnr
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.sphere import Dictionary, Pose
from dmvc_torch.sphere.epipolar import turn

QUALITIES, LOW_QUALITIES, PYRAMID_QUALITIES = (1, 10, 20, 30, 40, 60, 80), (10, 20, 40), (1, 5, 10, 20, 30, 40, 50)
POSE_ERROR = (1.5, -1.0, 1.0)  # yaw, pitch and roll: a turn of 2 degrees
TRAINED_VIEWS, ENERGY_STEPS = 7, 160
FOR_BYTES = dmvc_torch.DictionaryTraining(scored=0)
# Table 1 of Tošić and Frossard. (alpha, beta) by rho: the left view's five pairs, then the right's.
TABLE_1 = {
    0: "8.61 6.34 22.19 7.30 3.40 3.56 25.88 22.95 14.52 14.78 2.94 2.69 12.18 5.04 25.93 20.30 6.60 6.80 15.87 16.05",
    1: "10.82 8.68 16.92 13.72 3.81 5.05 26.0 19.73 5.57 11.25 3.58 4.73 11.72 8.43 25.57 18.94 5.70 10.56 15.08 14.52",
}

Case = tuple[np.ndarray, np.ndarray | None, object]  # the coded view, its reference, and its pose in that one's frame


def curve(case: Case, qualities: tuple[int, ...], codec: str = "geometric", dictionary: object = None) -> Curve:
    """Without a reference, the stream is independent."""
    (target, reference, pose), points = case, []
    for quality in qualities:
        buffer = dmvc_torch.encode(target, codec, quality, dictionary=dictionary, independent=reference is None)
        result = dmvc_torch.decode(buffer, reference, pose=pose, dictionary=dictionary)
        points.append(measure(quality, len(result.received), target[None], result.image.numpy(), spherical=True))
    return points


def geometric(data: Path) -> Rows:
    """It draws out/panoramas-SCENE.png."""
    for scene in PANORAMAS:
        target, reference, pose = case = load_panoramas(data, scene)
        others = {
            "`--independent`": curve((target, None, None), QUALITIES),
            "`uniform`": curve(case, QUALITIES, dictionary="uniform"),
            "`pyramid`, with no pose": curve((target, reference, None), PYRAMID_QUALITIES, "pyramid"),
            "`progressive`": curve((target, reference, None), PYRAMID_QUALITIES, "progressive"),
        }
        ours = dict(zip(QUALITIES, curve(case, QUALITIES), strict=True))
        cells = {f"quality {n}": (f"{ours[n].bytes} B, {ours[n].psnr:.1f} dB", "text") for n in (20, 60)}
        cells |= {f"over {name}": (bd_psnr(each, [*ours.values()]), "gain") for name, each in others.items()}
        (turned,), shown = curve((target, reference, pose + POSE_ERROR), (60,)), psnr(target, reference, spherical=True)
        cells["quality 60 over showing the reference"] = ours[60].psnr - shown, "gain"
        cells["quality 60 with the pose 2 degrees off"] = turned.psnr - ours[60].psnr, "gain"
        yield from (("geometric", row, {scene: cell}) for row, cell in cells.items())
        dmvc_torch.viz.plot_curves({"geometric": [*ours.values()]} | others, scene).savefig(
            f"out/panoramas-{scene}.png"
        )


def turned(picture: np.ndarray, generator: torch.Generator) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the panorama of a camera that has turned at random, and that rotation."""
    rotation = turn(2 * torch.randn(3, generator=generator, dtype=torch.float64))
    seen = sphere.sample(torch.tensor(picture).float(), sphere.directions(picture.shape[1]) @ rotation.T.float())
    return seen.round().clamp(0, 255).byte(), rotation


def poses(data: Path) -> Rows:
    omni, generator = data / "test/omni", torch.Generator().manual_seed(0)
    grid = {path: [*map(float, re.findall(r"-?\d+", path.stem)), 0] for path in sorted((omni / "courtyard").iterdir())}
    steps = ((a, b, np.subtract(grid[b], grid[a])) for a, b in combinations(grid, 2))
    scenes = {"courtyard": [each for each in steps if np.abs(each[2]).max() == 4]}
    scenes |= {name: [(omni / b, omni / a, step)] for name, (a, b, step) in PANORAMAS.items() if name != "courtyard"}
    for name, pairs in scenes.items():
        errors = []
        for *files, step in pairs:
            (first, before), (second, after) = (turned(read_picture(each), generator) for each in files)
            truth = Pose(after, torch.tensor(step).double()).seen_from(Pose(before, torch.zeros(3).double()))
            errors.append(dmvc_torch.estimate_pose(first, second).angles_to(truth).tolist())
        cells = {"pairs": (len(pairs), "count")}
        for what, own in zip(("rotation", "direction"), np.transpose(errors), strict=True):
            cells |= {f"{what}: mean": (own.mean(), "number"), f"{what}: worst": (own.max(), "number")}
        yield "poses", name, cells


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


def gains(table: str, scenes: dict[str, list[Case]], dictionaries: dict[str, object]) -> Rows:
    """One curve is at the mercy of which few atoms it happens to have, so each scene has several cases."""
    curves = {name: [curve(case, LOW_QUALITIES, dictionary="uniform") for case in own] for name, own in scenes.items()}
    for row, dictionary in dictionaries.items():
        found = {
            name: [*map(bd_psnr, curves[name], (curve(case, LOW_QUALITIES, dictionary=dictionary) for case in own))]
            for name, own in scenes.items()
        }
        means = {name: statistics.mean(own) for name, own in found.items()}
        means |= {"mean": statistics.mean(means.values())} if len(means) > 1 else {}
        error = sum(statistics.variance(own) / len(own) for own in found.values()) ** 0.5 / len(found)
        yield table, row, {name: (each, "gain") for name, each in means.items()} | {"standard error": (error, "number")}


def shipped(data: Path) -> Rows:
    scenes = {}
    for scene in PANORAMAS:
        target, reference, step = load_panoramas(data, scene)
        scenes[scene] = list(variations(target, reference, Pose.of(*step), (0, 1)))
    pairs = neighbours(sorted((data / "test/omni/flat").iterdir()))
    scenes["`flat`"] = [list(variations(*pair, (0,)))[number % 4] for number, pair in enumerate(pairs)]
    control = trained(sorted(data.glob("train/panorama*/*")), replace(FOR_BYTES, start="uniform", fixed=True))
    dictionaries = {
        "`sphere-2`": "sphere-2",
        "its shapes alone": replace(dmvc_torch.load_dictionary("sphere-2"), odds=None),
        "`uniform`, with usage counts from the same data": control,
        "`sphere-1`, from the paper's energy": "sphere-1",
    }
    yield from gains("dictionaries", scenes, dictionaries)


def own_data(data: Path) -> Rows:
    """Train on the first views of a walk, which have no poses, and score its last ones."""
    files = sorted((data / "test/omni/flat").iterdir())
    cases = [case for pair in neighbours(files[TRAINED_VIEWS:]) for case in variations(*pair, (0, 1))]
    trainings = {
        "trained, which learns only the usage counts": FOR_BYTES,
        "`--start sphere-2`, which refines the atoms too": replace(FOR_BYTES, start="sphere-2"),
        "`uniform`, with the walk's usage counts": replace(FOR_BYTES, start="uniform", fixed=True),
    }
    dictionaries = {name: trained(files[:TRAINED_VIEWS], training) for name, training in trainings.items()}
    yield from gains("own-data", {"gain": cases}, {"`sphere-2`, untrained": "sphere-2"} | dictionaries)


def energy(data: Path) -> Rows:
    """The scales [2 views, 5, 2] that the paper's objective learns. The means are geometric, over both views."""
    found = {
        f"the paper's Table 1, rho {rho}": torch.tensor([*map(float, each.split())]) for rho, each in TABLE_1.items()
    }
    for anchor, rho in product((0, 1), (0, 1)):
        training = replace(
            FOR_BYTES, objective="energy", steps=ENERGY_STEPS, rho=rho, anchor=anchor, validate_every=ENERGY_STEPS
        )
        after = dmvc_torch.train_dictionary(data / "train/panorama", training).after
        found[f"`--anchor {anchor} --rho {rho}`"] = torch.stack([each.scales for each in after])
    for row, scales in found.items():
        pairs = " ".join(f"({a:.1f}, {b:.1f})" for a, b in sorted(scales.view(2, -1, 2)[0].tolist()))
        across, along = scales.view(-1, 2).log().mean(0).exp().tolist()
        cells = {"across / along": (across / along, "number"), "size": ((across * along) ** -0.5, "ratio")}
        yield "energy", row, {"scales": (pairs, "text")} | cells


PARTS = geometric, poses, shipped, own_data, energy
