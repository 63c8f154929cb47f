"""The Lightning module that learns two dictionaries by their energy (Tošić and Frossard, section 4)."""

from dataclasses import dataclass, fields
from typing import cast

import torch
from torch import Tensor, nn

from dmvc_torch.learning.datasets.panoramas import PosedBatch
from dmvc_torch.learning.dictionary_module import DictionaryModule
from dmvc_torch.learning.settings import DictionaryTraining
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.energy import Energy, Weights, stereo_energy
from dmvc_torch.sphere.stereo import stereo_pursuit

TERMS = tuple(field.name for field in fields(Energy))
# With its atoms held fixed, the energy always falls a little as edges widen, though the next pursuit gains nothing by
# it. Left alone, the scales drift until the fine ones are gone. So a prior ties them to the uniform dictionary's, with
# this stiffness per squared logarithm, relative to the approximation term. Lengths do not drift, and are nearly free.
_STIFFNESS = (1.0, 0.1)
_LEAST_APPROXIMATION = 1e-3


@dataclass(frozen=True)
class Record:
    """The terms of eq. 13 per pixel, averaged over the pairs of a step or of a validation."""

    step: int
    validation: bool
    approximation: float
    epipolar: float
    coefficient: float
    sparsity: float

    @property
    def energy(self) -> float:
        return self.approximation + self.epipolar + self.coefficient + self.sparsity

    def __str__(self) -> str:
        return f"energy {self.energy:.4f} = " + " + ".join(f"{term} {getattr(self, term):.4f}" for term in TERMS)


class DictionaryLearning(DictionaryModule):
    """A dictionary for each view. The E-step is stereo matching pursuit."""

    record, term_names = Record, TERMS

    def __init__(self, start: list[Dictionary], training: DictionaryTraining) -> None:
        super().__init__(start, training, cast(nn.Module | None, training.generator))
        ladder = Dictionary.uniform(len(start[0].scales)).scales.log()
        self.register_buffer("anchor", ladder[self.log_scales[..., 0].argsort().argsort()])

    def terms(self, batch: PosedBatch) -> Tensor:
        """The four terms per pixel, [4, batch]."""
        (first, second), weights, count = self.dictionaries(), Weights(rho=self.settings.rho), self.atom_count(batch)
        pairs = stereo_pursuit(batch.pictures, (first, second), batch.pose, count, weights=weights, mask=batch.mask)
        energy = stereo_energy(batch.pictures, pairs, batch.pose, weights, batch.mask)
        return torch.stack([getattr(energy, term) for term in TERMS]) / batch.pictures[0, 0].numel()

    def loss(self, terms: Tensor) -> Tensor:
        # Relative to what is left of each pair, so that busy and plain pictures count alike, as in a mean PSNR.
        energy = (terms.sum(0) / terms[0].detach().clamp(min=_LEAST_APPROXIMATION)).mean()
        strain = (self.log_scales - self.get_buffer("anchor")).square() * terms.new_tensor(_STIFFNESS)
        return energy + self.settings.anchor * strain.sum() / (2 * len(strain))
