"""The compiled kernels beside their counterparts in tensor code."""

import itertools
import math
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scenery import seeded

from dmvc_torch import DmvcError
from dmvc_torch.exchange.binarisation import to_bits
from dmvc_torch.exchange.nodes import SymbolNodes, code_for
from dmvc_torch.ldpc import LDPCA, Camera, Word, protect, recover
from dmvc_torch.ldpc.active_graph import MergedChecks
from dmvc_torch.ldpc.compiled import batch
from dmvc_torch.ldpc.compiled.word_graph import CompiledGraph
from dmvc_torch.ldpc.feedback import Recording
from dmvc_torch.ldpc.layered_graph import TensorGraph

ENGINES, SCHEDULES = ("auto", "tensor"), ("flooding", "layered")
GRAPHS = {"compiled": CompiledGraph, "tensor": lambda *given: TensorGraph(*given, torch.device("cpu"))}


@pytest.fixture
def engine(monkeypatch):
    return lambda name: monkeypatch.setenv("DMVC_ENGINE", name)


@pytest.fixture
def in_both(engine):
    return lambda call: [engine(name) or call() for name in ENGINES]


def noisy(words, length, crossover, seed=0):
    generator = seeded(seed)
    bits = torch.randint(2, (words, length), generator=generator, dtype=torch.uint8)
    flips = torch.rand(words, length, generator=generator) < crossover
    return bits, (1 - 2.0 * (bits ^ flips)) * math.log(1 / crossover - 1)


def indices_of_a_picture(count=3000, planes=4, seed=0):
    """Laplacian indices whose scales differ widely, with a few surprises. Returns their nodes, bits and code."""
    generator, half = seeded(seed), 2 ** (planes - 1)
    scale = torch.randn(count, 1, generator=generator).mul(0.8).sub(1.7).exp()
    probabilities = (-torch.arange(-half, half).abs() / scale).softmax(1)
    indices = torch.multinomial(probabilities, 1, generator=generator)[:, 0] - half
    indices[scale[:, 0].argmin()] = 2
    bits = torch.from_numpy(to_bits(indices.short().numpy()[None], planes)[0])
    return SymbolNodes(probabilities, planes), bits, code_for(count * planes, 1)


def tree():
    """The first small code whose graph has no cycle, with its enumerated marginals."""
    llr, bits = 2 * torch.randn(10, generator=seeded()), torch.randint(2, (10,), generator=seeded(1))
    for seed in range(200):
        code = LDPCA(10, {1: 0.6, 2: 0.4}, seed=seed)
        checks = code.parity_check(5).to_dense()
        joins = checks[:, checks.sum(0) == 2]
        signed = joins * (3 - 2 * joins.cumsum(0))  # a forest's incidence matrix has full rank
        if checks.sum() == 14 and torch.linalg.matrix_rank(signed) == 4:
            break
    else:
        raise AssertionError("no seed gives a tree")
    words = torch.tensor(list(itertools.product((0.0, 1.0), repeat=10)))
    weight = (-words @ llr).exp() * ((words - bits) @ checks.T % 2 == 0).all(1)
    return code, llr, code.encode(bits.byte())[:5], weight @ words / weight.sum()


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_beliefs_on_a_tree_equal_the_enumerated_marginals(in_both, schedule):
    code, llr, sent, marginals = tree()
    for belief in in_both(lambda: code.decode(llr, sent, 6, schedule=schedule)):
        torch.testing.assert_close((-belief).sigmoid(), marginals, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", GRAPHS)
def test_a_words_beliefs_on_a_tree_equal_the_enumerated_marginals(kind):
    code, llr, sent, marginals = tree()
    graph = GRAPHS[kind](code, llr.numpy(), math.inf, None)
    graph.start()
    graph.set_rate(MergedChecks.of(code.cuts.numpy(), sent.numpy()), 1.0)
    graph.freeze(100, 0)
    graph.iterate(6, 0)
    torch.testing.assert_close((-llr - torch.tensor(graph.from_checks())).sigmoid(), marginals, atol=1e-5, rtol=0)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("words", "length", "m"), [(1, 501, 200), (19, 300, 300), (3, 4000, 2), (2, 1, 1)])
def test_both_engines_give_the_same_state_and_resume_each_others(in_both, schedule, words, length, m):
    """At the full rate some checks have degree 1, and at m = 2 each has thousands of edges."""
    code, (bits, llr) = LDPCA(length, {1: 0.9, 3: 0.1} if m == length else {2: 0.3, 5: 0.7}), noisy(words, length, 0.1)
    llr = llr * (1 + 0.1 * torch.rand(length, generator=seeded()))  # or opposite LLRs would tie
    llr, sent = llr * (5 if m == 2 else 1), code.encode(bits)[:, :m]
    first = in_both(lambda: code.propagate(llr, sent, 2, schedule=schedule))
    starts = iter(reversed(first))
    second = in_both(lambda: code.propagate(llr, sent, 1, resume=next(starts), schedule=schedule))
    for compiled, tensor in (first, second):
        for name in ("llr", "messages"):
            torch.testing.assert_close(
                *(getattr(each, name).sigmoid() for each in (compiled, tensor)), atol=2e-3, rtol=0
            )
        assert torch.equal(compiled.satisfied, tensor.satisfied)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_an_early_stop_leaves_each_word_where_it_first_had_its_syndrome(in_both, schedule):
    code, (bits, llr) = LDPCA(600), noisy(20, 600, 0.04)
    compiled, tensor = in_both(lambda: code.decode(llr, code.encode(bits)[:, :300], 30, True, schedule=schedule))
    assert torch.equal(compiled < 0, bits.bool()) and (compiled - tensor).abs().median() < 0.01


def test_the_layered_schedule_needs_fewer_iterations_and_is_differentiable():
    code, (bits, llr) = LDPCA(2000, {3: 1.0}), noisy(16, 2000, 0.065)
    sent = code.encode(bits)[:, :1000]
    flooding, layered = (code.propagate(llr, sent, 7, schedule=each).satisfied.sum() for each in SCHEDULES)
    assert flooding <= 4 and layered >= 9
    code, llr, sent, _ = tree()
    assert torch.autograd.gradcheck(
        lambda x: code.decode(x, sent, 3, schedule="layered"), llr.double().requires_grad_()
    )


@pytest.mark.parametrize("value", [math.inf, -math.inf, 0.0, math.nan])
def test_extreme_llrs_have_one_effect_in_both_engines(in_both, value):
    code, (bits, llr) = LDPCA(400), noisy(2, 400, 0.02)
    llr[:, ::40], bits[:, ::40] = value, value < 0
    compiled, tensor = in_both(lambda: code.decode(llr, code.encode(bits)[:, :200], 10))
    torch.testing.assert_close(compiled.sigmoid(), tensor.sigmoid(), atol=1e-3, rtol=0, equal_nan=True)
    for found in in_both(lambda: recover({0: Word(code, llr[0])}, Camera([protect(code, bits[0])]))):
        assert torch.equal(found[0], bits[0])


def test_the_kernel_serves_plain_values_unless_the_switch_is_set(engine, monkeypatch):
    calls, real, (code, llr, sent, _) = [], batch.propagate, tree()
    monkeypatch.setattr(batch, "propagate", lambda *given: calls.append(1) or real(*given))
    engine("auto")
    code.decode(llr, sent)
    code.decode(llr.double(), sent), code.decode(llr.clone().requires_grad_(), sent).sum().backward()
    torch.func.jvp(lambda x: code.syndrome(sent).sum() * x, (llr,), (llr,))
    engine("tensor")
    code.decode(llr, sent)
    assert len(calls) == 1
    engine("numba")
    with pytest.raises(DmvcError, match="DMVC_ENGINE is 'numba'"):
        code.decode(llr, sent)
    with pytest.raises(DmvcError, match="flooding or layered"):
        code.decode(llr, sent, schedule="serial")


@pytest.mark.parametrize("share", [0.002, 0.12, 1.0])
def test_a_words_graph_follows_its_counterpart_through_every_step(share):
    nodes, bits, code = indices_of_a_picture()
    llr, parity = nodes(None).clamp(-20, 20).numpy(), code.encode(bits).numpy()
    graphs, states = [kind(code, llr, 12.0, nodes.table.given(bits[:0].numpy())) for kind in GRAPHS.values()], []
    for graph in graphs:
        graph.start()
        figures = []
        for m, gain in ((share * 0.45, 1.0), (share, 0.9)):
            graph.set_rate(MergedChecks.of(code.cuts.numpy(), parity[: int(m * len(bits))]), gain)
            figures += [graph.freeze(5.0, 0), *graph.iterate(1, 0.1)]
            graph.wake(6.0), graph.send_to_frozen()
            figures += [graph.freeze(5.0, 6.0), *graph.iterate(1, 0.1)]
        states.append((figures, torch.tensor(graph.from_checks()).sigmoid(), graph.decisions()))
    (figures, extrinsic, decisions), counterpart = states
    assert figures == pytest.approx(counterpart[0], rel=0.01, abs=0.01) and (decisions != counterpart[2]).sum() <= 1
    assert (extrinsic - counterpart[1]).abs().mean() < 1e-4


def test_only_the_uncertain_bits_are_iterated():
    code, llr = LDPCA(100_000), np.full(100_000, 15, np.float32)
    llr[::1000] = 1
    graph = CompiledGraph(code, llr, 12.0, None)
    graph.start()
    graph.set_rate(MergedChecks.of(code.cuts.numpy(), np.zeros(150, np.uint8)), 1.0)
    graph.freeze(6.0, 0)
    assert graph.iterate(5, 0)[1] == 0 and len(graph._to_bits) < len(code.full_rate_check) / 500


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("receiver", "replayer"), [ENGINES, ENGINES[::-1]])
def test_what_one_engine_received_replays_with_the_other(engine, receiver, replayer, seed):
    nodes, bits, code = indices_of_a_picture(seed=seed)
    engine(receiver)
    recover({0: Word(code, nodes)}, camera := Camera([protect(code, bits)], 12))
    engine(replayer)
    assert torch.equal(recover({0: Word(code, nodes)}, Recording([camera.sent(0)], 12))[0], bits)


def test_threads_change_neither_the_requests_nor_the_results():
    made, sent = [indices_of_a_picture(seed=seed) for seed in range(3)], []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        camera = Camera([protect(code, bits) for _, bits, code in made])
        found = recover({n: Word(code, nodes) for n, (nodes, _, code) in enumerate(made)}, camera)
        assert all(torch.equal(found[n], bits) for n, (_, bits, _) in enumerate(made))
        sent.append([camera.sent(n).size for n in found])
    assert sent[0] == sent[1]


@pytest.mark.slow
def test_a_recording_with_wrong_parity_is_refused():
    nodes, bits, code = indices_of_a_picture(200)
    recover({0: Word(code, nodes)}, camera := Camera([protect(code, bits)]))
    parity = camera.sent(0).parity.copy()
    parity[::5] ^= 1
    with pytest.raises(DmvcError, match="does not decode"):
        recover({0: Word(code, nodes)}, Recording([replace(camera.sent(0), parity=parity)], 32))


def python(program, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", program], env=os.environ | environment, text=True, **pipes)


ENDLESS = """
import signal, torch
from dmvc_torch import ldpc
signal.signal(signal.SIGINT, signal.default_int_handler)
torch.set_num_threads(2)
code = ldpc.LDPCA(20000)
llr, sent = torch.ones(32, 20000), code.encode(torch.arange(20000) % 3 == 0)[:5000]
code.decode(llr, sent, 1)
try:
    print(flush=True)
    code.decode(llr, sent, 10**7)
except KeyboardInterrupt:
    print("interrupted", flush=True)
"""


@pytest.mark.slow
def test_ctrl_c_ends_the_kernels_threads():
    """Left alone, they would run for days."""
    with python(ENDLESS, DMVC_ENGINE="auto") as process:
        try:
            process.stdout.readline(), time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "interrupted\n"
        finally:
            process.kill()


@pytest.mark.slow
def test_a_read_only_install_compiles_once_with_a_notice(tmp_path):
    """Files stand where Numba wants its folders, which stops even root."""
    package = Path(batch.__file__).parents[2]
    subprocess.run(["cp", "-r", package, tmp_path], check=True)
    subprocess.run(["rm", "-rf", blocked := tmp_path / "dmvc_torch/ldpc/compiled/__pycache__"], check=True)
    blocked.touch()
    program = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import torch; from dmvc_torch import ldpc;"
        "print(ldpc.LDPCA(8).decode(torch.ones(8), torch.zeros(4)).min().item() > 0)"
    )

    def run(cache):
        return python(program, XDG_CACHE_HOME=str(cache), NUMBA_CACHE_DIR="", DMVC_ENGINE="auto").communicate()

    assert run(tmp_path / "cache") == ("True\n", "dmvc: note: compiling kernels for this CPU, once\n")
    assert run(tmp_path / "cache") == ("True\n", "")
    for path in (tmp_path / "cache").rglob("*.nbi"):
        path.write_bytes(path.read_bytes()[:30])
    assert run(tmp_path / "cache")[0] == "True\n"
    assert "in every run, until NUMBA_CACHE_DIR" in run(blocked / "cache")[1]


@pytest.mark.slow
def test_no_mutated_stream_makes_a_kernel_read_outside_its_arrays(tmp_path):
    """With bounds checks, such a read is an IndexError. The checked kernels get a cache of their own."""
    tests = Path(__file__).parents[1]
    chosen = [f"{tests}/api/test_pictures.py", __file__, "-k", "mutated_stream_with or extreme_llrs or wrong_parity"]
    environment = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path), "DMVC_ENGINE": "auto"}
    environment["NUMBA_OPT"] = "0"  # compiling takes longer than these runs
    with python(f"import pytest; pytest.main({chosen!r} + ['-q', '-p', 'no:cacheprovider'])", **environment) as process:
        report = process.communicate()[0].splitlines()[-1]
    assert "passed" in report and "failed" not in report and "error" not in report
