import gc
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from simulation import DEVICE, Simulation

from dmvc_torch import encode_clip, ldpc
from dmvc_torch.cli import main

torch.set_num_threads(1)  # the tensors are small, and threads stall on a busy machine
gc.set_threshold(50_000)  # at the default, collections take much of the time of imports

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Compile before the workers start, so that they do it once, and no test sees the notice."""
    if not hasattr(session.config, "workerinput"):
        code, llr = ldpc.LDPCA(8), torch.full((8,), 9.0)
        code.decode(llr, torch.zeros(4))
        ldpc.recover({0: ldpc.Word(code, llr)}, ldpc.Camera([ldpc.protect(code, torch.zeros(8))]))
        encode_clip(torch.arange(64).byte().view(1, 1, 8, 8), "pyramid")


def pytest_collection_finish():
    """Spare the garbage collector the modules' million objects, which stay to the end."""
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--device", help="run the decoders' tests on this torch device, such as cuda:0")


@pytest.fixture
def device(request):
    """The device given with --device, or else the CPU."""
    return torch.empty(0, device=request.config.getoption("--device") or "cpu").device


@pytest.fixture
def gpu(request, device):
    """The device given with --device, or else a simulated GPU."""
    with nullcontext() if request.config.getoption("--device") else Simulation() as simulation:
        yield device if simulation is None else DEVICE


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
