"""A differentiable estimate of a picture's rate."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.inputs import Picture, Prior, as_list, as_picture
from dmvc_torch.codecs.options import DEFAULT_QUALITY, as_quality
from dmvc_torch.codecs.progressive.checkpoints import as_prior
from dmvc_torch.codecs.progressive.encoder import SCHEME
from dmvc_torch.codecs.progressive.rate import examples, word_information
from dmvc_torch.codecs.progressive.views import ViewPredictor
from dmvc_torch.codecs.references import as_references
from dmvc_torch.codecs.wynerziv.layout import Layout
from dmvc_torch.devices import as_device
from dmvc_torch.precision import ieee_float32
from dmvc_torch.transform.colour import to_grey, to_planes


@ieee_float32()
def estimate_bits(
    image: Picture,
    references: Sequence[Picture] | Picture = (),
    prior: Prior | None = None,
    quality: int = DEFAULT_QUALITY,
    *,
    gray: bool = False,
) -> Tensor:
    """Estimate the bits that a perfect code would need for an image in `progressive`.

    This is no rate: it sees the image, and leaves out the header and the LDPC code's overhead. It runs on the device of
    the prior's parameters, or else of the pictures.

    Args:
        image: The view, in any form that `encode` takes.
        references: The other views.
        prior: A module, a checkpoint or a name. The default is "stereo-1".
        quality: From 1 to 100.
        gray: Keep only luma.

    Returns:
        A scalar, differentiable in the prior's parameters.

    Raises:
        DmvcError: If a picture cannot be read, the sizes differ, or the prior returns no valid distribution.

    Example:
        >>> import dmvc_torch
        >>> bool(dmvc_torch.estimate_bits("right.png", ["left.png"]) < dmvc_torch.estimate_bits("right.png"))
        True
    """
    given = as_list(references)
    device = as_device(None, [*(prior.parameters() if isinstance(prior, nn.Module) else []), image, *given])
    picture = as_picture(image, "the image").to(device)
    picture = to_grey(picture) if gray else picture
    channels, height, width = picture.shape
    layout = Layout(SCHEME, width, height, channels == 3, as_quality(quality))
    others = as_references(given, picture.shape, device)
    target, *planes = (to_planes(each.float()) for each in (picture, *others))
    module = prior if isinstance(prior, nn.Module) else as_prior(prior, device)  # a copy would not get the gradient
    found = (
        example
        for tile in layout.tiles
        for example in examples(layout, target, partial(ViewPredictor, [planes], tile), tile)
    )
    return torch.stack([word_information(module, each) for each in found if each.context.wanted.any()]).sum()
