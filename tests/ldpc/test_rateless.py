"""The rateless codes, and the two engines of their decoder."""

import zlib

import numpy as np
import pytest
import torch
from latents import gaussian

from dmvc_torch.exchange.distributions import CdfModel
from dmvc_torch.exchange.side_information import Prediction
from dmvc_torch.ldpc.compiled import rateless as kernels
from dmvc_torch.ldpc.rateless import code, propagation, units
from dmvc_torch.ldpc.rateless.decoder import Decoder, Effort
from dmvc_torch.ldpc.rateless.graph import LANES, Nodes, Rate
from dmvc_torch.ldpc.rateless.requests import choose_code
from dmvc_torch.streams.packing import Sparse

CPU = torch.device("cpu")


def word(count, sparse, seed, share, outlier=0):
    """Returns side information, a code, so many times the entropy in parity, and the set bits."""
    symbols, model = gaussian(count, sparse, seed)
    symbols[model.scale.argmin()] += outlier
    held = Sparse.of(symbols.numpy())
    side = Prediction.of(CdfModel.of(model, symbols.shape, CPU), held.planes, CPU).side
    encoder = code.Encoder(number := choose_code(side, True), held.ones())
    return side, number, (encoder.parity(0, 0, int(share * side.entropy)), encoder.parity(1, 0, 8)), held.ones()


def run(engine, words):
    """Decode words in step. Returns each one's outcomes, its last graph, and its result."""
    decoders = [Decoder(number, side, engine, lambda _: True, 1.3) for side, number, _, _ in words]
    steps = [each.attempt(*own[2], Effort(10, 2, wakings=2)) for each, own in zip(decoders, words, strict=True)]
    waiting, outcomes, results = dict(enumerate(map(next, steps))), [[] for _ in words], {}
    while waiting:
        for place, outcome in zip(list(waiting), engine.attempt(list(waiting.values())), strict=True):
            outcomes[place].append(outcome)
            try:
                waiting[place] = steps[place].send(outcome)
            except StopIteration as end:
                results[place] = end.value
                del waiting[place]
    return [(outcomes[n], each.graph, results[n]) for n, each in enumerate(decoders)]


def test_a_batch_in_tensor_code_and_the_kernels_word_by_word_give_the_same_messages():
    words = [word(300, False, 0, 1.9), word(20000, True, 1, 1.25, outlier=1), word(150, False, 2, 0.7)]
    together, alone = run(propagation, words), [run(kernels, [each])[0] for each in words]
    for (outcomes, graph, _), (expected, own, _) in zip(together, alone, strict=True):
        assert outcomes == expected and graph.layers == own.layers
        assert all(torch.equal(getattr(graph, n), getattr(own, n)) for n in ("bits", "places", "messages", "sums"))
    assert len(together[1][0]) > 1, "the outlier's bits were idle, and are woken"
    assert [
        np.array_equal(np.flatnonzero(found[2]), each[3]) for found, each in zip(together[:2], words, strict=False)
    ] == [True] * 2
    assert together[2][2] is None


@pytest.mark.parametrize("checks", [1, 2, 3, 37, 64, 500])
def test_every_prefix_of_the_parity_is_the_syndrome_of_its_checks(checks):
    ones, number = np.flatnonzero(np.random.default_rng(0).random(3000) < 0.1), 2 * code.LOADS + 9
    encoder, guards = code.Encoder(number, ones), checks // 5 + 1
    rate = Rate.of((encoder.parity(0, 0, checks), encoder.parity(1, 0, guards)), (0, 0), CPU)
    _, places, _ = propagation.edges(number, torch.tensor(ones), torch.zeros(len(ones)))
    counts = torch.bincount(propagation._checks(places.long(), *propagation._lines(rate)), minlength=checks + guards)
    assert torch.equal(counts % 2 == 1, rate.sums < 0)


def test_the_sizes_of_the_checks_fall_as_one_over_their_node():
    _, places, _ = propagation.edges(9, torch.arange(200_000), torch.zeros(200_000))
    counts = torch.bincount((places[places > 0] >> 27) - 8).float()
    torch.testing.assert_close(counts / counts.sum(), (1 + 1 / torch.arange(8, 16)).log2(), rtol=0.04, atol=0)


def test_a_symbol_node_gives_the_enumerated_marginals():
    generator = torch.Generator().manual_seed(0)
    tables = torch.rand(2, 8, LANES, generator=generator) ** 4 + 1e-6
    llrs = torch.randint(-300, 300, (2, 3, LANES), generator=generator)
    bits = (torch.arange(8)[:, None] >> torch.arange(3) & 1).float()
    joint = tables * (bits @ (-llrs / units.LLR_UNIT)).exp()
    expected = ((1 - bits).T @ joint / (bits.T @ joint)).log() * units.LLR_UNIT - llrs
    found = propagation.symbol_llrs(Nodes(llrs, tables), llrs)
    torch.testing.assert_close(found.float(), expected, atol=1.5, rtol=0)


def test_the_approximate_phi_is_near_the_true_one_and_its_own_inverse():
    llrs = np.arange(4, 4 * units.LLR_UNIT)
    found = units.TO_CHECK[units.CLIP + llrs]
    assert found / units.PHI_UNIT == pytest.approx(-np.log(np.tanh(llrs / units.LLR_UNIT / 2)), rel=0.07)
    assert np.abs(units.TO_BIT[2 * found] - llrs).max() <= 4


def test_the_codes_and_the_tables_are_the_same_everywhere():
    parities = [code.Encoder(n, np.arange(0, 9000, 7)).parity(n % 2, 0, 300) for n in range(0, code.CODES, 5)]
    tables = [each.astype("<i4") for each in (units.TO_CHECK, units.TO_BIT, units.ERRORS, units.LOGARITHM)]
    assert [zlib.crc32(np.concatenate(each)) for each in (parities, tables)] == [2172294040, 3476269839]


def test_each_code_has_a_degree_for_every_kind_of_bit_and_the_grids_rise():
    assert {len(code.degrees_of(number)) for number in range(code.CODES)} == {code.KINDS}
    for grid in (code.checks_at, code.guards_at):
        assert all(code.step_for(grid(step), grid) == step for step in range(min(500, code.MOST_STEPS[grid])))
