import pytest
import torch
from scenery import views

from dmvc_torch import DecodeResult, DmvcError, decode, encode, viz


def test_the_largest_shift_is_red_the_opposite_one_is_blue_and_unmatched_is_black():
    disparity = torch.tensor([[[[3.0, -9, -5, -1]], [[0, 0, 0, 0]]]])
    result = DecodeResult(torch.zeros(1, 7, 30), b"", 0, disparity, torch.tensor([[[1, 1, 0, 1.0]]]))
    picture = viz.disparity_picture(result)
    assert picture.shape == (3, 7, 30)
    assert picture[:, 0, [0, 8]].argmax(0).tolist() == [2, 0]
    assert not picture[:, :, 16:24].any()


def test_without_references_there_is_nothing_to_draw():
    with pytest.raises(DmvcError, match="without references"):
        viz.disparity_picture(decode(encode(views(8, 8)[0], "em")))


def test_the_posterior_plot_has_a_column_per_step():
    target, reference = views(24, 64, (5, 0))
    steps = []
    decode(encode(target, "em"), [reference], on_step=steps.append)
    figure = viz.plot_posteriors(steps[1:4], row=1)
    assert [axes.get_title() for axes in figure.axes[:3]] == [step.stage for step in steps[1:4]]
