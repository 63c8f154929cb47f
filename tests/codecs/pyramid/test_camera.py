"""The camera in numpy beside its tensor version, and what it must not import."""

import subprocess
import sys
import tomllib
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scenery import seeded, stripes, texture

from dmvc_torch import decode_plain, encode
from dmvc_torch.cli.encoding import plain_encoding
from dmvc_torch.codecs.pyramid import analysis, kernels
from dmvc_torch.codecs.pyramid.camera_transform import NUMPY, find_indices
from dmvc_torch.codecs.pyramid.layout import Layout, step_of
from dmvc_torch.codecs.pyramid.plain import plain_picture
from dmvc_torch.exchange.binarisation import planes_between
from dmvc_torch.streams.packing import Sparse
from dmvc_torch.transform import wavelet

SHAPES = [(1, 1, 1), (3, 2, 19), (1, 23, 3), (3, 41, 50), (3, 96, 128), (3, 103, 4201)]


@pytest.mark.parametrize("quality", [10, 100])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_camera_and_tensor_code_give_the_same_indices_and_the_same_plain_picture(shape, quality):
    pixels = texture(*shape[1:], shape[0]) ^ torch.randint(32, shape, generator=seeded(), dtype=torch.uint8)
    pixels[..., : shape[2] // 2] = stripes(*shape[1:], shape[0])[..., : shape[2] // 2]
    layout = Layout(shape[2], shape[1], shape[0] == 3, step_of(quality), adaptive=True)
    indices, compiled = (find_indices(pixels.numpy(), layout, each) for each in (NUMPY, kernels.COMPILED))
    assert all(np.array_equal(a.dense(), b.dense()) for a, b in zip(indices.levels, compiled.levels, strict=True))
    counterpart = analysis.quantise(analysis.transform(analysis.to_opponent(pixels[None].float(), layout.step), layout))
    for level in filter(layout.tiles, range(1, layout.levels + 1)):
        assert np.array_equal(indices.modes_of(level), compiled.modes_of(level))
        assert np.array_equal(indices.modes_of(level), counterpart.tiling(level).modes[0])
    for own, theirs in zip(indices.levels, [counterpart.low, *counterpart.details[::-1]], strict=True):
        assert np.array_equal(theirs[0, : shape[0]].flatten(), own.dense()) and not theirs[0, shape[0] :].any()
    shown = analysis.from_opponent(analysis.reconstruct(counterpart, layout.size(0)), layout.step, layout.colour)
    assert np.array_equal(shown[0].round().clamp(0, 255), plain_picture(indices))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_wavelet_inverts_and_its_oversampled_low_band_holds_the_plain_one(shape):
    planes = torch.randn(shape, generator=seeded())
    low, details = wavelet.analyse(planes)
    torch.testing.assert_close(wavelet.synthesise(low, details, shape[1:]), planes, atol=1e-5, rtol=0)
    torch.testing.assert_close(wavelet.low_pass(planes)[..., ::2, ::2], low, atol=1e-5, rtol=0)


def test_the_wavelet_has_no_details_for_a_cubic_and_nearly_keeps_the_energy_of_noise():
    cubic = torch.linspace(-1, 1, 64, dtype=torch.float64).pow(3).expand(64, -1)
    assert wavelet.analyse(cubic)[1][..., 2:-2].abs().max() < 1e-7
    noise = torch.randn(256, 256, generator=seeded())
    assert sum(each.square().sum().item() for each in wavelet.analyse(noise)) == pytest.approx(
        noise.square().sum().item(), rel=0.04
    )


def test_an_error_costs_the_same_in_each_channel():
    planes = analysis.to_opponent(torch.eye(3).view(3, 3, 1, 1) + 128, 1).flatten(1)
    torch.testing.assert_close(planes.T @ planes, torch.eye(3) / 3)


@pytest.mark.parametrize("size", [(1, 1), (5, 2), (45, 91), (300, 301)])
def test_the_stages_of_a_level_hold_each_index_once(size):
    layout = Layout(*size, True, 8.0)
    for level in range(1, layout.levels + 1):
        numbers = np.arange(1, 1 + 9 * np.prod(layout.size(level))).reshape(layout.shape(level))
        parts = layout.in_stages(level, Sparse.of(numbers.ravel()))
        for stage, own in zip(layout.stages_of(level), parts, strict=True):
            expected = np.concatenate([numbers[band, row::2, column::2] for band, row, column in stage.parts], None)
            assert np.array_equal(own.dense(), expected) and stage.runs[-1].stop == stage.words[-1].stop == own.count
        assert np.array_equal(layout.from_stages(level, parts).dense(), numbers.ravel())


@pytest.mark.parametrize("level", range(1, 6))
def test_no_picture_needs_more_planes_than_a_decoder_allows(level):
    """The worst picture for a coefficient has the signs of that coefficient's filter."""
    layout, pixels = Layout(256, 256, False, step_of(100)), torch.zeros(1, 1, 256, 256, requires_grad=True)
    bands = analysis.decompose(pixels, level)
    for band in (bands.low[0, 0], *bands.details[-1][0, 0]):
        for place in (0, len(band) // 2, -1):
            largest = (
                torch.autograd.grad(band[place, place], pixels, retain_graph=True)[0].abs().sum() * 128 / layout.step
            )
            assert planes_between(0, int(largest) + 1) <= layout.most_planes(level)


@pytest.mark.parametrize(
    ("shape", "divisor", "checksum"), [((70, 90, 3), 700, 1510490085), ((900, 1300, 3), 70000, 2033169152)]
)
@pytest.mark.parametrize("engine", ["auto", "tensor"])
def test_the_bytes_are_the_same_everywhere(shape, divisor, checksum, engine, monkeypatch):
    """The large picture has luma and chroma apart, and several runs in a stage."""
    monkeypatch.setenv("DMVC_ENGINE", engine)
    picture = (np.arange(np.prod(shape)).reshape(shape) ** 2 // divisor % 256).astype(np.uint8)
    assert zlib.crc32(encode(picture, "pyramid", 40)[:-4]) == checksum


def test_grey_is_the_same_from_an_array_and_from_a_tensor():
    picture = texture(20, 30, 3)
    assert encode(picture, "pyramid", 90, gray=True) == encode(picture.numpy(), "pyramid", 90, gray=True)


def test_a_camera_encodes_serves_and_shows_with_only_the_packages_of_its_install(tmp_path):
    Image.fromarray(texture(40, 50, 3).permute(1, 2, 0).numpy()).save(tmp_path / "a.png")
    (tmp_path / "frames").mkdir()
    (tmp_path / "frames/1.png").write_bytes((tmp_path / "a.png").read_bytes())
    script = """
import sys
sys.modules.update(dict.fromkeys(["torch", "av", "numba", "yaml", "constriction", "matplotlib", "pi_heif", "scipy"]))
import dmvc_torch
from dmvc_torch.cli import main
assert main("encode a.png -o a.dmvc".split()) == 0 and "typer" not in sys.modules
assert main("encode a.png -o b.dmvc --gray".split()) == main(["info", "a.dmvc"]) == 0
dmvc_torch.serve(["a.dmvc"]).close()
assert main("decode a.dmvc -o b.png --ref a.png".split()) == 1
assert main("decode a.dmvc -o b.png".split()) == main("encode a.png -o c.dmvc --psnr 30".split()) == 0
assert main("encode *.png -o many/".split()) == main("encode frames -o clip.dmvc --gop 2".split()) == 0
assert main("decode clip.dmvc -o clip.y4m --plain".split()) == main("decode many -o shown/".split()) == 0
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr.startswith('dmvc: error: this needs torch, which comes with the extra "decoder": pip install')
    assert done.returncode == 0 and "note: this is the plain synthesis" in done.stderr
    assert np.array_equal(Image.open(tmp_path / "b.png"), decode_plain(tmp_path / "a.dmvc"))
    assert (tmp_path / "a.dmvc").read_bytes() == encode(tmp_path / "a.png", "pyramid")


def test_the_plain_install_is_the_cameras():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    assert [each.partition(">")[0] for each in project["dependencies"]] == [
        "numpy",
        "pillow",
        "typer",
        "rich",
        "websockets",
    ]


@pytest.mark.parametrize(
    "line",
    ["encode", "encode a", "encode a -o", "encode -h -o b", "encode a -o b --quality 0", "encode a -o b --gop 2"],
)
def test_only_the_plainest_line_gets_past_typer(line):
    assert plain_encoding(line.split()) is None
    assert plain_encoding(["encode", "a", "--quality", "7", "-o", "b"]).__self__.quality == 7
