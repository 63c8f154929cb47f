"""The papers' decoder from the public functions."""

import pytest
import torch
from scenery import seeded, views

from dmvc_torch import DmvcError, ldpc, sideinfo
from dmvc_torch.sideinfo.blending import Blender


def unrolled(candidates, scale, code, sent, planes, rounds):
    """Return the LLRs of the word's bits, and the log posterior of the shifts."""
    likelihood = sideinfo.level_likelihood(candidates, scale, 2**planes)
    posterior = prior = torch.zeros_like(candidates[..., 0]).log_softmax(-1)
    beliefs = from_checks = None
    for _ in range(rounds):
        llr = ldpc.symbol_to_bits(sideinfo.blend(posterior, likelihood), from_checks)
        beliefs = code.propagate(llr.flatten(-3), sent, iterations=3, resume=beliefs)
        from_checks = beliefs.llr.view_as(llr) - llr
        posterior = sideinfo.disparity_posterior(prior, likelihood, ldpc.bits_to_symbol(from_checks))
    return beliefs.llr, posterior


def test_the_unrolled_loop_learns_the_shift_and_decodes_a_batch():
    pairs = torch.stack([torch.cat(views(32, 48, (shift, 0))) for shift in (2, -3)]) - 128.0
    indices = (sideinfo.block_dct(pairs[:, 0])[..., 1:15] / 16).round().clamp(-16, 15).long()
    bits = ldpc.gray_bits(indices + 16, 5).flatten(1)
    code, candidates = ldpc.LDPCA(bits.shape[1]), sideinfo.block_candidates(pairs[:, 1], (-4, 4))[..., 1:15] / 16
    llr, posterior = unrolled(candidates, 0.3, code, code.encode(bits)[:, :700], 5, rounds=12)
    assert torch.equal(llr < 0, bits.bool()) and (posterior.argmax(-1).median(1).values - 4).tolist() == [2, -3]


def test_the_gradient_through_blending_and_belief_propagation_equals_finite_differences():
    candidates, code = torch.randn(2, 3, 3, generator=seeded(), dtype=torch.float64), ldpc.LDPCA(12)
    sent = code.encode(torch.arange(12).byte() % 3 == 0)[:6]
    inputs = candidates.requires_grad_(), torch.tensor([0.6, 0.8, 1.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda *given: unrolled(*given, code, sent, 2, rounds=2), inputs, fast_mode=True)


def test_the_blend_equals_that_of_the_em_codec():
    candidates = torch.randint(-8, 8, (5, 3, 2), generator=seeded()) / 4
    posterior, scale = torch.randn(5, 3, generator=seeded()).log_softmax(-1), torch.tensor([0.3, 0.7])
    theirs = Blender(candidates.permute(2, 1, 0), 32).blend(posterior.exp().T.expand(2, -1, -1), scale)
    ours = sideinfo.blend(posterior, sideinfo.level_likelihood(candidates, scale, 32))
    torch.testing.assert_close(ours, theirs.transpose(0, 1))


def test_a_candidate_is_the_dct_of_the_shifted_block_and_the_dct_inverts():
    target, reference = (each[0].float() for each in views(24, 32, (2, -1)))
    found = sideinfo.block_candidates(reference, x=(0, 2), y=(-1, 0))
    torch.testing.assert_close(found[5, 2], sideinfo.block_dct(target)[5], atol=1e-3, rtol=0)
    torch.testing.assert_close(sideinfo.inverse_block_dct(sideinfo.block_dct(target), 32), target, atol=1e-3, rtol=0)


def test_the_reconstructions_of_two_candidates_on_either_side_of_the_bin():
    candidates, posterior = torch.tensor([[[-1.0], [4.0]]]), torch.tensor([[0.5, 0.5]]).log()
    nearest, one, multi = (
        sideinfo.reconstruct(torch.zeros(1, 1), candidates, posterior, 0.5, method).item()
        for method in ("nearest", "one", "multi")
    )
    assert nearest == 0.5 > one > 0 > multi > -0.5


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sideinfo.block_dct(torch.zeros(9, 8)), "multiples of 8"),
        (lambda: sideinfo.block_candidates(torch.zeros(8, 8), (2, 1)), r"\(least, most\)"),
        (lambda: sideinfo.inverse_block_dct(torch.zeros(3, 64), 16), "16 pixels wide"),
        (lambda: sideinfo.reconstruct(*torch.zeros(4, 1, 1), "best"), "unknown reconstruction"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(DmvcError, match=cause):
        call()
