"""What a GPU would feel of a batch: operator calls by torch's profiler, and waits and uploads on a simulated device."""

import os
import sys
from collections import Counter
from pathlib import Path
from unittest import mock

import torch
from batch import crops
from data import parser
from torch.profiler import ProfilerActivity, profile, record_function

import dmvc_torch
from dmvc_torch.codecs.progressive import vmap_tasks
from dmvc_torch.ldpc.active_graph import ActiveGraph

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from simulation import DEVICE, Simulation

READS = ("aten::item", "aten::_local_scalar_dense", "aten::nonzero", "aten::is_nonzero")
ITERATE = ActiveGraph.iterate


def profiled(streams: list[bytes], references: list) -> Counter:
    """On the CPU, with calls as large as a GPU gets."""
    counts: Counter = Counter()

    def iterate(own: ActiveGraph, iterations: list[int], damping: float) -> torch.Tensor:
        counts.update(rounds=1, iterations=max(iterations))
        with record_function("iterate"):
            return ITERATE(own, iterations, damping)

    with (
        mock.patch.object(ActiveGraph, "iterate", iterate),
        mock.patch.object(vmap_tasks, "_PIXELS_AT_ONCE", 2**30),
        profile(activities=[ProfilerActivity.CPU]) as recorded,
    ):
        dmvc_torch.decode_batch(streams, references)
    inside = outermost = 0  # the end of the latest of each
    for event in sorted(recorded.profiler.kineto_results.events(), key=lambda each: (each.start_ns(), -each.end_ns())):
        if event.name() == "iterate":
            inside = event.end_ns()
        elif event.start_ns() >= outermost and event.name().startswith("aten::"):
            outermost = event.end_ns()
            counts["operator calls"] += 1
        counts["reads while iterating"] += event.name() in READS and event.start_ns() < inside
    return counts


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--codec", default="progressive")
    arguments.add_argument("--engine", default="tensor", help="with auto, pyramid hands short words to the host")
    arguments.add_argument("--pictures", type=int, nargs="+", default=[1, 16])
    chosen = arguments.parse_args()
    pairs, os.environ["DMVC_ENGINE"] = crops(chosen.data, "L"), chosen.engine
    torch.set_num_threads(1)  # the profiler sees one thread
    for count in chosen.pictures:
        streams = [dmvc_torch.encode(pair[0], chosen.codec) for pair in pairs[:count]]
        references = [pair[1:] for pair in pairs[:count]]
        counts = profiled(streams, references)
        with Simulation() as simulation:
            dmvc_torch.decode_batch(streams, references, device=DEVICE)
        counts.update(waits=simulation.waits.total(), uploads=simulation.uploads.total())
        counts["waits while iterating"] = simulation.waits["ActiveGraph.iterate"]
        print(f"{count} picture(s): {', '.join(f'{value} {name}' for name, value in counts.items())}")
        print(f"  waits: {dict(simulation.waits.most_common(8))}\n  uploads: {dict(simulation.uploads.most_common(8))}")


if __name__ == "__main__":
    main()
