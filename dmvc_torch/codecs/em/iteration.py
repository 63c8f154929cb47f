"""EM inside one word: between rounds of LDPC decoding, renew the disparity posterior, the noise and the blend."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.sideinfo.blending import Blender, fit_scale
from dmvc_torch.sideinfo.posterior import normalise

_ROUNDS_PER_STEP = 2  # a step costs several rounds of LDPC decoding, and changes little after a single one
_MANY_LEVELS = 128  # beyond this, steps are rarer: their cost grows with the square of the levels
_SCALE_DEVIATION = 1.0  # of log(scale), around the guess from the stage before
_FIT_STEPS = 5
_TINY = 1e-20


@dataclass(frozen=True)
class Hypotheses:
    """One reference's candidates for a word. Bands of all channels count as bands; units are quantiser steps."""

    candidates: Tensor  # [bands, candidates, blocks]
    log_prior: Tensor  # [candidates, blocks], from the earlier stages; normalised over all references
    scale: Tensor  # [bands], a first guess


class WordEstimator:
    """Side information for a word's indices, [bands * blocks, levels], as a function of what its parity says."""

    def __init__(self, references: list[Hypotheses], levels: int, step_divisor: int = 1) -> None:
        self._step_divisor = step_divisor  # divides the number of steps
        self._fineness = min(4, max(1, 512 // levels))  # many levels mean fine steps, which need no finer points
        self._blenders = [Blender(each.candidates, levels, self._fineness) for each in references]
        self._log_prior = torch.cat([each.log_prior for each in references])
        self._counts = [len(each.log_prior) for each in references]
        self._guesses = [each.scale for each in references]
        self._cost_factor = max(1, levels // _MANY_LEVELS)
        weights = normalise(self._log_prior).expand(len(self._guesses[0]), -1, -1).split(self._counts, dim=1)
        self._first = self._blend(weights, self._guesses)
        self._restart()

    def __call__(self, likelihood: Tensor | None) -> Tensor:
        """Update the side information from the checks' likelihood [bands * blocks, levels]; None resets."""
        if likelihood is None:
            self._restart()
        else:
            self._rounds += 1
            if self._rounds % (_ROUNDS_PER_STEP * self._step_divisor * self._cost_factor**2) == 0:
                self._step(likelihood.view_as(self._side_information))
        return self._side_information.flatten(0, 1)

    def fit_scales(self, indices: Tensor) -> list[Tensor]:
        """Each reference's scales, from the verified indices [bands, blocks] alone."""
        self(None)
        levels = self._side_information.shape[-1]
        likelihood = torch.zeros_like(self._side_information).scatter_(2, indices.long()[..., None] + levels // 2, 1)
        for _ in range(max(2, _FIT_STEPS // (self._cost_factor * self._step_divisor))):
            self._step(likelihood)
        return self._scales

    def _restart(self) -> None:
        self._rounds, self._scales, self._side_information = 0, self._guesses, self._first

    def _step(self, likelihood: Tensor) -> None:
        parts = [blender.evidence(likelihood, s) for blender, s in zip(self._blenders, self._scales, strict=True)]
        evidence = torch.cat(parts, dim=1).clamp_(min=_TINY)
        log_evidence = evidence.log()
        log_posterior = self._log_prior + log_evidence.sum(0)  # eq. 1 and 3
        # A band's blend leaves out its own evidence, which the LDPC decoder already has.
        weight = normalise((log_posterior - log_evidence).transpose(0, 1)).transpose(0, 1)
        likelihood = likelihood / (weight * evidence).sum(1)[..., None]
        weights = weight.split(self._counts, dim=1)
        self._scales = [
            fit_scale(blender.count_distances(part, likelihood, scale), self._fineness, guess, _SCALE_DEVIATION)
            for blender, part, scale, guess in zip(self._blenders, weights, self._scales, self._guesses, strict=True)
        ]
        self._side_information = self._blend(weights, self._scales)

    def _blend(self, weights: tuple[Tensor, ...], scales: list[Tensor]) -> Tensor:
        first, *others = (b.blend(w, s) for b, w, s in zip(self._blenders, weights, scales, strict=True))
        return sum(others, first)  # eq. 2 and 4
