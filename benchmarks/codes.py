"""Bits sent over a binary symmetric channel, CRC included, beside the published rates of OpenDVC's code."""

import argparse
import math
from ast import literal_eval

import torch

from dmvc_torch.ldpc import LDPCA, Camera, Word, protect, recover

OPENDVC = {0.1: 0.161, 0.2: 0.282, 0.3: 0.402, 0.5: 0.614, 0.7: 0.811}  # entropy: rate at n = 6336, without a CRC
CRC_BITS = 16


def crossover_for(entropy: float) -> float:
    low, high = 0.0, 0.5
    for _ in range(50):
        p = (low + high) / 2
        low, high = (p, high) if -p * math.log2(p) - (1 - p) * math.log2(1 - p) < entropy else (low, p)
    return p


def measure(code: LDPCA, entropy: float, words: int, seed: int) -> tuple[float, float]:
    """The mean rate and its standard error."""
    generator, crossover = torch.Generator().manual_seed(seed), crossover_for(entropy)
    source = torch.randint(2, (words, code.length), generator=generator, dtype=torch.uint8)
    seen = source ^ (torch.rand(source.shape, generator=generator) < crossover)
    llr = (1 - 2.0 * seen) * math.log(1 / crossover - 1)
    camera = Camera([protect(code, word) for word in source], CRC_BITS)
    recovered = recover({number: Word(code, each) for number, each in enumerate(llr)}, camera)
    assert torch.equal(torch.stack(list(recovered.values())), source)
    rates = torch.tensor([camera.sent(number).size + camera.crc_bits for number in range(words)]) / code.length
    return float(rates.mean()), float(rates.std()) / math.sqrt(words)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=6336)
    parser.add_argument("--words", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--degrees", type=literal_eval, help="such as {3: 1.0}; the default is LDPCA's")
    parser.add_argument("--guard", type=float, default=0.0)
    chosen = parser.parse_args()
    code = LDPCA(chosen.length, chosen.degrees, guard=chosen.guard) if chosen.degrees else LDPCA(chosen.length)
    print(f"{code}, {chosen.words} words, {CRC_BITS}-bit CRC\nentropy  rate             over entropy  OpenDVC")
    for entropy, theirs in OPENDVC.items():
        rate, error = measure(code, entropy, chosen.words, chosen.seed)
        print(f"{entropy:7}  {rate:.4f} ± {error:.4f}  {rate / entropy:12.3f}  {theirs:7}", flush=True)


if __name__ == "__main__":
    main()
