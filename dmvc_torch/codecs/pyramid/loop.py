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

from dmvc_torch.codecs.pyramid.analysis import Pyramid, from_opponent
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, Layout, Stage
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.state import DecoderState, Views
from dmvc_torch.codecs.results import Step
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.channel import Transmission, bits_sent, exchange
from dmvc_torch.exchange.nodes import code_for, to_indices
from dmvc_torch.exchange.runs import decode_runs
from dmvc_torch.exchange.significance import check_sparse
from dmvc_torch.exchange.words import ROUND_TRIP_BITS, Run, decode_words, plain_words
from dmvc_torch.ldpc.engine import runs_compiled
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import RequestPolicy, UndecodableError, Word
from dmvc_torch.ldpc.requests import recover_each
from dmvc_torch.sideinfo.exact import Root, host_root, root
from dmvc_torch.streams.stream import FULL_CRC_BITS, Receipt, Stream, is_short_form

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

    @property
    def rateless(self) -> bool:
        return self.streams[0].header.rateless

    @property
    def root(self) -> Root:
        return host_root if is_short_form(self.streams[0].receipt) and not self.exact else root


class Decoding:
    """One pass over all words. A stream that fails asks for nothing more, and does not hold up the others.

    `run` does it all. A rig calls `begin`, `decode_level` and `restore` itself, and changes the references between.
    """

    state: DecoderState
    _low: Tensor
    flows: Tensor  # [B * references, hypotheses, 2, h, w] of level 1, if there are references
    weights: Tensor  # their posterior
    planes: Tensor  # [B, 3, H, W]: the restorer's, unless every stream has failed

    def __init__(self, job: StreamBatch, sources: Sequence[ParitySource]) -> None:
        self._job, self._sources, self._number = job, sources, 0
        self._levels: list[Tensor] = []  # the indices of each, from the coarsest
        self._checks = [0] * len(job.streams)
        self.faults: list[dict[str, DmvcError]] = [{} for _ in job.streams]  # by the name of their stage
        self.ideal_bits = torch.zeros(len(job.streams), *job.layout.size(BLOCK_LEVEL), device=job.device)

    @property
    def verified(self) -> list[bool]:
        """For each stream: whether it has no fault, and the checksum of all its indices."""
        each = zip(self._job.streams, self._checks, self.faults, strict=True)
        return [check == stream.header.index_check and not faults for stream, check, faults in each]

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

    def image(self, place: int) -> Tensor:
        """Return one restored picture, uint8 [C, H, W]."""
        pixels = from_opponent(self.planes[place, None], self._job.layout.step, self._job.layout.colour)
        return pixels[0].round_().clamp_(0, 255).byte()

    def shifts(self, place: int, numbers: Sequence[int], count: int) -> tuple[Tensor, Tensor]:
        """Summarise the last match for each reference and block: its mean shift in pixels, and its share.

        numbers: for each of the state's references, which of so many it stands for.
        """
        layout = self._job.layout
        sums = self.ideal_bits.new_zeros(count, 3, *layout.size(BLOCK_LEVEL))
        if numbers:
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
        while self.level > 1 and not self.stopped:
            self.decode_level()
        if self.stopped:
            self._checks = [-1] * len(self._checks)
        else:
            self.restore()
        return self

    @torch.no_grad()
    def begin(self, views: Views) -> None:
        """Take these references from now on, and match them through the levels that are decoded."""
        if not self._number:
            self._low, self._number = self._lowest_band(), 1
        job = self._job
        self.state = DecoderState(
            job.layout, job.parts, views, self._low, lambda pair: job.parts.match(replace(pair, root=job.root))
        )
        self.state.replay(self._levels)

    @torch.no_grad()
    def decode_level(self) -> Tensor:
        """Decode the next finer level, and return its indices."""
        self.state.begin()
        for stage in self._job.layout.stages_of(self.state.level):
            if not self.stopped:
                self._decode(stage)
        self._levels.append(self.state.indices)
        return self.state.indices

    @torch.no_grad()
    def restore(self) -> None:
        self.planes = self._job.parts.restore(self.state.decoded(), self.state.temporal)
        if self.state.references:
            self.flows, self.weights = self.state.flows.hypotheses, self.state.weights
        del self.state

    def _lowest_band(self) -> Tensor:
        """Its few indices come as plain bits."""
        layout, stored = self._job.layout, [stream.words[0] for stream in self._job.streams]
        low = torch.zeros(len(stored), CHANNELS, *layout.size(layout.levels), device=self._device_for(0))
        own = low[:, : layout.channels].flatten(1)
        lengths = {place: own.shape[1] * word.planes for place, word in enumerate(stored) if word.planes}
        for place, bits in zip(lengths, self._plain_bits(lengths, low), strict=True):
            if isinstance(bits, DmvcError):
                self._fail(place, _LOWEST, bits)
            else:
                own[place] = to_indices(bits, stored[place].planes)
                self.ideal_bits[place] += lengths[place] / self.ideal_bits[place].numel()
        self._checks = [check_sparse(each, 0) for each in own.short().cpu().numpy()]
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

    def _decode(self, stage: Stage) -> None:
        job, first, count = self._job, self._number, len(self._job.streams)
        shape = count, BANDS * len(stage.quarters), *((side + 1) // 2 for side in stage.size)
        found = torch.zeros(2, count, stage.runs[-1].stop, device=self._device_for(stage.runs[-1].stop))
        self._number += len(stage.words) if job.rateless else 2 * len(stage.runs)
        inside, models = _inside(stage, found), None
        if any(word.planes for stream in job.streams for word in stream.words[first : self._number]):
            mixture = job.parts.predict(self.state.context(stage.quarters), self.state.temporal)
            models = mixture.models(inside, found.device)
        self._decode_runs(stage, first, models, found)
        for place, indices in enumerate(found[0].short().cpu().numpy()):
            self._checks[place] = stage.check(indices, self._checks[place])
        whole = found.new_zeros(2, count, math.prod(shape[1:]))
        if inside is None:
            whole[..., : found.shape[2]] = found
        else:
            whole.index_copy_(2, inside, found)
        indices, bits = whole.to(self.ideal_bits).view(2, *shape)
        self.state.update(stage.quarters, indices)
        self.ideal_bits += _to_blocks(bits.sum(1) / 4 ** (stage.level + 1 - BLOCK_LEVEL), stage.level + 1, job.layout)

    def _decode_runs(self, stage: Stage, first: int, models: Sequence[Any] | None, found: Tensor) -> None:
        """Fill found [2, B, indices] with the indices and their information. Without models, all words are empty."""
        job, header = self._job, self._job.streams[0].header
        numbered, words = list(enumerate(stage.words if job.rateless else stage.runs)), 1 if job.rateless else 2
        boost = min(max((header.width * header.height - _BOOST_FROM) / (_FULL_BOOST - _BOOST_FROM), 0), 1)
        for start in range(0, len(numbered), _RUNS_AT_ONCE):
            runs = {
                (place, n): Run(stream.words, source, first + words * n, models[place].take(run), *found[:, place, run])
                for place, (stream, source) in enumerate(zip(job.streams, self._sources, strict=True))
                for n, run in numbered[start:][:_RUNS_AT_ONCE]
                if models is not None and (job.salvage or not self.faults[place])
            }
            if job.rateless:
                decode_words(list(runs.values()), ROUND_TRIP_BITS * (1 + 5 * boost))
            else:
                decode_runs(
                    list(runs.values()), replace(_POLICY, link_boost=boost, long=found.shape[2] > _LONGEST_ON_HOST)
                )
            for (place, _), own in runs.items():
                if own.fault is not None:
                    self._fail(place, stage.name, own.fault)
            for number in range(words * start, words * min(start + _RUNS_AT_ONCE, len(numbered))):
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
            job.on_step(Step(number + 1, len(job.streams[0].words), name, bits, float(ideal_bits), []))


def receive(job: StreamBatch, views: Callable[[], Views], receipt: Receipt) -> Transmission[Decoding]:
    """Decode a single stream, if need be a second time with whole CRCs. A fault is raised, unless it is salvaged."""

    def decode(source: ParitySource) -> Decoding | None:
        found = Decoding(job, [source]).run(views())
        for fault in found.faults[0].values():
            if isinstance(fault, UndecodableError) and source.live and source.crc_bits < FULL_CRC_BITS:
                return None  # wrong flags may have passed their short CRC
            if not (job.salvage and isinstance(fault, UndecodableError)):
                raise fault
        return found if found.faults[0] or found.verified[0] else None

    try:
        return exchange(job.streams, receipt, decode)
    except DmvcError:
        if job.root is root:
            raise
    return receive(replace(job, exact=True), views, receipt)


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
