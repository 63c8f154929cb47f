import itertools
from contextlib import nullcontext
from pathlib import Path

import pytest
from PIL import Image

from dmvc_torch import DmvcError
from dmvc_torch.errors import DmvcNotice
from dmvc_torch.media.datasets import describe_scenes, find_scenes
from dmvc_torch.media.manifest import ReferenceFolder


def folder_with(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (9, 9) if "odd" in name else (8, 8)).save(root / name)
    return root


def found(root, *folders):
    return [
        [Path(view).relative_to(root).as_posix() for view in scene.views] for scene in find_scenes(*folders or [root])
    ]


def test_a_scene_is_its_views_in_order_without_the_ground_truth(tmp_path):
    folder_with(tmp_path, "a/im10.png", "a/im2.png", "a/disp2.png", "a/._im3.png", "more/b/l.JPG", "more/b/r.JPG")
    assert found(tmp_path) == [["a/im2.png", "a/im10.png"], ["more/b/l.JPG", "more/b/r.JPG"]]


def test_left_and_right_folders_pair_by_name_whether_or_not_their_parent_is_given(tmp_path):
    folder_with(tmp_path, "left/1.png", "left/2.png", "Right/1.jpg", "Right/2.png")
    expected = [["left/1.png", "Right/1.jpg"], ["left/2.png", "Right/2.png"]]
    assert found(tmp_path) == found(tmp_path, tmp_path / "left", tmp_path / "Right") == expected


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ((), "holds no pictures"),
        (("a/one.png", "b/two.png"), "unpaired pictures only"),
        (("one.png", "odd.png"), "unpaired pictures only"),
        (("left/1.png", "left/2.png"), "no right folder"),
        (("left/1.png", "right/1.png", "right/2.png"), "2.png is unpaired"),
        (("left/1.png", "left/1.jpg", "right/1.png"), "same camera's view"),
        (("leftImg8bit/a/a_1_leftImg8bit.png", "leftImg8bit/a/a_2_leftImg8bit.png"), "no rightimg8bit folder"),
        (("image_02/data/0.png", "image_02/data/1.png"), "no image_03 folder"),
        (("mav0/cam0/data/1.png", "mav0/cam0/data/2.png"), "no cam1 folder"),
        (("left000001.png", "left000002.png", "depth000001.png"), "left000001.png is unpaired"),
        (("a1.png", "a2.png", "b1.png", "b2.png"), r"the series a\*.png and b\*.png"),
    ],
)
def test_an_empty_or_unpaired_folder_is_named(tmp_path, names, cause):
    with pytest.raises(DmvcError, match=cause):
        find_scenes(folder_with(tmp_path, *names))


# For each dataset: its layout's name, its pairs with {} for the camera's word, those words, and its other pictures.
PUBLISHED = {
    "Cityscapes": (
        "Cityscapes",
        [f"{{0}}Img8bit_trainvaltest/{{0}}Img8bit/train/ulm/ulm_00000{n}_000019_{{0}}Img8bit.png" for n in "01"],
        ("left", "right"),
        [f"gtFine/train/ulm/ulm_000000_000019_gtFine_{kind}.png" for kind in ("color", "labelIds")],
    ),
    "KITTI raw": (
        "KITTI raw",
        [f"2011_09_26/drive_000{d}_sync/image_{{0}}/data/000000000{n}.png" for d in "12" for n in "01"],
        ("02", "03"),
        [],
    ),
    "KITTI 2012": (
        "KITTI 2012",
        [f"training/colored_{{0}}/000000_1{n}.png" for n in "01"],
        "01",
        [f"training/disp_noc/00000{n}_10.png" for n in "01"],
    ),
    "KITTI 2015": (
        "KITTI 2015",
        [f"training/image_{{0}}/000000_1{n}.png" for n in "01"],
        "23",
        [f"training/obj_map/00000{n}_10.png" for n in "01"],
    ),
    "EuRoC": ("EuRoC", [f"MH_01/mav0/cam{{0}}/data/140363657976355558{n}.png" for n in "45"], "01", []),
    "Middlebury 2014": (
        "Middlebury",
        ["Flowers/im{0}.png", "Mask/im{0}.png"],
        "01",
        ["Mask/im1E.png", "Mask/im1L.png", "Mask/mask0nocc.png", "Mask/disp0-n.pgm"],
    ),
    "Middlebury 2006": ("Middlebury", ["Aloe/view{0}.png"], "15", ["Aloe/disp1.png", "Aloe/disp5.png"]),
    "InStereo2K": (
        "left and right",
        ["test/000040/{0}.png", "test/000600/{0}.png"],
        ("left", "right"),
        ["test/000040/left_disp.png", "test/000040/right_disp.png"],
    ),
    "ZED": ("left and right", ["{0}000001.png", "{0}000002.png"], ("left", "right"), ["depth000001.png"]),
}


@pytest.mark.parametrize("dataset", PUBLISHED)
@pytest.mark.filterwarnings("error")
def test_a_dataset_is_paired_as_it_is_published(tmp_path, dataset):
    layout, patterns, words, others = PUBLISHED[dataset]
    pairs = [[pattern.format(word) for word in words] for pattern in patterns]
    assert found(folder_with(tmp_path, *itertools.chain(*pairs), *others)) == pairs
    said = describe_scenes(find_scenes(tmp_path))
    assert f"'{layout}', such as {tmp_path / pairs[0][0]} with {tmp_path / pairs[0][1]}" in said


def test_a_frame_that_one_of_eurocs_cameras_dropped_is_left_out_with_a_note(tmp_path):
    with pytest.warns(DmvcNotice, match="1 picture.* only one camera has"):
        assert found(folder_with(tmp_path, "cam0/1.png", "cam0/2.png", "cam1/2.png")) == [["cam0/2.png", "cam1/2.png"]]


@pytest.mark.filterwarnings("ignore::dmvc_torch.DmvcNotice")
@pytest.mark.parametrize(
    ("dataset", "stream", "reference"),
    [
        ("ZED", "right000002", "left000002.png"),
        ("ZED", "left000001.received", "right000001.png"),
        ("InStereo2K", "000600", "test/000600/left.png"),
        ("KITTI 2015", "000000_11", "training/image_2/000000_11.png"),
        ("KITTI raw", "0000000001", None),
    ],
)
def test_a_batch_finds_the_other_view_in_a_dataset_and_never_the_coded_one(tmp_path, dataset, stream, reference):
    _, patterns, words, _ = PUBLISHED[dataset]
    folder = ReferenceFolder(folder_with(tmp_path, *(each.format(word) for each in patterns for word in words)))
    with pytest.raises(DmvcError, match="has both") if reference is None else nullcontext():
        assert folder.of(stream, clip=False) == str(tmp_path / reference)
