"""The `dmvc` command. Its modules import torch inside the commands that need it, so help and `info` are quick."""

import sys
import warnings
from collections.abc import Sequence

import typer

from dmvc_torch.cli import train
from dmvc_torch.cli.decode import decode
from dmvc_torch.cli.disparity import disparity
from dmvc_torch.cli.encode import encode
from dmvc_torch.cli.evaluate import evaluate
from dmvc_torch.cli.info import info
from dmvc_torch.cli.serve import serve
from dmvc_torch.cli.terminal import complain
from dmvc_torch.errors import DmvcError, DmvcNotice, IncompleteError

_INTERRUPTED = 130

_app = typer.Typer(
    help="Distributed multiview coding: each camera encodes alone, and the decoder uses the other views.",
    epilog="\b\nExample: dmvc encode right.png -o right.dmvc && dmvc decode right.dmvc --ref left.png -o decoded.png",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (encode, decode, serve, info, disparity, evaluate):
    _app.command()(_command)
_app.add_typer(train.app, name="train")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A failure prints one line, so notices wait for success."""
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DmvcNotice)
        try:
            status = _app(words, prog_name="dmvc", standalone_mode=False) or 0
        except typer.TyperException as error:
            return _fail(error.format_message(), 2)
        except (DmvcError, OSError) as error:
            return _fail(str(error), 3 if isinstance(error, IncompleteError) else 1)
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and "memory" not in str(error).lower():
                raise
            return _fail("out of memory", 1)
    if status == _INTERRUPTED:
        return _fail("interrupted", status)
    for message in dict.fromkeys(str(each.message) for each in caught if each.category is DmvcNotice):
        print(f"dmvc: note: {message}", file=sys.stderr)
    return status


def _fail(message: str, status: int) -> int:
    complain(message)
    return status
