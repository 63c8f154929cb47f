"""The CPU's kernels for the networks, against torch's own operators."""

import pytest
import torch
from scenery import seeded

from dmvc_torch.sideinfo.unet import Convolution, channels_last, fastest_convolutions


@pytest.mark.parametrize(("inputs", "outputs", "size"), [(16, 16, (24, 24)), (56, 30, (19, 37)), (17, 48, (1, 601))])
@pytest.mark.parametrize("fused", [False, True])
@torch.no_grad()
def test_winograds_kernel_equals_the_direct_convolution(inputs, outputs, size, fused):
    layer, features = Convolution(inputs, outputs, 3), torch.randn(2, inputs, *size, generator=seeded())
    options = {"rectified": True, "plus": torch.randn(2, outputs, *size, generator=seeded())} if fused else {}
    with fastest_convolutions():
        found = layer(features, **options)
    expected = layer(features, **options)
    assert not torch.equal(found, expected), "the kernel has not run"
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=0)


def test_gradients_bypass_the_kernels():
    features = torch.randn(1, 16, 24, 24, requires_grad=True)
    with fastest_convolutions():
        Convolution(16, 16, 3)(channels_last([features])).sum().backward()
    assert features.grad.any()


def test_planes_are_joined_with_their_channels_last():
    parts = [torch.randn(2, count, 23, 31, generator=seeded()) for count in (3, 6)]
    found = channels_last(parts)
    assert torch.equal(found, torch.cat(parts, 1)) and found.is_contiguous(memory_format=torch.channels_last)
