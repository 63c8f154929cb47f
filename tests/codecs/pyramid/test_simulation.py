import pytest
import torch
from scenery import psnr, seeded, views
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from dmvc_torch import DmvcError, PyramidPrior, decode, encode, pyramid, simulate
from dmvc_torch.codecs.pyramid.analysis import to_opponent
from dmvc_torch.codecs.pyramid.references import oversampled


def floats(*pictures):
    return [each[None] / 255 for each in pictures]


@pytest.mark.parametrize(("channels", "count"), [(3, 1), (1, 2), (3, 0)])
def test_the_bits_are_the_decoders_ideal_bits_and_the_picture_is_its_picture(channels, count):
    (target, *references), steps = views(45, 70, *[(4, 1), (-3, 0)][:count], channels=channels), []
    result = decode(encode(target, "pyramid", 60), references, on_step=steps.append)
    found = simulate(*floats(target), floats(*references), 60)
    assert found.bits.item() == pytest.approx(sum(step.ideal_bits for step in steps), rel=0.02)
    assert psnr(255 * found.images[0], result.image) > 55


def test_a_batch_gives_each_picture_its_own_result_also_under_autocast():
    pairs = torch.stack([torch.stack(views(24, 32, (seed, 0), seed=seed)) for seed in (2, 3)]) / 255
    with torch.autocast("cpu"):
        together = simulate(pairs[:, 0], pairs[:, 1:])
    torch.testing.assert_close(together.bits[1:], simulate(pairs[1:, 0], pairs[1:, 1]).bits, rtol=1e-3, atol=0)


def test_gradients_reach_every_part_the_reference_and_the_picture_and_change_no_value():
    target, reference = floats(*views(32, 48, (3, 0), channels=3))
    plain, parts = simulate(target, [reference], 60), PyramidPrior()
    found = simulate(target.requires_grad_(), [reference.requires_grad_()], 60, parts)
    assert not plain.bits.requires_grad and found.bits.item() == pytest.approx(plain.bits.item(), rel=1e-5)
    for output, modules in ((found.bits, "matcher blender prior"), (found.images, "matcher blender restorer")):
        for own in ([target], [reference], *([*getattr(parts, name).parameters()] for name in modules.split())):
            gradients = torch.autograd.grad(output.sum(), own, retain_graph=True, allow_unused=True)
            assert 0 < sum(each.abs().sum() for each in gradients if each is not None) < torch.inf


def test_a_step_down_the_pictures_gradient_lowers_the_real_bytes():
    (target,) = floats(*views(48, 64))
    (gradient,) = torch.autograd.grad(simulate(target.requires_grad_(), quality=60).bits.sum(), target)
    step = 0.01 * gradient / gradient.std()
    down, up = (
        len(decode(encode((target + each)[0].clamp(0, 1).detach(), "pyramid", 60)).received) for each in (-step, step)
    )
    assert down < 0.9 * up


def test_the_matchers_gradient_equals_finite_differences():
    noise = torch.rand(2, 1, 1, 8, 12, generator=seeded(), dtype=torch.float64)
    planes = torch.stack(views(8, 12, (1, 0)))[:, None] + noise
    target, reference = (oversampled(to_opponent(each, 9.0), 1)[1] for each in planes)
    matcher = PyramidPrior().matcher.double()

    def flows(target, reference):
        return matcher(pyramid.Pair(target, reference, level=1)).hypotheses

    inputs = target[:, :1, ::2, ::2].expand(-1, 3, -1, -1).clone(), reference
    assert torch.autograd.gradcheck(flows, [each.requires_grad_() for each in inputs], eps=1e-7, fast_mode=True)


@pytest.mark.slow
def test_the_model_reads_no_value_on_the_host_and_uses_no_float64():
    """Fake tensors hold no values, so any decision on one would raise."""

    class Dtypes(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if "lift_fresh" not in str(function):  # a numpy table on its way to float32
                seen.add(getattr(result, "dtype", None))
            return result

    seen = set()
    with FakeTensorMode(allow_non_fake_inputs=True), torch.device("meta"), torch.no_grad(), Dtypes():
        found = simulate(*torch.ones(2, 2, 3, 18, 20), prior=PyramidPrior(pretrained=False))
    assert found.images.shape == (2, 3, 18, 20) and torch.float32 in seen and torch.float64 not in seen


@pytest.mark.parametrize(
    ("images", "references", "cause"),
    [
        (torch.zeros(1, 3, 8, 8).byte(), [], "floats in 0..1, not torch.uint8"),
        (torch.zeros(3, 8, 8), [], r"the shape \[B, 1 or 3, H, W\]"),
        (torch.zeros(2, 3, 8, 8), [torch.zeros(1, 3, 8, 8)], r"reference 1 is \[1, 3, 8, 8\]"),
        (torch.zeros(2, 3, 8, 8), "left.png", "a list of tensors"),
    ],
)
def test_bad_batches_are_named(images, references, cause):
    with pytest.raises(DmvcError, match=cause):
        simulate(images, references)
