"""One reference, searched in one window, for one component of a tile."""

import torch
from torch import Tensor

from dmvc_torch.sideinfo.candidates import Candidates, Region, Window
from dmvc_torch.sideinfo.laplacian import log_mass
from dmvc_torch.transform.dct import BANDS, BLOCK

_FIRST_SCALE = 24.0  # of the DC's noise: 3 grey levels
_AFTER_DC = 0.6  # the noise of the first AC bands, relative to the DC's
_ACTIVITY_EXPONENT = 0.4  # from one stage to the next, the noise falls as this power of the reference's coefficients
_UNMATCHED_DC_SCALE, _UNMATCHED_AC_SCALE = 300.0, 60.0
_UNMATCHED_FALL = 0.7  # per stage


class Search:
    """The candidates, each band's Laplacian scale, and the log likelihood of the decoded bands.

    Without a reference number, the planes are flat: the one candidate stands for blocks that match nothing.
    """

    def __init__(
        self, reference: int | None, planes: Tensor, region: Region, window: Window, bands: int, pixel_domain: bool
    ) -> None:
        self.reference, self.window, self._pixel_domain = reference, window, pixel_domain
        self.candidates = Candidates(planes, region, window, bands, pixel_domain=pixel_domain)
        self.scale = planes.new_zeros(len(planes), BANDS)
        self.scale[:, 0] = (_UNMATCHED_DC_SCALE if reference is None else _FIRST_SCALE) / (BLOCK if pixel_domain else 1)
        self.log_likelihood = planes.new_zeros(len(window.shifts(planes)), region.rows, region.columns)
        self.ac_log_likelihood = torch.zeros_like(self.log_likelihood)

    def guess_scale(self, bands: slice, best: Tensor) -> None:
        """Carry the scales on to the next bands. best: each block's most probable candidate, [1, rows, columns]."""
        before = slice(bands.start - min(3, max(1, bands.start - 1)), bands.start)
        known = self.scale[:, before].log().mean(1, keepdim=True).exp()
        if self._pixel_domain:
            self.scale[:, bands] = known
        elif bands.start == 1:
            self.scale[:, bands] = _UNMATCHED_AC_SCALE if self.reference is None else known * _AFTER_DC
        elif self.reference is None:
            self.scale[:, bands] = known * _UNMATCHED_FALL
        else:
            activity = self.candidates.coefficients(slice(before.start, bands.stop), best).abs().mean((2, 3, 4)) + 0.1
            earlier, now = activity.split([before.stop - before.start, bands.stop - bands.start], dim=1)
            self.scale[:, bands] = known * (now / earlier.mean(1, keepdim=True)) ** _ACTIVITY_EXPONENT

    def observe(self, bands: slice, lower: Tensor, upper: Tensor, dc_known: Tensor) -> None:
        """Weigh the candidates against the bins [channels, 64, rows, columns] of newly decoded bands."""
        for band in range(bands.start, bands.stop):
            one = slice(band, band + 1)
            scale = self.scale[:, one, None, None, None]
            value = log_mass(lower[:, one, None], upper[:, one, None], self.candidates.coefficients(one), scale)
            if band == 0:  # the DC arrives in several stages, each of which renews its scale
                self._dc_log_likelihood = value.sum((0, 1)) * dc_known
            else:
                self.ac_log_likelihood += value.sum((0, 1))
        self.log_likelihood = self._dc_log_likelihood + self.ac_log_likelihood
