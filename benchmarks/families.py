"""Bits asked for (parity, plain bits and CRCs) over an ideal code's, on the words of megapixel colour pictures.

The probabilities are those of `progressive` with a compressed reference. The hashed families take each stage of the
whole picture at once, as flags and values. The permuted ones take it in Gray-coded planes and in four tiles, as
`progressive` does.
"""

import itertools
import time
from collections.abc import Sequence
from pathlib import Path

import torch
from data import parser
from torch import Tensor
from words import SIZE, Indices, load_pair, words_of

from dmvc_torch.codecs.wynerziv.encoder import encode_words
from dmvc_torch.codecs.wynerziv.exchange import short_crc_bits
from dmvc_torch.codecs.wynerziv.families import family_for
from dmvc_torch.codecs.wynerziv.significance import encode_indices
from dmvc_torch.codecs.wynerziv.words import FLOOR, SymbolNodes, code_for, planes_needed, to_indices
from dmvc_torch.ldpc import Camera, Word, recover
from dmvc_torch.ldpc.feedback import Reply
from dmvc_torch.ldpc.rate_control import RequestPolicy
from dmvc_torch.streams.stream import StoredWord

PICTURES = ("000040", "000600", "001200", "001820")
QUALITIES = (28, 44, 60)


def decode(stored: StoredWord, side: Tensor | SymbolNodes, words: int, pace: RequestPolicy) -> tuple[Tensor, int]:
    """Return a word's bits, and how many were asked for."""
    camera = Camera([Reply(stored.crc, stored.parity, stored.plain)], short_crc_bits(words))
    return recover({0: Word(code_for(len(stored.plain), stored.family), side)}, camera, pace)[0], camera.bits_sent


def decode_values(stored: StoredWord, probabilities: Tensor, words: int, pace: RequestPolicy) -> tuple[Tensor, int]:
    if not stored.planes:
        return torch.zeros(len(probabilities), dtype=torch.int64), 0
    middle, half = probabilities.shape[1] // 2, 2 ** (stored.planes - 1)
    bits, sent = decode(
        stored, SymbolNodes(probabilities[:, middle - half : middle + half], stored.planes), words, pace
    )
    return to_indices(bits, stored.planes), sent


def permuted_bits(tiles: Sequence[Indices]) -> int:
    total = 0
    for tile in tiles:
        (stored,) = encode_words(tile.values.numpy()[None], planes_needed(tile.values), family_for(tile.values.numpy()))
        total += decode_values(stored, tile.probabilities, len(tiles), RequestPolicy())[1]
    return total


def hashed_bits(tiles: Sequence[Indices]) -> int:
    total, words, pace = 0, 2 * len({tile.stage for tile in tiles}), RequestPolicy.for_long_words()
    for _, group in itertools.groupby(sorted(tiles, key=lambda tile: tile.stage), lambda tile: tile.stage):
        values, probabilities = joined(list(group))
        flags, second = encode_indices(values.numpy())
        if flags.planes:
            middle = probabilities.shape[1] // 2
            others = torch.cat([probabilities[:, :middle], probabilities[:, middle + 1 :], 0 * probabilities[:, :1]], 1)
            bits, sent = decode(flags, (probabilities[:, middle] / others.sum(1)).log(), words, pace)
            found, more = decode_values(second, others[bits.bool()], words, pace)
            found, sent = (
                torch.zeros_like(bits, dtype=found.dtype).masked_scatter(bits.bool(), found + (found >= 0)),
                sent + more,
            )
        else:
            found, sent = decode_values(second, probabilities, words, pace)
        assert torch.equal(found, values.long())
        total += sent
    return total


def floored(tile: Indices) -> Tensor:
    return tile.probabilities / tile.probabilities.sum(1, keepdim=True) + FLOOR / tile.probabilities.shape[1]


def joined(tiles: Sequence[Indices]) -> tuple[Tensor, Tensor]:
    levels = max(tile.probabilities.shape[1] for tile in tiles)
    padded = [
        torch.nn.functional.pad(floored(each), [(levels - each.probabilities.shape[1]) // 2] * 2) for each in tiles
    ]
    return torch.cat([tile.values for tile in tiles]), torch.cat(padded)


def ideal_bits(tiles: Sequence[Indices]) -> float:
    chosen = (
        floored(t).gather(1, t.values[:, None].long() + t.probabilities.shape[1] // 2) for t in tiles if t.values.any()
    )
    return -sum(float(each.log2().sum()) for each in chosen)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--pairs", nargs="+", type=Path, help="folders below DATA, each with a left and a right view"
    )
    arguments.add_argument("--qualities", nargs="+", type=int, default=QUALITIES, choices=QUALITIES)
    chosen = arguments.parse_args()
    print("pair        quality  ideal bits per pixel  permuted  seconds   hashed  seconds")
    for folder in chosen.pairs or [Path("test/instereo2k", name) for name in PICTURES]:
        for quality in chosen.qualities:
            tiles = list(words_of(*load_pair(*sorted((chosen.data / folder).iterdir())[:2], quality), quality))
            line = f"{folder.name:12}{quality:7}{(ideal := ideal_bits(tiles)) / SIZE[0] / SIZE[1]:22.3f}"
            for count in (permuted_bits, hashed_bits):
                start = time.perf_counter()
                line += f"{count(tiles) / ideal:10.3f}{time.perf_counter() - start:8.1f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
