"""A decoder's end of a link: it asks for bits, and connects again when a connection drops."""

import itertools
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

import numpy as np
from numpy.typing import NDArray
from websockets import InvalidURI
from websockets.uri import WebSocketURI, parse_uri

from dmvc_torch.errors import DmvcError
from dmvc_torch.link.connection import Connection, Traffic
from dmvc_torch.link.options import LinkOptions, as_token
from dmvc_torch.link.protocol import (
    LISTING,
    OUTLINE,
    SUBPROTOCOL,
    Listing,
    in_requests,
    pack_request,
    reply_bytes,
    unpack_greeting,
)
from dmvc_torch.link.tls import client_tls
from dmvc_torch.streams.remote import BitRange

_PAUSES = (0.0, 0.05, 0.2, 0.5)  # seconds before each further attempt; the last repeats


class Client:
    """A connection to a camera. Implements `streams.remote.Link`. `outline` is the stream without its parity."""

    def __init__(self, url: str, options: LinkOptions) -> None:
        self._uri = _parsed(url, options)
        self.url, self.traffic = url, Traffic()
        self._token, self._timeout = as_token(options.token), options.timeout
        self._tls = client_tls(options.tls_ca) if self._uri.secure else None
        self._connection: Connection | None = None
        self._greeting = b""
        self.failure: str | None = None  # a link that has failed stays so, so that no timeout passes twice
        self._exchange([])
        _, self.holds_parity, size, start = unpack_greeting(self._greeting)
        rest = in_requests([BitRange(0, OUTLINE, 8 * len(start), 8 * (size - len(start)))])
        self.outline = b"".join([start, *map(self._exchange, rest)])

    def read(self, ranges: Sequence[BitRange]) -> list[NDArray[np.uint8]]:
        replies = [
            np.unpackbits(np.frombuffer(self._exchange(request), np.uint8), count=sum(each.length for each in request))
            for request in in_requests(ranges)
        ]
        return np.split(np.concatenate(replies), np.cumsum([span.length for span in ranges])[:-1])

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close(politely=True)
            self._connection = None

    def _exchange(self, ranges: Sequence[BitRange]) -> bytes:
        """Send a request and return its reply, connecting again if need be. With no ranges, only connect."""
        deadline, pauses = time.monotonic() + self._timeout, itertools.chain(_PAUSES, itertools.repeat(_PAUSES[-1]))
        while self.failure is None:
            try:
                return self._attempt(ranges, deadline)
            except DmvcError as error:
                self.failure = str(error)
            except TimeoutError:
                self.failure = f"it has not answered for {self._timeout:g} s"
            except OSError as error:
                reason, pause = error.strerror or str(error), next(pauses)
                if not self._greeting and isinstance(error, ConnectionRefusedError | socket.gaierror):
                    self.failure = f"cannot connect: {reason}"
                elif time.monotonic() + pause + _PAUSES[1] >= deadline:
                    self.failure = (
                        f"it was not reached{' again' * bool(self._greeting)} in {self._timeout:g} s: {reason}"
                    )
                else:
                    time.sleep(pause)
            if self._connection is not None:
                self._connection.close()
                self._connection = None
        raise DmvcError(f"the camera at {self.url}: {self.failure}")

    def _attempt(self, ranges: Sequence[BitRange], deadline: float) -> bytes:
        if self._connection is None:
            self._connection = Connection(self._uri, self._tls, self.traffic, deadline, SUBPROTOCOL)
            unpack_greeting(greeting := self._connection.open(self._token, deadline))
            if self._greeting not in (b"", greeting):
                raise DmvcError("it now serves another stream under that name")
            self._greeting = greeting
        reply = self._connection.ask(pack_request(ranges), deadline) if ranges else b""
        if len(reply) != reply_bytes(ranges):
            raise DmvcError(f"its reply has {len(reply)} bytes, where {reply_bytes(ranges)} were asked for")
        return reply


class Lister:
    """Asks a live camera for the names of its streams, on one connection for as long as that lasts."""

    def __init__(self, url: str, options: LinkOptions) -> None:
        self._uri, self._token, self._timeout = _parsed(url, options), as_token(options.token), options.timeout
        if self._uri.path not in ("", "/"):
            raise DmvcError(f"to follow a camera, give its address without a stream's name, not {url}")
        self._tls = client_tls(options.tls_ca) if self._uri.secure else None
        self._url, self._connection = url, cast(Connection | None, None)

    def listing(self) -> Listing:
        """Raises `OSError` if the camera is down, and `DmvcError` if it refuses."""
        deadline = time.monotonic() + self._timeout
        try:
            if self._connection is not None:
                with suppress(ConnectionError):  # it may have been idle for too long
                    return Listing.unpack(self._connection.ask(b"?", deadline))
                self.close()
            self._connection = Connection(self._uri, self._tls, Traffic(), deadline, LISTING)
            return Listing.unpack(self._connection.open(self._token, deadline))
        except OSError:
            self.close()
            raise
        except DmvcError as error:
            self.close()
            cause = str(error).replace("serves no stream of that name", "is too old to list its streams")
            raise DmvcError(f"the camera at {self._url}: {cause}") from None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close(politely=True)
            self._connection = None


def _parsed(url: str, options: LinkOptions) -> WebSocketURI:
    try:
        uri = parse_uri(url)
        uri.host.encode("idna")
    except (InvalidURI, ValueError):
        raise DmvcError(f"{url} is no address of a stream, such as ws://127.0.0.1:8765/view.dmvc") from None
    if uri.user_info is not None:
        raise DmvcError("an address takes no user and password; give the camera's --token")
    if options.tls_ca is not None and not uri.secure:
        raise DmvcError(f"a certificate (--tls-ca) needs a wss:// address, not {url}")
    return uri
