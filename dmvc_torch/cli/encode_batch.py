"""Many inputs in `dmvc encode`: naming the outputs, skipping finished ones, and sharing the rest among processes."""

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import typer

from dmvc_torch.api import digests, origins
from dmvc_torch.api.origins import Origin
from dmvc_torch.cli.encoding import EncodeTask
from dmvc_torch.cli.terminal import print_error, progress_bar, report, terminable
from dmvc_torch.codecs.table import DEFAULT_CODEC, codec_named
from dmvc_torch.errors import DmvcError, DmvcNotice, notice, with_name
from dmvc_torch.media.collection import named_inputs
from dmvc_torch.media.manifest import SUFFIX
from dmvc_torch.media.outputs import folders_for
from dmvc_torch.media.staging import Staging

_PER_PROCESS = 4  # inputs that make up for the time that a process takes to start


@dataclass(frozen=True)
class _Outcome:
    """With neither figures nor an error, the outputs were finished already."""

    figures: dict[str, object] | None = None
    error: str | None = None
    notes: list[str] = field(default_factory=list)


def encode_many(inputs: Sequence[str], folders: EncodeTask, jobs: int | None, overwrite: bool) -> None:
    """folders: its outputs are folders. Each failure is reported when it happens, and decides the exit status."""
    codec_named(folders.codec or DEFAULT_CODEC)
    if folders.output.suffix.lower() == SUFFIX and not folders.output.is_dir():
        raise DmvcError(
            f"{len(inputs)} inputs need a folder as their output, not {folders.output}; a pattern in quotes is a clip"
        )
    tasks, found = _tasks(inputs, folders), dict[str, list[object]](encoded=[], skipped=[], failed=[])
    settings = {
        name: each
        for name, each in vars(folders).items()
        if name not in ("picture", "output", "as_json", "options", "standalone")
    }
    work = partial(_encode, digests.digest(settings, digests.of_options(folders.options)), overwrite)
    paths, size = [path for task in tasks for path in _outputs(task)], 0
    with terminable(), folders_for(paths), progress_bar("encoding") as show:
        for done, (task, outcome) in enumerate(zip(tasks, _mapped(work, tasks, jobs), strict=True), start=1):
            for note in outcome.notes:
                notice(note)
            if outcome.error is not None:
                print_error(outcome.error)
                found["failed"].append({"input": task.picture, "error": outcome.error})
            elif outcome.figures is None:
                found["skipped"].append(task.picture)
            else:
                found["encoded"].append({"input": task.picture, **outcome.figures})
                size += task.output.stat().st_size
            show(done, len(tasks), f"{done} of {len(tasks)}")
    line = "{} encoded to {size} bytes, {} already finished, {} failed".format(*map(len, found.values()), size=size)
    report(found | {"bytes": size}, f"{folders.output}: {line}", folders.as_json)
    if found["failed"]:
        raise typer.Exit(1)


def _tasks(inputs: Sequence[str], folders: EncodeTask) -> list[EncodeTask]:
    tasks, taken = [], dict[str, str]()
    for picture, name in named_inputs(inputs, folders.asks_for_clip):
        output, standalone = (
            folders.output / (own := f"{name}{SUFFIX}"),
            folders.standalone and folders.standalone / own,
        )
        tasks.append(task := replace(folders, picture=picture, output=output, standalone=standalone))
        for path in _outputs(task):
            if (key := os.path.realpath(path).casefold()) in taken:
                raise DmvcError(f"{path} would be written twice, from {taken[key]} and from {picture}")
            taken[key] = picture
    return tasks


def _outputs(task: EncodeTask) -> list[Path]:
    return [each for each in (task.output, task.standalone) if each]


def _mapped(work: partial[_Outcome], tasks: Sequence[EncodeTask], jobs: int | None) -> Iterator[_Outcome]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if (processes := min(jobs or min(cores, len(tasks) // _PER_PROCESS), len(tasks))) < 2:
        yield from map(work, tasks)
        return
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _start)
    try:
        yield from pool.map(work, tasks)
    except BrokenProcessPool:
        raise DmvcError("a process was killed, perhaps for memory; run it again with fewer --jobs") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process ends the others, after their files
    os.environ["OMP_NUM_THREADS"] = "1"
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _encode(settings: str, overwrite: bool, task: EncodeTask) -> _Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DmvcNotice)
        try:
            outputs = dict.fromkeys(_outputs(task), Origin(frozenset([digests.of_inputs(task.picture)]), settings))
            if not overwrite:
                if origins.is_finished(outputs):
                    return _Outcome()
                origins.require_own(outputs, "encoded from the same input")
            with Staging() as staging:
                staged = staging.add(task.output), task.standalone and staging.add(task.standalone)
                figures, _ = replace(task, output=staged[0], standalone=staged[1]).encode()
                origins.record(staging, outputs)
        except DmvcError as error:
            return _Outcome(error=str(with_name(task.picture, error)))
    notes = [str(each.message) for each in caught if each.category is DmvcNotice]
    return _Outcome(figures | {"output": str(task.output)}, notes=notes)
