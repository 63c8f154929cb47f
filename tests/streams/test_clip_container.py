from dataclasses import replace
from fractions import Fraction

import pytest
from containers import read_clip
from hypothesis import given
from hypothesis import strategies as some

from dmvc_torch import DmvcError
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.media.playback import Playback
from dmvc_torch.streams.clip_container import ClipHeader, pack_header, pack_record
from dmvc_torch.streams.damage import lost_frames, require_intact
from dmvc_torch.streams.schedule import hierarchy
from dmvc_torch.streams.stream import Header, Receipt

PLAYBACK = Playback(Fraction(30000, 1001), 2, 9, 9, 16, Fraction(12, 11))
HEADER = ClipHeader(Header(CODECS["progressive"], 176, 144, True, 60, 0), 20, 8, PLAYBACK, "annex-k", 25, b"sets")
RECORDS = [pack_record(number, bytes([number]) * 200) for number in range(12)]  # 0 4 2,6 odd; 8 ...; 16 19 17 18


def lost(header, records):
    with read_clip(pack_header(header) + b"".join(records)) as reader:
        return [frame for run in lost_frames(reader) for frame in run]


@given(some.integers(1, 70), some.booleans(), some.integers(1, 3000))
def test_every_frame_comes_once_and_after_its_sides_and_above_what_leans_on_it(length, last, blocks):
    heights = {0: 99} if last else {0: 99, length: 99}
    for group in hierarchy(length, last, blocks):
        for frame, (before, after) in zip(group.frames, group.sides, strict=True):
            assert frame not in heights and min(heights[before], heights[after]) > group.height >= 0
            assert before < frame < after or (last and before == after == 0)
        heights |= dict.fromkeys(group.frames, group.height)
    assert heights.keys() - {length} == set(range(length))


def test_a_header_reads_back_and_its_length_does_not_depend_on_the_count():
    header = replace(HEADER, receipt=Receipt("progressive-clip-1", 11, (7, 9), (), 123))
    with read_clip(pack_header(header)) as reader:
        assert reader.header == header
    assert len(pack_header(replace(header, count=2**24))) == len(pack_header(replace(header, count=0)))


@pytest.mark.parametrize(
    ("record", "frames"),
    [(0, range(8)), (3, [1, 3, 5, 7]), (4, range(1, 16)), (5, range(9, 16)), (9, [17, 18, 19]), (11, [18])],
)
@pytest.mark.parametrize("byte", [0, 2, 3, 100, -1])
def test_damage_anywhere_in_a_record_loses_just_the_frames_that_need_it(record, frames, byte):
    records = [bytearray(each) for each in RECORDS]
    records[record][byte] ^= 0x55
    assert lost(HEADER, RECORDS) == [] and lost(HEADER, records) == list(frames)


def test_a_chain_loses_the_rest_of_its_gop():
    header = replace(HEADER, frame=replace(HEADER.frame, codec=CODECS["em"]), key_qp=0, count=12)
    assert lost(header, RECORDS[:5] + RECORDS[6:]) == [5, 6, 7]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pack_header(HEADER)[:-1], "header's checksum"),
        (pack_header(HEADER) + b"".join(RECORDS[:6]), "cut short or damaged: it loses frames 9-19 of 20"),
        (pack_header(HEADER) + b"".join(RECORDS) + b"more", "4 stray byte"),
        (pack_header(HEADER) + b"".join(RECORDS) + pack_record(12, b""), "after its last frame"),
        (pack_header(replace(HEADER, count=2**30)), "out of range"),
        (pack_header(replace(HEADER, gop=10**6)), "out of range"),
        (pack_header(replace(HEADER, key_qp=0)), "not those of a clip in progressive"),
    ],
    ids=range(7),
)
def test_a_bad_stream_is_refused_with_its_cause(data, message):
    with pytest.raises(DmvcError, match=message), read_clip(data) as reader:
        require_intact(reader)
