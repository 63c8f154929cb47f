from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import torch
from containers import unpack
from scenery import clip, panorama_pair, psnr, texture, views

import dmvc_torch
from dmvc_torch import DmvcError, decode, decode_rig, encode
from dmvc_torch.codecs.pyramid import rig
from dmvc_torch.codecs.pyramid.neighbours import Neighbours
from dmvc_torch.media.pictures import read_picture
from dmvc_torch.streams.container import pack

VIEWS = views(64, 96, (5, 0), (10, 1), channels=3)


@cache
def buffers():
    return [encode(view, "pyramid", 56) for view in VIEWS]


@cache
def alone(number):
    return decode(buffers()[number])


@cache
def pair():
    return decode_rig({"left": buffers()[0], "right": buffers()[1]})


def sizes(results):
    return [len(each.received) for each in results]


def test_a_pair_shares_the_saving_and_both_pictures_gain():
    together, apart = sizes(pair()), sizes(map(alone, (0, 1)))
    assert sum(together) < 0.85 * sum(apart) and max(together) < 0.6 * sum(together)
    assert all(psnr(VIEWS[n], pair()[n].image) > psnr(VIEWS[n], alone(n).image) + 0.2 for n in (0, 1))
    assert [each.disparity[0, 0].median().round() for each in pair()] == [5, -5]


def test_received_streams_replay_in_any_order_with_the_other_engine(monkeypatch):
    monkeypatch.setenv("DMVC_ENGINE", "tensor")
    again = decode_rig([each.received for each in pair()[::-1]])
    assert all(psnr(a.image, b.image) > 60 and a.requests == 0 for a, b in zip(again, pair()[::-1], strict=True))


def test_cameras_of_other_sizes_colours_and_qualities_decode_beside_a_reference():
    streams = [
        buffers()[0],
        encode(VIEWS[1][:, 3:50, :71], "pyramid", 70, gray=True),
        encode(VIEWS[1][:, :1, :1], "pyramid"),
    ]
    results = decode_rig(streams, [VIEWS[2]])
    assert [len(each.share) for each in results] == [3, 3, 3] and sizes(results)[0] < 0.7 * len(alone(0).received)
    again = decode_rig([each.received for each in results], [VIEWS[2]])
    assert all(torch.equal(a.image, b.image) for a, b in zip(again, results, strict=True))


def test_views_that_share_nothing_only_cost_rate():
    other = encode(texture(64, 96, 3, seed=5), "pyramid", 56)
    assert sum(sizes(decode_rig([buffers()[0], other]))) < 1.06 * sum(sizes([alone(0), decode(other)]))


def test_each_camera_leans_on_its_neighbours_and_on_few_of_them(monkeypatch):
    line = views(32, 48, *((3 * n, 0) for n in (4, 2, 5, 1, 3)))
    assert Neighbours([each.numpy() for each in line]).order() == [0, 4, 2, 5, 1, 3]
    begin, counts = rig._Rig._begin, []
    monkeypatch.setattr(rig._Rig, "_begin", lambda own, n, others: counts.append(len(others)) or begin(own, n, others))
    results = decode_rig([encode(each, "pyramid", 60) for each in line])
    assert sum(counts) <= 8 * len(line) and all(psnr(a, b.image) > 33 for a, b in zip(line, results, strict=True))


def test_a_camera_whose_indices_are_wrong_fails_alone_and_the_others_replay_without_it():
    stream = unpack(buffers()[1])
    wrong = replace(stream, header=replace(stream.header, index_check=stream.header.index_check ^ 1))
    first, failed, third = decode_rig([buffers()[0], pack(wrong), buffers()[2]])
    assert "camera 2: the stream is damaged" in str(failed)
    assert psnr(decode_rig([first.received, third.received])[1].image, third.image) > 60


def test_a_camera_that_is_down_leaves_the_other_alone():
    with dmvc_torch.serve({"a": buffers()[0]}) as camera:
        with dmvc_torch.serve({"b": buffers()[1]}) as dead:
            addresses = [camera.urls["a"], dead.urls["b"]]
            both = decode_rig(addresses)
        result, failed = decode_rig(addresses)
    assert torch.equal(both[1].image, pair()[1].image) and both[1].round_trips > 0
    assert addresses[1] in str(failed) and torch.equal(decode(result.received).image, alone(0).image)


def test_a_rig_decodes_on_a_gpu(gpu):
    small = views(18, 20, (2, 0))
    results = decode_rig([encode(each, "pyramid", 70) for each in small], device=gpu)
    assert all(b.image.device == gpu and psnr(a, b.image.cpu()) > 30 for a, b in zip(small, results, strict=True))


@pytest.fixture
def files(command):
    contents = {
        "left": buffers()[0],
        "right": buffers()[1],
        "blocks": encode(VIEWS[0][:, :8], "progressive"),
        "cut": buffers()[2][:99],
    }
    contents |= {"got/left": pair()[0].received, "got/right": pair()[1].received, "single": alone(0).received}
    contents |= {"other/left": buffers()[2], "copy": pair()[0].received}
    for name, data in contents.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(f"{name}.dmvc").write_bytes(data)


def test_the_command_writes_a_picture_and_a_stream_for_each_camera_that_decodes(command, files):
    status, _, error = command("decode left.dmvc cut.dmvc right.dmvc --together -o out --save-received new")
    assert (status, error.count("\n"), "cut.dmvc" in error) == (1, 1, True)
    assert (
        Path("new/right.dmvc").read_bytes() == pair()[1].received
        and "rig: left, right" in command("info new/left.dmvc")[1]
    )
    assert command("decode new --together -o again")[0] == 0
    assert (read_picture("again/left.png") == read_picture("out/left.png")).all()
    assert (
        command("decode ./left.dmvc other/left.dmvc --together -o twins")[0] == 0
        and Path("twins/other-left.png").exists()
    )


def test_a_calibration_serves_a_rig_and_its_replay(command, files):
    Path("calib.txt").write_text("cam0=[99 0 48; 0 99 32; 0 0 1]\ncam1=[99 0 48; 0 99 32; 0 0 1]\nbaseline=1\n")
    assert command("decode left.dmvc right.dmvc --together -o out --save-received new --calib calib.txt")[0] == 0
    assert "received with a calibration" in command("decode new --together -o again")[2]
    assert command("decode new --together -o again --calib calib.txt")[0] == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("left.dmvc --together", "a rig has 2 to 16 cameras, not 1"),
        (f"{'left.dmvc ' * 17} --together", "not 17"),
        ("left.dmvc got/../left.dmvc --together", "is named twice"),
        ("left.dmvc blocks.dmvc --together", "left.dmvc is coded in pyramid, and blocks.dmvc in progressive"),
        ("cut.dmvc blocks.dmvc --together", "does not decode cameras together"),
        ("got/left.dmvc --together", "received together with right, which is missing"),
        ("got/left.dmvc cut.dmvc --together", "without all its members: cut.dmvc"),
        ("got/left.dmvc right.dmvc --together", "decoded or replayed as a whole"),
        ("got/right.dmvc single.dmvc --together", "single was not received with --together"),
        ("got/left.dmvc copy.dmvc --together", "the same camera"),
        ("got/left.dmvc", "received together with right; decode them with --together"),
        ("left.dmvc right.dmvc --together --pose 0,0,1 --pose 0,1,0", "needs 1 pose(s) as seen from left, not 2"),
        ("left.dmvc right.dmvc --together --pose 0,0,1", "a pose is for panoramas"),
        ("left.dmvc right.dmvc --together --save-received .", "it is also an input"),
        ("left.dmvc right.dmvc --follow", "--follow does not apply"),
        ("left.dmvc right.dmvc --together --follow", "only a camera's address"),
    ],
)
def test_a_bad_rig_gets_one_line(command, assert_refused, files, line, cause):
    assert_refused(command, f"decode {line} -o out.png", cause)


def test_equal_bytes_are_one_stream_unless_the_cameras_have_names():
    with pytest.raises(DmvcError, match="camera 2 is named twice"):
        decode_rig([buffers()[0]] * 2)
    dark = encode(torch.zeros(1, 8, 8), "pyramid")
    assert all(each.image.max() < 9 for each in decode_rig({"a": dark, "b": dark}))


def test_a_damaged_camera_is_salvaged_from_the_others_and_their_streams_replay_without_it(command):
    for name, data in zip("abc", buffers(), strict=True):
        Path(f"{name}.dmvc").write_bytes(data[: len(data) // 3] if name == "b" else data)
    status, _, error = command("decode a.dmvc b.dmvc c.dmvc --together --salvage -o out --save-received got")
    assert (status, error.count("\n")) == (3, 1) and "b.png is a guess in part" in error
    by_itself = decode("b.dmvc", salvage=True).image
    assert psnr(VIEWS[1], torch.tensor(read_picture("out/b.png"))) > psnr(VIEWS[1], by_itself) + 3
    assert [each.name for each in sorted(Path("got").glob("*.dmvc"))] == ["a.dmvc", "c.dmvc"]
    assert command("decode got --together -o again")[0] == 0


def test_a_damaged_clip_of_a_rig_is_salvaged():
    whole, cut = (dmvc_torch.encode_clip(clip(4, 16, 16, seed=seed), gop=2) for seed in range(2))
    first, second = decode_rig([whole, cut[:-20]], salvage=True)
    assert not first.lost and [*second.lost[0]] == [3]


def test_a_rig_of_panoramas_takes_poses_and_replays_only_with_them():
    reference, target, pose = panorama_pair()
    results = decode_rig({"a": encode(reference), "b": encode(target)}, pose=pose)
    received = {"b": results[1].received, "a": results[0].received}
    assert psnr(decode_rig(received, pose=pose)[0].image, results[1].image) > 55
    with pytest.raises(DmvcError, match="received with a calibration or pose"):
        decode_rig(received)


def test_a_camera_of_a_rig_may_hang_upside_down():
    left, right = views(96, 160, (5, 0))
    files = [encode(each, quality=70) for each in (left, right, right.flip(1, 2))]
    upright, turned, apart = decode_rig(files[:2]), decode_rig(files[::2]), len(decode(files[0]).received)
    assert apart - sizes(turned)[0] > 0.75 * (apart - sizes(upright)[0]) > 0
    assert torch.equal(decode_rig([each.received for each in turned])[1].image, turned[1].image)
