import pytest
import torch
from scenery import seeded

from dmvc_torch.learning.muon import orthogonalise


@pytest.mark.parametrize("shape", [(8, 40), (40, 8)])
def test_a_step_keeps_the_singular_vectors_and_evens_the_values(shape):
    left, _, right = torch.linalg.svd(torch.randn(shape, generator=seeded()), full_matrices=False)
    inner = left.T @ orthogonalise(left * torch.logspace(-1, 0.5, 8) @ right) @ right.T
    torch.testing.assert_close(inner, inner.diag().diag(), atol=1e-4, rtol=0)
    assert 0.65 < inner.diag().min() < inner.diag().max() < 1.25
