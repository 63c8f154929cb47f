"""The learned dictionary against the uniform one, in the geometric codec at low rates.

One curve is at the mercy of which few atoms it happens to have. So each pair is coded both ways, and mirrored.
"""

import statistics
from itertools import product

import numpy as np
from data import PANORAMAS, load_panoramas, parser
from panoramas import curve

from dmvc_torch.evaluation.curves import Curve, bd_psnr

QUALITIES = (10, 20, 40)


def low_rates(target: np.ndarray, reference: np.ndarray, pose: np.ndarray, dictionary: str) -> Curve:
    named = {"dictionary": dictionary}
    return curve(target, QUALITIES, named | {"codec": "geometric"}, named | {"references": [reference], "pose": pose})


def main() -> None:
    data, gains = parser(__doc__).parse_args().data, []
    for scene in PANORAMAS:
        *views, pose = load_panoramas(data, scene)
        for way, mirror in product((1, -1), repeat=2):
            case = *(view[:, ::mirror] for view in views[::way]), way * np.multiply(pose, (mirror, 1, 1))
            gains.append(bd_psnr(low_rates(*case, "uniform"), low_rates(*case, "sphere-1")))
        print(f"{scene:10}{statistics.mean(gains[-4:]):+.2f} dB:", *(f"{gain:+.2f}" for gain in gains[-4:]), flush=True)
    print(f"all: {statistics.mean(gains):+.2f} dB, standard error {statistics.stdev(gains) / len(gains) ** 0.5:.2f}")


if __name__ == "__main__":
    main()
