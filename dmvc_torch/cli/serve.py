"""dmvc serve"""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import JsonFlag, TokenOption
from dmvc_torch.cli.terminal import print_error, report, terminable
from dmvc_torch.codecs.options import DEFAULT_QUALITY
from dmvc_torch.errors import DmvcError
from dmvc_torch.link.options import DEFAULT_CONNECTIONS, DEFAULT_HOST, DEFAULT_IDLE, DEFAULT_KEEP, DEFAULT_PORT


def serve(
    streams: Annotated[
        list[Path] | None, Argument(metavar="STREAM", help="Each is served under its file's name.")
    ] = None,
    watch: Annotated[Path | None, Option(metavar="FOLDER", help="Encode and serve each picture that appears.")] = None,
    keep: Annotated[int | None, Option(metavar="N", help=f"Hold the latest so many. Default: {DEFAULT_KEEP}.")] = None,
    quality: Annotated[int | None, Option(help=f"For --watch. Default: {DEFAULT_QUALITY}.")] = None,
    port: Annotated[int, Option(metavar="N", help="0 takes any free one.")] = DEFAULT_PORT,
    host: Annotated[str, Option(help="The address to listen on. Any but loopback needs a token.")] = DEFAULT_HOST,
    token: TokenOption = None,
    tls_cert: Annotated[Path | None, Option(metavar="FILE", help="Serve wss:// with this certificate, in PEM.")] = None,
    tls_key: Annotated[Path | None, Option(metavar="FILE", help="Its key, unless that file holds it.")] = None,
    connections: Annotated[int, Option(metavar="N", help="The most decoders at once.")] = DEFAULT_CONNECTIONS,
    idle: Annotated[float, Option(metavar="SECONDS", help="Close a connection that is silent so long.")] = DEFAULT_IDLE,
    as_json: JsonFlag = False,
) -> None:
    """Be the camera: answer decoders' requests for parity over WebSocket, until Ctrl-C.

    Example: dmvc serve right.dmvc --port 8765
    Live:    dmvc serve --watch captures/ --port 8765
    """
    if not streams and watch is None:
        raise DmvcError("there is no stream to serve; name some, or --watch a folder")
    secure: dict[str, Any] = {"host": host, "token": token, "tls_cert": tls_cert, "tls_key": tls_key}
    live: dict[str, Any] = {"keep": keep, "watch": watch, "quality": quality, "on_fault": print_error}
    server = dmvc_torch.serve(streams or [], port, connections=connections, idle=idle, **secure, **live)
    with terminable(), suppress(KeyboardInterrupt), server:
        shown = [server.url] if watch else server.urls.values()
        report({"urls": server.urls, "url": server.url}, "\n".join(f"serving {url}" for url in shown), as_json)
        server.wait()
