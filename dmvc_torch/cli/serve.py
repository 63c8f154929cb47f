"""dmvc serve"""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import dmvc_torch
from dmvc_torch.cli.arguments import JsonFlag, TokenOption
from dmvc_torch.cli.terminal import report, terminable
from dmvc_torch.link.options import DEFAULT_CONNECTIONS, DEFAULT_HOST, DEFAULT_IDLE, DEFAULT_PORT


def serve(
    streams: Annotated[list[Path], Argument(metavar="STREAM", help="Each is served under its file's name.")],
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
    """
    server = dmvc_torch.serve(
        streams, port, host=host, token=token, tls_cert=tls_cert, tls_key=tls_key, connections=connections, idle=idle
    )
    with terminable(), suppress(KeyboardInterrupt), server:
        report({"urls": server.urls}, "\n".join(f"serving {url}" for url in server.urls.values()), as_json)
        server.wait()
