"""The camera: it answers requests for the bits of the streams that it holds, and for their names."""

import asyncio
import ipaddress
import logging
import os
import secrets
import socket
import ssl
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from websockets import CloseCode, ConnectionClosed, Request, Response, Subprotocol
from websockets.asyncio import server

from dmvc_torch.errors import DmvcError
from dmvc_torch.link.protocol import LISTING, MOST_REQUEST_BYTES, SUBPROTOCOL, address_of, unpack_request
from dmvc_torch.link.served import ServedStream
from dmvc_torch.link.shelf import Shelf
from dmvc_torch.media.files import explained

_HANDSHAKE_SECONDS, _CLOSING_SECONDS, _WAKING_SECONDS = 5.0, 1.0, 0.2
_UNGREETED = 64  # connections beyond the limit, which may wait to be told that the camera is busy
_SILENT = logging.Logger(__name__, logging.CRITICAL)  # a client's fault is the client's to report


class Server:
    """A running camera. `url` is its own address, which a decoder can follow."""

    def __init__(
        self, camera: "RequestHandler", listener: socket.socket, host: str, tls: ssl.SSLContext | None
    ) -> None:
        place = f"{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        scheme = "ws" if tls is None else "wss"
        self.url, self._shelf, self._helpers = f"{scheme}://{place}", camera.shelf, list[threading.Thread]()
        self._stop: Future[None] = Future()
        self._thread = threading.Thread(target=asyncio.run, args=[camera.run(listener, tls, self._stop)], daemon=True)
        self._thread.start()

    @property
    def urls(self) -> dict[str, str]:
        """The address of each stream that it holds now, by its name."""
        return {name: address_of(self.url, name) for name in self._shelf.served}

    def add(self, name: str, stream: bytes | str | os.PathLike[str]) -> str:
        """Serve one more buffer or file, and drop the oldest beyond `keep`. Returns its address."""
        if not isinstance(stream, bytes | str | os.PathLike):
            raise DmvcError(f"a camera serves a buffer from encode, or its file, not a {type(stream).__name__}")
        self._shelf.add(name, stream if isinstance(stream, bytes) else Path(stream))
        return address_of(self.url, name)

    def repeat(self, work: Callable[[], None], seconds: float) -> None:
        """Do some work in a thread until the server closes, with pauses of so many seconds."""

        def run() -> None:
            while not wait([self._stop], seconds).done:
                work()

        self._helpers.append(threading.Thread(target=run, daemon=True))
        self._helpers[-1].start()

    def wait(self) -> None:
        """Block until another thread closes the server."""
        while not wait([self._stop], _WAKING_SECONDS).done:  # on Windows, Ctrl-C does not end a wait
            pass

    def close(self) -> None:
        if not self._stop.done():
            self._stop.set_result(None)
        for thread in (self._thread, *self._helpers):
            thread.join()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class RequestHandler:
    """Admits connections, and answers their requests from the served streams."""

    def __init__(self, shelf: Shelf, token: str | None, most: int, idle: float) -> None:
        self.shelf, self._token, self._most, self._idle = shelf, token, most, idle
        self._sockets: set[server.ServerConnection] = set()
        self._admitted: dict[server.ServerConnection, ServedStream | None] = {}  # which it keeps, even if dropped

    async def run(self, listener: socket.socket, tls: ssl.SSLContext | None, stop: Future[None]) -> None:
        sockets, admitted, most = self._sockets, self._admitted, self._most + _UNGREETED

        class Counted(server.ServerConnection):
            def connection_made(self, transport: Any) -> None:
                super().connection_made(transport)
                sockets.add(self)
                if len(sockets) > most:
                    transport.abort()

            def connection_lost(self, error: Exception | None) -> None:
                sockets.discard(self)
                admitted.pop(self, None)
                super().connection_lost(error)

        async with server.serve(
            self._answer,
            sock=listener,
            ssl=tls,
            create_connection=Counted,
            process_request=self._admit,
            origins=[None],  # or any web page could reach a camera on loopback
            subprotocols=[Subprotocol(SUBPROTOCOL), Subprotocol(LISTING)],
            compression=None,
            server_header=None,
            open_timeout=min(self._idle, _HANDSHAKE_SECONDS),
            ping_interval=None,
            close_timeout=_CLOSING_SECONDS,
            max_size=MOST_REQUEST_BYTES,
            max_queue=4,
            logger=_SILENT,
        ):
            await asyncio.wrap_future(stop)
            for connection in list(sockets):
                connection.transport.abort()

    def _admit(self, connection: server.ServerConnection, request: Request) -> Response | None:
        offered = "".join(request.headers.get_all("Authorization")).encode(errors="replace")
        if self._token is not None and not secrets.compare_digest(offered, f"Bearer {self._token}".encode()):
            return connection.respond(HTTPStatus.UNAUTHORIZED, "it needs its token\n")
        stream, lists = (
            self.shelf.served.get(_name_in(request)),
            request.headers.get_all("Sec-WebSocket-Protocol") == [LISTING],
        )
        if (request.path != "/") if lists else stream is None:
            return connection.respond(HTTPStatus.NOT_FOUND, "it serves no stream of that name\n")
        if len(self._admitted) >= self._most:
            return connection.respond(HTTPStatus.SERVICE_UNAVAILABLE, "it has no connection free\n")
        self._admitted[connection] = None if lists else stream
        return None

    async def _answer(self, connection: server.ServerConnection) -> None:
        stream = self._admitted.get(connection)
        reply = self.shelf.listing().pack() if stream is None else stream.greeting
        try:
            while True:
                async with asyncio.timeout(self._idle):  # also for a client that does not read
                    await connection.send(reply)
                    request = await connection.recv()
                if isinstance(request, str):
                    raise DmvcError("a request is a binary message")
                reply = self.shelf.listing().pack() if stream is None else stream.reply(unpack_request(request))
                await asyncio.sleep(0)  # the others' turn, even if this one's next request is here
        except ConnectionClosed:
            return
        except TimeoutError:
            farewell = CloseCode.GOING_AWAY, "idle"
        except DmvcError as error:
            farewell = CloseCode.POLICY_VIOLATION, str(error)
        with suppress(TimeoutError):
            await asyncio.wait_for(connection.close(*farewell), _CLOSING_SECONDS)
        connection.transport.abort()


def _name_in(request: Request) -> str:
    return unquote(request.path.removeprefix("/"), errors="surrogateescape")


def listen(host: str, port: int, has_token: bool) -> socket.socket:
    with explained("listen on", f"{host}:{port}"):
        try:
            family, *_, address = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)[0]
        except UnicodeError:
            raise OSError("that is no host name") from None
        if not has_token and not ipaddress.ip_address(address[0]).is_loopback:
            raise DmvcError(f"the host {host!r} is not loopback, so it needs a token (--token, or DMVC_TOKEN)")
        return socket.create_server(address, family=family)
