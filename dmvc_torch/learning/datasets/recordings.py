"""Finding what a decoder has received, to learn from it: camera files, and received streams with their references."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from dmvc_torch.api.pictures import decode
from dmvc_torch.api.rigs import decode_rig
from dmvc_torch.api.sources import Source
from dmvc_torch.codecs.pyramid import CODEC
from dmvc_torch.codecs.references import as_reference, fingerprint
from dmvc_torch.codecs.results import DecodeResult
from dmvc_torch.errors import DmvcError, notice
from dmvc_torch.learning.datasets.stream_folders import streams_in
from dmvc_torch.media.datasets import cameras_by_name, find_pictures
from dmvc_torch.media.files import natural
from dmvc_torch.streams.clip_container import holds_clip
from dmvc_torch.streams.stream import MOST_CAMERAS, Stream

_TRIES = 4  # sets of pictures with a stream's fingerprints, which have only 16 bits


@dataclass(frozen=True)
class Moment:
    """The files of the cameras that are decoded together, and the pictures that serve them as references."""

    name: Path  # of the first
    files: tuple[Path | bytes, ...]
    references: tuple[Path, ...] = ()

    def decoded(self, prior: nn.Module | None, device: torch.device) -> list[DecodeResult]:
        """Decode for a rate, or replay."""
        if len(self.files) == 1:
            return [decode(self.files[0], self.references, prior=prior, device=device)]
        found = decode_rig(
            {str(n): each for n, each in enumerate(self.files)}, self.references, prior=prior, device=device
        )
        for error in (each for each in found if isinstance(each, DmvcError)):
            raise error
        return found


def find_moments(folders: Sequence[Path], prior: nn.Module | None, device: torch.device) -> list[Moment]:
    """Check all streams, and replay the received ones. What cannot serve is left out, with one note for each cause."""
    streams, faults = dict[Path, Stream](), defaultdict[str, list[Path]](list)
    for path in streams_in(folders):
        try:
            streams[path] = _opened(path)
        except DmvcError as error:
            faults[str(error).removeprefix(f"{path}: ").partition("; --")[0]].append(path)
    pictures = [path for folder in folders for path in find_pictures(folder)]
    moments = _of_cameras([path for path, each in streams.items() if each.receipt is None], pictures)
    received, fingerprints = defaultdict[object, list[Path]](list), _Fingerprints(pictures)
    for path, stream in streams.items():
        if (receipt := stream.receipt) is not None:
            received[(receipt.rig.names, receipt.rig.check) if receipt.rig else path].append(path)
    for paths in received.values():
        try:
            moments.append(_replayed(paths, fingerprints.references(paths[0], streams[paths[0]]), prior, device))
        except DmvcError as error:
            faults[str(error).removeprefix(f"{paths[0]}: ")] += paths
    causes = [f"{len(paths)} file(s), such as {paths[0]}: {cause}" for cause, paths in faults.items()]
    if not moments:
        raise DmvcError(f"there is nothing to learn from; left out {causes[0]}")
    for cause in causes:
        notice(f"left out {cause}")
    return sorted(moments, key=lambda each: [natural(Path(part)) for part in each.name.parts])


def _opened(path: Path) -> Stream:
    if holds_clip(path):
        raise DmvcError("it holds a clip, and a prior learns from the streams of pictures")
    stream = Source(path).picture()
    if stream.header.codec.name != CODEC.name:
        raise DmvcError(f"it is of the {stream.header.codec} codec")
    if stream.budgeted or (stream.receipt is not None and stream.receipt.is_partial):
        raise DmvcError("it is budgeted, or holds a part of a picture; give its --save-standalone file")
    return stream


def _of_cameras(files: Sequence[Path], pictures: Sequence[Path]) -> list[Moment]:
    """Group camera files by the cameras' words. Else sibling folders are moments, or cameras if they are few."""
    moments, own = [], set(files)
    for pair in cameras_by_name([*files, *pictures]):
        if coded := tuple(path for path in pair if path in own):
            moments.append(Moment(coded[0], coded, tuple(path for path in pair if path not in own)))
    taken, siblings = {each for moment in moments for each in moment.files}, defaultdict[Path, list[Path]](list)
    for path in (each for each in files if each not in taken):
        siblings[path.absolute().parent.parent].append(path)
    for paths in siblings.values():
        by_name = len({each.parent for each in paths}) < len({each.name for each in paths})
        groups = defaultdict[object, list[Path]](list)
        for path in paths:
            groups[path.name if by_name else path.parent].append(path)
        for group in groups.values():
            rigs = [group] if len(group) <= MOST_CAMERAS else [[each] for each in group]
            moments += [Moment(each[0], tuple(each)) for each in rigs]
    return moments


class _Fingerprints:
    """Finds the pictures that a stream was received with."""

    def __init__(self, pictures: Sequence[Path]) -> None:
        self._pictures, self._known = pictures, dict[int, dict[int, list[Path]]]()

    def references(self, path: Path, stream: Stream) -> Iterator[tuple[Path, ...]]:
        """Yield the sets that fit, first those with the stream's name."""
        assert stream.receipt is not None
        found = [self._of(stream.header.shape).get(each, []) for each in stream.receipt.fingerprints]
        ordered = (sorted(own, key=lambda each: each.stem != path.stem) for own in found)
        return itertools.islice(itertools.product(*ordered), _TRIES)

    def _of(self, shape: tuple[int, int, int]) -> dict[int, list[Path]]:
        if shape[0] not in self._known:
            found = self._known[shape[0]] = defaultdict(list)
            for path in self._pictures:
                with suppress(DmvcError):
                    pixels = as_reference(path, "", shape, torch.device("cpu"), any_size=True)
                    found[fingerprint([pixels.numpy()])].append(path)
        return self._known[shape[0]]


def _replayed(
    paths: Sequence[Path], candidates: Iterator[tuple[Path, ...]], prior: nn.Module | None, device: torch.device
) -> Moment:
    """Turn received streams into their cameras' files, with the shipped prior that they name or with the caller's."""
    first = None
    for references, own in itertools.product(candidates, (None, prior)):
        try:
            results = Moment(paths[0], tuple(paths), references).decoded(own, device)
            return Moment(paths[0], tuple(each.standalone for each in results), references)
        except DmvcError as error:
            first = first or error
    raise first or DmvcError("the pictures that it was received with are in none of the folders")
