"""An input on a pipe, whose kind shows only once it is read."""

import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import gettempdir

from dmvc_torch.errors import DmvcError, DmvcNotice, notice, reworded
from dmvc_torch.media.files import explained, is_device, is_url
from dmvc_torch.media.names import InputName
from dmvc_torch.media.staging import scratch

STANDARD_INPUT = "-"


@contextmanager
def as_files(*names: str, live: bool = False) -> Iterator[list[str]]:
    """Copy `-` and pipes to temporary files, which can be read twice. Messages keep the names that were given.

    live: leave a named pipe as it is, since its reader knows its kind and takes it frame by frame.
    """
    paths = [Path() if is_url(name) else InputName.of(name).path for name in names]
    piped = {
        path
        for name, path in zip(names, paths, strict=True)
        if name.partition(":")[0] == STANDARD_INPUT or (not live and is_device(path) and not path.is_char_device())
    }
    if not piped:
        yield list(names)
        return
    with scratch(Path(gettempdir())) as folder:
        copies = {path: folder / f"{number}-{path.name}" for number, path in enumerate(piped)}
        for path, copy in copies.items():
            with explained("read", path), ExitStack() as stack:
                source = sys.stdin.buffer if str(path) == STANDARD_INPUT else stack.enter_context(path.open("rb"))
                shutil.copyfileobj(source, stack.enter_context(copy.open("wb")))

        def as_given(message: object) -> str:
            text = str(message)
            for path, copy in copies.items():
                text = text.replace(str(copy), "the standard input" if str(path) == STANDARD_INPUT else str(path))
            return text

        pairs = zip(names, paths, strict=True)
        with warnings.catch_warnings(record=True) as caught:
            try:
                yield [
                    str(copies[path]) + name.rpartition(path.name)[2] if path in piped else name for name, path in pairs
                ]
            except DmvcError as error:
                raise reworded(error, as_given(error)) from None
    for each in caught:
        if each.category is DmvcNotice:
            notice(as_given(each.message))
