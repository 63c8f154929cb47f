"""What a newcomer gets with no flag, and with few libraries."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from containers import read_clip, unpack
from own_priors import Laplace
from scenery import clip, panorama_pair, views

import dmvc_torch
from dmvc_torch import decode, encode
from dmvc_torch.codecs.geometric.dictionaries import dictionary_hash
from dmvc_torch.media.pixels import to_pillow

TARGET, LEFT = views(24, 32, (3, 0))


def test_pictures_batches_and_clips_are_pyramid():
    with read_clip(dmvc_torch.encode_clip(clip(2, 8, 8))) as reader:
        headers = [reader.header.frame, *(unpack(each).header for each in dmvc_torch.encode_batch([TARGET]))]
    assert {each.codec.name for each in headers} == {"pyramid"}
    assert type(dmvc_torch.load_prior()) is dmvc_torch.PyramidPrior


def test_two_cameras_with_no_flag_decode_together(command):
    for name, view in (("left", LEFT), ("right", TARGET)):
        to_pillow(view.numpy()).save(f"{name}.png")
        assert command(f"encode {name}.png -o {name}.dmvc")[0] == 0
    assert command("decode left.dmvc right.dmvc --together -o out --save-received received")[0] == 0
    figures = json.loads(command("info received/left.dmvc --json")[1])
    assert figures.items() >= {"codec": "pyramid", "engine": "compiled", "schedule": "layered", "link": False}.items()


def test_a_prior_of_progressive_is_told_what_it_got():
    with pytest.raises(dmvc_torch.DmvcError, match="Laplace failed on a Context of the pyramid codec"):
        decode(encode(TARGET), prior=Laplace())


@pytest.mark.parametrize("name", [None, "sphere-1", "uniform"])
def test_a_panorama_gets_the_best_dictionary_and_its_decoder_finds_any_shipped_one(name):
    stream = encode(panorama_pair(16)[1], "geometric", independent=True, dictionary=name)
    assert unpack(stream).section.dictionary == dictionary_hash(dmvc_torch.load_dictionary(name or "sphere-2"))
    assert torch.equal(decode(stream).image, decode(stream, dictionary=name or "sphere-2").image)


@pytest.mark.slow
def test_decoding_and_training_need_only_the_libraries_of_a_gpu_machine():
    """Lightning loads some of the second group if they are there, so those are only looked for before it."""
    script = """
import sys
absent = "av websockets constriction cv2 pi_heif pytorch_msssim bjontegaard typer lazy_loader hypothesis"
sys.modules.update(dict.fromkeys(absent.split()))
import torch, dmvc_torch as d
right, left = torch.rand(2, 1, 24, 32)
assert not any(isinstance(each, Exception) for each in d.decode_batch([d.encode(right), d.encode(left, "em")]))
d.decode_rig([d.encode(left), d.encode(right)]), d.decode_clip(d.encode_clip([left, right]))
assert not {"matplotlib", "rich"} & sys.modules.keys()
d.train_prior(d.PyramidPrior(), [[left, right]], d.Training(steps=1, batch_size=1, motion=True, part="restorer"))
d.train_dictionary([torch.rand(1, 16, 32)], d.DictionaryTraining(steps=1, resolution=16, scored=1))
import pytest
sys.exit(pytest.main("tests/test_devices.py --device simulated -q -k each_codec --disable-plugin-autoload".split()))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout + done.stderr
    assert "not scored in real bytes, since that needs constriction" in done.stderr
