import hashlib
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scenery import seeded

from dmvc_torch import DmvcError
from dmvc_torch.ldpc import LDPCA


def noisy_words(count, length, crossover, seed=0):
    generator = seeded(seed)
    bits = torch.randint(2, (count, length), generator=generator, dtype=torch.uint8)
    seen = bits ^ (torch.rand(count, length, generator=generator) < crossover)
    return bits, (1 - 2.0 * seen) * math.log(1 / crossover - 1)


@given(st.integers(1, 300), st.floats(0, 1), st.sampled_from([{3: 1.0}, {2: 0.3, 3: 0.5, 9: 0.2}]))
def test_every_prefix_is_the_syndrome_of_that_rates_matrix(length, rate, degrees):
    code, m = LDPCA(length, degrees), round(rate * length)
    bits, _ = noisy_words(3, length, 0.1)
    expected = bits.float() @ code.parity_check(m).to_dense().T % 2
    assert torch.equal(code.syndrome(code.encode(bits)[:, :m]).float(), expected)
    assert torch.equal(code.encode(bits[1]), code.encode(bits)[1])


def test_the_regular_code_at_half_rate_has_degrees_three_and_six():
    matrix = LDPCA(6336, degrees={3: 1.0}).parity_check(3168).to_dense()
    assert matrix.sum(0).unique().tolist() == [3]
    assert matrix.sum(1).unique().tolist() == [6]


def test_merging_checks_keeps_the_degrees():
    matrix = LDPCA(4000, {2: 0.25, 3: 0.5, 8: 0.25}).parity_check(500).to_dense()
    assert matrix.sum(0).long().bincount()[[2, 3, 8]].tolist() == [1000, 2000, 1000]


def test_the_guard_tells_apart_bits_of_degree_2_that_share_both_checks():
    plain, guarded = (LDPCA(4000, {2: 0.3, 3: 0.7}, guard=guard).parity_check(400).to_dense() for guard in (0, 0.01))
    assert len(plain.T.unique(dim=0)) < len(guarded.T.unique(dim=0))


@pytest.mark.parametrize("length", [*range(1, 19), 255, 256, 1001])
def test_one_word_encodes_as_in_a_batch(length):
    code = LDPCA(length, {2: 0.3, 3: 0.5, 9: 0.2}, guard=0.01)
    bits = torch.randint(2, (4, length), generator=seeded())
    assert torch.equal(torch.stack([code.encode(word) for word in bits]), code.encode(bits))


def test_graphs_never_change():
    code = LDPCA(1000, {2: 0.2, 3: 0.6, 7: 0.2}, seed=5)
    sent = code.encode(torch.eye(1000, dtype=torch.uint8))
    assert hashlib.sha256(sent.numpy().tobytes()).hexdigest()[:16] == "890a3c769653ec2e"


@pytest.mark.parametrize("early_stop", [False, True])
def test_words_below_the_threshold_decode_in_any_batch_shape(early_stop):
    code = LDPCA(2000, {3: 1.0})
    bits, llr = (each.view(2, 3, -1) for each in noisy_words(6, 2000, 0.05))
    decoded = code.decode(llr, code.encode(bits)[..., :1000], iterations=40, early_stop=early_stop)
    assert torch.equal(decoded < 0, bits.bool())


def test_early_stop_gives_each_word_what_it_would_get_alone():
    code = LDPCA(1000, {3: 1.0})
    bits, llr = map(torch.cat, zip(*(noisy_words(1, 1000, p) for p in (0.06, 0.001, 0.2, 0.03)), strict=True))
    sent = code.encode(bits)[:, :500]
    together = code.propagate(llr.double(), sent, 20, early_stop=True)
    assert together.satisfied.tolist() == [True, True, False, True]
    for word in range(4):
        torch.testing.assert_close(together.llr[word], code.decode(llr[word].double(), sent[word], 20, True))


def test_resuming_equals_running_through():
    code = LDPCA(500)
    bits, llr = noisy_words(2, 500, 0.1)
    sent = code.encode(bits)[:, :250]
    first = code.propagate(llr, sent, 4)
    for _ in range(2):  # resuming leaves the state as it was
        assert torch.equal(code.propagate(llr, sent, 3, resume=first).llr, code.decode(llr, sent, 7))


def test_a_word_that_failed_goes_on_with_more_parity():
    code = LDPCA(2000)
    bits, llr = noisy_words(1, 2000, 0.05)
    sent = code.encode(bits)
    first = code.propagate(llr, sent[:, :400], 20)
    assert not first.satisfied.any()
    assert torch.equal(code.propagate(llr, sent[:, :900], 30, resume=first).llr < 0, bits.bool())


def test_a_swapped_check_rule_is_used():
    code, (bits, llr) = LDPCA(100), noisy_words(2, 100, 0.1)
    silent = code.propagate(llr, code.encode(bits)[:, :50], check_update=lambda graph, messages, parity: 0 * messages)
    assert torch.equal(silent.llr, llr)


@pytest.mark.parametrize("early_stop", [False, True])
def test_gradients_through_decoding(early_stop):
    code = LDPCA(24, {2: 0.5, 3: 0.5})
    bits, _ = noisy_words(2, 24, 0.1)
    llr = torch.randn(2, 24, generator=seeded(), dtype=torch.float64, requires_grad=True)
    sent = code.encode(bits)[:, :13]
    assert torch.autograd.gradcheck(lambda llr: code.decode(llr, sent, 3, early_stop), llr)


def test_single_precision_gradients_are_right_at_an_llr_of_zero():
    code = LDPCA(24, {3: 1.0})
    llr = torch.randn(24, generator=seeded()).index_fill(0, torch.tensor([2, 9]), 0)
    gradients = []
    for values in (llr.clone(), llr.double() + 1e-5):
        code.decode(values.requires_grad_(), torch.zeros(12), 2).sum().backward()
        gradients.append(values.grad.float())
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("degrees", [{1: 1.0}, {3: 1.0}])
@pytest.mark.parametrize("m", [0, 1, 20, 40])
def test_no_nan_at_infinite_or_zero_llrs_or_checks_of_degree_one(degrees, m):
    code = LDPCA(40, degrees)
    llr = torch.tensor([math.inf, -math.inf, 0, 0, 1] * 8).repeat(2, 1).requires_grad_()
    decoded = code.decode(llr, code.encode(noisy_words(2, 40, 0.1)[0])[:, :m], 10)
    decoded.sigmoid().sum().backward()
    assert not decoded.isnan().any()
    assert llr.grad.isfinite().all()


def test_checks_of_degree_one_reveal_their_bits():
    code, (bits, _) = LDPCA(40, {1: 1.0}), noisy_words(1, 40, 0.1)
    assert torch.equal(code.decode(torch.zeros(1, 40), code.encode(bits), 1) < 0, bits.bool())


def test_non_contiguous_input_gives_the_same_beliefs():
    code, (bits, llr) = LDPCA(64), noisy_words(3, 64, 0.1)
    sent = code.encode(bits.T.contiguous().T)[:, :30]
    assert torch.equal(code.decode(llr.T.contiguous().T, sent, 5), code.decode(llr, sent, 5))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: LDPCA(0), "length"),
        (lambda: LDPCA(10, {3: 0.5}), "sum to 1"),
        (lambda: LDPCA(10, {0: 1.0}), "whole degrees"),
        (lambda: LDPCA(10).encode(torch.zeros(9)), r"\[..., 10\]"),
        (lambda: LDPCA(10).parity_check(11), "0 to 10"),
        (lambda: LDPCA(10).decode(torch.zeros(2, 10), torch.zeros(3, 5)), "different batches"),
        (lambda: LDPCA(10).decode(torch.zeros(10).long(), torch.zeros(5)), "floating-point"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(DmvcError, match=cause):
        call()
