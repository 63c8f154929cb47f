import io

import numpy as np
import pytest
import scipy.fft
import torch
from PIL import Image
from scenery import psnr, seeded, texture

from dmvc_torch.codecs.em.encoder import jpeg_quantiser
from dmvc_torch.transform.colour import from_planes, to_grey, to_planes
from dmvc_torch.transform.dct import BAND_ORDER, bands_of_diagonals, dct, inverse_dct
from dmvc_torch.transform.quantiser import Quantiser


def test_the_dct_equals_scipys_with_bands_by_diagonal():
    plane = torch.randn(16, 24, generator=seeded(), dtype=torch.float64)
    expected = scipy.fft.dctn(plane[8:, 16:].numpy(), norm="ortho").ravel()[list(BAND_ORDER)]
    np.testing.assert_allclose(dct(plane)[:, 1, 2], expected, atol=1e-12)
    assert BAND_ORDER[bands_of_diagonals(2, 2)] == (2, 9, 16)


@pytest.mark.parametrize("size", [(1, 1), (7, 9), (16, 17)])
def test_any_size_comes_back_and_has_gradients(size):
    planes = torch.randn(2, *size, generator=seeded(), dtype=torch.float64).mT.requires_grad_()
    torch.testing.assert_close(inverse_dct(dct(planes))[:, : size[1], : size[0]], planes)
    assert torch.autograd.gradcheck(dct, planes, fast_mode=True)


@pytest.mark.parametrize("quality", [1, 20, 50, 75, 100])
def test_jpeg_tables_equal_libjpegs(quality):
    Image.new("RGB", (8, 8)).save(file := io.BytesIO(), "JPEG", quality=quality)
    for chroma, table in Image.open(file).quantization.items():
        assert list(jpeg_quantiser(quality, bool(chroma)).steps) == [table[place] for place in BAND_ORDER]


@pytest.mark.parametrize("rounding", [0.5, 0.3])
def test_a_coefficient_lies_in_the_bin_of_its_index_and_bins_abut(rounding):
    quantiser = Quantiser((4.0,) * 64, (rounding,) * 64)
    coefficients = 10 * torch.randn(64, 5, 5, generator=seeded())
    indices = quantiser.quantise(coefficients)
    lower, upper = quantiser.bin(indices)
    assert ((lower <= coefficients) & (coefficients <= upper)).all()
    assert torch.equal(quantiser.bin(indices + 1)[0], upper)


def test_colour_conversion_agrees_with_pillow_and_comes_back():
    picture = texture(31, 45, channels=3)
    pillow = Image.fromarray(picture.permute(1, 2, 0).numpy())
    assert np.array_equal(to_grey(picture)[0], pillow.convert("L"))
    planes = to_planes(picture.float())
    chroma = np.array(pillow.convert("YCbCr").reduce(2)).transpose(2, 0, 1)[1:]
    np.testing.assert_allclose(planes[1] + 128, chroma, atol=1.6)
    assert psnr(picture, from_planes(planes)) > 42
