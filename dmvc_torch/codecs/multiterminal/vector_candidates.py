"""Side information for a picture's vectors: what each may be, and the evidence for that. In quarters of a pixel."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.multiterminal.compensation import predict
from dmvc_torch.codecs.multiterminal.fusion import FusedMotion
from dmvc_torch.codecs.multiterminal.h264.transform import SIDE
from dmvc_torch.codecs.multiterminal.h264.vectors import NONE, resolve
from dmvc_torch.codecs.multiterminal.history import ReferenceBuffer
from dmvc_torch.codecs.multiterminal.layout import Layout
from dmvc_torch.codecs.multiterminal.vector_prior import VectorContext
from dmvc_torch.transform.resampling import gradient, pool, read_along, smooth

_FAR = 10_000  # beyond every vector
_REACH = 1.6  # blocks over which decoded vectors speak for their surroundings
_AGREEING = 6.0  # a decoded vector within this of the fused one counts as its correction
_PULL = 12.0  # of a vector's cost in bits towards its prediction, against the squared slopes, per step


@dataclass(frozen=True)
class _Partitions:
    """The features of a picture's partitions, each [partitions, ...]."""

    box: Tensor  # x, y, width and height, in blocks
    reference: Tensor
    fused: Tensor  # [2], the mean over its blocks
    steepness: Tensor  # [2, 2], the sum of its pixels' squared slopes: how firmly a search finds each direction
    fitted: Tensor  # [2], the one vector that best stands in for the fused field
    earlier: Tensor  # [2], the last picture's vector at its place
    step: Tensor
    described: Tensor  # [2, ...], further features


class VectorEvidence:
    def __init__(self, layout: Layout, history: ReferenceBuffer, fused: FusedMotion, left: Tensor | None) -> None:
        self._layout, self._frames = layout, [each.samples for each in history.references]
        latest, device = history.references[0], fused.flow.device
        self._owner = torch.from_numpy(layout.owner).to(device)
        warped = read_along(latest.planes[:, :1], fused.flow, "bicubic")
        from_left = warped if left is None else warped.lerp(read_along(left, fused.to_left, "bicubic"), fused.seen)
        # Two guesses of the frame that the encoder searched with: [2, blocks, 16].
        self._guesses = functional.pixel_unshuffle(torch.cat([warped, from_left]), SIDE).flatten(2).mT.float()
        self._parts = self._describe(history, fused, warped, (warped - from_left).abs(), left is not None)

    def context(self, wanted: Tensor, known: Tensor, vectors: Tensor, stage: int) -> VectorContext:
        """For the partitions `wanted` [n], when those that are `known` have their vectors, [partitions, 2]."""
        parts, miss = self._parts, vectors - self._parts.fitted
        agreement = 1 / (1 + miss.square().sum(1, keepdim=True) / _AGREEING**2)
        latest = (known & (parts.reference == 0))[:, None].double()
        loads = [latest, latest * agreement, latest * miss, latest * agreement * miss, latest * vectors]
        mass, agreeing, shifted, nudged, local = self._around(torch.cat(loads, 1)).split([1, 1, 2, 2, 2], 1)
        corrected = parts.fitted + nudged / (agreeing + 0.05)
        shifted = parts.fitted + shifted / (mass + 0.01)
        local = (local * (parts.reference[:, None] + 1) + 1e-3 * parts.fitted) / (mass + 1e-3)
        estimates, predicted = self._predictions(torch.where(known[:, None], vectors, _rounded(corrected)))
        low, high = (self._predictions(torch.where(known[:, None], vectors, end))[1] for end in (-_FAR, _FAR))
        pulled = _solved(parts.steepness, corrected, predicted, _PULL * parts.step)

        x, y, width, height = parts.box[wanted].T
        places = ((x - 1, y), (x, y - 1), (x + width, y), (x, y + height), (x + width, y - 1))
        owners = functional.pad(self._owner, (1, 1, 1, 1), value=NONE)
        beside = torch.stack([owners[row + 1, column + 1] for column, row in places], 1)
        present = beside != NONE
        neighbours = torch.where(present[..., None], estimates[beside], predicted[wanted, None])
        own = [corrected, predicted, parts.fitted, parts.fused, shifted, local, pulled, parts.earlier, 0 * corrected]
        candidates = torch.cat([torch.stack(own, 1)[wanted], neighbours], 1).mT
        lengths = [(candidates - candidates[..., n : n + 1]) / 2 for n in (0, 1)]
        bounds = torch.stack([predicted - low, high - predicted], -1)[wanted].clamp(0, 64).log1p() / 2
        flags = [present, present & known[beside], present & (parts.reference[beside] == parts.reference[wanted, None])]
        overall = (latest * agreement).sum() / (latest.sum() + 1)
        shared = [
            *flags,
            self._costs(wanted, _rounded(candidates)),
            torch.cat([mass.sqrt(), agreeing / (mass + 0.01), overall.expand_as(mass), 0 * mass + stage], 1)[wanted],
        ]
        features = [
            *(each[..., 1:].asinh() / 2 for each in (lengths[0], lengths[1][..., 1:])),
            (lengths[1].abs().flip(1)[..., [0, 9, 10, 11, 12]]).log1p() / 2,
            (lengths[1][..., 9:] == 0),
            bounds,
            bounds.flip(1),
            parts.described[wanted],
            torch.cat(shared, 1)[:, None].expand(-1, 2, -1),
        ]
        return VectorContext(candidates.float(), torch.cat(features, -1).float())

    def _describe(
        self, history: ReferenceBuffer, fused: FusedMotion, warped: Tensor, unlike: Tensor, has_left: bool
    ) -> _Partitions:
        layout, device = self._layout, warped.device
        table = torch.tensor([(p.x, p.y, p.width, p.height, p.reference) for p in layout.partitions], device=device)
        box, reference = table[:, :4], table[:, 4]
        flows = 4 * history.chained(fused.flow, int(reference.max()) + 1)
        flow = flows.gather(0, reference[self._owner].expand(1, 2, -1, -1))[0]
        slope = gradient(warped[0, 0]) / 4
        steepness = SIDE**2 * pool(slope[:, None] * slope, SIDE)
        grids = [torch.from_numpy(each).to(flow) for each in (np.exp2((layout.qp - 4) / 6), layout.coded)]
        per_block = [
            flow,
            flow.square(),
            steepness.flatten(0, 1),
            (steepness * flow).sum(1),
            4 * history.references[0].vectors[0],
            torch.stack(grids),
            pool(torch.cat([fused.seen, fused.miss, unlike], 1)[0], SIDE),
        ]
        area = box[:, 2:].prod(1, keepdim=True)
        mean, squares, firm, pull, earlier, step, coded, seen, errors = (self._sums(torch.cat(per_block)) / area).split(
            [2, 2, 4, 2, 2, 1, 1, 1, 2], 1
        )
        firm, pull = (firm * area).view(-1, 2, 2), pull * area
        fitted = torch.linalg.solve(firm + area[..., None] * torch.eye(2, device=device), pull + area * mean)
        along = firm.diagonal(dim1=1, dim2=2)
        net = (firm[:, 0, 0] * firm[:, 1, 1] - firm[:, 0, 1] ** 2)[:, None].relu() / (along.flip(1) + 1)
        own = torch.stack([along / step, net / step, (squares - mean.square()).relu(), box[:, 2:].double() - 1], -1)
        own = own.log1p() / 2
        shared = [
            (step / 24).log(),
            coded,
            seen,
            (4 * errors / step).log1p(),
            reference[:, None].clamp(max=2),
            0 * seen + has_left,
        ]
        axis = torch.arange(2, device=device).view(1, 2, 1).expand(len(box), -1, -1)
        described = torch.cat([own, own.flip(1), axis, torch.cat(shared, 1)[:, None].expand(-1, 2, -1)], -1)
        return _Partitions(box, reference, mean, firm, fitted, earlier * (reference[:, None] + 1), step, described)

    def _sums(self, grids: Tensor) -> Tensor:
        """Sum grids [C, rows, columns] over each partition: [partitions, C]."""
        total = grids.new_zeros(len(self._layout.partitions) + 1, len(grids))
        return total.index_add_(0, self._owner.flatten() + 1, grids.flatten(1).T)[1:]

    def _around(self, values: Tensor) -> Tensor:
        """Each partition's mean of the values [partitions, C] near it."""
        grids = functional.pad(values, (0, 0, 0, 1))[self._owner].movedim(-1, 0)
        return self._sums(smooth(grids, _REACH)) / self._parts.box[:, 2:].prod(1, keepdim=True)

    def _predictions(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Run H.264's vector prediction on these sent vectors. Returns all vectors and predictions."""
        sent, noted = vectors[self._layout.sent].long().tolist(), []

        def choose(number: int, predicted: tuple[int, int]) -> tuple[int, int]:
            noted.append(predicted)
            return sent[number][0], sent[number][1]

        resolved = vectors.new_tensor(resolve(self._layout.partitions, choose))
        predicted = resolved.clone()
        predicted[self._layout.sent] = vectors.new_tensor(noted)
        return resolved, predicted

    def _costs(self, wanted: Tensor, candidates: Tensor) -> Tensor:
        """What an encoder that had each guess of the frame would find for the candidates: [n, 2 * candidates + 2]."""
        place = torch.full((len(self._parts.box) + 1,), NONE, device=wanted.device)
        place[wanted] = torch.arange(len(wanted), device=wanted.device)
        row, column = (place[self._owner] != NONE).nonzero(as_tuple=True)
        owner = place[self._owner[row, column]]
        references, vectors = self._parts.reference[wanted][owner], candidates.long()[owner].permute(2, 0, 1)
        pixels = predict(self._frames, torch.stack([column, row], 1), references, vectors)
        error = self._guesses[:, None, row * self._owner.shape[1] + column] - pixels
        error = (error - 0.75 * error.mean(-1, keepdim=True)).abs_().sum(-1)  # as the Hadamard transform weighs a DC
        cost = error.new_zeros(*error.shape[:2], len(wanted)).index_add_(2, owner, error).permute(2, 0, 1)
        cost = cost / self._parts.step[wanted, :, None]
        least = cost.amin(2, keepdim=True)
        return torch.cat([cost - least, least], 2).log1p().flatten(1) / 2


def _rounded(vectors: Tensor) -> Tensor:
    return (vectors + 0.4999).floor()  # means of whole numbers often lie at a half


def _solved(steepness: Tensor, first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
    """The vector that is near the first in the directions that are steep, and near the second in the others."""
    matrix = steepness + weight[..., None] * torch.eye(2, device=weight.device)
    return second + torch.linalg.solve(matrix, (steepness @ (first - second)[..., None])[..., 0])
