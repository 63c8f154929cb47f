import struct
import warnings
import zlib

import numpy as np
import pytest
from PIL import Image
from scenery import DATA, needs_data, texture

from dmvc_torch import DmvcError, DmvcNotice
from dmvc_torch.media.pictures import picture_bytes, read_picture, to_pillow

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
    (path := tmp_path / "ten.pgm").write_bytes(b"P5 2 1 1023\n" + struct.pack(">HH", 1023, 512))
    with pytest.warns(DmvcNotice, match="16-bit"):
        assert read_picture(path).tolist() == [[[255, 128]]]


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
        "whole.png:left": "not a stereo photo",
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
def test_every_png_form_reads_as_its_twin():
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
