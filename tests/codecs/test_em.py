import pytest
import torch
from scenery import psnr, seeded, views

from dmvc_torch import DecodeOptions, DmvcError, decode, encode
from dmvc_torch.codecs.em.iteration import Hypotheses, WordEstimator

TARGET, LEFT, RIGHT = views(48, 96, (12, 0), (-12, 0))
BUFFER = encode(TARGET, "em", 50)


def with_options(stream, references, **options):
    return decode(stream, references, options=DecodeOptions(**options))


def test_what_the_parity_says_of_some_bands_sharpens_the_others():
    candidates = torch.randint(-6, 7, (5, 8, 40), generator=seeded()).float()
    truth = candidates[:, 3].long() + 8
    estimator = WordEstimator([Hypotheses(candidates, torch.zeros(8, 40), torch.full((5,), 0.3))], levels=16)
    likelihood = torch.nn.functional.one_hot(truth, 16) + 1e-6
    likelihood[4] = 1  # the last band is still unknown

    def belief_in_the_truth(side_information):
        return side_information.view(5, 40, 16)[4].gather(1, truth[4, :, None]).mean()

    before = belief_in_the_truth(estimator(None))
    for _ in range(6):
        after = belief_in_the_truth(estimator(likelihood.flatten(0, 1)))
    assert before < 0.3 and after > 0.75
    assert belief_in_the_truth(estimator(None)) == before


def test_each_reference_serves_the_blocks_that_the_other_does_not_show():
    both = decode(BUFFER, [LEFT, RIGHT])
    assert both.share[0, :, 0].min() > 0.9
    assert both.share[1, :, -1].min() > 0.9
    assert len(both.received) < 0.9 * len(decode(BUFFER, [LEFT]).received)


def test_a_vertical_baseline_is_found():
    target, above = views(64, 48, (0, -6))
    assert decode(encode(target, "em"), [above]).disparity.flatten(2).median(2).values.tolist() == [[0, -6]]


def test_half_pixel_candidates_pay_when_the_shift_is_half_a_pixel():
    target, reference = (torch.nn.functional.avg_pool2d(each / 255, 2) for each in views(96, 128, (7, 0)))
    buffer = encode(target, "em", 70)
    half, whole = (with_options(buffer, [reference], half_pixel=choice) for choice in (True, False))
    assert half.disparity[0, 0].median() == 3.5
    assert len(half.received) < 0.9 * len(whole.received)
    assert torch.equal(decode(whole.received, [reference]).image, whole.image)


def test_a_fixed_search_range_is_kept_to_and_stored_for_the_replay():
    result = with_options(BUFFER, [LEFT, RIGHT], search=[(10, 14), (0, 3)])
    assert result.disparity[0, 0].median() == 12
    assert 0 <= result.disparity[1, 0].min() <= result.disparity[1, 0].max() <= 3
    assert torch.equal(decode(result.received, [LEFT, RIGHT]).image, result.image)
    with pytest.raises(DmvcError, match="another search range"):
        with_options(result.received, [LEFT, RIGHT], search=(-20, 20))


def test_the_reconstruction_is_free_to_choose_and_eq_6_beats_the_nearest_neighbour():
    noisy = [
        (each + 4 * torch.randn(each.shape, generator=seeded(n))).clamp(0, 255) / 255
        for n, each in enumerate((LEFT, RIGHT))
    ]
    received = decode(encode(TARGET, "em", 80), noisy).received
    nearest, one, multi = (
        psnr(TARGET, with_options(received, noisy, reconstruction=name).image) for name in ("nearest", "one", "multi")
    )
    assert min(one, multi) > nearest


def test_the_oracle_needs_fewer_bytes_and_its_stream_does_not_pass_for_a_real_one():
    oracle = with_options(BUFFER, [LEFT], oracle=TARGET)
    assert len(oracle.received) < len(decode(BUFFER, [LEFT]).received)
    with pytest.raises(DmvcError, match="with the disparity oracle"):
        decode(oracle.received, [LEFT])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"search": (5, -5)}, "must rise"),
        ({"search": (0, 10**9)}, "at most 1024"),
        ({"search": [(0, 1)] * 3}, "3 search ranges for 1"),
        ({"search": "wide"}, "two whole numbers"),
        ({"reconstruction": "best"}, "unknown reconstruction"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(DmvcError, match=cause):
        with_options(BUFFER, [LEFT], **options)
