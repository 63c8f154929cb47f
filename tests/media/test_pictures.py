import struct
import warnings
import zlib

import numpy as np
import pillow_heif
import pytest
from PIL import Image
from scenery import DATA, needs_data, texture

from dmvc_torch import DmvcError, DmvcNotice
from dmvc_torch.media.kinds import is_clip
from dmvc_torch.media.picture_output import picture_bytes
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.media.video import open_clip

COLOUR, OTHER = (texture(24, 40, channels=3, seed=seed).numpy() for seed in (0, 1))
pytestmark = pytest.mark.filterwarnings("error")


def error(first, second):
    assert first.shape == second.shape
    return np.abs(first.astype(int) - second).mean()


def png(width, height, depth, colour_type, rows):
    def chunk(name, data):
        return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))

    header = struct.pack(">IIBBBBB", width, height, depth, colour_type, 0, 0, 0)
    data = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in rows))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", data) + chunk(b"IEND", b"")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("PNG", "BMP", "TIFF", "PPM", "GIF")),
        ("WEBP", {"lossless": True}),
        ("AVIF", {"quality": 95}),
        ("JPEG", {"quality": 95, "progressive": True}),
    ],
)
def test_every_format_is_read_by_its_content_under_any_name(tmp_path, name, options):
    to_pillow(COLOUR).save(path := tmp_path / "Bild ü 写真.PNG", name, **options)
    assert error(read_picture(path), COLOUR) < 5


@pytest.mark.parametrize("name", ["PNG", "BMP", "TIFF", "PPM", "GIF"])
def test_grey_stays_grey(tmp_path, name):
    to_pillow(COLOUR[:1]).save(path := tmp_path / "grey", name)
    assert error(read_picture(path), COLOUR[:1]) == 0


@pytest.mark.parametrize(("colour_type", "channels", "kept"), [(0, 1, 1), (2, 3, 3), (4, 2, 1), (6, 4, 3)])
def test_sixteen_bits_are_scaled_not_clipped_and_the_loss_is_said(tmp_path, colour_type, channels, kept):
    pixels = np.concatenate([COLOUR, OTHER])[:channels]
    (path := tmp_path / "deep.png").write_bytes(
        png(40, 24, 16, colour_type, pixels.transpose(1, 2, 0).astype(int) * 257)
    )
    with pytest.warns(DmvcNotice) as said:
        assert error(read_picture(path), pixels[:kept]) == 0
    assert ["16-bit" in str(each.message) for each in said] == [False] * (channels > kept) + [True]


@pytest.mark.parametrize("name", ["TIFF", "PPM"])
def test_sixteen_bit_grey_in_other_formats_is_scaled_too(tmp_path, name):
    Image.fromarray(COLOUR[0].astype(np.uint16) * 257).save(path := tmp_path / "deep", name)
    with pytest.warns(DmvcNotice, match="16-bit"):
        assert error(read_picture(path), COLOUR[:1]) == 0


def test_a_ten_bit_pgm_is_scaled_by_its_own_maximum(tmp_path):
    (path := tmp_path / "ten.pgm").write_bytes(b"P5 3 1 1023\n" + struct.pack(">HHH", 1023, 512, 0))
    with pytest.warns(DmvcNotice, match="16-bit"):
        assert read_picture(path).tolist() == [[[255, 128, 0]]]


def test_exif_rotation_and_cmyk(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    to_pillow(COLOUR).convert("CMYK").save(path := tmp_path / "turned.jpg", quality=98, exif=exif)
    assert error(read_picture(path), np.rot90(COLOUR, -1, axes=(1, 2))) < 3


def test_the_views_of_stereo_photos(tmp_path):
    to_pillow(COLOUR).save(tmp_path / "a.mpo", save_all=True, append_images=[to_pillow(OTHER)], quality=95)
    to_pillow(np.concatenate([OTHER, COLOUR], axis=2)).save(tmp_path / "b.JPS", "JPEG", quality=95)
    for name in ("a.mpo", "b.JPS"):
        assert error(read_picture(f"{tmp_path / name}:left"), COLOUR) < 5
        assert error(read_picture(f"{tmp_path / name}:right"), OTHER) < 5
        with pytest.warns(DmvcNotice, match="stereo photo"):
            read_picture(tmp_path / name)


def test_what_is_no_picture_is_refused_by_its_cause(tmp_path):
    to_pillow(COLOUR).save(tmp_path / "whole.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "whole.png").read_bytes()[:600])
    (tmp_path / "text.png").write_text("hello")
    for side in (8001, 30000):
        (tmp_path / f"{side}.png").write_bytes(png(side, side, 8, 0, []))
    causes = {
        "cut.png": "damaged",
        "text.png": "not a picture",
        "8001.png": "64 megapixels",
        "30000.png": "64 megapixels",
        "absent.png": "No such file",
        "whole.png:17bit": "1 to 16 bits",
        "": "Is a directory",
    }
    for name, cause in causes.items():
        with pytest.raises(DmvcError, match=cause):
            read_picture(tmp_path / name)


@pytest.mark.parametrize("suffix", [".png", ".PNG", ".webp", ".tif", ".bmp", ".ppm"])
def test_lossless_outputs_come_back(tmp_path, suffix):
    (path := tmp_path / f"out{suffix}").write_bytes(picture_bytes(COLOUR, path))
    assert error(read_picture(path), COLOUR) == 0


@needs_data
def test_every_png_form_reads_as_its_counterpart():
    with warnings.catch_warnings(action="ignore", category=DmvcNotice):
        pictures = {path.stem: read_picture(path) for path in (DATA / "files/pngsuite").glob("*.png")}
    for name, pixels in pictures.items():
        if name[4] != "3":  # a palette is grey or not by its entries
            assert len(pixels) == (1 if name[4] in "04" else 3), name
        if name.startswith("basi"):
            assert error(pixels, pictures[name.replace("basi", "basn")]) == 0
    assert 100 < pictures["basn0g16"].mean() < 160


@needs_data
def test_real_stereo_photos_and_rotations():
    stem = DATA / "files/stereo_photo/ti1-0720-hd"
    for side in ("left", "right"):
        for suffix in (".mpo", ".jps"):
            assert error(read_picture(f"{stem}{suffix}:{side}"), read_picture(f"{stem}-sp{side[0]}.jpg")) < 1.5
    assert error(*(read_picture(DATA / f"files/exif/Landscape_{turn}.jpg") for turn in (1, 6))) < 5


def heic(path, *pictures, **options):
    first, *others = (pillow_heif.from_pillow(to_pillow(each)) for each in pictures)
    for other in others:
        first.add_from_heif(other[0])
    first.save(path, quality=95, **options)
    return path


def test_a_tiled_heic_is_one_upright_picture(tmp_path):
    exif, whole = Image.Exif(), texture(72, 100, channels=3).numpy()
    exif[0x0112] = 6
    path = heic(tmp_path / "phone", whole, tile_size=64, exif=exif.tobytes())
    assert b"grid" in path.read_bytes() and not is_clip(path)
    assert error(read_picture(path), np.rot90(whole, -1, axes=(1, 2))) < 4
    with open_clip(path) as clip:
        assert clip.shape == (3, 100, 72)


def test_the_two_pictures_of_a_heic_are_its_views(tmp_path):
    path = heic(tmp_path / "a.heic", COLOUR, OTHER)
    assert error(read_picture(f"{path}:left"), COLOUR) < 4 and error(read_picture(f"{path}:right"), OTHER) < 4
    with pytest.warns(DmvcNotice, match="stereo photo; took its left view"):
        assert error(read_picture(path), COLOUR) < 4
    with pytest.raises(DmvcError, match="whose views are"):
        read_picture(f"{path}:top")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(DmvcError, match="damaged"):
        read_picture(f"{path}:right")


def test_a_spatial_photo_names_its_views_in_a_stereo_group(tmp_path):
    def box(kind, content):
        return struct.pack(">I", 8 + len(content)) + kind + content

    data = heic(tmp_path / "a.heic", 255 - COLOUR, OTHER, COLOUR).read_bytes()
    start = data.index(b"meta") - 4
    meta = data[start + 8 : start + int.from_bytes(data[start : start + 4])]
    group = box(b"grpl", box(b"ster", struct.pack(">5I", 0, 9, 2, 3, 2)))  # left is item 3, and right item 2
    (path := tmp_path / "b.heic").write_bytes(data.replace(b"meta", b"free", 1) + box(b"meta", meta + group))
    assert error(read_picture(f"{path}:left"), COLOUR) < 4 and error(read_picture(f"{path}:right"), OTHER) < 4
    with pytest.warns(DmvcNotice, match="took its main picture"):
        read_picture(path)


@pytest.mark.parametrize(("axis", "sides"), [(2, ("left", "right")), (1, ("top", "bottom"))])
def test_each_half_of_a_picture_has_a_name(tmp_path, axis, sides):
    to_pillow(np.concatenate([COLOUR, OTHER], axis)).save(path := tmp_path / "both.png")
    assert [error(read_picture(f"{path}:{side}"), half) for side, half in zip(sides, (COLOUR, OTHER), strict=True)] == [
        0,
        0,
    ]
    to_pillow(np.concatenate([COLOUR, COLOUR.take([0], axis), OTHER], axis)).save(path)
    with pytest.warns(DmvcNotice, match="in neither half"):
        assert error(read_picture(f"{path}:{sides[1].upper()}"), OTHER) == 0


@pytest.mark.parametrize("bits", [10, 12, 14])
@pytest.mark.parametrize("form", ["grey.tiff", "grey.png", "colour.png"])
def test_few_bits_in_sixteen_get_all_levels_or_are_scaled_as_told(tmp_path, form, bits):
    pixels, path = COLOUR[: 3 if "colour" in form else 1], tmp_path / form
    samples = np.rint(pixels / 255 * (2**bits - 1)).astype(np.uint16)
    path.write_bytes(png(40, 24, 16, 2, samples.transpose(1, 2, 0))) if len(pixels) > 1 else Image.fromarray(
        samples[0]
    ).save(path)
    with pytest.warns(DmvcNotice, match=f"from {samples.min()} to {samples.max()}"):
        assert np.ptp(read_picture(path)) == 255
    with pytest.warns(DmvcNotice, match=f"reduced {bits}-bit"):
        assert error(read_picture(f"{path}:left:{bits}bit"), pixels[..., :20]) == 0
    with pytest.raises(DmvcError, match="which 8 bits do not hold"):
        read_picture(f"{path}:8bit")


@pytest.mark.parametrize("form", ["JPEG", "PNG", "PPM"])
def test_pictures_after_the_first_are_counted(tmp_path, form):
    to_pillow(COLOUR).save(path := tmp_path / "run.jpg", form)
    path.write_bytes(path.read_bytes() * 3)
    with pytest.warns(DmvcNotice, match="holds 3 pictures"):
        assert error(read_picture(path), COLOUR) < 8


def test_a_thumbnail_is_no_further_picture_but_a_motion_photo_has_a_video(tmp_path):
    to_pillow(OTHER).save(path := tmp_path / "a.jpg")
    to_pillow(COLOUR).save(path, comment=path.read_bytes(), progressive=True)
    read_picture(path)
    path.write_bytes(path.read_bytes() + b"\0\0\0\x18ftypmp42" + bytes(40))
    with pytest.warns(DmvcNotice, match="left out the video"):
        read_picture(path)
