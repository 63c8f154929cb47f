"""What real cameras do to a reference, and what it costs."""

import io
from functools import partial

import pytest
import torch
from PIL import Image
from progressive_contexts import ideal_bits
from scenery import psnr, seeded, views

import dmvc_torch
from dmvc_torch import decode
from dmvc_torch.media.pixels import to_pillow

SIZE = (128, 160)
encode = partial(dmvc_torch.encode, codec="progressive")


def noisy(view):
    return (view + 3 * torch.randn(view.shape, generator=seeded())).round().clamp(0, 255).byte()


def jpeg(view):
    to_pillow(view.numpy()).save(file := io.BytesIO(), "JPEG", quality=50)
    return Image.open(file)


def share_of_the_saving(target, plain, reference):
    """How much of what a plain reference saves is still saved with this one."""
    alone, best, found = (ideal_bits(target, each) for each in ([], [plain], [reference]))
    assert best < 0.6 * alone
    return (alone - found) / (alone - best)


@pytest.mark.parametrize("shift", [(-9, 0), (0, 9), (0, -9), (9, 3), (9, -2), (-2, 9)])
def test_the_baseline_and_the_misalignment_across_it_are_found(shift):
    target, plain, reference = views(*SIZE, (9, 0), shift)
    assert share_of_the_saving(target, noisy(plain), noisy(reference)) > 0.85


@pytest.mark.parametrize(("width", "shift"), [(300, 60), (300, -60), (700, 140)])
def test_a_disparity_of_a_fifth_of_the_width_is_found(width, shift):
    target, reference = views(48, width, (shift, 0))
    assert decode(encode(target, quality=35), [reference]).disparity[0, 0].median() == shift


@pytest.mark.parametrize(
    "camera",
    [
        lambda view: view * 0.55,
        lambda view: 255 * (view / 255) ** 0.7,
        lambda view: view * torch.tensor([1.0, 0.85, 0.7]).view(3, 1, 1),
    ],
    ids=["darker", "brighter", "warmer"],
)
def test_another_exposure_or_white_balance_is_undone(camera):
    target, plain = views(*SIZE, (6, 0), channels=3)
    assert share_of_the_saving(target, noisy(plain), camera(noisy(plain)).round().byte()) > 0.8


def test_a_compressed_reference_still_helps():
    target, plain = views(*SIZE, (6, 0))
    assert share_of_the_saving(target, noisy(plain), jpeg(plain)) > 0.8


def test_quality_buys_fidelity_with_bytes():
    target, reference = views(48, 64, (4, 0))
    results = [decode(encode(target, quality=quality), [noisy(reference)]) for quality in (20, 60, 90)]
    sizes, fidelities = [len(each.received) for each in results], [psnr(target, each.image) for each in results]
    assert sizes == sorted(set(sizes)) and fidelities == sorted(set(fidelities))
