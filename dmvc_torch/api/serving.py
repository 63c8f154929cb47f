"""`serve`: the camera's side of a link, for files and buffers of any codec."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from dmvc_torch.codecs.table import CODECS
from dmvc_torch.errors import DmvcError
from dmvc_torch.link.options import DEFAULT_CONNECTIONS, DEFAULT_HOST, DEFAULT_IDLE, FilePath, as_token, require_seconds
from dmvc_torch.link.served import ServedStream
from dmvc_torch.link.server import RequestHandler, Server, listen
from dmvc_torch.link.tls import server_tls


def serve(
    streams: Sequence[FilePath] | Mapping[str, FilePath | bytes] | FilePath,
    port: int = 0,
    *,
    host: str = DEFAULT_HOST,
    token: str | None = None,
    tls_cert: FilePath | None = None,
    tls_key: FilePath | None = None,
    connections: int = DEFAULT_CONNECTIONS,
    idle: float = DEFAULT_IDLE,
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

    Returns:
        The running server. Its `urls` map each stream's name to its address.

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
    served = _load(streams)
    return Server(RequestHandler(served, secret, connections, idle), listen(host, port, secret is not None), host, tls)


def _load(streams: Sequence[FilePath] | Mapping[str, FilePath | bytes] | FilePath) -> dict[str, ServedStream]:
    if not isinstance(streams, Mapping):
        given = streams if isinstance(streams, list | tuple) else [streams]
        if any(isinstance(each, bytes) for each in given):
            raise DmvcError('a buffer needs a name: pass {"view.dmvc": buffer}')
        streams = {}
        for path in map(Path, given):  # type: ignore[arg-type]
            if streams.setdefault(path.name, path) != path:
                raise DmvcError(f"{streams[path.name]!s} and {path} would be served under one name")
    if not streams:
        raise DmvcError("there is no stream to serve")
    return {
        name: ServedStream(each if isinstance(each, bytes) else Path(each), CODECS) for name, each in streams.items()
    }
