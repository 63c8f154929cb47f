import itertools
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
from scenery import clip, psnr, seeded, views

import dmvc_torch
from dmvc_torch import DmvcError, decode_clip, decode_rig, encode_clip
from dmvc_torch.codecs.clip_inputs import HeldClip
from dmvc_torch.codecs.pyramid import analysis, kernels
from dmvc_torch.codecs.pyramid.camera_transform import NUMPY, find_frame_indices
from dmvc_torch.codecs.pyramid.clips import camera_decoder, schedule
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.media.playback import Playback
from dmvc_torch.streams.clip_container import pack_group, pack_header, pack_record, read_clip
from dmvc_torch.streams.stream import Header

CLIP = clip(7, 48, 64)
STEREO = [torch.stack(views(48, 64, *((6 * side - 2 * n, -n) for n in range(3)))[1:]) for side in range(3)]


@cache
def buffer():
    return encode_clip(CLIP, "pyramid", 60, gop=4)


@cache
def decoded(low_delay=False):
    frames = []
    return decode_clip(buffer(), low_delay=low_delay, on_frame=frames.append), frames


def without(stream, *lost):
    with read_clip(stream, CODECS) as reader:
        records = enumerate(content for gop in reader.gops() for content in gop.records.values())
        return pack_header(reader.header) + b"".join(pack_record(*each) for each in records if each[0] not in lost)


def random_frame(height, width, colour, seed=0):
    generator = np.random.default_rng(seed)
    shapes = [(1, height, width), (2, -(-height // 2), -(-width // 2))][: 1 + colour]
    return [generator.integers(0, 256, shape, np.uint8) for shape in shapes]


def test_frames_between_key_frames_are_cheap_and_show_their_motion():
    result, frames = decoded()
    assert [each.number for each in frames] == [*range(7)] and [each.number for each in frames if each.key] == [0, 4]
    assert psnr(CLIP, result.frames) > 33 and max(each.bytes for each in frames[1:4]) < frames[0].bytes / 2
    assert frames[2].motion.flatten(1).median(1).values.round().tolist() == [4, 2]


@pytest.mark.parametrize("low_delay", [False, True])
def test_a_received_clip_replays_in_its_own_order_with_the_other_engine(low_delay, monkeypatch):
    result = decoded(low_delay)[0]
    monkeypatch.setenv("DMVC_ENGINE", "tensor")
    again = decode_clip(result.received)
    assert psnr(result.frames, again.frames) > 60 and (again.requests, again.received) == (0, result.received)


def test_low_delay_needs_more_bytes_and_cannot_replay_a_hierarchy():
    assert decoded(True)[0].received_bytes > decoded()[0].received_bytes
    with pytest.raises(DmvcError, match="received without --low-delay"):
        decode_clip(decoded()[0].received, low_delay=True)


def test_low_delay_writes_each_frame_before_it_asks_a_camera_for_the_next(tmp_path, monkeypatch):
    target, sizes, receive = tmp_path / "out.yuv", [], camera_decoder.CameraDecoder.receive

    def watched(self, *arguments):
        sizes.append(target.stat().st_size if target.exists() else 0)
        receive(self, *arguments)

    monkeypatch.setattr(camera_decoder.CameraDecoder, "receive", watched)
    with dmvc_torch.serve({"clip": encode_clip(CLIP[:4, :, :16, :16], "pyramid", gop=3)}) as served:
        result = decode_clip(served.urls["clip"], output=target, low_delay=True)
    assert sizes == [0, 384, 768, 1152] and result.round_trips > 4


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([schedule.hierarchy, schedule.low_delay]))
def test_an_order_takes_each_frame_once_and_after_its_references(gop, length, order):
    length, last = min(length, gop), length <= gop
    known = {0} if last else {0, gop}
    for group in order(gop, length, last):
        assert known >= set(group.sides[0]) and group.frames[0] not in known
        assert order is schedule.hierarchy or max(group.sides[0]) < group.frames[0]
        known.add(group.frames[0])
    assert known == set(range(length + (not last)))


@pytest.mark.parametrize(
    ("height", "width", "colour"), [(1, 1, True), (5, 2, False), (37, 51, True), (130, 96, False), (75, 4201, True)]
)
def test_the_compiled_camera_gives_the_bytes_of_numpy(height, width, colour):
    frame = random_frame(height, width, colour)
    for quality in (1, 45, 100):
        header, layout = (
            Header(CODECS["pyramid"], width, height, colour, quality, 0),
            Layout.of_frame(width, height, colour, quality, False),
        )
        first, second = (
            pack_group(find_frame_indices(frame, layout, each).file(header)) for each in (NUMPY, kernels.COMPILED)
        )
        assert first == second


def test_the_tensor_counterpart_finds_a_frames_indices():
    frame, layout = random_frame(40, 56, True), Layout.of_frame(56, 40, True, 50, True)
    planes = analysis.from_frame([torch.tensor(each[None]).float() for each in frame]) / layout.step
    counterpart = analysis.quantise(analysis.decompose(planes, layout.levels))
    low, *levels = (each.dense() for each in find_frame_indices(frame, layout).levels)
    same = [
        each.flatten()[: len(own)].numpy() == own for each, own in zip(counterpart.details[::-1], levels, strict=True)
    ]
    assert np.concatenate(same).mean() > 0.999 and np.array_equal(counterpart.low.flatten(), low)
    assert not counterpart.details[0][0, 1:].any()


@pytest.mark.parametrize(("height", "width"), [(1, 1), (9, 15)])
def test_a_clips_own_planes_come_back_at_any_size(height, width, device):
    frames, found = [random_frame(height, width, True, seed) for seed in range(3)], []
    stream = encode_clip(HeldClip("clip", Playback(range=1, matrix=1), frames), "pyramid", 100, gop=2)
    decode_clip(stream, on_frame=found.append, device=device)
    for own, each in zip(frames, found, strict=True):
        assert all(psnr(torch.tensor(a), b) > 36 and a.shape == b.shape for a, b in zip(own, each.planes, strict=True))


def test_a_cut_a_flash_and_a_frozen_camera_only_cost_rate():
    frames = torch.stack([CLIP[0], CLIP[0], (CLIP[2] * 1.6).clamp(max=255).byte(), CLIP[3].flip(1, 2), 0 * CLIP[0]])
    result = decode_clip(encode_clip(frames, "pyramid", 60, gop=4))
    assert min(map(psnr, frames, result.frames)) > 28


@pytest.mark.parametrize(
    ("low_delay", "record", "lost"),
    [
        (False, 1, [1]),
        (False, 2, [1, 2, 3]),
        (False, 4, [1, 2, 3, 4, 5, 6]),
        (True, 2, [2, 3]),
        (True, 0, [0, 1, 2, 3]),
    ],
)
def test_damage_loses_only_the_frames_that_lean_on_it(low_delay, record, lost):
    whole = decoded(low_delay)[0]
    with pytest.raises(DmvcError, match=rf"it loses frames? {lost[0]}(-{lost[-1]})? of 7; --salvage"):
        decode_clip(damaged := without(whole.received, record))
    result, kept = decode_clip(damaged, salvage=True), [n for n in range(7) if n not in lost]
    assert [*itertools.chain(*result.lost)] == lost and torch.equal(result.frames[kept], whole.frames[kept])


def test_a_wrong_word_that_passes_a_short_crc_is_asked_for_again(monkeypatch):
    monkeypatch.setattr(camera_decoder, "_CRC_BITS", 1)
    result = decode_clip(buffer())
    assert torch.equal(result.frames, decoded()[0].frames)
    assert torch.equal(decode_clip(result.received).frames, result.frames)


def test_a_budget_from_an_earlier_clip_needs_no_feedback():
    later = clip(7, 48, 64, seed=1)
    stream = encode_clip(later, budget_from=decoded()[0].received, margin=0.4)
    result = decode_clip(stream)
    assert (result.requests, result.received) == (0, stream) and psnr(later, result.frames) > 33
    assert len(stream) < 3 * len(decoded()[0].received)


def test_a_short_budget_names_its_frame_and_salvage_guesses_it():
    later = CLIP[:5].clone()
    later[1] = torch.randint(256, later[1].shape, generator=seeded())
    stream = encode_clip(later, budget_from=decoded()[0].received)
    with pytest.raises(DmvcError, match="too little parity for these references: frame 1"):
        decode_clip(stream)
    assert decode_clip(stream, salvage=True).lost == (range(1, 2),)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"gop": 8}, "the GOP is 8, but 4"),
        ({"quality": 30}, "the quality is 30, but 60"),
        ({"clip": CLIP[..., :32]}, "the size is 32x48, but 64x48"),
        ({"codec": "em"}, "--budget-from does not apply to the em codec"),
        ({"margin": -1}, "the margin is a share"),
    ],
)
def test_a_budget_must_fit_its_clip(change, cause):
    with pytest.raises(DmvcError, match=cause):
        encode_clip(**{"clip": CLIP, "budget_from": decoded()[0].received} | change)


@cache
def rig_buffers():
    return [encode_clip(each, "pyramid", 60, gop=2) for each in STEREO]


@cache
def pair():
    return decode_rig({"left": rig_buffers()[0], "right": rig_buffers()[1]})


def test_cameras_together_need_fewer_bytes_and_replay_only_together():
    apart, again = [*map(decode_clip, rig_buffers()[:2])], decode_rig([each.received for each in pair()[::-1]])[::-1]
    assert sum(each.received_bytes for each in pair()) < 0.9 * sum(each.received_bytes for each in apart)
    for own, together, alone, replayed in zip(STEREO, pair(), apart, again, strict=False):
        assert psnr(own, together.frames) > psnr(own, alone.frames) and torch.equal(together.frames, replayed.frames)
    with pytest.raises(DmvcError, match="received together with right"):
        decode_clip(pair()[0].received)


def test_another_cameras_clip_helps_key_frames_too():
    frames = []
    result = decode_clip(rig_buffers()[0], [STEREO[1]], on_frame=frames.append)
    assert frames[0].bytes < 0.6 * decoded()[1][0].bytes
    with pytest.raises(DmvcError, match="frame 2: a reference's frames are not those"):
        decode_clip(result.received, [STEREO[1][[0, 1, 1]]])


def test_a_rig_goes_on_without_a_damaged_camera_and_with_one_that_is_late():
    late = encode_clip(STEREO[2][1:], "pyramid", 50, gop=2)
    results = decode_rig({"a": without(rig_buffers()[0], 1), "b": rig_buffers()[1], "c": late, "d": rig_buffers()[0]})
    assert "camera a: the stream is damaged: it loses frame 1" in str(results[0])
    assert [each.shape[0] for each in results[1:]] == [3, 2, 3] and psnr(STEREO[2][1:], results[2].frames) > 31
    again = decode_rig([each.received for each in results[1:]])
    assert all(torch.equal(a.frames, b.frames) for a, b in zip(again, results[1:], strict=True))


def test_the_command_decodes_a_rig_of_clips_into_a_folder(command, assert_refused):
    for name, data in zip(("left", "right"), rig_buffers(), strict=False):
        Path(f"{name}.dmvc").write_bytes(data)
    Path("long.dmvc").write_bytes(buffer())
    Path("still.dmvc").write_bytes(dmvc_torch.encode(CLIP[0], "pyramid"))
    assert_refused(command, "decode left.dmvc long.dmvc --together -o out", "the GOP is 2 in left, and 4 in long")
    assert_refused(command, "decode left.dmvc still.dmvc --together -o out", "holds a clip, and still.dmvc a picture")
    assert_refused(command, "decode left.dmvc right.dmvc --together -o out --format png", "cannot write a clip as")
    status, out, _ = command("decode left.dmvc right.dmvc --together -o out --save-received out --json")
    assert status == 0 and json.loads(out)["received_bytes"] == sum(each.received_bytes for each in pair())
    assert sorted(path.name for path in Path("out").iterdir()) == ["left.dmvc", "left.y4m", "right.dmvc", "right.y4m"]
    assert json.loads(command("info out/left.dmvc --json")[1])["rig"] == "left, right"


def test_a_camera_encodes_raw_video_and_pictures_without_torch_ffmpeg_or_numba(command):
    Path("clip.yuv").write_bytes(b"".join(each.tobytes() for each in random_frame(16, 16, True)) * 2)
    script = (
        "import sys; sys.modules.update(torch=None, av=None, numba=None); import dmvc_torch, numpy;"
        "from dmvc_torch.cli import main; dmvc_torch.encode_clip([numpy.ones((9, 9, 3), 'uint8')], 'pyramid');"
        "sys.exit(main('encode clip.yuv --size 16x16 --codec pyramid -o clip.dmvc'.split()))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    assert Path("clip.dmvc").read_bytes() == encode_clip("clip.yuv", "pyramid", size="16x16")


def test_a_long_clip_keeps_more_of_each_words_crc(monkeypatch):
    monkeypatch.setattr("dmvc_torch.codecs.pyramid.clips.camera_decoder._FEW_FRAMES", 1)
    result = decode_clip(encode_clip(clip(3, 16, 16)))
    with read_clip(result.received, CODECS) as reader:
        assert reader.header.receipt.crc_bits == 8 + 2
    assert torch.equal(decode_clip(result.received).frames, result.frames)
