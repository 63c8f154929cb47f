"""A picture comes back with its units, its colours and its projection."""

import re
import struct
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin
from scenery import clip, texture, write_video

from dmvc_torch import DmvcError, decode, decode_clip, decode_rig, encode, encode_clip
from dmvc_torch.codecs.clip_inputs import HeldClip
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.media.playback import Playback

pytestmark = pytest.mark.filterwarnings("ignore::dmvc_torch.DmvcNotice")
COLOUR = texture(24, 32, 3).numpy()
RGB, GREY = COLOUR.transpose(1, 2, 0), COLOUR[0]
THERMAL = 29_300 + 5 * GREY.astype(np.uint16)
FRAMES = [29_300 + 100 * n + 5 * each[0].astype(np.uint16) for n, each in enumerate(clip(3, 16, 16).numpy())]
GPANO = b'<x xmlns:GPano="http://ns.google.com/photos/1.0/panorama/" exif:GPSLatitude="51,3N" %s</x>'


@pytest.fixture
def through(command):
    def run(name, output="out.png"):
        notes = command(f"encode {name} -o a.dmvc --codec pyramid --quality 90")[2]
        assert command(f"decode a.dmvc -o {output} --save-received b.dmvc")[0] == 0
        assert command(f"decode b.dmvc -o again-{output}")[0] == 0
        return notes

    return run


def apart(first, second):
    return np.abs(np.asarray(first, float) - second).mean()


def chunk(path, kind):
    data = Path(path).read_bytes()
    return data[(start := data.index(kind)) + 4 :][: int.from_bytes(data[start - 4 : start])]


@pytest.mark.parametrize(("name", "output"), [("a.png", "out.png"), ("a.tiff", "out.tiff"), ("a.pgm", "out.pgm")])
def test_a_narrow_range_comes_back_in_its_own_units(through, name, output):
    Image.fromarray(THERMAL).save(name)
    through(name, output)
    assert apart(Image.open(output), THERMAL) < 5 and apart(Image.open(f"again-{output}"), THERMAL) < 5


def test_every_decoder_gives_the_units_and_a_dead_pixel_costs_no_levels():
    spotted = np.tile(THERMAL, (2, 2))
    spotted[3, 3], spotted[9, 9] = 0, 65_535
    for result in (decode(encode(spotted, quality=90)), decode_rig([encode(spotted, quality=90), encode(THERMAL)])[0]):
        assert np.median(np.abs(result.samples[0].numpy() - spotted)) < 5


@pytest.mark.parametrize("codec", ["em", "progressive", "joint", "geometric"])
def test_every_codec_carries_the_tags(codec):
    picture = THERMAL[:16]
    own = {"joint": {"reference": picture}, "geometric": {"independent": True, "resolution": 16}}.get(codec, {})
    result = decode(encode(picture, codec, 90, **own), [picture] * (codec == "joint"))
    assert apart(decode(result.received, [picture] * (codec == "joint")).samples[0], picture) < 30


def test_a_budgeted_picture_has_its_own_range():
    stream = encode(THERMAL + 1000, budget_from=decode(encode(THERMAL, quality=90)).received)
    assert apart(decode(stream).samples[0], THERMAL + 1000) < 5


def test_negative_samples_keep_their_sign(through):
    tifffile.imwrite("a.tiff", signed := 9 * GREY.astype(np.int16) - 1200)
    through("a.tiff", "out.tiff")
    through("a.tiff", "out.png")
    assert apart(tifffile.imread("out.tiff"), signed) < 9 and apart(Image.open("out.png"), signed + 32768.0) < 9


@pytest.mark.parametrize("form", [{}, {"compression": "lzw", "byteorder": ">"}, {"tile": (16, 16), "bigtiff": True}])
@pytest.mark.parametrize(
    ("samples", "options", "shown"),
    [
        (COLOUR * np.uint16(200), {"photometric": "rgb", "planarconfig": "separate"}, COLOUR),
        (RGB * np.uint16(9), {"photometric": "rgb"}, COLOUR),
        (RGB * np.int16(9) - 999, {"photometric": "rgb"}, COLOUR),
        (~(GREY * np.uint16(257)), {"photometric": "miniswhite"}, GREY),
        (1 - GREY / np.float32(255), {"photometric": "miniswhite"}, GREY),
        (GREY * np.int16(9) - 999, {}, GREY),
        ((GREY - np.int16(128)).astype(np.int8), {}, GREY),
    ],
)
def test_every_layout_of_tiff_is_read_as_it_looks(tmp_path, form, samples, options, shown):
    tifffile.imwrite(path := tmp_path / "a.tiff", samples, **options, **form)
    assert np.corrcoef(read_picture(path).ravel(), shown.ravel())[0, 1] > 0.999


@pytest.mark.parametrize("orientation", range(1, 9))
def test_such_a_tiff_is_turned_as_any_other_and_has_its_pages(tmp_path, orientation):
    for name, samples in (("plain", RGB), ("deep", np.stack([~RGB, RGB]) * np.uint16(257))):
        with tifffile.TiffWriter(tmp_path / name) as file:
            for page in samples.reshape(-1, *RGB.shape):
                file.write(page, photometric="rgb", extratags=[(274, "H", 1, orientation, False)])
    assert np.array_equal(read_picture(f"{tmp_path}/deep:right"), read_picture(tmp_path / "plain"))


@pytest.mark.parametrize("name", ["a.png", "a.tiff", "a.ppm", "a.jp2"])
def test_dim_deep_colour_keeps_its_units(through, name):
    dim = np.tile(RGB, (2, 2, 1)) * np.uint16(4) + 100
    cv2.imwrite(name, dim, [cv2.IMWRITE_JPEG2000_COMPRESSION_X1000, 1000] * name.endswith("jp2"))
    through(name)
    assert apart(cv2.imread("out.png", cv2.IMREAD_UNCHANGED), dim) < 8


@pytest.mark.parametrize(("name", "scale", "depth"), [("a.avif", 4, 10), ("a.avif", 16, 12), ("a.jp2", 256, 16)])
def test_no_depth_is_reduced_in_silence(through, name, scale, depth):
    cv2.imwrite(name, np.tile(RGB, (2, 2, 1)) * np.uint16(scale), [cv2.IMWRITE_AVIF_DEPTH, depth] * (depth < 16))
    assert f"reduced {depth}-bit depth" in through(name)


def test_a_dng_is_developed_and_its_thumbnail_is_not_taken(tmp_path):
    mosaic = np.kron(GREY, np.ones((2, 2), np.uint16)) * 16
    with tifffile.TiffWriter(path := tmp_path / "a.dng") as file:
        first = [(50706, "B", 4, (1, 4, 0, 0), True), (50708, "s", 0, "a camera", True)]
        file.write(RGB[:6, :8], photometric="rgb", subfiletype=1, subifds=1, extratags=first)
        own = [(33421, "H", 2, (2, 2), True), (33422, "B", 4, (0, 1, 1, 2), True), (50717, "H", 1, 4095, True)]
        file.write(mosaic, photometric="cfa", subfiletype=0, extratags=own)
    found = read_picture(path)
    assert found.shape == (3, 48, 64) and np.corrcoef(found[1].ravel(), mosaic.ravel())[0, 1] > 0.9
    with tifffile.TiffWriter(path) as file:
        file.write(RGB[:6, :8], subfiletype=1)
        file.write(RGB)
    with pytest.raises(DmvcError, match="begins with a thumbnail"):
        read_picture(path)


def test_colour_codes_come_back(through):
    (info := PngImagePlugin.PngInfo()).add(b"cICP", bytes([12, 16, 0, 1]))
    to_pillow(COLOUR).save("a.png", pnginfo=info)
    codes = {"color_primaries": 12, "transfer_characteristics": 16, "matrix_coefficients": 6, "full_range_flag": 1}
    pillow_heif.from_pillow(to_pillow(np.tile(COLOUR, (3, 2)))).save("a.heic", save_nclx_profile=True, **codes)
    to_pillow(COLOUR).save("a.avif")
    Path("a.avif").write_bytes(re.sub(rb"(?s)nclx....", b"nclx\0\x0c\0\x10", Path("a.avif").read_bytes()))
    for name in ("a.png", "a.heic", "a.avif"):
        through(name)
        assert chunk("again-out.png", b"cICP") == bytes([12, 16, 0, 1])


@pytest.mark.parametrize("output", ["out.png", "out.jpg", "out.webp", "out.tiff"])
@pytest.mark.parametrize(
    "tag",
    [b'GPano:ProjectionType="equirectangular">', b"><GPano:ProjectionType>equirectangular</GPano:ProjectionType>"],
)
def test_a_profile_and_a_panoramas_tag_come_back_and_no_place_does(through, output, tag):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    wide = srgb.replace("sRGB built-in".encode("utf-16-be"), "Display P3   ".encode("utf-16-be"))
    to_pillow(COLOUR).save("a.jpg", icc_profile=wide, xmp=GPANO % tag)
    through("a.jpg", output)
    info = Image.open(output).info
    assert (
        info["icc_profile"] == wide and b'ProjectionType="equirectangular"' in info["xmp"] and b"GPS" not in info["xmp"]
    )


def test_an_ordinary_picture_pays_for_no_tag(tmp_path):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    (info := PngImagePlugin.PngInfo()).add(b"gAMA", (45_455).to_bytes(4))
    to_pillow(COLOUR).save(path := tmp_path / "a.png", icc_profile=srgb, pnginfo=info)
    assert encode(path) == encode(RGB) == encode(RGB * np.uint16(257))


def test_a_clips_colours_and_the_shape_of_its_pixels_reach_each_output(command):
    frames = [av.VideoFrame.from_ndarray(RGB.copy(), "rgb24")]
    write_video("a.mp4", frames, "h264", color_primaries=9, color_trc=18, colorspace=9, sample_aspect_ratio=Fraction(2))
    for line in (
        "encode a.mp4 -o a.dmvc",
        "decode a.dmvc -o frames",
        "encode frames -o b.dmvc",
        "decode a.dmvc b.dmvc -o .",
    ):
        assert command(line + " --codec pyramid" * line.startswith("encode"))[0] == 0
    assert chunk("frames/000000.png", b"cICP") == bytes([9, 18, 0, 1])
    assert chunk("frames/000000.png", b"pHYs") == struct.pack(">IIB", 1, 2, 0)
    with av.open("a.mkv") as first, av.open("b.mkv") as second:
        assert first.streams.video[0].sample_aspect_ratio == 2 and len([*first.decode(video=0)]) == 1
        assert first.streams.video[0].codec_context.color_trc == second.streams.video[0].codec_context.color_trc == 18


@pytest.mark.parametrize(("name", "output"), [("in", "out"), ("in.mkv", "out.y4m"), ("in", "out.mkv")])
def test_a_thermal_clip_has_one_range_and_comes_back_in_its_units(through, name, output):
    Path("in").mkdir()
    for number, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(f"in/{number}.png")
    write_video("in.mkv", [av.VideoFrame.from_ndarray(each, "gray16le") for each in FRAMES], layout="gray16le")
    through(name, output)
    with av.open(output if "." in output else "out/%06d.png") as file:
        assert apart([each.to_ndarray(format="gray16le") for each in file.decode(video=0)], FRAMES) < 12


def test_frames_that_can_be_read_only_once_are_never_clipped():
    assert apart(decode_clip(encode_clip(iter(FRAMES), quality=90)).samples[:, 0], FRAMES) < 20
    with pytest.raises(DmvcError, match="far from the first frame's"):
        encode_clip(iter([FRAMES[0], FRAMES[0] + 9000]))


def test_a_matrix_that_a_player_would_not_guess_gets_a_file_that_names_it_and_ycgco_its_colours(command):
    planes = [np.full((1, 16, 16), 100, np.uint8), np.full((2, 8, 8), [[[138]], [[158]]], np.uint8)]
    for name, matrix in (("a", 8), ("b", 1), ("c", 6)):
        Path(f"{name}.dmvc").write_bytes(
            encode_clip(HeldClip(name, Playback(range=2, matrix=matrix), [planes]), quality=90)
        )
    assert command("decode . -o out")[0] == 0
    assert sorted(each.name for each in Path("out").glob("?.*")) == ["a.mkv", "b.mkv", "c.y4m"]
    assert apart(decode_clip("a.dmvc").frames[0, :, 8, 8], [120, 110, 60]) < 1
