"""A small stream that claims much is refused before the work begins."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scenery import clip

from dmvc_torch import encode, encode_clip
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.streams.clip_container import ClipHeader, pack_header, pack_record, read_clip
from dmvc_torch.streams.container import pack, unpack


def test_a_clip_is_not_walked_to_a_record_that_its_bytes_cannot_reach(command, assert_refused, monkeypatch):
    def counted(*arguments):
        assert next(calls) < 1000
        return real(*arguments)

    with read_clip(encode_clip(clip(1, 8, 8), "pyramid"), CODECS) as reader:
        header, (record,) = replace(reader.header, count=2**24), next(reader.gops()).records.values()
    Path("a.dmvc").write_bytes(pack_header(header) + pack_record(0, record) + pack_record(2**24 - 1, record))
    real, calls = ClipHeader.groups, iter(range(2000))
    monkeypatch.setattr(ClipHeader, "groups", counted)
    for line in ("info a.dmvc", "decode a.dmvc -o a.y4m"):
        assert_refused(command, line, "cut short or damaged")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems swap")
def test_a_picture_that_cannot_fit_is_refused_before_torch_loads(tmp_path):
    stream = unpack(encode(np.zeros((8, 8), np.uint8), "pyramid"), CODECS)
    (tmp_path / "a.dmvc").write_bytes(pack(replace(stream, header=replace(stream.header, width=8000, height=8000))))
    program = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32)); from dmvc_torch import cli;"
        "print(cli.main('decode a.dmvc -o a.png'.split()), 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["1", "False"] and "8000x8000 needs at least 14.7 GB" in done.stderr
