"""The inputs and the output files of a rig of clips."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import torch

from dmvc_torch.codecs.clip_streams import ClipStreamInput
from dmvc_torch.codecs.results import DecodedFrame, Show
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.files import explained, require_writable
from dmvc_torch.media.video_output import is_folder_output
from dmvc_torch.streams.clip_container import ClipReader

ClipFiles = Mapping[str, Sequence[Path | None]]  # for each camera, those of its frames and of its received stream


def clip_inputs(
    readers: Mapping[str, ClipReader],
    references: list[object],
    files: ClipFiles,
    device: torch.device,
    show: Show | None,
    stack: ExitStack,
) -> dict[str, ClipStreamInput]:
    if any(isinstance(each, Iterator) for each in references):
        raise DmvcError("each camera of a rig reads the references, so they cannot be iterators")
    total = max(reader.header.count for reader in readers.values())

    def report(name: str, frame: DecodedFrame) -> None:
        if show is not None:
            show(frame.number + 1, total, name)

    return {
        name: ClipStreamInput(stack, reader, references, files[name][0], files[name][1], device, partial(report, name))
        for name, reader in readers.items()
    }


@contextmanager
def folders_for(files: ClipFiles, inputs: Iterable[Path]) -> Iterator[None]:
    """Make the files' folders and check the files. New folders that stay empty are removed at the end."""
    paths = [path for own in files.values() for path in own if path is not None]
    frames = [target for target, _ in files.values() if target is not None and is_folder_output(target)]
    new = sorted({folder for path in paths for folder in path.absolute().parents if not folder.exists()})
    try:
        for folder in new:
            with explained("make the folder", folder):
                folder.mkdir()
        require_writable(paths, inputs, frames)
        yield
    finally:
        for folder in reversed(new):
            with suppress(OSError):
                folder.rmdir()
