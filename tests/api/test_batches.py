import gc
from dataclasses import replace
from functools import cache

import pytest
import torch
from allocations import Allocations
from containers import unpack
from progressive_contexts import stages_of
from scenery import psnr, views

from dmvc_torch import DmvcError, decode, decode_batch, encode, load_prior
from dmvc_torch.api.threads import in_threads
from dmvc_torch.codecs.blocks.layout import Layout
from dmvc_torch.codecs.blocks.model import concatenate
from dmvc_torch.codecs.blocks.pictures import PictureJob
from dmvc_torch.codecs.progressive.encoder import SCHEME
from dmvc_torch.progressive import LaplacianPrior
from dmvc_torch.streams.container import pack
from dmvc_torch.transform.colour import to_planes

SHIFTS = ((3, 0), (5, 0), (-5, 0), (0, 4))  # ranges that share a window, one apart, and another axis


@cache
def pictures(channels=1):
    pairs = [views(32, 48, shift, channels=channels, seed=seed) for seed, shift in enumerate(SHIFTS)]
    return [encode(target, "progressive", 60) for target, _ in pairs], [[reference] for _, reference in pairs]


class Watched(LaplacianPrior):
    def __init__(self):
        super().__init__()
        self.batches = Batches()

    def forward(self, context):
        self.batches.append(len(context.step))
        return super().forward(context)


class Batches(list):
    def __deepcopy__(self, _):
        return self


def assert_same(found, expected):
    assert psnr(found.image.cpu(), expected.image.cpu()) > 60
    assert torch.equal(found.disparity, expected.disparity)
    assert len(found.received) == pytest.approx(len(expected.received), rel=0.03)


def test_a_batch_gives_the_pictures_of_single_decodes_and_each_replays_the_others_streams(device):
    streams, references = pictures(3)
    batch = decode_batch(streams, references, device=device)
    alone = [decode(result.received, own, device=device) for result, own in zip(batch, references, strict=True)]
    replayed = decode_batch([result.received for result in batch], references, device=device)
    for found, expected, again in zip(batch, alone, replayed, strict=True):
        assert_same(found, expected), assert_same(again, expected)
        assert found.requests > again.requests == 0
    assert_same(batch[0], decode(streams[0], references[0], device=device))


def test_contexts_of_a_batch_are_those_of_each_picture_where_rounding_plays_no_part():
    pairs = [views(32, 96, (shift, 0), channels=3, seed=shift) for shift in (3, 4, 6)]
    targets, references = zip(*([to_planes(each.double()) for each in pair] for pair in pairs), strict=True)
    layout = Layout(SCHEME, 96, 32, True, 60)

    def contexts(places):
        target = [torch.cat(planes) for planes in zip(*(targets[place] for place in places), strict=True)]
        return [context for context, _ in stages_of(layout, target, [[references[place]] for place in places])]

    for together, *alone in zip(contexts([0, 1, 2]), *(contexts([place]) for place in range(3)), strict=True):
        torch.testing.assert_close(vars(together), vars(concatenate(alone)), atol=1e-7, rtol=0)


def test_mixed_streams_are_grouped_and_come_back_in_their_order(device):
    target, left, right = views(24, 32, (2, 0), (-2, 0))
    cases = [
        (encode(target, "em"), [left]),
        (encode(target), [left, right]),
        (encode(target, "joint", reference=left), [left]),
        (encode(left, "em"), [right]),
        (encode(target[:, :16]), []),
        (encode(left), [right, target]),
        (encode(left[:, :16]), []),
    ]
    order = []
    results = decode_batch(*zip(*cases, strict=True), device=device, on_result=lambda place, _: order.append(place))
    assert order == [2, 0, 3, 1, 5, 4, 6]
    for result, case in zip(results, cases, strict=True):
        assert_same(result, decode(*case, device=device))


@pytest.mark.parametrize(("memory", "sizes"), [(None, {4}), ("3M", {3, 1}), (1, {1})])
def test_the_prior_sees_as_many_pictures_as_the_memory_allows(memory, sizes):
    results = decode_batch(*pictures(), prior=(prior := Watched()), memory=memory)
    assert set(prior.batches) == sizes and all(result.image.shape == (1, 32, 48) for result in results)


def test_bad_streams_fail_alone_and_by_name(tmp_path):
    streams, references = pictures()
    stream = unpack(streams[0])
    wrong_crc = replace(stream, words=(*stream.words[:2], replace(stream.words[2], crc=0), *stream.words[3:]))
    (tmp_path / "cut.dmvc").write_bytes(streams[0][:99])
    given = [streams[0], tmp_path / "cut.dmvc", pack(wrong_crc), streams[1], streams[1], tmp_path / "absent"]
    results = decode_batch(given, [*[references[0]] * 3, [torch.zeros(1, 8, 8)], references[1], []])
    causes = {
        1: "cut.dmvc: the stream is cut",
        2: "stream 2: the stream is damaged",
        3: "stream 3: ref",
        5: "absent: No",
    }
    for place, result in enumerate(results):
        assert isinstance(result, DmvcError) and causes[place] in str(result) if place in causes else result.requests


def test_a_prior_that_fails_on_one_picture_fails_only_that():
    class Fussy(LaplacianPrior):
        def forward(self, context):
            if (context.mean[:, 0].std((1, 2)) == 0).any():
                raise ValueError("it is flat")
            return super().forward(context)

    streams, references = pictures()
    results = decode_batch(streams[:3], [*references[:2], [torch.full((1, 32, 48), 128).byte()]], prior=Fussy())
    assert [isinstance(each, DmvcError) for each in results] == [False, False, True] and "flat" in str(results[2])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"streams": b"DMVC"}, "a list of streams"),
        ({"references": [[], []]}, "each of the 1 stream"),
        ({"references": "left.png"}, "one entry for each"),
        ({"memory": "much"}, "such as 500M"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_what_is_wrong_for_the_whole_batch_is_raised(arguments, cause):
    with pytest.raises(DmvcError, match=cause):
        decode_batch(**{"streams": [b""]} | arguments)
    assert decode_batch([]) == []


def test_threads_keep_the_order_and_give_the_threads_back():
    torch.set_num_threads(2)
    try:
        found = in_threads(lambda part, _: [(each, len(part), torch.get_num_threads()) for each in part], range(9))
        assert found == [(each, 5 - each % 2, 1) for each in range(9)] and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


def test_decoding_again_leaves_no_more_tensors_behind():
    counts = []
    for _ in range(2):
        decode_batch(*(each[:2] for each in pictures()))
        gc.collect()
        counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    assert counts[1] <= counts[0]


def test_a_batch_that_a_cpu_cannot_hold_is_split():
    class Greedy(LaplacianPrior):
        def forward(self, context):
            torch.empty(2**60 if len(context.step) > most else 0, dtype=torch.uint8)
            return super().forward(context)

    most = 1
    assert all(result.image.shape == (1, 32, 48) for result in decode_batch(*pictures(), prior=Greedy()))
    most = 0
    assert [str(each) for each in decode_batch(*pictures(), prior=Greedy())][1] == "stream 1: out of memory"


@pytest.mark.parametrize("references", [0, 1])
def test_the_memory_estimate_covers_what_a_gpu_would_allocate(references, monkeypatch):
    pairs, estimates, estimate = [views(64, 96, (3, 0), seed=seed) for seed in range(3)], [], PictureJob.memory
    streams, prior = [encode(target, "progressive") for target, _ in pairs], load_prior("stereo-1")

    def on_a_gpu(job):
        estimates.append(estimate(replace(job, device=torch.device("cuda")))[0])
        return estimate(job)

    monkeypatch.setenv("DMVC_ENGINE", "tensor")
    monkeypatch.setattr(PictureJob, "memory", on_a_gpu)
    with Allocations() as allocations:
        decode_batch(streams, [pair[1 : 1 + references] for pair in pairs], prior=prior)
    weights = 2 * sum(each.nbytes for each in prior.parameters())  # and the decoder's copy
    assert sum(estimates) / 3 < allocations.peak - weights < sum(estimates)
