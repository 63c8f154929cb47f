from pathlib import Path

import pytest
from PIL import Image

from dmvc_torch import DmvcError
from dmvc_torch.learning.datasets.scenes import find_scenes


def folder_with(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (9, 9) if "odd" in name else (8, 8)).save(root / name)
    return root


def found(root, *folders):
    return [[Path(view).relative_to(root).as_posix() for view in scene] for scene in find_scenes(*folders or [root])]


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
    ],
)
def test_an_empty_or_unpaired_folder_is_named(tmp_path, names, cause):
    with pytest.raises(DmvcError, match=cause):
        find_scenes(folder_with(tmp_path, *names))
