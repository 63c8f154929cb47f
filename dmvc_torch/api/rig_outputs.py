"""The output files of a rig. Its received streams replay only together, so all are put in place as one set."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from dmvc_torch.api import origins
from dmvc_torch.api.origins import Origin
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.media.outputs import folders_for, portable_name, require_writable
from dmvc_torch.media.picture_output import output_format
from dmvc_torch.media.staging import Staging
from dmvc_torch.media.video_output import default_name, is_folder_output
from dmvc_torch.streams.clip_container import ClipHeader
from dmvc_torch.streams.stream import Header, Receipt


class CameraFiles(NamedTuple):
    """A camera's files, or the folders that hold those of all cameras."""

    output: Path | None
    received: Path | None = None
    standalone: Path | None = None
    disparity: Path | None = None

    @classmethod
    def of(cls, *names: str | os.PathLike[str] | None) -> "CameraFiles":
        return cls(*(None if each is None else Path(each) for each in names))

    def require_standalone(self, header: Header, receipt: Receipt | None, options: Mapping[str, Any]) -> None:
        """Refuse a standalone file at once if the decoder will not have all the indices."""
        if not header.codec.compact:
            refuse(f"the {header.codec} codec", save_standalone=self.standalone)
        if options.get("scale") not in (None, 1) or options.get("max_bytes") or (receipt and receipt.is_partial):
            refuse("a part of a picture, as --scale and --max-bytes receive it", save_standalone=self.standalone)


class FinishedError(Exception):
    """All files of a rig are there, made from the same inputs."""


class RigOutputs(ExitStack):
    """Call `plan`, write to `staging`, and `conclude`. The files appear when the `with` block ends.

    extension: of the pictures or clips; None for the default. pictures: whether the caller writes those.
    made_from: a digest of all inputs, if a finished rig is to be skipped.
    """

    def __init__(
        self,
        folders: CameraFiles,
        extension: str | None,
        overwrite: bool,
        inputs: Iterable[Path],
        pictures: bool = True,
        made_from: str = "",
    ) -> None:
        super().__init__()
        self.folders, self._extension, self._overwrite, self._inputs = folders, extension, overwrite, list(inputs)
        self._pictures, self._identities = pictures, dict[str, str]()
        self._made_from = made_from
        self.files: dict[str, CameraFiles] = {}
        self.staging = Staging()

    def plan(self, names: Iterable[str], identities: Mapping[str, str], clips: Mapping[str, ClipHeader]) -> None:
        """Name and check the files. identities and clips: of the cameras whose streams have opened."""
        self._name(names, identities, clips)
        targets = (self.files[name].output for name in clips)
        written = [path for name in identities for path in self.files[name] if path]
        self.enter_context(folders_for(written))
        require_writable(written, self._inputs, [each for each in targets if each and is_folder_output(each)])
        if not self._overwrite:
            if len(identities) == len(self.files) and origins.is_finished(self._origins(identities)):
                raise FinishedError
            origins.require_own(self._origins(identities))
        self.enter_context(self.staging)

    def is_free(self, identities: Mapping[str, str]) -> bool:
        """Tell whether these pictures would replace no file that is not their own."""
        self._name(identities, identities, {})
        return origins.foreign(self._origins(identities)) is None

    def leave_incomplete(self, outcomes: Mapping[str, object]) -> None:
        """Keep no received stream of a camera that was salvaged: it is no member of the rig that replays."""
        for name, outcome in outcomes.items():
            if getattr(outcome, "lost", None) or getattr(outcome, "unverified", None):
                self._made_from, received = "", self.files[name].received  # so that it never counts as finished
                if received is not None:
                    if received.exists():
                        raise DmvcError(
                            f"{name} is incomplete; nothing was written, since {received} is of a whole set"
                        )
                    self.staging.drop(received)
                    self.files[name] = self.files[name]._replace(received=None)

    def conclude(self, failed: Mapping[str, DmvcError]) -> None:
        """Leave out the cameras that failed, unless an earlier moment's files would then stand among the new ones."""
        decoded = [name for name in self._identities if name not in failed]
        for name, error in failed.items():
            for path in (paths := [*filter(None, self.files.get(name, ()))]):
                self.staging.drop(path)
            received = self.files[name].received if paths else None
            if decoded and (origins.are_recorded(paths) or (received is not None and received.exists())):
                raise DmvcError(f"{error}; nothing was written, since {paths[0].parent} holds a set with that camera")
        origins.record(self.staging, self._origins(decoded))

    def _name(self, names: Iterable[str], identities: Mapping[str, str], clips: Mapping[str, ClipHeader]) -> None:
        folders, self._identities = self.folders, dict(identities)
        if clips:
            refuse("a clip", save_disparity=folders.disparity)
        elif not self._pictures:
            refuse(
                "pictures", output=folders.output, save_received=folders.received, save_standalone=folders.standalone
            )
        if not clips:
            output_format(Path(f"pictures.{self._extension or 'png'}"))
        for name in names:
            stem, clip = portable_name(name), clips.get(name) or next(iter(clips.values()), None)
            own = f"{stem}.{self._extension or 'png'}"
            own = own if clip is None or self._extension else default_name(stem, clip.playback, clip.frame.shape)
            files: Sequence[str] = own, f"{stem}.dmvc", f"{stem}.dmvc", f"{stem}.png"
            self.files[name] = CameraFiles(*(each and each / file for each, file in zip(folders, files, strict=True)))

    def _origins(self, names: Collection[str]) -> dict[Path, Origin]:
        everyone = frozenset(self._identities[name] for name in names)
        return {
            path: Origin(
                everyone if path == self.files[name].received else frozenset([self._identities[name]]), self._made_from
            )
            for name in names
            for path in self.files[name]
            if path
        }
