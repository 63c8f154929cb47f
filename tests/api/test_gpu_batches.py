"""What a batch shares, and how seldom it waits for its device."""

from dataclasses import replace

import pytest
import torch
from containers import unpack
from scenery import clip, psnr, views
from simulation import DEVICE, Simulation
from torch.distributions import Normal
from torch.utils.data import DataLoader

import dmvc_torch
from dmvc_torch import DecodedDataset, DmvcError, DmvcNotice, decode, decode_batch, encode, graphs
from dmvc_torch.codecs.pyramid.loop import Decoding
from dmvc_torch.exchange import side_information
from dmvc_torch.ldpc.gpu.engine import Fused
from dmvc_torch.ldpc.rateless.decoder import Decoder
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.streams.container import pack

QUALITIES = (30, 55, 80)
PAIRS = [views(40, 48, (2 + seed, 0), channels=3, seed=seed) for seed in range(len(QUALITIES))]
REFERENCES = [[reference] for _, reference in PAIRS]


@pytest.fixture(scope="module")
def alone():
    buffers = [encode(target, quality=quality) for (target, _), quality in zip(PAIRS, QUALITIES, strict=True)]
    return buffers, [*map(decode, buffers, REFERENCES)]


@pytest.fixture
def passes(monkeypatch):
    """The number of streams in each pass over some levels."""
    sizes, real = [], Decoding._advance
    monkeypatch.setattr(Decoding, "_advance", lambda self, *more: sizes.append(len(self.faults)) or real(self, *more))
    return sizes


def assert_alike(found, expected):
    assert min(psnr(a.image.cpu(), b.image) for a, b in zip(found, expected, strict=True)) > 55


def test_pictures_of_mixed_quality_share_a_batch_and_replay_on_the_cpu(alone, passes, gpu):
    found = decode_batch(alone[0], REFERENCES, device=gpu)
    assert passes == [len(QUALITIES)] and found[0].image.device == gpu
    assert_alike(found, alone[1])
    assert_alike([*map(decode, [each.received for each in found], REFERENCES)], alone[1])
    assert [each.standalone for each in found] == alone[0]


def test_a_replay_waits_only_for_its_check_and_a_known_shape_takes_graphs(alone):
    received, launches = [each.received for each in alone[1]], []
    with Simulation(count_launches=True) as simulation:
        for _ in range(3):
            simulation.waits.clear()
            simulation.launches.clear()
            found = decode_batch(received, REFERENCES, device=DEVICE)
            launches.append(simulation.launches.total())
        assert simulation.waits == {"Decoding.indices": 1} and simulation.launches["a graph"]
        assert_alike(found, alone[1])
    assert launches[2] < 0.6 * launches[0]


def test_a_round_of_requests_waits_once_for_all_pictures(alone):
    with Simulation() as simulation:
        found = decode_batch(alone[0], REFERENCES, device=DEVICE)
    assert simulation.waits["Decoder.attempt"] < 0.8 * sum(each.requests for each in found) + 10
    assert {*simulation.waits} <= {
        "Decoder.attempt",
        "SideInformation.on_host",
        "Prediction._tabulated",
        "Decoding.indices",
        "table",
    }


def test_a_graph_that_differs_from_its_function_is_not_used(alone, monkeypatch):
    monkeypatch.setattr(graphs, "_refused", set())
    with Simulation(), pytest.warns(DmvcNotice, match="a CUDA graph failed"):
        graphs._capture = lambda work, _: (lambda: None, graphs._mapped(own := work(), torch.zeros_like), own)
        for _ in range(2):
            assert_alike([decode(alone[0][0], REFERENCES[0], device=DEVICE, rate=False)], alone[1][:1])


def test_a_kernel_that_claims_wrong_bits_gives_an_error_and_no_picture(alone, monkeypatch, gpu):
    def wrong(real):
        def attempt(self, *given):
            found = real(self, *given)
            self.engine.bits[:1] ^= True
            return found

        return attempt

    for name in ("attempt", "attempt_blindly"):
        monkeypatch.setattr(Decoder, name, wrong(getattr(Decoder, name)))
    assert isinstance(decode_batch([alone[1][2].received], REFERENCES[2:], device=gpu)[0], DmvcError)


def test_rigs_share_their_passes_and_replay_one_by_one(passes, gpu):
    rigs = [[encode(view, quality=quality) for view in pair] for pair, quality in zip(PAIRS[:2], (50, 52), strict=True)]
    *found, failed = decode_batch([*rigs, [b"no stream"]], device=gpu)
    assert max(passes) == len(rigs) and "no" in str(failed)
    for own in found:
        assert_alike(own, dmvc_torch.decode_rig([each.received for each in own], device="cpu"))


def test_clips_share_their_passes_beside_a_picture(alone, passes, gpu):
    frames = clip(4, 32, 48)
    buffers = [dmvc_torch.encode_clip(each, gop=2) for each in (frames[:3], frames.flip(0))]
    first, picture, second = decode_batch([buffers[0], alone[0][0], buffers[1]], device=gpu)
    assert passes.count(2) == 3 and picture.image.shape == PAIRS[0][0].shape
    for each in (first, second):
        assert psnr(each.frames, dmvc_torch.decode_clip(each.received, device="cpu").frames) > 55


def test_symbols_of_a_batch_share_each_launch():
    scales = 3 * torch.rand(4, 200, generator=torch.Generator().manual_seed(0)) + 0.1
    symbols = (scales * torch.randn(4, 200, generator=torch.Generator().manual_seed(1))).round().int()
    with Simulation() as simulation:
        model = Normal(0, scales.to(DEVICE), validate_args=False)
        found = dmvc_torch.decode_symbols_batch(dmvc_torch.encode_symbols_batch(symbols), model)
        assert torch.equal(torch.stack([each.symbols for each in found]).cpu(), symbols)
    assert simulation.launches["the kernel"] <= max(each.requests for each in found) + 4


def test_a_dataset_decodes_a_loaders_batch_as_one_on_the_device(alone, passes, gpu, tmp_path):
    for name, buffer, (_, reference) in zip("abc", alone[0], PAIRS, strict=True):
        for folder in ("streams", "left"):
            (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / f"streams/{name}.dmvc").write_bytes(buffer)
        to_pillow(reference.numpy()).save(tmp_path / f"left/{name}.png")
    pictures = DecodedDataset(tmp_path / "streams", tmp_path / "left", device=gpu, transform=lambda each: each / 255)
    (batch,) = DataLoader(pictures, batch_size=3)
    assert passes == [3] and batch.device == gpu
    assert psnr(255 * batch.cpu(), torch.stack([each.image for each in alone[1]])) > 55
    (tmp_path / "streams/b.dmvc").write_bytes(b"DMVC")
    with pytest.raises(DmvcError, match=r"b\.dmvc.*cut short"):
        pictures[1]


def test_a_stream_that_fails_in_a_replay_takes_no_further_tries_and_the_others_decode(alone, monkeypatch):
    stream, planned, real = unpack(alone[1][1].received), [], Fused.attempt
    place = next(n for n, word in enumerate(stream.words) if len(word.parity))
    words = [
        *stream.words[:place],
        replace(stream.words[place], crc=stream.words[place].crc ^ 1),
        *stream.words[place + 1 :],
    ]
    received = [alone[1][0].received, pack(replace(stream, words=tuple(words))), alone[1][2].received]

    def attempt(self, tries, plans):
        planned.extend(bool(own.any()) for each, own in zip(tries, plans, strict=True) if each.word == 1)
        real(self, tries, plans)

    monkeypatch.setattr(Fused, "attempt", attempt)
    with Simulation():
        first, failed, last = decode_batch(received, REFERENCES, device=DEVICE)
        assert_alike([first, last], alone[1][::2])
    assert isinstance(failed, DmvcError) and planned[0] and len(planned) > 2 and not any(planned[1:])


def test_wrong_words_that_pass_their_checks_get_one_second_pass_together(alone, passes, monkeypatch):
    real, calls = side_information.to_symbols, []
    monkeypatch.setattr(
        side_information, "to_symbols", lambda *given: calls.append(0) or real(*given) + (len(calls) == 1)
    )
    assert_alike(decode_batch(alone[0], REFERENCES), alone[1])
    assert passes == [len(QUALITIES)] * 2
