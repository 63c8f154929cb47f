import json

import pytest
from PIL import Image
from scenery import views

from dmvc_torch import decode, encode, evaluate
from dmvc_torch.cli import main
from dmvc_torch.evaluation.curves import Point, bd_psnr, bd_rate
from dmvc_torch.media.pixels import to_pillow


def curve(bytes_factor=1.0, gain=0.0):
    return [Point(0, round(1000 * 2**n * bytes_factor), 2**n * bytes_factor, 30 + 3 * n + gain) for n in range(4)]


def test_half_the_bytes_is_minus_fifty_percent_or_one_doubling_in_db():
    assert bd_rate(curve(), curve(0.5)) == pytest.approx(-50)
    assert bd_psnr(curve(), curve(0.5)) == pytest.approx(3)
    assert bd_rate(curve(), curve(gain=20)) is None


@pytest.mark.parametrize("shape", [(1, 64, 80), (3, 33, 47)])
def test_our_points_are_real_bytes_and_every_anchor_buys_psnr_with_bytes(shape):
    target, reference = views(*shape[1:], (3, 0), channels=shape[0])
    found = evaluate(target, [reference], qualities=[70, 20])
    ours, *anchors = found.curves.values()
    assert [point.bytes for point in ours] == [
        len(decode(encode(target, quality=quality), [reference]).received) for quality in (20, 70)
    ]
    assert list(found.bd_rates) == ["JPEG", "AVIF", "HEVC intra", *["HEVC intra 4:4:4"] * (shape[0] == 3)]
    for points in anchors:
        assert points[0].bytes < points[-1].bytes and points[0].psnr + 8 < points[-1].psnr
    assert found.bd_rates["JPEG"] < -50


def test_the_command_gives_a_table_json_and_a_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, view in zip(("a.png", "b.png"), views(24, 32, (3, 0)), strict=True):
        to_pillow(view.numpy()).save(name)
    line = ["evaluate", "a.png", "--ref", "b.png", "--codec", "em", "--qualities", "30,60"]
    assert main([*line, "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert main([*line, "--plot", "curves.png"]) == 0
    table = capsys.readouterr().out
    assert f"against JPEG: {figures['bd_rates']['JPEG']:+.1f}%" in table
    assert all(f"{point['psnr']:.2f}" in table for points in figures["curves"].values() for point in points)
    assert Image.open("curves.png").format == "PNG"
