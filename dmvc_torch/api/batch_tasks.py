"""Clips and rigs in a batch. Each is decoded as it would be alone, and their passes over the levels are shared."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from dmvc_torch import lockstep
from dmvc_torch.api.sources import Source, open_source
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.devices import is_out_of_memory
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import is_device, is_url
from dmvc_torch.streams.clip_container import holds_clip, read_clip
from dmvc_torch.streams.stream import Header

Result = TypeVar("Result")

_MOST_TASKS = 64  # each has a thread and open files
_PER_PIXEL, _PER_CAMERA = 2000, 200  # bytes of a pass with two references, and of what each camera holds; estimates


def side_by_side(
    tasks: Iterable[tuple[Sequence[object], Callable[[], Result]]], memory: int
) -> Iterator[tuple[int, Result | DmvcError]]:
    """Run tasks, each of which comes with its streams. Yields each one's place and outcome when it ends."""
    for place, outcome in lockstep.run((task, _share_of(streams, memory)) for streams, task in tasks):
        yield place, _outcome(outcome)


def is_clip(stream: object) -> bool:
    """Tell a clip from a picture or from what is no stream. An address counts as a picture's."""
    content: Any = stream.content if isinstance(stream, Source) else stream
    with suppress(DmvcError, TypeError):
        if isinstance(content, bytes | bytearray | memoryview):
            return holds_clip(bytes(content[:8]))
        return not is_url(content) and holds_clip(Path(content))
    return False


def codec_of(stream: object) -> str | None:
    return header.codec.name if (header := _header(stream)) else None


def _outcome(done: Future[Result]) -> Result | DmvcError:
    try:
        return done.result()
    except DmvcError as error:
        return error.with_traceback(None)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        return DmvcError("out of memory")


def _share_of(streams: Sequence[object], memory: int) -> float:
    """A task takes all of the memory, and so runs alone, unless its codec shares passes."""
    headers = [*map(_header, streams)]
    pixels = [each.width * each.height for each in headers if each and CODECS[each.codec.name].clip_rigs]
    if not headers or len(pixels) < len(headers):
        return 1.0
    return max((_PER_PIXEL * max(pixels) + _PER_CAMERA * sum(pixels)) / memory, 1 / _MOST_TASKS)


def _header(stream: object) -> Header | None:
    if is_url(stream) or (isinstance(stream, str | Path) and is_device(Path(stream))):
        return None
    with suppress(DmvcError), open_source(stream) as source:  # type: ignore[arg-type]
        if not holds_clip(source.content):
            return source.picture(salvage=True).header
        with read_clip(source.content, CODECS) as reader:
            return reader.header.frame
    return None
