"""`serve`: the camera's side of a link, for files and buffers of any codec."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from dmvc_torch.api.watching import POLL_SECONDS, WatchedFolder
from dmvc_torch.codecs.options import DEFAULT_QUALITY, as_count, as_quality
from dmvc_torch.codecs.table import CODECS
from dmvc_torch.errors import DmvcError, notice, refuse
from dmvc_torch.link.options import (
    DEFAULT_CONNECTIONS,
    DEFAULT_HOST,
    DEFAULT_IDLE,
    DEFAULT_KEEP,
    FilePath,
    as_token,
    require_seconds,
)
from dmvc_torch.link.protocol import MOST_KEPT
from dmvc_torch.link.server import RequestHandler, Server, listen
from dmvc_torch.link.shelf import Shelf
from dmvc_torch.link.tls import server_tls


def serve(
    streams: Sequence[FilePath] | Mapping[str, FilePath | bytes] | FilePath = (),
    port: int = 0,
    *,
    host: str = DEFAULT_HOST,
    token: str | None = None,
    tls_cert: FilePath | None = None,
    tls_key: FilePath | None = None,
    connections: int = DEFAULT_CONNECTIONS,
    idle: float = DEFAULT_IDLE,
    keep: int | None = None,
    watch: FilePath | None = None,
    quality: int | None = None,
    on_fault: Callable[[str], None] = notice,
) -> Server:
    """Serve streams to decoders over WebSocket, in a thread, until `close` or the end of a `with` block.

    Args:
        streams: Files, or a mapping from names to files or buffers.
        port: The port; 0 takes any free one.
        host: The address to listen on. Any but loopback needs a token.
        token: The secret that decoders must send. The default is the environment's DMVC_TOKEN.
        tls_cert: A certificate in PEM form, to serve wss://.
        tls_key: Its key, unless that file holds it.
        connections: The most decoders at once.
        idle: The seconds after which a silent connection is closed.
        keep: For a live camera, which may start with no stream: how many of the latest it holds. The default is 16.
        watch: A folder. Each picture that appears there is encoded by `pyramid` and served under its stem, as each
            .dmvc file is.
        quality: For those pictures. The default is 50.
        on_fault: Called, in another thread, with one line for a watched file that does not read.

    Returns:
        The running server. Its `urls` map each stream's name to its address, `url` is its own, and
        `add(name, buffer)` serves one more.

    Raises:
        DmvcError: If a stream is damaged, a setting is out of range, or the address cannot be listened on.

    Example:
        >>> import dmvc_torch
        >>> with dmvc_torch.serve({"view": dmvc_torch.encode("right.png")}) as camera:
        ...     result = dmvc_torch.decode(camera.urls["view"], ["left.png"])
        >>> result.round_trips > 0
        True
    """
    if not isinstance(port, int) or not 0 <= port < 2**16:
        raise DmvcError(f"the port must be from 0 to 65535, not {port!r}")
    if not isinstance(connections, int) or connections < 1:
        raise DmvcError(f"the number of connections must be 1 or more, not {connections!r}")
    if tls_key is not None and tls_cert is None:
        raise DmvcError("a TLS key needs its certificate (--tls-cert)")
    require_seconds(idle, "the idle time")
    secret, tls = as_token(token), None if tls_cert is None else server_tls(tls_cert, tls_key)
    if not (named := _named(streams)) and keep is None and watch is None:
        raise DmvcError("there is no stream to serve")
    if watch is None:
        refuse("a camera that watches no folder", quality=quality)
    most = max(len(named), DEFAULT_KEEP) if keep is None else as_count(keep, "the number of streams to keep", MOST_KEPT)
    shelf, quality = Shelf(named, most, CODECS), as_quality(DEFAULT_QUALITY if quality is None else quality)
    folder = None if watch is None else WatchedFolder(Path(watch), most, quality, shelf, on_fault)
    server = Server(RequestHandler(shelf, secret, connections, idle), listen(host, port, secret is not None), host, tls)
    if folder is not None:
        server.repeat(folder.poll, POLL_SECONDS)
    return server


def _named(streams: Sequence[FilePath] | Mapping[str, FilePath | bytes] | FilePath) -> dict[str, Path | bytes]:
    if not isinstance(streams, Mapping):
        given = streams if isinstance(streams, list | tuple) else [streams]
        if any(isinstance(each, bytes) for each in given):
            raise DmvcError('a buffer needs a name: pass {"view.dmvc": buffer}')
        streams = {}
        for path in map(Path, given):  # type: ignore[arg-type]
            if streams.setdefault(path.name, path) != path:
                raise DmvcError(f"{streams[path.name]!s} and {path} would be served under one name")
    return {name: each if isinstance(each, bytes) else Path(each) for name, each in streams.items()}
