import numpy as np
import pytest
import torch
from scenery import seeded, views

from dmvc_torch.codecs.pyramid.matcher import Pair, linearise
from dmvc_torch.sideinfo import exact


def rounded_root(values, off_by=0):
    return (torch.from_numpy(np.sqrt(values.detach().numpy())).view(torch.int32) + off_by).view(torch.float32)


@pytest.mark.parametrize("off_by", [-1, 0, 1])
def test_the_root_of_every_mantissa_is_correctly_rounded_whichever_way_the_devices_own_errs(monkeypatch, off_by):
    monkeypatch.setattr(torch.Tensor, "sqrt", lambda values: rounded_root(values, off_by))
    for values in torch.arange(0x3F800000, 0x40800000, dtype=torch.int32).view(torch.float32).split(2**17):
        assert torch.equal(exact.root(values), rounded_root(values))
        assert torch.equal(exact.mended_root(values), rounded_root(values))


@pytest.mark.parametrize("root", [exact.root, exact.mended_root])
def test_the_root_of_zero_and_its_gradient(root):
    values = torch.tensor([0.0, 4.0], requires_grad=True)
    (found := root(values))[1].backward()
    assert found.tolist() == [0, 2] and values.grad[1] == 0.25


def test_a_processor_with_another_root_finds_the_same_matches(monkeypatch):
    target, reference = (each[None] / 8 for each in views(192, 256, (6, 2), channels=3))
    pair = Pair(target[..., ::2, ::2], reference + torch.randn(reference.shape, generator=seeded()), level=3)
    here = linearise(pair)[0]
    monkeypatch.setattr(torch.Tensor, "sqrt", lambda values: rounded_root(values, (values > 0).int()))
    assert torch.equal(here, linearise(pair)[0])
