"""Time in the request loop for a megapixel colour picture in `progressive`, with each engine, in new processes.

The loop is all that lies between a word's probabilities and its bits: symbol nodes, building its code, and decoding.
With --before, an earlier checkout is measured too.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from data import parser

QUALITY, PAIR = 44, "test/instereo2k/000040"
PARTS = {"SymbolNodes": "symbol nodes' tables", "code_for": "building codes", "recover_each": "decoding"}
KERNELS = {"iterate": "iterations", "send_to_frozen": "frozen and idle bits", "freeze": "frozen and idle bits"}


def timed(owner: Any, name: str, part: str, seconds: Counter, clock: Callable[[], float]) -> None:
    function = getattr(owner, name)

    def run(*arguments: Any, **keywords: Any) -> Any:
        start = clock()
        try:
            return function(*arguments, **keywords)
        finally:
            seconds[part] += clock() - start

    setattr(owner, name, run)


def measure(folder: Path) -> dict[str, Any]:
    import dmvc_torch

    dmvc_torch.decode(folder / "small.dmvc")  # loads the kernels and the prior
    loop, kernels, whole = Counter(), Counter(), Counter()
    owner = import_module("dmvc_torch.codecs.wynerziv.decoder")
    for name, part in PARTS.items():
        timed(owner, name, part, loop, time.perf_counter)
    if "dmvc_torch.ldpc.compiled.word" in sys.modules:
        for name in ("iterate", "send_to_frozen", "freeze", "merge_checks", "add_edges"):
            part = KERNELS.get(name, "sorting edges")
            timed(import_module("dmvc_torch.ldpc.compiled.word"), name, part, kernels, time.thread_time)
        timed(owner, "recover_each", "all", whole, time.process_time)
    start = time.perf_counter()
    result = dmvc_torch.decode(folder / "buffer.dmvc", [folder / "reference.png"])
    found = {"seconds": time.perf_counter() - start, "bytes": len(result.received), "loop": loop}
    return found | {"kernels": {part: each / whole["all"] for part, each in kernels.items()}}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--before", type=Path, help="a checkout of an earlier commit")
    arguments.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    if (chosen := arguments.parse_args()).measure:
        return print(json.dumps(measure(chosen.data)))
    from PIL import Image
    from words import load_pair

    from dmvc_torch import encode

    runs = {"compiled": {"DMVC_ENGINE": "auto"}, "tensor code": {"DMVC_ENGINE": "tensor"}}
    runs |= {"the earlier commit": {"PYTHONPATH": str(chosen.before)}} if chosen.before else {}
    target, reference = load_pair(chosen.data / PAIR / "left.png", chosen.data / PAIR / "right.png", QUALITY)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "buffer.dmvc").write_bytes(encode(target, quality=QUALITY))
        Path(folder, "small.dmvc").write_bytes(encode(target[:, :64, :64], quality=QUALITY))
        Image.fromarray(reference.permute(1, 2, 0).numpy()).save(Path(folder, "reference.png"))
        for name, environment in runs.items():
            command = [sys.executable, __file__, folder, "--measure"]
            found = json.loads(subprocess.check_output(command, env=os.environ | environment))
            total = sum(found["loop"].values())
            print(f"{name}: {total:.2f} s in the loop, of {found['seconds']:.1f} s; {found['bytes']} bytes")
            print("  " + ", ".join(f"{part} {each / total:.0%}" for part, each in found["loop"].items()), flush=True)
            if found["kernels"]:
                print("  of the decoding's CPU time:", ", ".join(f"{p} {s:.0%}" for p, s in found["kernels"].items()))


if __name__ == "__main__":
    main()
