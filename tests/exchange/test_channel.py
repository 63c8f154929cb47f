"""A receipt says how to replay."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch
from containers import unpack
from scenery import psnr, views

from dmvc_torch import DmvcError, decode, encode, serve
from dmvc_torch.codecs.pyramid import words
from dmvc_torch.ldpc import method
from dmvc_torch.ldpc.method import Method
from dmvc_torch.ldpc.rate_control import RateController
from dmvc_torch.streams.container import pack

TARGET, LEFT = views(32, 48, (3, 0))
BUFFER = encode(TARGET, quality=85)
GOLDEN = Path(__file__).parents[1] / "golden"
PAIRED, PAIRED_LEFT = GOLDEN / "1-pyramid-colour.buffer.dmvc", GOLDEN / "left.png"


@pytest.fixture
def tries(monkeypatch):
    """The first steps of each replayed word, by the names of their methods."""
    seen = []
    for name in ("_tries_by_trial", "_layered_try", "_retraced", "_flooding_try"):
        real = getattr(RateController, name)

        def noted(self, *arguments, name=name, real=real):
            seen.append((self._number, name))
            return real(self, *arguments)

        monkeypatch.setattr(RateController, name, noted)
    return seen


@pytest.mark.parametrize("link", [False, True])
@pytest.mark.parametrize(("live", "replaying"), [("auto", "tensor"), ("tensor", "auto")])
def test_a_replay_takes_the_live_decoders_path_at_once_on_either_engine(monkeypatch, tries, live, replaying, link):
    monkeypatch.setenv("DMVC_ENGINE", live)
    buffer, left = (PAIRED, PAIRED_LEFT) if link else (encode(TARGET, "progressive", 85), LEFT)
    with serve({"a": buffer}) as camera:
        result = decode(camera.urls["a"] if link else buffer, [left])
    assert unpack(result.received).receipt.method == Method("compiled" if live == "auto" else "tensor", "layered", link)
    monkeypatch.setenv("DMVC_ENGINE", replaying)
    assert psnr(decode(result.received, [left]).image, result.image) > 70
    assert {name for _, name in tries} == {"_layered_try"}
    assert len(tries) == len(set(tries)) > 1


def test_a_stream_with_both_schedules_replays_each_stage_on_its_own(monkeypatch, tries):
    """A GPU's decoder of paired words received it, with this limit so that a small picture has long stages."""
    monkeypatch.setattr(words, "_FLOODED_FROM", 1000)
    received = (GOLDEN / "split.dmvc").read_bytes()
    assert unpack(received).receipt.method == Method("both", "split", True)
    decode(received, [PAIRED_LEFT])
    names = [name for _, name in dict(tries).items()]
    assert (names[0], names[-1]) == ("_layered_try", "_retraced")


def test_both_engines_ask_for_the_same_rateless_words(monkeypatch):
    compiled = unpack(decode(BUFFER, [LEFT]).received)
    monkeypatch.setenv("DMVC_ENGINE", "tensor")
    in_tensors = unpack(decode(BUFFER, [LEFT]).received)
    assert in_tensors.receipt.method == Method("tensor", "layered", False)
    assert pack(replace(in_tensors, receipt=compiled.receipt)) == pack(compiled)


def test_a_stored_buffer_of_paired_words_answers_with_rateless_ones_and_its_received_stream_gives_a_budget():
    result, earlier = decode(PAIRED, [PAIRED_LEFT]), GOLDEN / "1-pyramid-alone.received.dmvc"
    assert unpack(result.received).header.rateless and not unpack(earlier.read_bytes()).header.rateless
    assert torch.equal(decode(result.received, [PAIRED_LEFT]).image, result.image)
    budgeted = encode(GOLDEN / "target.png", gray=True, budget_from=earlier, margin=0.3)
    assert decode(budgeted).standalone == decode(earlier).standalone and len(budgeted) < 2 * earlier.stat().st_size


def test_naming_the_method_costs_no_byte():
    stream = unpack(received := decode(BUFFER, [LEFT]).received)
    assert len(pack(replace(stream, receipt=replace(stream.receipt, method=None)))) == len(received)


def test_a_method_of_a_later_release_is_refused(monkeypatch):
    stream = unpack(decode(BUFFER, [LEFT]).received)
    with monkeypatch.context() as later:
        later.setattr("dmvc_torch.streams.container.GAINS", (*method.GAINS, "later"))
        data = pack(
            replace(stream, receipt=replace(stream.receipt, method=Method("tensor", "layered", False, "later")))
        )
    with pytest.raises(DmvcError, match="gains number 1, which only a newer"):
        decode(data, [LEFT])
