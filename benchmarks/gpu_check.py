"""Check a GPU, with no outside data and no install: the devices' tests, replays both ways, times and counts.

Without a GPU it runs on the simulated one of the tests, and gives the counts but no times.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

import torch
from measuring import in_turns
from tables import ROOT
from torch.profiler import ProfilerActivity, profile

sys.path.insert(0, str(ROOT))
sys.path.append(str(ROOT / "tests"))
from scenery import clip, psnr, views
from simulation import DEVICE, Simulation

import dmvc_torch

TESTS = "test_devices.py", "codecs/test_golden.py", "api/test_batches.py", "exchange/test_channel.py"
PIECE, LARGE, COUNTED = (144, 176), (832, 1024), 16
BATCHES = ((PIECE, 1), (PIECE, 16), (PIECE, 64), (LARGE, 1), (LARGE, 4))
SAME_FROM = 50  # dB


def run_tests(device: str) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        options = ["-q", "-m", "not slow", "--device", device, f"--junitxml={(report := Path(folder, 'report.xml'))}"]
        status = subprocess.run([sys.executable, "-m", "pytest", *(f"tests/{n}" for n in TESTS), *options], cwd=ROOT)
        cases = [*ElementTree.parse(report).iter("testcase")]
    failed = [each.get("name") for each in cases if {"failure", "error"} & {own.tag for own in each}]
    skipped = sum(each.find("skipped") is not None for each in cases)
    return {
        "status": status.returncode,
        "passed": len(cases) - len(failed) - skipped,
        "skipped": skipped,
        "failed": failed,
    }


def pairs(size: tuple[int, int], count: int, channels: int = 1) -> tuple[list[bytes], list[list[torch.Tensor]]]:
    found = [views(*size, (2 + seed % 5, 0), channels=channels, seed=seed) for seed in range(count)]
    return [dmvc_torch.encode(target) for target, _ in found], [[reference] for _, reference in found]


def replays(device: torch.device) -> dict[str, object]:
    """Receive on one device and replay on the other. Each figure is the PSNR between the two, or an error."""
    (buffer, other), references = pairs(PIECE, 2, 3)
    frames = dmvc_torch.encode_clip(clip(5, 64, 96, channels=3), gop=4)
    kinds = {
        "a picture": (lambda own, on: [dmvc_torch.decode(own[0], references[0], device=on)], [buffer]),
        "a rig": (lambda own, on: dmvc_torch.decode_rig(own, device=on), [buffer, other]),
        "a clip": (lambda own, on: [dmvc_torch.decode_clip(own[0], device=on)], [frames]),
    }
    found: dict[str, object] = {}
    for name, (decode, streams) in kinds.items():
        for first, second in (("cpu", device), (device, "cpu")):
            try:
                live = decode(streams, first)
                again = decode([each.received for each in live], second)
                shown = [(own[-1].frames if name == "a clip" else own[-1].image).cpu() for own in (live, again)]
                outcome: object = round(psnr(*shown), 1)
            except Exception as error:  # the report must name each fault, and go on
                outcome = repr(error)
            found[f"{name}, from {first} to {second}"] = outcome
    return found


def times(device: torch.device) -> dict[str, dict[str, float]]:
    """Megapixels a second. A result holds its received bytes, so the device has finished."""
    found = {}
    for size, count in BATCHES:
        streams, references = pairs(size, count, 3)
        decode = partial(dmvc_torch.decode_batch, references=references)
        received = [each.received for each in decode(streams, device=device)]
        works = {"decode": partial(decode, streams, device=device), "replay": partial(decode, received, device=device)}
        works["decode on the CPU"] = partial(decode, streams, device="cpu")
        taken = zip(works, in_turns(*works.values(), turns=1), strict=True)
        found[f"{count} of {size[1]}x{size[0]}"] = {
            name: count * size[0] * size[1] / 1e6 / each for name, each in taken
        }
    return found


def counts(engine: str) -> dict[str, tuple[int, str]]:
    """Operator calls by torch's profiler, and waits and uploads on the simulated device, for one batch."""
    streams, references = pairs(PIECE, COUNTED)
    with mock.patch.dict(os.environ, DMVC_ENGINE=engine):
        with Simulation():
            dmvc_torch.decode(streams[0], references[0], device=DEVICE)  # which loads the prior
        with Simulation() as simulation:
            dmvc_torch.decode_batch(streams, references, device=DEVICE)
        with profile(activities=[ProfilerActivity.CPU]) as recorded:
            dmvc_torch.decode_batch(streams, references)
    calls = end = 0
    for event in sorted(recorded.profiler.kineto_results.events(), key=lambda each: (each.start_ns(), -each.end_ns())):
        if event.start_ns() >= end and event.name().startswith("aten::"):  # only the outermost
            calls, end = calls + 1, event.end_ns()
    found = {"operator calls": calls, "waits": simulation.waits.total(), "uploads": simulation.uploads.total()}
    return {name: (each, "count") for name, each in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda:0" if torch.cuda.is_available() else "simulated")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "out/gpu-check.json")
    chosen = parser.parse_args()
    report: dict[str, object] = {"device": chosen.device, "torch": torch.__version__}
    chosen.output.parent.mkdir(parents=True, exist_ok=True)

    def note(name: str, found: dict) -> dict:
        """Write after each step, so that a crash of the device keeps the earlier ones."""
        report[name] = found
        chosen.output.write_text(json.dumps(report, indent=1) + "\n")
        print(f"{name}: {found}", flush=True)
        return found

    tests = note("tests", run_tests(chosen.device))
    if chosen.device == "simulated":
        torch.set_num_threads(1)  # the simulation and the profiler see one thread
        with Simulation():
            replayed = note("replays", replays(DEVICE))
        note("counts", {engine: counts(engine) for engine in ("auto", "tensor")})
    else:
        report["name"] = torch.cuda.get_device_name(device := torch.device(chosen.device))
        replayed = note("replays", replays(device))
        note("megapixels a second", times(device))
    print(f"wrote {chosen.output}")
    sys.exit(int(bool(tests["status"]) or any(isinstance(each, str) or each < SAME_FROM for each in replayed.values())))


if __name__ == "__main__":
    main()
