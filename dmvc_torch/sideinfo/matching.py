"""Matching one reference against a tile whose coefficients become known stage by stage."""

import itertools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dmvc_torch.sideinfo.alignment import Alignment, sample, span
from dmvc_torch.sideinfo.candidates import Candidates, Region, Window
from dmvc_torch.sideinfo.decoded import Decoded
from dmvc_torch.sideinfo.modes import Modes, find_modes
from dmvc_torch.sideinfo.posterior import Match, Smoothness, neighbour_prior, normalise
from dmvc_torch.sideinfo.search import narrow_window, wide_windows
from dmvc_torch.transform.dct import BANDS, BLOCK, dct

# Found by a coordinate search on the training scenes, for the error of the next stage's prediction.
_SMOOTHNESS = Smoothness(vote_reach=4.5, vote_weight=0.5, share_reach=0.4, jump=0.002)
_NOISE_FLOOR, _NOISE_PER_STEP = 8.0, 0.3  # of a well-matched coefficient
_FREEDOM = 6.0  # of the Student distribution of a block's miss
_BAND_EXPONENT = 0.6  # n bands count as n to this power, since their misses go together

_WIDE_BANDS = 3  # the range is found once the DC and the first diagonal are decoded
# A window of more candidates is first surveyed on a lattice of blocks, so that time grows with the pixels alone.
_SURVEY_FROM, _SURVEY_MARGIN = 300, 24
_COST_PER_PIXEL = 1e-3  # in log likelihood: of two copies of a repeated pattern, a survey takes the nearer
_ALIGN_BANDS = 10  # the alignment is settled with the third
_ALIGN_STEPS, _CLIMB_STEPS = 3, 4
_ALIGNED = 0.15  # a fit that changes predictions by less than this, in units of the noise, needs no new search
_OFFSET_TRIALS = (2.0, 1.0)  # pixels between the offsets that are tried, at the second and the third stage
_WORTH_ANOTHER, _CLEARLY_WORSE, _OTHER_AXIS = 0.035, 0.12, 0.4  # gains and losses, see `Matcher._gain`
_OTHER_TONE = 4.0  # grey levels by which the histograms must differ for another tone curve to be tried
_BLENDED = 12  # the most probable candidates, which form the mean and the spread
_BANDS_AT_ONCE = 4  # keeps the volume of misses in the cache


@dataclass(frozen=True)
class _Scan:
    """All candidates of a window, weighed against what is decoded."""

    alignment: Alignment
    candidates: Candidates
    miss: Tensor  # [candidates, rows, columns], summed over the decoded bands
    match: Match
    log_evidence: Tensor  # [rows, columns]

    @property
    def score(self) -> float:
        return float(self.log_evidence.sum())


class Matcher:
    """Finds the baseline's axis, the range, the alignment and each block's shifts. planes: the reference's."""

    def __init__(self, planes: list[Tensor], tile: Region, nothing: Decoded) -> None:
        luma, *self._chroma = planes
        self._luma, self._tile = luma, tile
        self._windows = list(wide_windows(luma.shape[2], luma.shape[1]))
        self._wide, self._bands, self._stages = True, 0, 0
        self._offset_trials = list(_OFFSET_TRIALS)
        self._middle = 0.0  # the typical shift along the baseline
        self._alignment = Alignment(Alignment().parameters.to(luma))
        self._scan = self._search(Window(), self._alignment, nothing)

    @property
    def match(self) -> Match:
        return self._scan.match

    @property
    def log_evidence(self) -> Tensor:
        """[rows, columns]: how well the reference explains each block."""
        return self._scan.log_evidence

    @property
    def contrast(self) -> Tensor:
        return self._alignment.contrast

    def observe(self, decoded: Decoded) -> None:
        self._stages += 1
        if self._wide:
            self._search_widely(decoded)
        else:
            scan = self._scan
            miss = scan.miss + _miss(scan.candidates, slice(self._bands, decoded.bands), decoded)
            self._scan = _weigh(scan.alignment, scan.candidates, miss, decoded)
            if decoded.bands <= _ALIGN_BANDS:
                self._alignment, _ = self._refined(decoded)
        self._bands = decoded.bands

    def modes(self, count: int) -> tuple[Modes, Tensor]:
        """The peaks, with the offset across the baseline in their flow, and their misses [modes, rows, columns]."""
        modes = find_modes(self.match, count)
        height, width = modes.flow.shape[-2:]
        modes.flow[:, 1 - self._across] += self._alignment.offset(span(width, self._luma), span(height, self._luma))
        return modes, self._scan.miss.gather(0, modes.peak)

    def predict(self, flow: Tensor) -> Tensor:
        """The corrected reference along flows [modes, 2, H, W]: [modes, H, W]."""
        luma = self._tinted(self._alignment, *_places(flow, self._tile))[0]
        return self._alignment.correct(luma, span(luma.shape[2], luma), span(luma.shape[1], luma))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the candidates under the posterior, each [64, rows, columns]."""
        weight, chosen = (self.match.posterior, None) if self._wide else self._most_probable()
        values = self._scan.candidates.coefficients(slice(0, BANDS), chosen)[0]
        mean = (values * weight).sum(1)
        variance = values.sub_(mean[:, None]).square_().mul_(weight).sum(1)
        rest = (0, 0, 0, 0, 0, BANDS - len(mean))
        return torch.nn.functional.pad(mean, rest), torch.nn.functional.pad(variance, rest)

    def _most_probable(self) -> tuple[Tensor, Tensor]:
        posterior = self.match.posterior
        weight, chosen = posterior.topk(min(_BLENDED, len(posterior)), dim=0, sorted=False)
        return weight / weight.sum(0), chosen

    @property
    def _across(self) -> int:
        """The dimension of a picture [H, W] that lies across the baseline."""
        return _across(self.match.window)

    def _search_widely(self, decoded: Decoded) -> None:
        alignments = [self._alignment, *self._other_tone(decoded)]
        large = max(max(window.shape) for window in self._windows) > _SURVEY_FROM
        stride = (4 if self._stages == 1 else 2) if large else 1
        scores: dict[Window, float] = {}
        for window, alignment in itertools.product(self._windows, alignments):
            scan = self._search(window, alignment, decoded, stride)
            if not scores or scan.score > self._scan.score:
                self._scan, self._alignment = scan, alignment
            scores[window] = max(scan.score, scores.get(window, scan.score))
        close = {window for window, score in scores.items() if self._stages == 1 and self._gain(score) > -_OTHER_AXIS}
        self._windows = [window for window in self._windows if window in close or window == self.match.window]
        if large:
            window = narrow_window(self.match.window, self.match.posterior, _SURVEY_MARGIN)
            self._scan = self._search(window, self._alignment, decoded)
        if self._stages > 1:  # one block in 16 is too few to judge an alignment by
            self._try_offsets(decoded)
            self._follow_fits(decoded)
        if decoded.bands >= _WIDE_BANDS:
            window = narrow_window(self.match.window, self.match.posterior)
            self._wide, self._middle = False, sum(window.x + window.y) / 2
            self._scan = self._search(window.refined(2), self._alignment, decoded)

    def _try_offsets(self, decoded: Decoded) -> None:
        """A fit finds an offset across the baseline only from within a pixel of it."""
        if self._offset_trials:
            stride, before = self._offset_trials.pop(0), self._scan
            gain = self._climb(self._alignment.moved(stride), 1, decoded)
            if self._scan is before:
                gain = max(gain, self._climb(self._alignment.moved(-stride), 1, decoded))
            if gain < -_CLEARLY_WORSE:
                self._offset_trials.clear()

    def _follow_fits(self, decoded: Decoded) -> None:
        for _ in range(_ALIGN_STEPS):
            refined, change = self._refined(decoded)
            if change < _ALIGNED:
                self._alignment = refined
                return
            # Matches adapt to a wrong alignment and hide part of its error, so a fitted step falls short.
            if self._climb(self._alignment.toward(refined, 2), 2, decoded) < _WORTH_ANOTHER:
                return

    def _climb(self, goal: Alignment, growth: float, decoded: Decoded) -> float:
        """Step to another alignment, and on in that direction while that pays. Returns the first step's gain."""
        gains = []
        for _ in range(_CLIMB_STEPS):
            scan = self._search(self.match.window, goal, decoded)
            gains.append(self._gain(scan.score))
            if gains[-1] > 0:
                self._scan, self._alignment, goal = scan, goal, self._alignment.toward(goal, 1 + growth)
            if gains[-1] < _WORTH_ANOTHER:
                break
        return gains[0]

    def _gain(self, score: float) -> float:
        """In log evidence over the current scan, as a share of that."""
        return (score - self._scan.score) / (abs(self._scan.score) + 1)

    def _other_tone(self, decoded: Decoded) -> list[Alignment]:
        """Another exposure is too far off for small steps to find, so try the curve that equates the histograms."""
        if self._stages > 2:
            return []
        known = decoded.dc_known.bool()
        target = decoded.centre(slice(0, 1))[0, 0][known] / BLOCK
        reference = dct(self._tile.of_pixels(self._luma))[0, 0][known] / BLOCK
        other = self._alignment.with_tone_of(target, reference)
        middle = reference.new_zeros(1)
        now, then = (each.correct(reference[:, None], middle, middle) for each in (self._alignment, other))
        return [other] if (now - then).abs().mean() > _OTHER_TONE else []

    def _refined(self, decoded: Decoded) -> tuple[Alignment, float]:
        modes, _ = self.modes(1)
        x, y = _places(modes.flow, self._tile)
        sampled = torch.cat([sample(self._luma, x, y), *(_sample_half(each, x, y) for each in self._chroma)])[:, 0]
        alignment, change = self._alignment.refined(sampled, self._across, modes.mass[0], decoded)
        return alignment, float(change)

    def _search(self, window: Window, alignment: Alignment, decoded: Decoded, stride: int = 1) -> _Scan:
        luma, region = self._aligned(window, alignment)
        candidates = Candidates(luma, region, window, _WIDE_BANDS if self._wide else BANDS, stride)
        decoded = decoded.every(stride)
        miss = _miss(candidates, slice(0, max(1, decoded.bands)), decoded)
        return _weigh(alignment, candidates, miss, decoded, stride)

    def _aligned(self, window: Window, alignment: Alignment) -> tuple[Tensor, Region]:
        """The corrected reference as far as the window reaches, and where the tile lies in that."""
        tile, across = self._tile, _across(window)
        pixels, places, margins = [], [], []
        for dim, (first, count, shifts) in enumerate(
            ((tile.top, tile.rows, window.y), (tile.left, tile.columns, window.x))
        ):
            unit = BLOCK * window.fineness
            before, after = (0, 0) if dim == across else (max(0, -shifts[0]) // unit + 1, max(0, shifts[1]) // unit + 1)
            pixel = torch.arange(
                -before * BLOCK, (count + after) * BLOCK, dtype=self._luma.dtype, device=self._luma.device
            )
            pixels.append(pixel + first * BLOCK)
            places.append((2 * (pixel - self._middle * (dim != across)) + 1) / (count * BLOCK) - 1)
            margins.append(before)
        offset = alignment.offset(places[1], places[0])
        y, x = pixels[0][:, None] + offset * (across == 0), pixels[1] + offset * (across == 1)
        luma = alignment.correct(self._tinted(alignment, x, y), places[1], places[0])
        return luma, Region(margins[0], margins[1], tile.rows, tile.columns)

    def _tinted(self, alignment: Alignment, x: Tensor, y: Tensor) -> Tensor:
        return sum((_sample_half(alignment.tint(each), x, y) for each in self._chroma), sample(self._luma, x, y))


def warp(planes: Tensor, flow: Tensor, region: Region) -> Tensor:
    """Planes [channels, H, W] along a region's flows [modes, 2, h, w]: [channels, modes, h, w]."""
    return sample(planes, *_places(flow, region))


def _places(flow: Tensor, region: Region) -> tuple[Tensor, Tensor]:
    y, x = (
        torch.arange(first * BLOCK, first * BLOCK + size, dtype=flow.dtype, device=flow.device)
        for first, size in zip((region.top, region.left), flow.shape[-2:], strict=True)
    )
    return flow[:, 0] + x, flow[:, 1] + y[:, None]


def _sample_half(chroma: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return sample(chroma, x / 2 - 0.25, y / 2 - 0.25, "bilinear")


def _across(window: Window) -> int:
    return int(window.shape[0] > 1)


def _miss(candidates: Candidates, bands: slice, decoded: Decoded) -> Tensor:
    chunks = [slice(b, min(b + _BANDS_AT_ONCE, bands.stop)) for b in range(bands.start, bands.stop, _BANDS_AT_ONCE)]
    first, *others = (decoded.squared_miss(chunk, candidates.coefficients(chunk)) for chunk in chunks)
    return sum(others, first)


def _weigh(alignment: Alignment, candidates: Candidates, miss: Tensor, decoded: Decoded, stride: int = 1) -> _Scan:
    """A Student likelihood: a block's noise level is unknown, so only the ratio of two misses counts."""
    variance = _NOISE_FLOOR**2 + (_NOISE_PER_STEP * decoded.step) ** 2
    log_likelihood = (miss / (_FREEDOM * variance)).add_(1).log_().mul_(-(_FREEDOM + decoded.bands**_BAND_EXPONENT) / 2)
    smoothness = _SMOOTHNESS
    if stride > 1:
        smoothness = replace(smoothness, vote_reach=smoothness.vote_reach / stride)
        log_likelihood -= candidates.window.shifts(miss).abs().sum(1).view(-1, 1, 1) * _COST_PER_PIXEL
    joint = neighbour_prior(log_likelihood, candidates.window, smoothness).add_(log_likelihood)
    posterior = normalise(joint)
    log_evidence = joint.amax(0) - posterior.amax(0).log()
    return _Scan(alignment, candidates, miss, Match(candidates.window, posterior), log_evidence)
