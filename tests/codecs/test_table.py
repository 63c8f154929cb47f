import ast
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
import torch
from scenery import texture

import dmvc_torch
from dmvc_torch import DmvcError
from dmvc_torch.codecs.table import CODECS, register
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow

PICTURE = texture(24, 32, 3)


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent)
    from toy import CODEC

    with mock.patch.dict(CODECS):
        register(CODEC)
        yield CODEC


def test_a_codec_from_outside_round_trips_through_the_api(toy):
    stream = dmvc_torch.encode(PICTURE, "toy", depth=4)
    assert torch.equal(dmvc_torch.decode(stream).image, PICTURE & 0xF0)
    assert torch.equal(dmvc_torch.decode_batch([stream], invert=True)[0].image, 255 - (PICTURE & 0xF0))
    with dmvc_torch.serve({"view": stream}) as camera:
        assert dmvc_torch.decode(camera.urls["view"]).received == stream
    assert dmvc_torch.evaluate(PICTURE, codec="toy", qualities=[50], depth=4).curves["dmvc toy"][0].bytes == len(stream)


def test_a_codec_from_outside_round_trips_through_the_command(toy, command):
    to_pillow(PICTURE.numpy()).save("in.png")
    assert json.loads(command("encode in.png -o a.dmvc --codec toy --depth 3 --json")[1])["form"] == "complete"
    assert json.loads(command("info a.dmvc --json")[1]).items() >= {"codec": "toy", "depth": 3}.items()
    assert command("decode a.dmvc -o out.png --invert")[0] == 0
    assert torch.equal(torch.tensor(read_picture("out.png")), 255 - (PICTURE & 0xE0))
    assert "--depth" in command("encode --help")[1].partition("Codec toy")[2]


def test_what_a_codec_does_not_declare_is_refused_by_its_flag(toy):
    stream = dmvc_torch.encode(PICTURE, "toy")
    for message, call in {
        "--depth does not apply to the em codec": lambda: dmvc_torch.encode(PICTURE, "em", depth=4),
        "--depth does not apply to a clip": lambda: dmvc_torch.encode_clip([PICTURE], depth=4),
        "--ref does not apply to the toy codec": lambda: dmvc_torch.encode(PICTURE, "toy", reference=PICTURE),
        "--prior does not apply to the toy codec": lambda: dmvc_torch.decode(stream, prior="laplacian"),
        "--whole-pixel does not apply to the toy codec": lambda: dmvc_torch.decode(stream, half_pixel=False),
        "'toy' codes no clips": lambda: dmvc_torch.encode_clip([PICTURE], "toy"),
    }.items():
        with pytest.raises(DmvcError, match=message):
            call()


def test_a_stream_of_a_codec_that_is_not_in_the_table_is_refused(toy):
    stream = dmvc_torch.encode(PICTURE, "toy")
    del CODECS["toy"]
    with pytest.raises(DmvcError, match="codec number 100"):
        dmvc_torch.decode(stream)


@pytest.mark.parametrize("change", [{"name": "em"}, {"number": 1}, {"models": {"toy-1": 7}}])
def test_a_name_or_a_number_that_is_taken_is_refused(toy, change):
    with pytest.raises(DmvcError, match="has the name, the number or a model's number of"):
        register(replace(toy, **{"name": "other", "number": 101} | change))


def test_the_table_loads_without_torch():
    script = "import sys, dmvc_torch.codecs.table as t; assert len(t.CODECS) >= 5 and 'torch' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_no_shared_file_holds_the_name_of_a_codec_as_a_value():
    package = Path(dmvc_torch.__file__).parent
    shared = [
        path
        for path in package.rglob("*.py")
        if path.relative_to(package).parts[:2] not in [("codecs", name) for name in CODECS]
    ]
    named = {
        str(path)
        for path in shared
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and node.value in CODECS
    }
    assert len(shared) > 100 and named == set()
