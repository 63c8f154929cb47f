"""What the commands show, and how they are stopped."""

import json
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

Show = Callable[[int, int, str], None]  # done, total, and a detail


def report(figures: Mapping[str, object], line: str, as_json: bool) -> None:
    # A file name need not be text in the terminal's encoding, and the work is done by now.
    encoding = sys.stdout.encoding or "utf-8"
    print(json.dumps(figures) if as_json else line.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def print_error(message: str) -> None:
    sys.stderr.write(f"dmvc: error: {' '.join(message.splitlines())}\n")  # in one piece, beside other processes


@contextmanager
def progress_bar(title: str, hidden: bool = False) -> Iterator[Show]:
    """Show a progress bar on a terminal, and remove it at the end."""
    if hidden or not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    columns = (title, BarColumn(), "{task.percentage:3.0f}%", TimeElapsedColumn(), "{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, detail: bar.update(task, completed=done, total=total, description=detail)


@contextmanager
def terminable() -> Iterator[None]:
    """SIGTERM acts as Ctrl-C, so that a command that writes as it goes removes its unfinished files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
