"""Every figure and table of the manual. Each part's output goes to out/NAME.txt, and its plots beside that."""

import subprocess
import sys
import time
from pathlib import Path

from data import parser

ROOT = Path(__file__).parents[1]
# For each name, a script of this folder and its arguments.
PARTS = {
    "demo": "../examples/demo.py -o docs/demo.png",
    "cameras": "cameras.py DATA",
    "megapixels": "megapixels.py DATA",
    "rigs": "rigs.py DATA",
    "live": "live.py DATA",
    "learning": "learning.py DATA",
    "rates": "rates.py DATA",
    "choice": "choice.py DATA",
    "joint": "joint.py DATA",
    "stereo": "stereo.py DATA",
    "footage": "footage.py DATA",
    "video": "video.py DATA",
    "multiterminal": "multiterminal.py DATA",
    "multiterminal-full-size": "multiterminal.py DATA --full-size",
    "panoramas": "panoramas.py DATA",
    "poses": "poses.py DATA",
    "pursuit": "pursuit.py DATA",
    "sphere-speed": "sphere_speed.py DATA",
    "learned": "learned.py DATA",
    "dictionaries": "dictionaries.py DATA",
    "batch": "batch.py DATA",
    "operations": "operations.py DATA",
    "operations-pyramid": "operations.py DATA --codec pyramid --engine auto",
    "operations-pyramid-tensor": "operations.py DATA --codec pyramid",
    "batch-pyramid": "batch.py DATA --codec pyramid",
    "endurance": "endurance.py DATA",
    "link": "link.py DATA",
    "budget": "budget.py DATA",
    "budget-full-size": "budget.py DATA --full-size --margins 0.2",
    "codes": "codes.py",
    "overhead": "overhead.py DATA",
    "families": "families.py DATA",
    "request-loop": "request_loop.py DATA",
    "speed": "speed.py DATA",
    "scaling": "scaling.py DATA",
    "propagation": "propagation.py",
    "paper": "paper.py DATA -o out/paper.png",
    "video-paper": "video_paper.py DATA",
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", default=list(PARTS), choices=list(PARTS), metavar="NAME")
    chosen, failed = arguments.parse_args(), []
    if not (chosen.data / "test").is_dir():
        sys.exit(f"{chosen.data} is not the data folder; see docs/data.md")
    (ROOT / "out").mkdir(exist_ok=True)
    for name in chosen.only:
        script, *words = (chosen.data.resolve() if word == "DATA" else word for word in PARTS[name].split())
        start, log = time.perf_counter(), ROOT / "out" / f"{name}.txt"
        with log.open("w") as file:
            status = subprocess.run([sys.executable, ROOT / "benchmarks" / script, *words], cwd=ROOT, stdout=file)
        print(f"== {name}, {time.perf_counter() - start:.0f} s\n{log.read_text()}", flush=True)
        failed += [name] * bool(status.returncode)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
