"""Syndrome decoding of a picture's words, under the priors."""

import copy
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial

import torch
from torch import Tensor

from dmvc_torch.codecs.multiterminal.adaptation import Adapter, Mixture
from dmvc_torch.codecs.multiterminal.h264.transform import BANDS
from dmvc_torch.codecs.multiterminal.layout import RESIDUAL_STAGES, Numbers
from dmvc_torch.codecs.multiterminal.priors import Priors
from dmvc_torch.codecs.multiterminal.residual_prior import IndexMixture, ResidualContext
from dmvc_torch.codecs.multiterminal.vector_prior import VectorContext, VectorMixture
from dmvc_torch.exchange.nodes import Probabilities, SymbolNodes, code_for, to_indices
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import RequestPolicy, Word
from dmvc_torch.ldpc.requests import recover
from dmvc_torch.ldpc.word_decoder import IterationPolicy
from dmvc_torch.streams.stream import Stream

# Received streams depend on these. They were found on the words of rendered clips.
_VECTOR_POLICY = RequestPolicy(
    0.85, ((0.95, 0.05), (0.86, 0.025), (0.55, 0.012), (0.0, 0.02)), IterationPolicy(active_below=9.0, quiet=0.9)
)
_INDEX_POLICY = RequestPolicy()
_AT_ONCE = 2**21  # levels times the parameters of their mixtures


class Adapters:
    """The online corrections for one clip: one for the vectors, and one for each stage of indices."""

    def __init__(self) -> None:
        self.vectors = Adapter(caution=100.0, memory=0.98, pace=0.3)
        self.stages = {bands.start: Adapter(caution=300.0, memory=0.9, pace=0.3) for bands in RESIDUAL_STAGES}


class SyndromeDecoder:
    """The `SymbolSource` of one picture. It adapts a copy of the adapters, since the picture may start again."""

    def __init__(self, stream: Stream, source: ParitySource, priors: Priors, adapters: Adapters) -> None:
        self._stream, self._source, self._priors = stream, source, priors
        self.adapters, self._done = copy.deepcopy(adapters), 0

    def vectors(self, context: VectorContext, words: list[Numbers]) -> Tensor:
        mixture = self.adapters.vectors(self._priors.vectors(context))
        parts = [_rows(mixture, rows) for rows in torch.arange(len(mixture.raw)).split([len(each) for each in words])]
        recovered = [
            self._recover(partial(_vector_probabilities, each), 2 * len(each.raw), _VECTOR_POLICY) for each in parts
        ]
        found = torch.cat(recovered).view(-1, 2)
        self.adapters.vectors.learn(mixture, found.float())
        return found

    def indices(self, context: ResidualContext, bands: slice, words: list[Numbers]) -> Tensor:
        wanted = torch.zeros_like(context.coded[:, None].expand(-1, BANDS, -1, -1))
        wanted[:, bands], adapter = context.coded[:, None], self.adapters.stages[bands.start]
        mixture = adapter(self._priors.residual(context, wanted))
        places = torch.arange(len(mixture.raw)).view(bands.stop - bands.start, -1)
        parts = [_rows(mixture, rows.flatten()) for rows in places.split([len(each) for each in words], 1)]
        found = [
            self._recover(partial(_in_chunks, part, IndexMixture.probabilities), len(part.raw), _INDEX_POLICY)
            for part in parts
        ]
        indices = torch.cat([each.view(len(places), -1) for each in found], 1)
        adapter.learn(mixture, indices.flatten().float())
        return indices

    def _recover(self, side: Callable[[Tensor], Probabilities], count: int, pace: RequestPolicy) -> Tensor:
        """The next word, of so many symbols. side gives their probabilities for the levels that the word can hold."""
        number, device = self._done, self._priors.vectors.enter.weight.device
        stored, self._done = self._stream.words[number], number + 1
        if not stored.planes:
            return torch.zeros(count, dtype=torch.int64, device=device)
        half = 2 ** (stored.planes - 1)
        nodes = SymbolNodes(side(torch.arange(-half, half, dtype=torch.float32, device=device)), stored.planes)
        word = Word(code_for(count * stored.planes, stored.family), nodes)
        return to_indices(recover({number: word}, self._source, pace)[number], stored.planes)


def _vector_probabilities(mixture: VectorMixture, levels: Tensor) -> Probabilities:
    """Couple a vector's components: what the checks say of x tells its group, and so something of y."""
    given, shares = _in_chunks(mixture, VectorMixture.given_group, levels), mixture.group_shares()[:, None]

    def renew(likelihood: Tensor | None) -> Tensor:
        weights = shares.expand(-1, 2, -1)
        if likelihood is not None:
            fit = (given @ likelihood.view(-1, 2, len(levels), 1))[..., 0].flip(1) + 1e-20
            weights = shares * fit / fit.sum(-1, keepdim=True)
        return (weights[:, :, None] @ given).view(-1, len(levels))

    return renew


def _in_chunks(mixture: Mixture, evaluate: Callable[[Mixture, Tensor], Tensor], levels: Tensor) -> Tensor:
    chunks = torch.arange(len(mixture.raw)).split(max(1, _AT_ONCE // (len(levels) * mixture.raw[0].numel())))
    return torch.cat([evaluate(_rows(mixture, rows), levels) for rows in chunks])


def _rows(mixture: Mixture, rows: Tensor) -> Mixture:
    return replace(mixture, **{each.name: getattr(mixture, each.name)[rows] for each in fields(mixture)})
