"""`simulate`: the decoder's model run on known indices, with no parity and with gradients."""

import math
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.options import DEFAULT_QUALITY, as_quality
from dmvc_torch.codecs.pyramid import analysis, quantiser
from dmvc_torch.codecs.pyramid.checkpoints import as_prior
from dmvc_torch.codecs.pyramid.layout import Layout, step_of
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.state import DecoderState
from dmvc_torch.codecs.pyramid.views import Views
from dmvc_torch.errors import DmvcError
from dmvc_torch.precision import Autocast, present_autocast, without_autocast
from dmvc_torch.transform.colour import luma_of

_SOFTNESS = 0.15  # steps: the width of the sigmoid that stands in for a bin's edge


@dataclass(frozen=True)
class Simulation:
    """What `simulate` finds. It has seen the pictures, so these are estimates and no rate."""

    bits: Tensor  # [B]: the information under the prior, which a perfect code would need
    images: Tensor  # [B, C, H, W] in 0..1

    @property
    def bits_per_pixel(self) -> Tensor:
        return self.bits / self.images[0, 0].numel()


def simulate(
    images: Tensor,
    references: Sequence[Tensor] | Tensor = (),
    quality: int = DEFAULT_QUALITY,
    prior: nn.Module | str | os.PathLike[str] | None = None,
    mixed_precision: bool = False,
) -> Simulation:
    """Run `pyramid` on a batch with a perfect code in place of the parity, differentiably.

    The values are those of the real quantiser. In the gradient, each edge of its bins is a sigmoid.

    Args:
        images: Floats in 0..1, [B, 1 or 3, H, W].
        references: Other views, each a batch like `images`; or one tensor [B, references, C, H, W].
        quality: From 1 to 100.
        prior: A `PyramidPrior`, one part of it, a checkpoint or a name. The default is the shipped one, whose weights
            get no gradient. A module is used as it is, in its mode and on its device.
        mixed_precision: Let your autocast reach the prior and the restorer. All else keeps the parts' own dtype.

    Returns:
        The estimated `bits` and the decoded `images`. Their gradients reach the prior and all pictures.

    Raises:
        DmvcError: If a batch has another type or shape, or a module of your own fails.

    Example:
        >>> import torch, dmvc_torch
        >>> images = torch.rand(2, 3, 24, 32, requires_grad=True)
        >>> found = dmvc_torch.simulate(images, [images.detach().roll(2, 3)], quality=50)
        >>> (found.bits.sum() + (found.images - images).square().sum()).backward()
        >>> images.grad.shape
        torch.Size([2, 3, 24, 32])
    """
    _require_batch(images, "the images")
    layout = Layout(images.shape[3], images.shape[2], images.shape[1] == 3, step_of(as_quality(quality)), adaptive=True)
    parts = _parts(prior, images.device)
    dtype = parts.blender.settings.dtype
    networks = present_autocast(images.device) if mixed_precision else nullcontext
    with without_autocast():
        pixels, *others = (255 * each.to(dtype) for each in (images, *_as_references(references, images)))
        planes = torch.stack([analysis.to_opponent(each, layout.step) for each in (pixels, *others)], 1)
        views = Views(planes[:, 1:], wraps=layout.width == 2 * layout.height)
        bits, restored = _code(analysis.transform(planes[:, 0], layout), views, layout, parts, networks)
        decoded = analysis.from_opponent(restored, layout.step, layout.colour) / 255
    return Simulation(bits, decoded.clamp(0, 1))


def _code(
    coefficients: analysis.Pyramid, views: Views, layout: Layout, parts: PyramidPrior, networks: Autocast
) -> tuple[Tensor, Tensor]:
    """Return each picture's bits and its restored planes."""
    indices = analysis.quantise(coefficients)
    state = DecoderState(layout, parts, views, _with_gradient(indices.low, coefficients.low))
    bits = _plain_bits(indices.low[:, : layout.channels].flatten(1))
    for level in reversed(range(layout.levels)):
        state.begin()
        with networks():
            state.forecast()
        if (tiling := indices.tiling(state.level)).modes is not None:
            sent = tiling.modes.flatten(1).any(1)  # a word of zeros is not
            bits, state.tiling = bits + sent * mode_bits(state.mode_logits(), tiling.modes), tiling
        sent = torch.ones_like(indices.details[level])
        sent[:, layout.channels_of(level + 1) :] = 0
        bands = [
            analysis.zero_padded(each.flatten(1, 2))
            for each in (indices.details[level], coefficients.details[level], sent)
        ]
        for stage in layout.stages_of(state.level):
            context = state.context(stage.quarters)
            with networks():
                mixture = parts.predict(context)
            own, exact, counted = map(context.select, bands)
            cost = mixture.information(own)
            if exact.requires_grad:
                inner, outward = _between_indices(exact)
                with torch.no_grad():
                    dearer = mixture.information(inner + exact.sign()) - mixture.information(inner)
                cost, own = (
                    _with_gradient(cost, dearer * outward),
                    _with_gradient(own, exact.sign() * outward * counted),
                )
            bits = bits + (cost * counted).sum((1, 2, 3))
            state.update(stage.quarters, own)
    decoded = state.decoded()
    with networks():
        return bits, parts.restore(decoded)


def mode_bits(logits: Tensor, modes: Tensor) -> Tensor:
    """Estimate each picture's bits for the modes of a level."""
    return logits.log_softmax(-1).gather(-1, modes[..., None]).flatten(1).sum(1) / -math.log(2)


def _between_indices(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Find the index next to each coefficient towards 0, and softly whether it rounds away from that."""
    size = coefficients.abs()
    inner = size.detach().floor()
    edge = torch.where(inner == 0, quantiser.USUAL_DEAD_ZONE, 1 - quantiser.ROUNDING / quantiser.FRACTION)
    return inner * coefficients.detach().sign(), ((size - inner - edge) / _SOFTNESS).sigmoid()


def _with_gradient(value: Tensor, relaxed: Tensor) -> Tensor:
    return value + (relaxed - relaxed.detach())


def _plain_bits(indices: Tensor) -> Tensor:
    """Count the bits of the lowest band's indices [B, n] in two's complement."""
    largest = torch.maximum(indices, -1 - indices).amax(1)
    return indices.shape[1] * (indices != 0).any(1) * ((largest + 0.5).log2().floor() + 2)


def _parts(prior: object, device: torch.device) -> PyramidPrior:
    if not isinstance(prior, nn.Module):
        return as_prior(prior, device)
    if (held := next(prior.parameters(), None)) is not None and held.device != device:
        raise DmvcError(f"the {type(prior).__name__} is on {held.device}, and the images are on {device}")
    return prior if isinstance(prior, PyramidPrior) else PyramidPrior.around(prior).to(device)


def _as_references(given: Sequence[Tensor] | Tensor, images: Tensor) -> list[Tensor]:
    if isinstance(given, Tensor):
        given = given.unbind(1) if given.dim() == 5 else [given]
    if not isinstance(given, list | tuple):
        raise DmvcError(f"the references are a list of tensors, not a {type(given).__name__}")
    for number, each in enumerate(given, start=1):
        _require_batch(each, f"reference {number}")
        if (len(each), each.shape[2:], each.device) != (len(images), images.shape[2:], images.device):
            found, wanted = (f"{list(batch.shape)} on {batch.device}" for batch in (each, images))
            raise DmvcError(f"reference {number} is {found}, and the images are {wanted}")
    return [luma_of(each) if each.shape[1] > images.shape[1] else each for each in given]


def _require_batch(batch: object, name: str) -> None:
    if not isinstance(batch, Tensor) or not batch.is_floating_point():
        raise DmvcError(
            f"{name} must be a tensor of floats in 0..1, not {getattr(batch, 'dtype', type(batch).__name__)}"
        )
    if batch.dim() != 4 or batch.shape[1] not in (1, 3) or not batch.numel():
        raise DmvcError(f"{name} must have the shape [B, 1 or 3, H, W], not {list(batch.shape)}")
