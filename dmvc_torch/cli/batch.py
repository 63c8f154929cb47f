"""Batches in `dmvc decode`: naming the outputs, skipping finished ones, and sharing the rest among processes."""

import itertools
import os
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from threading import Lock
from typing import TYPE_CHECKING, Any

import typer

from dmvc_torch.api import digests, origins
from dmvc_torch.api.origins import Origin
from dmvc_torch.api.sources import Source, open_source, require_address
from dmvc_torch.cli.decoding import decode_task, require_picture, write_picture
from dmvc_torch.cli.plain import is_plain
from dmvc_torch.cli.processes import gathered, own_device, place
from dmvc_torch.cli.requests import forget_request, requested
from dmvc_torch.cli.tasks import DecodeTask, Flags, Summary
from dmvc_torch.cli.terminal import print_error, progress_bar, report
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.errors import DmvcError, with_name
from dmvc_torch.media.files import explained, is_url
from dmvc_torch.media.manifest import Entry, ReferenceFolder, entries_among
from dmvc_torch.media.names import files_of
from dmvc_torch.media.outputs import portable_name
from dmvc_torch.media.picture_output import output_format
from dmvc_torch.media.staging import Staging
from dmvc_torch.media.video_output import default_name
from dmvc_torch.streams.clip_container import ClipHeader, holds_clip, read_clip

if TYPE_CHECKING:
    from dmvc_torch.api.batches import BatchScheduler, Item
    from dmvc_torch.codecs.results import Outcome

_WRITERS, _MOST_UNWRITTEN = 8, 512  # threads, and pictures

_Outcome = Summary | DmvcError | None  # the last: finished already


@dataclass(frozen=True)
class Batch:
    """The flags of `dmvc decode` that only a batch has."""

    streams: Sequence[str]
    folders: DecodeTask  # its outputs are folders, and its references may be
    format: str
    memory: str | None


@dataclass
class _Outcomes:
    decoded: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: list[dict[str, str]] = field(default_factory=list)
    salvaged: list[str] = field(default_factory=list)

    def add(self, task: DecodeTask, outcome: _Outcome) -> None:
        if outcome is None:
            self.skipped.append(task.stream)
            return
        if isinstance(outcome, DmvcError):
            print_error(message := str(with_name(task.stream, requested(task, outcome))))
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
    decoder = cache(partial(_scheduler, flags, batch.memory))
    if not flags.plain and find_spec("torch") is not None:
        decoder()  # which refuses at once what is wrong for all streams
    for path in files_of(*batch.folders.references):
        with explained("read", path):
            path.stat()
    folders = {name: ReferenceFolder(Path(name)) for name in batch.folders.references if Path(name).is_dir()}
    for folder in {path.parent for task in tasks for path in task.outputs}:
        with explained("make the folder", folder):
            folder.mkdir(parents=True, exist_ok=True)
    flags.replies.require_owners(task.stream for task in tasks)
    tally, todo, lock = _Outcomes(), tasks[rank::processes], Lock()
    with progress_bar("decoding", hidden=rank > 0) as show:

        def tell(task: DecodeTask, outcome: _Outcome) -> None:
            with lock:
                tally.add(task, outcome)
                done = len(tally.decoded) + len(tally.skipped) + len(tally.failed)
                show(done, len(todo), f"{done} of {len(todo)}")

        show(0, len(todo), "")
        _decode_all(todo, folders, decoder, flags, tell)
    places = {task.stream: place for place, task in enumerate(todo)}
    for figures in (tally.decoded, tally.failed):
        figures.sort(key=lambda each: places[each["stream"]])
    _conclude(tally, batch.folders.output, as_json)


def _scheduler(flags: Flags, memory: str | None) -> "BatchScheduler":
    from dmvc_torch.api.batches import BatchScheduler  # with torch, which a plain synthesis does not need

    return BatchScheduler(flags.options, flags.device, memory, flags.link)


def _decode_all(
    tasks: list[DecodeTask],
    folders: dict[str, ReferenceFolder],
    decoder: Callable[[], "BatchScheduler"],
    flags: Flags,
    tell: Callable[[DecodeTask, _Outcome], None],
) -> None:
    """Read, decode and write the pictures side by side, and then decode the clips."""
    settings, of_inputs = flags.digest(), cache(digests.of_inputs)
    pictures: list[tuple[DecodeTask, Origin, ExitStack]] = []
    clips: list[tuple[DecodeTask, Origin, Source]] = []

    def decode(task: DecodeTask, origin: Origin, source: Source, flags: Flags) -> Summary:
        return _written(task, origin, lambda staging: decode_task(task, source, flags, staging, lambda *_: None))

    def start(task: DecodeTask, stack: ExitStack) -> "Item | None":
        name, is_clip = Entry(task.stream).name, not is_url(task.stream) and holds_clip(Path(task.stream))
        task = replace(task, references=[folders[r].of(name, is_clip) if r in folders else r for r in task.references])
        references = list(map(flags.describe, task.references))
        source = stack.enter_context(open_source(task.stream, flags.link if is_url(task.stream) else None))
        inputs = digests.digest(settings, source.content, of_inputs(*references), task.poses)
        origin = Origin(frozenset([origins.identity(source)]), inputs)
        if not flags.overwrite:
            if origins.is_finished(dict.fromkeys(task.outputs, origin)):
                tell(task, None)
                return None
            origins.require_own(dict.fromkeys(task.outputs, origin))
        source = flags.completed(source)
        if is_plain(task, source, flags):
            tell(task, decode(task, origin, source, flags))
            return None
        if is_clip:
            clips.append((task, origin, source))
            return None
        require_picture(task, flags, source)
        pictures.append((task, origin, stack.pop_all()))
        from dmvc_torch.api.batches import Item

        return Item(task.stream, source, references, task.poses)

    def items() -> Iterator["Item | None"]:
        for task in tasks:
            found = None
            try:
                with ExitStack() as stack:
                    found = start(task, stack)
            except DmvcError as error:
                tell(task, error)
            yield found

    def write(number: int, result: "Outcome") -> None:
        task, origin, stack = pictures[number]
        stack.close()
        try:
            if isinstance(result, DmvcError):
                raise result
            tell(task, _written(task, origin, partial(write_picture, task, flags, result)))
        except DmvcError as error:
            tell(task, error)

    if (first := next(filter(None, waiting := items()), None)) is not None:
        with (
            ThreadPoolExecutor(_WRITERS) as writers,
            closing(decoder().decode(itertools.chain([first], waiting))) as results,
        ):
            pending = deque[Future[None]]()
            for each in results:
                pending.append(writers.submit(write, *each))
                while pending and (pending[0].done() or len(pending) > _MOST_UNWRITTEN):
                    pending.popleft().result()
            for written in pending:
                written.result()
    if clips:
        from dmvc_torch.api.batch_tasks import codec_of, side_by_side

        own = (flags.with_prior(decoder().prior_for(codec_of(source))) for *_, source in clips)
        works = (([each[2]], partial(decode, *each, flags)) for each, flags in zip(clips, own, strict=True))
        for number, outcome in side_by_side(works, decoder().memory):
            tell(clips[number][0], outcome)


def _written(task: DecodeTask, origin: Origin, write: Callable[[Staging], Summary]) -> Summary:
    """Write a task's outputs with their origin. A salvaged one gets a marker, and never counts as finished."""
    with Staging() as staging:
        if (summary := write(staging)).shortfall is not None:
            origin = replace(origin, inputs="")
            staging.write({task.marker: b"The output of this name is incomplete. A batch will decode it again.\n"})
        origins.record(staging, dict.fromkeys(task.outputs, origin))
    if summary.shortfall is None:
        task.marker.unlink(missing_ok=True)
        forget_request(task)
    return summary


def _tasks(batch: Batch) -> list[DecodeTask]:
    given, extension = batch.folders, batch.format.lower().lstrip(".")
    output_format(Path(f"pictures.{extension}"))
    tasks = []
    for entry in dict.fromkeys(entries_among(batch.streams)):
        stem, clip = portable_name(entry.name) if is_url(entry.stream) else entry.name, _clip_header(entry.stream)
        output = entry.folder / (
            entry.output or (default_name(stem, clip.playback, clip.frame.shape) if clip else f"{stem}.{extension}")
        )
        others = (
            folder and folder / f"{output.parent / output.stem}{suffix}"
            for folder, suffix in ((given.received, ".dmvc"), (given.standalone, ".dmvc"), (given.disparity, ".png"))
        )
        references, poses = [*entry.references, *given.references], [*entry.poses, *(given.poses or [])]
        tasks.append(DecodeTask(entry.stream, references, poses or None, given.output / output, *others))
    written = Counter(os.path.realpath(path) for task in tasks for path in task.outputs)
    read = {os.path.realpath(name) for task in tasks for name in (task.stream, *task.references)}
    for task in tasks:
        for path in task.outputs:
            if written[os.path.realpath(path)] > 1:
                raise DmvcError(f"{path} would be written twice, once from {task.stream}; a manifest can name outputs")
            if read & {os.path.realpath(path), os.path.realpath(path.parent)}:
                raise DmvcError(f"cannot write {path}: it is an input, or in a folder of references")
    return tasks


def _clip_header(stream: str) -> ClipHeader | None:
    with suppress(DmvcError):  # which its decode will name
        if not is_url(stream) and holds_clip(Path(stream)):
            with read_clip(Path(stream), CODECS) as reader:
                return reader.header
    return None


def _conclude(own: _Outcomes, folder: Path, as_json: bool) -> None:
    """Gather and print the figures."""
    with gathered(own) as tallies:
        total = _Outcomes(**{name: [each for tally in tallies for each in vars(tally)[name]] for name in vars(own)})
        if place()[0] == 0:
            size = sum(each.get("received_bytes", 0) for each in total.decoded)
            line = f"{len(total.decoded)} decoded" + f" from {size} bytes" * bool(size)
            line += f", {len(total.skipped)} already finished"
            report(vars(total) | {"processes": len(tallies)}, f"{folder}: {line}, {len(total.failed)} failed", as_json)
    if total.failed or total.salvaged:
        raise typer.Exit(1 if total.failed else 3)
