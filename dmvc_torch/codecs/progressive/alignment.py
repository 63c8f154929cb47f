"""How a real camera differs from an ideal one: tone curve, white balance, shading, and offset across the baseline."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.transform.colour import MID_GREY
from dmvc_torch.transform.constants import constant
from dmvc_torch.transform.dct import BLOCK, dct

_FIELD_TERMS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))  # powers of x and y, each -1..1 over the tile
_TONE_TERMS = 4  # powers 0..3 of the brightness, which is -1..1
_PARTS = (_TONE_TERMS, 2, len(_FIELD_TERMS) - 1, len(_FIELD_TERMS))
# Prior standard deviations: tone in grey levels, tint per level of chroma, shading in grey levels, offset in pixels.
_PRIOR = (30.0, 30.0, 10.0, 5.0, 0.08, 0.08, *[2.5] * _PARTS[2], 3.0, 0.6, 0.6, 0.25, 0.25, 0.25)
_FIT_BANDS = 10
_NOISE_FLOOR, _NOISE_PER_STEP = 3.0, 0.3
_REDUNDANCY = 6.0  # neighbouring residuals are far from independent: this many count as one


@dataclass(frozen=True)
class Alignment:
    """Corrections to one reference's luma over one tile. All zeros leave it as it is."""

    parameters: Tensor

    @classmethod
    def none(cls, like: Tensor) -> "Alignment":
        return cls(like.new_zeros(sum(_PARTS)))

    def offset(self, x: Tensor, y: Tensor) -> Tensor:
        """The shift across the baseline in pixels, [len(y), len(x)], at places that run from -1 to 1 over the tile."""
        return _field(self.parameters.split(_PARTS)[-1], x, y)

    @property
    def contrast(self) -> Tensor:
        """The slope of the tone curve at mid grey, which scales chroma too."""
        return 1 + self.parameters[1] / MID_GREY

    def tint(self, chroma: Tensor) -> Tensor:
        """Compute what another white balance moves from chroma [2, ...] into luma, [1, ...]."""
        return torch.tensordot(self.parameters.split(_PARTS)[1][None], chroma, dims=1)

    def correct(self, luma: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Luma [..., len(y), len(x)] as the target's camera would have seen it."""
        tone, _, shading, _ = self.parameters.split(_PARTS)
        level = luma / MID_GREY
        gain = _field(functional.pad(shading, (1, 0)), x, y)
        slope = (level * tone[3]).add_(tone[2]).mul_(level).add_(tone[1] + gain)
        return (luma + tone[0]).add_(gain).add_(slope.mul_(level))

    def moved(self, pixels: float) -> "Alignment":
        """Add so many pixels to the offset across the baseline."""
        parameters = self.parameters.clone()
        parameters[-_PARTS[-1]] += pixels
        return Alignment(parameters)

    def toward(self, other: "Alignment", share: float) -> "Alignment":
        """Interpolate towards another alignment; a share above 1 extrapolates."""
        return Alignment(self.parameters.lerp(other.parameters, share))

    def with_tone_of(self, target: Tensor, reference: Tensor) -> "Alignment":
        """Fit the tone curve that gives the reference's block means the histogram of the target's."""
        target, reference = target.sort().values, reference.sort().values
        powers = torch.stack([(reference / MID_GREY) ** n for n in range(_TONE_TERMS)])
        prior = constant(_PRIOR[:_TONE_TERMS], target, single=True)
        tone = ridge(powers, target - reference, torch.full_like(target, 1 / len(target)), prior)
        return replace(self, parameters=torch.cat([tone, self.parameters[_TONE_TERMS:]]))

    def refined(self, planes: Tensor, across: int, trust: Tensor, decoded: DecodedBins) -> tuple["Alignment", Tensor]:
        """One robust Gauss-Newton step, and the root mean square of what it changes, in units of the noise.

        planes: the reference's luma, and its chroma if any, at the best shifts with the offset, [1 or 3, H, W].
        across: the dimension of the offset. trust: in each block's shift, [rows, columns].
        """
        chroma = planes[1:] if len(planes) > 1 else planes.new_zeros(2, *planes.shape[1:])
        sampled = planes[0] + self.tint(chroma)[0]
        height, width = sampled.shape
        corrected = self.correct(sampled, span(width, sampled), span(height, sampled))
        level = sampled / MID_GREY
        pictures = [corrected, torch.gradient(corrected, dim=across)[0], torch.ones_like(level), level]
        bands = min(decoded.bands, _FIT_BANDS)
        coefficients = dct(torch.stack([*pictures, level * level, level * level * level, *chroma]))[:, :bands]
        prediction, slope, powers = coefficients[0], coefficients[1], coefficients[2:]
        x, y = span(width // BLOCK, sampled), span(height // BLOCK, sampled)[:, None]
        terms = torch.stack([x**i * y**j for i, j in _FIELD_TERMS])[:, None]
        features = torch.cat([powers, terms[1:] * (powers[0] + powers[1]), terms * slope]).flatten(1)

        residual = decoded.centre(slice(0, bands))[0] - prediction
        noise = _NOISE_FLOOR + _NOISE_PER_STEP * decoded.step
        weight = (trust * decoded.informative(prediction)[0] / (noise**2 + residual**2 / 2)).flatten()
        prior = constant(_PRIOR, sampled, single=True)
        parameters = ridge(features, residual.flatten() + self.parameters @ features, weight / _REDUNDANCY, prior)
        change = ((parameters - self.parameters) @ features).square() @ weight / (weight.sum() + 1e-12)
        return Alignment(parameters), change.sqrt() / noise


def ridge(features: Tensor, target: Tensor, weight: Tensor, prior: Tensor) -> Tensor:
    """Weighted least squares for features [terms, n], with a zero-mean Gaussian prior of deviations [terms]."""
    scaled = features * prior[:, None]
    normal = (scaled * weight) @ scaled.T + torch.eye(len(prior), dtype=prior.dtype, device=prior.device)
    return torch.linalg.solve_ex(normal, scaled @ (weight * target)).result * prior


def span(count: int, like: Tensor) -> Tensor:
    """The centres of `count` cells between -1 and 1."""
    return (2 * torch.arange(count, dtype=like.dtype, device=like.device) + 1) / count - 1


def sample(planes: Tensor, x: Tensor, y: Tensor, mode: str = "bicubic") -> Tensor:
    """Planes [channels, H, W] at pixel positions x and y, [k, h, w]. Returns [channels, k, h, w]."""
    height, width = planes.shape[-2:]
    x, y = torch.broadcast_tensors((2 * x).add_(1).div_(width).sub_(1), (2 * y).add_(1).div_(height).sub_(1))
    # Bands of rows as the batch, because a CPU samples each batch entry on one thread.
    grid = torch.stack([x, y], dim=-1).view(2, -1, x.shape[-1], 2)
    parts = functional.grid_sample(planes.expand(2, -1, -1, -1), grid, mode, "border", align_corners=False)
    return parts.transpose(0, 1).reshape(len(planes), *x.shape)


def _field(coefficients: Tensor, x: Tensor, y: Tensor) -> Tensor:
    x, y = x.clamp(-1.2, 1.2), y.clamp(-1.2, 1.2)  # a polynomial says little far from where it was fitted
    across = torch.stack([x**i for i, _ in _FIELD_TERMS])
    down = torch.stack([y**j for _, j in _FIELD_TERMS], dim=1)
    return (down * coefficients) @ across
