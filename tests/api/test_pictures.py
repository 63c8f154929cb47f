"""What every codec promises."""

import subprocess
import sys
import zlib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from containers import unpack
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scenery import psnr, seeded, texture, views

import dmvc_torch
from dmvc_torch import DmvcError, DmvcNotice, decode, decode_batch, encode
from dmvc_torch.codecs.blocks import decoder
from dmvc_torch.streams.container import pack

each_codec = pytest.mark.parametrize("codec", ["em", "progressive", "pyramid"])
each_block_codec = pytest.mark.parametrize("codec", ["em", "progressive"])
TARGET, LEFT, RIGHT = views(64, 96, (7, 0), (-5, 0))


@cache
def coded(codec):
    buffer = encode(TARGET, codec, 60)
    return buffer, decode(buffer, [LEFT, RIGHT])


@each_codec
def test_learned_disparity_equals_the_shift_that_made_the_view(codec):
    _, result = coded(codec)
    assert result.disparity.flatten(2).median(2).values.mul(4).round().div(4).tolist() == [[7, 0], [-5, 0]]
    assert psnr(TARGET, result.image) > 42


@each_codec
def test_references_lower_the_rate_of_an_unchanged_buffer_and_a_useless_one_only_costs_rate(codec):
    buffer, result = coded(codec)
    for references in ([], [texture(64, 96, seed=9)], [torch.zeros_like(LEFT)]):
        alone = decode(buffer, references)
        assert psnr(TARGET, alone.image) > 34
        assert 2 * len(result.received) < len(alone.received) < (1.25 if codec == "pyramid" else 1) * len(buffer)


@each_codec
def test_the_received_stream_decodes_alone_with_the_references_in_any_order(codec):
    _, result = coded(codec)
    again = decode(result.received, [RIGHT, LEFT])
    assert torch.equal(again.image, result.image)
    assert torch.equal(again.disparity, result.disparity.flip(0))
    assert (again.received, again.requests) == (result.received, 0)
    assert result.requests > 0


@each_block_codec
def test_the_received_stream_is_the_bits_asked_for_and_a_small_header(codec):
    steps = []
    result = decode(coded(codec)[0], [LEFT], on_step=steps.append)
    assert [(step.done, step.total) for step in steps] == [(done, 9) for done in range(1, 10)]
    assert 20 < len(result.received) - sum(step.bits for step in steps) / 8 < 50


@each_codec
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 1), (3, 2, 19), (1, 23, 3), (3, 17, 9), (3, 41, 50)])
def test_any_size_in_grey_and_colour(codec, shape):
    target, reference = views(*shape[1:], (1, 0), channels=shape[0])
    result = decode(encode(target, codec, 85), [reference])
    assert (result.image.shape, result.image.dtype) == (shape, torch.uint8)
    assert psnr(target, result.image) > 32
    assert torch.equal(decode(result.received, [reference]).image, result.image)


@each_block_codec
def test_a_picture_of_several_tiles(codec):
    target, reference = views(12, 790, (-9, 0), channels=3)
    result = decode(encode(target, codec, 60), [reference])
    assert len(unpack(result.received).words) == 28
    assert psnr(target, result.image) > 35


@pytest.mark.slow
def test_tiles_side_by_side_give_what_they_give_in_turn():
    target, reference = views(16, 800, (3, 0))
    buffer, found = encode(target, "progressive"), []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        steps = []
        found.append(decode(buffer, [reference], on_step=steps.append))
        assert [step.done for step in steps] == list(range(1, 19))
    assert psnr(found[0].image, found[1].image) > 70
    assert len(found[0].received) == pytest.approx(len(found[1].received), rel=0.02)


@pytest.mark.slow
@each_codec
@pytest.mark.parametrize("quality", [1, 100])
def test_the_extremes_of_quality_and_contrast(codec, quality):
    noise = 255 * torch.randint(2, (1, 16, 16), generator=seeded(), dtype=torch.uint8)
    for picture in (noise, torch.zeros_like(noise), torch.full_like(noise, 255), torch.full_like(noise, 128)):
        assert psnr(picture, decode(encode(picture, codec, quality), [noise.flip(1)]).image) > (
            40 if quality > 1 else 9
        )


@each_codec
def test_grey_and_colour_mix(codec):
    target, reference = views(32, 40, (3, 0), channels=3)
    assert decode(encode(target, codec, gray=True), [reference]).image.shape == (1, 32, 40)
    assert psnr(target, decode(encode(target, codec, 70), [reference[:1]]).image) > 30


def test_every_form_of_a_picture_gives_the_same_buffer(tmp_path):
    tensor = texture(20, 30, channels=3)
    array = tensor.permute(1, 2, 0).numpy()
    Image.fromarray(array).save(path := tmp_path / "picture.png")
    forms = [
        path,
        str(path),
        Image.open(path),
        array,
        array / 255,
        tensor / 255,
        tensor.numpy(),
        array[::-1].copy()[::-1],
    ]
    assert {encode(form) for form in forms} == {encode(tensor)}
    with pytest.warns(DmvcNotice, match="alpha"):
        assert encode(torch.cat([tensor, tensor[:1]])) == encode(tensor)
    with pytest.warns(DmvcNotice, match="16-bit"):
        assert encode(array.astype(np.uint16) * 257) == encode(tensor)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: encode(TARGET.float()), "ambiguous value range: float32 from"),
        (lambda: encode(TARGET / 127.5 - 1), "ambiguous value range"),
        (lambda: encode(TARGET.long()), "ambiguous value range: int64"),
        (lambda: encode(torch.full((1, 4, 4), torch.nan)), "nan"),
        (lambda: encode(TARGET[None]), "shape"),
        (lambda: encode(TARGET[:, :0]), "empty"),
        (lambda: encode(TARGET[:, :1, :1].expand(1, 8001, 8000)), "64 megapixels"),
        (lambda: encode([[1]]), "is a list"),
        (lambda: encode(TARGET, "jpeg"), "unknown codec"),
        (lambda: encode(TARGET, quality=0), "quality"),
        (lambda: encode(TARGET, quality=0.5), "quality"),
        (lambda: decode(TARGET), "pass bytes, a path"),
        (lambda: decode(coded("em")[0], [LEFT[:, 1:]]), "size 96x63, not the coded 96x64"),
        (lambda: decode(coded("em")[0], device="cuda:99"), "device cuda:99 is not available"),
        (lambda: decode(coded("em")[1].received, [LEFT]), "received with 2 reference"),
        (lambda: decode(coded("em")[1].received, [LEFT, TARGET]), "reference 2 is not a reference that"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(DmvcError, match=cause):
        call()


@each_block_codec
def test_a_wrong_word_that_passes_its_short_crc_is_caught_and_decoded_again(codec, monkeypatch):
    buffer, result = coded(codec)
    recover = decoder.recover_each

    def fooled(words, **options):
        found = recover(words, **options)
        for (source, number, _), bits in zip(words, found, strict=True):
            bits[0] ^= number == 4 and source.crc_bits < 32
        return found

    monkeypatch.setattr(decoder, "recover_each", fooled)
    assert all(unpack(each.received).crc_bits == 32 for each in decode_batch([buffer] * 2, [[LEFT, RIGHT]] * 2))
    again = decode(buffer, [LEFT, RIGHT])
    assert unpack(again.received).crc_bits == 32
    assert torch.equal(again.image, result.image)
    assert torch.equal(decode(again.received, [LEFT, RIGHT]).image, result.image)


@each_codec
def test_indices_with_another_checksum_are_refused(codec):
    stream = unpack(coded(codec)[1].received)
    with pytest.raises(DmvcError, match="checksum"):
        decode(pack(replace(stream, header=replace(stream.header, index_check=1))), [LEFT, RIGHT])


@cache
def tiny(codec):
    target, reference = views(16, 16, (2, 0))
    buffer = encode(target, codec, 30)
    result = decode(buffer, [reference])
    return reference, (buffer, result.received), result.image


@each_codec
@settings(max_examples=30)
@given(received=st.booleans(), place=st.floats(0, 1, exclude_max=True), change=st.integers(1, 255), cut=st.booleans())
def test_a_mutated_stream_with_a_mended_checksum_is_refused_or_decodes_right(codec, received, place, change, cut):
    reference, streams, expected = tiny(codec)
    body = bytearray(streams[received][:-4])
    at = int(place**2 * len(body))  # mostly in the header
    body[at : at + 1] = b"" if cut else bytes([body[at] ^ change])
    data = bytes(body) + zlib.crc32(body).to_bytes(4)
    try:
        image = decode(data, [reference]).image
    except DmvcError as error:
        assert "\n" not in str(error)
    else:
        assert torch.equal(image, expected)


@pytest.mark.slow
def test_every_public_name_loads_and_coding_imports_no_training_library():
    script = (
        "import sys, torch, dmvc_torch as d; d.decode(d.encode(torch.zeros(1, 8, 8, dtype=torch.uint8)));"
        "assert not {'lightning', 'torchvision', 'matplotlib', 'av'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert all(getattr(dmvc_torch, name) for name in dmvc_torch.__all__)
