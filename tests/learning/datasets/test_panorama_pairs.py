import math

import pytest
import torch
from scenery import texture

from dmvc_torch import DmvcError, DmvcNotice
from dmvc_torch.learning.datasets.panorama_pairs import collect
from dmvc_torch.learning.datasets.panoramas import Panoramas
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.synthetic.rooms import make_room
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.sphere import directions, sample
from dmvc_torch.sphere.grid import integrate


@pytest.fixture
def folder(tmp_path):
    def fill(names, table=None):
        for seed, name in enumerate(names.split()):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            to_pillow(texture(16, 32, seed=seed).numpy()).save(tmp_path / name)
        if table is not None:
            (tmp_path / "poses.csv").write_text(table)
        return tmp_path

    return fill


def named_pairs(collection, below):
    names = [str(path.relative_to(below)) for path in collection.pictures]
    return [f"{names[first]} {names[second]}" for first, second, _ in collection.pairs]


@pytest.mark.parametrize(
    "pairs",
    [
        ["hall/up.png hall/down.png", "room/up.png room/down.png"],
        ["up/1.png down/1.png", "up/2.png down/2.jpg"],
        ["a_top.png a_bottom.png", "b_top.png b_bottom.png"],
        ["cam0/x.png cam1/x.png", "cam0/y.png cam1/y.png"],
        ["one/im2.png one/im10.png"],
        ["1_a.png 1_b.png", "2_a.png 2_b.png"],
    ],
)
def test_pairs_are_found_with_the_first_view_first(folder, pairs):
    data = folder(" ".join(pairs))
    found = collect(data, pose="0,0,-0.2")
    assert named_pairs(found, data) == pairs and found.pairs[0][2].translation.tolist() == [0, 0, -0.2]


def test_a_table_pairs_neighbours_within_a_scene_by_their_relative_pose(folder):
    table = "file,x,y,z,yaw,scene\n7,1,1,0,90,a\nimages\\B.PNG,1,3,0,0,a\nc,1,2,0,0,other\n"
    data = folder("images/007.png images/b.png images/c.png spare.png mask.png", table)
    with pytest.warns(DmvcNotice, match="left out 1 picture"):
        found = collect(data)
    assert named_pairs(found, data) == ["images/007.png images/b.png", "images/b.png images/007.png"]
    pose = found.pairs[0][2]
    assert pose.translation.tolist() == pytest.approx([2, 0, 0]) and pose.angles().tolist() == pytest.approx(
        [-90, 0, 0]
    )


def test_single_panoramas_are_textures_and_our_own_outputs_are_not(folder):
    data = folder("a.png b.png mine.pt.png")
    for name in ("mine.pt.state", "mine.pt.csv"):
        (data / name).touch()
    found = collect(data)
    assert ([path.name for path in found.pictures], found.pairs) == (["a.png", "b.png"], [])


@pytest.mark.parametrize(
    ("names", "table", "pose", "cause"),
    [
        ("", None, None, "holds no pictures"),
        ("a/up.png a/down.png", None, "0,0,0", "zero length"),
        ("a/up.png a/down.png b/up.png", None, "0,0,1", "b/up.png is unpaired"),
        ("a.png", "a.png,0,0,0\nb.png,1,0,0", None, "line 2: no picture is named b.png"),
        ("a.png", "a.png,0,0,0\na,1,0,0", None, "has a pose already"),
        ("x/a.png y/a.png", "a.png,0,0,0", None, "several pictures"),
        ("a.png b.png", "a.png,1,2,3\nb.png,1,2,3", None, "zero length"),
    ],
)
def test_a_bad_folder_is_named(folder, names, table, pose, cause):
    with pytest.raises(DmvcError, match=cause):
        collect(folder(names, table), pose)


def test_a_bad_picture_is_named_before_any_training(folder):
    data = folder("a.png b.png")
    (data / "b.png").write_bytes((data / "a.png").read_bytes()[:200])
    with pytest.raises(DmvcError, match=r"b\.png is a damaged picture"):
        Panoramas(collect(data), 16, None)
    to_pillow(texture(30, 40).numpy()).save(data / "b.png")
    with pytest.raises(DmvcError, match=r"b\.png is 40x30, so it cannot be a panorama"):
        Panoramas(collect(data), 16, None)


@pytest.mark.parametrize("pose", [None, (1, 0, 0)], ids=["rendered", "pairs"])
def test_a_batch_is_normalised_where_the_mask_sees_and_zero_elsewhere(folder, pose):
    mask = (torch.arange(64) >= 16)[:, None].expand(64, 128)
    batch = Panoramas(collect(folder("a.png b.png"), pose), 16, mask).batch([0], 2, Rng(0))
    assert batch.mask[..., 4:, :].all() and not batch.mask[..., :4, :].any() and not batch.pictures[..., :4, :].any()
    assert integrate(batch.pictures).abs().max() < 1e-4
    assert torch.allclose(integrate(batch.pictures**2).sum(1), integrate(batch.mask.float()).sum(1))


@pytest.mark.parametrize("seed", range(3))
def test_a_rendered_room_has_true_parallax(seed):
    room = make_room(lambda: texture(64, 128).float(), Rng(seed))
    (first, _), (second, distance) = (room.trace(camera, 96) for camera in room.cameras)
    rays = directions(96) @ room.pose.rotation.T
    true, none = (sample(first, rays * distance[..., None] + k * room.pose.translation) for k in (1, 0))
    assert room.bodies and distance.min() > 0 and distance.max() < math.inf
    assert (true - second).abs().median() < min(1, (none - second).abs().median() / 4)
