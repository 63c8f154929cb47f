"""The `em` decoder model for clips (Varodayan, Chen, Flierl and Girod), and the paper's comparisons."""

from dataclasses import replace

from torch import Tensor

from dmvc_torch.codecs.em.settings import Settings, checked_spans, reconstruction_of
from dmvc_torch.codecs.em.tile import TileDecoder
from dmvc_torch.codecs.options import DecodeOptions, refuse_options
from dmvc_torch.codecs.video.model import ClipInputs, ClipModel
from dmvc_torch.codecs.video.surroundings import Surroundings
from dmvc_torch.codecs.wynerziv.layout import LUMA, Layout, region_of
from dmvc_torch.errors import DmvcError, refuse
from dmvc_torch.formats.schedule import hierarchy
from dmvc_torch.formats.stream import Receipt, damaged
from dmvc_torch.sideinfo.candidates import Region, Window
from dmvc_torch.sideinfo.flow import follow
from dmvc_torch.sideinfo.interpolation import interpolate_motion
from dmvc_torch.transform.dct import pad_to_blocks

MODEL, ORACLE_MODEL = "em-clip-1", "em-clip-1-oracle"
MOTIONS = ("learned", "zero", "interpolated")  # a name's place is its number in the stream
_SEARCH, _WIDEST_SEARCH = (-10, 10), 32  # pixels, to either side
_INTERPOLATION = ((1, 10, 1.0),)  # every whole vector up to +-20 pixels from one side to the other


def build_clip_model(inputs: ClipInputs) -> ClipModel:
    """With the oracle, the original is the one other camera."""
    options, receipt = inputs.options, inputs.header.receipt
    refuse("the em codec", prior=inputs.prior)
    name = MODEL if options.oracle is None else ORACLE_MODEL
    if receipt is not None and receipt.model != name:
        had = "with" if receipt.model == ORACLE_MODEL else "without"
        raise DmvcError(f"the stream was received {had} the motion oracle, and decodes only that way")
    stored = number, half_pixel, least, most = _settle(options, receipt)
    motion = MOTIONS[number]
    if options.oracle is not None and (inputs.cameras or motion != "learned"):
        raise DmvcError("the motion oracle takes no reference and no other motion")
    window = Window((least, most), (least, most)).refined(1 + half_pixel) if motion == "learned" else Window()
    settings = Settings((), True, reconstruction_of(options), window, in_clip=True)

    def for_tile(layout: Layout, around: Surroundings, tile: Region) -> TileDecoder:
        (views,), original = around.views, None
        if options.oracle is not None:
            views, original = [], views[0][LUMA].float() if around.sides else None
        if around.sides:
            before = [component[0, 0] for component in around.sides]
            views = [_interpolated(around, before, tile) if motion == "interpolated" else before, *views]
        references = [[component.float() for component in view] for view in views]
        own = settings if around.sides else replace(settings, motion=None)
        return TileDecoder(layout, references, own, original, inputs.device, tile)

    return ClipModel(name, for_tile, stored, order=hierarchy if motion == "interpolated" else None)


def _settle(options: DecodeOptions, receipt: Receipt | None) -> tuple[int, ...]:
    """The motion's number, whether it is in half pixels, and the ends of its range."""
    if options.motion not in (None, *MOTIONS):
        raise DmvcError(f"unknown motion {options.motion!r}; choose from {', '.join(MOTIONS)}")
    if options.motion not in (None, "learned"):
        refuse_options(f"{options.motion} motion", options, "search", "half_pixel")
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


def _interpolated(around: Surroundings, before: list[Tensor], tile: Region) -> list[Tensor]:
    """The frame before, with the tile replaced by the motion-compensated mean of both sides."""
    flows = interpolate_motion(around.sides[LUMA][:, :, 0], around.position, tile, _INTERPOLATION)
    planes = [pad_to_blocks(each).clone() for each in before]
    for component, sides in enumerate(around.sides):
        earlier, later = follow(sides, flows, tile, 2**component)[0]
        mean = earlier.lerp(later, around.position)
        region_of(tile, component).of_pixels(planes[component]).copy_(pad_to_blocks(mean))
    return planes
