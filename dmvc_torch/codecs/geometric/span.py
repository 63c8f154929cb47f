"""The space that some atoms span, with an orthonormal basis."""

import torch
from torch import Tensor

from dmvc_torch.sphere.footprints import Footprints
from dmvc_torch.sphere.runs import Runs

_RIDGE = 1e-4  # an atom that the others nearly span gets a short basis vector, in place of amplified noise


class Span:
    """Gram-Schmidt in the atoms' order, so the coordinates for the first atoms do not depend on the later ones."""

    def __init__(self, footprints: Footprints | Runs) -> None:
        self.footprints = footprints
        gram = footprints.gram()
        self._factor = torch.linalg.cholesky(gram + _RIDGE * torch.eye(len(gram), dtype=gram.dtype, device=gram.device))

    def coordinates(self, pictures: Tensor) -> Tensor:
        """[..., rows, 2 * rows] to [..., n]."""
        return _solve(self._factor.T, self.footprints.analyse(pictures), upper=True)

    def picture(self, coordinates: Tensor) -> Tensor:
        """[..., n] to [..., rows, 2 * rows]."""
        return self.footprints.synthesise(self.coefficients(coordinates))

    def coefficients(self, coordinates: Tensor) -> Tensor:
        """The weights of the atoms themselves, [..., n]."""
        return _solve(self._factor, coordinates, upper=False)

    def project(self, pictures: Tensor) -> Tensor:
        return self.picture(self.coordinates(pictures))


def _solve(triangle: Tensor, rows: Tensor, upper: bool) -> Tensor:
    flat = rows.reshape(rows.shape[:-1].numel(), len(triangle))
    return torch.linalg.solve_triangular(triangle, flat, upper=upper, left=False).reshape(rows.shape)
