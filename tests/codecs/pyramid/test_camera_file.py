"""The camera's file as a compressed picture: its coder, its damage, and the ways to decode it or a part of it."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from containers import unpack
from hypothesis import given
from hypothesis import strategies as st
from scenery import clip, psnr, seeded, texture, views

import dmvc_torch
from dmvc_torch import (
    DmvcError,
    DmvcNotice,
    decode,
    decode_batch,
    decode_clip,
    decode_plain,
    decode_rig,
    encode,
    encode_clip,
)
from dmvc_torch.codecs.pyramid.level_coder import decode_level, encode_level
from dmvc_torch.exchange import side_information
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.packing import Sparse

TARGET, LEFT = views(61, 90, (5, -1), channels=3)
CLIP = clip(3, 24, 34, channels=3)
GOLDEN = Path(__file__).parents[2] / "golden"
FILE = encode(TARGET, quality=95)


@cache
def asked():
    return decode(FILE, [LEFT])


@cache
def asked_clip():
    return decode_clip(encode_clip(CLIP, gop=2))


def shown(file, **options):
    return torch.tensor(np.atleast_3d(decode_plain(file, **options))).permute(2, 0, 1)


def random_level(rng, shape, share, size):
    """Its indices cluster, and keep their signs along the rows."""
    sizes = rng.geometric(1 / size, shape) * (rng.random(shape) < 2 * share * rng.random(shape[1])[:, None])
    return Sparse.of((np.minimum(sizes, 2**14 - 1) * np.sign(rng.normal(size=shape).cumsum(2)).astype(int)).ravel())


@given(
    st.sampled_from([3, 9]),
    st.tuples(st.integers(1, 45), st.integers(1, 45)),
    st.sampled_from([0, 0.002, 0.05, 0.3, 9]),
    st.sampled_from([1, 1.5, 30, 9000]),
    st.booleans(),
)
def test_a_level_comes_back_from_its_bytes(bands, size, share, magnitude, has_parents):
    rng, shape = np.random.default_rng(size), (bands, *size)
    level = random_level(rng, shape, share, magnitude)
    parents = random_level(rng, (9, *((side + 1) // 2 for side in size)), share, magnitude) if has_parents else None
    modes = Sparse.of(rng.integers(4, size=size[0]) * (rng.random(size[0]) < share)) if size[1] % 2 else None
    found, own = decode_level(encode_level(level, modes, parents, shape, 0), parents, shape, modes and modes.count)
    assert own is modes is None or np.array_equal(own.dense(), modes.dense())
    assert np.array_equal(found.places, level.places) and np.array_equal(found.values, level.values)


def test_the_contexts_save_bytes_and_the_file_is_about_what_a_decoder_receives_alone():
    shape = 3, 60, 80
    level = random_level(np.random.default_rng(0), shape, 0.4, 2)
    level = Sparse.of(level.dense() * (np.arange(level.count) % 80 < 30))
    with_contexts, without = (encode_level(level, None, None, shape, in_all) for in_all in (0, 2**30))
    assert len(with_contexts) < 0.9 * len(without) and len(FILE) < 1.25 * len(decode(FILE).received)


@given(
    st.integers(0, 5),
    st.lists(st.tuples(st.integers(0, 9999), st.integers(1, 255)), min_size=1, max_size=3),
    st.booleans(),
)
def test_a_wrong_level_with_right_checksums_is_refused(place, changes, cut):
    levels = list((stream := unpack(FILE)).levels)
    data = bytearray(levels[place])
    for position, change in changes:
        data[position % len(data)] ^= change
    levels[place] = bytes(data[: len(data) // (1 + cut)])
    try:
        found = decode_plain(pack(replace(stream, levels=tuple(levels))))
    except DmvcError:
        return
    assert np.array_equal(found, decode_plain(FILE))


@given(st.integers(5, len(FILE) - 1), st.integers(0, 255))
def test_a_cut_or_damaged_file_is_refused_or_gives_the_levels_that_are_whole(place, change):
    broken = FILE[:place] + (bytes([FILE[place] ^ change]) + FILE[place + 1 :] if change % 2 else b"")
    with pytest.raises(DmvcError, match=r"damaged|cut short"):
        decode_plain(broken)
    whole, before = unpack(FILE).levels, len(FILE) - 4
    starts = [before := FILE.rindex(level, 0, before) for level in whole[::-1]][::-1]
    try:
        levels = unpack(broken, salvage=True).levels
    except DmvcError:
        assert place < starts[3]
        return
    kept = levels.index(None)
    assert levels[:kept] == whole[:kept] and (place < starts[kept] + len(whole[kept]) + 4 or kept < 3)


def test_lost_levels_are_predicted_from_a_reference():
    cut = FILE[: len(FILE) // 2]
    with pytest.warns(DmvcNotice, match="it loses level"):
        plain = shown(cut, salvage=True)
    result, again = decode_batch([cut, cut], [[LEFT], [LEFT]], salvage=True)
    assert "level 1" in result.unverified and again.unverified == result.unverified
    assert psnr(TARGET, result.image) > psnr(TARGET, plain) + 2 > 22
    with pytest.raises(DmvcError, match="all verified"):
        result.standalone  # noqa: B018


def test_every_decoder_writes_the_cameras_file_again():
    other, budgeted = encode(LEFT, quality=95), encode(TARGET, budget_from=asked().received, margin=0.3)
    with dmvc_torch.serve({"view": FILE}) as camera:
        results = asked(), *(decode(each, [LEFT]) for each in (asked().received, budgeted, camera.urls["view"]))
    assert {each.standalone for each in results} == {FILE}
    assert [each.standalone for each in decode_rig([FILE, other])] == [FILE, other]
    assert asked_clip().standalone == decode_clip(asked_clip().received).standalone == encode_clip(CLIP, gop=2)


def test_streams_of_earlier_releases_give_todays_file():
    old, views_ = GOLDEN / "1-pyramid-colour.buffer.dmvc", [GOLDEN / "left.png", GOLDEN / "right.png"]
    file, received = (
        encode(GOLDEN / "target.png", quality=unpack(old.read_bytes()).header.quality, adaptive=False),
        GOLDEN / "1-pyramid-colour.received.dmvc",
    )
    assert decode(received, views_[: len(unpack(received.read_bytes()).receipt.fingerprints)]).standalone == file
    assert decode(old, rate=False).standalone == file and np.array_equal(decode_plain(old), decode_plain(file))


def test_a_look_gives_the_same_pictures_with_no_belief_propagation(monkeypatch):
    files = [encode(each[:, :32, :48]) for each in (TARGET, LEFT)]
    expected = asked().image, asked_clip().frames, *(each.image for each in decode_rig(files))
    monkeypatch.setattr("dmvc_torch.codecs.pyramid.words.decode_words", None)
    result, (same, _) = decode(FILE, [LEFT], rate=False), decode_batch([FILE] * 2, [LEFT] * 2, rate=False)
    frames, rig = decode_clip(asked_clip().standalone, rate=False).frames, decode_rig(files, rate=False)
    assert all(map(torch.equal, expected, (result.image, frames, *(each.image for each in rig))))
    assert (result.received, result.requests) == (FILE, 0) and psnr(same.image, result.image) > 60


def test_a_look_at_a_clip_loses_only_the_frame_that_is_damaged():
    data = bytearray(encode_clip(CLIP, gop=2))
    data[len(data) // 4] ^= 1
    assert decode_clip(bytes(data), salvage=True, rate=False).lost == (range(1),)
    with pytest.warns(DmvcNotice, match="loses frame 0$"):
        assert np.array_equal(decode_plain(bytes(data), salvage=True)[1:], decode_plain(encode_clip(CLIP, gop=2))[1:])


@pytest.mark.parametrize("scale", [2, 16])
def test_a_scale_asks_for_fewer_bytes_and_gives_the_means_of_squares(scale):
    with dmvc_torch.serve({"view": FILE}) as camera:
        result = decode(camera.urls["view"], [LEFT], scale=scale)
    assert psnr(torch.nn.functional.avg_pool2d(TARGET.float(), scale, ceil_mode=True), result.image) > 38 - scale
    others = decode(result.received, [LEFT]), decode(asked().received, [LEFT], scale=scale)
    assert all(torch.equal(result.image, each) for each in (*(own.image for own in others), shown(FILE, scale=scale)))
    assert len(decode(FILE, [LEFT], scale=scale).received) < len(asked().received) / (scale / 2) ** 0.5
    with pytest.raises(DmvcError, match=f"received at --scale {scale}"):
        decode(result.received, [LEFT], scale=1)
    with pytest.raises(DmvcError, match="does not tell what a picture needs"):
        encode(TARGET, budget_from=result.received)


def test_a_wrong_word_that_passes_its_short_crc_is_caught_at_a_scale_too(monkeypatch):
    real, calls = side_information.to_symbols, []
    monkeypatch.setattr(
        side_information, "to_symbols", lambda *given: calls.append(0) or real(*given).roll(int(len(calls) == 3))
    )
    result = decode(FILE, [LEFT], scale=4)
    assert unpack(result.received).crc_bits == 32 and torch.equal(result.image, shown(FILE, scale=4))


def test_clips_and_rigs_have_scales_too():
    file = asked_clip().standalone
    small, expected = decode_clip(file, scale=4), torch.tensor(decode_plain(file, scale=4)).permute(0, 3, 1, 2)
    for result in (small, decode_clip(small.received), decode_clip(asked_clip().received, scale=4)):
        assert result.shape == (3, 3, 6, 9) and torch.equal(result.frames, expected)
    rig = decode_rig([FILE, encode(LEFT, quality=95)], scale=4)
    assert torch.equal(decode_rig([each.received for each in rig])[0].image, shown(FILE, scale=4))


def test_a_limit_is_kept_and_more_bytes_give_a_better_picture():
    whole, qualities = len(asked().received), []
    for most in (whole // 4, whole * 2 // 3):
        result = decode(FILE, [LEFT], max_bytes=most)
        assert len(result.received) <= most and result.unverified
        assert torch.equal(decode(result.received, [LEFT]).image, result.image)
        qualities.append(psnr(TARGET, result.image))
    result = decode(FILE, [LEFT], max_bytes=2 * whole)
    assert 20 < qualities[0] < qualities[1] and torch.equal(result.image, asked().image) and result.standalone == FILE


@pytest.mark.parametrize(
    ("picture", "decibels"),
    [(TARGET, 38), (torch.randint(256, (3, 48, 48), generator=seeded(), dtype=torch.uint8), 35), (0 * LEFT, 55)],
)
def test_a_psnr_is_reached_by_the_plain_picture_and_by_the_restored_one(picture, decibels):
    """The restorer alone would lose it on noise, and on black with a wrong reference."""
    file = encode(picture, psnr=decibels)
    result, quality = decode(file, [LEFT]), unpack(file).header.quality
    assert min(psnr(picture, each) for each in (shown(file), result.image)) >= decibels and result.standalone == file
    assert quality == 1 or psnr(picture, shown(encode(picture, quality=quality - 1))) < decibels


def test_a_psnr_leaves_the_restorer_its_gain():
    target, left = (each // 64 * 80 for each in views(96, 128, (4, 0), channels=3))
    file = encode(target, psnr=30)
    assert psnr(target, decode(file, [left], rate=False).image) > psnr(target, shown(file)) + 1


def test_the_ways_to_decode_run_on_another_device(gpu):
    file = encode(TARGET[:, :24, :32], psnr=40)
    for way in ({"rate": False}, {"scale": 2}, {"max_bytes": len(file) // 2}):
        found, expected = (decode(file, [LEFT[:, :24, :32]], device=each, **way).image for each in (gpu, "cpu"))
        assert found.device == gpu and psnr(found.cpu(), expected) > 45


def test_each_frame_of_a_clip_reaches_a_psnr():
    frames = torch.stack([texture(32, 40), torch.randint(256, (1, 32, 40), generator=seeded()).byte()])
    assert min(map(psnr, frames, decode_clip(encode_clip(frames, psnr=36), rate=False).frames)) >= 36


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: encode(TARGET, psnr=70), r"reaches only 4\d.\d\d dB"),
        (lambda: encode(TARGET, psnr=float("nan")), "between 0 and 100"),
        (lambda: encode(TARGET, quality=50, psnr=30), "--quality does not apply to --psnr"),
        (lambda: encode(TARGET, "em", psnr=30), "--psnr does not apply to the em codec"),
        (lambda: decode(FILE, scale=3), "one of 1, 2, 4, 8, 16"),
        (lambda: decode(FILE, max_bytes=20), "20 bytes are too few"),
        (lambda: decode(encode(0 * TARGET + 128), max_bytes=20), "20 bytes are too few"),
        (lambda: decode(asked().received, [LEFT], max_bytes=99), "does not apply to a received stream"),
        (lambda: decode_plain(asked().received), "not a received stream"),
        (lambda: decode_plain(FILE + b"x"), "1 stray byte"),
    ],
)
def test_bad_input_gets_one_line(work, cause):
    with pytest.raises(DmvcError, match=cause):
        work()
