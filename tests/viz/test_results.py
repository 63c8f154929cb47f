import base64
import io
import re
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
import torch
from PIL import Image
from scenery import clip, texture, views

from dmvc_torch import DmvcError, decode, decode_clip, encode, encode_clip, estimate_disparity, estimate_motion, viz

TARGET, LEFT = views(32, 48, (3, 0), channels=3)
TARGET[:, 8:16, 24:32] = texture(8, 8, seed=3) * 5  # what the reference does not show


@cache
def result():
    return decode(encode(TARGET, quality=60), [LEFT])


def picture_in(html):
    return np.array(Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]*)', html)[1]))))


def test_a_result_shows_its_picture_and_its_figures():
    html = result()._repr_html_()
    assert np.array_equal(picture_in(html), result().image.permute(1, 2, 0))
    assert f"<td>48x32</td><td>{len(result().received)}</td>" in html and "round trips" not in html


def test_the_bits_of_the_blocks_are_those_received_and_lie_where_the_reference_fails():
    bits = result().block_bits
    assert float(bits.sum()) == pytest.approx(8 * len(result().received)) and divmod(int(bits.argmax()), 6) == (1, 3)
    assert np.array_equal(viz.plot_bits(result()).axes[1].images[0].get_array(), bits)


def test_a_clip_shows_its_frames_and_a_frame_its_motion():
    frames = []
    decoded = decode_clip(encode_clip(clip(2, 32, 48), "em"), on_frame=frames.append)
    assert np.array_equal(picture_in(decoded._repr_html_()), torch.cat(list(decoded.frames[:, 0]), 1))
    arrows = viz.plot_motion(frames[1]).axes[0].collections[0]
    assert (np.median(arrows.U), np.median(arrows.V)) == (2, 1)
    with pytest.raises(DmvcError, match="key frame"):
        viz.plot_motion(frames[0])


def test_each_plot_is_one_call_and_shows_itself():
    joint = decode(encode(TARGET, "joint", reference=LEFT), [LEFT])
    for found in (result(), joint, estimate_disparity(LEFT, TARGET)):
        assert np.ma.median(viz.plot_disparity(found).axes[0].images[0].get_array()) == pytest.approx(3, abs=0.3)
    figures = viz.plot_quadtree(joint), viz.plot_motion(estimate_motion(LEFT, TARGET)), viz.plot_pictures({"$a": LEFT})
    assert all(np.array(Image.open(io.BytesIO(figure._repr_png_()))).std() > 20 for figure in figures)
    with pytest.raises(DmvcError, match="bits per block"):
        viz.plot_bits(joint)


@pytest.mark.slow
def test_the_command_starts_without_tls_and_plots_load_no_video_library():
    program = (
        "import sys, dmvc_torch.cli; assert 'ssl' not in sys.modules; dmvc_torch.viz; assert 'av' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
