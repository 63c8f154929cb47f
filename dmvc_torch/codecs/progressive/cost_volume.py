"""The cost volume of one reference against a tile's decoded bins. For `vmap`, nothing here branches on a value."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dmvc_torch.codecs.progressive.alignment import Alignment, sample, span
from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.modes import Modes, find_modes
from dmvc_torch.sideinfo.candidates import Candidates, Region, Window
from dmvc_torch.sideinfo.posterior import Match, Smoothness, neighbour_prior, normalise
from dmvc_torch.transform.dct import BANDS, BLOCK, dct

# Found by a coordinate search on the training scenes, for the error of the next stage's prediction.
_SMOOTHNESS = Smoothness(vote_reach=4.5, vote_weight=0.5, share_reach=0.4, jump=0.002)
_NOISE_FLOOR, _NOISE_PER_STEP = 8.0, 0.3  # of a well-matched coefficient
_FREEDOM = 6.0  # of the Student distribution of a block's miss
_BAND_EXPONENT = 0.6  # n bands count as n to this power, since their misses go together
_COST_PER_PIXEL = 1e-3  # in log likelihood: of two copies of a repeated pattern, a survey takes the nearer
_BLENDED = 12  # the most probable candidates, which form the mean and the spread
_BANDS_AT_ONCE = 4  # keeps the volume of misses in the cache


@dataclass(frozen=True)
class SearchRange:
    """The shifts to weigh. Pictures with different ranges share a window that holds them all."""

    window: Window
    own: Tensor | None = None  # [candidates, 1, 1]: 1 in this picture's range and else 0; None for the whole window


@dataclass(frozen=True)
class CostVolume:
    """The candidates of each block, their distances from the decoded bins, and their posterior."""

    candidates: Candidates
    own: Tensor | None  # as in `SearchRange`
    miss: Tensor  # [candidates, rows, columns], summed over the decoded bands
    match: Match
    log_evidence: Tensor  # [rows, columns]: how well the reference explains each block
    score: Tensor  # its sum

    @property
    def range(self) -> SearchRange:
        return SearchRange(self.match.window, self.own)

    def extended(self, first_band: int, decoded: DecodedBins) -> "CostVolume":
        """Add the bands that were decoded since this volume was built."""
        miss = self.miss + _miss(self.candidates, slice(first_band, decoded.bands), decoded)
        return _weigh(self.candidates, self.own, miss, decoded)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the candidates under the posterior, each [64, rows, columns]."""
        weight, chosen = self.match.posterior, None
        if self.candidates.bands == BANDS:
            weight, chosen = weight.topk(min(_BLENDED, len(weight)), dim=0, sorted=False)
            weight = weight / weight.sum(0)
        values = self.candidates.coefficients(slice(0, BANDS), chosen)[0]
        mean = (values * weight).sum(1)
        variance = values.sub_(mean[:, None]).pow_(2).mul_(weight).sum(1)
        rest = (0, 0, 0, 0, 0, BANDS - len(mean))
        return torch.nn.functional.pad(mean, rest), torch.nn.functional.pad(variance, rest)


@dataclass(frozen=True)
class AlignedReference:
    """A reference with its photometric and geometric alignment to a tile."""

    planes: list[Tensor]  # by component
    tile: Region
    alignment: Alignment
    middle: Tensor  # the typical shift along the baseline

    def scan(self, shifts: SearchRange, decoded: DecodedBins, bands: int, stride: int = 1) -> CostVolume:
        """Build a cost volume with so many bands. With a stride, only every stride-th block takes part."""
        luma, region = self._aligned(shifts.window)
        candidates, decoded = Candidates(luma, region, shifts.window, bands, stride), decoded.every(stride)
        miss = _miss(candidates, slice(0, max(1, decoded.bands)), decoded)
        return _weigh(candidates, shifts.own, miss, decoded, stride)

    def modes(self, match: Match, own: Tensor | None, count: int) -> Modes:
        """Find the posterior's peaks, with the offset across the baseline added to their flows."""
        modes = find_modes(match, count, own)
        height, width = modes.flow.shape[-2:]
        offset = self.alignment.offset(span(width, modes.flow), span(height, modes.flow))
        modes.flow[:, 1 - _across(match.window)] += offset
        return modes

    def predict(self, flow: Tensor) -> Tensor:
        """The corrected reference along flows [modes, 2, H, W]: [modes, H, W]."""
        luma = self._tinted(*_places(flow, self.tile))[0]
        return self.alignment.correct(luma, span(luma.shape[2], luma), span(luma.shape[1], luma))

    def refined(self, match: Match, own: Tensor | None, decoded: DecodedBins) -> tuple[Alignment, Tensor]:
        """Refine the alignment at the best shifts; see `Alignment.refined`."""
        (luma, *chroma), modes = self.planes, self.modes(match, own, 1)
        x, y = _places(modes.flow, self.tile)
        sampled = torch.cat([sample(luma, x, y), *(_sample_half(each, x, y) for each in chroma)])[:, 0]
        return self.alignment.refined(sampled, _across(match.window), modes.mass[0], decoded)

    def other_tone(self, decoded: DecodedBins, known: Tensor) -> tuple[Alignment, Tensor]:
        """The curve that equates the histograms of these blocks' means, and by how many grey levels it differs."""
        target = decoded.centre(slice(0, 1))[0, 0].flatten()[known] / BLOCK
        reference = dct(self.tile.of_pixels(self.planes[0]))[0, 0].flatten()[known] / BLOCK
        other = self.alignment.with_tone_of(target, reference)
        middle = reference.new_zeros(1)
        now, then = (each.correct(reference[:, None], middle, middle) for each in (self.alignment, other))
        return other, (now - then).abs().mean()

    def _aligned(self, window: Window) -> tuple[Tensor, Region]:
        """The corrected reference as far as the window reaches, and where the tile lies in that."""
        tile, across, like = self.tile, _across(window), self.middle
        pixels, places, margins = [], [], []
        for dim, (first, count, shifts) in enumerate(
            ((tile.top, tile.rows, window.y), (tile.left, tile.columns, window.x))
        ):
            unit = BLOCK * window.fineness
            before, after = (0, 0) if dim == across else (max(0, -shifts[0]) // unit + 1, max(0, shifts[1]) // unit + 1)
            pixel = torch.arange(-before * BLOCK, (count + after) * BLOCK, dtype=like.dtype, device=like.device)
            pixels.append(pixel + first * BLOCK)
            places.append((2 * (pixel - self.middle * (dim != across)) + 1) / (count * BLOCK) - 1)
            margins.append(before)
        offset = self.alignment.offset(places[1], places[0])
        y, x = pixels[0][:, None] + offset * (across == 0), pixels[1] + offset * (across == 1)
        luma = self.alignment.correct(self._tinted(x, y), places[1], places[0])
        return luma, Region(margins[0], margins[1], tile.rows, tile.columns)

    def _tinted(self, x: Tensor, y: Tensor) -> Tensor:
        luma, *chroma = self.planes
        return sum((_sample_half(self.alignment.tint(each), x, y) for each in chroma), sample(luma, x, y))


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
    """The dimension of a picture [H, W] that lies across the baseline."""
    return int(window.shape[0] > 1)


def _miss(candidates: Candidates, bands: slice, decoded: DecodedBins) -> Tensor:
    chunks = [slice(b, min(b + _BANDS_AT_ONCE, bands.stop)) for b in range(bands.start, bands.stop, _BANDS_AT_ONCE)]
    first, *others = (decoded.squared_miss(chunk, candidates.coefficients(chunk)) for chunk in chunks)
    return sum(others, first)


def _weigh(
    candidates: Candidates, own: Tensor | None, miss: Tensor, decoded: DecodedBins, stride: int = 1
) -> CostVolume:
    """Form the posterior under a Student likelihood: a block's noise is unknown, so only ratios of misses count."""
    variance = _NOISE_FLOOR**2 + (_NOISE_PER_STEP * decoded.step) ** 2
    log_likelihood = (miss / (_FREEDOM * variance)).add_(1).log_().mul_(-(_FREEDOM + decoded.bands**_BAND_EXPONENT) / 2)
    smoothness = _SMOOTHNESS
    if stride > 1:
        smoothness = replace(smoothness, vote_reach=smoothness.vote_reach / stride)
        log_likelihood -= candidates.window.shifts(miss).abs().sum(1).view(-1, 1, 1) * _COST_PER_PIXEL
    joint = neighbour_prior(log_likelihood, candidates.window, smoothness, own).add_(log_likelihood)
    posterior = normalise(joint, own)
    log_evidence = joint.amax(0) - posterior.amax(0).log()
    return CostVolume(candidates, own, miss, Match(candidates.window, posterior), log_evidence, log_evidence.sum())
