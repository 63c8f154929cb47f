"""The left camera's frames, brought to the orientation and the numbering of the right camera's stored pictures."""

import itertools
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, suppress

from dmvc_torch.codecs.clip_inputs import as_clip
from dmvc_torch.codecs.clip_streams import open_cameras, raw_size
from dmvc_torch.codecs.multiterminal.display import Display
from dmvc_torch.codecs.references import reference_name
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.clip import Reading
from dmvc_torch.media.files import is_device
from dmvc_torch.media.frames import Frame, with_channels
from dmvc_torch.media.names import InputName
from dmvc_torch.media.pictures import is_video
from dmvc_torch.media.turn import Turn
from dmvc_torch.media.video import open_clip
from dmvc_torch.streams.clip_container import ClipHeader


def open_left(
    stack: ExitStack, given: list[object], header: ClipHeader, display: Display
) -> tuple[tuple[int, ...], Iterator[Frame | None]]:
    """Open the left camera, if there is one. Returns its fingerprint, and its frame for each stored picture.

    The cameras match as a player shows them. A left camera that has no container, and fits only the stored pictures,
    is taken to be stored as they are.
    """
    if not given:
        return open_cameras(stack, given, header)[0], itertools.repeat(None)
    if display != Display() and not isinstance(given[0], Iterator):
        display = _as_it_fits(given[0], header, display)
    marks, (shown,) = open_cameras(stack, given, display.shown(header))
    lead = len(display.hidden[0]) if display.hides(0) else 0
    early = _hidden_frames(stack, given[0], lead)

    def frames() -> Iterator[Frame | None]:
        for number in range(header.count):
            frame = next(early) if number < lead else None if display.hides(number) else next(shown)
            yield frame and display.turn.stored(with_channels(frame, header.frame.shape[0]))

    return marks, frames()


def _as_it_fits(source: object, header: ClipHeader, display: Display) -> Display:
    if isinstance(source, str | os.PathLike) and is_device(InputName.of(source).path):
        return display
    with as_clip(source, reference_name(source, 0), raw_size(source, display.shown(header).frame.shape)) as clip:
        count, (_, height, width) = sum(1 for _ in clip.frames), clip.shape
    as_stored = display.turn.transposed and (width, height) == (header.frame.width, header.frame.height) != (
        height,
        width,
    )
    return Display(Turn() if as_stored else display.turn, () if count == header.count else display.hidden)


def _hidden_frames(stack: ExitStack, source: object, count: int) -> Iterator[Frame | None]:
    """Yield the frames just before those that a file shows, which its own edit list hides; None where it has none."""
    held = 0
    if count and isinstance(source, str | os.PathLike) and is_video(source) and InputName.of(source).path.is_file():
        with (
            suppress(DmvcError),
            warnings.catch_warnings(action="ignore"),
            open_clip(source, reading=Reading(hidden=True)) as clip,
        ):
            held = sum(1 for _ in clip.frames)
    yield from itertools.repeat(None, count - held)
    if held:
        assert isinstance(source, str | os.PathLike)
        yield from itertools.islice(
            stack.enter_context(open_clip(source, reading=Reading(hidden=True))).frames, max(0, held - count), None
        )
