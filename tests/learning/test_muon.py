import pytest
import torch
from scenery import seeded

from dmvc_torch.learning.muon import Muon, orthogonalise


@pytest.mark.parametrize("shape", [(8, 40), (40, 8)])
def test_a_step_keeps_the_singular_vectors_and_evens_the_values(shape):
    left, _, right = torch.linalg.svd(torch.randn(shape, generator=seeded()), full_matrices=False)
    inner = left.T @ orthogonalise(left * torch.logspace(-1, 0.5, 8) @ right) @ right.T
    torch.testing.assert_close(inner, inner.diag().diag(), atol=1e-4, rtol=0)
    assert 0.65 < inner.diag().min() < inner.diag().max() < 1.25


def test_a_matrix_takes_even_steps_a_vector_those_of_adam_and_a_state_resumes():
    layer = torch.nn.Linear(32, 32)
    bias, start = layer.bias.detach().clone().requires_grad_(), layer.weight.detach().clone()
    muon, adam = Muon(layer.parameters(), 0.1, 0), torch.optim.Adam([bias], 0.1, (0.9, 0.99))
    for step in range(3):
        layer.weight.grad = torch.logspace(-1, 0, 32).diag()
        layer.bias.grad = bias.grad = torch.randn(32, generator=seeded(step))
        muon.step(), adam.step()
        state, muon = muon.state_dict(), Muon(layer.parameters(), 0.1, 0)
        muon.load_state_dict(state)
    moved = (start - layer.weight).diag()
    assert torch.allclose(layer.bias, bias, atol=1e-6) and moved.max() < 2 * moved.min()


def test_a_matrix_that_no_loss_reaches_does_not_decay():
    used, unused = (torch.ones(32, 32, requires_grad=True) for _ in range(2))
    (used[0, 0] + 0 * unused.sum()).backward()
    Muon([used, unused], 0.1).step()
    assert used[1, 1] < 1 and (unused == 1).all()
