import signal
from dataclasses import replace
from functools import cache

import pytest
import torch
from scenery import panorama_pair, seeded

from dmvc_torch import DictionaryTraining, DmvcError, load_dictionary, save_dictionary, train_dictionary
from dmvc_torch.sphere import Dictionary
from dmvc_torch.streams.checkpoints import checkpoint_bytes, shipped

PAIRS = [panorama_pair(16, seed) for seed in range(3)]
SMALL = DictionaryTraining(objective="energy", steps=4, resolution=16, scales=2, batch_size=1, validate_every=3)


@cache
def small():
    return train_dictionary(PAIRS, SMALL)


def scales(trained):
    return torch.stack([each.scales for each in trained.after])


@pytest.mark.slow
def test_learning_recovers_the_scales_that_generated_a_synthetic_set():
    truth, generator = Dictionary(torch.tensor([[18.0, 28.0], [40.0, 16.0]]), ()), seeded()
    pairs = []
    for _ in range(12):
        form, row = torch.randint(32, (4,), generator=generator), torch.randint(11, 21, (4,), generator=generator)
        number = (form * 32 + row - torch.tensor([[0], [1]])) * 32 + torch.arange(0, 32, 8)
        pairs.append([(128 + 15 * view).round().byte() for view in truth.atoms(number, 32).render(32).sum(1)])
    start = Dictionary(torch.tensor([[14.0, 20.0], [30.0, 22.0]]))
    training = DictionaryTraining(
        objective="energy", steps=30, resolution=32, atoms=4, start=start, gaussians=False, batch_size=2
    )
    trained = train_dictionary(pairs, training, pose=(0, 0, -0.2))
    assert torch.allclose(scales(trained), truth.scales.expand(2, 2, 2), rtol=0.05)
    first, *_, last = (record for record in trained.history if record.validation)
    assert last.approximation < first.approximation / 5


@pytest.mark.slow
def test_the_seed_and_rho_decide_the_result():
    trained = small()
    steps = [(record.step, record.validation) for record in trained.history]
    assert steps == [(0, True), (1, False), (2, False), (3, False), (3, True), (4, False), (4, True)]
    assert min(vars(trained.history[1])[term] for term in ("approximation", "epipolar", "coefficient", "sparsity")) > 0
    assert torch.equal(scales(train_dictionary(PAIRS, SMALL)), scales(trained))
    assert not torch.equal(
        train_dictionary(PAIRS, replace(SMALL, seed=1, steps=1)).before[0].scales, trained.before[0].scales
    )
    alone = train_dictionary(PAIRS, replace(SMALL, rho=0))
    assert alone.history[1].epipolar == alone.history[1].coefficient == 0 and not torch.equal(
        scales(alone), scales(trained)
    )


@pytest.mark.slow
@pytest.mark.parametrize("stop", [2, 3, 4])
def test_an_interrupted_training_resumes_as_the_same_run(stop, tmp_path):
    def interrupt(record):
        if record.step == stop:
            raise InterruptedError

    training = replace(SMALL, state=tmp_path / "state")
    with pytest.raises(InterruptedError):
        train_dictionary(PAIRS, training, on_step=interrupt)
    seen, whole = [], small()
    resumed = train_dictionary(PAIRS, replace(training, resume=True), on_step=seen.append)
    assert torch.equal(scales(resumed), scales(whole)) and resumed.history == whole.history
    assert all(record.step > stop for record in seen)
    for change, cause in (
        ({"rho": 0.5}, "with rho 1.0, not 0.5"),
        ({"scales": 3}, "not a training"),
        ({"steps": 1}, "beyond"),
    ):
        with pytest.raises(DmvcError, match=cause):
            train_dictionary(PAIRS, replace(training, resume=True, **change))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_interrupts_and_is_no_success(number, request):
    before = signal.default_int_handler
    inherited = signal.signal(signal.SIGINT, before)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with pytest.raises(KeyboardInterrupt):
        train_dictionary(PAIRS, SMALL, on_step=lambda record: record.step == 1 and signal.raise_signal(number))
    assert signal.getsignal(signal.SIGINT) == before


def test_a_checkpoint_holds_both_dictionaries(tmp_path):
    pair = load_dictionary(), load_dictionary(view=1)
    save_dictionary(pair, tmp_path / "mine.pt")
    assert [load_dictionary(tmp_path / "mine.pt", view).scales.tolist() for view in (0, 1)] == [
        d.scales.tolist() for d in pair
    ]
    assert pair[0].scales.shape == (10, 2) and load_dictionary("uniform").scales.shape == (5, 2)
    with pytest.raises(DmvcError, match="a checkpoint of prior"):
        load_dictionary(shipped("stereo-1.pt"))
    (tmp_path / "odd.pt").write_bytes(checkpoint_bytes("dictionary edges-1", {"scales": torch.ones(3)}))
    with pytest.raises(DmvcError, match="not those of two dictionaries"):
        load_dictionary(tmp_path / "odd.pt")
