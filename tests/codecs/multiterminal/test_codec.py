import json
import os
import random
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import av
import numpy as np
import pytest
import torch
from containers import read_clip
from h264_pairs import follow, render_examples
from scenery import clip, psnr, seeded, stereo_clip, x264

import dmvc_torch
from dmvc_torch import DmvcError, DmvcNotice, decode_clip, encode_clip
from dmvc_torch.codecs.multiterminal import SyntaxSection, layout, syndromes
from dmvc_torch.codecs.multiterminal.h264 import stream, transform
from dmvc_torch.codecs.multiterminal.h264.player import Player
from dmvc_torch.codecs.multiterminal.residual_prior import Restorer
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.media.video import open_clip
from dmvc_torch.streams.clip_container import pack_group, pack_header, pack_record, unpack_group
from dmvc_torch.transform.resampling import repeated

CODEC, SETTINGS = "multiterminal", "qp=27:partitions=all"
FRAMES = stereo_clip(4, 80, 112)


@cache
def cameras():
    return [x264(each, SETTINGS) for each in FRAMES]


@cache
def buffer(**options):
    return encode_clip(cameras()[1], CODEC, **options)


@cache
def decoded():
    return decode_clip(buffer(), [cameras()[0]])


def played(data):
    player = Player()
    return torch.tensor(np.stack([player.decode(each.parsed_from)[0][0] for each in stream.parse([data], "it")]))


def records(data):
    with read_clip(data) as reader:
        return reader.header, [gop.records[(0,)] for gop in reader.gops()]


def packed(header, contents):
    return pack_header(header) + b"".join(map(pack_record, range(len(contents)), contents))


def test_the_stream_is_rebuilt_byte_for_byte_from_fewer_bytes():
    result, right = decoded(), cameras()[1]
    assert result.h264 == right and result.received_bytes == len(result.received) < 0.96 * len(right)
    assert result.bits.vectors > 0 and result.bits.residual > 0 and result.bits.h264 == 8 * len(right)
    again = decode_clip(result.received, [cameras()[0]])
    assert (again.h264, again.received, again.requests) == (right, result.received, 0)
    assert torch.equal(again.frames, result.frames)


def test_the_left_camera_lowers_the_rate_and_another_scene_only_costs_rate():
    alone, misled = (decode_clip(buffer(), each) for each in ([], [clip(4, 80, 112, seed=3)]))
    assert alone.h264 == misled.h264 == cameras()[1]
    assert decoded().received_bytes < 0.96 * min(alone.received_bytes, misled.received_bytes)
    assert misled.received_bytes < 1.08 * alone.received_bytes


def test_the_pictures_are_better_than_a_player_shows_them():
    luma = []
    decode_clip(buffer(independent=True), [cameras()[0]], on_frame=lambda frame: luma.append(frame.planes[0][0]))
    original = played(x264(FRAMES[1], "qp=1"))
    assert psnr(original, torch.stack(luma)) > psnr(original, played(cameras()[1])) + 0.3


def test_what_is_withheld_is_the_encoders_choice():
    vectors, nothing = decode_clip(buffer(vectors_only=True), [cameras()[0]]), decode_clip(buffer(independent=True))
    assert vectors.h264 == nothing.h264 == cameras()[1]
    assert vectors.bits.vectors > 0 == vectors.bits.residual
    assert nothing.received == buffer(independent=True) and nothing.requests == 0


@pytest.mark.parametrize(
    "settings",
    ["qp=30:ref=4:slices=3:keyint=3:partitions=all", "crf=20:slice-max-size=300:intra-refresh=1:keyint=3", "qp=2"],
)
def test_streams_of_other_settings_in_colour_and_with_a_crop(settings, monkeypatch):
    monkeypatch.setattr(layout, "_MOST_BLOCKS", 200)
    monkeypatch.setattr(layout, "_MOST_VECTORS", 16)
    frames = 2 if settings == "qp=2" else 5
    left, right = (x264(each[:frames, :, :54, :70], settings) for each in stereo_clip(5, 64, 96, channels=3))
    result = decode_clip(encode_clip(right, CODEC), [left])
    assert result.h264 == right and result.frames.shape == (frames, 3, 54, 70) and result.requests


def test_our_prediction_and_residual_give_the_decoded_frame():
    data = x264(FRAMES[1][:, :, :48, :64], "qp=24:ref=3:partitions=all:no-deblock=1")
    for example in follow([*stream.parse([data], "it")], played(data), None, played(data))[1:]:
        context = example.residual_stages[-1]
        rebuilt = (context.prediction + transform.inverse(context.indices * transform.steps(context.qp))).clamp(0, 255)
        assert (rebuilt - context.decoded)[repeated(context.kind != layout.INTRA, transform.SIDE)].abs().max() < 0.6


def test_the_restored_picture_stays_inside_the_bins():
    context = follow([*stream.parse([cameras()[1]], "it")][:2], played(cameras()[1]), None, FRAMES[1])[
        1
    ].residual_stages[-1]
    wild = Restorer()
    with torch.no_grad():
        wild.unet.leave.taps.bias.fill_(30)
        offset = transform.forward(wild(context) - context.prediction) / transform.steps(context.qp) - context.indices
    assert 1.5 < offset.movedim(1, -1)[context.coded].abs().max() < 1.61


def test_a_raw_clip_goes_through_x264_and_stays_grey_and_odd():
    frames = FRAMES[1][:3, :, :33, :47]
    result = decode_clip(encode_clip(frames, CODEC, 60, gop=2, frame_rate=12), [FRAMES[0][:3, :, :33, :47]])
    assert result.frames.shape == frames.shape and psnr(frames, result.frames) > 35 and result.frame_rate == 12
    pictures = [*stream.parse([result.h264], "it")]
    assert [each.slices[0].is_idr for each in pictures] == [True, False, True] and pictures[1].slices[0].qp == 25


def test_a_received_stream_keeps_its_rig():
    left, right = (each[:2, :, :48, :64] for each in FRAMES)
    rig = dmvc_torch.mrf.Rig.converging(100, 1, 30, (32, 24))
    first = decode_clip(encode_clip(right, CODEC), [left], calibration=rig)
    assert (
        decode_clip(first.received, [left]).h264
        == decode_clip(first.received, [left], calibration=rig).h264
        == first.h264
    )
    with pytest.raises(DmvcError, match="calibration is not the one"):
        decode_clip(first.received, [left], calibration=dmvc_torch.mrf.Rig())


def test_a_wrong_word_that_has_its_short_crc_starts_the_picture_again(monkeypatch):
    to_indices, calls = syndromes.to_indices, []

    def wrong_once(bits, planes):
        calls.append(planes)
        return to_indices(bits, planes) + (len(calls) == 1)

    right = x264(FRAMES[1][:2], SETTINGS)
    monkeypatch.setattr(syndromes, "to_indices", wrong_once)
    first = decode_clip(encode_clip(right, CODEC))
    assert first.h264 == right == decode_clip(first.received).h264


@pytest.mark.slow
def test_a_received_stream_replays_with_other_arithmetic(tmp_path):
    (tmp_path / "received.dmvc").write_bytes(decoded().received)
    (tmp_path / "left.h264").write_bytes(cameras()[0])
    line = ["decode", "received.dmvc", "--ref", "left.h264", "-o", "right.h264"]
    other = os.environ | {"ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41"}
    subprocess.run([Path(sys.executable).with_name("dmvc"), *line], cwd=tmp_path, env=other, check=True)
    assert (tmp_path / "right.h264").read_bytes() == cameras()[1]


def test_it_decodes_in_inference_mode():
    with torch.inference_mode():
        assert decode_clip(encode_clip(right := x264(FRAMES[1][:2], SETTINGS), CODEC)).h264 == right


def test_a_left_camera_that_differs_in_a_later_frame_is_named():
    left = FRAMES[0][:2, :, :32, :32].clone()
    received = decode_clip(encode_clip(FRAMES[1][:2, :, :32, :32], CODEC), [left]).received
    left[1, 0, 5, 5] ^= 8
    with pytest.raises(DmvcError, match="frame 1: the left camera's frame is not the one"):
        decode_clip(received, [left])


def test_records_that_were_changed_and_sealed_again_are_refused():
    header, contents = records(encode_clip(x264(FRAMES[1][:2, :, :32, :48], SETTINGS), CODEC))
    rng, second = random.Random(0), unpack_group(contents[1], header)[0]
    cases = [contents[::-1], [contents[0], pack_group(replace(second, words=second.words[1:]))]]
    for _ in range(12):
        outline = bytearray(second.section.coded)
        outline[rng.randrange(len(outline))] ^= 1 << rng.randrange(8)
        cases.append([contents[0], pack_group(replace(second, section=SyntaxSection(bytes(outline))))])
    for case in cases:
        with pytest.raises(DmvcError, match="damaged"):
            decode_clip(packed(header, case))


def test_training_examples_hold_the_truth_of_each_stage(monkeypatch):
    monkeypatch.setattr("h264_pairs._SIZE", (32, 64))
    examples = render_examples(lambda: 255 * torch.rand(3, 40, 40, generator=seeded()), Rng(3))
    for example in examples:
        for context in example.residual_stages[:-1]:
            known = int(context.bands)
            assert torch.equal(context.indices[0, :known], (example.true_indices * context.coded)[:known].float())
            assert not context.indices[0, known:].any()
    assert sum(len(each.residual_stages) > 1 for each in examples) > 3


@pytest.fixture
def run(command):
    left, right = (each[:3, :, :48, :64] for each in FRAMES)
    files = {
        "left": left,
        "right": right,
        "short": left[:2],
        "long": FRAMES[0][..., :48, :64],
        "narrow": left[..., :48],
    }
    for name, frames in files.items():
        Path(f"{name}.h264").write_bytes(x264(frames, SETTINGS))
    Path("high.h264").write_bytes(x264(right, profile=None))
    whole = Path("right.h264").read_bytes()
    Path("cut.h264").write_bytes(whole[:-20])
    Path("cut-left.h264").write_bytes(Path("left.h264").read_bytes()[:-20])
    Path("empty.h264").touch()
    Path("headless.h264").write_bytes(b"\0\0\1".join(unit for unit in whole.split(b"\0\0\1") if unit[:1] != b"\x65"))
    encode_clip("right.h264", CODEC, output="buffer.dmvc")
    Path("cut.dmvc").write_bytes(Path("buffer.dmvc").read_bytes()[:-30])
    return command


def test_the_commands_rebuild_the_stream_and_write_pictures(run):
    Path("calib.txt").write_text("cam0=[90 0 30; 0 90 24; 0 0 1]\ncam1=[90 0 33; 0 90 24; 0 0 1]\nbaseline=100")
    status, out, _ = run(
        "decode buffer.dmvc --ref left.h264 -o out.h264 --save-received r.dmvc --calib calib.txt --json"
    )
    figures = json.loads(out)
    assert status == 0 and Path("out.h264").read_bytes() == Path("right.h264").read_bytes()
    assert (figures["h264_bytes"], figures["received_bytes"]) == (
        Path("out.h264").stat().st_size,
        Path("r.dmvc").stat().st_size,
    )
    assert run("decode r.dmvc --ref left.h264 -o out.y4m")[0] == 0
    with open_clip(Path("out.y4m")) as shown:
        assert (shown.shape, len([*shown.frames]), shown.playback.frame_rate) == ((3, 48, 64), 3, 10)
    figures = json.loads(run("info r.dmvc --json")[1])
    assert (figures["codec"], figures["form"], figures["frames"], figures["model"]) == (
        CODEC,
        "received",
        3,
        f"{CODEC}-1",
    )


@pytest.mark.parametrize("name", ["right.mp4", "right.mkv", "right.ts"])
def test_a_stream_in_a_container_is_accepted(run, name):
    with av.open("right.h264") as source, av.open(name, "w") as target:
        copy = target.add_stream_from_template(source.streams.video[0])
        for number, packet in enumerate(each for each in source.demux() if each.size):
            packet.stream, packet.pts, packet.dts = copy, 120_000 * number, 120_000 * number
            target.mux(packet)
    with pytest.warns(DmvcNotice, match="left out the container"):
        result = decode_clip(encode_clip(name, CODEC, independent=True))
    assert torch.equal(played(result.h264), played(Path("right.h264").read_bytes()))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("encode high.h264", "CABAC"),
        ("encode cut.h264", "cut short at frame 2"),
        ("encode empty.h264", "no frames"),
        ("encode absent.h264", "cannot read absent.h264"),
        ("encode headless.h264", "does not begin with an IDR frame"),
        ("encode right.h264 --quality 60", "quality does not apply"),
        ("encode right.h264 --table flat", "table does not apply"),
        ("encode right.h264 --independent --vectors-only", "exclude each other"),
        ("decode cut.dmvc --ref left.h264", "cut short"),
        ("decode buffer.dmvc --ref short.h264", "too short"),
        ("decode buffer.dmvc --ref long.h264", "too long: it has 4 frames"),
        ("decode buffer.dmvc --ref narrow.h264", "48x48, not the coded 64x48"),
        ("decode buffer.dmvc --ref cut-left.h264", "cut short"),
        ("decode buffer.dmvc --ref left.h264 --ref left.h264", "one reference"),
        ("decode buffer.dmvc --ref left.h264 --calib right.h264", "is not a text file"),
        ("decode buffer.dmvc --salvage", "salvage does not apply"),
        ("decode buffer.dmvc --prior laplacian", "prior does not apply"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(run, assert_refused, line, cause):
    assert_refused(run, f"{line} -o out.h264" + f" --codec {CODEC}" * line.startswith("encode"), cause)


@pytest.mark.parametrize(
    "frames",
    [torch.zeros(3, 1, 32, 32), FRAMES[1][:1, :, :32, :32], FRAMES[1][:3, :, :2, :2], FRAMES[1][:2, :, :1]],
    ids=["black", "one frame", "two pixels", "one row"],
)
def test_clips_with_next_to_nothing_in_them(frames):
    result = decode_clip(encode_clip(frames.byte(), CODEC, 80), [frames.byte()])
    assert result.frames.shape == frames.shape and psnr(frames, result.frames) > 35
