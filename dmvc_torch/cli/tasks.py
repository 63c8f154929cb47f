"""What the parts of `dmvc decode` pass to each other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dmvc_torch.api import digests
from dmvc_torch.api.replies import Replies
from dmvc_torch.api.rig_outputs import CameraFiles
from dmvc_torch.api.sources import Source
from dmvc_torch.link.options import LinkOptions
from dmvc_torch.media.files import is_device
from dmvc_torch.streams.replies import REQUEST_SUFFIX


@dataclass(frozen=True)
class Flags:
    """The flags that all streams of one command share."""

    device: str
    link: LinkOptions | None
    options: dict[str, Any]  # of the codecs
    describe: Callable[[str], str]  # see `described`
    inputs: Sequence[object]  # the files that they name
    overwrite: bool
    plain: bool
    replies: Replies

    def digest(self) -> str:
        """Hash all of them that an output depends on."""
        return digests.of_options(self.options | {"rate": None, "plain": self.plain})

    def with_prior(self, prior: object) -> "Flags":
        return replace(self, options=self.options | {"prior": prior})

    def completed(self, source: Source) -> Source:
        """Give a budgeted stream its reply."""
        return source if (content := self.replies.added_to(source)) is None else Source(content)


@dataclass(frozen=True)
class DecodeTask:
    """A stream, and what to write of it."""

    stream: str
    references: Sequence[str]
    poses: Sequence[str] | None
    output: Path
    received: Path | None
    standalone: Path | None
    disparity: Path | None
    request: Path | None = None  # in place of the usual name

    @property
    def files(self) -> CameraFiles:
        return CameraFiles(self.output, self.received, self.standalone, self.disparity)

    @property
    def outputs(self) -> list[Path]:
        return [path for path in self.files if path]

    @property
    def usual_request(self) -> Path:
        return Path(f"{self.output.name if is_device(self.output) else self.output}{REQUEST_SUFFIX}")

    @property
    def marker(self) -> Path:
        """The file that marks a batch's output as salvaged."""
        return self.output.with_name(f"{self.output.name}.salvaged")


@dataclass(frozen=True)
class Summary:
    """What the command reports about a decoded stream."""

    figures: dict[str, object]
    line: str
    shortfall: str | None  # of a salvaged output
