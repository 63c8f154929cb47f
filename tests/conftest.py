from pathlib import Path

import pytest
import torch
from hypothesis import settings

from dmvc_torch.cli import main

torch.set_num_threads(1)  # the tensors are small, and threads stall on a busy machine

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a line of `dmvc` in a new folder, and returns its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.fixture
def assert_refused():
    def check(run, line, cause):
        before = set(Path().iterdir())
        status, _, error = run(line)
        assert (status, error.count("\n"), set(Path().iterdir())) == (1, 1, before) and cause in error

    return check
