"""The decoder's loop: for each level and stage, form a mixture, ask for parity, and update the model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid.analysis import Pyramid, from_opponent, reconstruct
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, Layout, Stage
from dmvc_torch.codecs.pyramid.limit import LimitedCamera, LimitError
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.plain import plain_picture
from dmvc_torch.codecs.pyramid.state import DecoderState, Views
from dmvc_torch.codecs.results import Step
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.channel import bits_sent
from dmvc_torch.exchange.nodes import code_for, to_indices
from dmvc_torch.exchange.runs import decode_runs
from dmvc_torch.exchange.side_information import medians_of
from dmvc_torch.exchange.words import ROUND_TRIP_BITS, Run, decode_words, plain_words
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import RequestPolicy, UndecodableError, Word
from dmvc_torch.ldpc.requests import recover_each
from dmvc_torch.sideinfo.exact import Root, host_root, root
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.streams.stream import Stream, is_short_form

BLOCK_LEVEL = 3  # results are reported for blocks of 8x8 pixels
_LONGEST_ON_HOST = 2**17  # indices of a stage. A GPU would spend its time on launches and waits for shorter words
_RUNS_AT_ONCE = 4  # of each stream
_POLICY = replace(RequestPolicy.for_long_words(), start=0.93)  # of paired words; the prior is well calibrated
_BOOST_FROM, _FULL_BOOST = 500_000, 2_000_000  # pixels. A large picture has more words, and can spare more bits
_LOWEST = "the lowest band"


@dataclass(frozen=True)
class StreamBatch:
    """Streams of one layout, which go through the model as one batch."""

    streams: Sequence[Stream]
    layout: Layout
    parts: PyramidPrior
    device: torch.device
    on_step: Callable[[Step], None] | None = None  # for a single stream
    salvage: bool = False  # whether to guess a word that does not decode, and go on
    abandoned: Event = field(default_factory=Event)  # another thread sets it to end the loop
    exact: bool = False  # whether to take the exact root for a short-form receipt too, as a GPU's decoder did
    finest: int = 1  # the last level to decode

    @property
    def rateless(self) -> bool:
        return self.streams[0].header.rateless

    @property
    def root(self) -> Root:
        return host_root if is_short_form(self.streams[0].receipt) and not self.exact else root


class Decoding:
    """One pass over all words. A stream that fails asks for nothing more, and does not hold up the others.

    `run` does it all. A rig calls `begin`, `decode_level` and `restore` itself, and changes the references between.
    The streams have the same levels whole, and those need neither a model nor parity.
    """

    _low: Tensor
    flows: Tensor | None = None  # [B * references, hypotheses, 2, h, w] of level 1, if there are references
    weights: Tensor  # their posterior
    planes: Tensor  # [B, 3, H, W]: the restorer's, unless every stream has failed

    def __init__(self, job: StreamBatch, sources: Sequence[ParitySource]) -> None:
        self._job, self._sources, self._number, first = job, sources, 0, job.streams[0]
        self._levels: list[Tensor] = []  # the indices of each, from the coarsest
        self._model: Views | DecoderState | None = None
        self.indices = [Quantised(job.layout)] * len(job.streams)  # the same on the host
        self.faults: list[dict[str, DmvcError]] = [{} for _ in job.streams]  # by the name of their stage
        self.sound = 0  # how many of the first stream's `Quantised.levels` are decoded, before any fault
        self.guessed: list[str] = []  # the stages that a single stream lacks
        self.end = (
            len(first.words) - 1 if first.receipt and first.receipt.limited else None
        )  # the first word that it lacks
        self.ideal_bits = torch.zeros(len(job.streams), *job.layout.size(BLOCK_LEVEL), device=job.device)

    def is_verified(self, place: int = 0) -> bool:
        """Tell whether a stream has no fault, and its check. One that stopped at a limit has whole CRCs for that."""
        sound = self.finished and not self.faults[place]
        return sound and (bool(self.guessed) or self.indices[place].agrees_with(self._job.streams[place]))

    def is_whole(self, place: int = 0) -> bool:
        """Tell whether all of a stream's indices are verified."""
        return self.level == 1 and not self.guessed and self.is_verified(place)

    @property
    def finished(self) -> bool:
        return self.level <= self._job.finest and not self.stopped

    @property
    def stopped(self) -> bool:
        return (all(self.faults) and not self._job.salvage) or self._job.abandoned.is_set()

    @property
    def known(self) -> Pyramid:
        """The indices so far, with 0 for the levels to come."""
        layout, (count, *_) = self._job.layout, self._low.shape
        finer = range(1, layout.levels - len(self._levels) + 1)
        details = [*(self._low.new_zeros(count, BANDS, *layout.size(level)) for level in finer), *self._levels[::-1]]
        return Pyramid(self._low, [each.unflatten(1, (CHANNELS, -1)) for each in details])

    def image(self, place: int, scale: int = 1) -> Tensor:
        """Return one picture, uint8 [C, H, W]. A smaller one is plain, since the restorer hardly changes its levels."""
        if scale > 1:
            return torch.from_numpy(plain_picture(self.indices[place], scale)).to(self._job.device)
        pixels = from_opponent(self.planes[place, None], self._job.layout.step, self._job.layout.colour)
        return pixels[0].round_().clamp_(0, 255).byte()

    def shifts(self, place: int, numbers: Sequence[int], count: int) -> tuple[Tensor, Tensor]:
        """Summarise the last match for each reference and block: its mean shift in pixels, and its share.

        numbers: for each of the state's references, which of so many it stands for.
        """
        layout = self._job.layout
        sums = self.ideal_bits.new_zeros(count, 3, *layout.size(BLOCK_LEVEL))
        if numbers and self.flows is not None:
            flows = self.flows.unflatten(0, (-1, len(numbers)))[place]
            weights = self.weights[place].view_as(flows[:, :, 0]) + 1e-6
            for number, own, weight in zip(numbers, flows, weights[:, :, None], strict=True):
                sums[number] += _to_blocks(torch.cat([2 * own * weight, weight], 1).sum(0), 1, layout)
        return sums[:, :2] / sums[:, 2:].clamp(min=1e-9), sums[:, 2].clamp(max=1)

    @property
    def level(self) -> int:
        """The finest level that is decoded."""
        return self._job.layout.levels + 1 - len(self._levels)

    def run(self, views: Views) -> "Decoding":
        self.begin(views)
        del views  # the state lets go of them as early as it can
        self.decode_to(self._job.finest)
        if not self.stopped:
            self.restore()
        return self

    @torch.no_grad()
    def begin(self, views: Views) -> None:
        """Take these references from now on."""
        if not self._number:
            self._low, self._number = self._lowest_band(), 1
            self.sound += not self.faults[0]
        self._model = views

    def release(self) -> None:
        """Let go of the references and of all that was made of them."""
        self._model = None

    def decode_to(self, level: int) -> None:
        while self.level > max(level, self._job.finest) and not self.stopped:
            self.decode_level()

    @torch.no_grad()
    def decode_level(self) -> Tensor:
        """Decode the next finer level, and return its indices."""
        layout, level, stream = self._job.layout, self.level - 1, self._job.streams[0]
        stages, whole = (
            layout.stages_of(level),
            bool(stream.levels) and stream.levels[len(self._levels) + 1] is not None,
        )
        if whole and not (self._job.salvage and self.faults[0]):
            self._number += sum(map(self._words_of, stages))
            return self._keep(self._whole_level(BANDS, level))
        if lost := whole or not stream.words:  # a whole level's contexts are those of the true indices
            self._fail(0, f"level {level}", UndecodableError("it is lost"))
        (state := self._state()).begin()
        parts = [self._decode(state, stage, lost) for stage in stages if not self.stopped]
        if len(parts) == len(stages):
            each = zip(self.indices, *parts, strict=True)
            self.indices = [own.with_level(layout.from_stages(level, found)) for own, *found in each]
        return self._keep(state.indices)

    def _keep(self, indices: Tensor) -> Tensor:
        self._levels.append(indices)
        self.sound += not self.faults[0]
        return indices

    @torch.no_grad()
    def restore(self) -> None:
        if self.level > 1:
            self.planes = reconstruct(self.known, self._job.layout.size(0))
        else:
            self.planes = self._job.parts.restore((state := self._state()).decoded(), state.temporal)
            if state.references:
                self.flows, self.weights = state.flows.hypotheses, state.weights
        self.release()

    def _state(self) -> DecoderState:
        """Match the references through the levels that are decoded."""
        job = self._job
        if isinstance(self._model, Views):
            self._model = DecoderState(
                job.layout,
                job.parts,
                self._model,
                self._low,
                lambda pair: job.parts.match(replace(pair, root=job.root)),
            )
        assert self._model is not None
        self._model.replay(self._levels[job.layout.levels + 1 - self._model.level :])
        return self._model

    def _whole_level(self, bands: int, level: int) -> Tensor:
        """Read the next of the streams' own levels. Returns indices [B, bands, h, w]."""
        found = np.zeros((len(self.indices), bands, *self._job.layout.size(level)), np.int16)
        for place, (stream, own) in enumerate(zip(self._job.streams, self.indices, strict=True)):
            self.indices[place] = own = own.with_coded(data := stream.levels[len(own.levels)] or b"")
            found[place].ravel()[own.levels[-1].places] = own.levels[-1].values
            self.ideal_bits[place] += 8 * len(data) / self.ideal_bits[place].numel()
        return torch.from_numpy(found).to(self.ideal_bits)

    def _lowest_band(self) -> Tensor:
        """Its few indices come whole, or as plain bits."""
        if (job := self._job).streams[0].levels:
            return self._whole_level(CHANNELS, job.layout.levels)
        layout, stored = job.layout, [stream.words[0] for stream in job.streams]
        low = torch.zeros(len(stored), CHANNELS, *layout.size(layout.levels), device=self._device_for(0))
        own = low[:, : layout.channels].flatten(1)
        lengths = {place: own.shape[1] * word.planes for place, word in enumerate(stored) if word.planes}
        for place, bits in zip(lengths, self._plain_bits(lengths, low), strict=True):
            if isinstance(bits, DmvcError):
                self._fail(place, _LOWEST, bits)
            else:
                own[place] = to_indices(bits, stored[place].planes)
                self.ideal_bits[place] += lengths[place] / self.ideal_bits[place].numel()
        self.indices = [Quantised(layout, (Sparse.of(each),)) for each in own.short().cpu().numpy()]
        self._report(0, _LOWEST, lengths.get(0, 0))
        return low.to(self.ideal_bits)

    def _plain_bits(self, lengths: dict[int, int], like: Tensor) -> Sequence[Tensor | DmvcError]:
        """Get the first word of some streams, by their places."""
        if self._job.rateless:
            return plain_words([(self._sources[n], 0, size) for n, size in lengths.items()], like.device)
        codes = {n: code_for(size, self._job.streams[n].words[0].family) for n, size in lengths.items()}
        return recover_each(
            [(self._sources[n], 0, Word(code, like.new_zeros(code.length))) for n, code in codes.items()]
        )

    def _words_of(self, stage: Stage) -> int:
        return len(stage.words) if self._job.rateless else 2 * len(stage.runs)

    def _decode(self, state: DecoderState, stage: Stage, lost: bool) -> list[Sparse]:
        """Return each stream's indices of a stage. Those that it lacks are the medians of their model."""
        job, first, count = self._job, self._number, len(self._job.streams)
        shape = count, BANDS * len(stage.quarters), *((side + 1) // 2 for side in stage.size)
        found = torch.zeros(2, count, stage.runs[-1].stop, device=self._device_for(stage.runs[-1].stop))
        self._number += self._words_of(stage)
        inside, models, lacks = _inside(stage, found), None, lost or (self.end is not None and self.end < self._number)
        if lacks or any(word.planes for stream in job.streams for word in stream.words[first : self._number]):
            mixture = job.parts.predict(state.context(stage.quarters), state.temporal)
            models = mixture.models(inside, found.device)
        if not lost:
            self._decode_runs(stage, first, models, found)
        if models and (lost or (self.end is not None and self.end < self._number)):
            rest = slice(0 if lost else stage.words[max((self.end or 0) - first, 0)].start, found.shape[2])
            found[0, 0, rest], _ = medians_of(models[0].take(rest), job.layout.most_planes(stage.level), found.device)
            self.guessed += [stage.name] * (not lost)
        whole = found.new_zeros(2, count, math.prod(shape[1:]))
        if inside is None:
            whole[..., : found.shape[2]] = found
        else:
            whole.index_copy_(2, inside, found)
        indices, bits = whole.to(self.ideal_bits).view(2, *shape)
        state.update(stage.quarters, indices)
        self.ideal_bits += _to_blocks(bits.sum(1) / 4 ** (stage.level + 1 - BLOCK_LEVEL), stage.level + 1, job.layout)
        return [*map(Sparse.of, found[0].short().cpu().numpy())]

    def _decode_runs(self, stage: Stage, first: int, models: Sequence[Any] | None, found: Tensor) -> None:
        """Fill found [2, B, indices] with the indices and their information. Without models, all words are empty."""
        job, header = self._job, self._job.streams[0].header
        numbered, words = list(enumerate(stage.words if job.rateless else stage.runs)), 1 if job.rateless else 2
        boost = min(max((header.width * header.height - _BOOST_FROM) / (_FULL_BOOST - _BOOST_FROM), 0), 1)
        at_once = 1 if self.end is not None or isinstance(self._sources[0], LimitedCamera) else _RUNS_AT_ONCE
        for start in range(0, len(numbered), at_once):
            if self.end is not None and self.end <= first + start:
                return
            runs = {
                (place, n): Run(stream.words, source, first + words * n, models[place].take(run), *found[:, place, run])
                for place, (stream, source) in enumerate(zip(job.streams, self._sources, strict=True))
                for n, run in numbered[start:][:at_once]
                if models is not None and (job.salvage or not self.faults[place])
            }
            if job.rateless:
                decode_words(list(runs.values()), ROUND_TRIP_BITS * (1 + 5 * boost))
            else:
                decode_runs(
                    list(runs.values()), replace(_POLICY, link_boost=boost, long=found.shape[2] > _LONGEST_ON_HOST)
                )
            for (place, _), own in runs.items():
                if isinstance(own.fault, LimitError):
                    self.end = own.number
                    own.information.zero_()
                elif own.fault is not None:
                    self._fail(place, stage.name, own.fault)
            for number in range(words * start, words * min(start + at_once, len(numbered))):
                own_run = runs.get((0, number // words))
                self._report(first + number, stage.name, own_run.ideal_bits[number % words] if own_run else 0)

    def _device_for(self, indices: int) -> torch.device:
        """Choose where words of so many indices are decoded."""
        return torch.device("cpu") if indices <= _LONGEST_ON_HOST and runs_compiled() else self.ideal_bits.device

    def _fail(self, place: int, name: str, error: DmvcError) -> None:
        named = UndecodableError(f"{error} ({name})") if isinstance(error, UndecodableError) else error
        self.faults[place].setdefault(name, named)

    def _report(self, number: int, name: str, ideal_bits: Tensor | float) -> None:
        if (job := self._job).on_step is not None:
            bits = bits_sent(job.streams[0], self._sources[0], number)
            total = job.layout.word_count(job.rateless, job.finest)
            job.on_step(Step(number + 1, total, name, bits, float(ideal_bits), []))


def _to_blocks(planes: Tensor, level: int, layout: Layout) -> Tensor:
    """Average or repeat planes [N, h, w] of a level, to the size of the blocks."""
    rows, columns = layout.size(BLOCK_LEVEL)
    if level <= BLOCK_LEVEL:
        return functional.avg_pool2d(planes, 2 ** (BLOCK_LEVEL - level), ceil_mode=True)
    return functional.interpolate(planes[None], scale_factor=2 ** (level - BLOCK_LEVEL))[0, :, :rows, :columns]


def _inside(stage: Stage, like: Tensor) -> Tensor | None:
    """Find the stage's indices among those of `Context.select`, if an odd side has added others."""
    return torch.from_numpy(_unpadded(stage)).to(like.device) if stage.size[0] % 2 or stage.size[1] % 2 else None


def _unpadded(stage: Stage) -> np.ndarray:
    rows, columns = (np.arange(0, side, 2) for side in stage.size)
    return np.flatnonzero(
        [(rows[:, None] + y < stage.size[0]) & (columns + x < stage.size[1]) for _, y, x in stage.parts]
    )
