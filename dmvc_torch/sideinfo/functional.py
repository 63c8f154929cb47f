"""The decoder of Varodayan et al. and Chen et al. as pure, batched, differentiable functions.

Blocks are 8x8 and in raster order, and bands are ordered by diagonal. Candidates and scales are in quantiser steps, and
a bin is centred on its index. The `em` codec computes the same in less memory, in `blending` and `posterior`.
"""

import torch
from torch import Tensor

from dmvc_torch.errors import DmvcError
from dmvc_torch.sideinfo.candidates import Candidates, Region, Window
from dmvc_torch.sideinfo.laplacian import log_mass
from dmvc_torch.sideinfo.reconstruction import RECONSTRUCTIONS
from dmvc_torch.transform.dct import BANDS, BLOCK, dct, inverse_dct


def block_dct(pictures: Tensor) -> Tensor:
    """Transform each block by the orthonormal DCT.

    Args:
        pictures: Floats [..., H, W], whose sides are multiples of 8.

    Returns:
        The coefficients, [..., blocks, 64].

    Raises:
        DmvcError: If they are no such pictures.

    Example:
        >>> import torch
        >>> from dmvc_torch import sideinfo
        >>> sideinfo.block_dct(torch.rand(2, 16, 24)).shape
        torch.Size([2, 6, 64])
    """
    _require_blocks(pictures)
    return dct(pictures).flatten(-2).mT


def inverse_block_dct(coefficients: Tensor, width: int) -> Tensor:
    """Invert `block_dct`.

    Args:
        coefficients: [..., blocks, 64].
        width: Of the pictures, in pixels.

    Returns:
        The pictures, [..., H, W].

    Raises:
        DmvcError: If the blocks do not fill rows of that width.

    Example:
        >>> import torch
        >>> from dmvc_torch import sideinfo
        >>> sideinfo.inverse_block_dct(torch.rand(2, 6, 64), width=24).shape
        torch.Size([2, 16, 24])
    """
    shape = coefficients.shape
    if len(shape) < 2 or shape[-1] != BANDS or width < BLOCK or width % BLOCK or shape[-2] % (width // BLOCK):
        raise DmvcError(f"coefficients {list(shape)} are not [..., blocks, 64] of pictures {width} pixels wide")
    return inverse_dct(coefficients.mT.unflatten(-1, (-1, width // BLOCK)))


def block_candidates(references: Tensor, x: tuple[int, int], y: tuple[int, int] = (0, 0)) -> Tensor:
    """Transform the reference under each block at each shift: the papers' overcomplete DCT.

    A shift says that the target's pixel p matches the reference's p + shift. Beyond its edge, the border repeats.

    Args:
        references: Floats [..., H, W], whose sides are multiples of 8.
        x: The least and the most shift to the right, in pixels.
        y: The same downwards.

    Returns:
        The coefficients, [..., blocks, candidates, 64]. Among the candidates, x varies fastest.

    Raises:
        DmvcError: If they are no such pictures, or a range is empty.

    Example:
        >>> import torch
        >>> from dmvc_torch import sideinfo
        >>> sideinfo.block_candidates(torch.rand(2, 16, 24), x=(-2, 2)).shape
        torch.Size([2, 6, 5, 64])
    """
    _require_blocks(references)
    if x[0] > x[1] or y[0] > y[1]:
        raise DmvcError(f"a range of shifts is (least, most), not {x if x[0] > x[1] else y}")
    *batch, height, width = references.shape
    region, window = Region(0, 0, height // BLOCK, width // BLOCK), Window((x[0], x[1]), (y[0], y[1]))
    found = Candidates(references.reshape(-1, height, width), region, window).coefficients(slice(BANDS))
    return found.flatten(3).permute(0, 3, 2, 1).reshape(*batch, region.rows * region.columns, -1, BANDS)


def level_likelihood(candidates: Tensor, scale: Tensor | float, levels: int) -> Tensor:
    """Compute log P(index | candidate) under Laplacian noise. Level l is the index l - levels / 2.

    Args:
        candidates: In quantiser steps, [..., blocks, candidates, bands].
        scale: Of the noise, in steps. A tensor broadcasts against the candidates.
        levels: The number of indices.

    Returns:
        Log probabilities, [..., blocks, candidates, bands, levels], normalised over the levels.

    Example:
        >>> import torch
        >>> from dmvc_torch import sideinfo
        >>> sideinfo.level_likelihood(torch.tensor([[[1.2]]]), 0.3, levels=4).argmax().item()
        3
    """
    index = torch.arange(levels, dtype=candidates.dtype, device=candidates.device) - levels // 2
    return log_mass(index - 0.5, index + 0.5, candidates[..., None], _like(scale, candidates)[..., None]).log_softmax(
        -1
    )


def blend(log_posterior: Tensor, log_likelihood: Tensor) -> Tensor:
    """Mix the candidates' distributions into soft side information (Chen et al., eq. 2 and 4).

    Args:
        log_posterior: Of each block's candidates, [..., blocks, candidates].
        log_likelihood: From `level_likelihood`.

    Returns:
        Probabilities, [..., blocks, bands, levels], as `ldpc.symbol_to_bits` takes them.

    Example:
        >>> import torch
        >>> from dmvc_torch import sideinfo
        >>> likelihood = sideinfo.level_likelihood(torch.randn(6, 5, 64), 0.5, levels=8)
        >>> sideinfo.blend(torch.zeros(6, 5).log_softmax(-1), likelihood).shape
        torch.Size([6, 64, 8])
    """
    return (log_posterior[..., None, None] + log_likelihood).logsumexp(-3).exp()


def disparity_posterior(log_prior: Tensor, log_likelihood: Tensor, belief: Tensor) -> Tensor:
    """Weigh each block's candidates by what the parity says of its indices: the E-step (Chen et al., eq. 1 and 3).

    Args:
        log_prior: Of each block's candidates, [..., blocks, candidates].
        log_likelihood: From `level_likelihood`.
        belief: Each level's likelihood, [..., blocks, bands, levels], as `ldpc.bits_to_symbol` gives it.

    Returns:
        The log posterior, [..., blocks, candidates].

    Example:
        >>> import torch
        >>> from dmvc_torch import sideinfo
        >>> likelihood = sideinfo.level_likelihood(torch.tensor([[[-2.0], [1.0]]]), 0.3, levels=4)
        >>> belief = torch.tensor([[[0.0, 0.0, 0.0, 1.0]]])
        >>> sideinfo.disparity_posterior(torch.zeros(1, 2), likelihood, belief).argmax().item()
        1
    """
    log_belief = belief.clamp(min=torch.finfo(belief.dtype).tiny).log().unsqueeze(-3)
    return (log_prior + (log_likelihood + log_belief).logsumexp(-1).sum(-1)).log_softmax(-1)


def reconstruct(
    indices: Tensor, candidates: Tensor, log_posterior: Tensor, scale: Tensor | float, method: str = "multi"
) -> Tensor:
    """Place each coefficient in its bin (Chen et al., section 3.2).

    Args:
        indices: [..., blocks, bands].
        candidates: In quantiser steps, [..., blocks, candidates, bands].
        log_posterior: [..., blocks, candidates].
        scale: As for `level_likelihood`.
        method: "nearest" clamps the blended candidate to the bin (eq. 5). "one" is the mean in the bin of a Laplacian
            around it, and "multi" that of the mixture of all candidates' (eq. 6). "central" is the bin's centre.

    Returns:
        The coefficients in steps, [..., blocks, bands].

    Raises:
        DmvcError: If the method is unknown.

    Example:
        >>> import torch
        >>> from dmvc_torch import sideinfo
        >>> sideinfo.reconstruct(torch.ones(1, 1), torch.full((1, 1, 1), 3.0), torch.zeros(1, 1), 0.5, "nearest")
        tensor([[1.5000]])
    """
    if method not in RECONSTRUCTIONS:
        raise DmvcError(f"unknown reconstruction {method!r}; choose from {', '.join(RECONSTRUCTIONS)}")
    each = torch.broadcast_tensors(candidates, _like(scale, candidates), log_posterior[..., None].exp())
    centres = indices.to(candidates)
    return RECONSTRUCTIONS[method](centres - 0.5, centres + 0.5, *(values.movedim(-2, 0) for values in each))


def _like(scale: Tensor | float, candidates: Tensor) -> Tensor:
    return scale if isinstance(scale, Tensor) else candidates.new_full((), scale)


def _require_blocks(pictures: Tensor) -> None:
    shape = pictures.shape
    if (
        not pictures.is_floating_point()
        or len(shape) < 2
        or not pictures.numel()
        or shape[-1] % BLOCK
        or shape[-2] % BLOCK
    ):
        raise DmvcError(f"pictures are floats [..., H, W] with multiples of 8, not {pictures.dtype} {list(shape)}")
