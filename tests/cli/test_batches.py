import json
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import pytest
import torch
from scenery import clip, psnr, views

from dmvc_torch import DmvcError, encode, encode_clip
from dmvc_torch.errors import DmvcNotice
from dmvc_torch.media.manifest import Entry, entries_of
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow

PAIRS = {name: views(16, 24, (2, 0), seed=seed) for seed, name in enumerate("abc")}


@pytest.fixture
def run(command):
    for folder in ("streams", "left", "right"):
        Path(folder).mkdir()
    for name, (target, reference) in PAIRS.items():
        Path(f"streams/{name}.dmvc").write_bytes(encode(target, quality=70))
        to_pillow(reference.numpy()).save(f"left/{name}.png")
        to_pillow(target.numpy()).save(f"right/{name}.png")
    return command


def is_decoded(path, name):
    return psnr(PAIRS[name][0], torch.tensor(read_picture(path))) > 32


def test_a_folder_is_paired_by_name_a_bad_stream_fails_alone_and_a_rerun_does_the_rest(run):
    whole, line = Path("streams/b.dmvc").read_bytes(), "decode streams --ref left -o out --save-received got --json"
    Path("streams/b.dmvc").write_bytes(whole[:50])
    status, out, error = run(line)
    assert (status, error.count("\n")) == (1, 1) and "streams/b.dmvc: the stream is cut short" in error
    assert [each["stream"] for each in json.loads(out)["failed"]] == ["streams/b.dmvc"]
    Path("streams/b.dmvc").write_bytes(whole)
    status, out, _ = run(line)
    assert (status, json.loads(out)["skipped"]) == (0, ["streams/a.dmvc", "streams/c.dmvc"])
    assert all(is_decoded(f"out/{name}.png", name) for name in PAIRS)
    assert json.loads(out)["decoded"][0]["received_bytes"] == Path("got/b.dmvc").stat().st_size
    Path("out/a.png").unlink()
    assert "1 decoded" in run(line.removesuffix("--json"))[1]
    assert "1 decoded" in run("decode got/a.dmvc --ref left -o out --overwrite")[1]


def test_a_manifest_names_references_and_outputs_of_pictures_and_clips(run):
    Path("clip.dmvc").write_bytes(encode_clip(clip(1, 16, 16)))
    Path("streams/all.csv").write_text("stream,reference,output\na.dmvc,../left/a.png,x/1.bmp\n../clip.dmvc\nb.dmvc,no")
    status, _, error = run("decode streams/all.csv -o out")
    assert is_decoded("out/x/1.bmp", "a") and Path("out/clip.y4m").exists()
    assert status == 1 and "streams/b.dmvc: cannot read streams/no" in error


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("m.csv", b"a.dmvc,l.png,r.png\n"),
        ("m.csv", b"stream,ref,ref,remarks\na.dmvc,l.png,r.png,dark; blurred"),
        ("m.txt", b"# a rig\na.dmvc  l.png r.png\n"),
        ("m.tsv", "Rig 1\r\nRef 1\tStream\tRef 2\r\n\r\n l.png\ta.dmvc\tr.png\t\r\n".encode("utf-16")),
        ("m.csv", b'\xef\xbb\xbfsep=;\nstream;reference;reference\n"a.dmvc";l.png;.\\r.png'),
        ("m.json", b'[{"stream": "a.dmvc", "references": ["l.png", "r.png"]}]'),
    ],
)
def test_manifests_as_people_write_them(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    stream, *references = (str(tmp_path / each) for each in ("a.dmvc", "l.png", "r.png"))
    with pytest.warns(DmvcNotice, match="remarks") if b"remarks" in content else nullcontext():
        assert entries_of(tmp_path / name) == [Entry(stream, tuple(references))]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("stream,left\na.dmvc,l.png", "line 2: unknown column 'left'"),
        ("reference,output\nl.png,a.png", "line 2: it needs one stream"),
        ("aaaa\0.dmvc,l.png", "cannot name a file"),
    ],
)
def test_a_manifest_that_would_be_misread_is_refused(tmp_path, content, cause):
    (tmp_path / "m.csv").write_text(content)
    with pytest.raises(DmvcError, match=cause):
        entries_of(tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("decode left -o out", "holds no .dmvc files"),
        ("decode streams --ref left -o left", "in a folder of references"),
        ("decode streams -o out --save-received streams", "it is an input"),
        ("decode streams/a.dmvc left/a.png -o out", "written twice"),
        ("decode streams --ref lef -o out", "cannot read lef"),
        ("info ws://127.0.0.1:1/a", "only decode takes an address"),
        ("decode streams -o out --memory 0", "above 0"),
        ("decode streams -o out --format doc", "use .png"),
        ("decode streams -o out --token a", "only to a ws://"),
        ("decode streams/a.dmvc -o a.png --timeout 5", "only to a ws://"),
        ("decode streams/a.dmvc -o a.png --memory 1G", "--memory does not apply"),
        ("decode ws://127.0.0.1:port/a -o a.png", "is no address"),
        ("serve left/a.png", "not a dmvc stream"),
        ("serve streams/a.dmvc --host 0.0.0.0", "needs a token"),
        ("serve streams/a.dmvc --port 70000", "from 0 to 65535"),
    ],
)
def test_refusals(run, assert_refused, line, cause):
    assert_refused(run, line, cause)


@pytest.mark.slow
def test_torchrun_shares_a_batch_between_two_processes_that_outlast_a_failure(run):
    Path("streams/0.dmvc").write_bytes(b"")
    torchrun = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0"
    line = f"{torchrun} --local-addr 127.0.0.1 -m dmvc_torch decode streams --ref left -o out --json"
    done = subprocess.run([sys.executable, *line.split()], capture_output=True, text=True, timeout=200)
    figures = json.loads(done.stdout)
    assert (done.returncode, figures["processes"], len(figures["failed"])) == (1, 2, 1)
    assert [Path(each["stream"]).stem for each in figures["decoded"]] == ["b", "a", "c"]
    assert all(is_decoded(f"out/{name}.png", name) for name in PAIRS)


def test_the_camera_runs_without_torch_and_ends_cleanly(run):
    program = "import sys; sys.modules['torch'] = None; from dmvc_torch.cli import main; sys.exit(main())"
    line = "serve streams/a.dmvc --port 0 --json"
    with subprocess.Popen([sys.executable, "-c", program, *line.split()], stdout=subprocess.PIPE) as camera:
        try:
            url = json.loads(camera.stdout.readline())["urls"]["a.dmvc"]
            figures = json.loads(run(f"decode {url} --ref left/a.png -o a.png --json")[1])
        finally:
            camera.send_signal(signal.SIGTERM)
    assert camera.returncode == 0 and is_decoded("a.png", "a")
    assert figures["round_trips"] > 1 and figures["socket_bytes"] > figures["received_bytes"]


def test_a_short_budget_writes_no_picture_unless_asked_to_salvage(run):
    run("decode streams/a.dmvc --ref right/a.png -o a.png --save-received a.dmvc")
    assert (
        json.loads(run("encode right/b.png -o b.dmvc --budget-from a.dmvc --margin 0 --json")[1])["form"] == "budgeted"
    )
    assert {"version": 3, "quality": 70}.items() <= json.loads(run("info b.dmvc --json")[1]).items()
    status, _, error = run("decode b.dmvc --ref left/c.png -o b.png")
    assert (status, error.count("\n")) == (1, 1) and "too little parity" in error and not Path("b.png").exists()
    status, out, error = run("decode b.dmvc --ref left/c.png -o b.png --salvage --json")
    assert status == 3 and Path("b.png").exists() and json.loads(out)["unverified"][0] in error


def test_a_rerun_decodes_what_was_salvaged_again(run):
    run("decode streams/a.dmvc --ref right/a.png -o a.png --save-received a.dmvc")
    run("encode right/a.png -o streams/a.dmvc --budget-from a.dmvc --margin 0")
    for _ in range(2):
        status, out, _ = run("decode streams --ref left/b.png -o out --salvage --json")
        assert (status, json.loads(out)["salvaged"]) == (3, ["streams/a.dmvc"])
    assert "3 decoded" in run("decode streams --ref right -o out")[1] and is_decoded("out/a.png", "a")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.png", "b.png", "c.png"]


def test_a_key_that_a_json_manifest_has_twice_is_refused(run, assert_refused):
    Path("m.json").write_text('[{"stream": "streams/a.dmvc", "reference": "left/a.png", "reference": "left/b.png"}]')
    assert_refused(run, "decode m.json -o out", "'reference' appears twice")


@pytest.mark.parametrize(
    ("message", "line"),
    [
        ("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes", "error: out of memory"),
        ("CUDA error: an illegal memory access was encountered\nCUDA kernel errors", "failed: CUDA error: an illegal"),
    ],
)
def test_only_a_failed_allocation_is_called_out_of_memory(run, assert_refused, monkeypatch, message, line):
    monkeypatch.setattr("dmvc_torch.decode", mock.Mock(side_effect=RuntimeError(message)))
    assert_refused(run, "decode streams/a.dmvc -o a.png", line)
