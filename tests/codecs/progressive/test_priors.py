import pytest
import torch
from scenery import psnr, seeded, views
from torch import nn
from torch.distributions import Laplace, Normal, Poisson

from dmvc_torch import DmvcError, decode, encode, load_prior, save_prior
from dmvc_torch.progressive import LaplacianPrior, LearnedPrior
from dmvc_torch.streams.checkpoints import shipped

TARGET, LEFT = views(40, 56, (4, 0))
BUFFER = encode(TARGET, "progressive")


class Rule(nn.Module):
    def __init__(self, rule):
        super().__init__()
        self.rule = rule

    def forward(self, context):
        return self.rule(context.select(context.mean))


class Scaled(nn.Module):
    def __init__(self, scale=3.0):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(scale))

    def forward(self, context):
        return Laplace(context.select(context.mean), self.scale)


@pytest.mark.parametrize(
    "prior",
    [
        "laplacian",
        Scaled(),
        Rule(lambda mean: Normal(mean + 5, 1e-3)),
        Rule(lambda mean: Normal(mean + 1e6, 1.0)),
        Rule(lambda mean: Laplace(mean, 1e6)),
    ],
    ids=["laplacian", "fixed scale", "sure and wrong", "out of range", "flat"],
)
def test_a_poorer_prior_costs_rate_and_gives_the_same_picture(prior):
    best, result = decode(BUFFER, [LEFT]), decode(BUFFER, [LEFT], prior=prior)
    assert len(result.received) > len(best.received)
    assert torch.equal(result.image, best.image)
    assert torch.equal(decode(result.received, [LEFT], prior=prior).image, best.image)


def test_a_prior_sees_nothing_of_the_stage_that_it_predicts():
    contexts = {0: [], 1: []}
    changed = TARGET.clone()
    changed[:, 8:16, 8:16] += (torch.tensor([1, 0, 1, 0, 1, 0, 1, 0]) * 40).byte() - 20  # the same DC
    for number, picture in enumerate((TARGET, changed)):
        (prior := LaplacianPrior()).register_forward_pre_hook(lambda _, given, n=number: contexts[n].append(given[0]))
        decode(encode(picture, "progressive"), [LEFT], prior=prior.eval())
    before_first_ac, after = zip(contexts[0][3:5], contexts[1][3:5], strict=True)
    assert all(torch.equal(value, vars(before_first_ac[1])[name]) for name, value in vars(before_first_ac[0]).items())
    assert not torch.equal(after[0].indices, after[1].indices)


# The picture is small, so its words are short; and a prior that misjudges its own errors wastes further parity.
@pytest.mark.parametrize(("prior", "overhead"), [(None, 1.25), (LaplacianPrior(), 1.35)])
def test_the_ideal_bits_are_close_to_the_real_bytes(prior, overhead):
    target, reference = views(160, 224, (5, 0))
    reference = (reference + 5 * torch.randn(reference.shape, generator=seeded())).clamp(0, 255).byte()
    steps = []
    real = 8 * len(decode(encode(target, "progressive", 75), [reference], prior=prior, on_step=steps.append).received)
    estimate = sum(step.ideal_bits for step in steps)
    assert estimate < real < overhead * estimate


def test_a_received_stream_with_another_prior_is_refused_by_name():
    with pytest.raises(DmvcError, match="with the prior stereo-1, not with laplacian"):
        decode(decode(BUFFER, [LEFT]).received, [LEFT], prior=LaplacianPrior())
    received = decode(BUFFER, [LEFT], prior=(prior := Scaled())).received
    prior.scale.data += 1
    with pytest.raises(DmvcError, match=r"with the prior [0-9a-f]{6}, not with [0-9a-f]{6}"):
        decode(received, [LEFT], prior=prior)


def test_a_saved_prior_replays_what_the_module_received(tmp_path):
    prior = LearnedPrior()
    result = decode(BUFFER, [LEFT], prior=prior)
    save_prior(prior, tmp_path / "prior.pt")
    assert prior.training
    assert torch.equal(decode(result.received, [LEFT], prior=tmp_path / "prior.pt").image, result.image)


def test_a_wild_restoration_stays_inside_the_verified_bins():
    prior = LaplacianPrior()
    prior.restore = lambda context: context.mean + 1e9
    assert psnr(TARGET, decode(encode(TARGET, "progressive", 90), [LEFT], prior=prior).image) > 33


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (Rule(lambda mean: Laplace(mean * torch.nan, 1.0)), "returned NaN"),
        (Rule(lambda mean: Laplace(mean * torch.nan, 1.0, validate_args=False)), "returned NaN"),
        (Rule(lambda mean: Laplace(mean[:, None], 1.0)), r"shape \[4, 1\], not \[4\]"),
        (Rule(lambda mean: mean), "must return a torch Distribution"),
        (Rule(lambda mean: Poisson(mean.abs())), "no cdf"),
        (Rule(lambda mean: mean @ torch.ones(99)), "the prior Rule failed"),
        (LaplacianPrior, "a prior is a torch.nn.Module"),
        ("absent.pt", "absent.pt"),
        (__file__, "not a dmvc checkpoint"),
    ],
)
def test_a_bad_prior_gets_one_line(prior, cause):
    with pytest.raises(DmvcError, match=cause) as caught:
        decode(BUFFER, [LEFT], prior=prior)
    assert "\n" not in str(caught.value)


def test_a_foreign_or_cut_checkpoint_is_refused(tmp_path):
    torch.save(nn.Linear(2, 2).state_dict(), tmp_path / "foreign.pt")
    torch.save(nn.Linear(2, 2), tmp_path / "code.pt")
    (tmp_path / "cut.pt").write_bytes(shipped("stereo-1.pt").read_bytes()[:-999])
    for path in tmp_path.iterdir():
        with pytest.raises(DmvcError, match="not a dmvc checkpoint"):
            load_prior(path)
