import gc
import re
from contextlib import nullcontext, suppress
from pathlib import Path

import pytest
import torch
from simulation import DEVICE, Simulation

from dmvc_torch import decode_symbols, encode, encode_symbols, ldpc
from dmvc_torch.cli import main

torch.set_num_threads(1)  # the tensors are small, and threads stall on a busy machine
gc.set_threshold(50_000)  # at the default, collections take much of the time of imports

with suppress(ModuleNotFoundError):
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
    settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Compile before the workers start, so that they do it once, and no test sees the notice."""
    if not hasattr(session.config, "workerinput"):
        code, llr = ldpc.LDPCA(8), torch.full((8,), 9.0)
        code.decode(llr, torch.zeros(4))
        ldpc.recover({0: ldpc.Word(code, llr)}, ldpc.Camera([ldpc.protect(code, torch.zeros(8))]))
        model = torch.distributions.Normal(0.0, 0.12)
        decode_symbols(encode_symbols((torch.arange(9000) % 999 == 0).int()), model)
        encode(torch.arange(64).byte().view(1, 8, 8))


def pytest_collection_finish():
    """Spare the garbage collector the modules' million objects, which stay to the end."""
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--device", help="run the decoders' tests on this torch device, such as cuda:0, or on simulated")


def _skipped_if_a_library_is_absent(report, error, config):
    """A machine with a GPU may have few libraries. Without --device, a missing one is a failure."""
    if config.getoption("--device") and report.failed:
        missing = re.search(r"ModuleNotFoundError: (?:No module named '|import of )(\w+)|this needs (\w+)", str(error))
        if missing and missing[missing.lastindex] != "dmvc_torch":
            report.outcome, report.longrepr = "skipped", (report.nodeid, 0, f"{missing[missing.lastindex]} is absent")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return _skipped_if_a_library_is_absent(report, report.longrepr, collector.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _skipped_if_a_library_is_absent((yield), call.excinfo and call.excinfo.exconly(), item.config)


def _real_device(config):
    return None if (name := config.getoption("--device")) == "simulated" else name


@pytest.fixture
def device(request):
    """The device given with --device, or else the CPU."""
    return torch.empty(0, device=_real_device(request.config) or "cpu").device


@pytest.fixture
def gpu(request, device):
    """The device given with --device, or else a simulated GPU."""
    with nullcontext() if _real_device(request.config) else Simulation() as simulation:
        yield device if simulation is None else DEVICE


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a line of `dmvc` in a new folder, and returns its status, stdout and stderr."""
    import typer  # noqa: F401, since the command would turn its absence into a line

    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.fixture
def assert_refused():
    def check(run, line, cause):
        before = set(Path().iterdir())
        status, _, error = run(line)
        assert (status, error.count("\n"), set(Path().iterdir())) == (1, 1, before) and cause in error

    return check
