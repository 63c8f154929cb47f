"""The `dmvc` command. Its modules import torch inside the commands that need it, so help and `info` are quick."""

import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Sequence

import typer

from dmvc_torch.cli import train
from dmvc_torch.cli.arguments import with_codec_flags
from dmvc_torch.cli.decode import decode
from dmvc_torch.cli.disparity import disparity
from dmvc_torch.cli.encode import encode
from dmvc_torch.cli.evaluate import evaluate
from dmvc_torch.cli.info import info
from dmvc_torch.cli.serve import serve
from dmvc_torch.cli.terminal import print_error
from dmvc_torch.codecs.options import DECODING, ENCODING, Use
from dmvc_torch.errors import DmvcError, DmvcNotice, IncompleteError

_INTERRUPTED, _MOST_ALIKE = 130, 3


def _build_app() -> typer.Typer:
    """Assemble the commands, with the flags of the codecs that are in the table now."""
    app = typer.Typer(
        help="Distributed multiview coding: each camera encodes alone, and the decoder uses the other views.",
        epilog="Example: dmvc encode right.png -o right.dmvc && dmvc decode right.dmvc --ref left.png -o decoded.png",
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    coding = with_codec_flags(encode, ENCODING), with_codec_flags(decode, DECODING)
    for command in (*coding, serve, info, disparity, with_codec_flags(evaluate, Use.EVALUATE)):
        app.command()(command)
    app.add_typer(train.app, name="train")
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A failure prints one line, so notices wait for success."""
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DmvcNotice)
        try:
            status = _build_app()(words, prog_name="dmvc", standalone_mode=False) or 0
        except typer.TyperException as error:
            return _fail(error.format_message(), 2)
        except (DmvcError, OSError) as error:
            return _fail(str(error), 3 if isinstance(error, IncompleteError) else 1)
        except (MemoryError, RuntimeError) as error:
            from dmvc_torch.devices import is_out_of_memory

            if is_out_of_memory(error):
                return _fail("out of memory", 1)
            if not re.match(r"CUDA error|cuDNN error|HIP error", str(error)):
                raise
            return _fail(f"the device failed: {str(error).splitlines()[0]}", 1)
    if status == _INTERRUPTED:
        return _fail("interrupted", status)
    alike = defaultdict(list)  # such as the same note for each frame of a folder
    for message in dict.fromkeys(str(each.message) for each in caught if each.category is DmvcNotice):
        alike[re.sub(r"\d+", "", message)].append(message)
    for notes in alike.values():
        for note in notes if len(notes) <= _MOST_ALIKE else [f"{notes[0]} (and {len(notes) - 1} more like it)"]:
            print(f"dmvc: note: {note}", file=sys.stderr)
    return status


def _fail(message: str, status: int) -> int:
    print_error(message)
    return status
