"""What `pyramid` promises beyond every codec: any reference, calibrations, batches and the link."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from containers import unpack
from PIL import Image
from scenery import panorama_pair, psnr, texture, views

import dmvc_torch
from dmvc_torch import DmvcError, decode, decode_batch, encode, load_prior, save_prior
from dmvc_torch.codecs.pyramid import layout
from dmvc_torch.exchange import side_information
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.streams.container import pack

TARGET, LEFT = views(96, 128, (9, -3), channels=3)
CHECKERBOARDS = [(255 * ((torch.arange(96)[:, None] // n + torch.arange(128) // n) % 2)).byte() for n in (1, 4)]
MIDDLEBURY = (
    "cam0=[99 0 63.5; 0 99 47.5; 0 0 1]\ncam1=[99 0 63.5; 0 99 47.5; 0 0 1]\nbaseline=1\nwidth=128\nheight=96\n"
)


@cache
def buffer():
    return encode(TARGET, "pyramid", 60)


@cache
def alone():
    return len(decode(buffer()).received)


@cache
def coded():
    return decode(buffer(), [LEFT])


@pytest.mark.parametrize(
    "reference", [texture(96, 128, 3, 9), LEFT.flip(2), 0 * LEFT, 0 * LEFT + 200, LEFT[:, :1, :1], *CHECKERBOARDS]
)
def test_a_useless_reference_costs_next_to_nothing_and_leaves_no_ghost(reference):
    result = decode(buffer(), [reference])
    assert (
        len(result.received) < 1.03 * alone()
        and psnr(TARGET, result.image) > psnr(TARGET, decode(buffer()).image) - 0.2
    )


@pytest.mark.parametrize("kind", ["smaller", "larger", "cropped"])
def test_a_reference_of_another_size_lowers_the_rate(kind):
    picture = to_pillow(LEFT.numpy())
    reference = (
        picture.crop((9, 4, 120, 90))
        if kind == "cropped"
        else picture.resize((96, 72) if kind == "smaller" else (256, 192), Image.LANCZOS)
    )
    result = decode(buffer(), [reference])
    assert len(result.received) < 0.75 * alone() and result.share.shape == (1, 12, 16)
    assert torch.equal(decode(result.received, [reference]).image, result.image)


def test_a_calibration_leads_to_a_view_that_is_far_off(tmp_path):
    (target, reference), path = views(240, 64, (5, 120), channels=3, seed=1), tmp_path / "calib.txt"
    path.write_text("cam0=[99 0 31.5; 0 99 60; 0 0 1]\ncam1=[99 0 31.5; 0 99 180; 0 0 1]\nbaseline=-1\n")
    guided, blind = (decode(encode(target, "pyramid", 60), [reference], calibration=each) for each in (path, None))
    assert guided.disparity[0, :, :14].flatten(1).median(1).values.round().tolist() == [5, 120]
    assert len(guided.received) < 0.9 * len(blind.received)


def test_a_wrong_calibration_only_costs_rate_and_a_replay_needs_it_again(tmp_path):
    (wrong := tmp_path / "calib.txt").write_text(MIDDLEBURY.replace("47.5; 0 0 1]\nb", "7; 0 0 1]\nb"))
    (other := tmp_path / "other.txt").write_text(MIDDLEBURY)
    result = decode(buffer(), [LEFT], calibration=wrong)
    assert len(result.received) < 1.1 * len(coded().received)
    assert torch.equal(decode(result.received, [LEFT], calibration=wrong).image, result.image)
    assert torch.equal(decode(coded().received, [LEFT], calibration=wrong).image, coded().image)
    for given, cause in ((None, "received with a calibration"), (other, "with another calibration")):
        with pytest.raises(DmvcError, match=cause):
            decode(result.received, [LEFT], calibration=given)


def test_a_pose_finds_a_panorama_that_is_tilted():
    reference, target, pose = panorama_pair(64)
    stream = encode(target, "pyramid", 60)
    result = decode(stream, [reference], pose=pose)
    assert len(result.received) < 1.03 * len(decode(stream, [reference]).received)
    assert torch.equal(decode(result.received, [reference], pose=pose).image, result.image)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--ref left.png --calib small.txt", "small.txt is for pictures of 64x96, not 128x96"),
        ("--ref left.png --calib model", "model does not name the reference left.png; its cameras are a.png, b.png, c"),
        ("--ref left.png --calib left.png", "left.png is not a text file"),
        ("--ref left.png --calib absent.yaml", "absent.yaml"),
        ("--calib small.txt", "needs a reference"),
        ("--ref left.png --pose 0,0,1", "twice as wide as high, not 128x96"),
        ("--ref left.png --prior stereo-1", "the prior stereo-1 is for another codec"),
    ],
)
def test_bad_geometry_and_priors_get_one_line(command, assert_refused, tmp_path, flags, cause):
    (tmp_path / "a.dmvc").write_bytes(buffer())
    to_pillow(LEFT.numpy()).save("left.png")
    (tmp_path / "small.txt").write_text(MIDDLEBURY.replace("=128", "=64"))
    (tmp_path / "model").mkdir()
    (tmp_path / "model/cameras.txt").write_text("1 SIMPLE_PINHOLE 128 96 99 64 48\n")
    (tmp_path / "model/images.txt").write_text("".join(f"1 1 0 0 0 {ord(n)} 0 0 1 {n}.png\n\n" for n in "abc"))
    assert_refused(command, f"decode a.dmvc -o out.png {flags}", cause)


def test_a_prior_of_ones_own_is_saved_named_by_the_receipt_and_refused_by_the_other_codec(tmp_path):
    prior = load_prior("pyramid-1")
    prior.blender.gain_noise.data += 0.1
    save_prior(prior, path := tmp_path / "mine.pt")
    result = decode(buffer(), [LEFT], prior=prior)
    assert torch.equal(decode(result.received, [LEFT], prior=load_prior(path)).image, result.image)
    with pytest.raises(DmvcError, match=r"received with the prior \w{6}, not with pyramid-2"):
        decode(result.received, [LEFT])
    ours, theirs = decode_batch([buffer(), encode(TARGET[:, :8], "progressive")], [[LEFT], []], prior=path)
    assert ours.received == result.received and "a checkpoint of prior pyramid-1" in str(theirs)
    with pytest.raises(DmvcError, match="a prior of the pyramid codec"):
        decode(encode(TARGET[:, :8], "progressive"), prior=prior)


@pytest.mark.parametrize(("receiver", "replayer"), [("auto", "tensor"), ("tensor", "auto")])
def test_a_batch_and_single_decodes_replay_each_others_streams_with_either_engine(receiver, replayer, monkeypatch):
    pairs = [views(33, 47, (seed, 1), channels=3, seed=seed) for seed in range(3)]
    streams, references = [encode(pair[0], "pyramid", 60) for pair in pairs], [pair[1:] for pair in pairs]
    monkeypatch.setenv("DMVC_ENGINE", receiver)
    together, single = decode_batch(streams, references), decode(streams[0], references[0])
    monkeypatch.setenv("DMVC_ENGINE", replayer)
    assert psnr(decode(together[1].received, references[1]).image, together[1].image) > 60
    again = decode_batch([single.received, *(each.received for each in together[1:])], references)
    assert all(psnr(a.image, b.image) > 60 for a, b in zip(again, together, strict=True))


@pytest.mark.parametrize("engine", ["auto", "tensor"])
def test_a_batch_decodes_on_a_gpu(gpu, engine, monkeypatch):
    monkeypatch.setenv("DMVC_ENGINE", engine)
    pairs = [views(18, 20, (shift, 0), channels=3, seed=shift) for shift in (2, 3)]
    results = decode_batch([encode(pair[0], "pyramid", 70) for pair in pairs], [p[1:] for p in pairs], device=gpu)
    for result, (target, _) in zip(results, pairs, strict=True):
        assert result.image.device == gpu and psnr(target, result.image.cpu()) > 30


def test_a_link_gives_the_same_picture_and_a_stream_that_replays():
    with dmvc_torch.serve({"view": buffer()}) as camera:
        result = decode(camera.urls["view"], [LEFT])
    assert torch.equal(result.image, coded().image) and torch.equal(decode(result.received, [LEFT]).image, result.image)


def test_long_stages_are_cut_into_runs(monkeypatch):
    usual, expected = len(unpack(coded().received).words), coded().image
    monkeypatch.setattr(layout, "_shared", lambda own: own)
    monkeypatch.setattr(layout, "_LONGEST_RUN", 2000)
    monkeypatch.setattr(layout, "MOST_SYMBOLS", 1000)
    monkeypatch.setattr(layout, "_CHROMA_APART_FROM", 500)
    steps = []
    result = decode(encode(TARGET, "pyramid", 60), [LEFT], on_step=steps.append)
    assert torch.equal(result.image, expected) and len(steps) > usual + 20
    assert [step.done for step in steps] == list(range(1, steps[0].total + 1))
    part = decode(encode(TARGET, "pyramid", 60), [LEFT], max_bytes=len(result.received))
    assert part.unverified and torch.equal(decode(part.received, [LEFT]).image, part.image)


def test_a_wrong_word_that_passes_its_short_crc_is_caught_and_decoded_again(monkeypatch):
    expected, real, calls = coded().image, side_information.to_symbols, []
    monkeypatch.setattr(
        side_information, "to_symbols", lambda *given: calls.append(0) or real(*given).roll(int(len(calls) == 5))
    )
    result = decode(buffer(), [LEFT])
    assert unpack(result.received).crc_bits == 32 and torch.equal(result.image, expected)


def test_a_word_with_more_planes_than_any_picture_needs_is_refused():
    stream = unpack(coded().received)
    with pytest.raises(DmvcError, match="does not have the length"):
        decode(pack(replace(stream, words=(*stream.words[:-1], replace(stream.words[2], planes=15)))), [LEFT])


def test_the_bits_of_the_blocks_sum_to_the_rate_and_lie_where_the_detail_is():
    picture = TARGET.clone()
    picture[..., 64:] = 90
    result = decode(encode(picture, "pyramid", 60))
    assert result.block_bits.sum().item() == pytest.approx(8 * len(result.received), rel=1e-4)
    assert result.block_bits[:, :8].sum() > 4 * result.block_bits[:, 8:].sum()


@pytest.mark.parametrize("way", ["", "--cached"])
def test_the_command_trains_one_part_and_leaves_the_others(command, tmp_path, way):
    (tmp_path / "scenes/a").mkdir(parents=True)
    for number, view in enumerate((TARGET, LEFT)):
        to_pillow(view.numpy()).save(f"scenes/a/{number}.png")
    line = f"train prior scenes -o mine.pt --codec pyramid {way} --start pyramid-1 --steps 2 --batch-size 1 --part"
    assert command(f"{line} matcher")[0] == 0 and "unknown part 'all'" in command(f"{line} all")[2]
    before, after = (load_prior(each).state_dict() for each in ("pyramid-1", "mine.pt"))
    assert {name.split(".")[0] for name in before if not before[name].equal(after[name])} == {"matcher", "blender"}


def test_a_data_loaders_batch_encodes_and_decodes_in_one_call_each():
    pairs = [[view / 255 for view in views(24, 32, (seed, 0), channels=3, seed=seed)] for seed in range(3)]
    targets, references = next(iter(torch.utils.data.DataLoader(pairs, batch_size=3)))
    results = decode_batch(dmvc_torch.encode_batch(targets, "pyramid", 70), references)
    assert all(
        psnr(255 * own, each.image) > 33 and len(each.share) == 1 for own, each in zip(targets, results, strict=True)
    )
    with pytest.raises(DmvcError, match="for one, use encode"):
        dmvc_torch.encode_batch(targets[0])


@pytest.mark.slow
def test_training_on_clips_moves_the_prior_of_frames_and_leaves_that_of_pictures():
    before, after = load_prior("pyramid-1").state_dict(), load_prior("pyramid-1")
    training = dmvc_torch.Training(steps=1, batch_size=1, cached=True, motion=True, part="prior")
    dmvc_torch.train_prior(after, [[TARGET, LEFT]], training)
    assert {name.split(".")[0] for name, own in after.state_dict().items() if not own.equal(before[name])} == {
        "frame_prior"
    }
