"""The decoder's loop: for each level and stage, form a mixture, ask for parity, and update the model."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch import lockstep, parallel
from dmvc_torch.codecs.pyramid.analysis import Pyramid, reconstruct, tiling_of
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.layout import BANDS, CHANNELS, TILE_SIDES, Stage
from dmvc_torch.codecs.pyramid.mounts import MountLog
from dmvc_torch.codecs.pyramid.outputs import BLOCK_LEVEL, Outputs, to_blocks
from dmvc_torch.codecs.pyramid.state import DecoderState
from dmvc_torch.codecs.pyramid.views import Progress, Remount, Views
from dmvc_torch.codecs.pyramid.words import StreamBatch, Words
from dmvc_torch.devices import upload
from dmvc_torch.exchange.distributions import TableModel
from dmvc_torch.exchange.side_information import medians_of
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.rate_control import UndecodableError
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.transform.constants import table
from dmvc_torch.transform.secondary import MODES
from dmvc_torch.transform.tiling import Tiling


class Decoding:
    """One pass over all words. A stream that fails asks for nothing more, and does not hold up the others.

    `run` does it all. A rig calls `begin` and `advance` itself, and changes the references between.
    The streams have the same levels whole, and those need neither a model nor parity.
    """

    _low: Tensor
    outputs: Outputs  # once the pictures are restored

    def __init__(self, job: StreamBatch, sources: Sequence[ParitySource]) -> None:
        self._job, self.words = job, Words(job, sources)
        self._levels: list[tuple[Tensor, Tiling]] = []  # the indices and the modes of each, from the coarsest
        self._model: Views | DecoderState | None = None
        self._remount: Remount | None = None
        self._planes: Tensor | None = None  # of the views that the model has, if they may be mounted anew
        self._read = list(map(Quantised, job.layouts))  # those of the levels that the host has
        self.faults, self.mounts = self.words.faults, [MountLog.of(each.receipt) for each in job.streams]
        self.sound = [0] * len(job.streams)  # how many of each one's `Quantised.levels` are decoded, before any fault
        self.guessed: list[str] = []  # the stages that a single stream lacks
        self.ideal_bits = torch.zeros(len(job.streams), *job.layout.size(BLOCK_LEVEL), device=job.device)

    @property
    def indices(self) -> list[Quantised]:
        """Each stream's levels so far, on the host. All that it lacks of them come in one copy."""
        layout, have = self._job.layout, len(self._read[0].levels) - 1
        if missing := self._levels[have:]:
            counts = (layout.shape(layout.levels - have - n)[0] for n in range(len(missing)))
            parts = [
                each.flatten(1).short()
                for (own, tiling), bands in zip(missing, counts, strict=True)
                for each in (own[:, :bands], own[:, :0] if tiling.modes is None else tiling.modes)
            ]
            ends = [*accumulate(each.shape[1] for each in parts)]
            for place, row in enumerate(torch.cat(parts, 1).cpu().numpy()):
                found = [*map(Sparse.of, np.split(row, ends[:-1]))]
                for own, modes in zip(found[::2], found[1::2], strict=True):
                    self._read[place] = self._read[place].with_level(own, modes if modes.count else None)
        return self._read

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

    @property
    def level(self) -> int:
        """The finest level that is decoded."""
        return self._job.layout.levels + 1 - len(self._levels)

    def run(self, views: Views) -> "Decoding":
        self.begin(views)
        del views  # the state lets go of them as early as it can
        self.advance(1, restore=True)
        return self

    def begin(self, views: Views) -> None:
        """Take these references from now on."""
        if not self._read[0].levels:
            self._low = self._lowest_band()
            self._count_sound()
        self._model, self._remount, self._planes = views, views.remount, views.remount and views.planes

    def release(self) -> None:
        """Let go of the references and of all that was made of them."""
        self._model = self._remount = self._planes = None

    def advance(self, level: int, restore: bool = False) -> None:
        """Decode down to a level. Within `lockstep.run`, alike passes of several rigs or clips do that as one batch."""
        if lockstep.is_running() and (kind := self._kind()) is not None:
            lockstep.join((kind, level, restore), lambda each: Decoding._advance_all(each, level, restore), self)
        else:
            self._advance(level, restore)

    @torch.no_grad()
    def _advance(self, level: int, restore: bool) -> None:
        with parallel.in_pieces(self._job.device):
            while self.level > max(level, self._job.finest) and not self.stopped:
                self._decode_level()
            if restore and not self.stopped:
                self._restore()

    def _kind(self) -> Hashable:
        """A key that is equal for the single streams that can go on together, or None."""
        job, stream = self._job, self._job.streams[0]
        if len(job.streams) > 1 or job.salvage or job.on_step or self.words.one_by_one or self.stopped:
            return None
        if not isinstance(self._model, Views) or (None in stream.levels and not stream.budgeted):
            return None
        layout = job.layout if self._model.timing else job.parts.shared_by(job.layout)
        whole = tuple(each is None for each in stream.levels)
        way = job.rateless, job.root, job.blind, job.finest, job.device, id(job.parts)
        return layout, self.level, whole, bool(stream.words), self._model.kind, way

    @staticmethod
    def _advance_all(parts: Sequence["Decoding"], level: int, restore: bool) -> None:
        """Join single streams for a while. If that raises an error, they are as they were."""
        jobs = [each._job for each in parts]
        job = replace(jobs[0], streams=[each.streams[0] for each in jobs], layouts=[each.layout for each in jobs])
        whole = Decoding(job, [each.words.sources[0] for each in parts])
        whole._low, whole.ideal_bits = (torch.cat([vars(each)[n] for each in parts]) for n in ("_low", "ideal_bits"))
        for levels in zip(*(each._levels for each in parts), strict=True):
            indices, tilings = zip(*levels, strict=True)
            whole._levels.append((torch.cat(indices), Tiling.joined(tilings)))
        whole._read, whole.sound = [each.indices[0] for each in parts], [each.sound[0] for each in parts]
        whole.mounts = [each.mounts[0].copy() for each in parts]
        whole.begin(Views.joined([each._model for each in parts]))  # type: ignore[misc]
        whole._advance(level, restore)
        for place, part in enumerate(parts):
            own = slice(place, place + 1)
            part._levels = [(indices[own], tiling.part(own)) for indices, tiling in whole._levels]
            part._read, part.sound, part.mounts = whole.indices[own], whole.sound[own], whole.mounts[own]
            part.ideal_bits = whole.ideal_bits[own]
            part.faults[0] |= whole.faults[place]
            if restore and not whole.stopped:
                part.outputs = whole.outputs.part(place)
                part.release()

    def _decode_level(self) -> None:
        layout, level, stream = self._job.layout, self.level - 1, self._job.streams[0]
        whole = bool(stream.levels) and stream.levels[len(self._levels) + 1] is not None
        if whole and not (self._job.salvage and self.faults[0]):
            self._levels.append((self._whole_level(BANDS, level), tiling_of(self._read, level, self._job.device)))
        else:
            if lost := whole or not stream.words:  # a whole level's contexts are those of the true indices
                self.words.fail(0, f"level {level}", UndecodableError("it is lost"))
            (state := self._state()).begin()
            self._decode_modes(state, lost)
            for stage in layout.stages_of(level):
                if not self.stopped:
                    self._decode(state, stage, lost)
            self._levels.append((state.indices, state.tiling))
        self._count_sound()

    def _count_sound(self) -> None:
        self.sound = [count + (not faults) for count, faults in zip(self.sound, self.faults, strict=True)]

    def _restore(self) -> None:
        job = self._job
        if self.level > 1:
            self.outputs = Outputs(job.layouts, reconstruct(self.known, job.layout.size(0)))
        else:
            planes = job.parts.restore((state := self._state()).decoded(), state.temporal)
            match = (state.flows.hypotheses, state.weights) if state.references else None
            self.outputs = Outputs(job.layouts, planes, match)
        self.release()

    def _state(self) -> DecoderState:
        """Match the references through the levels that are decoded."""
        job = self._job
        if self._remount is not None:
            views = self._remount(Progress(self.level, self.mounts, lambda: self.indices))
            if views.planes is not self._planes:
                self._model, self._planes = views, views.planes
        if isinstance(self._model, Views):
            self._model = DecoderState(
                job.layout,
                job.parts,
                self._model,
                self._low,
                lambda pair: job.parts.match(replace(pair, root=job.root)),
                job.steps,
            )
        assert self._model is not None
        self._model.replay(self._levels[job.layout.levels + 1 - self._model.level :])
        return self._model

    def _whole_level(self, bands: int, level: int) -> Tensor:
        """Read the next of the streams' own levels. Returns indices [B, bands, h, w]."""
        found, sizes = np.zeros((len(self._read), bands, *self._job.layout.size(level)), np.int16), []
        for place, (stream, own) in enumerate(zip(self._job.streams, self.indices, strict=True)):
            self._read[place] = own = own.with_coded(data := stream.levels[len(own.levels)] or b"")
            found[place].ravel()[own.levels[-1].places] = own.levels[-1].values
            sizes.append(8 * len(data))
        self.words.report_whole(own.finest, data)
        self._spread(upload(np.array(sizes), self._job.device))
        return upload(found, self._job.device).float()

    def _spread(self, bits: Tensor) -> None:
        """Share some bits of each stream evenly among its blocks."""
        self.ideal_bits.add_(bits.to(self.ideal_bits).view(-1, 1, 1), alpha=1 / self.ideal_bits[0].numel())

    def _decode_modes(self, state: DecoderState, lost: bool) -> None:
        """Give the state its level's modes. Those that a stream lacks are 0."""
        job, words, count = self._job, self.words, len(self._job.streams)
        if (stage := job.layout.mode_stage(state.level)) is None:
            return
        found = torch.zeros(2, count, stage.runs[0].stop, device=words.device)
        if not lost:
            model = None
            if not words.are_empty(stage):
                tables = state.mode_logits().softmax(-1).flatten(0, 3).to(found.device, torch.float32)
                model = TableModel(tables, torch.arange(len(tables), device=found.device))
            words.decode(stage, model, found)
        if rest := words.lacking(stage):
            found[0, 0, rest] = 0
        modes = found[0].clamp(0, MODES - 1).byte()
        state.tiling = Tiling(modes.view(count, -1, *stage.size).to(job.device), TILE_SIDES[state.level - 1])
        self._spread(found[1].sum(1))

    def _lowest_band(self) -> Tensor:
        job, layout = self._job, self._job.layout
        if job.streams[0].levels:
            return self._whole_level(CHANNELS, layout.levels)
        low, sizes = self.words.lowest_band()
        self._read = [Quantised(own, (Sparse.of(each),)) for own, each in zip(job.layouts, low, strict=True)]
        self._spread(upload(np.array(sizes), job.device))
        planes = upload(low, job.device).float().view(len(low), -1, *layout.size(layout.levels))
        return functional.pad(planes, (0, 0, 0, 0, 0, CHANNELS - layout.channels))

    def _decode(self, state: DecoderState, stage: Stage, lost: bool) -> None:
        """Give the state a stage's indices. Those that a stream lacks are the medians of their model."""
        job, words, count = self._job, self.words, len(self._job.streams)
        shape = count, BANDS * len(stage.quarters), *((side + 1) // 2 for side in stage.size)
        found, model = torch.zeros(2, count, stage.runs[-1].stop, device=words.device), None
        odd = stage.size[0] % 2 or stage.size[1] % 2  # `Context.select` then has further places
        inside = table(found.device, torch.int64, _unpadded, stage) if odd else slice(found.shape[2])
        if lost or words.lacking(stage) or not words.are_empty(stage):
            model = job.parts.predict(state.context(stage.quarters), state.temporal).model(inside, found.device)
        if not lost:
            words.decode(stage, model, found)
        if model and (rest := slice(0, found.shape[2]) if lost else words.lacking(stage)):
            planes = job.layout.most_planes(stage.level)
            found[0, 0, rest] = medians_of(model.take(rest), planes, rest.stop - rest.start, found.device)
            self.guessed += [stage.name] * (not lost)
        del model
        if isinstance(inside, Tensor):
            found = found.new_zeros(2, count, math.prod(shape[1:])).index_copy_(2, inside, found)
        elif missing := math.prod(shape[1:]) - found.shape[2]:
            found = functional.pad(found, (0, missing))
        indices, bits = found.to(job.device).view(2, *shape)
        state.update(stage.quarters, indices)
        blocks = to_blocks(bits.sum(1), stage.level + 1, job.layout)
        self.ideal_bits.add_(blocks, alpha=4.0 ** (BLOCK_LEVEL - stage.level - 1))


def _unpadded(stage: Stage) -> np.ndarray:
    rows, columns = (np.arange(0, side, 2) for side in stage.size)
    return np.flatnonzero(
        [(rows[:, None] + y < stage.size[0]) & (columns + x < stage.size[1]) for _, y, x in stage.parts]
    )
