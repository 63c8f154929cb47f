"""Arguments that several commands take."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from typer import Option

from dmvc_torch.codecs.options import DEFAULT_GOP, Use
from dmvc_torch.codecs.table import CODECS, DEFAULT_CODEC, declared_options

MAIN, INPUTS, CLIPS, BATCHES, LINK = "Main", "Input files", "Clips", "Batches", "The link"  # panels of the help
RIGS, DATASETS, NO_FEEDBACK = "Rigs", "Datasets", "No feedback"


def flag(panel: str, help: str, metavar: str | None = None, *names: str, **limits: Any) -> Any:
    """Declare a flag that the help lists in a panel."""
    return Option(*names, help=help, metavar=metavar, rich_help_panel=panel, **limits)


BitsOption = Annotated[int | None, flag(INPUTS, "The bits that 16-bit samples use, such as 12.", "N", min=1, max=16)]
PixelFormatOption = Annotated[str | None, flag(INPUTS, "Of raw video, by FFmpeg's name. Default: yuv420p.", "NAME")]
CodecOption = Annotated[str | None, flag(MAIN, f"One of: {', '.join(CODECS)}. Default: {DEFAULT_CODEC}.", "NAME")]
DeviceOption = Annotated[str, flag(MAIN, "A torch device, such as cuda:0.")]
GopOption = Annotated[
    int | None, flag(CLIPS, f"A key frame every N frames. Default: {DEFAULT_GOP}; in x264, 250.", "N")
]
GrayFlag = Annotated[bool, flag(MAIN, "Keep only luma.", None, "--gray")]
JsonFlag = Annotated[bool, flag(MAIN, "Print the figures as JSON.", None, "--json")]
SizeOption = Annotated[str | None, flag(INPUTS, "The size of raw video.", "WxH")]
TokenOption = Annotated[str | None, flag(LINK, "The secret that a camera asks for. Default: $DMVC_TOKEN.")]
WeightsOption = Annotated[str | None, flag("Priors", "The weights for --prior FILE.py:CLASS.", "FILE")]


def with_codec_flags(command: Callable[..., None], use: Use) -> Callable[..., None]:
    """Give a command that takes `**options` a flag for each option that a codec declares, in that codec's panel."""
    options = declared_options(use)

    @wraps(command)
    def run(**values: Any) -> None:
        parsers = {name: each.parse for name, each in options.items() if each.parse and values[name] is not None}
        command(**values | {name: parse(values[name]) for name, parse in parsers.items()})

    *parameters, _ = inspect.signature(command).parameters.values()
    for name, each in options.items():
        owners = " and ".join(codec.name for codec in CODECS.values() if codec.options_for(use, {name: None}))
        declared = flag(each.panel or f"Codec {owners}", each.help, each.metavar, "/".join(each.flags))
        kind = Annotated[each.type | None, declared]  # type: ignore[name-defined]
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run
