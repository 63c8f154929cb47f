"""`dmvc encode` of many inputs, and from their streams to pictures, standalone files, requests and replies."""

import json
from pathlib import Path

import pytest
from scenery import views

from dmvc_torch import encode
from dmvc_torch.media.collection import named_inputs
from dmvc_torch.media.pixels import to_pillow

PAIRS = [views(24, 32, (2, 0), seed=seed) for seed in range(2)]


def save(name, picture=PAIRS[0][0]):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    to_pillow(picture.numpy()).save(name)


def tree(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file()
    }


@pytest.fixture
def run(command):
    for number, pair in enumerate(PAIRS):
        for side, view in zip(("left", "right"), pair, strict=True):
            save(f"data/{side}/{number}.png", view)
    return command


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("files", "given", "names"),
    [
        ("a/flower.png a/2/b.jpg a/2/b.png", "a", "flower 2/b.jpg 2/b.png"),
        ("a/s/left.png a/s/right.png a/s/disp.png", "a", "s/left s/right"),
        ("a/1_left.png a/1_right.png a/2_left.png a/2_right.png", "a", "1/left 1/right 2/left 2/right"),
        ("a/image_2/7.png a/image_3/7.png", "a", "image/7/2 image/7/3"),
        ("left/1.png right/1.png", "left/1.png right/1.png", "left/1 right/1"),
        ("a/1.png a/2.png a/x.jpg", "a/*.png a/x.jpg:left", "1 2 x-left"),
    ],
)
def test_streams_are_named_as_their_files_or_by_moment_and_camera(files, given, names, command):
    for name in files.split():
        save(name)
    assert [name.as_posix() for _, name in named_inputs(given.split())] == names.split()


def test_a_bad_input_fails_alone_a_rerun_does_the_rest_and_no_other_file_is_replaced(run):
    Path("data/left/2.png").write_bytes(b"no picture")
    status, out, error = run("encode data/left -o out --quality 70")
    assert (status, error.count("\n")) == (1, 1) and "2 encoded" in out and "2.png" in error
    assert tree("out") == {f"{number}.dmvc": encode(pair[0], quality=70) for number, pair in enumerate(PAIRS)}
    save("data/left/2.png")
    save("data/left/1.png")
    found = json.loads(run("encode data/left -o out --quality 70 --json")[1])
    assert [len(found[name]) for name in ("encoded", "skipped", "failed")] == [1, 1, 1]
    assert "not encoded from the same input" in found["failed"][0]["error"]
    assert "2 encoded" in run("encode data/left -o out --quality 71")[1]
    assert "3 encoded" in run("encode data/left -o out --overwrite")[1]


def test_processes_write_the_same_files(run):
    assert run("encode data -o one/ --jobs 1")[0] == run("encode data -o two/ --jobs 2")[0] == 0
    assert tree("one") == tree("two") and len(tree("one")) == 4


def test_a_folder_is_a_clip_only_with_a_note_or_a_flag(run, assert_refused):
    assert "took the 2 picture(s) of data/left as one clip" in run("encode data/left -o a.dmvc")[2]
    assert run("encode data/left -o a.dmvc --gop 2")[2] == ""
    assert run("encode data -o clips/ --gop 2")[0] == 0 and set(tree("clips")) == {"left.dmvc", "right.dmvc"}
    assert_refused(run, "encode data/left/0.png data/left/1.png -o b.dmvc", "need a folder")


def test_a_dataset_decodes_moment_by_moment_and_its_archive_is_the_cameras_files(run):
    run("encode data -o streams")
    line = "decode streams --together -o out --save-received received"
    assert "2 moment(s): 4 decoded" in run(line)[1] and "4 already finished" in run(line)[1]
    assert run("decode received --together -o again --save-standalone archive")[0] == 0
    assert tree("archive") == tree("streams") and tree("again") == tree("out") and "1/left.png" in tree("out")
    Path("received/0/left.dmvc").unlink()
    status, _, error = run("decode received --together -o rest")
    assert (status, error.count("\n")) == (1, 1) and set(tree("rest")) == {"1/left.png", "1/right.png"}
    assert run("decode archive -o small --scale 2")[0] == 0 and set(tree("small")) == set(tree("out"))


def test_only_a_line_that_asks_for_the_rate_makes_requests(run, assert_refused):
    run("encode data/left/0.png -o a.dmvc")
    assert f"{Path('a.dmvc').stat().st_size} bytes read" in run("decode a.dmvc -o a.png")[1]
    assert "bytes received" in run("decode a.dmvc -o b.png --rate")[1] and tree(".")["a.png"] == tree(".")["b.png"]
    assert json.loads(run("decode a.dmvc -o b.png --json")[1])["requests"] > 0
    assert_refused(run, "decode a.dmvc -o c.png --no-rate --save-received r.dmvc", "does not apply to --no-rate")
    assert_refused(run, "decode a.dmvc -o c.png --scale 2 --save-standalone s.dmvc", "a part of a picture")
    Path("a.dmvc").write_bytes(Path("a.dmvc").read_bytes()[:-5])
    assert_refused(run, "decode a.dmvc -o c.png", "--salvage decodes the")
    assert run("decode a.dmvc -o c.png --salvage --save-standalone s.dmvc")[0] == 3 and not Path("s.dmvc").exists()


@pytest.mark.parametrize("flag", ["", "--together"])
def test_requests_and_replies_go_by_folders(flag, run, assert_refused):
    run("encode data/left/0.png -o a.dmvc --quality 90")
    run("decode a.dmvc --ref data/left/0.png -o a.png --save-received r.dmvc")
    run("encode data/left -o sent --budget-from r.dmvc --save-standalone kept")
    assert run(f"decode sent {flag} -o out")[0] == 1 and set(tree("out")) == {"0.png.request", "1.png.request"}
    assert run("reply kept out -o replies")[0] == 0
    assert_refused(run, "decode sent/0.dmvc -o b.png --reply replies/1.png.reply", "from another picture's file")
    assert run(f"decode sent {flag} -o out --reply replies --save-standalone again")[0] == 0
    assert set(tree("out")) == {"0.png", "1.png"} and tree("again") == tree("kept")
