"""The rateless codes, and the two engines of their decoder."""

import os
import subprocess
import sys
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from rateless_words import BATCH, CPU, assert_same_as_the_reference, history, reference

from dmvc_torch.errors import DmvcNotice
from dmvc_torch.ldpc import gpu
from dmvc_torch.ldpc.gpu import engine
from dmvc_torch.ldpc.rateless import code, propagation, units
from dmvc_torch.ldpc.rateless.graph import LANES, Blocks, Rate
from dmvc_torch.ldpc.rateless.plan import Planner
from dmvc_torch.ldpc.rateless.stepwise import Stepwise

LARGER = [(300, False, 0, (0.7, 0.75, 1.9)), (20000, True, 1, (0, 0.7, 1.4))]


def test_the_cpus_kernels_give_the_outcomes_of_tensor_code():
    from dmvc_torch.ldpc.compiled import rateless as kernels

    assert_same_as_the_reference(partial(Stepwise, steps=kernels), LARGER, CPU)


def test_the_gpus_kernel_gives_them_too(device):
    if device.type != "cuda":
        pytest.skip("it needs --device cuda")
    assert gpu.is_available(device)
    for batch in (BATCH, LARGER):
        assert_same_as_the_reference(engine.Fused, batch, device)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["interpret", "compile 80", "compile 90"])
def test_the_gpus_kernel_gives_them_in_tritons_interpreter_and_compiles_without_float_atomics(task):
    pytest.importorskip("triton")
    here, paths = Path(__file__).parent, os.environ.get("PYTHONPATH", "")
    own = os.environ | {"PYTHONPATH": os.pathsep.join([str(here.parent), str(here.parents[1]), paths])}
    done = subprocess.run(
        [sys.executable, here / "triton_checks.py", *task.split()], env=own, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_those_words_wake_idle_bits_and_a_batch_changes_no_outcome():
    engines = []
    together, _ = history(lambda side: engines.append(reference(side)) or engines[0], BATCH, CPU)
    alone, _ = history(reference, BATCH[:1], CPU)
    assert [(outcomes[:1], bits[:1]) for outcomes, bits in together] == alone
    layers = engines[0]._words[1].graph.layers
    assert layers[-2] > layers[-3]


def test_the_word_that_a_kernel_is_tried_on_decodes():
    side, tried = engine._sample(CPU)
    (own := reference(side)).attempt([tried], Planner(side.on_host, 1.1)([tried]))
    assert own.outcomes[0, 0] == 1 and not torch.equal(own.bits, side.llrs < 0)


@pytest.mark.parametrize(
    ("capability", "agrees", "cause"),
    [((7, 5), True, "compute capability 8.0"), ((9, 0), False, "differs"), ((9, 0), None, "ZeroDivisionError")],
)
def test_an_older_card_or_a_kernel_that_fails_leaves_the_work_to_tensor_code(monkeypatch, capability, agrees, cause):
    monkeypatch.setattr(gpu, "find_spec", lambda name: name)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(engine, "agrees_with_the_reference", lambda _: 1 / 0 if agrees is None else agrees)
    with pytest.warns(DmvcNotice, match=cause):
        assert not gpu._works.__wrapped__(torch.device("cuda:5"))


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
    found = propagation.symbol_llrs(Blocks(llrs, tables), llrs)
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
