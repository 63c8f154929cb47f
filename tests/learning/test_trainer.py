from pathlib import Path

import pytest
import torch
from scenery import panorama_pair

from dmvc_torch import DictionaryTraining, DmvcError, train_dictionary
from dmvc_torch.learning.trainer import build_trainer, supervised

PAIRS = [panorama_pair(16)]


def small(**more):
    return DictionaryTraining(steps=1, resolution=16, atoms=2, batch_size=1, **more)


@pytest.mark.parametrize("tasks", ["1", "4"])
def test_a_slurm_job_does_not_change_the_processes(tasks, monkeypatch, tmp_path):
    for name, value in {"NTASKS": tasks, "JOB_ID": "7", "JOB_NAME": "train", "PROCID": "0", "LOCALID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.chdir(tmp_path)
    Path("hpc_ckpt_1.ckpt").write_text("another program's")
    assert train_dictionary(PAIRS, small()).history[-1].step == 1
    with supervised():
        trainer = build_trainer(torch.device("cpu"), 2)
    assert trainer.world_size == 2 and not trainer.strategy.cluster_environment.creates_processes_externally


def test_training_does_not_start_cuda_before_a_notebook_forks(monkeypatch):
    def stop(device, *_, **__):
        raise InterruptedError(str(device))

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "_lazy_init", lambda: pytest.fail("CUDA was started"))
    monkeypatch.setattr("dmvc_torch.learning.fit_dictionary.build_trainer", stop)
    with pytest.raises(InterruptedError, match="cuda:0"):
        train_dictionary(PAIRS, small(device="cuda:0", devices=2))
    with pytest.raises(DmvcError, match="cuda:2 is not available"):
        train_dictionary(PAIRS, small(device="cuda:2"))


def test_a_state_is_replaced_only_by_a_rename_within_its_folder(tmp_path, monkeypatch):
    def interrupted(source, target):
        moves.append((Path(source).parents[1], Path(target)))
        raise KeyboardInterrupt

    (state := tmp_path / "mine.state").write_bytes(b"the only state")
    moves = []
    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train_dictionary(PAIRS, small(state=state))
    assert moves == [(tmp_path, state)] and state.read_bytes() == b"the only state" and [*tmp_path.iterdir()] == [state]
