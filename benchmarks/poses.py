"""The error of `estimate_pose`, on pairs whose pose is known and whose views are turned at random."""

import itertools
import re

import numpy as np
import torch
from data import PANORAMAS, parser

import dmvc_torch
from dmvc_torch import sphere
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.sphere.epipolar import turn


def turned(picture: np.ndarray, generator: torch.Generator) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the panorama of a camera that has turned at random, and that rotation."""
    rotation = turn(2 * torch.randn(3, generator=generator, dtype=torch.float64))
    seen = sphere.sample(torch.tensor(picture).float(), sphere.directions(picture.shape[1]) @ rotation.T.float())
    return seen.round().clamp(0, 255).byte(), rotation


def main() -> None:
    omni, generator = parser(__doc__).parse_args().data / "test/omni", torch.Generator().manual_seed(0)
    grid = {path: [*map(float, re.findall(r"-?\d+", path.stem)), 0] for path in sorted((omni / "courtyard").iterdir())}
    steps = ((a, b, np.subtract(grid[b], grid[a])) for a, b in itertools.combinations(grid, 2))
    scenes = {"courtyard": [each for each in steps if np.abs(each[2]).max() == 4]}
    scenes |= {name: [(omni / b, omni / a, step)] for name, (a, b, step) in PANORAMAS.items() if name != "courtyard"}
    for name, pairs in scenes.items():
        errors = []
        for first, second, step in pairs:
            views = [turned(read_picture(each), generator) for each in (first, second)]
            truth = sphere.Pose(views[1][1], torch.tensor(step).double()).seen_from(
                sphere.Pose(views[0][1], torch.zeros(3).double())
            )
            errors.append(dmvc_torch.estimate_pose(views[0][0], views[1][0]).angles_to(truth).tolist())
        mean, worst = np.mean(errors, 0), np.max(errors, 0)
        print(
            f"{name}, {len(pairs)} pair(s): rotation {mean[0]:.2f} degrees, at worst {worst[0]:.2f}; "
            f"direction {mean[1]:.2f}, at worst {worst[1]:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
