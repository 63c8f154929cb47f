import numpy as np
import pytest
import torch
from latents import gaussian
from scenery import seeded
from torch.distributions import Normal

from dmvc_torch.exchange.distributions import CdfModel
from dmvc_torch.exchange.side_information import Prediction
from dmvc_torch.streams.packing import Sparse

CPU = torch.device("cpu")
PLANES, COUNT = [1, 2, 0, 4, 9], 50


def predicted(words, device=CPU, bits=None):
    """Each word's means and scales suit its planes."""
    sizes = 2.0 ** (torch.tensor(PLANES)[:, None] - 4)
    means, scales = (each(len(PLANES), COUNT, generator=seeded()) * sizes for each in (torch.randn, torch.rand))
    model = Normal(*(each[words].flatten().to(device) for each in (means, scales + 0.1)), validate_args=False)
    return Prediction(CdfModel.of(model, model.batch_shape, device), PLANES[words], COUNT, device, bits)


def test_a_word_has_the_same_llrs_in_a_batch_of_other_planes():
    whole = predicted(slice(None)).side()
    for place, span in enumerate(whole.spans):
        alone = predicted(slice(place, place + 1)).side()
        torch.testing.assert_close(
            whole.llrs[span].clamp(-700, 700), alone.llrs[alone.spans[0]].clamp(-700, 700), atol=2, rtol=0.02
        )
        assert whole.summary(place).entropy == pytest.approx(alone.summary(0).entropy, abs=0.1)


@pytest.mark.parametrize("bits", [None, 500])
def test_a_gpu_computes_what_a_cpu_does_although_it_skips_nothing(gpu, bits):
    expected, found = predicted(slice(None)).side(), predicted(slice(None), gpu, bits).side()
    torch.testing.assert_close(found.llrs.cpu().clamp(-600, 600), expected.llrs.clamp(-600, 600), atol=2, rtol=0)
    for own, wanted in zip(found.nodes, expected.nodes, strict=True):
        assert torch.equal(own.ranges.cpu(), wanted.ranges) and wanted.members.numel()
        assert torch.equal(own.members.cpu()[:, : wanted.members.shape[1]], wanted.members)


def test_the_entropy_is_the_models_and_plain_bits_take_out_theirs():
    symbols, model = gaussian(27, False, 0)
    held = Sparse.of(symbols.numpy())
    prediction = Prediction(own := CdfModel.of(model, symbols.shape, CPU), [held.planes], 27, CPU)
    table = own.probabilities(-(half := 2 ** (held.planes - 1)), half - 1)
    entropy = float(torch.special.entr(table).sum() / np.log(2))
    assert prediction.side().summary(0).entropy == pytest.approx(entropy, rel=0.03)
    plain = np.isin(np.arange(27), held.ones()).astype(np.uint8)
    assert entropy - 35 < prediction.side([plain]).summary(0).entropy < entropy - 5
