"""Stored streams decode in every later release. Add files for a new format, model or prior; never replace one.

A stream is named VERSION-CODEC-CASE.FORM.dmvc. It was coded from golden/target.png, and VERSION-CODEC-CASE.png is
what it decoded to.
A geometric one, or the case "panorama", was coded from golden/panorama.png, with golden/panorama-reference.png.
Those of version 2 were coded from golden/clip.y4m, some with golden/camera.y4m, and decoded to a Y4M file.
A joint one was coded from golden/target.png with some parts moved, and golden/left.png.
A multiterminal one was coded from golden/right.h264, with golden/left.h264, and its picture is the last frame.
The streams of a rig begin with rig-, trio- or pair-, and their CASE is the file that each was coded from.
The cases "deep" and "fisheye" have inputs that were then read otherwise than they are for a new stream.
The cases "rateless", "small", "limited" and "compact" have rateless words or the compact file, and "psnr" a sketch.
Those, "tiles" (with stripes added), "turned" and the pair- are from an adaptive camera and `pyramid-2`.
The cases "link" came over a link, and "tensor" from the tensor engine. tests/stored.py has their inputs.
"""

import hashlib

import pytest
import torch
from scenery import psnr
from stored import CLIPS, GOLDEN, STREAMS, decoder_of

from dmvc_torch import complete, decode, decode_rig, load_dictionary, reply
from dmvc_torch.codecs.geometric.dictionaries import dictionary_hash
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.streams.checkpoints import shipped

WITHOUT_FEEDBACK = {
    ("geometric", "complete"),
    ("multiterminal", "complete"),
    ("joint", "complete"),
    ("em", "budgeted"),
    ("progressive", "budgeted"),
    ("pyramid", "budgeted"),
}
RELEASED_FILES = {  # the first digits of their SHA-256
    "motion-1": "cfa0ee413a9561b2",
    "multiterminal-1": "aef35eba6921e913",
    "pyramid-1": "b207b5a713378a73",
    "sphere-1": "853fa38c91e82f8a",
    "sphere-2": "9b9523ef06831fec",
    "stereo-1": "b9a9ad8291631314",
}


def samples(path):
    return torch.tensor([*path.read_bytes()])


@pytest.mark.parametrize("name", RELEASED_FILES)
def test_a_released_checkpoint_is_unchanged(name):
    assert hashlib.sha256(shipped(f"{name}.pt").read_bytes()).hexdigest().startswith(RELEASED_FILES[name])


def test_the_released_dictionaries_keep_their_hashes():
    hashes = {"sphere-1": 0x6516EE, "sphere-2": 0x37EB95, "uniform": 0x09F5BA}
    assert {name: dictionary_hash(load_dictionary(name)) for name in hashes} == hashes


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("1-pyramid-colour", 0x913302C9),
        ("1-progressive-colour", 0x36AA1FC1),
        ("1-progressive-laplacian", 0x3A140BC1),
        ("2-progressive-colour", 0x1D4DAEAE),
        ("2-multiterminal-colour", 0xF23163EF),
    ],
)
def test_a_stored_stream_names_each_released_prior_by_its_hash(name, value, command):
    assert f"prior: {value:08x}" in command(f"info {GOLDEN / name}.received.dmvc")[1]


def test_every_codec_has_both_forms():
    forms = {(name.split("-")[1], name.split(".")[1]) for name in STREAMS + CLIPS}
    assert (
        forms
        == {(codec, form) for codec in CODECS if codec != "joint" for form in ("buffer", "received")} | WITHOUT_FEEDBACK
    )


@pytest.mark.parametrize("name", STREAMS)
def test_a_stored_stream_decodes_to_its_picture(name, device):
    result = decoder_of(name)(GOLDEN / name, device=device)
    assert result.image.device == device
    expected = torch.tensor(read_picture(GOLDEN / f"{name.split('.')[0]}.png"))
    assert torch.equal(expected, result.image.cpu()) if "joint" in name else psnr(expected, result.image.cpu()) > 55


@pytest.mark.parametrize("name", [name for name in CLIPS if "multiterminal" in name])
def test_a_stored_camera_decodes_to_its_h264_and_its_frames(name, device):
    result = decoder_of(name)(GOLDEN / name, device=device)
    assert result.h264 == (GOLDEN / "right.h264").read_bytes()
    assert psnr(torch.tensor(read_picture(GOLDEN / f"{name.split('.')[0]}.png")), result.frames[-1]) > 55


@pytest.mark.parametrize("name", [name for name in CLIPS if "multiterminal" not in name])
def test_a_stored_clip_decodes_to_its_frames(name, tmp_path, device):
    decoder_of(name)(GOLDEN / name, device=device, output=tmp_path / "out.y4m")
    found, expected = samples(tmp_path / "out.y4m"), samples(GOLDEN / f"{name.split('.')[0]}.y4m")
    assert torch.equal(found, expected) if "progressive" in name else psnr(expected, found) > 55


def test_a_stored_buffer_gains_from_the_latest_prior():
    target, views = torch.tensor(read_picture(GOLDEN / "target.png")), [GOLDEN / "left.png", GOLDEN / "right.png"]
    old, new = (decode(GOLDEN / "1-pyramid-colour.buffer.dmvc", views, prior=each) for each in ("pyramid-1", None))
    assert len(new.received) < 1.02 * len(old.received) and psnr(target, new.image) > psnr(target, old.image)


def test_a_stored_request_gets_its_stored_reply():
    file, sent, request, answer = (
        GOLDEN / each for each in ("5-pyramid-compact.buffer.dmvc", "short.dmvc", "short.request", "short.reply")
    )
    assert reply(file, request) == answer.read_bytes()
    assert decode(complete(sent, answer), [GOLDEN / "left.png"]).standalone == file.read_bytes()


@pytest.mark.parametrize("rig", ["rig", "trio", "pair"])
def test_a_stored_rig_of_pictures_replays(rig, device):
    stored = sorted(GOLDEN.glob(f"{rig}-1-pyramid-*.dmvc"))
    for path, result in zip(stored, decode_rig(stored, device=device), strict=True):
        assert psnr(torch.tensor(read_picture(path.with_suffix("").with_suffix(".png"))), result.image.cpu()) > 55


def test_a_stored_rig_of_clips_replays(tmp_path, device):
    stored = {path.name.split(".")[0]: path for path in GOLDEN.glob("rig-2-pyramid-*.dmvc")}
    decode_rig(stored, output=tmp_path, device=device)
    assert min(psnr(*(samples(folder / f"{name}.y4m") for folder in (GOLDEN, tmp_path))) for name in stored) > 55
