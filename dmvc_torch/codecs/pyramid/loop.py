"""The decoder's loop: for each level and stage, form a mixture, ask for parity, and update the model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.pyramid.analysis import Pyramid, from_opponent, reconstruct, tiling_of
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, TILE_SIDES, Layout, Stage
from dmvc_torch.codecs.pyramid.plain import plain_picture
from dmvc_torch.codecs.pyramid.state import DecoderState, Views
from dmvc_torch.codecs.pyramid.words import StreamBatch, Words
from dmvc_torch.exchange.distributions import TableModel
from dmvc_torch.exchange.side_information import medians_of
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import UndecodableError
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.transform.secondary import MODES
from dmvc_torch.transform.tiling import Tiling

BLOCK_LEVEL = 3  # results are reported for blocks of 8x8 pixels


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
        self._job, self.words = job, Words(job, sources)
        self._levels: list[tuple[Tensor, Tiling]] = []  # the indices and the modes of each, from the coarsest
        self._model: Views | DecoderState | None = None
        self._remounted: Callable[[Sequence[Quantised]], Views | None] | None = None
        self.indices = [Quantised(job.layout)] * len(job.streams)  # the same on the host
        self.faults = self.words.faults
        self.sound = 0  # how many of the first stream's `Quantised.levels` are decoded, before any fault
        self.guessed: list[str] = []  # the stages that a single stream lacks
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
        empty = ((self._low.new_zeros(count, BANDS, *layout.size(level)), Tiling()) for level in finer)
        details, tilings = zip(*empty, *self._levels[::-1], strict=True)
        return Pyramid(self._low, [each.unflatten(1, (CHANNELS, -1)) for each in details], tilings)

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
        if not self.indices[0].levels:
            self._low = self._lowest_band()
            self.sound += not self.faults[0]
        self._model, self._remounted = views, views.remounted

    def release(self) -> None:
        """Let go of the references and of all that was made of them."""
        self._model = self._remounted = None

    def decode_to(self, level: int) -> None:
        while self.level > max(level, self._job.finest) and not self.stopped:
            self.decode_level()

    @torch.no_grad()
    def decode_level(self) -> Tensor:
        """Decode the next finer level, and return its indices."""
        layout, level, stream = self._job.layout, self.level - 1, self._job.streams[0]
        stages, place = layout.stages_of(level), len(self._levels) + 1
        whole = bool(stream.levels) and stream.levels[place] is not None
        if whole and not (self._job.salvage and self.faults[0]):
            return self._keep(self._whole_level(BANDS, level), tiling_of(self.indices, level, self._job.device))
        if lost := whole or not stream.words:  # a whole level's contexts are those of the true indices
            self.words.fail(0, f"level {level}", UndecodableError("it is lost"))
        (state := self._state()).begin()
        modes = self._decode_modes(state, lost)
        parts = [self._decode(state, stage, lost) for stage in stages if not self.stopped]
        if len(parts) == len(stages):
            each = zip(self.indices, modes, *parts, strict=True)
            self.indices = [own.with_level(layout.from_stages(level, found), tiles) for own, tiles, *found in each]
        return self._keep(state.indices, state.tiling)

    def _keep(self, indices: Tensor, tiling: Tiling) -> Tensor:
        self._levels.append((indices, tiling))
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
        if self._remounted is not None:
            self._model = self._remounted(self.indices) or self._model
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
        self.words.report_whole(own.finest, data)
        return torch.from_numpy(found).to(self.ideal_bits)

    def _decode_modes(self, state: DecoderState, lost: bool) -> Sequence[Sparse | None]:
        """Give the state its level's modes, and return each stream's. Those that it lacks are 0."""
        job, words, count = self._job, self.words, len(self._job.streams)
        if (stage := job.layout.mode_stage(state.level)) is None:
            return [None] * count
        found = torch.zeros(2, count, stage.runs[0].stop, device=words.device_for(stage.runs[0].stop))
        if not lost:
            models = None
            if not words.are_empty(stage):
                tables = state.mode_logits().softmax(-1).flatten(1, 3).to(found.device, torch.float32)
                models = [TableModel(each, torch.arange(len(each), device=found.device)) for each in tables]
            words.decode(stage, models, found)
        if rest := words.lacking(stage):
            found[0, 0, rest] = 0
        modes = found[0].clamp(0, MODES - 1).byte()
        state.tiling = Tiling(modes.view(count, -1, *stage.size).to(job.device), TILE_SIDES[state.level - 1])
        self.ideal_bits += found[1].sum(1).to(self.ideal_bits)[:, None, None] / self.ideal_bits[0].numel()
        return [*map(Sparse.of, modes.cpu().numpy())]

    def _lowest_band(self) -> Tensor:
        layout = self._job.layout
        if self._job.streams[0].levels:
            return self._whole_level(CHANNELS, layout.levels)
        low, lengths = self.words.lowest_band()
        self.indices = [Quantised(layout, (Sparse.of(each),)) for each in low.short().cpu().numpy()]
        for own, bits in zip(self.ideal_bits, lengths, strict=True):
            own += bits / own.numel()
        low = low.view(len(low), -1, *layout.size(layout.levels))
        return functional.pad(low, (0, 0, 0, 0, 0, CHANNELS - layout.channels)).to(self.ideal_bits)

    def _decode(self, state: DecoderState, stage: Stage, lost: bool) -> list[Sparse]:
        """Return each stream's indices of a stage. Those that it lacks are the medians of their model."""
        job, words, count = self._job, self.words, len(self._job.streams)
        shape = count, BANDS * len(stage.quarters), *((side + 1) // 2 for side in stage.size)
        found = torch.zeros(2, count, stage.runs[-1].stop, device=words.device_for(stage.runs[-1].stop))
        inside, models = _inside(stage, found), None
        if lost or words.lacking(stage) or not words.are_empty(stage):
            models = job.parts.predict(state.context(stage.quarters), state.temporal).models(inside, found.device)
        if not lost:
            words.decode(stage, models, found)
        if models and (rest := slice(found.shape[2]) if lost else words.lacking(stage)):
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
