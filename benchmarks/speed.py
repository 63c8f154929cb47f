"""Time to encode and decode Teddy in a warm process, in AVIF encodes of the same picture."""

from functools import partial

import numpy as np
import torch
from data import load, parser
from timing import avif_seconds, seconds

import dmvc_torch

QUALITIES = {"em": 50, "progressive": 60}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--codec", nargs="+", default=list(QUALITIES), choices=list(QUALITIES))
    arguments.add_argument("--mode", nargs="+", default=["L", "RGB"], choices=["L", "RGB"])
    arguments.add_argument("--device", default="cpu", help="of the decoder")
    chosen = arguments.parse_args()
    print(f"{torch.get_num_threads()} threads, decoder on {chosen.device}")
    for mode in chosen.mode:
        pictures = load(chosen.data, "Teddy", mode)
        target, reference = map(np.array, pictures)
        for codec in chosen.codec:
            avif = avif_seconds(pictures[0])
            encode = partial(dmvc_torch.encode, target, codec, QUALITIES[codec])
            decode = partial(dmvc_torch.decode, encode(), [reference], device=chosen.device)
            encoding, decoding = seconds(encode, 51), seconds(decode, 3 if codec == "progressive" else 1)
            print(
                f"{codec:12}{mode:4} AVIF {avif * 1e3:.0f} ms; encode {encoding * 1e3:.1f} ms, "
                f"{avif / encoding:.1f} times faster; decode {decoding:.2f} s, {decoding / avif:.0f} AVIF encodes"
            )


if __name__ == "__main__":
    main()
