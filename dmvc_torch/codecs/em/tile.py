"""The `em` decoder's knowledge of one tile, from stage to stage."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from dmvc_torch.codecs.blocks.layout import CHROMA, LUMA, Layout, Stage, region_of
from dmvc_torch.codecs.blocks.model import Reconstruction
from dmvc_torch.codecs.em.iteration import Hypotheses, WordEstimator
from dmvc_torch.codecs.em.search import Search
from dmvc_torch.codecs.em.settings import Settings
from dmvc_torch.exchange.nodes import planes_needed
from dmvc_torch.sideinfo.candidates import Region, Window
from dmvc_torch.sideinfo.posterior import Match, Shifts, Smoothness, initial_motion_prior, neighbour_prior, normalise
from dmvc_torch.sideinfo.reconstruction import RECONSTRUCTIONS
from dmvc_torch.sideinfo.search import narrow_window, wide_windows
from dmvc_torch.transform.dct import BANDS, dct, inverse_dct

_SHIFTS = Smoothness(vote_reach=3.5, vote_weight=0.3, share_reach=0.6, jump=0.015)
_INITIAL_POWER = 0.2  # what is left of the initial prior of motion once neighbours vote; found on rendered clips
_REFERENCES = Smoothness(vote_reach=1.0, vote_weight=0.4, share_reach=1.0, jump=0.05)
# The bands' noises go together, so their product overstates the likelihood ratio of two references that both match.
# That ratio counts to these powers, found on the training scenes: in a word's prior, and in the reconstruction.
_POWER_IN_WORD, _POWER_IN_PICTURE = 0.15, 0.03
_WIDE_BANDS = 3  # the range is found once the DC and the first diagonal are decoded
_KEPT, _KEPT_WHILE_WIDE = 24, 96  # the most probable candidates of each block and search that a word blends
# A clip has many frames to get through: its late stages blend fewer candidates, its last one is not searched, and it
# takes half the steps of EM. On rendered clips that costs 0.2% of the bytes.
_LATE_BANDS, _KEPT_LATE, _MOTION_BANDS, _CLIP_STEP_DIVISOR = 6, 8, 21, 2


class TileDecoder:
    """Implements `TileModel`. references: for each, its planes by component. original: the oracle's luma, or None."""

    _log_posterior: list[Tensor]  # for each search, [candidates, rows, columns]

    def __init__(
        self, layout: Layout, references: list[list[Tensor]], settings: Settings, original: Tensor | None, tile: Region
    ) -> None:
        self._layout, self._references, self._settings, self._tile = layout, references, settings, tile
        self._planes: list[Tensor] = []
        self._central: list[Tensor] = []
        self._pixel_domain = layout.scheme.pixel_domain
        windows = [] if settings.motion is None else [(0, settings.motion)]
        views = range(len(windows), len(references))
        self._wide = bool(views) and not settings.search
        if self._wide:
            windows += [(number, window) for number in views for window in wide_windows(layout.width, layout.height)]
        else:
            windows += [(n, self._fine(Window(x=span))) for n, span in zip(views, settings.search, strict=True)]
        self._begin(LUMA, windows)
        self._luma_like = self._known
        self._from_oracle = None if original is None else self._oracle_prior(tile.of_pixels(original))
        self._renew_posterior()

    def side_information(self, stage: Stage, levels: Sequence[int]) -> list[WordEstimator]:
        self._prepare(stage)
        return [self._estimator(stage, *levels)]

    def update(self, stage: Stage, indices: Tensor) -> None:
        self._prepare(stage)
        if indices.numel():
            step = self._quantiser.step(indices)[stage.bands, 0, 0]
            estimator = self._estimator(stage, max(2, 2 ** planes_needed(indices)))
            scales = estimator.fit_scales(indices.flatten(0, 1))
            for search, scale in zip(self._searches, scales, strict=True):
                search.scale[:, stage.bands] = scale.view(len(indices), -1) * step
        stage.put(self._indices, indices)
        stage.put(self._known, torch.ones_like(indices))
        if not self._settings.in_clip or stage.bands.stop <= _MOTION_BANDS:
            self._observe(stage.bands)
        if self._wide and stage.bands.stop >= _WIDE_BANDS:
            self._narrow()
        if stage.bands.stop == BANDS:
            self._planes.append(inverse_dct(self._coefficients(), pixel_domain=self._pixel_domain))
            if self._settings.in_clip:
                centres = self._indices.double() * self._quantiser.step(self._indices)
                self._central.append(inverse_dct(centres, pixel_domain=self._pixel_domain))

    def matches(self) -> list[Match]:
        return self._matches

    def reconstruct(self) -> Reconstruction:
        return Reconstruction(self._planes, Shifts.of(self._matches, self._luma_like), self._central)

    def _begin(self, component: int, windows: list[tuple[int, Window]]) -> None:
        region = region_of(self._tile, component)
        self._component, self._quantiser = component, self._layout.quantisers[component]
        self._indices = torch.zeros(1 + component, BANDS, region.rows, region.columns, device=self._settings.device)
        self._known = torch.zeros_like(self._indices)
        self._searches = [self._search(number, window) for number, window in windows]
        flat = self._indices.new_zeros(1 + component, 1, 1)
        self._searches.append(Search(None, flat, region, Window(), BANDS, self._pixel_domain))

    def _search(self, number: int, window: Window) -> Search:
        planes, region = self._references[number][self._component], region_of(self._tile, self._component)
        return Search(number, planes, region, window, _WIDE_BANDS if self._wide else BANDS, self._pixel_domain)

    def _fine(self, window: Window) -> Window:
        return window.refined(2) if self._settings.half_pixel else window

    def _prepare(self, stage: Stage) -> None:
        if stage.component != self._component:  # chroma takes its shifts from luma
            luma = normalise(torch.cat(self._log_posterior))
            prior = functional.avg_pool2d(luma, 2, ceil_mode=True)
            prior[-1] += 0.02  # a reference may match in luma and not in colour, as a grey one does
            self._from_luma = list(prior.log().split([len(part) for part in self._log_posterior]))
            self._begin(CHROMA, [(number, s.window.halved()) for number, s in enumerate(self._searches[:-1])])
            self._renew_posterior()
        if stage.bands.start:
            for search, log_posterior in zip(self._searches, self._log_posterior, strict=True):
                search.guess_scale(stage.bands, log_posterior.max(0, keepdim=True).indices)

    def _estimator(self, stage: Stage, levels: int) -> WordEstimator:
        step = self._quantiser.step(self._indices)[stage.bands]
        hypotheses = []
        for search, log_posterior in zip(self._searches, self._tempered(_POWER_IN_WORD), strict=True):
            late = self._settings.in_clip and stage.bands.start >= _LATE_BANDS
            count = min(len(log_posterior), _KEPT_WHILE_WIDE if self._wide else _KEPT_LATE if late else _KEPT)
            log_prior, chosen = log_posterior.topk(count, dim=0)
            candidates = stage.of_blocks(search.candidates.coefficients(stage.bands, chosen)) / step
            scale = search.scale[:, stage.bands] / step[:, 0, 0]
            hypotheses.append(Hypotheses(candidates.flatten(0, 1), stage.of_blocks(log_prior), scale.flatten()))
        return WordEstimator(hypotheses, levels, _CLIP_STEP_DIVISOR if self._settings.in_clip else 1)

    def _observe(self, bands: slice) -> None:
        lower, upper = self._quantiser.bin(self._indices)
        for search in self._searches:
            search.observe(bands, lower, upper, self._known[0, 0])
        self._renew_posterior()

    def _renew_posterior(self) -> None:
        """The joint posterior of reference and shift (eq. 3), with priors from each block's neighbours."""
        if self._component == CHROMA:
            joint = [s.log_likelihood + prior for s, prior in zip(self._searches, self._from_luma, strict=True)]
        else:
            priors = self._from_oracle or [self._shift_prior(search) for search in self._searches]
            joint = [s.log_likelihood + prior for s, prior in zip(self._searches, priors, strict=True)]
            share = neighbour_prior(torch.stack([part.logsumexp(0) for part in joint]), None, _REFERENCES)
            joint = [part + log_share for part, log_share in zip(joint, share, strict=True)]
        total = torch.cat(joint).logsumexp(0)
        self._log_posterior = [part - total for part in joint]
        if self._component == LUMA:
            self._matches = [self._match(number) for number in range(len(self._references))]

    def _is_motion(self, reference: int | None) -> bool:
        return reference == 0 and self._settings.motion is not None

    def _shift_prior(self, search: Search) -> Tensor:
        if not self._is_motion(search.reference):
            return neighbour_prior(search.log_likelihood, search.window, _SHIFTS)
        initial = initial_motion_prior(search.window, search.log_likelihood)
        if not self._known.any():
            return initial.expand_as(search.log_likelihood)
        voted = neighbour_prior(search.log_likelihood, search.window, _SHIFTS)
        return (voted + _INITIAL_POWER * initial).log_softmax(0)

    def _tempered(self, power: float) -> list[Tensor]:
        """Flatten the ratios between the references in the log posterior, and keep their total."""
        *matched, unmatched = self._log_posterior
        if self._wide or len(matched) < 2:
            return self._log_posterior
        shares = torch.stack([part.logsumexp(0) for part in matched])
        changes = (power * shares).log_softmax(0) + shares.logsumexp(0) - shares
        return [*(part + change for part, change in zip(matched, changes, strict=True)), unmatched]

    def _match(self, number: int) -> Match:
        """Pick, among a reference's searches, the one that holds most of the posterior."""
        pairs = zip(self._searches, self._log_posterior, strict=True)
        matches = [Match(s.window, part.clamp(min=-80).exp()) for s, part in pairs if s.reference == number]
        return max(matches, key=lambda match: float(match.posterior.sum())) if self._wide else matches[0]

    def _narrow(self) -> None:
        self._wide, searches = False, []
        for number, match in enumerate(self._matches):
            window = match.window
            if not self._is_motion(number):
                window = self._fine(narrow_window(window, match.posterior))
            search = self._search(number, window)
            search.scale = next(s.scale for s in self._searches if (s.reference, s.window) == (number, match.window))
            searches.append(search)
        self._searches[-1].ac_log_likelihood.zero_()
        self._searches = [*searches, self._searches[-1]]
        self._observe(slice(0, _WIDE_BANDS))

    def _oracle_prior(self, original: Tensor) -> list[Tensor]:
        """For each reference and block, all weight on the candidate with the least squared error against the original.

        The decoder still weighs the references, and judges whether a block has a match at all.
        """
        priors, original = [], dct(original, pixel_domain=self._pixel_domain)
        for search in self._searches:
            bands = (search.candidates.coefficients(slice(band, band + 1))[0, 0] for band in range(BANDS))
            error = torch.zeros_like(search.log_likelihood)
            for candidates, wanted in zip(bands, original[0], strict=True):
                error += (candidates - wanted) ** 2
            priors.append(torch.full_like(error, -1e4).scatter_(0, error.argmin(0, keepdim=True), 0))
        return priors

    def _coefficients(self) -> Tensor:
        candidates, weights = [], []
        for search, log_posterior in zip(self._searches, self._tempered(_POWER_IN_PICTURE), strict=True):
            log_weight, best = log_posterior.max(0, keepdim=True)
            candidates.append(search.candidates.coefficients(slice(0, BANDS), best)[:, :, 0])
            weights.append(log_weight.exp())
        scales = torch.stack([search.scale for search in self._searches])[..., None, None]
        reconstruct = RECONSTRUCTIONS[self._settings.reconstruction]
        return reconstruct(
            *self._quantiser.bin(self._indices), torch.stack(candidates), scales, torch.stack(weights)[:, None]
        )
