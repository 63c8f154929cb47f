"""Features of a panorama, by OpenCV's SIFT on the faces of a cube, where nothing is stretched as at the poles."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.sphere.grid import resize, sample

_ROWS = (384, 768)  # a panorama is scaled into this range
_MOST_ENLARGED = 6  # times, which keeps a thumbnail below that range
_BEYOND = 1.25  # times a face's side is rendered, so that features near its edge have their surroundings
_MOST_PER_FACE, _CONTRAST = 700, 0.015
_RATIO = 0.85  # of a match's distance to that of the second best (Lowe 2004)
# Each face's right, down and forward.
_FACES = (
    ((1, 0, 0), (0, 0, -1), (0, 1, 0)),
    ((0, -1, 0), (0, 0, -1), (1, 0, 0)),
    ((-1, 0, 0), (0, 0, -1), (0, -1, 0)),
    ((0, 1, 0), (0, 0, -1), (-1, 0, 0)),
    ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    ((1, 0, 0), (0, -1, 0), (0, 0, -1)),
)


@dataclass(frozen=True)
class Features:
    """A panorama's features, on the CPU."""

    rays: Tensor  # float64 [n, 3], of length 1
    descriptors: Tensor  # [n, 128], of length 1
    pixel: float  # the picture's, in radians

    @classmethod
    def of(cls, grey: Tensor) -> Self:
        """Find them in uint8 [1, H, W]."""
        import cv2

        rows = min(max(grey.shape[1], _ROWS[0]), _ROWS[1], _MOST_ENLARGED * grey.shape[1])
        picture, side = resize(grey.cpu().float(), rows, 2 * rows), round(2 * _BEYOND * rows / math.pi * 1.2)
        steps = ((torch.arange(side) + 0.5) * (2 / side) - 1) * _BEYOND
        plane = torch.stack([*torch.meshgrid(steps, steps, indexing="xy"), torch.ones(side, side)], -1)
        detector = cv2.SIFT.create(_MOST_PER_FACE, 3, _CONTRAST, 10, 1.6, enable_precise_upscale=True)
        rays, descriptors = [torch.zeros(0, 3).double()], [torch.zeros(0, 128)]
        own = (plane.abs().amax(-1) <= 1).byte().numpy()
        for axes in torch.tensor(_FACES, dtype=torch.float32):
            face = sample(picture, plane @ axes)[0].round().clamp(0, 255).byte().numpy()
            points, found = detector.detectAndCompute(face, own)
            if points:
                places = ((np.array([each.pt for each in points]) + 0.5) * (2 / side) - 1) * _BEYOND
                rays.append(torch.from_numpy(np.pad(places, ((0, 0), (0, 1)), constant_values=1)) @ axes.double())
                descriptors.append(torch.from_numpy(found))
        normalised = torch.nn.functional.normalize  # the root makes them RootSIFT (Arandjelović and Zisserman 2012)
        pixel = math.pi / min(grey.shape[1], rows)
        return cls(normalised(torch.cat(rays), dim=1), normalised(torch.cat(descriptors), 1, dim=1).sqrt(), pixel)

    def match(self, other: "Features") -> Tensor:
        """Pair the features that are each other's best, and clearly so. Returns their numbers, [2, matches]."""
        if min(len(self.rays), len(other.rays)) < 2:
            return torch.zeros(2, 0, dtype=torch.long)
        distances = 1 - self.descriptors @ other.descriptors.T  # half of their squares
        (best, second), partner = (found := distances.topk(2, largest=False)).values.T, found.indices[:, 0]
        own = torch.arange(len(partner))
        kept = (best < _RATIO**2 * second) & (distances.argmin(0)[partner] == own)
        return torch.stack([own, partner])[:, kept]
