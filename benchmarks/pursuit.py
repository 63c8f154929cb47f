"""Time and memory of the geometric codec, and matching pursuit beside the tests' slow reference."""

import resource
import sys
from functools import partial
from pathlib import Path

import torch
from data import PANORAMAS, load, load_panoramas, parser
from timing import avif_seconds, seconds

import dmvc_torch
from dmvc_torch import sphere

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from slow_pursuit import dense_dictionary, slow_pursuit

ATOMS, ROWS = 100, 40  # the reference's dense dictionary then takes 1.7 GB


def main() -> None:
    data = parser(__doc__).parse_args().data
    print(f"{torch.get_num_threads()} threads")
    for scene in PANORAMAS:
        target, reference, pose = load_panoramas(data, scene)
        avif = avif_seconds(load(data, "Teddy")[0])
        encode = partial(dmvc_torch.encode, target, "geometric", 60)
        times = seconds(encode, 3), seconds(partial(dmvc_torch.decode, encode(), [reference], pose=pose), 1)
        print(
            f"{scene:10} AVIF {avif * 1e3:.0f} ms; encode {times[0]:.2f} s, {times[0] / avif:.0f} AVIF encodes; "
            f"decode {times[1]:.2f} s, {times[1] / avif:.0f} AVIF encodes"
        )
    print(f"peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")

    picture, dictionary = sphere.resize(torch.tensor(target) - 128.0, ROWS, 2 * ROWS), dmvc_torch.load_dictionary()
    atoms = dense_dictionary(dictionary, ROWS)
    loop = seconds(partial(slow_pursuit, picture, atoms, ATOMS), 1)
    slow = loop + seconds(partial(dense_dictionary, dictionary, ROWS), 1)
    print(f"{ATOMS} atoms on {ROWS} rows: the reference {slow:.1f} s, of which {loop:.1f} s after building its matrix")
    for haste in (0.0, 0.7):
        fast = seconds(partial(sphere.matching_pursuit, picture[None], dictionary, ATOMS, haste=haste), 5)
        print(f"  haste {haste}: {fast:.3f} s in all, {slow / fast:.0f} times faster; {loop / fast:.0f} than its loop")


if __name__ == "__main__":
    main()
