"""Many streams in `dmvc decode`: their outputs, those already finished, and each process's share of the rest."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch.distributed as group
import typer

from dmvc_torch.cli.arguments import files_of
from dmvc_torch.cli.decoding import Done, Flags, Order, decode_order, require_picture, write_picture
from dmvc_torch.cli.terminal import complain, progress_bar, report
from dmvc_torch.codecs.batch import Decoder, Item, named
from dmvc_torch.codecs.pictures import Settings
from dmvc_torch.codecs.sources import require_address
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.clip_container import holds_clip
from dmvc_torch.formats.files import explained
from dmvc_torch.formats.manifest import Entry, Namesakes, entries_of
from dmvc_torch.formats.pictures import output_format
from dmvc_torch.formats.remote import is_url

_LONGEST_SHARE = timedelta(days=30)  # that one process may wait for another


@dataclass(frozen=True)
class Batch:
    streams: Sequence[str]
    folders: Order  # its outputs are folders, and its references may be
    format: str
    memory: str | None
    overwrite: bool


@dataclass
class _Tally:
    decoded: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: list[dict[str, str]] = field(default_factory=list)
    salvaged: list[str] = field(default_factory=list)

    def add(self, order: Order, outcome: Done | DmvcError) -> None:
        if isinstance(outcome, DmvcError):
            complain(message := str(named(order.stream, outcome)))
            self.failed.append({"stream": order.stream, "error": message})
            return
        self.decoded.append({"stream": order.stream, **outcome.figures})
        if outcome.shortfall:
            complain(outcome.shortfall)
            self.salvaged.append(order.stream)


def decode_many(batch: Batch, flags: Flags, as_json: bool) -> None:
    """A failure is reported when it happens, and decides the exit status at the end."""
    rank, processes = _place()
    if flags.device == "cuda" and "LOCAL_RANK" in os.environ:
        flags = replace(flags, device=f"cuda:{os.environ['LOCAL_RANK']}")
    orders = _orders(batch)
    require_address([order.stream for order in orders], flags.link)
    settings = Settings(flags.prior, flags.dictionary, flags.options, flags.device, flags.salvage)
    decoder = Decoder(settings, batch.memory, flags.link)
    for path in files_of(*batch.folders.references):
        with explained("read", path):
            path.stat()
    folders = {name: Namesakes(Path(name)) for name in batch.folders.references if Path(name).is_dir()}
    for folder in {path.parent for order in orders for path in order.outputs}:
        with explained("make the folder", folder):
            folder.mkdir(parents=True, exist_ok=True)
    tally, todo = _Tally(), []
    for order in orders[rank::processes]:
        if not batch.overwrite and _is_finished(order):
            tally.skipped.append(order.stream)
        else:
            todo.append(order)
    with progress_bar("decoding", hidden=rank > 0) as show:
        show(0, len(todo), "")
        for done, (order, outcome) in enumerate(_outcomes(todo, folders, decoder, flags), start=1):
            tally.add(order, outcome)
            show(done, len(todo), f"{done} of {len(todo)}")
    _conclude(tally, batch.folders.output, as_json)


def _outcomes(
    orders: list[Order], folders: dict[str, Namesakes], decoder: Decoder, flags: Flags
) -> Iterator[tuple[Order, Done | DmvcError]]:
    """Clips go one by one, since each is a batch of frames already."""
    pictures = []
    for order in orders:
        try:
            name = Entry(order.stream).name
            order = replace(order, references=[folders[r].of(name) if r in folders else r for r in order.references])
            if _is_clip(order.stream):
                yield order, decode_order(order, replace(flags, link=None), lambda *_: None)
            else:
                require_picture(order, flags)
                pictures.append(order)
        except DmvcError as error:
            yield order, error
    for place, result in decoder.decode(
        Item(each.stream, each.stream, each.references, each.poses) for each in pictures
    ):
        try:
            outcome = result if isinstance(result, DmvcError) else write_picture(pictures[place], flags, result)
        except DmvcError as error:
            outcome = error
        yield pictures[place], outcome


def _orders(batch: Batch) -> list[Order]:
    given, extension = batch.folders, batch.format.lower().lstrip(".")
    output_format(Path(f"pictures.{extension}"))
    orders = []
    for entry in dict.fromkeys(entry for argument in batch.streams for entry in entries_of(argument)):
        output = Path(entry.output or f"{entry.name}.{'y4m' if _is_clip(entry.stream) else extension}")
        received, disparity = (
            folder and folder / f"{output.parent / output.stem}{suffix}"
            for folder, suffix in ((given.received, ".dmvc"), (given.disparity, ".png"))
        )
        references, poses = [*entry.references, *given.references], [*entry.poses, *(given.poses or [])]
        orders.append(Order(entry.stream, references, poses or None, given.output / output, received, disparity))
    written = Counter(os.path.realpath(path) for order in orders for path in order.outputs)
    read = {os.path.realpath(name) for order in orders for name in (order.stream, *order.references)}
    for order in orders:
        for path in order.outputs:
            if written[os.path.realpath(path)] > 1:
                raise DmvcError(f"{path} would be written twice, once from {order.stream}; a manifest can name outputs")
            if read & {os.path.realpath(path), os.path.realpath(path.parent)}:
                raise DmvcError(f"cannot write {path}: it is an input, or in a folder of references")
    return orders


def _is_clip(stream: str) -> bool:
    try:
        return not is_url(stream) and holds_clip(Path(stream))
    except DmvcError:
        return False


def _is_finished(order: Order) -> bool:
    """Outputs appear whole or not at all. One that is older than its stream is of an earlier stream."""
    try:
        changed = 0 if is_url(order.stream) else Path(order.stream).stat().st_mtime
        return all(path.stat().st_mtime >= changed for path in order.outputs)
    except OSError:
        return False


def _place() -> tuple[int, int]:
    """This process among those that torchrun started."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return 0, 1
    return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])


def _conclude(own: _Tally, folder: Path, as_json: bool) -> None:
    """All processes end together, or torchrun would stop the others when one exits with a failure."""
    rank, processes = _place()
    tallies = [own] * processes
    if processes > 1:
        group.init_process_group("gloo", timeout=_LONGEST_SHARE)
        group.all_gather_object(tallies, own)
    total = _Tally(**{name: [each for tally in tallies for each in vars(tally)[name]] for name in vars(own)})
    if rank == 0:
        size = sum(each["received_bytes"] for each in total.decoded)
        line = f"{len(total.decoded)} decoded from {size} bytes received, {len(total.skipped)} already finished"
        report(vars(total) | {"processes": processes}, f"{folder}: {line}, {len(total.failed)} failed", as_json)
    if processes > 1:
        group.barrier()
        group.destroy_process_group()
    if total.failed or total.salvaged:
        raise typer.Exit(1 if total.failed else 3)
