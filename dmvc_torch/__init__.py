"""Distributed multiview coding in PyTorch. Names load on first use, so that importing the package needs no torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dmvc_torch.errors import DmvcError, DmvcNotice

if TYPE_CHECKING:
    from dmvc_torch import ldpc, viz
    from dmvc_torch.codecs.api import decode, encode
    from dmvc_torch.codecs.options import DecodeOptions
    from dmvc_torch.codecs.results import DecodeResult

__all__ = ["DecodeOptions", "DecodeResult", "DmvcError", "DmvcNotice", "decode", "encode", "ldpc", "viz"]

_PACKAGES = ("ldpc", "viz")
_HOMES = {
    "DecodeOptions": "codecs.options",
    "DecodeResult": "codecs.results",
    "decode": "codecs.api",
    "encode": "codecs.api",
}


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
