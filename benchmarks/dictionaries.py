"""The scales learned with rho = 0 and rho = 1, beside Table 1 of Tošić and Frossard."""

from itertools import product
from pathlib import Path

import torch
from data import parser

import dmvc_torch
from dmvc_torch.sphere import Dictionary

# (alpha, beta) by rho: the left view's five pairs, then the right's.
TABLE_1 = {
    0: "8.61 6.34 22.19 7.30 3.40 3.56 25.88 22.95 14.52 14.78 2.94 2.69 12.18 5.04 25.93 20.30 6.60 6.80 15.87 16.05",
    1: "10.82 8.68 16.92 13.72 3.81 5.05 26.0 19.73 5.57 11.25 3.58 4.73 11.72 8.43 25.57 18.94 5.70 10.56 15.08 14.52",
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, default=160)
    arguments.add_argument("--plot", type=Path, default=Path("out/dictionaries.png"))
    chosen = arguments.parse_args()
    shown = {}

    def report(name: str, scales: torch.Tensor) -> None:
        """scales: [2, 5, 2]. The means are geometric, over both views."""
        first = scales[0, scales[0, :, 0].argsort()]
        across, along = scales.log().mean((0, 1)).exp().tolist()
        pairs = " ".join(f"({a:.1f}, {b:.1f})" for a, b in first.tolist())
        print(f"{name:22}{pairs}; across / along {across / along:.2f}; size {(across * along) ** -0.5:.3f}", flush=True)
        shown[name.replace(", ", "\n")] = Dictionary(first)

    for rho, numbers in TABLE_1.items():
        report(f"paper, rho {rho}", torch.tensor([float(each) for each in numbers.split()]).view(2, 5, 2))
    for anchor, rho in product((0, 1), (0, 1)):
        training = dmvc_torch.DictionaryTraining(
            steps=chosen.steps,
            rho=rho,
            anchor=anchor,
            resolution=128,
            batch_size=1,
            validate_every=chosen.steps,
            scored=0,
        )
        trained = dmvc_torch.train_dictionary(chosen.data / "train/panorama", training)
        report(f"anchor {anchor}, rho {rho}", torch.stack([each.scales for each in trained.after]))
        print(f"{'':22}validation {trained.history[-1]}", flush=True)
    chosen.plot.parent.mkdir(parents=True, exist_ok=True)
    dmvc_torch.viz.plot_atoms(shown).savefig(chosen.plot, dpi=100)


if __name__ == "__main__":
    main()
