"""Clips in `em` (Varodayan, Chen, Flierl and Girod): the camera, the decoder model, and the paper's comparisons."""

from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

from torch import Tensor

from dmvc_torch.codecs.blocks.clips.encoder import encode_groups
from dmvc_torch.codecs.blocks.clips.model import ClipModel
from dmvc_torch.codecs.blocks.clips.references import ReferenceFrames
from dmvc_torch.codecs.blocks.clips.streaming import decode_groups
from dmvc_torch.codecs.blocks.layout import LUMA, Layout, region_of
from dmvc_torch.codecs.clip_inputs import ClipInput
from dmvc_torch.codecs.clip_streams import ClipStreamInput
from dmvc_torch.codecs.em.encoder import CLIP_SCHEMES
from dmvc_torch.codecs.em.settings import Settings, checked_spans, reconstruction_of
from dmvc_torch.codecs.em.tile import TileDecoder
from dmvc_torch.codecs.options import DecodeOptions
from dmvc_torch.errors import DmvcError, damaged, refuse
from dmvc_torch.sideinfo.candidates import Region, Window
from dmvc_torch.sideinfo.flow import follow
from dmvc_torch.sideinfo.interpolation import interpolate_motion
from dmvc_torch.streams.schedule import hierarchy
from dmvc_torch.streams.stream import Receipt
from dmvc_torch.transform.dct import pad_to_blocks

MODEL, ORACLE_MODEL = "em-clip-1", "em-clip-1-oracle"
MOTIONS = ("learned", "zero", "interpolated")  # a name's place is its number in the stream
_SEARCH, _WIDEST_SEARCH = (-10, 10), 32  # pixels, to either side
_INTERPOLATION = ((1, 10, 1.0),)  # every whole vector up to +-20 pixels from one side to the other


def build_clip_model(inputs: ClipStreamInput, **given: Any) -> ClipModel:
    """Set up the decoder model for a clip. With the oracle, the original is the only other view."""
    options, header = DecodeOptions(**given), inputs.reader.header
    receipt, scheme = header.receipt, CLIP_SCHEMES[header.variant]
    name = MODEL if options.oracle is None else ORACLE_MODEL
    if receipt is not None and receipt.model != name:
        had = "with" if receipt.model == ORACLE_MODEL else "without"
        raise DmvcError(f"the stream was received {had} the motion oracle, and decodes only that way")
    stored = number, half_pixel, least, most = _resolve_settings(options, receipt)
    motion = MOTIONS[number]
    if options.oracle is not None and (inputs.references or motion != "learned"):
        raise DmvcError("the motion oracle takes no reference and no other motion")
    window = Window((least, most), (least, most)).refined(1 + half_pixel) if motion == "learned" else Window()
    settings = Settings((), True, reconstruction_of(options), inputs.device, window, in_clip=True)

    def for_tile(layout: Layout, neighbours: ReferenceFrames, tile: Region) -> TileDecoder:
        (views,), original = neighbours.views, None
        if options.oracle is not None:
            views, original = [], views[0][LUMA].float() if neighbours.sides else None
        if neighbours.sides:
            before = [component[0, 0] for component in neighbours.sides]
            views = [_interpolated(neighbours, before, tile) if motion == "interpolated" else before, *views]
        references = [[component.float() for component in view] for view in views]
        own = settings if neighbours.sides else replace(settings, motion=None)
        return TileDecoder(layout, references, own, original, tile)

    order = hierarchy if motion == "interpolated" else None
    return ClipModel(name, scheme, for_tile, stored, order=order, oracle=options.oracle)


def _resolve_settings(options: DecodeOptions, receipt: Receipt | None) -> tuple[int, ...]:
    """Reconcile the options with the receipt. Returns the motion's number, half pixels, and the range."""
    if options.motion not in (None, *MOTIONS):
        raise DmvcError(f"unknown motion {options.motion!r}; choose from {', '.join(MOTIONS)}")
    if options.motion not in (None, "learned"):
        half = options.half_pixel
        refuse(f"{options.motion} motion", whole_pixel=half is False, search=options.search, half_pixel=half)
    search = (None, None) if options.search is None else checked_spans(options.search, 1, 2**16)[0]
    wanted = (None if options.motion is None else MOTIONS.index(options.motion), options.half_pixel, *search)
    usual = (0, 0, *_SEARCH) if receipt is None else receipt.settings
    if len(usual) != len(wanted) or usual[0] not in range(len(MOTIONS)) or usual[1] not in (0, 1):
        raise damaged("its decoder settings are not those of em")
    settled = tuple(default if value is None else int(value) for value, default in zip(wanted, usual, strict=True))
    if receipt is not None and settled != usual:
        raise DmvcError("the stream was received with other options for its motion; leave them out")
    if not -_WIDEST_SEARCH <= settled[2] <= 0 <= settled[3] <= _WIDEST_SEARCH:
        raise DmvcError(f"a clip's search range must include 0, and lie within -{_WIDEST_SEARCH}:{_WIDEST_SEARCH}")
    return settled


def _interpolated(neighbours: ReferenceFrames, before: list[Tensor], tile: Region) -> list[Tensor]:
    """The frame before, with the tile replaced by the motion-compensated mean of both sides."""
    flows = interpolate_motion(neighbours.sides[LUMA][:, :, 0], neighbours.position, tile, _INTERPOLATION)
    planes = [pad_to_blocks(each).clone() for each in before]
    for component, sides in enumerate(neighbours.sides):
        earlier, later = follow(sides, flows, tile, 2**component)[0]
        mean = earlier.lerp(later, neighbours.position)
        region_of(tile, component).of_pixels(planes[component]).copy_(pad_to_blocks(mean))
    return planes


def encode_clip(clip: ClipInput, file: BinaryIO, table: str | None = None, domain: str = "dct") -> None:
    if table not in (None, "annex-k", "flat"):
        raise DmvcError(f"unknown table {table!r}; choose from annex-k, flat")
    if domain not in ("dct", "pixel"):
        raise DmvcError(f"unknown domain {domain!r}; choose from dct, pixel")
    if domain == "pixel" and table == "annex-k":
        raise DmvcError("the pixel domain has no frequencies, so its table is flat")
    variant = "pixel" if domain == "pixel" else table or "annex-k"
    encode_groups(clip, file, variant, CLIP_SCHEMES[variant], lambda quality, *_: quality)


decode_clip = partial(decode_groups, build_clip_model)
