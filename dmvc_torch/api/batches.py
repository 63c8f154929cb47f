"""`decode_batch`: it sorts pictures into batches of one kind that fit the memory, and isolates their failures."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from threading import Event
from typing import Any

import torch

from dmvc_torch.api.pictures import prepare
from dmvc_torch.api.sources import Source, StreamSource, open_source, require_address
from dmvc_torch.api.threads import in_threads
from dmvc_torch.codecs.inputs import DictionarySource, Picture, PoseSource, Prior
from dmvc_torch.codecs.options import DecodeOptions, decoder_options
from dmvc_torch.codecs.results import DecodeResult, Outcome, PictureDecoder
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.devices import Device, decoding_device, is_out_of_memory
from dmvc_torch.errors import DmvcError, with_name
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.files import is_url
from dmvc_torch.precision import ieee_float32

_CPU_MEMORY = 2**30  # about 45 pictures of 176x144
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
    streams: Iterable[StreamSource],
    references: Iterable[Sequence[Picture] | Picture] | None = None,
    *,
    prior: Prior | None = None,
    poses: Iterable[PoseSource | Sequence[PoseSource] | None] | None = None,
    dictionary: DictionarySource | None = None,
    options: DecodeOptions | None = None,
    device: Device = None,
    memory: int | str | None = None,
    salvage: bool = False,
    link: LinkOptions | None = None,
    on_result: Callable[[int, Outcome], None] | None = None,
    **more: Any,
) -> list[Outcome]:
    """Decode many pictures. Those of one codec, size, quality and number of references share tensor operations.

    Args:
        streams: For each picture, what `decode` takes as its stream.
        references: For each picture, its references. A tensor is [B, C, H, W], or [B, references, C, H, W].
        prior: As for `decode`; it serves all pictures.
        poses: For each picture, what `decode` takes as its pose.
        dictionary: As for `decode`.
        options: As for `decode`.
        device: As for `decode`.
        memory: The limit for one batch, in bytes or such as "4G". The default is 1 GB, or half of a GPU's free memory.
        salvage: As for `decode`.
        link: As for `decode`.
        on_result: Called with a stream's index and its outcome as soon as that is known.
        **more: Further options that the codecs declare, such as `scale` or `rate`.

    Returns:
        For each stream its `DecodeResult` or, if it failed, a `DmvcError` that names it.

    Raises:
        DmvcError: For what concerns all streams: lists of unequal length, or a bad prior, device or memory.

    Example:
        >>> import dmvc_torch
        >>> streams = [dmvc_torch.encode("right.png"), b"no stream"]
        >>> [type(each).__name__ for each in dmvc_torch.decode_batch(streams, [["left.png"], []])]
        ['DecodeResult', 'DmvcError']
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
    more, outcomes = decoder_options(options, more, prior=prior, dictionary=dictionary, salvage=salvage), {}
    for place, outcome in BatchScheduler(more, device, memory, link).decode(items):
        outcomes[place] = outcome
        if on_result is not None:
            on_result(place, outcome)
    return [outcomes[place] for place in range(len(items))]


class BatchScheduler:
    """Groups streams into batches and decodes them. Its constructor refuses what is wrong for all streams."""

    def __init__(
        self, options: Mapping[str, Any], device: Device, memory: int | str | None, link: LinkOptions | None
    ) -> None:
        self._options, self._device, self._link = options, device, link
        place, prior = decoding_device(device, []), options.get("prior")
        self._memory = _default_memory(place) if memory is None else _as_bytes(memory)
        users = [codec for codec in CODECS.values() if codec.priors and prior is not None]
        self._priors, refusals = {}, []
        for codec in users:  # a prior fits one codec, and a stream of another is refused by itself
            try:
                self._priors[codec.name] = codec.decoder.as_prior(prior, place)
            except DmvcError as error:
                refusals.append(error)
        if refusals and not self._priors:
            raise refusals[0]

    def decode(self, items: Iterable[Item]) -> Iterator[tuple[int, Outcome]]:
        """Yield each item's index and outcome when its batch is done, reading ahead only as far as needed."""
        waiting: dict[Hashable, list[_Entry]] = defaultdict(list)
        try:
            for place, item in enumerate(items):
                try:
                    entry = self._open(place, item)
                except DmvcError as error:
                    yield place, with_name(item.name, error)
                    continue
                yield from _decode(self._due(waiting, entry))
            while waiting:
                yield from _decode(waiting.pop(next(iter(waiting))))
        finally:
            for entry in itertools.chain(*waiting.values()):
                entry.stack.close()

    @ieee_float32()
    def _open(self, place: int, item: Item) -> _Entry:
        with ExitStack() as stack:
            source = stack.enter_context(open_source(item.stream, self._link if is_url(item.stream) else None))
            stream, options = source.picture(bool(self._options.get("salvage"))), {**self._options, "pose": item.pose}
            options["prior"] = self._priors.get(stream.header.codec.name, options.get("prior"))
            decoder = prepare(stream, item.references, self._device, options)
            cost, held = (0, 0) if decoder.job is None else decoder.job.memory()
            return _Entry(place, item.name, source, decoder, cost, held, stack.pop_all())

    def _due(self, waiting: dict[Hashable, list[_Entry]], entry: _Entry) -> list[_Entry]:
        """Queue an entry with others of its kind. Return a batch that must be decoded now, or an empty one."""
        if entry.decoder.job is None or not CODECS[entry.decoder.job.stream.header.codec.name].batches:
            return [entry]
        alike = waiting[entry.decoder.job.kind]
        if alike and sum(each.cost for each in (*alike, entry)) > self._memory:
            waiting[entry.decoder.job.kind] = [entry]
            return alike
        alike.append(entry)
        entries = [*itertools.chain(*waiting.values())]
        links, held = sum(each.source.client is not None for each in entries), sum(each.held for each in entries)
        if len(entries) < _MOST_WAITING and links < _MOST_LINKS and held < self._memory:
            return []
        return waiting.pop(max(waiting, key=lambda kind: len(waiting[kind])))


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
    return _decode_batch(jobs[: len(jobs) // 2], abandoned) + _decode_batch(jobs[len(jobs) // 2 :], abandoned)


def _default_memory(device: torch.device) -> int:
    is_cuda = device.type == "cuda" and torch.cuda.is_available()
    return torch.cuda.mem_get_info(device)[0] // 2 if is_cuda else _CPU_MEMORY


def _per_stream(values: Iterable[object] | None, streams: list[StreamSource], name: str) -> list[object]:
    if values is None:
        return [None] * len(streams)
    if isinstance(values, str | os.PathLike) or not isinstance(values, Iterable):
        raise DmvcError(f"{name} must be a list with one entry for each stream")
    if len(found := list(values)) != len(streams):
        raise DmvcError(f"{name} must have one entry for each of the {len(streams)} stream(s), not {len(found)}")
    return found
