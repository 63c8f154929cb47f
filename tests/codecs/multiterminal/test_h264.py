import random

import av
import pytest
import torch
from scenery import seeded, stereo_clip, x264

from dmvc_torch import DmvcError
from dmvc_torch.codecs.multiterminal.h264 import stream, tables
from dmvc_torch.codecs.multiterminal.h264.macroblocks import Withheld
from dmvc_torch.codecs.multiterminal.h264.outline import SyntaxCoder
from dmvc_torch.codecs.multiterminal.h264.syntax import PCM, SKIPPED
from dmvc_torch.codecs.multiterminal.h264.vectors import partitions_of, set_vectors, vectors_of

CLIP = stereo_clip(6, 48, 64, channels=3)[1]


def random_stream(seed):
    rng = random.Random(seed)
    frames = CLIP[..., : rng.choice([2, 16, 34, 48, 48]), : rng.choice([2, 18, 50, 64, 64])].clone()
    if seed % 4 == 0:
        frames[3:, :, :20, :36] = torch.randint(256, frames[3:, :, :20, :36].shape, generator=seeded(seed))
    if seed % 3 == 0:
        frames[:, :, 32:] = frames[:1, :, 32:]
    settings = [
        rng.choice(
            ["qp=1:psy=0", "qp=8", "qp=22", "qp=30", "qp=40", "qp=51", "crf=24", "crf=30:aq-mode=2", "bitrate=20"]
        ),
        f"ref={rng.choice([1, 2, 3, 6])}:keyint={rng.choice([1, 3, 250, 250])}",
        rng.choice(["slices=1", "slices=3", "slice-max-mbs=5", "slice-max-size=120"]),
        rng.choice(["partitions=all", "partitions=all", "partitions=none"]),
        rng.choice(["aud=1", "no-deblock=1", "deblock=2,-1", "constrained-intra=1", "intra-refresh=1", "sps-id=7"]),
    ]
    return x264(frames, ":".join(settings), preset=rng.choice(["ultrafast", "medium", "slow", "veryslow"]))


def parsed(data):
    return [*stream.parse([data], "it")]


def test_parse_then_write_is_the_identity_over_random_settings():
    kinds, splits, references = set(), set(), set()
    for seed in range(60):
        data = random_stream(seed)
        pictures = [*stream.parse([data[n : n + 97] for n in range(0, len(data), 97)], "it")]
        assert len(pictures) == len(CLIP) and b"".join(map(stream.write, pictures)) == data
        for each in (macroblock for picture in pictures for macroblock in picture.macroblocks):
            kinds, splits, references = kinds | {each.kind}, splits | {*each.splits}, references | {*each.references}
    assert kinds >= {0, 1, 2, 3, 4, 5, 6, 28, PCM, SKIPPED} and splits == {0, 1, 2, 3} and references >= {0, 1, 2}


@pytest.mark.parametrize("seed", range(16))
def test_outlines_give_the_stream_back(seed):
    data, writer, reader = random_stream(seed) + bytes(seed % 3), SyntaxCoder(), SyntaxCoder()
    pictures = [reader.read(writer.write(each, Withheld()), each.geometry.size)[0] for each in parsed(data)]
    assert b"".join(map(stream.write, pictures)) == data


@pytest.mark.parametrize("settings", ["slices=1", "slice-max-mbs=5"])
def test_the_vectors_are_those_that_ffmpeg_decodes(settings):
    frames = CLIP.clone()
    frames[:, :, 32:] = frames[:1, :, 32:]
    decoder, compared = av.VideoCodecContext.create("h264", "r"), 0
    decoder.options = {"flags2": "+export_mvs"}
    for picture in parsed(x264(frames, f"qp=24:ref=3:partitions=all:{settings}")):
        (frame,), partitions = decoder.decode(av.Packet(picture.parsed_from)), partitions_of(picture)
        vectors = vectors_of(picture, partitions)
        ours = {(4 * each.x, 4 * each.y): vector for each, vector in zip(partitions, vectors, strict=True)}
        for each in frame.side_data.get("MOTION_VECTORS") or []:
            assert ours[each.dst_x - each.w // 2, each.dst_y - each.h // 2] == (each.motion_x, each.motion_y)
            compared += 1
        set_vectors(picture, partitions, [v for each, v in zip(partitions, vectors, strict=True) if not each.skipped])
        assert stream.write(picture) == picture.parsed_from
    assert compared > 80


def test_no_code_is_the_beginning_of_another():
    found = [tables.tokens(size, count) for size in (4, 16) for count in range(9)]
    found += [tables.zeros(size, total) for size in (4, 16) for total in range(1, size)]
    for table in [*found, *map(tables.runs, range(1, 8))]:
        codes = sorted(code for code in table.codes if code)
        assert not any(map(str.startswith, codes[1:], codes)) and sum(2 ** -len(code) for code in codes) > 0.96


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        place = rng.randrange(min(len(data), rng.choice([40, len(data), len(data)])))
        kind, other = rng.randrange(5), rng.randrange(len(data))
        replacements = [
            [data[place] ^ 1 << rng.randrange(8)],
            b"",
            bytes(rng.randint(1, 6)),
            b"\0\0\1",
            data[other:][:30],
        ]
        data[place : place + 1] = replacements[kind]
    return bytes(data[: rng.choice([None, None, None, rng.randrange(len(data))])])


def test_a_mutated_stream_is_refused_in_one_line_or_comes_back_as_it_is():
    rng, accepted = random.Random(0), 0
    streams = [x264(CLIP[:3, :, :32, :32], f"qp={qp}:slices=2:partitions=all") for qp in (18, 32, 44)]
    streams = [b"\0\0\1".join(unit for unit in each.split(b"\0\0\1") if b"x264" not in unit) for each in streams]
    for _ in range(900):
        data = mutated(rng.choice(streams), rng)
        try:
            pictures = parsed(data)
        except DmvcError as error:
            assert "\n" not in str(error)
            continue
        assert b"".join(map(stream.write, pictures)) == data
        accepted += 1
    assert 20 < accepted < 450


def test_a_mutated_outline_is_refused_or_read():
    rng, refused = random.Random(1), 0
    outline = SyntaxCoder().write(parsed(x264(CLIP[:1, :, :32, :32], "qp=36:slices=2"))[0], Withheld())
    for _ in range(150):
        try:
            SyntaxCoder().read(
                outline[:-120] + mutated(outline[-120:], rng) if rng.random() < 0.6 else mutated(outline, rng),
                (32, 32),
            )
        except DmvcError:
            refused += 1
    assert refused > 75


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"settings": "bframes=0:weightp=0", "profile": "main"}, ["CABAC", "--no-cabac", "Main", "--profile baseline"]),
        ({"settings": "cabac=0:bframes=2:b-adapt=0", "profile": "main"}, ["B-frames", "--bframes 0"]),
        ({"profile": None, "settings": "b-adapt=0"}, ["CABAC", "B-frames", "High", "--weightp 0", "--no-8x8dct"]),
        ({"settings": "cabac=0:bframes=0:interlaced=1", "profile": "main"}, ["interlace", "--no-interlaced"]),
        ({"profile": None, "layout": "yuv444p", "settings": "cqm=jvt"}, ["4:4:4", "--output-csp i420"]),
        ({"profile": None, "layout": "gray"}, ["no chroma", "--profile baseline"]),
        ({"profile": None, "layout": "yuv420p10le"}, ["more than 8 bits", "--output-depth 8"]),
        ({"profile": None, "settings": "qp=0"}, ["lossless"]),
    ],
)
def test_a_feature_beyond_the_profile_is_named_with_the_setting_that_avoids_it(options, words):
    with pytest.raises(DmvcError) as caught:
        parsed(x264(CLIP, **options))
    assert [word for word in words if word not in str(caught.value)] == []


def test_a_stream_that_is_cut_or_changes_its_size_is_refused():
    data = x264(CLIP, "qp=26:slices=3")
    for end in (len(data) - 1, len(data) - 9, data.rindex(b"\0\0\1")):
        with pytest.raises(DmvcError, match="cut short at frame 5"):
            parsed(data[:end])
    with pytest.raises(DmvcError, match="changes its size at frame 6"):
        parsed(data + x264(CLIP[..., :32]))
