"""Stored streams decode in every later release. Add files for a new format, model or prior; never replace one.

A stream is named VERSION-CODEC-CASE.FORM.dmvc. It was coded from golden/target.png, and VERSION-CODEC-CASE.png is
what it decoded to.
"""

from pathlib import Path

import pytest
import torch
from scenery import psnr

from dmvc_torch import decode
from dmvc_torch.formats.container import CODECS, read_stream
from dmvc_torch.formats.pictures import read_picture

GOLDEN = Path(__file__).parents[1] / "golden"
STREAMS = sorted(path.name for path in GOLDEN.glob("*.dmvc"))


def test_every_codec_has_both_forms():
    forms = {(name.split("-")[1], name.split(".")[1]) for name in STREAMS}
    assert forms == {(codec, form) for codec in CODECS for form in ("buffer", "received")}


@pytest.mark.parametrize("name", STREAMS)
def test_a_stored_stream_decodes_to_its_picture(name):
    receipt = read_stream(GOLDEN / name)[0].receipt
    references = [GOLDEN / "left.png", GOLDEN / "right.png"][: 2 if receipt is None else len(receipt.fingerprints)]
    result = decode(GOLDEN / name, references, prior="laplacian" if "laplacian" in name else None)
    expected = torch.tensor(read_picture(GOLDEN / f"{name.split('.')[0]}.png"))
    assert psnr(expected, result.image) > 55
