"""The `dmvc` command. Its modules import torch inside the commands that need it, so help and `info` are quick."""

import atexit
import gc
import os
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Sequence

from dmvc_torch.cli.encoding import plain_encoding
from dmvc_torch.cli.terminal import print_error
from dmvc_torch.errors import DmvcError, DmvcNotice, IncompleteError

_INTERRUPTED, _MOST_ALIKE = 130, 3


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A failure prints one line, so notices wait for the end."""
    if arguments is None:
        atexit.register(gc.freeze)  # a last collection over torch's objects would hold up the exit
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # torch's huge pages save a fifth of a large picture's time
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DmvcNotice)
        try:
            status = _run(words)
        except KeyboardInterrupt:
            status = _INTERRUPTED
        except (DmvcError, OSError) as error:
            return _fail(str(error), 3 if isinstance(error, IncompleteError) else 1)
        except ModuleNotFoundError as error:
            extra = "video" if error.name == "av" else "decoder"
            return _fail(f'this needs {error.name}, which comes with the extra "{extra}": pip install ".[{extra}]"', 1)
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, MemoryError):
                return _fail("out of memory", 1)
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


def _run(words: list[str]) -> int:
    if (encode := plain_encoding(words)) is not None:
        encode()
        return 0
    from dmvc_torch.cli.app import run

    return run(words)


def _fail(message: str, status: int) -> int:
    print_error(message)
    return status
