"""The flags and the names that say how to read an input."""

import json
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scenery import psnr, views

from dmvc_torch import evaluate
from dmvc_torch.media.pictures import read_picture

TARGET, LEFT = views(24, 32, (3, 0))


def test_the_flag_for_twelve_bits_scales_the_picture_and_its_reference(command):
    Image.fromarray(torch.cat([LEFT, TARGET], 2)[0].numpy().astype(np.uint16) * 16).save("both.tiff")
    assert "from 1296 to 3696" in command("encode both.tiff:right -o a.dmvc")[2]
    assert command("encode both.tiff:right -o a.dmvc --bits 12 --quality 95")[0] == 0
    assert command("decode a.dmvc --ref both.tiff:left --bits 12 -o a.png --save-received got.dmvc")[0] == 0
    replay = "decode got.dmvc --ref both.tiff:left -o b.png"  # which needs the very same reference
    assert command(replay)[0] != 0 and command(f"{replay} --bits 12")[0] == 0
    assert psnr(TARGET, torch.tensor(read_picture("a.png"))) > 38


def test_the_flag_names_a_raw_files_pixel_format(command, assert_refused):
    samples = np.concatenate([TARGET.numpy().ravel(), np.full(384, 128)]).astype("<u2") * 4
    Path("a.yuv").write_bytes(samples.tobytes() * 2)
    assert_refused(command, "encode a.yuv --size 32x24 -o a.dmvc", "--pixel-format yuv420p10le")
    assert_refused(command, "encode a.yuv --size 32x24 -o a.dmvc --pixel-format ten", "unknown pixel format 'ten'")
    assert_refused(command, "encode a.png -o a.dmvc --pixel-format nv12", "--pixel-format does not apply")
    assert command("encode a.yuv --size 32x24 -o a.dmvc --pixel-format yuv420p10le")[0] == 0
    assert json.loads(command("info a.dmvc --json")[1])["frames"] == 2


def test_a_pattern_is_a_clip_whose_files_are_safe_and_whose_notes_are_brief(command, assert_refused):
    for number in range(5):
        Image.fromarray(TARGET[0].numpy().astype(np.uint16) * 257).save(f"left{number}.png")
    assert_refused(command, "encode left*.png -o left3.png", "also an input")
    status, _, notes = command("encode left%d.png -o a.dmvc")
    assert status == 0 and notes.count("\n") == 1 and "and 4 more" in notes


def test_a_dataset_is_evaluated_pair_by_pair(command):
    for scene, shift in (("a", 0), ("b", 40)):
        Path("set", scene).mkdir(parents=True)
        for name, view in (("left", LEFT), ("right", TARGET)):
            Image.fromarray(view[0].numpy() // 2 + shift).save(f"set/{scene}/{name}.png")
    status, out, note = command("evaluate set --qualities 50 --codec progressive --prior laplacian --json")
    found, second = (
        json.loads(out),
        evaluate("set/b/right.png", "set/b/left.png", qualities=[50], codec="progressive", prior="laplacian"),
    )
    sizes = [each["curves"]["dmvc progressive"][0]["bytes"] for each in found["scenes"].values()]
    assert status == 0 and "'left and right', such as set/a/left.png with set/a/right.png" in note
    assert sizes[1] == second.curves["dmvc progressive"][0].bytes
    assert found["curves"]["dmvc progressive"][0]["bytes"] == round(sum(sizes) / 2)
