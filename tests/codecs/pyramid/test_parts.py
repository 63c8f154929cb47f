"""A caller's own matcher, prior and restorer, in Python and on the command line."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import torch
from scenery import psnr, views
from torch import nn
from torchvision.models.optical_flow import raft_small

from dmvc_torch import DmvcError, PyramidPrior, decode, decode_batch, encode, load_prior, pyramid, save_prior, simulate
from dmvc_torch.media.pixels import to_pillow
from dmvc_torch.progressive import LearnedPrior

TARGET, LEFT = views(40, 56, (4, 0), channels=3)
MINE = """
import torch
from dmvc_torch import pyramid

class Mine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, context):
        return pyramid.Mixture.single(context.select(context.predicted), self.log_scale.exp())

class Needy(torch.nn.Module):
    def __init__(self, width): ...

def number():
    return 3
"""


class Part(nn.Module):
    def __init__(self, part, function):
        super().__init__()
        self.dmvc_part, self.forward = part, function


@cache
def buffer():
    return encode(TARGET, "pyramid", 60)


@cache
def shipped():
    return decode(buffer(), [LEFT])


def shifted(pair, pixels):
    return torch.zeros_like(pair.target[:, :2]) + torch.tensor([pixels / 2**pair.level, 0]).view(2, 1, 1)


def laplace(context, scale=1.0):
    return pyramid.Mixture.single(context.select(context.predicted), torch.tensor(scale))


def test_a_matcher_that_knows_the_shift_needs_fewer_bytes_than_a_wrong_one_and_replays():
    right, wrong = (Part("matcher", lambda pair, x=x: shifted(pair, x)) for x in (4, -1e30))
    result = decode(buffer(), [LEFT], prior=right)
    assert len(result.received) < 0.7 * len(decode(buffer(), [LEFT], prior=wrong).received)
    assert torch.equal(decode(result.received, [LEFT], prior=PyramidPrior(matcher=right)).image, result.image)
    with pytest.raises(DmvcError, match="received with the prior"):
        decode(result.received, [LEFT])


def test_raft_fits_as_a_matcher_and_gets_a_gradient():
    class Raft(nn.Module):
        def __init__(self):
            super().__init__()
            self.raft = raft_small()

        def forward(self, first, second):
            return self.raft(first, second, num_flow_updates=1)

    matcher, (target, left) = pyramid.FlowMatcher(Raft(), least_side=128), (TARGET[:, :8, :8], LEFT[:, :8, :8])
    simulate(target[None] / 255, [left[None] / 255], prior=matcher).bits.sum().backward()
    assert matcher.network.raft.update_block.flow_head.conv2.weight.grad.abs().sum() > 0
    assert psnr(decode(encode(target, "pyramid", 80), [left], prior=matcher).image, target) > 30


def test_a_stereo_networks_disparity_is_a_flow_to_the_left_between_pictures_of_the_right_brightness():
    seen = []
    network = Part("matcher", lambda first, second: seen.append(first) or torch.ones_like(first[:, :1]))
    result = decode(buffer(), [LEFT], prior=pyramid.FlowMatcher(network, multiple=1))
    assert result.disparity[0, :, 2, 2].tolist() == pytest.approx([-2, 0])
    assert psnr((seen[-1][0] + 1) * 127.5, TARGET[:, ::2, ::2]) > 28


def test_a_poor_prior_costs_only_rate():
    result = decode(buffer(), [LEFT], prior=Part("prior", lambda context: laplace(context, 0.0)))
    assert torch.equal(result.image, shipped().image) and len(result.received) > len(shipped().received)


def test_a_poor_restorer_stays_within_the_bins():
    plain = decode(buffer(), [LEFT], prior=Part("restorer", lambda decoded: decoded.synthesise(decoded.details)))
    blind = decode(buffer(), [LEFT], prior=Part("restorer", lambda decoded: torch.zeros(1, 3, *decoded.size)))
    assert len(plain.received) == len(shipped().received)
    assert psnr(TARGET, shipped().image) > psnr(TARGET, plain.image) > psnr(TARGET, blind.image) > 25


@pytest.mark.parametrize(
    ("part", "function", "cause"),
    [
        ("matcher", lambda pair: shifted(pair, torch.nan), "the matcher Part returned flows with NaN"),
        ("matcher", lambda pair: pair.target, r"returned flows of the shape \[1, 3, 3, 4\], not \[1, 2, 3, 4\]"),
        ("matcher", lambda pair: None, "returned a NoneType as flows"),
        ("prior", lambda context: laplace(context, torch.nan), "the prior Part returned scales with NaN"),
        ("prior", lambda context: laplace(context, -1.0), "negative scales"),
        ("prior", lambda context: replace(laplace(context), means=context.predicted), "means of the shape"),
        ("prior", lambda context: context.width, "Part failed on a Context of the pyramid codec .AttributeError"),
        ("prior", lambda context: context.low, "returned a Tensor, not a Mixture"),
        ("prior", lambda context: torch.distributions.Normal(context.low, 1), "no model of its stage: .* the shape"),
        ("restorer", lambda decoded: decoded.low, "the restorer Part returned planes of the shape"),
        ("blender", None, "not matcher, prior or restorer"),
    ],
)
def test_a_wrong_answer_names_the_module_and_the_cause(part, function, cause):
    with pytest.raises(DmvcError, match=cause):
        decode(buffer(), [LEFT], prior=Part(part, function))


def test_a_module_in_the_wrong_place_is_refused():
    with pytest.raises(DmvcError, match="a LearnedPrior is a prior of the progressive codec"):
        decode(buffer(), prior=LearnedPrior())
    with pytest.raises(DmvcError, match="a Restorer is a restorer, not a matcher"):
        PyramidPrior(matcher=pyramid.Restorer())
    with pytest.raises(DmvcError, match="Part failed on a Context of the progressive codec"):
        decode(encode(TARGET[:, :8], "progressive"), prior=Part("prior", laplace))


@pytest.fixture
def files(command):
    Path("mine.py").write_text(MINE)
    Path("broken.py").write_text("import no_such_package")
    Path("a.dmvc").write_bytes(buffer())
    Path("scenes/a").mkdir(parents=True)
    for name, view in (("left", LEFT), ("right", TARGET)):
        to_pillow(view.numpy()).save(f"scenes/a/{name}.png")
    save_prior(nn.Linear(2, 2), "linear.pt")


@pytest.mark.slow
def test_the_command_trains_a_class_of_ones_own_and_decodes_and_evaluates_with_it(command, files):
    own, decoding = "--prior mine.py:Mine", "--ref scenes/a/left.png -o out.png"
    assert command(f"train prior scenes -o mine.pt --codec pyramid {own} --steps 6 --learning-rate 0.5")[0] == 0
    for name, weights in (("before", ""), ("after", "--weights mine.pt")):
        assert command(f"decode a.dmvc {decoding} {own} {weights} --save-received {name}.dmvc")[0] == 0
    assert Path("after.dmvc").stat().st_size < 0.9 * Path("before.dmvc").stat().st_size
    assert command(f"decode after.dmvc {decoding} {own} --weights mine.pt")[0] == 0
    assert command(f"evaluate scenes/a/left.png --codec pyramid --qualities 40 {own} --weights mine.pt")[0] == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--prior absent.py:Mine", "cannot import Mine of absent.py"),
        ("--prior broken.py:Mine", "cannot import Mine of broken.py: ModuleNotFoundError"),
        ("--prior mine.py:Other", "mine.py has no class Other"),
        ("--prior mine.py", "name the class too"),
        ("--prior mine.py:Needy", "cannot build Needy of mine.py: TypeError"),
        ("--prior mine.py:number", "gives a int, not a torch.nn.Module"),
        (
            "--prior mine.py:Mine --weights linear.pt",
            "do not fit Mine: log_scale is absent there, and [] in the module",
        ),
        ("--prior linear.pt", "holds the weights of a Linear, and no code"),
        ("--weights linear.pt", "--weights is for a class of your own"),
        ("--prior mine.py:Mine --save-received mine.py", "mine.py"),
    ],
)
def test_a_bad_class_or_bad_weights_get_one_line(command, assert_refused, files, flags, cause):
    Path("__pycache__").mkdir()
    assert_refused(command, f"decode a.dmvc -o out.png {flags}", cause)


def test_any_modules_weights_are_stored_and_only_a_flag_imports_code(files):
    save_prior(source := PyramidPrior(matcher=pyramid.FlowMatcher(nn.Bilinear(1, 1, 1))), "whole.pt")
    torch.save(source.state_dict(), "plain.pt")
    for name in ("whole.pt", "plain.pt"):
        loaded = load_prior(name, into=PyramidPrior(matcher=pyramid.FlowMatcher(nn.Bilinear(1, 1, 1))))
        assert loaded.matcher.network.weight.equal(source.matcher.network.weight)
    with pytest.raises(DmvcError, match="cannot read"):
        decode(buffer(), prior="mine.py:Mine")


@pytest.mark.parametrize("size", [(24, 32), (21, 27)])
def test_a_prior_may_return_any_distribution_with_a_cdf(size):
    class Gaussian(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.floor = torch.nn.Parameter(torch.tensor(2.0))

        def forward(self, context):
            mean = context.select(context.predicted)
            return torch.distributions.Normal(mean, mean.abs() / 2 + self.floor)

    (target, left), prior, steps = views(*size, (3, 0), channels=3), Gaussian(), []
    result = decode(buffer := encode(target, quality=95), [left], prior=prior, on_step=steps.append)
    together = decode_batch([buffer, result.received, buffer], [[left]] * 3, prior=prior)
    assert [each.received for each in together] == [result.received] * 3
    estimate = simulate(target[None] / 255, [left[None] / 255], 95, prior).bits.sum()
    assert estimate.item() == pytest.approx(sum(each.ideal_bits for each in steps), rel=0.02)
    assert torch.autograd.grad(estimate, prior.floor)[0] != 0
