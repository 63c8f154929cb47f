from functools import cache

import pytest
import torch
from containers import unpack
from scenery import psnr, views

from dmvc_torch import DmvcError, decode, decode_batch, encode

EARLIER, EARLIER_LEFT, TARGET, LEFT = views(48, 64, (4, 0), (1, 1), (5, 1))
UNRELATED = views(48, 64, seed=5)[0]


@cache
def received():
    return decode(encode(EARLIER, "progressive", 70), [EARLIER_LEFT]).received


def test_a_budget_needs_no_request_and_gives_the_picture_of_the_buffer():
    stream = encode(TARGET, budget_from=received(), margin=0.5)
    result = decode(stream, [LEFT])
    assert (result.requests, result.received, result.unverified) == (0, stream, ())
    assert torch.equal(result.image, decode(encode(TARGET, "progressive", 70), [LEFT]).image)


def test_with_no_margin_each_word_has_the_bits_of_the_earlier_one():
    words = (unpack(each).words for each in (received(), encode(EARLIER, budget_from=received(), margin=0)))
    assert all((len(a.parity), len(a.plain)) == (len(b.parity), len(b.plain)) for a, b in zip(*words, strict=True))


def test_too_little_parity_fails_clearly_or_gives_a_guess_that_says_so():
    stream, worse = encode(TARGET, budget_from=received()), LEFT.clone()
    worse[:, 16:] = UNRELATED[:, 16:]
    with pytest.raises(DmvcError, match=r"too little parity.*\(DC.*--salvage"):
        decode(stream, [worse])
    guess, whole = decode_batch([stream, stream], [[worse], [LEFT]], salvage=True)
    assert "diagonal 1" in guess.unverified and not whole.unverified
    assert psnr(TARGET[:, :8], guess.image[:, :8]) > 22


@pytest.mark.parametrize(
    ("picture", "arguments", "cause"),
    [
        (TARGET, {"quality": 50}, "the quality is 50, but 70"),
        (TARGET, {"codec": "em"}, "the codec is em, but progressive"),
        (TARGET[:, :40], {}, "the size is 64x40, but 64x48"),
        (TARGET.expand(3, -1, -1), {}, "in colour, but grey"),
        (TARGET, {"codec": "geometric"}, "budget-from does not apply"),
        (TARGET, {"margin": -1}, "from 0 to 10"),
        (TARGET, {"margin": float("nan")}, "from 0 to 10"),
        (TARGET, {"budget_from": encode(TARGET)}, "comes from a received stream"),
        (TARGET, {"budget_from": None, "margin": 0.1}, "needs a budget"),
    ],
)
def test_a_budget_must_fit_the_picture(picture, arguments, cause):
    with pytest.raises(DmvcError, match=cause):
        encode(picture, **{"budget_from": received()} | arguments)
