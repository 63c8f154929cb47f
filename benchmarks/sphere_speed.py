"""A training step and a geometric decode, against another checkout of the project; and a batch against a loop."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from data import PANORAMAS, load_panoramas, parser
from timing import seconds

import dmvc_torch

ROOT, TURNS, STEPS = Path(__file__).parents[1], 5, 10


def jobs(data: Path, quality: int) -> list[tuple]:
    scenes = (load_panoramas(data, scene) for scene in PANORAMAS)
    return [(dmvc_torch.encode(target, "geometric", quality), [reference], pose) for target, reference, pose in scenes]


def one_by_one(work: list[tuple]) -> list:
    return [dmvc_torch.decode(stream, references, pose=pose) for stream, references, pose in work]


def batch_over_loop(work: list[tuple]) -> float:
    streams, references, poses = zip(*work, strict=True)
    batch = seconds(lambda: dmvc_torch.decode_batch(streams, references, poses=poses), 1)
    return seconds(lambda: one_by_one(work), 1) / batch


def measure(data: Path) -> dict[str, float]:
    """Use only what the first release has."""
    work, times = jobs(data, 60), []
    decoding = seconds(lambda: one_by_one(work), 3) / len(work)
    training = dmvc_torch.DictionaryTraining(steps=STEPS)
    dmvc_torch.train_dictionary(
        data / "train/panorama", training, on_step=lambda record: record.validation or times.append(time.perf_counter())
    )
    step = statistics.median(later - earlier for earlier, later in pairwise(times[:-1]))
    return {"a decode at quality 60": decoding, "a training step": step}


def in_checkout(folder: Path, data: Path) -> dict[str, float]:
    command, environment = [sys.executable, __file__, data, "--measure"], os.environ | {"PYTHONPATH": str(folder)}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--against", default="03de248", help="a commit")
    arguments.add_argument("--measure", action="store_true", help="print this process's seconds, as JSON")
    chosen = arguments.parse_args()
    if chosen.measure:
        return print(json.dumps(measure(chosen.data)))
    with tempfile.TemporaryDirectory() as before:
        archive = subprocess.run(["git", "archive", chosen.against], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", before], input=archive.stdout, check=True)
        turns = [[in_checkout(Path(each), chosen.data) for each in (before, ROOT)] for _ in range(TURNS)]
    for name in turns[0][0]:
        old, new = (statistics.median(turn[side][name] for turn in turns) for side in (0, 1))
        ratios = sorted(before[name] / after[name] for before, after in turns)
        spread = f"single turns: {ratios[0]:.1f} to {ratios[-1]:.1f}"
        print(f"{name}: {new:.2f} s, {old / new:.1f} times as fast as at {chosen.against}; {spread}", flush=True)
    for quality in (20, 60):
        work = jobs(chosen.data, quality) * 2
        ratio = statistics.median(batch_over_loop(work) for _ in range(TURNS))
        print(f"a batch of {len(work)} at quality {quality}: {ratio:.2f} times as fast as a loop")


if __name__ == "__main__":
    main()
