"""No feedback: budgets that follow the picture, and the one reply that completes what fell short."""

from functools import cache

import pytest
import torch
from containers import unpack
from scenery import clip, psnr, texture, views

from dmvc_torch import (
    DmvcError,
    ShortfallError,
    complete,
    decode,
    decode_batch,
    decode_clip,
    decode_rig,
    encode,
    encode_clip,
    reply,
)

TARGET, LEFT = views(64, 96, (7, -2), channels=3)
OTHER = texture(64, 96, 3, seed=7)


@cache
def earlier():
    return decode(encode(TARGET, quality=95), [LEFT]).received


def test_a_budget_decodes_without_requests_and_has_its_coarsest_levels_whole():
    target, reference = TARGET.flip(1), LEFT.flip(1)
    result = decode(sent := encode(target, budget_from=earlier(), margin=0.15), [reference])
    assert (result.requests, result.received, result.standalone) == (0, sent, file := encode(target, quality=95))
    assert unpack(sent).levels[1] is not None and None in unpack(sent).levels and len(sent) < 0.8 * len(file)


def test_a_budget_is_never_much_more_than_the_cameras_file_which_cannot_fail():
    sent, file = (
        encode(plain := OTHER // 4, budget_from=decode(encode(TARGET, quality=95)).received),
        encode(plain, quality=95),
    )
    assert len(sent) <= len(file) + 4 and decode(sent).standalone == file


def test_a_busier_picture_gets_more_parity_and_a_very_different_one_is_sent_whole():
    target, left = views(128, 160, (3, 0), channels=3)
    before = decode(encode(target, quality=100), [left // 8 * 8]).received
    earlier_bits = unpack(before).words[-4].parity.size
    busy = unpack(encode((1.25 * target.float() - 32).clamp(0, 255).byte(), budget_from=before, margin=0))
    same = unpack(encode(target, budget_from=before, margin=0))
    assert busy.words[-4].parity.size > 1.1 * earlier_bits > 1.05 * same.words[-4].parity.size > 0
    assert None not in unpack(encode(target // 3, budget_from=before, margin=0)).levels
    with pytest.raises(DmvcError, match="the margin is a share from 0 to 10"):
        encode(target // 3, budget_from=before, margin=-1)


def test_after_a_cut_one_reply_completes_the_picture():
    sent, file = encode(OTHER, budget_from=earlier()), encode(OTHER, quality=95)
    with pytest.raises(ShortfallError, match=r"too little parity.*\(level") as caught:
        decode(sent, [LEFT])
    guess, (failed, _) = decode(sent, [LEFT], salvage=True), decode_batch([sent, sent], [LEFT, LEFT])
    assert guess.unverified and psnr(OTHER, guess.image) > 12
    assert guess.request == failed.request == caught.value.request and len(guess.request) < 20
    answer = reply(file, guess.request)
    assert decode(complete(sent, answer), [LEFT]).standalone == file and len(answer) < len(file)
    for work, cause in (
        (lambda: reply(encode(TARGET, quality=95), guess.request), "about another picture"),
        (lambda: reply(sent, guess.request), "form of the file is budgeted"),
        (lambda: reply(file, answer), "a reply, not a request"),
        (lambda: complete(encode(TARGET, budget_from=earlier()), answer), "from another picture's file"),
        (lambda: complete(sent, answer[:-9]), "cut short or damaged"),
    ):
        with pytest.raises(DmvcError, match=cause):
            work()


def test_one_reply_from_each_camera_completes_a_rig():
    before = [each.received for each in decode_rig([encode(each, quality=95) for each in (TARGET, LEFT)])]
    sent = [encode(view, budget_from=own) for view, own in zip((OTHER, LEFT), before, strict=True)]
    files = [encode(view, quality=95) for view in (OTHER, LEFT)]
    outcomes = zip(sent, files, decode_rig(sent), strict=True)
    whole = [complete(own, reply(file, found.request)) if found.request else own for own, file, found in outcomes]
    assert whole != sent and [each.standalone for each in decode_rig(whole)] == files


@pytest.mark.parametrize("low_delay", [False, True])
def test_one_reply_completes_a_clip_and_holds_only_the_frames_that_depend_on_the_cut(low_delay, tmp_path):
    frames = clip(7, 48, 64, speed=(0, 0))
    before = decode_clip(encode_clip(frames[:4], quality=95, gop=3), low_delay=low_delay).received
    frames[1] = texture(48, 64, seed=5)
    sent = encode_clip(frames, budget_from=before, margin=0.3, save_standalone=tmp_path / "kept.dmvc")
    with pytest.raises(ShortfallError, match="frame 1") as caught:
        decode_clip(sent, low_delay=low_delay)
    answer, file = reply(tmp_path / "kept.dmvc", caught.value.request), encode_clip(frames, quality=95, gop=3)
    assert decode_clip(complete(sent, answer), low_delay=low_delay).standalone == file and len(answer) < len(file) / 2


def test_one_reply_from_each_camera_completes_a_rig_of_clips():
    clips = [torch.stack(views(32, 48, *((4 * side - n, 0) for n in range(3)))[1:]) for side in range(3)]
    before = [each.received for each in decode_rig([encode_clip(each, quality=95, gop=2) for each in clips])]
    clips[1][0] = texture(32, 48, seed=5)
    files = [encode_clip(each, quality=95, gop=2) for each in clips]
    sent = [encode_clip(own, budget_from=each) for own, each in zip(clips, before, strict=True)]
    outcomes = decode_rig(sent)
    assert isinstance(outcomes[1], ShortfallError)
    each = zip(sent, files, outcomes, strict=True)
    whole = [complete(own, reply(file, found.request)) if found.request else own for own, file, found in each]
    assert [each.standalone for each in decode_rig(whole)] == files
