"""The TLS contexts of both ends."""

import ssl
from pathlib import Path

from dmvc_torch.errors import DmvcError
from dmvc_torch.link.options import FilePath
from dmvc_torch.media.files import read_file


def client_tls(ca: FilePath | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca and _readable(ca))
    except ssl.SSLError:
        raise DmvcError(f"{ca} holds no certificate in PEM form") from None


def server_tls(certificate: FilePath, key: FilePath | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(_readable(certificate), key and _readable(key), password="")
    except ssl.SSLError:
        raise DmvcError(f"{certificate} and its key are no matching, unencrypted pair in PEM form") from None
    return context


def _readable(path: FilePath) -> FilePath:
    read_file(Path(path))  # ssl would not say which file is missing
    return path
