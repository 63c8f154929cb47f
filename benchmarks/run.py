"""Measure the manual's figures into benchmarks/results/*.json, and make its tables from those.

A part whose code, package and weights have not changed since its last run is skipped, so a rerun does the rest.
"""

import argparse
import hashlib
import importlib
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import tables
import torch
from tables import ROOT

BENCHMARKS = (
    "pictures",
    "field",
    "camera",
    "symbols",
    "clips",
    "link",
    "speed",
    "panoramas",
    "papers",
)  # each is a module with `PARTS`


def digest(benchmark: str) -> str:
    """Hash all that a benchmark's figures depend on, other than the data and the machine."""
    own = [ROOT / "benchmarks" / f"{name}.py" for name in (benchmark, "data", "measuring")]
    files = [*own, *sorted(ROOT.glob("dmvc_torch/**/*.py")), *sorted(ROOT.glob("checkpoints/*.pt"))]
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()[:16]


def machine() -> str:
    listed = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    name = re.search(r"model name\s*: (.*)", listed)
    vectors = torch.backends.cpu.get_cpu_capability()
    return f"{name[1] if name else platform.processor()}, {vectors}, {torch.get_num_threads()} thread(s)"


def provenance() -> dict[str, str]:
    """A copy of the project may lack its history."""
    commit = subprocess.run("git rev-parse --short HEAD", shell=True, cwd=ROOT, capture_output=True, text=True).stdout
    return {"commit": commit.strip() or "unknown", "machine": machine()}


def run(benchmark: str, name: str, data: Path) -> None:
    """Run one part in this process, and add it to its benchmark's file."""
    source, start, found = digest(benchmark), time.perf_counter(), {}
    origin = provenance()
    for table, row, cells in getattr(importlib.import_module(benchmark), name)(data):
        found.setdefault(table, {}).setdefault(row, {}).update(cells)
        print(f"  {table}, {row}: {'; '.join(f'{n} {tables.shown(each)}' for n, each in cells.items())}", flush=True)
    part = origin | {"seconds": round(time.perf_counter() - start), "source": source}
    tables.store(benchmark, tables.stored(benchmark) | {name: part | {"tables": found}})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder; see docs/data.md")
    parser.add_argument("--only", nargs="+", default=BENCHMARKS, help="benchmarks, or parts such as pictures.rigs")
    parser.add_argument("--again", action="store_true", help="run them even if nothing has changed")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    chosen, failed = parser.parse_args(), []
    if not (data := chosen.data.resolve()).joinpath("test").is_dir():
        sys.exit(f"{chosen.data} is not the data folder; see docs/data.md")
    if chosen.here:
        return run(*chosen.only[0].split("."), data)
    parts = [f"{name}.{part.__name__}" for name in BENCHMARKS for part in importlib.import_module(name).PARTS]
    if unknown := set(chosen.only) - {*BENCHMARKS, *parts}:
        sys.exit(f"there is no {min(unknown)}; choose from {', '.join(parts)}")
    os.chdir(ROOT)
    Path("out").mkdir(exist_ok=True)
    for part in (part for wanted in chosen.only for part in parts if wanted in (part, part.partition(".")[0])):
        benchmark, name = part.split(".")
        if not chosen.again and tables.stored(benchmark).get(name, {}).get("source") == digest(benchmark):
            print(f"{part} is up to date")
            continue
        print(part, flush=True)
        if subprocess.run([sys.executable, ROOT / "benchmarks/run.py", data, "--here", "--only", part]).returncode:
            failed.append(part)
    tables.write_pages()
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
