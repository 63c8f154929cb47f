"""One WebSocket connection of a decoder. It owns its socket, so that it can count bytes and hold a deadline."""

import socket
import ssl
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus

from websockets import CloseCode, Frame, InvalidStatus, Opcode, PayloadTooBig, Response, Subprotocol
from websockets.client import ClientProtocol
from websockets.uri import WebSocketURI

from dmvc_torch.errors import DmvcError
from dmvc_torch.link.protocol import MOST_REPLY_BYTES, SUBPROTOCOL

_REFUSALS: dict[int, str] = {
    HTTPStatus.BAD_REQUEST: f"it does not speak the protocol {SUBPROTOCOL}",
    HTTPStatus.UNAUTHORIZED: "it needs its token (--token, or DMVC_TOKEN)",
    HTTPStatus.NOT_FOUND: "it serves no stream of that name",
}
_PASSING = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_MOST_UNANSWERED = 2 * MOST_REPLY_BYTES  # bytes that may arrive without completing a message


@dataclass
class Traffic:
    round_trips: int = 0  # requests, and each connection's opening
    socket_bytes: int = 0  # both ways, with WebSocket's handshake and frames, and without what TCP and TLS add


class Connection:
    """One connection. It raises `OSError` if another one may succeed, and `DmvcError` if none will."""

    def __init__(
        self, uri: WebSocketURI, tls: ssl.SSLContext | None, traffic: Traffic, deadline: float, subprotocol: str
    ) -> None:
        self._traffic, self._events = traffic, deque[Frame | Response]()
        self._protocol = ClientProtocol(uri, subprotocols=[Subprotocol(subprotocol)], max_size=MOST_REPLY_BYTES)
        self._socket = socket.create_connection((uri.host, uri.port), _left(deadline))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        if tls is not None:
            try:
                self._socket = tls.wrap_socket(self._socket, server_hostname=uri.host)
            except ssl.SSLCertVerificationError as error:
                raise DmvcError(f"its certificate is not trusted ({error.verify_message}); see --tls-ca") from None
            except (ssl.SSLEOFError, ssl.SSLZeroReturnError, ssl.SSLSyscallError):
                raise ConnectionError("it closed the connection at once; if it does not speak TLS, try ws://") from None
            except ssl.SSLError:
                raise DmvcError("it does not speak TLS; try ws://") from None

    def open(self, token: str | None, deadline: float) -> bytes:
        """Make the handshake, and return the camera's greeting."""
        request = self._protocol.connect()
        if token is not None:
            request.headers["Authorization"] = f"Bearer {token}"
        self._protocol.send_request(request)
        return self._round_trip(deadline)

    def ask(self, message: bytes, deadline: float) -> bytes:
        if self._protocol.close_rcvd is not None:
            raise ConnectionError("it closed the connection")
        self._protocol.send_binary(message)
        return self._round_trip(deadline)

    def close(self, politely: bool = False) -> None:
        with self._socket, suppress(OSError):
            if politely and self._protocol.state is self._protocol.state.OPEN:
                self._protocol.send_close(CloseCode.NORMAL_CLOSURE)
                self._send(time.monotonic() + 1)

    def _round_trip(self, deadline: float) -> bytes:
        self._send(deadline)
        self._traffic.round_trips += 1
        parts, limit = [], self._traffic.socket_bytes + _MOST_UNANSWERED
        while True:
            while not self._events:
                self._receive(deadline)
                if self._traffic.socket_bytes > limit:
                    raise DmvcError("it sends data, and no reply")
            event = self._events.popleft()
            if isinstance(event, Response):
                if self._protocol.subprotocol is None:
                    raise DmvcError(_REFUSALS[HTTPStatus.BAD_REQUEST])
            elif event.opcode is Opcode.TEXT:
                raise DmvcError("it sent text, where a reply is binary")
            elif event.opcode is Opcode.CLOSE:
                if (close := self._protocol.close_rcvd) is not None and close.code == CloseCode.POLICY_VIOLATION:
                    raise DmvcError(f"it refused a request: {close.reason!r}")
                raise ConnectionError("it closed the connection")
            elif event.opcode in (Opcode.BINARY, Opcode.CONT):
                parts.append(event.data)
                if event.fin:
                    return b"".join(parts)

    def _receive(self, deadline: float) -> None:
        self._socket.settimeout(_left(deadline))
        if not (data := self._socket.recv(2**16)):
            raise ConnectionError("it closed the connection")
        self._traffic.socket_bytes += len(data)
        self._protocol.receive_data(data)
        if isinstance(error := self._protocol.handshake_exc, InvalidStatus):
            if (status := error.response.status_code) == HTTPStatus.SERVICE_UNAVAILABLE:
                raise ConnectionError("it has no connection free")
            if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _PASSING:  # such as from a proxy
                raise ConnectionError(f"it answers with HTTP status {status}")
            raise DmvcError(_REFUSALS.get(status, f"it answers with HTTP status {status}"))
        if error is not None:
            raise DmvcError("it does not speak WebSocket")
        if (fault := self._protocol.parser_exc) is not None:
            too_big = isinstance(fault, PayloadTooBig)
            raise DmvcError(f"its reply is {f'larger than {MOST_REPLY_BYTES} bytes' if too_big else 'malformed'}")
        self._events.extend(self._protocol.events_received())  # type: ignore[arg-type]
        with suppress(OSError):  # what has arrived still counts
            self._send(deadline)  # such as a pong

    def _send(self, deadline: float) -> None:
        for data in self._protocol.data_to_send():
            self._socket.settimeout(_left(deadline))
            self._socket.sendall(data)
            self._traffic.socket_bytes += len(data)


def _left(deadline: float) -> float:
    if (seconds := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return seconds
