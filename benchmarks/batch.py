"""16 pictures of 176x144 as one batch, against one by one, in turns in one process."""

import statistics
import time
from pathlib import Path

import numpy as np
import torch
from data import load, parser

import dmvc_torch

WIDTH, HEIGHT = 176, 144


def crops(data: Path, mode: str) -> list[list[np.ndarray]]:
    """Four from each of four scenes: a target and a reference."""
    pairs = []
    for scene in ("Teddy", "Motorcycle", "Cones", "Barn1"):
        views = [np.array(each) for each in load(data, scene, mode)[:2]]
        y, x = (side // 2 for side in views[0].shape[:2])
        corners = [(top, left) for top in (y - HEIGHT, y) for left in (x - WIDTH, x)]
        pairs += [[view[top : top + HEIGHT, left : left + WIDTH] for view in views] for top, left in corners]
    return pairs


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--mode", nargs="+", default=["L", "RGB"], choices=["L", "RGB"])
    arguments.add_argument("--codec", default="progressive")
    arguments.add_argument("--turns", type=int, default=5)
    arguments.add_argument("--device", default="cpu")
    chosen = arguments.parse_args()
    print(f"{torch.get_num_threads()} threads, {chosen.codec} at quality 50 on {chosen.device}")
    for mode in chosen.mode:
        pairs = crops(chosen.data, mode)
        streams, references = [dmvc_torch.encode(pair[0], chosen.codec) for pair in pairs], [p[1:] for p in pairs]
        dmvc_torch.decode_batch(streams[:2], references[:2], device=chosen.device)
        times = []
        for _ in range(chosen.turns):
            start = time.perf_counter()
            alone = [dmvc_torch.decode(*each, device=chosen.device) for each in zip(streams, references, strict=True)]
            middle = time.perf_counter()
            batch = dmvc_torch.decode_batch(streams, references, device=chosen.device)
            times.append((middle - start, time.perf_counter() - middle))
        ratios = sorted(slow / fast for slow, fast in times)
        apart = torch.stack([a.image.int() - b.image for a, b in zip(alone, batch, strict=True)]).abs()
        slow, fast = map(statistics.median, zip(*times, strict=True))
        print(
            f"{mode:4}one by one {slow:.1f} s, batch {fast:.1f} s: {statistics.median(ratios):.2f} times faster "
            f"({ratios[0]:.2f} to {ratios[-1]:.2f}); {int(apart.count_nonzero())} of {apart.numel()} values differ, "
            f"by at most {int(apart.max())}; bytes {sum(len(each.received) for each in alone)} and "
            f"{sum(len(each.received) for each in batch)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
