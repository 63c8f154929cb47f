"""A proxy on loopback between a decoder and its camera, which counts, delays and breaks what passes."""

import queue
import socket
import threading
import time
from contextlib import suppress
from urllib.parse import urlsplit


class Proxy:
    """delay: seconds per round trip. Each connection is cut, or stalls, when so many requests have passed."""

    def __init__(self, url, delay=0.0, cut_after=None, stall_after=None):
        address = urlsplit(url)
        self._camera, self._delay, self._cut, self._stall = (
            (address.hostname, address.port),
            delay,
            cut_after,
            stall_after,
        )
        self._listener, self._sockets = socket.create_server(("127.0.0.1", 0)), []
        self.url = address._replace(netloc=f"127.0.0.1:{self._listener.getsockname()[1]}").geturl()
        self.up, self.down, self.connections = [], [], 0  # the size of each piece
        _start(self._accept)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _close(self._listener, *self._sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                self._sockets += [near := self._listener.accept()[0], far := socket.create_connection(self._camera)]
                self.connections += 1
                for source, target, sizes in ((near, far, self.up), (far, near, self.down)):
                    target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                    _start(self._read, source, target, sizes, underway := queue.SimpleQueue())
                    _start(self._write, target, underway)

    def _read(self, source, target, sizes, underway):
        count = 0
        with suppress(OSError):
            while data := source.recv(2**16):
                count += sizes is self.up
                if self._cut is not None and count > self._cut:
                    _close(source, target)
                elif self._stall is None or count <= self._stall:
                    sizes.append(len(data))
                    underway.put((time.monotonic() + self._delay / 2, data))
        underway.put(None)

    def _write(self, target, underway):
        with suppress(OSError):
            for due, data in iter(underway.get, None):
                time.sleep(max(0, due - time.monotonic()))
                target.sendall(data)
        _close(target)


def _start(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


def _close(*sockets):
    for each in sockets:
        with each, suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
