"""Where a decoder's stream comes from: bytes, a file, or a camera on a link."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from dmvc_torch.codecs.table import CODECS
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.files import is_device, is_url, read_file
from dmvc_torch.streams.container import unpack
from dmvc_torch.streams.remote import Link, RemoteRecord
from dmvc_torch.streams.stream import Stream
from dmvc_torch.streams.symbol_container import SymbolStream, unpack_symbols

if TYPE_CHECKING:
    from dmvc_torch.codecs.results import ClipResult, DecodeResult, SymbolsResult
    from dmvc_torch.link.client import Client

_Result = TypeVar("_Result", "DecodeResult", "ClipResult", "SymbolsResult")


@dataclass(frozen=True)
class Source:
    """An open stream: a file, bytes, or a connection to a camera."""

    content: Path | bytes  # from a link, the outline
    client: "Client | None" = None

    @property
    def link(self) -> Link | None:
        """The link to ask for parity, or None if the content holds all of it."""
        return self.client if self.client is not None and self.client.holds_parity else None

    def picture(self, salvage: bool = False) -> Stream:
        """salvage: whether to take the whole levels of a camera's file that is damaged."""
        stream = self._unpacked(salvage=True) if salvage else self._picture
        return stream if self.link is None else replace(stream, remote=RemoteRecord(self.link))

    def symbols(self) -> SymbolStream:
        with self.parsing() as data:
            return unpack_symbols(data)

    @contextmanager
    def parsing(self) -> Iterator[bytes]:
        """Yield all of the content, and put a file's name before what is wrong with it."""
        data = self._data
        try:
            yield data
        except DmvcError as error:
            raise DmvcError(f"{self.content}: {error}" if isinstance(self.content, Path) else str(error)) from None

    def _unpacked(self, salvage: bool) -> Stream:
        with self.parsing() as data:
            return unpack(data, CODECS, salvage)

    @cached_property
    def _picture(self) -> Stream:
        return self._unpacked(salvage=False)

    @cached_property
    def _data(self) -> bytes:
        return self.content if isinstance(self.content, bytes) else read_file(self.content)

    def with_traffic(self, result: _Result) -> _Result:
        """Close the link, and add its round trips and bytes to a result."""
        if self.client is None:
            return result
        self.client.close()
        return replace(result, **vars(self.client.traffic))


StreamSource = bytes | bytearray | memoryview | str | os.PathLike[str] | Source


def require_address(streams: Iterable[object], link: LinkOptions | None) -> None:
    """Refuse the options of a link if no stream is an address."""
    if link is not None and not any(map(is_url, streams)):
        timeout = link.timeout if (link.token, link.tls_ca) == (None, None) else None
        refuse("a file, only to a ws:// or wss:// address", token=link.token, tls_ca=link.tls_ca, timeout=timeout)


@contextmanager
def open_source(source: StreamSource, link: LinkOptions | None = None) -> Iterator[Source]:
    require_address([source], link)
    if isinstance(source, Source):
        yield source
    elif is_url(source):
        from dmvc_torch.link.client import Client  # with websockets, which a file does not need

        client = Client(str(source), link or LinkOptions())
        try:
            yield Source(client.outline, client)
        finally:
            client.close()
    elif isinstance(source, bytes | bytearray | memoryview):
        yield Source(bytes(source))
    elif isinstance(source, str | os.PathLike):
        yield Source(read_file(path) if is_device(path := Path(source)) else path)  # a pipe can be read only once
    else:
        raise DmvcError(f"the stream is a {type(source).__name__}; pass bytes, a path or a ws:// address")
