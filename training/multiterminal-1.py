"""The recipe of checkpoints/multiterminal-1.pt. It renders examples into a folder, and trains on them."""

import argparse
import multiprocessing
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path

import torch
from h264_pairs import render_examples
from torch import Tensor, nn

from dmvc_torch.codecs.multiterminal.h264.transform import BANDS, SIDE
from dmvc_torch.codecs.multiterminal.layout import RESIDUAL_STAGES
from dmvc_torch.codecs.multiterminal.priors import KIND, Priors
from dmvc_torch.codecs.multiterminal.residual_prior import INTRA, ResidualContext, ResidualPrior, Restorer
from dmvc_torch.codecs.multiterminal.vector_prior import VectorContext, VectorPrior
from dmvc_torch.learning.datasets.views import Pictures
from dmvc_torch.learning.muon import Muon, rate_factor
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.media.datasets import find_pictures
from dmvc_torch.media.staging import write_files
from dmvc_torch.streams.checkpoints import checkpoint_bytes

CROP, CROPS, VECTORS = 64, 8, 512  # pixels, and the sizes of batches
READ = Pictures()
Frame = dict[str, Tensor]


def render(textures: list[str], file: Path) -> None:
    """One scene's frames. Stages share most of their context, which is kept once."""
    torch.set_num_threads(1)
    rng, frames = Rng(file.stem), []
    for example in render_examples(lambda: READ(rng.choice(textures)), rng):
        stages, last = example.residual_stages, example.residual_stages[-1]
        frame = {name: getattr(last, name)[0].byte() for name in ("qp", "kind", "coded", "decoded")}
        frame |= {"original": example.original.clone(), "indices": example.true_indices}
        for name, kept in (("prediction", (0, -1)), ("seen", (0, -1)), ("others", (0, len(stages) // 2, -1))):
            frame[name] = torch.cat([getattr(stages[stage], name) for stage in kept]).half()
        if example.vector_stages:
            parts = [(each.candidates, each.features.half(), true) for each, true in example.vector_stages]
            frame |= zip(("candidates", "features", "vectors"), map(torch.cat, zip(*parts, strict=True)), strict=True)
        frames.append(frame)
    torch.save(frames, partly := file.with_suffix(".part"))
    partly.replace(file)


def crop(frame: Frame, stage: int | None, rng: Rng) -> tuple[ResidualContext, Tensor, Tensor]:
    """A context, and its truth: which indices are wanted and their values, or with no stage the original twice."""
    top, left = (
        16 * min(max(rng.randint(-1, (size - CROP) // 16 + 1), 0), (size - CROP) // 16)
        for size in frame["original"].shape
    )
    pixels = ..., slice(top, top + CROP), slice(left, left + CROP)
    blocks = ..., slice(top // SIDE, (top + CROP) // SIDE), slice(left // SIDE, (left + CROP) // SIDE)
    bands = slice(BANDS, BANDS) if stage is None else RESIDUAL_STAGES[stage]
    band, indices = torch.arange(BANDS).view(-1, 1, 1), frame["indices"][blocks].float()
    coded, kind, last = frame["coded"][blocks].bool(), frame["kind"][blocks].long(), int(stage is None)
    context = ResidualContext(
        frame["prediction"][last][pixels].float(),
        frame["decoded"][pixels].float(),
        frame["others"][2 if stage is None else int(stage >= 2)][pixels].float(),
        indices if last else indices * (band < bands.start) * (kind != INTRA),
        torch.tensor(bands.start),
        frame["qp"][blocks],
        kind,
        coded,
        frame["seen"][last][blocks].float(),
    )
    if stage is None:
        return context, frame["original"][pixels].float(), context.decoded
    return context, coded & (band >= bands.start) & (band < bands.stop), indices


def batch(crops: list[tuple[ResidualContext, Tensor, Tensor]], decoded: bool) -> tuple[ResidualContext, Tensor, Tensor]:
    contexts, first, second = zip(*crops, strict=True)
    parts = {each.name: torch.stack([getattr(c, each.name) for c in contexts]) for each in fields(ResidualContext)}
    return ResidualContext(**parts | ({} if decoded else {"decoded": None})), torch.stack(first), torch.stack(second)


def residual_loss(prior: ResidualPrior, frames: list[Frame], rng: Rng) -> Tensor:
    """Bits per coded block."""
    drawn = []
    while len(drawn) < CROPS:
        found = crop(rng.choice(frames), rng.randrange(len(RESIDUAL_STAGES)), rng)
        drawn += [found] * rng.happens(2 * float(found[0].coded.float().mean()))
    context, wanted, indices = batch(drawn, False)
    return len(RESIDUAL_STAGES) * prior(context, wanted).information(indices[wanted]).sum() / context.coded.sum()


def restorer_loss(restorer: Restorer, frames: list[Frame], rng: Rng) -> Tensor:
    """The change in squared error from the decoded frame's, about in decibels. Flat crops count less."""
    context, original, decoded = batch([crop(rng.choice(frames), None, rng) for _ in range(CROPS)], True)
    typical = (2 ** ((context.qp.float().mean((1, 2)) - 4) / 6)) ** 1.4 / 4
    after, before = ((each - original).square().mean((1, 2)) for each in (restorer(context), decoded))
    return 4.34 * ((after - before) / (before + 0.3 * typical)).mean()


def vector_loss(prior: VectorPrior, table: list[Tensor], rng: Rng) -> Tensor:
    """Bits per vector."""
    rows = torch.tensor([rng.randrange(len(table[0])) for _ in range(VECTORS)])
    candidates, features, vectors = (each[rows].float() for each in table)
    return prior(VectorContext(candidates, features)).information(vectors).mean()


def fit(
    prior: nn.Module, loss: Callable[..., Tensor], sets: list[object], steps: int, pace: float, decay: float
) -> None:
    """sets: what is trained on, and what is held out."""
    optimiser = Muon(prior.parameters(), pace, decay)
    rng = Rng(0)
    for step in range(1, steps + 1):
        prior.zero_grad()
        loss(prior, sets[0], rng).backward()
        nn.utils.clip_grad_norm_(prior.parameters(), 4.0, error_if_nonfinite=True)
        for group in optimiser.param_groups:
            group["lr"] = pace * rate_factor(step - 1, steps)
        optimiser.step()
        if step % max(1, steps // 12) == 0:
            with torch.no_grad():
                held = Rng(1)
                print(step, torch.stack([loss(prior, sets[1], held) for _ in range(60)]).mean().item(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("textures", type=Path, help="a folder of pictures, at any depth")
    parser.add_argument("examples", type=Path, help="a folder for 10 MB per scene; what it holds is used again")
    parser.add_argument("output", type=Path)
    parser.add_argument("--scenes", type=int, default=300)
    parser.add_argument(
        "--steps", type=int, nargs=3, default=(12000, 14000, 17000), help="of vectors, residual and restorer"
    )
    arguments = parser.parse_args()
    arguments.examples.mkdir(exist_ok=True)
    files = [arguments.examples / f"{number}.pt" for number in range(arguments.scenes)]
    textures = [str(path) for path in find_pictures(arguments.textures)]
    with multiprocessing.Pool() as pool:
        pool.map(partial(render, textures), [file for file in files if not file.exists()], chunksize=1)
    held = max(1, len(files) // 20)
    frames = [[frame for file in part for frame in torch.load(file)] for part in (files[held:], files[:held])]
    names = "candidates", "features", "vectors"
    tables = [[torch.cat([frame[name] for frame in part if name in frame]) for name in names] for part in frames]
    torch.manual_seed(0)
    priors = Priors()
    fit(priors.vectors, vector_loss, [*tables], arguments.steps[0], 0.003, 0.2)
    fit(priors.residual, residual_loss, [*frames], arguments.steps[1], 0.002, 0.05)
    fit(priors.restorer, restorer_loss, [*frames], arguments.steps[2], 0.0015, 0.05)
    write_files({arguments.output: checkpoint_bytes(KIND, priors.state_dict())})


if __name__ == "__main__":
    main()
