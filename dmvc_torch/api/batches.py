"""`decode_batch`: it sorts streams into batches of one kind that fit the memory, and isolates their failures."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any

import torch
from torch import Tensor

from dmvc_torch import graphs
from dmvc_torch.api.batch_tasks import codec_of, is_clip, side_by_side
from dmvc_torch.api.clips import decode_into
from dmvc_torch.api.pictures import prepare
from dmvc_torch.api.rig_outputs import CameraFiles
from dmvc_torch.api.rigs import decode_rig
from dmvc_torch.api.sources import Source, StreamSource, open_source, require_address
from dmvc_torch.api.threads import in_threads
from dmvc_torch.codecs.inputs import DictionarySource, PoseSource, Prior, as_list
from dmvc_torch.codecs.options import DecodeOptions, decoder_options
from dmvc_torch.codecs.results import DecodeResult, Outcome, PictureDecoder
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.devices import Device, decoding_device, is_out_of_memory
from dmvc_torch.errors import DmvcError, with_name
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.files import is_url
from dmvc_torch.media.staging import Staging
from dmvc_torch.precision import ieee_float32

_CPU_MEMORY = 2**30  # about 60 pictures of 176x144
_OTHER_MEMORY = 2**33  # of a device that does not tell
_MOST_WAITING, _MOST_LINKS = 512, 16  # pictures that wait for others of their kind, and those with a connection
_UNITS = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


@dataclass(frozen=True)
class Item:
    """One stream of a batch."""

    name: str
    stream: StreamSource
    references: object = ()
    pose: object = None


@dataclass(frozen=True)
class _Entry:
    """An item whose stream is open and checked."""

    place: int
    name: str
    source: Source
    decoder: PictureDecoder
    cost: int  # see its job's `memory`
    held: int
    stack: ExitStack  # closes the source


def decode_batch(
    streams: Iterable[StreamSource | Sequence[StreamSource] | Mapping[str, StreamSource]],
    references: Iterable[Any] | None = None,
    *,
    prior: Prior | None = None,
    poses: Iterable[PoseSource | Sequence[PoseSource] | None] | None = None,
    dictionary: DictionarySource | None = None,
    options: DecodeOptions | None = None,
    device: Device = None,
    memory: int | str | None = None,
    salvage: bool = False,
    link: LinkOptions | None = None,
    on_result: Callable[[int, Any], None] | None = None,
    **more: Any,
) -> list[Any]:
    """Decode many pictures, clips or rigs. Those of one codec, size and number of references share tensor operations.

    Args:
        streams: For each picture or clip, what `decode` takes as its stream. For a rig, what `decode_rig` takes.
        references: For each of those, its references. A tensor is [B, C, H, W], or [B, references, C, H, W].
        prior: As for `decode`; it serves all pictures.
        poses: For each, what `decode` takes as its pose.
        dictionary: As for `decode`.
        options: As for `decode`.
        device: As for `decode`.
        memory: The limit for one batch, in bytes or such as "4G". The default is 1 GB, or half of a GPU's free memory.
        salvage: As for `decode`.
        link: As for `decode`.
        on_result: Called with a stream's index and its outcome as soon as that is known.
        **more: Further options that the codecs declare, such as `scale` or `rate`.

    Returns:
        For each its `DecodeResult`, `ClipResult` or list from `decode_rig`; or a `DmvcError` that names it.

    Raises:
        DmvcError: For what concerns all streams: lists of unequal length, or a bad prior, device or memory.

    Example:
        >>> import dmvc_torch
        >>> streams = [dmvc_torch.encode("right.png"), b"no stream"]
        >>> [type(each).__name__ for each in dmvc_torch.decode_batch(streams, [["left.png"], []])]
        ['DecodeResult', 'DmvcError']
    """
    device = device or (references.device if isinstance(references, Tensor) else None)
    items, outcomes = items_of(streams, references, poses), dict[int, Any]()
    require_address((stream for each in items for stream in _members(each.stream) or [each.stream]), link)
    more = decoder_options(options, more, prior=prior, dictionary=dictionary, salvage=salvage)
    scheduler = BatchScheduler(more, device, memory, link)
    others = [n for n, each in enumerate(items) if _members(each.stream) is not None or is_clip(each.stream)]
    pictures = sorted(set(range(len(items))).difference(others))
    for places, decode in ((pictures, scheduler.decode), (others, scheduler.decode_others)):
        for number, outcome in decode([items[each] for each in places]):
            outcomes[places[number]] = outcome
            if on_result is not None:
                on_result(places[number], outcome)
    return [outcomes[place] for place in range(len(items))]


def items_of(streams: Iterable[Any], references: Iterable[object] | None, poses: Iterable[object] | None) -> list[Item]:
    if isinstance(streams, str | bytes | bytearray | memoryview) or not isinstance(streams, Iterable):
        raise DmvcError("decode_batch takes a list of streams; for one, use decode")
    given = list(streams)
    each = zip(given, _per_stream(references, given, "references"), _per_stream(poses, given, "poses"), strict=True)
    return [
        Item(str(stream) if isinstance(stream, str | os.PathLike) else f"stream {place}", stream, own, pose)
        for place, (stream, own, pose) in enumerate(each)
    ]


class BatchScheduler:
    """Groups streams into batches and decodes them. Its constructor refuses what is wrong for all streams."""

    def __init__(
        self, options: Mapping[str, Any], device: Device, memory: int | str | None, link: LinkOptions | None
    ) -> None:
        self._options, self._device, self._link = options, device, link
        place, prior = decoding_device(device, []), options.get("prior")
        self.memory = _default_memory(place) if memory is None else _as_bytes(memory)
        users = [codec for codec in CODECS.values() if codec.priors and prior is not None]
        self._priors, refusals = {}, []
        for codec in users:  # a prior fits one codec, and a stream of another is refused by itself
            try:
                self._priors[codec.name] = codec.decoder.shared_prior(prior, place)
            except DmvcError as error:
                refusals.append(error)
        if refusals and not self._priors:
            raise refusals[0]

    def decode(self, items: Iterable[Item | None]) -> Generator[tuple[int, Outcome], None, None]:
        """Yield each picture's index and outcome when its batch is done. Another thread reads the next batch meanwhile.

        None among the items counts for nothing. It lets that thread see that the caller has gone.
        """
        stopped = Event()
        with closing(self._batches(items, stopped)) as batches, ThreadPoolExecutor(1) as reader:
            ahead = reader.submit(next, batches, None)
            try:
                while (batch := ahead.result()) is not None:
                    ahead = reader.submit(next, batches, None)
                    yield from _decode(batch) if isinstance(batch, list) else [batch]
            finally:
                stopped.set()
                for entry in left if ahead.exception() is None and isinstance(left := ahead.result(), list) else ():
                    entry.stack.close()

    def decode_others(self, items: Sequence[Item]) -> Iterator[tuple[int, Any]]:
        """Do the same for clips and rigs."""

        def decode(item: Item) -> Any:
            rig, references = _members(item.stream), () if item.references is None else item.references
            device, options = decoding_device(self._device, as_list(references)), {**self._options, "pose": item.pose}
            if rig is None:
                options["prior"] = self.prior_for(codec_of(item.stream))
                with Staging() as staging, open_source(item.stream) as source:
                    return decode_into(staging, source, references, CameraFiles(None), device, None, options)
            options["prior"] = self.prior_for(next(filter(None, map(codec_of, rig)), None))
            link = self._link if any(map(is_url, rig)) else None
            return decode_rig(item.stream, references, device=device, link=link, **options)  # type: ignore[arg-type]

        tasks = ((_members(each.stream) or [each.stream], partial(decode, each)) for each in items)
        for place, outcome in side_by_side(tasks, self.memory):
            yield place, with_name(items[place].name, outcome) if isinstance(outcome, DmvcError) else outcome

    def prior_for(self, codec: str | None) -> Any:
        """Return the caller's prior, as it is shared by all streams of its codec."""
        return self._priors.get(codec or "", self._options.get("prior"))

    def _batches(
        self, items: Iterable[Item | None], stopped: Event
    ) -> Generator[list[_Entry] | tuple[int, DmvcError], None, None]:
        waiting: dict[Hashable, list[_Entry]] = defaultdict(list)
        places = itertools.count()
        try:
            for item in items:
                if stopped.is_set():
                    return
                if item is not None:
                    try:
                        entry = self._open(place := next(places), item)
                    except DmvcError as error:
                        yield place, with_name(item.name, error)
                    else:
                        yield from filter(None, [self._due(waiting, entry)])
            while waiting:
                yield waiting.pop(next(iter(waiting)))
        finally:
            for entry in itertools.chain(*waiting.values()):
                entry.stack.close()

    @ieee_float32()
    def _open(self, place: int, item: Item) -> _Entry:
        with ExitStack() as stack:
            source = stack.enter_context(open_source(item.stream, self._link if is_url(item.stream) else None))
            stream, options = source.picture(bool(self._options.get("salvage"))), {**self._options, "pose": item.pose}
            options["prior"] = self.prior_for(stream.header.codec.name)
            decoder = prepare(stream, item.references, self._device, options)
            cost, held = (0, 0) if decoder.job is None else decoder.job.memory()
            return _Entry(place, item.name, source, decoder, cost, held, stack.pop_all())

    def _due(self, waiting: dict[Hashable, list[_Entry]], entry: _Entry) -> list[_Entry]:
        """Queue an entry with others of its kind. Return a batch that must be decoded now, or an empty one."""
        if entry.decoder.job is None or not CODECS[entry.decoder.job.stream.header.codec.name].batches:
            return [entry]
        alike = waiting[entry.decoder.job.kind]
        if alike and sum(each.cost for each in (*alike, entry)) > self.memory:
            waiting[entry.decoder.job.kind] = [entry]
            return alike
        alike.append(entry)
        entries = [*itertools.chain(*waiting.values())]
        links, held = sum(each.source.client is not None for each in entries), sum(each.held for each in entries)
        if len(entries) < _MOST_WAITING and links < _MOST_LINKS and held < self.memory:
            return []
        return waiting.pop(max(waiting, key=lambda kind: len(waiting[kind])))


def _members(stream: object) -> list[object] | None:
    """List a rig's streams."""
    return (
        [*stream.values()] if isinstance(stream, Mapping) else [*stream] if isinstance(stream, list | tuple) else None
    )


def _as_bytes(memory: int | str) -> int:
    found = re.fullmatch(r"(\d{1,15}\.?\d*) ?([kmgt]?)i?b?", str(memory).strip().lower())
    if found is None or float(found[1]) == 0:
        raise DmvcError(f"the memory is a number of bytes above 0, such as 500M or 4G, not {memory!r}")
    return int(float(found[1]) * _UNITS[found[2]])


def _decode(entries: list[_Entry]) -> Iterator[tuple[int, Outcome]]:
    with ExitStack() as stack:
        for entry in entries:
            stack.push(entry.stack)
        jobs = [entry.decoder.job for entry in entries if entry.decoder.job is not None]
        results = (
            in_threads(_decode_batch, jobs) if jobs and jobs[0].device.type == "cpu" else _decode_batch(jobs, Event())
        )
        for entry, result in zip(entries, results or [None] * len(entries), strict=True):
            try:
                with ieee_float32():
                    found = entry.decoder.decode() if result is None else entry.decoder.for_caller(result)
                outcome: Outcome = entry.source.with_traffic(found)
            except DmvcError as error:
                outcome = with_name(entry.name, error)
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                outcome = DmvcError(f"{entry.name}: out of memory")
            yield entry.place, outcome


@ieee_float32()
def _decode_batch(jobs: Sequence[Any], abandoned: Event) -> list[DecodeResult | None]:
    """Decode jobs together, halving the batch if it fails. None marks a job that is left to be decoded alone."""
    if len(jobs) < 2:
        return [None] * len(jobs)
    try:
        return CODECS[jobs[0].stream.header.codec.name].decoder.decode_batch(jobs, abandoned)
    except (DmvcError, RuntimeError, MemoryError) as error:  # such as from a prior that fails on one picture
        if not isinstance(error, DmvcError) and not is_out_of_memory(error):
            raise
    graphs.forget()
    return _decode_batch(jobs[: len(jobs) // 2], abandoned) + _decode_batch(jobs[len(jobs) // 2 :], abandoned)


def _default_memory(device: torch.device) -> int:
    is_cuda = device.type == "cuda" and torch.cuda.is_available()
    if not is_cuda:
        return _CPU_MEMORY if device.type == "cpu" else _OTHER_MEMORY
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + cached) // 2


def _per_stream(values: Iterable[object] | None, streams: list[StreamSource], name: str) -> list[object]:
    if values is None:
        return [None] * len(streams)
    if isinstance(values, str | os.PathLike) or not isinstance(values, Iterable):
        raise DmvcError(f"{name} must be a list with one entry for each stream")
    if isinstance(values, Tensor) and values.device.type != "cpu" and name == "references":
        values = values.cpu()  # in one copy, since each is hashed
    if len(found := list(values)) != len(streams):
        raise DmvcError(f"{name} must have one entry for each of the {len(streams)} stream(s), not {len(found)}")
    return found
