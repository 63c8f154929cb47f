"""Starting a larger network from a trained one, so that it computes the same at first (Chen et al. 2016)."""

from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor, nn

from dmvc_torch.codecs.pyramid.generations import Configuration
from dmvc_torch.codecs.pyramid.parts import PyramidPrior
from dmvc_torch.codecs.pyramid.prior import Conditioning, StageNetwork
from dmvc_torch.codecs.pyramid.tiered_prior import TieredPrior
from dmvc_torch.sideinfo.unet import Convolution, Enlargement, Residual


@torch.no_grad()
def grow(new: nn.Module, old: nn.Module | None) -> None:
    """Copy the layers that both have into the first channels. The others stay random, and nothing old hears them."""
    if old is None:
        if isinstance(new, Residual):
            for each in new.second.parameters():
                each.zero_()
    elif isinstance(new, Convolution) and isinstance(old, Convolution):
        _copy(new.taps, old.taps, taps=new.size**2)
    elif isinstance(new, Enlargement) and isinstance(old, Enlargement):
        _copy(new.places, old.places, [new.places.out_features // 4] * 4, [old.places.out_features // 4] * 4)
    elif isinstance(new, Conditioning) and isinstance(old, Conditioning):
        _copy(new.layers[0], old.layers[0])
        _copy(new.layers[2], old.layers[2], [*new.widths], [*old.widths])
    elif isinstance(new, nn.Linear):
        _copy(new, old)
    else:
        for name, part in new.named_children():
            grow(part, getattr(old, name, None))


def _copy(
    new: nn.Module, old: nn.Module, rows: list[int] | None = None, old_rows: list[int] | None = None, taps: int = 1
) -> None:
    """rows: the sizes of the groups of outputs, each of which grows by itself."""

    def groups(layer: nn.Module, sizes: list[int] | None) -> Iterator[tuple[Tensor, Tensor]]:
        weight, bias = layer.parameters()
        return zip(
            weight.unflatten(1, (taps, -1)).split(sizes or len(bias)), bias.split(sizes or len(bias)), strict=True
        )

    for (weight, bias), (old_weight, old_bias) in zip(groups(new, rows), groups(old, old_rows), strict=True):
        weight[: len(old_bias)] = 0
        weight[: len(old_bias), :, : old_weight.shape[2]], bias[: len(old_bias)] = old_weight, old_bias


@torch.no_grad()
def grow_stages(new: StageNetwork, old: StageNetwork) -> None:
    """Grow a tier's network from one that serves all levels, and from that head which has its depth."""
    head, (narrow, wide) = -(not new.deep_fine), (each.condition.widths[0] for each in (old, new))
    for name, part in new.named_children():
        if name not in ("mix", "heads"):
            grow(part, getattr(old, name))
    grow(new.heads[0], old.heads[head])
    grow(new.mix[0], old.mix[head])
    mixing = next(new.mix[0].parameters())[: old.condition.widths[2]]  # its features come after the hidden channels
    mixing[:, narrow:] = mixing[:, narrow:].roll(wide - narrow, 1)


def grown(old: PyramidPrior, configuration: Configuration) -> PyramidPrior:
    """Build a prior with tiers from one without. The parts whose sizes stay are the old ones themselves."""
    new = PyramidPrior(generation=configuration)
    for name, part in old.named_children():
        if name not in ("prior", "restorer"):
            setattr(new, name, part)
    for network in cast(TieredPrior, new.prior).stages:
        grow_stages(cast(StageNetwork, network), cast(StageNetwork, old.prior))
    for name, part in new.restorer.named_children():
        grow(part, getattr(old.restorer, "fine" if name == "fine" else "coarse"))
    return new
