"""The Lightning module that learns a dictionary and its usage counts, for the estimated bytes at equal error."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.geometric.encoder import strongest_first
from dmvc_torch.codecs.geometric.span import Span
from dmvc_torch.codecs.geometric.syntax import STEP_PER_WEAKEST
from dmvc_torch.learning.datasets.panoramas import PosedBatch
from dmvc_torch.learning.dictionary_module import DictionaryModule
from dmvc_torch.learning.hermite import HermiteSeries, ridge
from dmvc_torch.learning.settings import DictionaryTraining
from dmvc_torch.learning.tally import Tally, Use
from dmvc_torch.sphere.correlation import Correlator
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.footprints import Footprints
from dmvc_torch.sphere.grid import integrate, rows_of
from dmvc_torch.sphere.profiles import tabulate
from dmvc_torch.sphere.pursuit import SWEEP_TOLERANCE, pursue
from dmvc_torch.sphere.runs import footprints_of

_SLOPE = 0.65  # the squared error falls with this power of the bytes, which is 2 dB for each doubling
_EQUAL_ERROR = 0.1  # of the pictures' variance
_LEAST_ERROR, _LEAST_COEFFICIENT, _FLAT = 1e-4, 1e-4, 1e-6
# The gradient holds the chosen atoms fixed, so it favours wider ones, with which the next pursuit does worse. A prior
# ties each shape's mean frequency to the start's, across and along, with this stiffness per squared logarithm.
_STIFFNESS = (2.5, 1.2)
# A start that was itself learned has already widened as far as that prior lets it, and lies near its best form.
_FIRMER, _SLOWER = 4.0, 0.3


@dataclass(frozen=True)
class Estimate:
    """Means over the pictures of a step or of a validation. The bytes are estimates for the atoms alone."""

    step: int
    validation: bool
    bytes: float
    error: float  # squared, over the pictures' variance
    cost: float  # the bytes for an error of 0.1

    def __str__(self) -> str:
        return f"cost {self.cost:.1f}, from an estimated {self.bytes:.1f} bytes at the error {self.error:.4f}"


class ByteLearning(DictionaryModule):
    """The E-step is the camera's own pursuit. Its atoms are counted, and the shapes follow the error's gradient."""

    record, term_names = Estimate, ("bytes", "error", "cost")
    pixels_per_atom = 256  # the low rates, at which the codec is the one to choose
    paces = (0.3, 0.1)

    def __init__(self, start: Dictionary, training: DictionaryTraining) -> None:
        generator = cast(nn.Module | None, training.generator)
        if generator is None and not training.fixed:
            ridges = tabulate(ridge, len(start.scales), start.scales)
            generator = HermiteSeries(ridges if start.profiles is None else start.profiles)
        super().__init__([start], training, generator)
        self.tally, self._firmness = Tally(start), 1.0
        self._kept: Correlator | None = None
        if training.generator is None and start.profiles is not None and start.odds is not None:
            self._firmness = _FIRMER
            self.paces = _SLOWER * self.paces[0], _SLOWER * self.paces[1]
        self.register_buffer("anchor", self._frequencies().detach())

    def expect(self, views: int) -> None:
        self.tally.expect(views, 2 * self.settings.batch_size * self.settings.devices)

    def dictionaries(self) -> list[Dictionary]:
        (own,) = [self._start[0].to(self.log_scales)] if self.settings.fixed else super().dictionaries()
        return [replace(own, odds=self.tally.usage_counts())]

    def terms(self, batch: PosedBatch) -> Tensor:
        """The fields of `Estimate` for each view, [3, 2 * batch]."""
        (dictionary,), rows = self.dictionaries(), rows_of(batch.pictures)
        pictures, seen = (each.flatten(0, 1)[:, None] for each in (batch.pictures, batch.mask))
        with torch.no_grad():
            correlator = self._correlator(dictionary, rows)
            found = pursue(
                pictures, dictionary, correlator, self.atom_count(batch), SWEEP_TOLERANCE, seen, _LEAST_COEFFICIENT
            )
        each = zip(pictures[:, 0], seen[:, 0], found.number, found.coefficients, strict=True)
        errors, uses = zip(*(_code(dictionary, *own) for own in each), strict=True)
        assert dictionary.odds is not None
        size = pictures.new_tensor([use.bits(dictionary.odds) / 8 + 1 for use in uses])
        for name, counts in self.tally.count(list(uses)).items() if self.training else ():
            self.tally.add(name, self.trainer.strategy.reduce(counts.to(pictures), reduce_op="sum"))
        error = torch.stack(errors).clamp(min=_LEAST_ERROR)
        return torch.stack([size, error, size * (error / _EQUAL_ERROR) ** (1 / _SLOPE)])

    def loss(self, terms: Tensor) -> Tensor:
        """The logarithm makes busy and plain pictures count alike."""
        strain = (self._frequencies() - self.get_buffer("anchor")).square() * terms.new_tensor(_STIFFNESS)
        return terms[2].log().mean() + self.settings.anchor * self._firmness * strain.sum(1).mean()

    def defining_settings(self) -> dict[str, object]:
        return super().defining_settings() | {"fixed": self.settings.fixed}

    def _correlator(self, dictionary: Dictionary, rows: int) -> Correlator:
        """Fixed atoms need only one, which takes longer to build than a pursuit."""
        if not self.settings.fixed:
            return Correlator(dictionary, rows)
        self._kept = self._kept or Correlator(dictionary, rows)
        return self._kept

    def _frequencies(self) -> Tensor:
        """The logarithm of each edge's root mean square frequency, up to a constant: [edges, across and along]."""
        if self.settings.fixed or (profiles := super().dictionaries()[0].profiles) is None:
            return self.log_scales[0]
        slopes = torch.stack([profiles.diff(dim=axis).square().sum((1, 2)) for axis in (2, 1)], dim=1)
        return self.log_scales[0] + (slopes / profiles.square().sum((1, 2))[:, None] + _FLAT).log() / 2


def _code(dictionary: Dictionary, picture: Tensor, seen: Tensor, number: Tensor, found: Tensor) -> tuple[Tensor, Use]:
    """The mean squared error of a picture's projection on the atoms found, and how the codec would send them."""
    rows, (number, weakest) = len(picture), strongest_first(number, found)
    atoms = dictionary.atoms(number.to(picture.device), rows)
    with torch.no_grad():
        span = Span(footprints_of(atoms, rows, seen))
        coordinates = span.coordinates(picture)
        residual = picture - span.picture(coordinates)
    steps = torch.tensor([[STEP_PER_WEAKEST[False]], [STEP_PER_WEAKEST[True]]]) * max(weakest, _LEAST_COEFFICIENT)
    use = Use.of(number, (coordinates.cpu() / steps).round().long(), dictionary, rows)
    error = integrate(residual.square())
    if atoms.across.requires_grad:
        fit = Footprints(atoms, rows, seen).analyse(residual) @ span.coefficients(coordinates)
        error = error - 2 * (fit - fit.detach())
    return error / integrate(seen.to(picture)), use
