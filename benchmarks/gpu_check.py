"""Check a GPU, with no outside data and no install: the devices' tests, replays both ways, times and a profile.

Without a GPU it runs on the simulated one of the tests, and gives counts but no times.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tables
import torch
from measuring import seconds
from run import provenance
from tables import ROOT, Rows
from torch.profiler import ProfilerActivity, profile

sys.path.insert(0, str(ROOT))
sys.path.append(str(ROOT / "tests"))
from scenery import psnr, views
from simulation import DEVICE, Simulation
from stored import CLIPS, GOLDEN, STREAMS, decoder_of

import dmvc_torch
from dmvc_torch import graphs

TESTS = "test_devices.py", "ldpc/test_rateless.py", "api/test_batches.py", "exchange/test_channel.py"
PIECE, LARGE, COUNTED, DIFFERENT = (144, 176), (832, 1024), (16, 64), 64
BATCHES = [(PIECE, count) for count in (1, 4, 16, 64, 256)] + [(LARGE, count) for count in (1, 4, 16)]
SAME_FROM, TIMING_ENDS = 50, 400  # dB; seconds from the start, after which no further batch is timed


def run_tests(device: str) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        options = ["-q", "-m", "not slow", "--device", device, f"--junitxml={(report := Path(folder, 'report.xml'))}"]
        status = subprocess.run([sys.executable, "-m", "pytest", *(f"tests/{n}" for n in TESTS), *options], cwd=ROOT)
        cases = [*ElementTree.parse(report).iter("testcase")]
    failed = [each.get("name") for each in cases if {"failure", "error"} & {own.tag for own in each}]
    skipped = sum(each.find("skipped") is not None for each in cases)
    counts = {"passed": len(cases) - len(failed) - skipped, "skipped": skipped}
    return {"status": status.returncode, **counts, "failed": failed}


def replays(device: torch.device) -> dict[str, object]:
    """Decode each stored stream on one device, and what that received on the other.

    Each figure is the PSNR between the two; or an error, or None if a library is absent.
    """
    cases: dict[str, tuple[Callable[..., Any], Any]] = {
        name: (lambda own, device, name=name: [decoder_of(name)(own[0], device=device)], [GOLDEN / name])
        for name in STREAMS + CLIPS
    }
    rigs = {name: sorted(GOLDEN.glob(f"{name}-pyramid-*.dmvc")) for name in ("rig-1", "trio-1", "pair-1")}
    rigs["a new rig"] = [dmvc_torch.encode(GOLDEN / f"{name}.png") for name in ("left", "target")]
    cases |= {name: (dmvc_torch.decode_rig, streams) for name, streams in rigs.items()}
    clips = {path.name.split(".")[0]: path for path in GOLDEN.glob("rig-2-pyramid-*.dmvc")}
    cases["rig-2"] = (
        lambda own, device: dmvc_torch.decode_rig(dict(zip(clips, own, strict=True)), device=device),
        [*clips.values()],
    )
    found: dict[str, object] = {}
    for name, (decode, streams) in cases.items():
        for first, second in (("cpu", device), (device, "cpu"))[: 1 + ("buffer" in name or "new" in name)]:
            try:
                live = decode(streams, device=first)
                again = decode([each.received for each in live], device=second)
                shown = [
                    (own[-1].image if hasattr(own[-1], "image") else own[-1].frames).cpu() for own in (live, again)
                ]
                outcome: object = round(min(psnr(*shown), 99), 1)
            except Exception as error:  # the report must name each fault, and go on
                outcome = None if isinstance(error, ModuleNotFoundError) or "this needs" in str(error) else repr(error)
            found[f"{name}, from {first} to {second}"] = outcome
    return found


@cache
def pair(size: tuple[int, int], channels: int, seed: int) -> tuple[bytes, list[torch.Tensor]]:
    target, reference = views(*size, (2 + seed % 5, 0), channels=channels, seed=seed)
    return dmvc_torch.encode(target, quality=40 + 10 * (seed % 3)), [reference]


def works(size: tuple[int, int], count: int, channels: int, device: torch.device) -> dict[str, Callable[[], Any]]:
    """Return a batch's decode, and then its replay. They are renders of mixed quality, and many repeat."""
    different = DIFFERENT if size == PIECE else 4
    streams, references = zip(*(pair(size, channels, seed % different) for seed in range(count)), strict=True)
    decode, received = partial(dmvc_torch.decode_batch, references=references, device=device), []

    def live() -> None:
        received[:] = [each.received for each in decode(streams)]

    return {"decode": live, "replay": lambda: [each.received for each in decode(received)]}


def times(device: torch.device, start: float) -> Rows:
    """A result is verified, and its picture is then queued. So the clock stops once the device is idle."""
    for size, count in BATCHES:
        for name, work in works(size, count, 3, device).items() if time.time() - start < TIMING_ENDS else ():
            taken = [seconds(lambda work=work: (work(), torch.cuda.synchronize(device))) for _ in range(3)]
            rate = count * size[0] * size[1] / 1e6 / taken[-1]  # the first two record graphs
            yield "gpu-times", f"{count} of {size[1]}x{size[0]}", {name: (rate, "number")}


def profiled(device: torch.device) -> dict[str, object]:
    """Count CUDA's calls, and find the kernels that take most of the time."""
    found = {}
    for size, count in ((PIECE, COUNTED[0]), (LARGE, 4)):
        for name, work in works(size, count, 3, device).items():
            work()
            with profile(activities=[ProfilerActivity.CPU, ProfilerActivity.CUDA]) as recorded:
                work()
            calls, kernels = Counter[str](), Counter[str]()
            for event in recorded.profiler.kineto_results.events():
                if event.device_type() == torch.autograd.DeviceType.CUDA:
                    kernels[event.name()[:80]] += event.duration_ns() / 1e6
                elif event.name().startswith(
                    ("cudaLaunch", "cuLaunch", "cudaGraphLaunch", "cudaMemcpy", "cudaStreamSync")
                ):
                    calls[event.name()] += 1
            slowest = {kernel: round(each, 2) for kernel, each in kernels.most_common(12)}
            found[f"{name} of {count} of {size[1]}x{size[0]}"] = {
                "calls": calls,
                "ms": kernels.total(),
                "kernels": slowest,
            }
    return found


def counts() -> Rows:
    """Count on the simulated device, in a warm process: for a shape that is new, and once its graphs are recorded."""
    with Simulation():
        works(PIECE, 1, 1, DEVICE)["decode"]()  # which loads the prior
    for count in COUNTED:
        own = works(PIECE, count, 1, DEVICE)
        with Simulation(count_launches=True) as simulation:
            for name, turn in [
                ("decode", "new"),
                ("replay", "new"),
                ("replay", "recording"),
                *itertools.product(own, ["known"]),
            ]:
                if turn == "new":
                    graphs.forget()
                simulation.launches.clear()
                simulation.waits.clear()
                own[name]()
                launches, waits = (simulation.launches.total(), "count"), (simulation.waits.total(), "count")
                cells = {
                    "new": {"launches, for a new shape": launches},
                    "known": {"with graphs": launches, "waits": waits},
                }
                yield "gpu-counts", f"{name} of {count}", cells.get(turn, {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda:0" if torch.cuda.is_available() else "simulated")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "out/gpu-check.json")
    parser.add_argument("--publish", type=Path, metavar="JSON", help="put a finished check's tables into the manual")
    if (chosen := parser.parse_args()).publish:
        return publish(json.loads(chosen.publish.read_text()))
    report: dict[str, Any] = {"device": chosen.device, "torch": torch.__version__, **provenance(), "tables": {}}
    warnings.filterwarnings("ignore", ".*(16-bit depth|fisheye model)")  # of the stored streams' inputs
    chosen.output.parent.mkdir(parents=True, exist_ok=True)
    start, real = time.time(), chosen.device != "simulated"

    def note(name: str, found: dict[str, Any]) -> None:
        """Write after each step, so that a crash of the device keeps the earlier ones."""
        report.update({name: found, "seconds": round(time.time() - start)})
        chosen.output.write_text(json.dumps(report, indent=1) + "\n")

    note("tests", run_tests(chosen.device))
    device = torch.device(chosen.device) if real else DEVICE
    report["machine"] = torch.cuda.get_device_name(device) if real else "a simulated GPU"
    with nullcontext() if real else Simulation():
        note("replays", replays(device))
    if real:
        note("profile", profiled(device))
    for table, row, cells in times(device, start) if real else counts():
        report["tables"].setdefault(table, {}).setdefault(row, {}).update(cells)
        note("tables", report["tables"])
    faults = [
        name for name, each in report["replays"].items() if isinstance(each, str) or (each or SAME_FROM) < SAME_FROM
    ]
    print(*map(tables.as_markdown, report["tables"].values()), sep="\n")
    print(f"{len(report['replays'])} replays, of which failed: {', '.join(faults) or 'none'}\nwrote {chosen.output}")
    sys.exit(int(bool(report["tests"]["status"] or faults)))


def publish(report: dict[str, Any]) -> None:
    part = {name: report[name] for name in ("commit", "machine", "seconds", "tables")}
    tables.store("gpu", tables.stored("gpu") | {"simulated" if report["device"] == "simulated" else "device": part})
    tables.write_pages()


if __name__ == "__main__":
    main()
