"""The link on loopback: its traffic, its time against the delay of a round trip, and many decoders on one camera."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psutil
import torch
from data import load, parser
from matplotlib.figure import Figure

import dmvc_torch

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from network import Proxy

DELAYS = (0, 20, 100)  # milliseconds
DECODERS, WAVES = 32, 3


@contextmanager
def camera(buffers: dict[str, bytes]) -> Iterator[tuple[dict[str, str], psutil.Process]]:
    """`dmvc serve` in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        for name, buffer in buffers.items():
            Path(folder, name).write_bytes(buffer)
        command = [sys.executable, "-m", "dmvc_torch", "serve", *buffers, "--port", "0", "--json"]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as server:
            try:
                yield json.loads(server.stdout.readline())["urls"], psutil.Process(server.pid)
            finally:
                server.terminate()


def traffic_and_delay(data: Path, plot: Path) -> None:
    axes = (figure := Figure((6, 4), layout="constrained")).subplots()
    for mode, label in (("L", "grey"), ("RGB", "colour")):
        target, reference = load(data, "Teddy", mode)
        from_file = dmvc_torch.decode(buffer := dmvc_torch.encode(target, quality=60), [reference])
        times = dict.fromkeys(DELAYS, float("inf"))
        with camera({"teddy.dmvc": buffer}) as (urls, _):
            for delay in DELAYS * 2:
                with Proxy(urls["teddy.dmvc"], delay / 1000) as proxy:
                    start = time.perf_counter()
                    result = dmvc_torch.decode(proxy.url, [reference])
                    times[delay] = min(times[delay], time.perf_counter() - start)
        size = len(result.received)
        print(
            f"Teddy, {label}: {result.round_trips} round trips ({from_file.requests} requests to the file); "
            f"{result.socket_bytes} bytes on the socket, {result.socket_bytes / size:.3f} times the {size} received "
            f"({len(from_file.received)} from the file); the same picture: {torch.equal(result.image, from_file.image)}"
            f"\n  {', '.join(f'{seconds:.1f} s at {delay} ms' for delay, seconds in times.items())}",
            flush=True,
        )
        axes.plot(DELAYS, list(times.values()), "o-", label=f"{label}, {result.round_trips} round trips")
    axes.set(xlabel="delay of a round trip (ms)", ylabel="time to decode (s)", title="Teddy at quality 60", ylim=0)
    axes.legend(), axes.grid(alpha=0.3)
    plot.parent.mkdir(exist_ok=True)
    figure.savefig(plot, dpi=120)


def crowd(data: Path) -> None:
    """Each decoder is a thread with its own connection and its own piece of Teddy."""
    boxes = [(48 * (number % 8), 80 * (number // 8)) for number in range(DECODERS)]
    pairs = [[view.crop((x, y, x + 64, y + 48)) for view in load(data, "Teddy")] for x, y in boxes]
    buffers = {f"{number}.dmvc": dmvc_torch.encode(pair[0], quality=60) for number, pair in enumerate(pairs)}
    torch.set_num_threads(1)
    expected = [dmvc_torch.decode(buffer, pair[1:]).image for buffer, pair in zip(buffers.values(), pairs, strict=True)]
    with camera(buffers) as (urls, server), ThreadPoolExecutor(DECODERS) as threads:
        print(f"the camera at its start: {server.memory_info().rss / 2**20:.1f} MB")
        for _ in range(WAVES):
            running = [
                threads.submit(dmvc_torch.decode, url, p[1:]) for url, p in zip(urls.values(), pairs, strict=True)
            ]
            memory = connections = 0
            while not all(each.done() for each in running):
                memory, connections = (
                    max(memory, server.memory_info().rss),
                    max(connections, len(server.net_connections())),
                )
                time.sleep(0.2)
            correct = sum(
                torch.equal(each.result().image, image) for each, image in zip(running, expected, strict=True)
            )
            print(f"{correct} of {DECODERS} correct, {connections - 1} at once; the camera: {memory / 2**20:.1f} MB")


if __name__ == "__main__":
    folder = parser(__doc__).parse_args().data
    traffic_and_delay(folder, Path("out/link.png"))
    crowd(folder)
