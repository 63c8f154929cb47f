"""The matcher, the mixtures and the networks, without parity."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest
import torch
from scenery import psnr, seeded, texture, views

from dmvc_torch import decode, encode
from dmvc_torch.codecs.pyramid import strips
from dmvc_torch.codecs.pyramid.context import Mixture
from dmvc_torch.sideinfo.exact import Sampler, box_sum, positions, sample


def warped(picture, matrix):
    """The picture in which the given one's pixel p lies at centre + matrix @ (p - centre), and that flow."""
    places = positions(picture.float())
    centred = (places - places.mean((1, 2), keepdim=True)).permute(1, 2, 0)
    there, back = ((centred @ each.T - centred).permute(2, 0, 1) for each in (matrix, matrix.inverse()))
    x, y = (places + back)[:, None, None]
    return sample(picture[None].float(), x, y)[0, 0].clamp(0, 255).byte(), there


@pytest.mark.parametrize("matrix", [[[0.995, -0.1], [0.1, 0.995]], [[1.1, 0], [0, 1.1]], [[0.92, 0.1], [0, 1]]])
def test_the_match_equals_the_roll_zoom_or_shear_that_made_a_darker_view(matrix):
    target = texture(128, 160, 3)
    reference, flow = warped(target, torch.tensor(matrix))
    result = decode(encode(target, "pyramid", 70), [(reference * 0.6).byte()])
    assert (result.disparity[0] - torch.nn.functional.avg_pool2d(flow, 8)).abs().median() < 0.15


def test_a_panorama_matches_across_its_seam():
    target = texture(64, 128)
    result = decode(encode(target, "pyramid", 70), [target.roll(40, 2)])
    assert ((result.disparity[0, 0] - 40).abs() < 1).float().mean() > 0.9


def test_the_sampler_is_exact():
    planes = torch.randint(-200, 200, (1, 2, 37, 1500), generator=seeded()).float()
    x, y = (torch.randint(-40, 16 * side + 40, (1, 3, 9, 9), generator=seeded(side)) / 16 for side in (1500, 37))
    assert torch.equal(
        Sampler(planes)(x, y),
        (sample(planes.double(), x.double(), y.double(), "bilinear", "zeros") * 256).round().float() / 256,
    )
    assert box_sum(torch.ones(1, 4, 4), 2, 3).unique().tolist() == [25]


SEARCH = """
import sys, torch, zlib
from dmvc_torch.codecs.pyramid import analysis, matcher, references
target, reference = (references.oversampled(analysis.to_opponent(each, 9.0), 4) for each in torch.load(sys.argv[1]))
flow = None
for level in (4, 3, 2, 1):
    flow, _ = matcher.linearise(matcher.Pair(target[level][..., ::2, ::2], reference[level], level, coarser=flow))
print(zlib.crc32((flow + 0).numpy().tobytes()))
"""


@pytest.mark.slow
def test_the_search_gives_the_same_bits_with_other_vector_instructions_and_threads(tmp_path):
    torch.save([texture(200, 260, 3, seed)[None].float() for seed in (1, 2)], tmp_path / "unrelated.pt")
    command, settings = [sys.executable, "-c", SEARCH, tmp_path / "unrelated.pt"], {"ATEN_CPU_CAPABILITY": "default"}
    found = [subprocess.check_output(command, env=os.environ | each) for each in (settings, {"OMP_NUM_THREADS": "2"})]
    assert found[0] == found[1]


def test_a_mixtures_three_forms_agree_and_sum_to_one():
    logits, means, scales = torch.randn(3, 1, 2, 50, generator=seeded())
    mixture = Mixture(logits.log_softmax(1), 3 * means, scales.exp() / 2, torch.full((1, 1, 50), 0.8))
    table, indices = mixture.probabilities(-200, 200)[0], torch.arange(50) % 7 - 3
    torch.testing.assert_close(table.sum(1), torch.ones(50))
    torch.testing.assert_close(torch.cat(mixture.zero_and_other()), torch.stack([table[:, 200], 1 - table[:, 200]]))
    torch.testing.assert_close(2 ** -mixture.information(indices[None].float())[0], table[range(50), indices + 200])
    assert replace(mixture, means=means + 1e6).information(indices[None].float()).isfinite().all()


def test_strips_leave_no_seam(monkeypatch):
    target, reference = views(200, 40, (3, 0), channels=3)
    whole = decode(encode(target, "pyramid", 70), [reference])
    monkeypatch.setattr(strips, "_POSITIONS", 1)
    monkeypatch.setattr(strips, "_ROWS_PER_MARGIN", 1)
    assert psnr(decode(whole.received, [reference]).image, whole.image) > 70
