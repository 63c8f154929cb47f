"""`decode_batch`: it sorts pictures into batches of one kind that fit the memory, and keeps their faults apart."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from threading import Event

import torch

from dmvc_torch.codecs.geometric.dictionaries import DictionarySource
from dmvc_torch.codecs.geometric.panoramas import PoseSource
from dmvc_torch.codecs.inputs import Picture, as_device
from dmvc_torch.codecs.lanes import in_lanes
from dmvc_torch.codecs.options import DecodeOptions
from dmvc_torch.codecs.pictures import BLOCK_CODECS, Prepared, Settings, prepare
from dmvc_torch.codecs.progressive.priors import Prior, as_prior
from dmvc_torch.codecs.results import DecodeResult
from dmvc_torch.codecs.sources import StreamSource, open_source, require_address
from dmvc_torch.codecs.wynerziv.pictures import PictureJob, decode_pictures
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.remote import is_url
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.transform.dct import BANDS

Outcome = DecodeResult | DmvcError

_CPU_MEMORY = 2**30  # about 45 pictures of 176x144
_MOST_WAITING, _MOST_LINKS = 512, 16  # pictures that wait for others of their kind, and those with a connection
# Bytes at the peak, which they gave to a tenth on the training scenes: per pixel of a tile, the same for each
# reference, per bit of the longest word, per probability of an index, and per pixel of the picture.
_PER_PIXEL, _PER_REFERENCE, _PER_BIT, _PER_LEVEL, _PER_RESULT = 300, 250, 150, 8, 40
_UNITS = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


@dataclass(frozen=True)
class Item:
    """One stream of a batch."""

    name: str
    stream: StreamSource
    references: object = ()
    pose: object = None


def decode_batch(
    streams: Iterable[StreamSource],
    references: Iterable[Sequence[Picture] | Picture] | None = None,
    *,
    prior: Prior | None = None,
    poses: Iterable[PoseSource | Sequence[PoseSource] | None] | None = None,
    dictionary: DictionarySource | None = None,
    options: DecodeOptions | None = None,
    device: str | torch.device | None = None,
    memory: int | str | None = None,
    salvage: bool = False,
    link: LinkOptions | None = None,
    on_result: Callable[[int, Outcome], None] | None = None,
) -> list[Outcome]:
    """Decode many pictures. Those of one codec, size, quality and number of references share their tensor operations.

    references and poses: for each stream, what `decode` takes. memory: for one batch, in bytes or such as "4G"; by
    default 1 GB, or half of what is free on a GPU. on_result is called with a stream's place as soon as it is done.

    Returns a `DecodeResult` for each stream or, in the place of one that failed, a `DmvcError` that names it.
    """
    if isinstance(streams, str | bytes | bytearray | memoryview) or not isinstance(streams, Iterable):
        raise DmvcError("decode_batch takes a list of streams; for one, use decode")
    given = list(streams)
    each = zip(given, _per_stream(references, given, "references"), _per_stream(poses, given, "poses"), strict=True)
    items = [
        Item(str(stream) if isinstance(stream, str | os.PathLike) else f"stream {place}", stream, own, pose)
        for place, (stream, own, pose) in enumerate(each)
    ]
    require_address(given, link)
    settings, outcomes = Settings(prior, dictionary, options or DecodeOptions(), device, salvage), {}
    for place, outcome in Decoder(settings, memory, link).decode(items):
        outcomes[place] = outcome
        if on_result is not None:
            on_result(place, outcome)
    return [outcomes[place] for place in range(len(items))]


class Decoder:
    """What is wrong for all streams is refused here, before any is opened."""

    def __init__(self, settings: Settings, memory: int | str | None, link: LinkOptions | None) -> None:
        device, self._link = as_device(settings.device, []), link
        self._memory = _default_memory(device) if memory is None else _as_bytes(memory)
        self._settings = (
            settings if settings.prior is None else replace(settings, prior=as_prior(settings.prior, device))
        )

    def decode(self, items: Iterable[Item]) -> Iterator[tuple[int, Outcome]]:
        """Yields each item's place and outcome when its batch is done. It reads ahead only as far as it must."""
        waiting: dict[Hashable, list[_Entry]] = defaultdict(list)
        try:
            for place, item in enumerate(items):
                try:
                    entry = _Entry(place, item, self._settings, self._link)
                except DmvcError as error:
                    yield place, named(item.name, error)
                    continue
                yield from _decode(self._due(waiting, entry))
            while waiting:
                yield from _decode(waiting.pop(next(iter(waiting))))
        finally:
            for entry in itertools.chain(*waiting.values()):
                entry.stack.close()

    def _due(self, waiting: dict[Hashable, list["_Entry"]], entry: "_Entry") -> list["_Entry"]:
        """Lets the entry wait for others of its kind, and takes out a batch that can wait no longer, if any."""
        if entry.prepared.job is None:
            return [entry]
        alike = waiting[entry.prepared.kind]
        if alike and sum(each.cost for each in (*alike, entry)) > self._memory:
            waiting[entry.prepared.kind] = [entry]
            return alike
        alike.append(entry)
        entries = [*itertools.chain(*waiting.values())]
        links, held = sum(each.source.client is not None for each in entries), sum(each.held for each in entries)
        if len(entries) < _MOST_WAITING and links < _MOST_LINKS and held < self._memory:
            return []
        return waiting.pop(max(waiting, key=lambda kind: len(waiting[kind])))


def named(name: str, error: DmvcError) -> DmvcError:
    """A new error, which holds on to no tensor."""
    return DmvcError(str(error) if re.search(rf"(^| ){re.escape(name)}[: ]", str(error)) else f"{name}: {error}")


def _as_bytes(memory: int | str) -> int:
    found = re.fullmatch(r"(\d{1,15}\.?\d*) ?([kmgt]?)i?b?", str(memory).strip().lower())
    if found is None or float(found[1]) == 0:
        raise DmvcError(f"the memory is a number of bytes above 0, such as 500M or 4G, not {memory!r}")
    return int(float(found[1]) * _UNITS[found[2]])


class _Entry:
    """An item that is open and checked."""

    def __init__(self, place: int, item: Item, settings: Settings, link: LinkOptions | None) -> None:
        self.place, self.name = place, item.name
        with ExitStack() as stack:
            self.source = stack.enter_context(open_source(item.stream, link if is_url(item.stream) else None))
            self.prepared: Prepared = prepare(self.source.picture(), item.references, item.pose, settings)
            self.stack = stack.pop_all()
        self.cost, self.held = (0, 0) if self.prepared.job is None else _memory_of(self.prepared.job)


def _decode(entries: list[_Entry]) -> Iterator[tuple[int, Outcome]]:
    with ExitStack() as stack:
        for entry in entries:
            stack.push(entry.stack)
        jobs = [entry.prepared.job for entry in entries if entry.prepared.job is not None]
        results = in_lanes(_together, jobs) if jobs and jobs[0].device.type == "cpu" else _together(jobs, Event())
        for entry, result in zip(entries, results or [None] * len(entries), strict=True):
            try:
                found = entry.prepared.alone() if result is None else entry.prepared.for_caller(result)
                outcome: Outcome = entry.source.with_traffic(found)
            except DmvcError as error:
                outcome = named(entry.name, error)
            except (torch.OutOfMemoryError, MemoryError):
                outcome = DmvcError(f"{entry.name}: out of memory")
            yield entry.place, outcome


def _together(jobs: Sequence[PictureJob], abandoned: Event) -> list[DecodeResult | None]:
    """None for those that are left to be decoded alone."""
    if len(jobs) < 2:
        return [None] * len(jobs)
    try:
        merge = BLOCK_CODECS[jobs[0].stream.header.codec].merge
        return decode_pictures(jobs, merge([job.model.for_tile for job in jobs]), abandoned)
    except (DmvcError, torch.OutOfMemoryError, MemoryError):  # such as from a prior that fails on one picture
        pass
    return _together(jobs[: len(jobs) // 2], abandoned) + _together(jobs[len(jobs) // 2 :], abandoned)


def _memory_of(job: PictureJob) -> tuple[int, int]:
    """An estimate of the bytes that a picture takes in a batch, and of those while it waits."""
    layout, references = job.layout, len(job.fingerprints)
    pixels, words = layout.width * layout.height, zip(layout.symbols(), job.stream.words, strict=True)
    tile = max(tile.rows * tile.columns for tile in layout.tiles) * BANDS
    word = max(count * (_PER_BIT * word.planes + _PER_LEVEL * 2**word.planes) for count, word in words)
    held = _PER_RESULT * pixels * (1 + references) // 2
    return tile * (_PER_PIXEL + _PER_REFERENCE * references) + word + held, held


def _default_memory(device: torch.device) -> int:
    return (
        torch.cuda.mem_get_info(device)[0] // 2 if device.type == "cuda" and torch.cuda.is_available() else _CPU_MEMORY
    )


def _per_stream(values: Iterable[object] | None, streams: list[StreamSource], name: str) -> list[object]:
    if values is None:
        return [None] * len(streams)
    if isinstance(values, str | os.PathLike) or not isinstance(values, Iterable):
        raise DmvcError(f"{name} must be a list with one entry for each stream")
    if len(found := list(values)) != len(streams):
        raise DmvcError(f"{name} must have one entry for each of the {len(streams)} stream(s), not {len(found)}")
    return found
