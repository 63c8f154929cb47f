"""H.264 as cameras and muxers write it, beside what a player shows."""

import re
from dataclasses import replace
from fractions import Fraction
from functools import cache

import av
import pytest
import torch
from containers import read_clip
from scenery import psnr, stereo_clip, x264

from dmvc_torch import DmvcError, decode_clip, encode_clip
from dmvc_torch.codecs.multiterminal.h264.stream import to_unit, unit_reader
from dmvc_torch.streams.clip_container import pack_header

pytestmark = pytest.mark.filterwarnings("ignore::dmvc_torch.DmvcNotice")
START = b"\0\0\1"


@cache
def cameras():
    return [x264(frames, "qp=24:ref=1") for frames in stereo_clip(4, 32, 48)]


def changed(change):
    """The right camera, with each unit replaced by a list of units."""
    units = [each.rstrip(b"\0") for each in cameras()[1].split(START)[1:]]
    return b"".join(START + each for unit in units for each in change(unit))


def with_reordering(unit):
    """The VUI of x264 ends with 0 pictures of reordering and 1 in the buffer."""
    return [to_unit(re.sub("1010$", "010010", unit_reader(unit).bits))] if unit[0] & 31 == 7 else [unit]


def with_skipped_capture(unit):
    """Picture order counts in the slices, which jump after the second; and no VUI."""
    bits = unit_reader(unit).bits
    if unit[0] & 31 == 7:  # after the level: set 0, frame numbers of 4 bits, order type 0 with 8 bits, 1 reference
        return [to_unit(bits[:32] + "1" + "1" + "1" + "00101" + "010" + "0" + "011" + "010" + "1100")]
    if unit[0] & 31 not in (1, 5):
        return [unit]
    (reader := unit_reader(unit)).unsigned(8)
    for _ in range(3):
        reader.golomb()
    number = reader.unsigned(4)
    if unit[0] & 31 == 5:
        reader.golomb()
    return [to_unit(f"{bits[: reader.position]}{2 * number + 6 * (number > 1):08b}{bits[reader.position :]}")]


ODDITIES = {
    "reordering": with_reordering,
    "a skipped capture": with_skipped_capture,
    "a truncated SEI": lambda unit: [b"\x06\x05\x40" + b"\x11" * 20 + b"\x80"] * (unit[0] & 31 in (1, 5)) + [unit],
    "a doubled start code": lambda unit: [b"", unit],
    "filler data": lambda unit: [unit, *[b"\x0c\xff\x80"] * (unit[0] & 31 == 1)],
}


@pytest.mark.parametrize("name", ODDITIES)
def test_a_legal_stream_is_rebuilt_byte_for_byte(name):
    stream, plain = changed(ODDITIES[name]), plain_decode()
    result = decode_clip(encode_clip(stream, "multiterminal", independent=True))
    assert stream != changed(lambda unit: [unit]) and result.h264 == stream and torch.equal(result.frames, plain.frames)


@cache
def plain_decode():
    return decode_clip(encode_clip(cameras()[1], "multiterminal", independent=True))


@cache
def plain_pair():
    return decode_clip(encode_clip(cameras()[1], "multiterminal"), [cameras()[0]])


def muxed(path, stream, rotation=0, hidden=0):
    """In MP4, where times below 0 give an edit list."""
    path.with_suffix(".h264").write_bytes(stream)
    with av.open(str(path.with_suffix(".h264"))) as source, av.open(str(path), "w") as target:
        copy = target.add_stream_from_template(source.streams.video[0])
        copy.set_display_rotation(rotation) if rotation else None
        for number, packet in enumerate(each for each in source.demux() if each.size):
            packet.stream, packet.time_base, packet.duration = copy, Fraction(1, 10), 1
            packet.pts = packet.dts = number - hidden
            target.mux(packet)
    return path


@pytest.mark.parametrize(("rotation", "hidden"), [(90, 0), (180, 2)])
def test_both_cameras_are_turned_and_trimmed_alike(tmp_path, rotation, hidden):
    left, right = (muxed(tmp_path / f"{n}.mp4", each, rotation, hidden) for n, each in enumerate(cameras()))
    result, plain = decode_clip(encode_clip(right, "multiterminal"), [left]), plain_pair()
    assert psnr(plain.frames[hidden:].rot90(rotation // 90, (2, 3)), result.frames) > 50
    assert result.shape == result.frames.shape and result.bits.residual == plain.bits.residual
    assert torch.equal(decode_clip(result.received, [left]).frames, result.frames)


def test_a_left_camera_fits_as_it_is_shown_or_as_it_is_stored(tmp_path):
    buffer = encode_clip(muxed(tmp_path / "right.mp4", cameras()[1], 90, 2), "multiterminal", vectors_only=True)
    shown = stereo_clip(4, 32, 48)[0][2:].rot90(1, (2, 3))
    for left in (shown, cameras()[0]):
        result = decode_clip(buffer, [left])
        assert result.shape == (2, 3, 48, 32) and decode_clip(result.received, [left]).h264 == result.h264


@pytest.mark.parametrize("display", [b"\x08", b"\0\1", b"\0\0\4", b"\0\2\1", b"\0\1\x09", b"\x80"])
def test_a_rotation_or_hidden_frames_out_of_range_are_refused(display):
    with read_clip(stream := plain_decode().received) as reader:
        old, new = (pack_header(replace(reader.header, parameter_sets=each)) for each in (b"", display))
    with pytest.raises(DmvcError, match="rotation or its hidden frames"):
        decode_clip(stream.replace(old, new))
