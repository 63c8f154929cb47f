"""The camera of a clip. It searches no motion, and holds one GOP, or a few of small frames."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import BinaryIO

import torch

from dmvc_torch.codecs.blocks.clips.references import as_planes
from dmvc_torch.codecs.blocks.encoder import encode_planes
from dmvc_torch.codecs.blocks.layout import Layout, Scheme
from dmvc_torch.codecs.clip_inputs import ClipInput
from dmvc_torch.codecs.options import DEFAULT_GOP, DEFAULT_QUALITY
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.frames import Frame
from dmvc_torch.media.h264 import Encoder, qp_for
from dmvc_torch.media.limits import MOST_FRAMES
from dmvc_torch.streams.clip_container import ClipHeader, pack_group, pack_header, pack_record
from dmvc_torch.streams.schedule import KEY, Group
from dmvc_torch.streams.stream import Header

_PIXELS_AT_ONCE, _FRAMES_AT_ONCE = 650_000, 32  # for small frames, the cost per call outweighs the work


GroupQuality = Callable[[int, int, int], int]  # from the clip's quality, a group's height in the hierarchy and the GOP


def encode_groups(source: ClipInput, file: BinaryIO, variant: str, scheme: Scheme, cascade: GroupQuality) -> None:
    """Write a clip's buffer, group by group. The header is written again at the end, with the number of frames."""
    with source.open() as clip:
        channels, height, width = clip.shape
        frame = Header(source.codec, width, height, channels == 3, source.quality or DEFAULT_QUALITY, 0)
        header, keys = ClipHeader(frame, 0, source.gop or DEFAULT_GOP, clip.playback, variant), None
        if frame.codec.h264_keys:
            keys = Encoder(frame.shape, qp := qp_for(frame.quality))
            header = replace(header, key_qp=qp, parameter_sets=keys.parameter_sets)
        file.write(pack_header(header))
        count, numbers = 0, itertools.count()
        gops, together = _gops(clip.frames, header.gop), _at_once(frame, header.gop)
        while batch := list(itertools.islice(gops, together)):
            if (count := count + sum(len(gop) for gop, _ in batch)) > MOST_FRAMES:
                raise DmvcError(f"the clip has more than {MOST_FRAMES} frames")
            groups = [(group, gop) for gop, last in batch for group in header.groups(len(gop), last)]
            file.writelines(
                pack_record(next(numbers), each) for each in _records(groups, header, scheme, cascade, keys)
            )
    file.seek(0)
    file.write(pack_header(replace(header, count=count)))


def _at_once(frame: Header, size: int) -> int:
    """Choose how many sets of so many frames to encode together."""
    return max(1, min(_PIXELS_AT_ONCE // (frame.width * frame.height), _FRAMES_AT_ONCE) // size)


def _gops(frames: Iterator[Frame], length: int) -> Iterator[tuple[list[Frame], bool]]:
    """Yield each GOP's frames, and whether it is the last."""
    ahead = list(itertools.islice(frames, 1))
    while ahead:
        gop, ahead = [*ahead, *itertools.islice(frames, length - 1)], list(itertools.islice(frames, 1))
        yield gop, not ahead


def _records(
    groups: list[tuple[Group, list[Frame]]],
    header: ClipHeader,
    scheme: Scheme,
    cascade: GroupQuality,
    keys: Encoder | None,
) -> list[bytes]:
    """Encode groups into records. Groups of one size and quality go through the encoder together."""
    frame, records, alike = header.frame, [b""] * len(groups), defaultdict(list)
    for place, (group, gop) in enumerate(groups):
        if keys is not None and group == KEY:
            records[place] = keys.encode_key(gop[0])
        else:
            alike[cascade(frame.quality, group.height, header.gop), len(group.frames)].append(place)
    for (quality, size), places in alike.items():
        layout = Layout.of(scheme, replace(frame, quality=quality), size)
        together = _at_once(frame, size)
        for chunk in (places[first : first + together] for first in range(0, len(places), together)):
            frames = [gop[number] for group, gop in map(groups.__getitem__, chunk) for number in group.frames]
            streams = encode_planes(as_planes(frames, torch.zeros((), dtype=torch.float32)), layout, frame)
            for place, stream in zip(chunk, streams, strict=True):
                records[place] = pack_group(stream)
    return records
