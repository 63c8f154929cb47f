"""The settings of a link."""

import os
import re
from dataclasses import dataclass, field

from dmvc_torch.errors import DmvcError

TOKEN_VARIABLE = "DMVC_TOKEN"
DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8765
DEFAULT_TIMEOUT, DEFAULT_IDLE, DEFAULT_CONNECTIONS = 10.0, 60.0, 64
DEFAULT_KEEP = 16  # streams of a live camera
_LONGEST_WAIT = 86_400

FilePath = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class LinkOptions:
    """How a decoder reaches a camera."""

    token: str | None = field(default=None, repr=False)  # by default from the environment's DMVC_TOKEN
    timeout: float = DEFAULT_TIMEOUT  # seconds for one request, with any attempts to connect again
    tls_ca: FilePath | None = None  # the certificate that a wss:// camera must lead to, in place of the system's

    def __post_init__(self) -> None:
        require_seconds(self.timeout, "the timeout")


def as_token(given: str | None) -> str | None:
    token = os.environ.get(TOKEN_VARIABLE) or None if given is None else given
    if token is not None and not re.fullmatch(r"[!-~]{1,512}", token):
        raise DmvcError("a token is 1 to 512 ASCII characters, without spaces")
    return token


def require_seconds(value: object, name: str) -> None:
    if not isinstance(value, int | float) or not 0 < value <= _LONGEST_WAIT:
        raise DmvcError(f"{name} must be above 0 and at most {_LONGEST_WAIT} seconds, not {value!r}")
