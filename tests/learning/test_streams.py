"""Learning a prior from .dmvc files, with no originals."""

import json
from pathlib import Path

import pytest
import torch
from PIL import Image
from scenery import clip, views

import dmvc_torch
from dmvc_torch import DmvcError, DmvcNotice, decode, decode_rig, encode
from dmvc_torch.codecs.pyramid.checkpoints import prior_hash
from dmvc_torch.learning.datasets.recordings import find_moments
from dmvc_torch.learning.datasets.stream_folders import holds_recordings
from dmvc_torch.media.pixels import to_pillow

PAIRS = [views(64, 80, (3, 0), seed=seed) for seed in range(3)]
FILES = [[encode(view, quality=70) for view in pair] for pair in PAIRS]


def put(name, content):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content) if isinstance(content, bytes) else to_pillow(content.numpy()).save(path)


def cameras(pattern="files/{side}/{number}.dmvc", sides=("left", "right")):
    for number, files in enumerate(FILES):
        for side, file in zip(sides, files, strict=True):
            put(pattern.format(side=side, number=number), file)


def found(folder="files"):
    return find_moments([Path(folder)], None, torch.device("cpu"))


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("pattern", "sides"),
    [
        ("files/{side}/{number}.dmvc", ("left", "right")),
        ("files/{number}_{side}.dmvc", ("L", "R")),
        ("files/{side}/{number}.dmvc", ("door", "window")),
        ("files/{number}/{side}.dmvc", ("door", "window")),
    ],
)
def test_camera_files_are_grouped_into_their_moments(pattern, sides):
    cameras(pattern, sides)
    assert [[path.read_bytes() for path in each.files] for each in found()] == FILES


def test_the_files_of_one_folder_are_one_cameras():
    cameras("files/{number}{side}.dmvc", "05")
    assert [len(each.files) for each in found()] == [1] * 6


def test_received_streams_find_their_references_and_their_rig_and_give_the_cameras_files():
    put("files/got/0.dmvc", decode(FILES[0][0], [PAIRS[0][1]]).received)
    put("files/others/x.png", PAIRS[0][1])
    put("files/others/y.png", PAIRS[1][1])
    for name, result in zip("ab", decode_rig(FILES[2]), strict=True):
        put(f"files/rig/{name}.dmvc", result.received)
    single, rig = found()
    assert (single.files, single.references, [*rig.files]) == ((FILES[0][0],), (Path("files/others/x.png"),), FILES[2])
    Path("files/others/x.png").unlink()
    with pytest.warns(DmvcNotice, match="0.dmvc: the pictures that it was received with are in none of the folders"):
        assert len(found()) == 1


def test_a_dataset_with_its_camera_files_beside_it_still_trains_on_its_pictures():
    cameras()
    assert holds_recordings([Path("files")])
    for side in ("left", "right"):
        Image.new("L", (8, 8)).save(f"files/{side}/0.png")
    assert not holds_recordings([Path("files")])


def test_files_that_cannot_serve_are_left_out_by_their_cause():
    cameras()
    put("files/left/1.dmvc", FILES[1][0][:-9])
    put("files/clip.dmvc", dmvc_torch.encode_clip(clip(2, 16, 16)))
    with pytest.warns(DmvcNotice) as notes:
        assert sorted(len(each.files) for each in found()) == [1, 2, 2]
    assert "holds a clip" in str(notes[0].message) and "cut short or damaged" in str(notes[1].message)


def test_training_lowers_the_real_bytes_of_held_out_files_and_changes_only_the_prior(command):
    for number, (view, _) in enumerate(PAIRS):  # from a sensor whose every other column is brighter
        put(f"files/{number}.dmvc", encode(view // 2 + 60 * (torch.arange(80) % 2).byte(), adaptive=False))
    figures = json.loads(command("train prior files -o mine.pt --steps 8 --batch-size 4 --json")[1])
    sizes = [len(decode("files/2.dmvc", prior=prior).received) for prior in (None, "mine.pt")]
    assert [figures["bytes_before"], figures["bytes_after"]] == sizes and sizes[1] < sizes[0]
    before, after = (dmvc_torch.load_prior(each).state_dict() for each in ("pyramid-2", "mine.pt"))
    assert {name.split(".")[0] for name in before if not before[name].equal(after[name])} == {"prior"}


def test_a_training_that_does_not_pay_keeps_its_start():
    cameras()
    start = prior_hash(prior := dmvc_torch.load_prior())
    with pytest.warns(DmvcNotice, match="did not pay"):
        found = dmvc_torch.train_prior(prior, "files", dmvc_torch.Training(steps=2, batch_size=1, learning_rate=0.05))
    assert found[-1].bytes > found[0].bytes and prior_hash(prior) == start


def test_too_few_too_small_or_only_damaged_files_get_one_line(command, assert_refused):
    put("few/a.dmvc", FILES[0][0])
    put("bad/a.dmvc", FILES[0][0][:40])
    for number in range(3):
        put(f"small/{number}.dmvc", encode(PAIRS[number][0][:, :20]))
    cameras()
    for line, cause in {
        "few": "1 moment(s) are too few",
        "bad": "nothing to learn from",
        "small": "too small",
        "files --part restorer": "--part restorer does not apply to streams",
    }.items():
        assert_refused(command, f"train prior {line} -o mine.pt", cause)
    with pytest.raises(DmvcError, match="--motion does not apply to streams"):
        dmvc_torch.train_prior(dmvc_torch.load_prior(), "files", dmvc_torch.Training(motion=True))
