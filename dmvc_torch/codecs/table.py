"""The table of codecs, and the checks that shared code makes against it. It imports no torch."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dmvc_torch.codecs import em, geometric, joint, multiterminal, progressive, pyramid
from dmvc_torch.codecs.codec import Codec
from dmvc_torch.codecs.options import Option, Use
from dmvc_torch.codecs.pyramid.generations import DEFAULT_GENERATION
from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.declaration import WITH_METHOD, WITH_TAGS

CODECS = {each.CODEC.name: each.CODEC for each in (pyramid, em, geometric, multiterminal, joint, progressive)}
DEFAULT_CODEC, DEFAULT_PRIOR = pyramid.CODEC.name, DEFAULT_GENERATION


def register(codec: Codec) -> None:
    """Add a codec from outside the package, for this process."""
    for other in CODECS.values():
        same_model = set(codec.models.values()) & {WITH_METHOD, *other.models.values()}
        if codec.name == other.name or codec.number in (other.number, other.rateless_number, WITH_TAGS) or same_model:
            raise DmvcError(f"the codec {codec} has the name, the number or a model's number of {other}")
    CODECS[codec.name] = codec


def codec_named(name: str) -> Codec:
    if name not in CODECS:
        raise DmvcError(f"unknown codec {name!r}; choose from {', '.join(CODECS)}")
    return CODECS[name]


def declared_options(use: Use) -> dict[str, Option]:
    """Collect by name the options that any codec has for an operation."""
    return {each.name: each for codec in CODECS.values() for each in codec.options if each.use & use}


def accepted(codec: Codec, use: Use, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are set. The first that the codec does not take here is refused by its flag."""
    given, known = {}, declared_options(~Use(0))
    for name, value in options.items():
        flags = (option := known.get(name, Option(name, use, ""))).flags
        if value is None or (value is False and len(flags) == 1):
            continue
        if not codec.options_for(use, {name: value}):
            if option.optional:
                continue
            kind = "a picture" if use & (Use.ENCODE | Use.DECODE) else "a clip"
            subject = f"the {codec} codec" if name in declared_options(use) else kind
            raise DmvcError(f"the option {flags[value is False]} does not apply to {subject}")
        given[name] = value
    return given


def files_among(options: Mapping[str, Any]) -> list[Any]:
    """List the values of the options that may name input files. A calibration's folder is not read for pictures."""
    values = {name: options.get(name) for name, each in declared_options(~Use(0)).items() if each.metavar == "FILE"}
    if isinstance(folder := values.get("calibration"), str | os.PathLike) and Path(folder).is_dir():
        del values["calibration"]
    return [each for value in values.values() for each in _listed(value)]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [*value.values()] if isinstance(value, Mapping) else [value]
