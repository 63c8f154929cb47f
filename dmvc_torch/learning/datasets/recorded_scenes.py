"""Scenes from cameras' files. The rate needs only their indices, so there are no originals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from dmvc_torch.api.sources import Source
from dmvc_torch.codecs.pyramid import analysis
from dmvc_torch.codecs.pyramid.camera_file import Quantised
from dmvc_torch.codecs.pyramid.checkpoints import as_prior
from dmvc_torch.codecs.pyramid.jobs import mounted_views
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.mounts import MountLog, MountSearch, fit
from dmvc_torch.codecs.pyramid.state import decoded_from
from dmvc_torch.codecs.pyramid.views import Views
from dmvc_torch.codecs.references import as_reference
from dmvc_torch.learning.datasets.recordings import Moment
from dmvc_torch.learning.datasets.scenes import Scene
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.transform.colour import luma_of

_ALONE, _ALONE_IN_A_RIG = 0.08, 0.45  # shares of the scenes. A rig's cameras lead for about half of their bits
_KEPT = 64  # cameras' pictures in memory
_HOST = torch.device("cpu")


class RecordedScenes:
    """Draws a camera of a moment, with the references that its decoder has."""

    def __init__(self, moments: Sequence[Moment]) -> None:
        self._moments, self._pictures = moments, lru_cache(_KEPT)(_pictures)

    def __reduce__(self) -> tuple[type, tuple[Sequence[Moment]]]:
        """A spawned process starts with no pictures."""
        return type(self), (self._moments,)

    def __call__(self, rng: Rng, device: torch.device, needs_reference: bool = False) -> Scene:
        moment = rng.choice(self._moments)
        own, *others = rng.sample(moment.files, min(2, len(moment.files)))
        indices = _indices(own)
        layout, given = indices.layout, () if rng.happens(_ALONE) else moment.references
        shape = layout.channels, *layout.size(0)
        pictures: list[tuple[Tensor, Tensor | None]] = [
            (as_reference(n, str(n), shape, _HOST, True), None) for n in given
        ]
        for other in () if rng.happens(_ALONE_IN_A_RIG) else others:
            plain, restored = self._pictures(other, device)
            restored = restored.float() if layout.colour else luma_of(restored.float())
            pictures.append((as_reference(plain, "", shape, _HOST, any_size=True), restored))
        searches = (MountSearch(fit(plain, 0, layout, True, restored)[0], layout) for plain, restored in pictures)
        fitted = [each.best(1, MountLog(), lambda: indices) for each in searches]
        views = replace(mounted_views([fitted], [layout], device), wraps=layout.width == 2 * layout.height)
        return Scene(None, views, layout, analysis.as_tensors(indices, device))


def _indices(file: object) -> Quantised:
    stream = Source(file).picture()  # type: ignore[arg-type]
    return Quantised.of(stream, Layout.of(stream.header))


def _pictures(file: object, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return a camera's plain picture in bytes, and the one that the shipped restorer makes of it alone."""
    layout, parts = (indices := _indices(file)).layout, as_prior(None, device)
    bands, alone = analysis.as_tensors(indices, device), Views(torch.zeros(1, 0, 3, *layout.size(0), device=device))
    both = analysis.reconstruct(bands, layout.size(0)), parts.restore(decoded_from(bands, alone, layout, parts))
    plain, restored = (analysis.from_opponent(each, layout.step, True)[0].clamp(0, 255) for each in both)
    return plain.round().byte().cpu(), restored.half()
