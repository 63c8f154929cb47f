"""A caller's own symbols and model get real bytes."""

import binascii
import json
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from latents import gaussian
from torch import distributions as d

import dmvc_torch
from dmvc_torch import (
    DmvcError,
    decode_symbols,
    decode_symbols_batch,
    encode_symbols,
    encode_symbols_batch,
    serve,
    symbol_bits,
)
from dmvc_torch.exchange import side_information
from dmvc_torch.exchange.distributions import cdf, checked
from dmvc_torch.streams import symbol_container

SYMBOLS, MODEL = gaussian(1200)
BUFFER = encode_symbols(SYMBOLS)


@cache
def coded():
    return decode_symbols(BUFFER, MODEL)


def through(symbols, model):
    """Decode live and from the received stream. Returns the real bits, and the ideal ones."""
    found = decode_symbols(encode_symbols(symbols), model)
    again = decode_symbols(found.received, model)
    assert (again.received, again.requests) == (found.received, 0)
    for each in (found.symbols, again.symbols):
        torch.testing.assert_close(each, symbols, rtol=0, atol=0)
    return 8 * len(found.received), found.ideal_bits


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


class Logistic:
    """No class of torch's, and its cdf takes only its own shape."""

    def __init__(self, means, scales):
        self.means, self.scales = means, scales

    def cdf(self, values):
        assert values.shape == self.means.shape
        return ((values - self.means) / self.scales).sigmoid()


@pytest.mark.parametrize(("count", "sparse"), [(13_000, False), (330_000, True)])
def test_30_kbit_of_gaussian_latents_cost_under_8_percent_more_than_their_differentiable_rate(count, sparse):
    symbols, model = gaussian(count, sparse)
    real, ideal = through(symbols, model)
    assert ideal == pytest.approx(symbol_bits(symbols, model).sum().item(), rel=1e-3) and 25_000 < ideal < 35_000
    assert ideal < real < 1.08 * ideal


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.int16, torch.int64, torch.bool])
@pytest.mark.parametrize("shape", [(), (1,), (2, 1, 9, 5)])
def test_the_type_and_the_shape_come_back(dtype, shape):
    through(torch.randint(4, (*shape, 2), generator=seeded()).to(dtype)[..., 1], d.Normal(1.0, 1.0))


def test_zeros_cost_only_the_header_and_an_array_gives_the_bytes_of_its_tensor():
    assert through(torch.zeros(99, 99, dtype=torch.int32), d.Normal(5.0, 1.0))[0] < 8 * 20
    assert encode_symbols(SYMBOLS.numpy().astype(">i4")) == BUFFER


@pytest.mark.parametrize(
    "make",
    [
        d.Laplace,
        d.Cauchy,
        d.Gumbel,
        Logistic,
        lambda mean, scale: d.Independent(d.Normal(mean.double(), scale.double()), 2),
        lambda mean, scale: d.Uniform(mean - 2 * scale, mean + 2 * scale),
        lambda mean, scale: d.LogNormal((mean.abs() + 1).log(), scale / 9),
        lambda mean, scale: d.Normal(mean.mean(1, keepdim=True), 3 + 0 * scale[:, :1]),
        lambda mean, scale: d.TransformedDistribution(
            d.Uniform(0 * mean, 1), [d.SigmoidTransform().inv, d.AffineTransform(mean, scale)]
        ),
        lambda mean, scale: d.MixtureSameFamily(
            d.Categorical(torch.tensor([0.9, 0.1])), d.Normal(mean[..., None], scale[..., None] * torch.tensor([1, 4]))
        ),
    ],
)
def test_any_distribution_with_a_cdf_costs_about_its_own_rate(make):
    means, scales = 9 + MODEL.loc.view(30, 40), MODEL.scale.view(30, 40)
    model, noise = make(means, scales), torch.rand(30, 40, generator=seeded()).clamp(0.01, 0.99)
    symbols = sum(cdf(checked(model, (30, 40)), k + 0.5 + 0 * noise) < noise for k in range(-200, 200)) - 200
    real, ideal = through(symbols, model)
    assert ideal == pytest.approx(symbol_bits(symbols, model).sum().item(), rel=1e-3) and real < 1.2 * ideal


@pytest.mark.parametrize("ordered", [False, True])
def test_a_categorical_costs_about_its_rate_whether_or_not_its_classes_have_an_order(ordered):
    logits = 4 * torch.randn(4000, 200, generator=seeded())
    logits = -((torch.arange(200) - 100 - 7 * logits[:, :1]) ** 2) / 3 if ordered else logits
    symbols = torch.multinomial(logits.softmax(1), 1, generator=seeded())[:, 0]
    real, ideal = through(symbols, model := d.Categorical(logits=logits))
    assert ideal == pytest.approx(symbol_bits(symbols, model).sum().item(), rel=1e-3) and real < 1.18 * ideal
    budgeted = encode_symbols(symbols, budget_from=decode_symbols(encode_symbols(symbols), model).received)
    with serve({"a": encode_symbols(symbols)}) as camera:
        assert all(torch.equal(decode_symbols(each, model).symbols, symbols) for each in (camera.urls["a"], budgeted))
    symbols[:2] = torch.tensor([-7, 900])
    through(symbols, model)


def test_a_later_stage_is_modelled_from_the_earlier_ones():
    first = torch.randint(-20, 20, (600,), generator=seeded())
    second, seen, steps = (first + 0.4 * torch.randn(2, 600, generator=seeded(1))).round().short(), [], []

    def model(so_far):
        seen.append(len(so_far))
        return d.Normal(so_far[0].float().expand(2, -1).clone(), 0.4) if so_far else d.Uniform(-20.5, 19.5)

    real, ideal = through([first, second], model)
    found = decode_symbols(encode_symbols([first, second]), [model([]), model([first])], on_step=steps.append)
    assert seen[:2] == [0, 1] and real == 8 * len(found.received) < 1.2 * ideal
    assert [(each.done, each.total, each.stage) for each in steps] == [(1, 2, "stage 1 of 2"), (2, 2, "stage 2 of 2")]
    assert real - 8 * 32 < sum(each.bits for each in steps) < real and sum(each.ideal_bits for each in steps) == ideal


def test_a_long_stage_is_cut_into_words(monkeypatch):
    monkeypatch.setattr(symbol_container, "MOST_SYMBOLS", 500)
    through(SYMBOLS, MODEL)
    decode_symbols(encode_symbols(SYMBOLS), MODEL, on_step=(steps := []).append)
    assert [each.done for each in steps] == [1, 2, 3]


@pytest.mark.parametrize(
    ("model", "most"),
    [
        (d.Normal(MODEL.loc, MODEL.scale / 2), 1.6),
        (d.Normal(MODEL.loc, MODEL.scale / 100), 4),
        (d.Normal(MODEL.loc + 50, MODEL.scale), 5),
        (d.Normal(0.0, 3.0), 2),
        (d.Normal(0.0, 1e9), 3),
        (d.Categorical(torch.ones(2)), 5),
    ],
)
def test_a_wrong_or_overconfident_or_constant_model_only_costs_bytes(model, most):
    assert len(coded().received) < through(SYMBOLS, model)[0] / 8 < most * len(coded().received)


def test_a_model_that_is_sure_and_wrong_in_one_place_of_a_hundred_costs_no_more_than_its_rate_says():
    symbols, model = gaussian(3000)
    sure = torch.arange(3000) % 3 == 0
    means = torch.where(sure, symbols + (torch.arange(3000) % 99 == 0), model.loc)
    real, ideal = through(symbols, d.Normal(means, torch.where(sure, 0.08, model.scale)))
    assert real < 1.15 * ideal


@pytest.mark.parametrize("outlier", [9, -300, 2**31 - 1])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_symbol_far_in_its_tail_costs_little(outlier, sparse):
    symbols, model = gaussian(30_000 if sparse else 1200, sparse)
    plain = through(symbols, model)[0]
    symbols[7] = outlier
    assert through(symbols, model)[0] < 1.25 * plain


def test_a_received_stream_replays_after_every_mean_and_scale_has_moved_by_one_part_in_10000():
    for seed in range(100):
        symbols, model = gaussian(4000 if seed % 2 else 300, sparse=seed % 2, seed=seed)
        means, scales = 1 + 1e-4 * (2 * torch.randint(2, (2, len(symbols)), generator=seeded(seed)) - 1)
        received = decode_symbols(encode_symbols(symbols), model).received
        assert torch.equal(decode_symbols(received, d.Normal(model.loc * means, model.scale * scales)).symbols, symbols)


@pytest.mark.parametrize("shift", [0.02, 0.2, 0.5, 30])
def test_a_replay_with_another_model_is_refused_or_right(shift):
    try:
        found = decode_symbols(coded().received, d.Normal(MODEL.loc + shift, MODEL.scale))
    except DmvcError as error:
        assert shift > 0.1 and "received with another model" in str(error)
    else:
        assert shift < 0.5 and torch.equal(found.symbols, SYMBOLS)


@pytest.mark.parametrize("passes", [1, 2])
def test_a_wrong_word_that_passes_its_crc_is_decoded_again_or_refused(monkeypatch, passes):
    real, calls = side_information.to_symbols, []
    monkeypatch.setattr(
        side_information, "to_symbols", lambda *given: calls.append(0) or real(*given) + (len(calls) <= passes)
    )
    if passes == 2:
        with pytest.raises(DmvcError, match="do not have their checksum"):
            decode_symbols(BUFFER, MODEL)
    else:
        found = decode_symbols(BUFFER, MODEL)
        assert torch.equal(found.symbols, SYMBOLS) and 0 < len(found.received) - len(coded().received) < 9
        assert torch.equal(decode_symbols(found.received, MODEL).symbols, SYMBOLS)


def test_both_engines_and_a_gpu_ask_for_the_same_bytes(gpu, monkeypatch):
    symbols, model = gaussian(150)
    expected, there = decode_symbols(encode_symbols(symbols), model), d.Normal(model.loc.to(gpu), model.scale.to(gpu))
    for engine in ("auto", "tensor"):
        monkeypatch.setenv("DMVC_ENGINE", engine)
        found = decode_symbols(encode_symbols(symbols.to(gpu)), there)
        assert found.symbols.device == gpu and torch.equal(found.symbols.cpu(), symbols)
        assert len(found.received) == pytest.approx(len(expected.received), abs=0 if gpu.index == 7 else 4)
        assert torch.equal(decode_symbols(found.received, model).symbols, symbols)


def test_a_batch_runs_its_model_once_a_stage_and_a_bad_stream_fails_alone():
    symbols, calls = SYMBOLS.view(4, 2, 150), []

    def model(so_far):
        calls.append([each.shape for each in so_far])
        return d.Normal(*(each.view(4, 2, 150)[:, len(so_far)] for each in (MODEL.loc, MODEL.scale)))

    buffers = encode_symbols_batch([symbols[:, 0], symbols[:, 1]])
    found = decode_symbols_batch([*buffers[:2], buffers[2][:-1], buffers[3]], model)
    assert calls == [[], [(4, 150)]] and str(found[2]).startswith("stream 2: the stream is cut short")
    own = [d.Normal(*(each.view(4, 2, 150)[3, n] for each in (MODEL.loc, MODEL.scale))) for n in (0, 1)]
    alone, failed, other = decode_symbols_batch([buffers[3], buffers[0], BUFFER], [own, MODEL, MODEL])
    assert alone.received == found[3].received and torch.equal(torch.stack(alone.symbols), symbols[3])
    assert "2 stage(s), and the model 1" in str(failed) and other.received == coded().received


def test_a_link_gives_the_symbols_in_few_round_trips(tmp_path):
    (tmp_path / "a.dmvc").write_bytes(BUFFER)
    with serve([tmp_path / "a.dmvc"]) as camera:
        found = decode_symbols(camera.urls["a.dmvc"], MODEL)
    assert found.round_trips <= 5 and len(found.received) < 1.2 * len(coded().received)
    assert torch.equal(decode_symbols(found.received, MODEL).symbols, SYMBOLS)


def test_a_budget_needs_no_feedback_and_one_that_is_too_small_is_refused():
    for seed in range(1, 9):
        symbols, model = gaussian(1200, seed=seed)
        found = decode_symbols(stream := encode_symbols(symbols, budget_from=coded().received), model)
        assert torch.equal(found.symbols, symbols) and (found.requests, found.received) == (0, stream)
    assert len(stream) < 1.4 * len(coded().received)
    with pytest.raises(DmvcError, match="too little parity for this model"):
        decode_symbols(stream, MODEL)


def test_info_reads_the_files_and_decode_says_what_they_need(command, assert_refused):
    Path("a.dmvc").write_bytes(BUFFER), Path("b.dmvc").write_bytes(coded().received)
    buffer, received = (json.loads(command(f"info {name}.dmvc --json")[1]) for name in "ab")
    assert (buffer["codec"], buffer["form"], buffer["shapes"]) == ("symbols", "buffer", [[1200]])
    assert received["bits_per_symbol"] == round(8 * len(coded().received) / 1200, 4)
    assert_refused(command, "decode a.dmvc -o a.png", "use decode_symbols")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: encode_symbols(SYMBOLS.float()), "must be integers, not float32; quantise first"),
        (lambda: encode_symbols([SYMBOLS, SYMBOLS.bfloat16()]), "stage 2 must be integers"),
        (lambda: encode_symbols(np.full(3, np.nan)), "must be integers"),
        (lambda: encode_symbols(torch.tensor([-(2**63)])), "a NaN may become that"),
        (lambda: encode_symbols(SYMBOLS[:0]), "must not be empty"),
        (lambda: encode_symbols([]), "1 to 4096 stages"),
        (lambda: encode_symbols([1, 2]), "must be a tensor or an array"),
        (lambda: encode_symbols(SYMBOLS, margin=0.1), "needs a budget"),
        (lambda: encode_symbols(SYMBOLS, budget_from=BUFFER), "comes from a received stream"),
        (lambda: encode_symbols(SYMBOLS[1:], budget_from=coded().received), "have the shapes"),
        (lambda: encode_symbols_batch([SYMBOLS, SYMBOLS[1:]]), "share their first dimension"),
        (lambda: decode_symbols(BUFFER, d.Normal(MODEL.loc[1:], 1)), r"shape \[1199\], and its symbols have \[1200\]"),
        (lambda: decode_symbols(BUFFER, d.Normal(MODEL.loc[None], 1)), r"shape \[1, 1200\]"),
        (lambda: decode_symbols(BUFFER, d.Normal(MODEL.loc.log(), 1, validate_args=False)), "are NaN"),
        (lambda: decode_symbols(BUFFER, d.Categorical(logits=torch.full((3,), torch.nan), validate_args=False)), "NaN"),
        (lambda: decode_symbols(BUFFER, d.Poisson(1.0)), "Poisson has no cdf"),
        (lambda: decode_symbols(BUFFER, MODEL.loc), "not a Tensor"),
        (lambda: decode_symbols(BUFFER, lambda _: None), "not a NoneType"),
        (lambda: decode_symbols(b"", MODEL), "empty"),
        (lambda: decode_symbols(dmvc_torch.encode(torch.zeros(1, 4, 4)), MODEL), "holds a picture"),
        (lambda: decode_symbols_batch(BUFFER, MODEL), "takes a list"),
        (lambda: decode_symbols_batch([BUFFER, encode_symbols(SYMBOLS[1:])], MODEL), "differ in their shapes"),
        (lambda: symbol_bits(MODEL.loc.log(), MODEL), "have a NaN"),
        (lambda: symbol_bits(SYMBOLS[:0], MODEL), "not empty"),
    ],
)
def test_bad_input_gets_one_line(call, cause):
    with pytest.raises(DmvcError, match=cause) as caught:
        call()
    assert "\n" not in str(caught.value)


@given(st.integers(1, 400), st.floats(-3, 9), st.floats(-2, 2), st.sampled_from([0, 1, 300]), st.booleans())
def test_any_short_word_comes_back_and_replays(count, log_scale, log_error, mean, uniform):
    scale, generator = 2.0**log_scale, seeded(count)
    noise = 2 * torch.rand(count, generator=generator) if uniform else torch.randn(count, generator=generator)
    believed = scale * 2.0**log_error
    model = d.Uniform(mean - 0.5, mean + 2 * believed) if uniform else d.Normal(float(mean), believed)
    through((mean + scale * noise).round().int(), model)


def test_a_word_whose_plain_planes_leave_no_doubt_replays():
    real, ideal = through(torch.randint(256, (500,), generator=seeded()), d.Uniform(-0.5, 255.5))
    assert ideal == pytest.approx(4000, rel=1e-3) and real < 4000 + 8 * 24


@given(st.booleans(), st.integers(0, 40), st.integers(1, 255))
def test_damage_behind_a_right_checksum_is_refused_or_harmless(received, place, change):
    symbols, model = gaussian(40)
    data = bytearray(decode_symbols(encode_symbols(symbols), model).received if received else encode_symbols(symbols))
    data[5 + place % (len(data) - 7)] ^= change
    data[-2:] = binascii.crc_hqx(data[:-2], 0xFFFF).to_bytes(2)
    try:
        found = decode_symbols(bytes(data), model)
    except DmvcError:
        return
    assert torch.equal(found.symbols, symbols)


def test_the_rate_has_the_gradient_of_its_value_and_pulls_on_a_value_far_in_a_tail():
    values, means, scales = (each[:9].double().requires_grad_() for each in (SYMBOLS + 0.2, MODEL.loc, MODEL.scale))
    assert torch.autograd.gradcheck(lambda x, *own: symbol_bits(x, d.Normal(*own)), (values, means, scales))
    far = torch.tensor([-40.0, 40.0], requires_grad=True)
    symbol_bits(far, d.Normal(0.0, 1.0)).sum().backward()
    assert far.grad.sign().tolist() == [-1, 1]


@pytest.mark.slow
def test_a_camera_without_torch_encodes_and_a_new_process_replays(tmp_path):
    np.save(tmp_path / "symbols.npy", SYMBOLS.numpy()), torch.save([MODEL.loc, MODEL.scale], tmp_path / "model.pt")
    (tmp_path / "received.dmvc").write_bytes(coded().received)
    script = """
import sys, numpy, dmvc_torch
open("buffer.dmvc", "wb").write(dmvc_torch.encode_symbols(numpy.load("symbols.npy")))
assert "torch" not in sys.modules
import torch
found = dmvc_torch.decode_symbols("received.dmvc", torch.distributions.Normal(*torch.load("model.pt")))
assert (found.symbols.numpy() == numpy.load("symbols.npy")).all()
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "buffer.dmvc").read_bytes() == BUFFER


def test_surprises_among_many_sure_symbols_cost_about_their_information():
    """So it is for a camera whose reference lacks fine detail. A decoder that cannot end asks for twice as much."""
    generator, scales = torch.Generator().manual_seed(0), torch.full((200_000,), 0.05)
    scales[::40] = 0.4
    symbols = (scales * torch.randn(len(scales), generator=generator)).round()
    symbols[torch.randperm(len(scales), generator=generator)[:150]] = 1
    found = dmvc_torch.decode_symbols(dmvc_torch.encode_symbols(symbols.int()), torch.distributions.Normal(0, scales))
    assert 8 * len(found.received) < 1.25 * found.ideal_bits
