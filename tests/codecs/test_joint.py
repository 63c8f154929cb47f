import json
import os
import random
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from containers import unpack
from scenery import psnr, seeded, texture, views

import dmvc_torch
from dmvc_torch import DmvcError, decode, encode
from dmvc_torch.codecs.joint.residual_syntax import code_indices
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.entropy import RangeCoder


def scene(channels=1):
    """A target with two depths and something new, and its reference."""
    target, far, near = views(70, 100, (3, 0), (9, 0), channels=channels)
    target[:, 8:32, 8:32] = 200 + texture(24, 24, channels, seed=4) // 16
    return target, torch.cat([far[:, :44], near[:, 44:]], 1)


@pytest.mark.parametrize("method", ["proposed", "mse-vsbm", "fixed"])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_view_comes_back_and_its_stream_has_one_form(method, channels):
    target, reference = scene(channels)
    stream = encode(target, "joint", 70, reference=reference, method=method)
    result = decode(stream, [reference])
    assert (result.received, result.requests) == (stream, 0) and psnr(target, result.image) > (
        38 if channels == 1 else 31
    )
    assert result.disparity[0, :, 2, 7].tolist() == [3, 0] and result.disparity[0, :, 7, 5].tolist() == [9, 0]
    assert result.share[0, 1:4, 1:4].mean() < 0.3 < 0.9 < result.share[0, 6:, :10].mean()


def test_the_proposed_method_needs_fewer_bytes_than_its_baselines():
    target, reference = scene()
    results = [
        decode(encode(target, "joint", 50, reference=reference, method=each), [reference])
        for each in ("proposed", "mse-vsbm", "fixed")
    ]
    for other in results[1:]:
        assert (
            len(results[0].received) < len(other.received)
            and psnr(target, results[0].image) > psnr(target, other.image) - 0.2
        )


@pytest.mark.parametrize("shift", [(-20, 0), (0, 14), (12, -3)])
def test_the_window_is_found_along_either_axis_and_off_it(shift):
    target, reference = views(96, 96, shift)
    assert decode(encode(target, "joint", reference=reference), [reference]).disparity[0, :, 6, 6].tolist() == [*shift]


def test_a_fixed_window_and_a_fixed_size_are_kept():
    target, reference = scene()
    tree = decode(
        encode(target, "joint", reference=reference, search=[(-4, 4), (-1, 1)], method="fixed", block_size=16),
        [reference],
    ).tree
    assert (tree.side == 16).all() and tree.vectors[0].abs().max() <= 4 and tree.vectors[1].abs().max() <= 1


def test_another_exposure_costs_little_and_another_scene_only_bytes():
    target, reference = scene()
    sizes = []
    for each in (reference, (reference * 0.6 + 20).byte(), texture(70, 100, seed=9)):
        result = decode(encode(target, "joint", 50, reference=each), [each])
        sizes.append(len(result.received))
        assert psnr(target, result.image) > 32
    assert sizes[1] < 1.4 * sizes[0] < sizes[2]


@pytest.mark.parametrize("size", [(1, 1), (1, 40), (37, 2), (9, 33)])
@pytest.mark.parametrize("quality", [1, 100])
def test_any_size_and_the_harshest_pictures(size, quality):
    target, reference = (255 * torch.randint(2, (2, 1, *size), generator=seeded())).byte().expand(-1, 3, -1, -1)
    result = decode(encode(target, "joint", quality, reference=reference), [reference])
    assert result.image.shape == target.shape and psnr(target, result.image) > (44 if quality == 100 else 12)
    assert dmvc_torch.viz.quadtree_picture(result).shape == (3, 2 * size[0], 2 * size[1])


def test_indices_come_back_from_their_bytes():
    rng = np.random.default_rng(0)
    indices = (rng.laplace(0, 1, (2, 64, 5, 7)) * rng.choice([0, 0.4, 3, 300], (2, 1, 5, 7))).astype(np.int64)
    activity, intra, writer = rng.integers(255, size=(2, 5, 7)), rng.random((2, 5, 7)) < 0.3, RangeCoder()
    code_indices(writer, indices, activity, intra)
    assert np.array_equal(code_indices(RangeCoder(writer.to_bytes()), None, activity, intra), indices)


def test_a_stream_that_was_changed_and_sealed_again_is_refused():
    target, reference = (each[:, :40, :48] for each in scene(3))
    stream, rng = unpack(encode(target, "joint", reference=reference)), random.Random(0)
    coded = stream.section.coded
    cases = [b"", coded[: len(coded) // 2], b"\xff" * 400, *(rng.randbytes(200) for _ in range(10))]
    for place in (rng.randrange(len(coded) - 8) for _ in range(25)):
        cases.append(coded[:place] + bytes([coded[place] ^ 1 << rng.randrange(8)]) + coded[place + 1 :])
    for case in cases:
        with pytest.raises(DmvcError, match="damaged"):
            decode(pack(replace(stream, section=replace(stream.section, coded=case))), [reference])


@pytest.fixture
def run(command):
    target, reference = (each[:, :40, :56] for each in scene(3))
    for name, view in {"right": target, "left": reference, "small": reference[:, :30]}.items():
        to_pillow(view.numpy()).save(f"{name}.png")
    Path("right.dmvc").write_bytes(stream := encode(target, "joint", reference=reference, search=(0, 9)))
    Path("cut.dmvc").write_bytes(stream[:-9])
    return command


@pytest.mark.slow
def test_the_commands_and_the_same_pixels_with_other_arithmetic(run):
    status, out, _ = run("encode right.png --codec joint --ref left.png --search -16:16,-2:2 -o out.dmvc --json")
    assert (status, json.loads(out)["bytes"]) == (0, Path("out.dmvc").stat().st_size)
    assert run("decode out.dmvc --ref left.png -o out.png --save-received again.dmvc --save-disparity tree.png")[0] == 0
    assert Path("again.dmvc").read_bytes() == Path("out.dmvc").read_bytes() and read_picture("tree.png").shape == (
        3,
        80,
        112,
    )
    assert json.loads(run("info out.dmvc --json")[1])["form"] == "complete"
    line = [Path(sys.executable).with_name("dmvc"), *["decode", "out.dmvc", "--ref", "left.png", "-o", "other.png"]]
    subprocess.run(line, env=os.environ | {"ATEN_CPU_CAPABILITY": "default"}, check=True)
    assert np.array_equal(read_picture("other.png"), read_picture("out.png"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("encode right.png --codec joint", "needs one reference (--ref), but 0 given"),
        ("encode right.png --codec joint --ref left.png --ref left.png", "but 2 given"),
        ("encode right.png --codec joint --ref absent.png", "cannot read absent.png"),
        ("encode right.png --codec joint --ref small.png", "56x30, not the coded 56x40"),
        ("encode right.png --codec joint --ref left.png --method best", "unknown method"),
        (
            "encode right.png --codec joint --ref left.png --block-size 8",
            "--block-size does not apply to the method proposed",
        ),
        ("encode right.png --codec joint --ref left.png --method fixed --block-size 7", "one of 32, 16, 8, 4"),
        ("encode right.png --codec joint --ref left.png --search 5:1", "a least and a most shift"),
        ("encode right.png --codec joint --ref left.png --search 1:2,1:2,1:2", "a least and a most shift"),
        ("encode right.png --ref left.png", "ref does not apply to the pyramid codec"),
        ("decode right.dmvc", "needs one reference"),
        ("decode right.dmvc --ref right.png", "right.png is not the one that the stream was encoded with"),
        ("decode right.dmvc --ref small.png", "56x30"),
        ("decode right.dmvc --ref left.png --prior laplacian", "prior does not apply to the joint codec"),
        ("decode cut.dmvc --ref left.png", "cut short"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(run, assert_refused, line, cause):
    assert_refused(run, f"{line} -o out.png", cause)
