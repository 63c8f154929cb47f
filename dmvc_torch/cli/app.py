"""The commands and their flags, as Typer parses them."""

from typing import Annotated

import typer

import dmvc_torch
from dmvc_torch.cli import train
from dmvc_torch.cli.arguments import with_codec_flags
from dmvc_torch.cli.decode import decode
from dmvc_torch.cli.disparity import disparity
from dmvc_torch.cli.encode import encode
from dmvc_torch.cli.evaluate import evaluate
from dmvc_torch.cli.info import info
from dmvc_torch.cli.pose import pose
from dmvc_torch.cli.reply import reply
from dmvc_torch.cli.serve import serve
from dmvc_torch.cli.terminal import print_error
from dmvc_torch.codecs.options import DECODING, ENCODING, Use

_USAGE = 2


def run(words: list[str]) -> int:
    """Parse a command line, run it, and return its exit status."""
    try:
        return int(_build_app()(words, prog_name="dmvc", standalone_mode=False) or 0)
    except typer.TyperException as error:
        print_error(error.format_message())
        return _USAGE


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dmvc-torch {dmvc_torch.__version__}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _build_app() -> typer.Typer:
    """Assemble the commands, with the flags of the codecs that are in the table now."""
    app = typer.Typer(
        help="Distributed multiview coding: each camera encodes alone, and the decoder uses the other views.",
        epilog="Example: dmvc encode right.png -o right.dmvc && dmvc decode right.dmvc --ref left.png -o decoded.png",
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    coding = with_codec_flags(encode, ENCODING), with_codec_flags(decode, DECODING)
    for command in (*coding, serve, reply, info, disparity, pose, with_codec_flags(evaluate, Use.EVALUATE)):
        app.command()(command)
    app.add_typer(train.app, name="train")
    return app
