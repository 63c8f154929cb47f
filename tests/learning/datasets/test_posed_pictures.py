"""Each tool's file is written here from its own documented axes, for renders whose poses are known."""

import json
import struct
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from scenery import texture

import dmvc_torch
from dmvc_torch import DmvcError, DmvcNotice, PanoramaDataModule
from dmvc_torch.learning.datasets import panorama_pairs
from dmvc_torch.learning.datasets.panorama_pairs import collect
from dmvc_torch.learning.dictionary_report import _cases
from dmvc_torch.learning.synthetic.rooms import Room
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.sphere import Pose, resize

POSES = [Pose.of(0, 0, 0, 20, 5, 0), Pose.of(0.5, 0.2, 0.1, -70, -20, 30), Pose.of(0.7, 1.2, -0.2, 130, 40, -15)]
NAMES = ["10.50.png", "11.25.png", "12.00.png"]


@cache
def render(number, seed=0):
    """Number 3 is the first camera, turned."""
    room = Room(torch.tensor([[-2.0, -2, -1.5], [3, 3, 1.5]]), texture(256, 512, seed=seed).float(), (), POSES[:2])
    pose = [*POSES, Pose.of(0, 0, 0, 60, 10, 0)][number]
    return resize(room.trace(pose.to(room.texture), 256)[0], 128, 256).clamp(0, 255).byte()


@pytest.fixture
def walk(tmp_path):
    (tmp_path / "images").mkdir()
    for number, name in enumerate(NAMES):
        to_pillow(render(number).numpy()).save(tmp_path / "images" / name)
    return tmp_path


def shots(*axes):
    """Yield each name, the rotation from a camera with these axes to the world, and its centre."""
    for name, pose in zip(NAMES, POSES, strict=True):
        right, forward, up = pose.rotation.numpy().T
        own = {"right": right, "forward": forward, "up": up, "down": -up, "back": -forward}
        yield name, np.stack([own[axis] for axis in axes], 1), pose.translation.numpy()


def in_opencv():
    return shots("right", "down", "forward")


def vector(rotation):
    return cv2.Rodrigues(rotation)[0][:, 0]


def quaternion(rotation):
    angle = np.linalg.norm(axis := vector(rotation))
    return [np.cos(angle / 2), *axis / angle * np.sin(angle / 2)]


def line(*values, mark=" "):
    return mark.join(map(str, values)) + "\n"


def opensfm(lens=None):
    views = {n: {"rotation": [*vector(r.T)], "translation": [*-r.T @ c], "camera": "v2"} for n, r, c in in_opencv()}
    cameras = {"v2": lens or {"projection_type": "spherical", "width": 256, "height": 128}}
    return {"reconstruction.json": json.dumps([{"cameras": cameras, "shots": views}]), "camera_models.json": "{}"}


def openmvg():
    def entry(key, data, **more):
        return {"key": key, "value": {**more, "ptr_wrapper": {"id": 2**31 + key, "data": data}}}

    names, size = [*NAMES, "lost.png"], {"value0": {"width": 256, "height": 128}}
    content = {
        "views": [
            entry(n, {"local_path": "", "filename": name, "id_pose": n, "id_intrinsic": n % 2})
            for n, name in enumerate(names)
        ],
        "intrinsics": [
            entry(0, size, polymorphic_id=2**31 + 1, polymorphic_name="spherical"),
            entry(1, size, polymorphic_id=1),
        ],
        "extrinsics": [
            {"key": n, "value": {"rotation": r.T.tolist(), "center": [*c]}} for n, (_, r, c) in enumerate(in_opencv())
        ],
    }
    return {"matches/sfm_data.json": json.dumps(content)}


def colmap_text(lens="EQUIRECTANGULAR 256 128 256 128"):
    images = "".join(line(1, *quaternion(r.T), *-r.T @ c, 1, n) + "\n" for n, r, c in in_opencv())
    return {"sparse/0/cameras.txt": f"1 {lens}\n", "sparse/0/images.txt": images}


def colmap_binary(model=17, parameters=(256, 128)):
    images = (
        struct.pack("<I7dI", 1, *quaternion(r.T), *-r.T @ c, 1) + n.encode() + bytes(9) for n, r, c in in_opencv()
    )
    cameras = struct.pack(f"<QIiQQ{len(parameters)}d", 1, 1, model, 256, 128, *parameters)
    return {"sparse/cameras.bin": cameras, "sparse/images.bin": struct.pack("<Q", 3) + b"".join(images)}


def nerfstudio(**lens):
    frames = [
        {"file_path": f"./images/{n}", "transform_matrix": [*np.c_[r, c].tolist(), [0, 0, 0, 1]]}
        for n, r, c in shots("right", "up", "back")
    ]
    return {"transforms.json": json.dumps({"camera_model": "EQUIRECTANGULAR", "frames": frames} | lens)}


def tum():
    rows = [line(float(n[:-4]) + 0.001, *c, *np.roll(quaternion(r), -1)) for n, r, c in in_opencv()]
    return {"groundtruth.txt": "# timestamp tx ty tz qx qy qz qw\n9.0 0 0 0 0 0 0 1\n" + "".join(rows)}


def quaternions(axes=("right", "forward", "up")):
    rows = (line(n, *c, *np.roll(quaternion(r), -1), mark=",") for n, r, c in shots(*axes))
    return {"poses.csv": "file,tx,ty,tz,qx,qy,qz,qw\n" + "".join(rows)}


def matrices():
    rows = (line(n, *np.c_[r, c].ravel(), mark=";") for n, r, c in shots("right", "forward", "up"))
    return {"poses.csv": line("file", *(f"m{y}{x}" for y in range(3) for x in range(4)), mark=";") + "".join(rows)}


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def worst_error(found):
    numbers = [NAMES.index(path.name) for path in found.pictures]
    errors = (pose.angles_to(POSES[numbers[b]].seen_from(POSES[numbers[a]])) for a, b, pose in found.pairs)
    return float(torch.stack([*errors]).max())


FORMS = [
    opensfm(),
    openmvg(),
    colmap_text(),
    colmap_binary(),
    colmap_binary(11, (1, 128, 64)),
    nerfstudio(),
    tum(),
    quaternions(),
    matrices(),
]


@pytest.mark.parametrize("files", FORMS, ids=lambda files: next(iter(files)))
def test_each_tools_file_gives_the_poses_of_the_render(walk, files, monkeypatch):
    monkeypatch.setattr(panorama_pairs, "measured", lambda *_: {})  # which would put wrong axes right
    found = collect(write(walk, files))
    assert len(found.pairs) == 6 and worst_error(found) < 1e-3


def test_pyramid_takes_a_reconstruction_as_its_calibration(walk):
    buffer, reference = dmvc_torch.encode(render(1), "pyramid", 30), walk / "images" / NAMES[0]
    blind = dmvc_torch.decode(buffer, [reference])
    guided = dmvc_torch.decode(buffer, [reference], calibration=write(walk, opensfm()))
    assert len(guided.received) < 0.95 * len(blind.received)


@pytest.mark.slow
def test_a_walk_without_poses_gets_them_from_its_pictures_and_a_stranger_becomes_a_room(walk):
    to_pillow(render(0, seed=5).numpy()).save(walk / "images" / "11.50.png")
    found = collect(walk)
    assert str(found).startswith("6 pair(s) of 3 panoramas, with poses from the pictures; 1 panorama(s) with no")
    errors = [pose.angles_to(POSES[min(b, 2)].seen_from(POSES[min(a, 2)])) for a, b, pose in found.pairs]
    assert found.textures == [2] and torch.stack(errors).max() < 2


@pytest.mark.slow
def test_poses_in_other_axes_get_a_warning_and_are_put_right(walk):
    with pytest.warns(DmvcNotice, match="read as right, forward and up is right, down and forward, and were"):
        data = PanoramaDataModule(write(walk, quaternions(("right", "down", "forward"))), 16)
    assert worst_error(data.panoramas.collection) < 1e-3


@pytest.mark.slow
def test_poses_that_fit_in_no_axes_get_a_warning(walk):
    table = "".join(f"{name},{number},0,0\n" for number, name in enumerate(NAMES))
    assert "do not fit the pictures" in collect(write(walk, {"poses.csv": table})).warning
    assert "do not fit the pictures" in collect([(render(0), render(1))], "0,0,1").warning


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (colmap_text("PINHOLE 256 128 99 99 128 64"), "of ordinary pinhole pictures"),
        (opensfm({"projection_type": "perspective", "width": 4, "height": 3, "focal": 1}), "of ordinary pinhole"),
        (nerfstudio(camera_model="OPENCV_FISHEYE", fl_x=9, w=4, h=3), "of ordinary fisheye pictures"),
        (
            {"transforms.json": nerfstudio()["transforms.json"].replace("11.25", "other")},
            "no picture is named images/other",
        ),
        ({"trajectory.txt": "1 0 0 0 0 0 0 1\n2 1 0 0 0 0 0 1"}, "their names are not its times"),
        ({"trajectory.txt": "1 0 0 0 0 0 0 1\n2 1 0 0 0 0 0 0"}, "line 2 is not a time"),
        ({"reconstruction.json": '[{"shots": {"a": {}}}]'}, "no reconstruction that can be read: it has no cameras"),
        ({"poses.csv": matrices()["poses.csv"].replace("m00;m01", "m01;m00")}, "line 2: a matrix is no rotation"),
    ],
)
def test_a_file_that_is_not_of_these_panoramas_is_named(walk, files, cause):
    with pytest.raises(DmvcError, match=cause):
        collect(write(walk, files))


@pytest.mark.slow
def test_the_command_finds_a_pairs_pose_and_a_walks_table(walk, command, assert_refused):
    pose = json.loads(command(f"pose images/{NAMES[0]} images/{NAMES[1]} --json")[1])["pose"]
    assert (Pose.of(*pose).angles_to(POSES[1].seen_from(POSES[0])) < torch.tensor([0.5, 2])).all()
    assert command("pose images -o images/poses.csv")[0] == 0
    places = np.loadtxt("images/poses.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    lengths = (
        np.linalg.norm(np.diff(each, axis=0), axis=1) for each in (places, [p.translation.tolist() for p in POSES])
    )
    assert np.ptp(np.log(np.divide(*lengths))) < 0.05 and collect(Path("images")).warning is None
    for name, picture in (("turned", render(3)), ("other", render(0, seed=5)), ("flat", texture(30, 40))):
        to_pillow(picture.numpy()).save(f"{name}.png")
    assert_refused(command, f"pose images/{NAMES[0]} turned.png", "the camera only turned")
    assert_refused(command, f"pose images/{NAMES[0]} other.png", "share nothing")
    assert_refused(command, "pose flat.png other.png", "cannot be a panorama")
    assert_refused(command, "pose images", "such as -o poses.csv")


def test_a_case_that_is_scored_again_is_turned_with_its_pose():
    data = PanoramaDataModule([(render(0), render(1), POSES[1].seen_from(POSES[0]))], 16)
    first, second, pose = [*_cases(data, 2, 128)][1]
    assert not torch.equal(second, render(1)) and dmvc_torch.estimate_pose(first, second).angles_to(pose).max() < 2


def test_a_small_memory_and_workers_give_the_same_batches(walk, monkeypatch):
    monkeypatch.setattr(panorama_pairs, "measured", lambda *_: {})
    held, streamed = (PanoramaDataModule(write(walk, tum()), 16, **more) for more in ({}, {"memory": 0, "workers": 2}))
    for _, first, second in zip(range(4), held.train_dataloader(), streamed.train_dataloader(), strict=False):
        assert torch.equal(first.pictures, second.pictures)
    assert (len(held.panoramas._kept), len(streamed.panoramas._kept)) == (3, 2)
