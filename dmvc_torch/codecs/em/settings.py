"""The `em` decoder's settings: from the user's options, or from the received stream that they shaped."""

from dataclasses import dataclass

import torch

from dmvc_torch.codecs.options import DecodeOptions
from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.mrf.costs import Span
from dmvc_torch.sideinfo.candidates import Window
from dmvc_torch.sideinfo.reconstruction import RECONSTRUCTIONS
from dmvc_torch.streams.stream import Receipt

_WIDEST_SEARCH = 1024  # pixels from end to end; memory grows with it


@dataclass(frozen=True)
class Settings:
    search: tuple[Span, ...]  # one per reference; empty if the decoder finds them
    half_pixel: bool
    reconstruction: str
    device: torch.device
    motion: Window | None = None  # in a clip: where the first reference, a frame of the same camera, is searched
    in_clip: bool = False

    def stored(self) -> tuple[int, ...]:
        """List what a receipt must hold: nothing for the defaults. The reconstruction does not affect the rate."""
        if self.half_pixel and not self.search:
            return ()
        return (int(self.half_pixel), *(end for span in self.search for end in span))


def reconstruction_of(options: DecodeOptions) -> str:
    reconstruction = options.reconstruction or "one"
    if reconstruction not in RECONSTRUCTIONS:
        raise DmvcError(f"unknown reconstruction {reconstruction!r}; choose from {', '.join(RECONSTRUCTIONS)}")
    return reconstruction


def resolve_settings(
    options: DecodeOptions, receipt: Receipt | None, references: int, width: int, device: torch.device
) -> Settings:
    reconstruction = reconstruction_of(options)
    search = () if options.search is None else checked_spans(options.search, references, width)
    if receipt is None:
        return Settings(search, options.half_pixel is not False, reconstruction, device)
    half_pixel, *ends = receipt.settings or (1,)
    if half_pixel not in (0, 1) or len(ends) not in (0, 2 * references):
        raise damaged("its decoder settings are not those of em")
    stored = checked_spans(list(zip(ends[::2], ends[1::2], strict=True)), references, width) if ends else ()
    if options.half_pixel not in (None, bool(half_pixel)):
        raise DmvcError(f"the stream was received with {'half' if half_pixel else 'whole'}-pixel candidates")
    if search and sorted(search) != sorted(stored) and options.oracle is None:
        raise DmvcError("the stream was received with another search range; leave the search option out")
    return Settings(stored, bool(half_pixel), reconstruction, device)


def checked_spans(given: object, references: int, width: int) -> tuple[Span, ...]:
    spans = list(given) if isinstance(given, list | tuple) else [given]
    if len(spans) == 2 and all(isinstance(end, int) for end in spans):
        spans = [spans]
    if not references:
        raise DmvcError("a search range needs a reference")
    if len(spans) not in (1, references):
        raise DmvcError(f"{len(spans)} search ranges for {references} reference(s); give one for all, or one for each")
    checked = []
    for span in spans:
        if not isinstance(span, list | tuple) or len(span) != 2 or not all(isinstance(end, int) for end in span):
            raise DmvcError(f"a search range is two whole numbers (least, most), not {span!r}")
        least, most = span
        if not 0 <= most - least <= _WIDEST_SEARCH or least >= width or most <= -width:
            raise DmvcError(
                f"the search range {least}:{most} must rise, span at most {_WIDEST_SEARCH} pixels, "
                f"and reach into a picture {width} wide"
            )
        checked.append((least, most))
    return tuple(checked * (references // len(checked)))
