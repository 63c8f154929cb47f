import pytest
import torch
from scenery import seeded
from torch.utils._python_dispatch import TorchDispatchMode

from dmvc_torch import DmvcError
from dmvc_torch.mrf import PAPER, Robust, propagate


def soft_min(values, temperature, dim):
    return -temperature * (-values / temperature).logsumexp(dim) if temperature else values.amin(dim)


def distances(*shape):
    labels = torch.cartesian_prod(*map(torch.arange, shape)).view(-1, len(shape)).double()
    return torch.cdist(labels, labels, p=1)


def on_a_chain(cost, pairs, temperature):
    """Dynamic programming. cost: [nodes, labels]. pairs: [nodes - 1, labels, labels]."""
    forth, back = torch.zeros_like(cost), torch.zeros_like(cost)
    for node, pair in enumerate(pairs):
        forth[node + 1] = soft_min((forth[node] + cost[node])[:, None] + pair, temperature, 0)
    for node, pair in reversed([*enumerate(pairs)]):
        back[node] = soft_min((back[node + 1] + cost[node + 1])[:, None] + pair, temperature, 0)
    total = forth + cost + back
    return total - total.amin(1, keepdim=True)


@pytest.mark.parametrize("temperature", [0, 0.4, 1])
@pytest.mark.parametrize("labels", [(7,), (3, 4)])
@pytest.mark.parametrize("upright", [False, True])
def test_messages_on_a_chain_equal_dynamic_programming(temperature, labels, upright):
    cost = 6 * torch.rand(*labels, 1, 9, generator=seeded(), dtype=torch.float64)
    weight = 0.2 + torch.rand(1, 8, generator=seeded(1), dtype=torch.float64)
    either = torch.stack(
        [0.8 * distances(*labels), torch.tensor(2.1, dtype=torch.float64).expand_as(distances(*labels))]
    )
    pairs = soft_min(weight.view(-1, 1, 1, 1) * either, temperature, 1)
    weights = (torch.ones(9, 0), weight.T) if upright else (weight, torch.ones(0, 9))
    belief = propagate(
        cost.mT if upright else cost,
        0.8,
        2.1,
        weights=weights,
        temperature=temperature,
        iterations=9,
        label_dims=len(labels),
    )
    assert torch.allclose(belief.reshape(-1, 9).T, on_a_chain(cost.reshape(-1, 9).T, pairs, temperature))


def test_at_temperature_one_the_smoothness_is_equation_5():
    cost, term = 6 * torch.rand(8, 1, 6, generator=seeded(), dtype=torch.float64), PAPER.smoothness
    equation = -(0.95 * (-distances(8) / 0.6).exp() + 0.05).log()
    assert torch.allclose(term(distances(8)), equation)
    belief = propagate(cost, term.slope, term.ceiling, temperature=1, iterations=6)
    assert torch.allclose(belief[:, 0].T, on_a_chain(cost[:, 0].T, equation.expand(5, -1, -1), 1))
    assert PAPER.pixel == Robust(8, 0.01)


def test_coarse_levels_carry_evidence_across_the_grid_in_two_iterations():
    cost = torch.zeros(4, 33, 47)
    cost[:, :2, :2] = torch.tensor([9.0, 9, 0, 9]).view(4, 1, 1)
    assert (propagate(cost, 1, 3, iterations=2, levels=6).argmin(0) == 2).all()
    assert propagate(cost, 1, 3, iterations=2, levels=1)[:, -1, -1].max() == 0


def test_a_batch_equals_its_members_and_integers_equal_floats():
    cost = torch.randint(90, (2, 3, 7, 5, 6), generator=seeded()).transpose(2, 4)
    together = propagate(cost.short(), 11, 30)
    assert together.dtype == torch.int16 and torch.equal(together.float(), propagate(cost.float(), 11, 30))
    assert torch.equal(together[1, 2], propagate(cost[1, 2].short(), 11, 30))


def test_gradients_reach_cost_slope_ceiling_and_weights():
    shapes = (3, 3, 3), (), (), (3, 2), (2, 3)
    inputs = [
        (0.5 + torch.rand(each, generator=seeded(n), dtype=torch.float64)).requires_grad_()
        for n, each in enumerate(shapes)
    ]

    def marginals(cost, slope, ceiling, *weights):
        return (-propagate(cost, slope, ceiling, weights=weights, temperature=0.7, iterations=1, levels=2)).softmax(0)

    assert torch.autograd.gradcheck(marginals, inputs, fast_mode=True)


@pytest.mark.parametrize("temperature", [0, 1])
def test_the_work_is_linear_in_the_labels(temperature):
    class Counter(TorchDispatchMode):
        elements = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.elements += result.numel() if isinstance(result, torch.Tensor) else 0
            return result

    def work(labels):
        with Counter() as counter:
            propagate(torch.zeros(labels, 3, 3), 1, 3, temperature=temperature, iterations=1, levels=1)
        return counter.elements

    assert work(80) < 4.3 * work(20)


@pytest.mark.parametrize(
    ("cost", "options"),
    [
        (torch.zeros(3, 3), {}),
        (torch.zeros(0, 3, 3), {}),
        (torch.zeros(2, 3, 3), {"temperature": -1}),
        (torch.zeros(2, 3, 3).short(), {"temperature": 1}),
        (torch.zeros(2, 3, 3), {"weights": (torch.ones(3, 3),) * 2}),
    ],
)
def test_bad_arguments_are_refused(cost, options):
    with pytest.raises(DmvcError):
        propagate(cost, 1, 2, **options)
