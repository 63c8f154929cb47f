from dataclasses import replace
from functools import cache

import pytest
import torch
from scenery import panorama_pair, seeded

import dmvc_torch
from dmvc_torch import DictionaryTraining, DmvcError, load_dictionary, save_dictionary, train_dictionary
from dmvc_torch.codecs.geometric.dictionaries import dictionary_hash
from dmvc_torch.learning.dictionary_report import Gain, Report
from dmvc_torch.sphere import Dictionary

PAIRS = [panorama_pair(16, seed) for seed in range(3)]
SMALL = DictionaryTraining(steps=4, objective="bytes", resolution=16, scales=2, batch_size=1, atoms=12)
TWO = Dictionary(torch.tensor([[18.0, 12.0], [40.0, 20.0]]), ())
DOWN = (0, 0, -0.2)


class Wave(torch.nn.Module):
    def __init__(self, pitch):
        super().__init__()
        self.pitch = torch.nn.Parameter(torch.tensor(pitch))

    def forward(self, u, v):
        return (self.pitch * u).cos() * (-u.square() - v.square()).exp()


def pairs_of(truth, forms, count=8):
    """Pictures of four atoms near the equator."""
    generator, pairs = seeded(), []
    for _ in range(count):
        form = torch.tensor(forms)[torch.randint(len(forms), (4,), generator=generator)]
        row = torch.randint(14, 18, (4,), generator=generator) - torch.tensor([[0], [1]])
        views = truth.atoms((form * 32 + row) * 32 + torch.arange(0, 32, 8), 32).render(32).sum(1)
        pairs.append([(128 + 12 * view).round().byte() for view in views])
    return pairs


def on_four_atoms(pairs, **settings):
    training = DictionaryTraining(objective="bytes", resolution=32, atoms=4, start=TWO, gaussians=False, scored=0)
    return train_dictionary(pairs, replace(training, **settings), pose=DOWN)


@cache
def small():
    return train_dictionary(PAIRS, SMALL)


@pytest.mark.slow
def test_the_odds_follow_the_use_and_save_real_bytes():
    pairs = pairs_of(TWO, [16], count=210)
    trained = on_four_atoms(pairs[10:], steps=25, fixed=True, batch_size=4).after[0]
    odds = trained.odds
    assert torch.equal(trained.scales, TWO.scales) and trained.profiles is None
    assert odds.shapes[0, 1] > 5 * odds.shapes[0, 0] and odds.turns[1, 0] > 0.7 * odds.turns[1].sum()
    assert odds.latitudes[1, 6:9].sum() > 0.7 * odds.latitudes[1].sum()
    with_odds, without = (
        [dmvc_torch.encode(unseen[None], "geometric", 1, independent=True, dictionary=each) for unseen, _ in pairs[:10]]
        for each in (trained, TWO)
    )
    assert sum(map(len, with_odds)) < sum(map(len, without))
    first, second = (dmvc_torch.decode(s[0], dictionary=d).image for s, d in ((with_odds, trained), (without, TWO)))
    assert torch.equal(first, second)


@pytest.mark.slow
def test_a_few_pictures_seen_again_and_again_do_not_outweigh_the_odds_of_the_start():
    even = on_four_atoms(pairs_of(TWO, [16]), steps=1, fixed=True).before[0]
    odds = on_four_atoms(pairs_of(TWO, [16], count=2), steps=25, fixed=True, batch_size=4, start=even).after[0].odds
    assert even.odds.turns[1, 0] < odds.turns[1, 0] < 2 * even.odds.turns[1, 0]


@pytest.mark.slow
def test_a_few_views_teach_only_odds_unless_the_start_is_named(tmp_path):
    training, shipped = replace(SMALL, steps=1, scales=None, state=tmp_path / "state"), load_dictionary("sphere-2")
    with pytest.warns(UserWarning, match="4 views are too few to improve the atoms of sphere-2"):
        train_dictionary(PAIRS, training)
        kept = train_dictionary(PAIRS, replace(training, steps=2, resume=True)).after[0]
    assert torch.equal(kept.scales, shipped.scales) and torch.equal(kept.profiles, shipped.profiles)
    assert not torch.equal(kept.odds.latitudes, shipped.odds.latitudes)
    refined = train_dictionary(PAIRS, replace(training, start="sphere-2")).after[0]
    assert not torch.allclose(refined.scales, shipped.scales)


@pytest.mark.slow
def test_a_generator_of_your_own_learns_the_function_that_made_the_pictures():
    truth, own = Dictionary.generated(Wave(3.0), TWO.scales, ()).detach(), Wave(2.4)
    trained = on_four_atoms(pairs_of(truth, range(32)), steps=30, generator=own, learning_rate=0.1)
    first, *_, last = (record for record in trained.history if record.validation)
    assert own.pitch > 2.6 and last.error < first.error / 3


def test_the_built_in_series_learn_and_a_checkpoint_holds_all_of_it(tmp_path):
    before, after = small().before[0], small().after[0]
    assert not torch.allclose(before.profiles, after.profiles) and not torch.allclose(before.scales, after.scales)
    save_dictionary(after, tmp_path / "mine.pt")
    loaded = load_dictionary(tmp_path / "mine.pt")
    assert torch.equal(loaded.profiles, after.profiles) and torch.equal(loaded.odds.turns, after.odds.turns)
    variants = loaded, replace(loaded, odds=None), replace(loaded, profiles=None), replace(loaded, odds=before.odds)
    assert len({*map(dictionary_hash, variants), dictionary_hash(after)}) == 4


def test_an_interrupted_training_resumes_as_the_same_run(tmp_path):
    def interrupt(record):
        if record.step == 2:
            raise InterruptedError

    training = replace(SMALL, state=tmp_path / "state")
    with pytest.raises(InterruptedError):
        train_dictionary(PAIRS, training, on_step=interrupt)
    resumed = train_dictionary(PAIRS, replace(training, resume=True))
    assert dictionary_hash(resumed.after[0]) == dictionary_hash(small().after[0])
    assert resumed.history == small().history


@pytest.mark.slow
def test_the_report_has_the_real_bytes_of_a_held_out_pair():
    data = dmvc_torch.PanoramaDataModule(PAIRS, 16, 1)
    report = train_dictionary(data, replace(SMALL, steps=1, scored=2)).report
    assert report.held_out and list(report.curves) == ["trained", "uniform", "sphere-1", "sphere-2"]
    assert report.gains["uniform"].standard_error > 0
    assert all(20 < low.bytes < high.bytes and low.psnr < high.psnr for low, high in report.curves.values())


@pytest.mark.parametrize(
    ("gain", "verdict"),
    [(Gain(0.3, 0.1), "paid: it beats sphere-2"), (Gain(0.3, 0.2), "is level"), (Gain(-0.3, 0.1), "did not pay")],
)
def test_the_verdict_is_against_the_strongest_rival(gain, verdict):
    assert verdict in Report(8, 128, True, {}, {"uniform": Gain(0.9, 0.1), "sphere-2": gain}).verdict


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"objective": "psnr"}, "unknown objective"),
        ({"rho": 0.5}, "rho is for"),
        ({"objective": "energy", "fixed": True}, "fixed atoms are for"),
        ({"generator": torch.sin}, "a generator is a torch.nn.Module"),
        ({"generator": torch.nn.Linear(2, 1)}, "takes two tensors"),
        ({"generator": Wave(torch.nan)}, "not finite"),
    ],
)
def test_wrong_settings_are_refused(settings, cause):
    with pytest.raises(DmvcError, match=cause):
        train_dictionary(PAIRS, replace(SMALL, **settings))
