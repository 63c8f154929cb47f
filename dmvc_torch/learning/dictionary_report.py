"""Whether a dictionary's training paid: the codec's real bytes and PSNR on the held-out pairs."""

import statistics
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torch import Tensor

from dmvc_torch.api.encoding import encode
from dmvc_torch.api.pictures import decode
from dmvc_torch.codecs.geometric import CODEC
from dmvc_torch.codecs.geometric.panoramas import as_mask, onto_grid
from dmvc_torch.evaluation.curves import Curve, Point, bd_psnr, mean_point, measure
from dmvc_torch.learning.datasets.panorama_module import PanoramaDataModule
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.epipolar import Pose

TRAINED = "trained"
_QUALITIES = (10, 40)

Case = tuple[Tensor, Tensor, Pose]  # a reference, the coded view, and its pose


@dataclass(frozen=True)
class Gain:
    """In dB at equal bytes, over the cases."""

    mean: float
    standard_error: float | None  # None for a single case

    def __str__(self) -> str:
        error = "" if self.standard_error is None else f", standard error {self.standard_error:.2f}"
        return f"{self.mean:+.2f} dB{error}"


@dataclass(frozen=True)
class Report:
    """The trained dictionary beside others, with a reference."""

    cases: int
    resolution: int
    held_out: bool  # False if there were too few pictures to keep any from the training
    curves: dict[str, Curve]  # the means over the cases
    gains: dict[str, Gain]  # of the trained dictionary over each other one

    def __str__(self) -> str:
        kind = "held-out" if self.held_out else "training"
        lines = [f"real bytes and PSNR on {self.cases} {kind} case(s) of {self.resolution} rows:"]
        for name, curve in self.curves.items():
            points = "; ".join(f"{each.bytes} bytes, {each.psnr:.2f} dB" for each in curve)
            lines.append(
                f"  {name:9} {points}" + (f"; {TRAINED} gains {self.gains[name]}" if name in self.gains else "")
            )
        return "\n".join([*lines, self.verdict])

    @property
    def verdict(self) -> str:
        if not self.gains:
            return "the curves share no rate, so this tells nothing"
        name, gain = min(self.gains.items(), key=lambda each: each[1].mean)
        if gain.standard_error is None or abs(gain.mean) <= 2 * gain.standard_error:
            return f"the training did not measurably pay: it is level with {name}"
        return f"the training paid: it beats {name}" if gain.mean > 0 else f"the training did not pay: {name} is better"


def score(dictionaries: Mapping[str, Dictionary], data: PanoramaDataModule, cases: int, rows: int) -> Report:
    """Code so many cases with each dictionary. The one named `TRAINED` is set against the others."""

    def point(case: Case, dictionary: Dictionary, quality: int) -> Point:
        reference, view, pose = case
        buffer = encode(view, CODEC.name, quality, resolution=rows, dictionary=dictionary, mask=data.mask)
        result = decode(buffer, [reference], pose=pose, dictionary=dictionary)
        _, seen = onto_grid(view, rows, None if data.mask is None else as_mask(data.mask))
        shown = result.image if seen is None else result.image.where(seen, view)
        return measure(quality, len(result.received), view.numpy(), shown.numpy(), spherical=True)

    drawn = list(_cases(data, cases, rows))
    curves = {name: [[point(case, own, q) for q in _QUALITIES] for case in drawn] for name, own in dictionaries.items()}
    gains = {}
    for name in [each for each in curves if each != TRAINED]:
        if each := [gain for gain in map(bd_psnr, curves[name], curves[TRAINED]) if gain is not None]:
            gains[name] = Gain(statistics.mean(each), statistics.stdev(each) / len(each) ** 0.5 if each[1:] else None)
    means = {name: [*map(mean_point, zip(*own, strict=True))] for name, own in curves.items()}
    return Report(cases, rows, set(data.kept).isdisjoint(data.held_out), means, gains)


def _cases(data: PanoramaDataModule, count: int, rows: int) -> Iterator[Case]:
    """Take the held-out items in turn. One that comes again is turned about its axis, so that its atoms are others."""
    for number in range(count):
        again, place = divmod(number, len(data.held_out))
        first, second, pose = data.panoramas.view(data.held_out[place], rows, Rng(f"report {number}"))
        columns = (data.mask is None) * again * (2 * rows // 5 | 1)
        turned = Pose.of(0, 0, 0, 180 * columns / rows).rotation.to(pose.rotation)
        yield first, second.roll(columns, -1), Pose(pose.rotation @ turned, pose.translation)
