"""Following the motion of frames whose coefficients become known stage by stage."""

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.variational import Quadratic, relax
from dmvc_torch.sideinfo.candidates import Region, Window
from dmvc_torch.sideinfo.flow import CELL, follow, least, places
from dmvc_torch.sideinfo.interpolation import interpolate_motion
from dmvc_torch.transform.dct import BLOCK, basis, dct, inverse_dct
from dmvc_torch.transform.resampling import gradient, pool, resize, smooth

# Found by a coordinate search on rendered clips, for the error of the next stage's prediction.
_NOISE_FLOOR, _NOISE_PER_STEP = 2.0, 0.15  # of a well-matched coefficient
_OWN, _OWN_ROBUST = 0.5, 0.3  # the weight of the known bins, and how it falls with a block's miss
_MUTUAL, _MUTUAL_FLOOR, _MUTUAL_POOL = 1.0, 0.25, 0.7  # the same for the two sides' agreement
_POOL_DC, _POOL_AC, _POOL_CHOICE = 1.6, 0.62, 0.7  # blocks over which costs are pooled
_LENGTH_DC, _LENGTH_AC = 0.08, 0.022  # the cost of a longer shift
_BASE_CALM, _SHIFT_CALM = 6.5, 0.3  # the smoothing of the flow that a search starts from, and of its result
_SHARE_POWER, _SHARE_POOL, _OUTSIDE = 0.56, 0.18, 0.3

_STEPS = 2  # of Gauss-Newton, per stage
_SEARCHED_BANDS, _CHOSEN_BANDS = 6, 10  # later stages only refine
_REACH_DC, _REACH_AC = 10, 5  # of a search, at half size
_HOPS = (2, 7)  # cells from which a flow is borrowed
_HALF = BLOCK // 2


class Tracker:
    """For each frame of a tile, a flow to the frame before and one to the frame after.

    pair: their luma, [frames, 2, H, W]. position: where each frame lies between them, from 0 to 1, [frames].
    """

    flows: Tensor  # [frames, 2 sides, 2, rows of cells, columns of cells]
    pictures: Tensor  # what they show, [frames, 2 sides, H, W]

    def __init__(self, pair: Tensor, position: Tensor, tile: Region, nothing: DecodedBins) -> None:
        self._pair, self._tile = pair[:, :, None], tile
        self._half = pool(self._pair, 2)
        self._nearness = torch.stack([1 - position, position], 1).view(-1, 2, 1, 1)
        self._move(interpolate_motion(pair, position, tile))
        self.observe(nothing)

    def observe(self, decoded: DecodedBins) -> None:
        if 0 < decoded.bands <= _CHOSEN_BANDS:
            self._choose([self.flows, *self._proposals(decoded)], decoded)
        for _ in range(_STEPS):
            self._refine(decoded)

    def prior_share(self) -> Tensor:
        """Each side's weight before any evidence, [frames, 2, rows, columns]; less where its flow leaves."""
        outside = places(self.flows, self._tile, self._half.shape[-2:], 2).abs().amax(2) - 1
        return self._nearness * (1 - (1 - _OUTSIDE) * pool((50 * outside).clamp(0, 1), _HALF))

    def _move(self, flows: Tensor) -> None:
        self.flows, self.pictures = flows, follow(self._pair, flows, self._tile)[:, :, 0]

    def _refine(self, decoded: DecodedBins) -> None:
        """Take a Gauss-Newton step. The known bins constrain each flow, and the sides' agreement their difference."""
        variance, slope = _noise(decoded.step) ** 2, gradient(self.pictures)
        difference = self.pictures[:, :1] - self.pictures[:, 1:]
        energy = smooth(pool(difference.square(), CELL), _MUTUAL_POOL)
        mutual = Quadratic.of(slope.mean(1, keepdim=True), difference, _MUTUAL / (energy + _MUTUAL_FLOOR * variance))
        bands = slice(0, max(1, decoded.bands))
        residual = correction(dct(self.pictures, bands.stop), decoded)
        tells = ((residual != 0) | (decoded.centre(bands) != 0)[:, None]) * decoded.dc_known
        weight = tells * (variance + _OWN_ROBUST * residual.square().mean(2, keepdim=True)).rsqrt()
        slope, residual = inverse_dct(dct(slope, bands.stop) * weight[:, :, None]), inverse_dct(residual * weight)
        self._move(relax(self.flows, Quadratic.of(slope, residual, _OWN * CELL**2), mutual))

    def _proposals(self, decoded: DecodedBins) -> list[Tensor]:
        """Flows that small steps would not reach: none at all, the neighbours', and those of a search."""
        rows, columns = self.flows.shape[-2:]
        found = [torch.zeros_like(self.flows)]
        for hop in _HOPS:
            padded = functional.pad(self.flows.flatten(1, 2), (hop,) * 4, "replicate").unflatten(1, (2, 2))
            corners = ((0, hop), (2 * hop, hop), (hop, 0), (hop, 2 * hop))
            found += [padded[..., y : y + rows, x : x + columns] for y, x in corners]
        return [*found, *self._search(decoded)] if decoded.bands <= _SEARCHED_BANDS else found

    def _search(self, decoded: DecodedBins) -> list[Tensor]:
        """Shift what the smoothed flows show, against the known bins: both sides together, and each alone."""
        reach, pooled, per_length = (
            (_REACH_DC, _POOL_DC, _LENGTH_DC) if decoded.bands == 1 else (_REACH_AC, _POOL_AC, _LENGTH_AC)
        )
        base = smooth(self.flows, _BASE_CALM)
        seen = functional.pad(self._at_half_size(base).flatten(0, 1)[:, None], (reach,) * 4, "replicate")
        table = functional.conv2d(seen, _half_basis(seen, decoded.bands)).unflatten(0, (-1, 2)).transpose(1, 2)
        candidates = table.unfold(3, 2 * reach + 1, _HALF).unfold(4, 2 * reach + 1, _HALF).permute(0, 1, 2, 5, 6, 3, 4)
        cost = smooth(_cost(candidates.flatten(2, 4), decoded), pooled) / smooth(decoded.dc_known, pooled)
        shifts = Window((-reach, reach), (-reach, reach)).shifts(base)
        cost = cost.unflatten(1, (2, -1)).add_(per_length * shifts.norm(dim=1).sqrt().view(-1, 1, 1))
        best = least(torch.cat([cost.mean(1, keepdim=True), cost], 1))
        change = resize(smooth(2 * shifts[best].movedim(-1, 2), _SHIFT_CALM), base.shape[-2:])
        return [base + change[:, :1], base + change[:, 1:]]

    def _choose(self, options: list[Tensor], decoded: DecodedBins) -> None:
        """Give each cell of each side the flow that fits the bins around it best."""
        seen = torch.stack([self._at_half_size(each) for each in options], 2)
        blocks = seen.unflatten(-1, (-1, _HALF)).unflatten(-3, (-1, _HALF)).permute(0, 4, 6, 1, 2, 3, 5)
        coefficients = _half_basis(seen, decoded.bands).flatten(1) @ blocks.reshape(len(seen), _HALF**2, -1)
        cost = _cost(coefficients.unflatten(2, (-1, *decoded.dc_known.shape)), decoded).unflatten(1, (2, -1))
        best = least(resize(smooth(cost, _POOL_CHOICE), self.flows.shape[-2:]))
        self._move(torch.stack(options, 2).gather(2, best[:, :, None, None].expand(-1, -1, 1, 2, -1, -1))[:, :, 0])

    def _at_half_size(self, flows: Tensor) -> Tensor:
        return follow(self._half, flows, self._tile, 2, "bilinear")[:, :, 0]


def correction(coefficients: Tensor, decoded: DecodedBins) -> Tensor:
    """What brings predictions [frames, k, known bands, rows, columns] well inside the known bins."""
    bands = slice(0, coefficients.shape[2])
    centre, slack = decoded.centre(bands)[:, None], decoded.slack(bands)[:, None]
    return (coefficients.clamp(centre - slack, centre + slack) - coefficients) * decoded.dc_known


def shares(miss: Tensor, prior: Tensor, step: float) -> Tensor:
    """How to blend predictions with these squared misses and prior shares, all [frames, k, rows, columns]."""
    weight = prior * (smooth(miss, _SHARE_POOL) + _noise(step) ** 2) ** -_SHARE_POWER
    return weight / weight.sum(1, keepdim=True)


def _noise(step: float) -> float:
    return _NOISE_FLOOR + _NOISE_PER_STEP * step


def _cost(candidates: Tensor, decoded: DecodedBins) -> Tensor:
    """Sum candidates' robust misses [frames, known bands, k, rows, columns] over the bands."""
    miss = decoded.squared_misses(slice(0, decoded.bands), candidates)
    return miss.div_(2 * _noise(decoded.step) ** 2).log1p_()


def _half_basis(like: Tensor, bands: int) -> Tensor:
    """The lowest bands of the DCT, for pictures at half the size: [bands, 1, 4, 4]."""
    return 4 * pool(basis(like)[:bands].view(bands, 1, BLOCK, BLOCK), 2)
