"""References from cameras that are turned, squeezed or without colour."""

from functools import cache

import numpy as np
import pytest
import torch
from scenery import psnr, views

from dmvc_torch import decode, decode_batch, encode
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.mounts import Mount
from dmvc_torch.transform.colour import to_grey

TARGET, LEFT = views(96, 128, (7, -2), channels=3)
MOUNTED = {
    "upside down": LEFT.flip(1, 2),
    "portrait": LEFT.rot90(1, (1, 2)),
    "portrait the other way": LEFT.rot90(3, (1, 2)),
    "half the width": LEFT.unflatten(2, (-1, 2)).float().mean(3).round().byte(),
}


@cache
def size(name):
    references = {"none": [], "upright": [LEFT], "grey": [to_grey(LEFT)]}.get(name)
    return len(decode(encode(TARGET), [MOUNTED[name]] if references is None else references).received)


def kept(name):
    return (size("none") - size(name)) / (size("none") - size("upright"))


@pytest.mark.parametrize("name", MOUNTED)
def test_a_mounted_reference_keeps_three_quarters_of_its_gain(name):
    assert kept(name) > 0.75


def test_a_grey_reference_keeps_what_it_saves_of_luma():
    alone, beside = (len(decode(encode(to_grey(TARGET)), each).received) for each in ([], [to_grey(LEFT)]))
    assert size("none") - size("grey") > 0.75 * (alone - beside)


def test_a_batch_finds_each_pictures_mount_and_a_replay_and_a_look_find_the_same():
    references = [[each] for each in MOUNTED.values()]
    results = decode_batch([file := encode(TARGET)] * len(references), references)
    assert [len(each.received) for each in results] == pytest.approx([*map(size, MOUNTED)], rel=0.04)
    for own in (decode(results[1].received, references[1]), decode(file, references[1], rate=False)):
        assert psnr(own.image, results[1].image) > 55


@pytest.mark.parametrize("turns", range(4))
def test_a_point_lies_where_its_pixel_went(turns):
    pixels, mount = torch.zeros(1, 6, 10, dtype=torch.uint8), Mount((10, 6), (6, 10) if turns % 2 else (10, 6), turns)
    pixels[0, 1, 7] = 1
    place = mount.place(np.array([7.0, 1.0]), Layout(13, 12, False, 1.0))
    assert mount.apply(pixels, (12, 13))[0].nonzero().tolist() == [place[::-1].tolist()]
