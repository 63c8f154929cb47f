"""The search strategy for one reference: which cost volumes to build, as a tile's stages are decoded."""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from dmvc_torch.codecs.progressive.alignment import Alignment
from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.cost_volume import AlignedReference, CostVolume, SearchRange
from dmvc_torch.codecs.progressive.vmap_tasks import Task, barrier, batched, read
from dmvc_torch.sideinfo.candidates import Region, Window
from dmvc_torch.sideinfo.posterior import Match
from dmvc_torch.sideinfo.search import MARGIN, matched_share, shared_windows, wide_windows, window_holding
from dmvc_torch.transform.dct import BANDS

_WIDE_BANDS = 3  # the range is found once the DC and the first diagonal are decoded
# A window of more candidates is first surveyed on a lattice of blocks, so that time grows with the pixels alone.
_SURVEY_FROM, _SURVEY_MARGIN = 300, 24
_ALIGN_BANDS = 10  # the alignment is settled with the third
_ALIGN_STEPS, _CLIMB_STEPS = 3, 4
_ALIGNED = 0.15  # a fit that changes predictions by less than this, in units of the noise, needs no new search
_OFFSET_TRIALS = (2.0, 1.0)  # pixels between the offsets that are tried, at the second and the third stage
_WORTH_ANOTHER, _CLEARLY_WORSE, _OTHER_AXIS = 0.035, 0.12, 0.4  # gains and losses, see `Matcher._gain`
_OTHER_TONE = 4.0  # grey levels by which the histograms must differ for another tone curve to be tried


class Matcher:
    """Finds the baseline's axis, the range, the alignment and each block's shifts in a reference's planes.

    `begin` and `observe` are tasks for `vmap_tasks.run_tasks`.
    """

    scan: CostVolume
    _score: float

    def __init__(self, planes: list[Tensor], tile: Region) -> None:
        luma = planes[0]
        self.view = AlignedReference(planes, tile, Alignment.none(luma), luma.new_zeros(()))
        self._window, self._windows = Window(), list(wide_windows(luma.shape[2], luma.shape[1]))
        self._wide, self._bands, self._stages = True, 0, 0
        self._offset_trials = list(_OFFSET_TRIALS)

    @property
    def match(self) -> Match:
        """The posterior of the shifts within this reference's own range."""
        return Match(self._window, self.scan.match.posterior[self._window.within(self.scan.match.window)])

    def begin(self, nothing: DecodedBins) -> Task[None]:
        self.scan = yield from batched(
            AlignedReference.scan, self.view, SearchRange(self._window), nothing, _WIDE_BANDS
        )

    def observe(self, decoded: DecodedBins) -> Task[None]:
        self._stages += 1
        if self._wide:
            yield from self._search_widely(decoded)
        else:
            self.scan = yield from batched(CostVolume.extended, self.scan, self._bands, decoded)
            if decoded.bands <= _ALIGN_BANDS:
                self._align((yield from self._refined(decoded))[0])
        self._bands = decoded.bands

    def _search_widely(self, decoded: DecodedBins) -> Task[None]:
        alignments = [self.view.alignment, *(yield from self._other_tone(decoded))]
        large = max(max(window.shape) for window in self._windows) > _SURVEY_FROM
        stride = (4 if self._stages == 1 else 2) if large else 1
        scores: dict[Window, float] = {}
        for window, alignment in itertools.product(self._windows, alignments):
            scan, score = yield from self._search(SearchRange(window), alignment, decoded, stride)
            if not scores or score > self._score:
                self.scan, self._score, self._window = scan, score, window
                self._align(alignment)
            scores[window] = max(score, scores.get(window, score))
            if alignment is alignments[-1] and self._stages == 1:
                yield from barrier()
        close = {window for window, score in scores.items() if self._stages == 1 and self._gain(score) > -_OTHER_AXIS}
        self._windows = [window for window in self._windows if window in close or window == self._window]
        yield from barrier()
        if large:
            yield from self._move_to((yield from self._narrowed(_SURVEY_MARGIN)), decoded)
        if self._stages > 1:  # one block in 16 is too few to judge an alignment by
            yield from self._try_offsets(decoded)
            yield from barrier()
            yield from self._follow_fits(decoded)
            yield from barrier()
        if decoded.bands >= _WIDE_BANDS:
            window = yield from self._narrowed(MARGIN)
            middle = torch.full_like(self.view.middle, sum(window.x + window.y) / 2)
            self._wide, self.view = False, replace(self.view, middle=middle)
            yield from self._move_to(window.refined(2), decoded)

    def _narrowed(self, margin: int) -> Task[Window]:
        share = yield from batched(matched_share, self.match.posterior)
        return window_holding(self._window, (yield from read(share)), margin)

    def _move_to(self, window: Window, decoded: DecodedBins) -> Task[None]:
        shared, own = (yield from barrier(shared_windows, window)), None
        if shared is not None:
            own = self.view.middle.new_zeros(max(shared.shape), 1, 1)
            own[window.within(shared)] = 1
        self._window, shifts = window, SearchRange(shared or window, own)
        self.scan, self._score = yield from self._search(shifts, self.view.alignment, decoded)

    def _try_offsets(self, decoded: DecodedBins) -> Task[None]:
        """Try larger offsets across the baseline, since a fit finds one only from within a pixel."""
        if self._offset_trials:
            stride, before = self._offset_trials.pop(0), self.scan
            gain = yield from self._climb(self.view.alignment.moved(stride), 1, decoded)
            if self.scan is before:
                gain = max(gain, (yield from self._climb(self.view.alignment.moved(-stride), 1, decoded)))
            if gain < -_CLEARLY_WORSE:
                self._offset_trials.clear()

    def _follow_fits(self, decoded: DecodedBins) -> Task[None]:
        for _ in range(_ALIGN_STEPS):
            refined, change = yield from self._refined(decoded)
            if float((yield from read(change))) < _ALIGNED:
                self._align(refined)
                return
            # Matches adapt to a wrong alignment and hide part of its error, so a fitted step falls short.
            if (yield from self._climb(self.view.alignment.toward(refined, 2), 2, decoded)) < _WORTH_ANOTHER:
                return

    def _climb(self, goal: Alignment, growth: float, decoded: DecodedBins) -> Task[float]:
        """Step to another alignment, and on in that direction while that pays. Returns the first step's gain."""
        gains = []
        for _ in range(_CLIMB_STEPS):
            scan, score = yield from self._search(self.scan.range, goal, decoded)
            gains.append(self._gain(score))
            if gains[-1] > 0:
                self.scan, self._score, before = scan, score, self.view.alignment
                self._align(goal)
                goal = before.toward(goal, 1 + growth)
            if gains[-1] < _WORTH_ANOTHER:
                break
        return gains[0]

    def _gain(self, score: float) -> float:
        """Express a score's lead over the current one as a share of that."""
        return (score - self._score) / (abs(self._score) + 1)

    def _other_tone(self, decoded: DecodedBins) -> Task[list[Alignment]]:
        """Another exposure is too far off for small steps to find, so try the curve that equates the histograms."""
        if self._stages > 2:
            return []
        known = yield from barrier(_known_blocks, decoded.dc_known)
        other, difference = yield from batched(AlignedReference.other_tone, self.view, decoded, known)
        return [other] if (yield from read(difference)) > _OTHER_TONE else []

    def _refined(self, decoded: DecodedBins) -> Task[tuple[Alignment, Tensor]]:
        return batched(AlignedReference.refined, self.view, self.scan.match, self.scan.own, decoded)

    def _search(
        self, shifts: SearchRange, alignment: Alignment, decoded: DecodedBins, stride: int = 1
    ) -> Task[tuple[CostVolume, float]]:
        view, bands = replace(self.view, alignment=alignment), _WIDE_BANDS if self._wide else BANDS
        scan = yield from batched(AlignedReference.scan, view, shifts, decoded, bands, stride)
        return scan, float((yield from read(scan.score)))

    def _align(self, alignment: Alignment) -> None:
        self.view = replace(self.view, alignment=alignment)


def _known_blocks(dc_known: list[Tensor]) -> list[Tensor]:
    """List the blocks whose DC is known. They are the same in all pictures, which are at one stage."""
    return [dc_known[0].flatten().nonzero()[:, 0]] * len(dc_known)
