"""Cameras that take new pictures, and a decoder that follows them."""

import json
import time
from pathlib import Path

import pytest
import torch
from scenery import psnr, views

from dmvc_torch import DmvcError, LinkOptions, decode, encode, follow, serve
from dmvc_torch.api import watching
from dmvc_torch.link.moments import Moments
from dmvc_torch.link.protocol import Listing
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.media.pixels import to_pillow


def moment(number):
    return views(16, 24, (2, 0), seed=number)


def capture(number, *cameras):
    for camera, view in zip(cameras, moment(number), strict=False):
        camera.add(f"{number:02}", encode(view, "pyramid", 70))


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def held(names, first=0, run=b"1"):
    return Listing(run, first, tuple(names))


def test_a_camera_keeps_its_latest_streams_and_serves_them_by_the_released_protocol():
    with serve(keep=2) as camera:
        for number in range(3):
            capture(number, camera)
        assert [*camera.urls] == ["01", "02"] and psnr(decode(camera.urls["02"]).image, moment(2)[0]) > 33
        with pytest.raises(DmvcError, match="no stream of that name"):
            decode(f"{camera.url}/00")
        for name, stream, cause in (
            ("../a", b"", "plain file name"),
            ("a", b"DMVC", "cut short"),
            ("a", 3, "not a int"),
        ):
            with pytest.raises(DmvcError, match=cause):
                camera.add(name, stream)


def test_a_half_written_picture_gets_one_line_and_is_served_once_it_is_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(watching, "_PATIENCE", 0.1)
    to_pillow(moment(0)[0].numpy()).save(tmp_path / "a.png")
    whole, faults = (tmp_path / "a.png").read_bytes(), []
    (tmp_path / "b.png").write_bytes(whole[:-60])
    (tmp_path / "c.png.part").write_bytes(whole)
    with serve(watch=tmp_path, quality=70, on_fault=faults.append) as camera:
        until(lambda: faults)
        assert [*camera.urls] == ["a"]
        (tmp_path / "b.png").write_bytes(whole)
        until(lambda: "b" in camera.urls)
        assert psnr(decode(camera.urls["b"]).image, moment(0)[0]) > 33
    assert len(faults) == 1 and "b.png" in faults[0]


def test_a_follower_goes_on_without_a_camera_and_takes_it_back():
    faults = []
    with serve(keep=4) as left:
        with serve(keep=4) as right:
            moments, port = follow([left.url, right.url], on_fault=faults.append), int(right.url.rpartition(":")[2])
            capture(0, left, right)
            found = [next(moments)]
        capture(1, left)
        found.append(next(moments))
        with serve(keep=4, port=port) as right:
            for number in range(2, 40):  # it is asked in the background, so it may miss some
                capture(number, left, right)
                if len((latest := next(moments)).results) == 2:
                    break
    assert [len(each.results) for each in (*found, latest)] == [2, 1, 2] and len(faults) == 1 and right.url in faults[0]
    for each in (*found, latest):
        assert all(psnr(a, b.image) > 33 for a, b in zip(moment(int(each.name)), each.results.values(), strict=False))


def test_the_command_writes_each_moment_and_counts_those_that_it_skips(command):
    with serve(keep=5) as left, serve(keep=5) as right:
        for number in range(5):
            capture(number, left, right)
        status, text, _ = command(f"decode {left.url} {right.url} --together --follow -o out --moments 3 --json")
    *lines, last = map(json.loads, text.splitlines())
    assert (status, [each["moment"] for each in lines], last) == (0, ["01", "02"], {"moments": 2, "skipped": 1})
    name = right.url.removeprefix("ws://").replace(":", "-")
    assert abs(read_picture(Path("out/02", f"{name}.png")) - moment(2)[1].float().numpy()).mean() < 4


def test_names_that_never_meet_and_absent_cameras_get_one_line(command, assert_refused):
    with serve(keep=4) as left, serve(keep=4) as right:
        capture(1, left)
        capture(2, right)
        line = f"decode {left.url} {right.url} --together --follow -o out --timeout 1"
        assert_refused(command, line, "the cameras' names have not met in 1 s")
    assert_refused(command, line, "no camera answers")
    with serve(keep=1, token="secret") as left, serve(keep=1) as right, pytest.raises(DmvcError, match="its token"):
        next(follow([left.url, right.url], link=LinkOptions(token="wrong")))


def test_a_camera_that_lags_is_waited_for_and_one_that_stalls_only_once():
    pairing = Moments(5, identify=None)
    assert pairing.choose({"a": held("1"), "b": held("")}, 0) is None
    assert pairing.choose({"a": held("1"), "b": held(["1.dmvc"])}, 1).streams == {"a": "1", "b": "1.dmvc"}
    assert pairing.choose({"a": held("12"), "b": held(["1.dmvc"])}, 2) is None
    assert pairing.choose({"a": held("12"), "b": held(["1.dmvc"])}, 8).streams == {"a": "2"}
    assert pairing.choose({"a": held("123"), "b": held(["1.dmvc"])}, 8).streams == {"a": "3"}


def test_dropped_moments_count_as_skipped_and_a_restart_brings_no_old_one_back():
    pairing = Moments(5, identify=lambda camera, name: "as before")
    pairing.remember("b", "5", "as before")
    assert pairing.choose({"a": held("1"), "b": held("1")}, 0).skipped == 0
    later = pairing.choose({"a": held("56", 4), "b": held("56", 4)}, 0)
    assert (later.name, later.skipped) == ("5", 3)
    assert pairing.choose({"a": held("56", 4), "b": held("156", run=b"2")}, 0).name == "6"
    assert pairing.choose({"a": held([".", "../x"], 6), "b": held([".", "../x"], 3, b"2")}, 0) is None


def follows(command, cameras, moments):
    line = f"decode {cameras[0].url} {cameras[1].url} --together --follow -o out --moments {moments} --json --timeout 2"
    status, text, error = command(line)
    assert status == 0
    return [*map(json.loads, text.splitlines())], error


def test_a_name_that_recurs_gets_a_folder_of_its_own_and_a_second_run_loses_nothing(command):
    with serve(keep=4) as left, serve(keep=4) as right:
        for number in (0, 1, 1):
            for camera, view in zip((left, right), moment(number), strict=True):
                camera.add("12:00", encode(view, "pyramid", 70))
            follows(command, (left, right), 1)
    found = {folder.name: sorted(folder.glob("*.png")) for folder in Path("out").iterdir()}
    assert sorted(found) == ["12-00", "12-00-2"]
    for number, name in enumerate(sorted(found)):
        assert max(psnr(moment(number)[0], torch.tensor(read_picture(path))) for path in found[name]) > 33


def test_a_counter_that_starts_again_drops_no_moment():
    contents = {"1": "first", "2": "second"}
    pairing = Moments(5, lambda camera, name: contents[name])
    for names in ("1", "12"):
        assert pairing.choose({"a": held(names), "b": held(names)}, 0).name == names[-1]
        for camera in "ab":
            pairing.remember(camera, names[-1], contents[names[-1]])
    contents["1"] = "after the reboot"
    again = pairing.choose({"a": held("21", run=b"2"), "b": held("1", run=b"2")}, 0)
    assert (again.streams, again.skipped) == ({"a": "1", "b": "1"}, 0)


def test_the_moments_that_a_returning_camera_missed_are_not_counted_twice():
    pairing = Moments(5, identify=None)
    for listings in (
        {"a": held("1"), "b": held("1")},
        {"a": held("12")},
        {"a": held("123"), "b": held("23", run=b"2")},
    ):
        assert pairing.choose(listings, 0).skipped == 0


def test_a_stream_that_is_replaced_counts_as_skipped_and_brings_no_other_back():
    with serve(keep=4) as left, serve(keep=4) as right:
        capture(0, left, right)
        moments = follow([left.url, right.url])
        assert next(moments).name == "00"
        for _ in range(3):
            capture(1, left, right)
        assert ((found := next(moments)).name, found.skipped) == ("01", 2)


def test_a_stream_of_another_codec_fails_alone(command):
    with serve(keep=4) as left, serve(keep=4) as right:
        capture(0, left)
        right.add("00", encode(moment(0)[1], "em"))
        capture(1, left, right)
        lines, error = follows(command, (left, right), 2)
    assert [len(each["decoded"]) for each in lines[:2]] == [1, 2] and "of the em codec" in error
