"""A caller's own symbols: real bytes over the model's ideal, and replays with a model that has drifted."""

import statistics
from collections.abc import Callable
from pathlib import Path

import constriction
import numpy as np
import torch
from tables import Rows
from torch import Tensor
from torch.distributions import Normal

import dmvc_torch

# The scales, from standard normal numbers, and the spread of the means.
LATENTS: dict[str, tuple[Callable[[Tensor], Tensor], float]] = {
    "sparse: 82% of the scales at 0.11": (lambda x: (1.2 * x - 3.3).exp().clamp(0.11, 20), 0),
    "the same scales, with means": (lambda x: (1.2 * x - 3.3).exp().clamp(0.11, 20), 3),
    "sparse: scales of 0.11 + 0.08 x²": (lambda x: 0.11 + 0.08 * x**2, 0),
    "dense: scales about 1.6, with means": (lambda x: (0.8 * x + 0.5).exp(), 3),
    "all scales 0.18": (lambda x: 0 * x + 0.18, 0),
}
SEEDS = {3_000: 40, 30_000: 8}  # by the bits of information
TRIALS = 100
SCALE_TABLE = np.geomspace(0.11, 256, 64)  # CompressAI's


def drawn(kind: str, bits: int, seed: int) -> tuple[Tensor, Normal]:
    def draw(count: int) -> tuple[Tensor, Normal]:
        first, means, noise = torch.randn(3, count, generator=generator)
        model = Normal(spread * means, scales(first))
        return (model.loc + model.scale * noise).round().int(), model

    (scales, spread), generator = LATENTS[kind], torch.Generator().manual_seed(seed)
    return draw(int(bits / dmvc_torch.symbol_bits(*draw(200_000)).mean()))


def latents(_: Path) -> Rows:
    for kind in LATENTS:
        for bits, seeds in SEEDS.items():
            cases = (drawn(kind, bits, seed) for seed in range(seeds // (4 if kind.startswith("all") else 1)))
            found = [dmvc_torch.decode_symbols(dmvc_torch.encode_symbols(symbols), model) for symbols, model in cases]
            ratio = statistics.fmean(8 * len(each.received) / each.ideal_bits for each in found)
            yield "latents", kind, {f"{bits // 1000} kbit": (ratio, "ratio")}


def arithmetic_survives(symbols: Tensor, model: Normal, moved: Normal) -> bool:
    """Code the symbols less their rounded means, by the table's next scale, as CompressAI does."""
    family, coder = (
        constriction.stream.model.QuantizedGaussian(-999, 999, mean=0.0),
        constriction.stream.stack.AnsCoder(),
    )
    scales = model.scale, torch.where(model.scale > 0.11, moved.scale, model.scale)  # its lower bound holds these still
    own, other = (SCALE_TABLE[SCALE_TABLE[:-1].astype(np.float32).searchsorted(each)] for each in scales)
    coder.encode_reverse(sent := (symbols - model.loc.round()).int().numpy(), family, own)
    return np.array_equal(coder.decode(family, other), sent)


def parity_survives(received: bytes, symbols: Tensor, moved: Normal) -> bool:
    try:
        found = dmvc_torch.decode_symbols(received, moved)
    except dmvc_torch.DmvcError:
        return False
    assert torch.equal(found.symbols, symbols)
    return True


def drift(_: Path) -> Rows:
    cases = [drawn([*LATENTS][seed % 4], 10_000, seed) for seed in range(TRIALS)]
    streams = [dmvc_torch.decode_symbols(dmvc_torch.encode_symbols(each), model).received for each, model in cases]
    for parts in (1_000_000, 10_000, 1000):
        counts = np.zeros(2)
        for seed, ((symbols, model), received) in enumerate(zip(cases, streams, strict=True)):
            signs = 2 * torch.randint(2, (2, len(symbols)), generator=torch.Generator().manual_seed(seed)) - 1
            moved = Normal(model.loc * (1 + signs[0] / parts), model.scale * (1 + signs[1] / parts))
            counts += arithmetic_survives(symbols, model, moved), parity_survives(received, symbols, moved)
        for row, count in zip(("an arithmetic coder", "parity"), counts, strict=True):
            yield "symbol-drift", row, {f"one part in {parts:,}": (count, "count")}


PARTS = latents, drift
