"""What a codec is: a declaration that imports no torch, and modules that are imported on first use."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from threading import Event
from typing import TYPE_CHECKING, Any, BinaryIO, Protocol

from dmvc_torch.codecs.options import BUDGET, COMPACT, ENCODING, PRIOR, SALVAGE, Option, Use
from dmvc_torch.errors import DmvcError
from dmvc_torch.streams.declaration import StreamFormat
from dmvc_torch.streams.stream import Stream

if TYPE_CHECKING:
    from dmvc_torch.codecs.camera_inputs import PictureInput
    from dmvc_torch.codecs.clip_inputs import ClipInput
    from dmvc_torch.codecs.clip_streams import ClipStreamInput
    from dmvc_torch.codecs.inputs import StreamInput
    from dmvc_torch.codecs.results import ClipResult, DecodeResult, Outcome, PictureDecoder, Show
    from dmvc_torch.media.frames import Frame
    from dmvc_torch.media.pixels import Pixels
    from dmvc_torch.streams.clip_container import ClipReader


class Encoder(Protocol):
    """A codec's module `encoder`. It needs only what its abilities call for, and gets only options that it declares."""

    def encode_picture(self, picture: PictureInput, **options: Any) -> Stream:
        """For `pictures`."""

    def cut_to_budget(self, buffer: Stream, earlier: Stream, margin: float | None, name: str) -> Stream:
        """For `budgets`, if it is `compact`. name: that of the earlier stream, for messages."""

    def synthesise_picture(self, buffer: Stream, scale: int) -> Pixels:
        """For `compact`: show a buffer plainly, without torch."""


class Decoder(Protocol):
    """A codec's module `decoder`, on the same terms as `Encoder`."""

    def prepare_picture(self, inputs: StreamInput, **options: Any) -> PictureDecoder:
        """For `pictures`: check the inputs, and return a decoder that has not started yet."""

    def decode_batch(self, jobs: Sequence[Any], abandoned: Event) -> list[DecodeResult | None]:
        """For `batches`: decode the jobs of several `PictureDecoder`s. None marks one to be decoded alone."""

    def decode_rig(self, cameras: Mapping[str, StreamInput], on_step: Show | None, **options: Any) -> list[Outcome]:
        """For a `rig_model`: decode the cameras of one moment, by their names, as each other's references."""

    def shared_prior(self, prior: object, device: Any) -> object:
        """For `priors`: load a caller's prior, once for a whole batch."""

    def load_prior(self, source: Any) -> Any:
        """For `priors`: load a checkpoint or a named prior as a new module."""

    def prior_bytes(self, prior: Any) -> bytes | None:
        """For `priors`: return a module's checkpoint, or None if it is of a class that this codec cannot store."""


class Clips(Protocol):
    """A codec's module `clips`, if it has any. It stands apart so that a picture loads no video library."""

    def encode_clip(self, clip: ClipInput, file: BinaryIO, **options: Any) -> None:
        """Write the stream to a file that can seek."""

    def synthesise_frames(self, reader: ClipReader, scale: int) -> Iterator[Frame | None]:
        """For `compact`: as `synthesise_picture`. None stands for a frame that is lost."""

    def decode_clip(self, inputs: ClipStreamInput, **options: Any) -> ClipResult: ...

    def decode_rig(self, cameras: Mapping[str, ClipStreamInput], **options: Any) -> list[ClipResult | DmvcError]:
        """For `clip_rigs`: decode several cameras' clips, by their names, as each other's references."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Codec(StreamFormat):
    """A codec's stream fields (see `StreamFormat`), its options and its abilities."""

    package: str  # which holds its modules `encoder`, `decoder` and `clips`
    own_options: tuple[Option, ...] = ()
    least_bytes_per_pixel: int = 16  # that its decoder holds at its peak, whatever the picture shows
    batches: bool = False  # whether pictures of one kind share their tensor operations
    clip_rigs: bool = False  # whether it decodes the clips of several cameras together
    float64_clips: bool = True  # whether its clips' decoder needs that type
    priors: bool = False  # whether a caller can replace its prior
    torch_free: bool = False  # whether its encoder needs only numpy
    any_reference_size: bool = False  # whether a reference may have another size than the coded picture
    full_colour: bool = False  # whether to measure it beside HEVC in 4:4:4 too
    spherical: bool = False  # whether its pictures are panoramas, whose PSNR is weighted by area

    @property
    def options(self) -> tuple[Option, ...]:
        """Its own options, and those that its abilities bring."""
        budget = tuple(replace(each, use=ENCODING) for each in BUDGET) if self.budgeted_variant else BUDGET
        brought = (PRIOR,) * self.priors + (SALVAGE,) * self.salvage + budget * self.budgets + COMPACT * self.compact
        return self.own_options + brought

    @property
    def encoder(self) -> Encoder:
        return import_module(f"{self.package}.encoder")

    @property
    def decoder(self) -> Decoder:
        return import_module(f"{self.package}.decoder")

    @property
    def clip_coder(self) -> Clips:
        return import_module(f"{self.package}.clips")

    def options_for(self, use: Use, given: Mapping[str, Any]) -> dict[str, Any]:
        """Pick from the given options those that this codec declares for the operation."""
        return {each.name: given[each.name] for each in self.options if each.use & use and each.name in given}
