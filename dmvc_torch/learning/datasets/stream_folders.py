"""Telling folders of streams from datasets of pictures. It needs no torch, so that the command refuses at once."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dmvc_torch.api.sources import Source
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.datasets import NoScenesError, find_pictures, find_scenes, walk


def holds_recordings(folders: Sequence[Path]) -> bool:
    """Tell whether there are streams to learn from. A dataset's own pictures come first, unless they are references."""
    if not (streams := streams_in(folders)):
        return False
    try:
        find_scenes(*folders, clips=True)
    except NoScenesError:
        return True
    views = len([path for folder in folders for path in find_pictures(folder)])
    with suppress(DmvcError):
        return Source(streams[0]).picture().form == "received" and views < 2 * len(streams)
    return False


def streams_in(folders: Sequence[Path]) -> list[Path]:
    return [path for folder in folders if folder.is_dir() for path in walk(folder) if path.suffix.lower() == ".dmvc"]
