import os
import random
import subprocess
import sys
import zlib
from functools import cache

import numpy as np
import pytest
import torch
from containers import read_clip
from scenery import clip, psnr, texture

from dmvc_torch import DecodeOptions, DmvcError, decode, decode_clip, encode, encode_clip
from dmvc_torch.codecs.clip_inputs import HeldClip
from dmvc_torch.exchange.channel import exchange
from dmvc_torch.media.playback import Playback
from dmvc_torch.streams.clip_container import pack_header, pack_record

CODECS = ["em", "progressive"]
PAN = clip(5, 48, 64, (3, -2))
SMALL = clip(7, 16, 24)


def decoded(stream, *references, **options):
    frames = []
    return decode_clip(stream, references, on_frame=frames.append, **options), frames


def records(stream):
    with read_clip(stream) as reader:
        return reader.header, [data for gop in reader.gops() for data in gop.records.values()]


@cache
def em_pan(**options):
    chosen = {name: PAN if name == "oracle" else value for name, value in options.items()}
    return decoded(encode_clip(PAN[:3], "em", gop=2), options=DecodeOptions(**chosen))


@cache
def small(codec):
    return decode_clip(encode_clip(SMALL, codec, 60, gop=3))


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize(("frames", "gop", "shape"), [(4, 8, (3, 19, 27)), (1, 8, (1, 9, 8)), (3, 2, (3, 1, 1))])
def test_any_size_and_length_comes_back_and_replays_alone(codec, frames, gop, shape):
    source = clip(frames, *shape[1:], channels=shape[0])
    live = decode_clip(encode_clip(source, codec, 85, gop=gop, frame_rate="30000/1001"))
    again = decode_clip(live.received)
    assert live.shape == live.frames.shape == source.shape and psnr(source, live.frames) > 30
    assert float(live.frame_rate) == 30000 / 1001 and live.received_bytes == len(live.received)
    assert torch.equal(again.frames, live.frames) and (again.received, again.requests) == (live.received, 0)


@pytest.mark.parametrize("codec", CODECS)
def test_frames_larger_than_a_tile_have_no_seam(codec):
    source = clip(3, 8, 800, (4, 0))
    _, frames = decoded(encode_clip(source, codec, 75, gop=2))
    assert (frames[1].planes[0].float() - source[1]).abs().mean((0, 1)).max() < 8
    assert frames[1].motion[0, 0, 2:-2].median() == pytest.approx(4, abs=0.3)


def test_progressive_finds_the_motion_and_a_moving_frame_costs_a_fraction_of_a_key_frame():
    _, frames = decoded(encode_clip(PAN, quality=70, gop=4))
    assert [frame.key for frame in frames] == [True, False, False, False, True]
    assert frames[2].motion.flatten(1).median(1).values.tolist() == pytest.approx([6, -4], abs=0.2)
    assert max(frame.bytes for frame in frames[1:4]) < frames[0].bytes / 2


def test_em_learns_the_motion_and_comes_near_the_oracle_with_the_same_frames():
    learned, zero, oracle = (
        em_pan(reconstruction="central", **o)[1][1] for o in ({}, {"motion": "zero"}, {"oracle": 1})
    )
    assert learned.motion.flatten(1).median(1).values.tolist() == [3, -2] and learned.confidence.median() > 0.9
    assert learned.bytes < 0.7 * zero.bytes and learned.bytes < 1.35 * oracle.bytes
    assert torch.equal(learned.planes[0], zero.planes[0]) and torch.equal(learned.planes[0], oracle.planes[0])


def test_em_views_a_better_frame_than_it_refers_to_at_the_same_rate():
    (central, _), (viewed, _) = em_pan(reconstruction="central"), em_pan()
    assert central.received == viewed.received and psnr(PAN[1], viewed.frames[1]) > psnr(PAN[1], central.frames[1])


def test_interpolation_suits_steady_motion_and_a_received_stream_remembers_it():
    result, frames = em_pan(motion="interpolated")
    assert frames[1].bytes < 0.7 * em_pan(reconstruction="central", motion="zero")[1][1].bytes
    assert torch.equal(decode_clip(result.received).frames, result.frames)
    with pytest.raises(DmvcError, match="other options"):
        decode_clip(result.received, options=DecodeOptions(motion="zero"))


def test_a_stream_received_with_the_oracle_says_so():
    with pytest.raises(DmvcError, match="with the motion oracle"):
        decode_clip(em_pan(reconstruction="central", oracle=1)[0].received)


def test_the_pixel_domain_quantises_pixels_and_learns_motion_too():
    buffer = encode_clip(PAN[:2], "em", 75, domain="pixel")
    result, frames = decoded(buffer, options=DecodeOptions(reconstruction="central"))
    assert (result.frames.int() - PAN[:2]).abs().max() == 6 and set((result.frames % 12).unique().tolist()) <= {8, 0, 3}
    assert frames[1].motion.flatten(1).median(1).values.tolist() == [3, -2] and frames[1].bytes < frames[0].bytes * 0.7


@pytest.mark.parametrize("codec", CODECS)
def test_a_scene_cut_only_costs_rate_and_another_camera_wins_it_back(codec):
    wide = torch.stack([texture(32, 70, 3, seed) for seed in range(3)])
    own, other = wide[..., :64], wide[..., 6:]
    buffer = encode_clip(own, codec, 80, gop=2)
    (alone, frames), (helped, with_camera) = decoded(buffer), decoded(buffer, other)
    assert psnr(own[1], alone.frames[1]) > 30 and with_camera[1].bytes < 0.8 * frames[1].bytes
    assert torch.equal(decode_clip(helped.received, [other]).frames, helped.frames)
    with pytest.raises(DmvcError, match="frame 1: a reference's frames are not those"):
        decode_clip(helped.received, [other[[0, 0, 2]]])
    with pytest.raises(DmvcError, match="received with 1 reference"):
        decode_clip(helped.received)


def test_gops_in_a_batch_give_the_same_frames_with_fewer_requests():
    single = decode_clip(encode_clip(SMALL, "progressive", 60, gop=3), batch=1)
    assert torch.equal(single.frames, small("progressive").frames) and small("progressive").requests < single.requests


@pytest.mark.slow
@pytest.mark.parametrize(("codec", "rounded"), [("progressive", 0), ("pyramid", 5)])
def test_other_arithmetic_does_not_drift_down_a_long_gop(codec, rounded, tmp_path):
    """The restorer of `pyramid` works in floats, so a few of the 13,056 values may round the other way."""
    live = decode_clip(encode_clip(clip(17, 24, 32, (1, 1)).clamp(90, 170), codec, 70, gop=16))
    (tmp_path / "received").write_bytes(live.received)
    script = "import dmvc_torch, torch; torch.save(dmvc_torch.decode_clip('received').frames, 'frames')"
    other = {"ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41", "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | other, check=True)
    errors = (torch.load(tmp_path / "frames").int() - live.frames.int()).abs()
    assert errors.max() <= 1 and errors.sum() <= rounded


def test_a_wrong_word_that_passes_its_short_crc_is_caught_in_its_group(monkeypatch):
    checks = iter([False])

    def failing_once(streams, receipt, run):
        return exchange(streams, receipt, lambda source: (run(source), None)[not next(checks, True)])

    monkeypatch.setattr("dmvc_torch.codecs.blocks.decoder.exchange", failing_once)
    longer = decode_clip(encode_clip(SMALL, "progressive", 60, gop=3), batch=1)
    monkeypatch.undo()
    assert len(longer.received) > len(small("progressive").received)
    assert torch.equal(decode_clip(longer.received).frames, small("progressive").frames)


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("sealed", [False, True])
def test_damage_is_named_by_its_frames_and_salvage_keeps_the_others(codec, sealed):
    header, contents = records(small(codec).received)
    parts = [pack_record(number, content) for number, content in enumerate(contents)]
    parts[4] = pack_record(4, contents[4][:-2]) if sealed else parts[4][:-2]
    damaged = pack_header(header) + b"".join(parts)
    with pytest.raises(DmvcError, match="frame 4: " if sealed else "loses frames 4-5 of 7"):
        decode_clip(damaged)
    result = decode_clip(damaged, salvage=True)
    assert result.lost == (range(4, 6),) and torch.equal(result.frames, small(codec).frames[[0, 1, 2, 3, 3, 3, 6]])


def test_a_key_frame_that_is_no_h264_is_refused():
    header, contents = records(small("progressive").received)
    parts = [pack_record(number, b"\x65junk" if number == 0 else each) for number, each in enumerate(contents)]
    with pytest.raises(DmvcError, match=r"frame 0: .*H\.264 does not decode"):
        decode_clip(pack_header(header) + b"".join(parts))


@pytest.mark.parametrize("codec", CODECS)
def test_mutations_with_valid_checksums_end_in_a_result_or_one_error(codec):
    received = decode_clip(encode_clip(SMALL[:2, :, :8, :8], codec)).received
    (header, contents), rng, refused = records(received), random.Random(0), 0
    for _ in range(12):
        parts = [bytearray(pack_header(header)[5:-4]), *map(bytearray, contents)]
        part = rng.choice(parts)
        part[rng.randrange(len(part))] ^= 1 << rng.randrange(8)
        head = received[:5] + parts[0] + zlib.crc32(parts[0]).to_bytes(4)
        try:
            decode_clip(head + b"".join(pack_record(n, bytes(each)) for n, each in enumerate(parts[1:])))
        except DmvcError:
            refused += 1
    assert refused > 3


def test_frames_stream_through_both_ends(tmp_path):
    taken, lag = [], []

    def camera():
        for number in range(40):
            taken.append(number)
            yield torch.full((1, 8, 8), number, dtype=torch.uint8)

    def watched():
        for frame in camera():
            lag.append(len(taken) - len(shown))
            yield frame

    size = encode_clip(camera(), "em", gop=2, output=(path := tmp_path / "buffer.dmvc"))
    taken, shown = [], []
    result = decode_clip(path, [watched()], output=tmp_path / "out.y4m", on_frame=shown.append)
    assert size == path.stat().st_size and (result.frames, result.received) == (None, None)
    assert len(shown) == 40 and max(lag) <= 4


def test_planes_stay_in_the_clips_own_range():
    luma, chroma = np.full((1, 16, 16), 235, np.uint8), np.full((2, 8, 8), 128, np.uint8)
    white = HeldClip("white", Playback(), [[luma, chroma]])
    for gray in (False, True):
        result, (frame,) = decoded(encode_clip(white, quality=90, gray=gray))
        assert frame.planes[0].unique().tolist() == [235] and result.frames.unique().tolist() == [255]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: encode_clip(SMALL, "geometric"), "codes no clips"),
        (lambda: encode_clip(SMALL, gop=0), "GOP must be a whole number from 1 to 512"),
        (lambda: encode_clip(SMALL, table="flat"), "table does not apply to the pyramid"),
        (lambda: encode_clip(SMALL, "em", table="annex-k", domain="pixel"), "its table is flat"),
        (lambda: encode_clip(SMALL, frame_rate="1/0"), "frame rate must be above 0"),
        (lambda: encode_clip(SMALL, size=(4, 4)), "only for a raw"),
        (lambda: encode_clip("clip.yuv", size="176"), "a size is WxH"),
        (lambda: encode_clip([]), "has no frames"),
        (lambda: encode_clip(7), "is no clip"),
        (lambda: encode(SMALL), "use encode_clip"),
        (lambda: decode(encode_clip(SMALL)), "use decode_clip"),
        (
            lambda: decode(encode(SMALL[0], "em"), options=DecodeOptions(motion="zero")),
            "--motion does not apply to a picture",
        ),
        (lambda: decode_clip(encode(SMALL[0])), "holds a picture"),
        (lambda: decode_clip(encode_clip(SMALL), SMALL[:6]), "too short: it has 6 frame"),
        (lambda: decode_clip(encode_clip(SMALL), SMALL[..., 1:]), "23x16, not the coded 24x16"),
        (lambda: decode_clip(encode_clip(SMALL), options=DecodeOptions(motion="zero")), "does not apply"),
        (lambda: decode_clip(encode_clip(SMALL, "em"), batch=2), "batch does not apply"),
        (lambda: decode_clip(encode_clip(SMALL, "em"), options=DecodeOptions(search=(2, 5))), "must include 0"),
        (lambda: decode_clip(small("progressive").received, prior="stereo-1"), "prior motion-1, not with stereo-1"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(DmvcError, match=message):
        call()
