"""Batches in `dmvc decode`: naming the outputs, skipping finished ones, and sharing the rest among processes."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import typer

from dmvc_torch.api.batches import BatchScheduler, Item, with_name
from dmvc_torch.api.sources import require_address
from dmvc_torch.cli.arguments import entries_among
from dmvc_torch.cli.decoding import DecodeTask, Flags, Summary, decode_task, require_picture, write_picture
from dmvc_torch.cli.processes import gathered, own_device, place
from dmvc_torch.cli.terminal import print_error, progress_bar, report
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import explained, is_url, write_files
from dmvc_torch.media.manifest import Entry, ReferenceFolder
from dmvc_torch.media.names import files_of
from dmvc_torch.media.picture_output import output_format
from dmvc_torch.streams.clip_container import holds_clip


@dataclass(frozen=True)
class Batch:
    """The flags of `dmvc decode` that only a batch has."""

    streams: Sequence[str]
    folders: DecodeTask  # its outputs are folders, and its references may be
    format: str
    memory: str | None
    overwrite: bool


@dataclass
class _Outcomes:
    decoded: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: list[dict[str, str]] = field(default_factory=list)
    salvaged: list[str] = field(default_factory=list)

    def add(self, task: DecodeTask, outcome: Summary | DmvcError) -> None:
        if isinstance(outcome, DmvcError):
            print_error(message := str(with_name(task.stream, outcome)))
            self.failed.append({"stream": task.stream, "error": message})
            return
        self.decoded.append({"stream": task.stream, **outcome.figures})
        if outcome.shortfall:
            print_error(outcome.shortfall)
            self.salvaged.append(task.stream)


def decode_many(batch: Batch, flags: Flags, as_json: bool) -> None:
    """Decode a batch. Each failure is reported when it happens, and decides the exit status at the end."""
    (rank, processes), flags = place(), replace(flags, device=own_device(flags.device))
    tasks = _tasks(batch)
    require_address([task.stream for task in tasks], flags.link)
    decoder = BatchScheduler(flags.options, flags.device, batch.memory, flags.link)
    for path in files_of(*batch.folders.references):
        with explained("read", path):
            path.stat()
    folders = {name: ReferenceFolder(Path(name)) for name in batch.folders.references if Path(name).is_dir()}
    for folder in {path.parent for task in tasks for path in task.outputs}:
        with explained("make the folder", folder):
            folder.mkdir(parents=True, exist_ok=True)
    tally, todo = _Outcomes(), []
    for task in tasks[rank::processes]:
        if not batch.overwrite and _is_finished(task):
            tally.skipped.append(task.stream)
        else:
            todo.append(task)
    with progress_bar("decoding", hidden=rank > 0) as show:
        show(0, len(todo), "")
        for done, (task, outcome) in enumerate(_outcomes(todo, folders, decoder, flags), start=1):
            tally.add(task, outcome)
            show(done, len(todo), f"{done} of {len(todo)}")
    _conclude(tally, batch.folders.output, as_json)


def _outcomes(
    tasks: list[DecodeTask], folders: dict[str, ReferenceFolder], decoder: BatchScheduler, flags: Flags
) -> Iterator[tuple[DecodeTask, Summary | DmvcError]]:
    """Decode the tasks. Clips go one by one, since each is a batch of frames already."""
    pictures = []
    for task in tasks:
        try:
            name, is_clip = Entry(task.stream).name, _is_clip(task.stream)
            task = replace(
                task, references=[folders[r].of(name, is_clip) if r in folders else r for r in task.references]
            )
            if is_clip:
                yield task, _marked(task, flags, partial(decode_task, task, replace(flags, link=None), lambda *_: None))
            else:
                require_picture(task, flags)
                pictures.append(task)
        except DmvcError as error:
            yield task, error
    items = (
        Item(each.stream, each.stream, list(map(flags.describe, each.references)), each.poses) for each in pictures
    )
    for number, result in decoder.decode(items):
        try:
            write = partial(write_picture, pictures[number], flags)
            outcome = (
                result if isinstance(result, DmvcError) else _marked(pictures[number], flags, partial(write, result))
            )
        except DmvcError as error:
            outcome = error
        yield pictures[number], outcome


def _marked(task: DecodeTask, flags: Flags, write: Callable[[], Summary]) -> Summary:
    """Write a task's outputs. The marker comes first and goes last, so no kill leaves a salvaged output without it."""
    was_marked = task.marker.exists()
    if flags.options["salvage"]:
        write_files({task.marker: b"The output of this name is incomplete. A batch will decode it again.\n"})
    try:
        was_marked = (summary := write()).shortfall is not None
    except DmvcError:
        if not was_marked:
            task.marker.unlink(missing_ok=True)
        raise
    if not was_marked:
        task.marker.unlink(missing_ok=True)
    return summary


def _tasks(batch: Batch) -> list[DecodeTask]:
    given, extension = batch.folders, batch.format.lower().lstrip(".")
    output_format(Path(f"pictures.{extension}"))
    tasks = []
    for entry in dict.fromkeys(entries_among(batch.streams)):
        output = Path(entry.output or f"{entry.name}.{'y4m' if _is_clip(entry.stream) else extension}")
        received, disparity = (
            folder and folder / f"{output.parent / output.stem}{suffix}"
            for folder, suffix in ((given.received, ".dmvc"), (given.disparity, ".png"))
        )
        references, poses = [*entry.references, *given.references], [*entry.poses, *(given.poses or [])]
        tasks.append(DecodeTask(entry.stream, references, poses or None, given.output / output, received, disparity))
    written = Counter(os.path.realpath(path) for task in tasks for path in task.outputs)
    read = {os.path.realpath(name) for task in tasks for name in (task.stream, *task.references)}
    for task in tasks:
        for path in task.outputs:
            if written[os.path.realpath(path)] > 1:
                raise DmvcError(f"{path} would be written twice, once from {task.stream}; a manifest can name outputs")
            if read & {os.path.realpath(path), os.path.realpath(path.parent)}:
                raise DmvcError(f"cannot write {path}: it is an input, or in a folder of references")
    return tasks


def _is_clip(stream: str) -> bool:
    try:
        return not is_url(stream) and holds_clip(Path(stream))
    except DmvcError:
        return False


def _is_finished(task: DecodeTask) -> bool:
    """Check that all outputs exist, are no older than the stream, and were not salvaged."""
    try:
        changed = 0 if is_url(task.stream) else Path(task.stream).stat().st_mtime
        return not task.marker.exists() and all(path.stat().st_mtime >= changed for path in task.outputs)
    except OSError:
        return False


def _conclude(own: _Outcomes, folder: Path, as_json: bool) -> None:
    """Gather and print the figures."""
    with gathered(own) as tallies:
        total = _Outcomes(**{name: [each for tally in tallies for each in vars(tally)[name]] for name in vars(own)})
        if place()[0] == 0:
            size = sum(each["received_bytes"] for each in total.decoded)
            line = f"{len(total.decoded)} decoded from {size} bytes received, {len(total.skipped)} already finished"
            report(vars(total) | {"processes": len(tallies)}, f"{folder}: {line}, {len(total.failed)} failed", as_json)
    if total.failed or total.salvaged:
        raise typer.Exit(1 if total.failed else 3)
