"""The `em` decoder: its model, plugged into the shared loop."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from dmvc_torch.codecs.blocks.layout import LUMA, Layout
from dmvc_torch.codecs.blocks.model import Model
from dmvc_torch.codecs.blocks.pictures import SequentialModels, decode_pictures, prepare_blocks
from dmvc_torch.codecs.em.encoder import SCHEME
from dmvc_torch.codecs.em.settings import resolve_settings
from dmvc_torch.codecs.em.tile import TileDecoder
from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.options import DecodeOptions
from dmvc_torch.codecs.references import as_reference
from dmvc_torch.errors import DmvcError
from dmvc_torch.sideinfo.candidates import Candidates
from dmvc_torch.sideinfo.posterior import normalise
from dmvc_torch.sideinfo.search import narrow_window, wide_windows
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import dct

MODEL, ORACLE_MODEL = "em-1", "em-1-oracle"
_ORACLE_SCALE = 6.0  # a typical Laplacian scale of the lowest bands


def build_model(layout: Layout, inputs: StreamInput, pictures: list[Tensor], **given: Any) -> Model:
    options, receipt = DecodeOptions(**given), inputs.stream.receipt
    name = MODEL if options.oracle is None else ORACLE_MODEL
    if receipt is not None and receipt.model != name:
        raise DmvcError(
            f"the stream was received {'with' if receipt.model == ORACLE_MODEL else 'without'} the disparity oracle, "
            f"by the decoder model {receipt.model}, and decodes only that way"
        )
    settings = resolve_settings(options, receipt, len(pictures), layout.width, inputs.device)
    references = [to_planes(reference.float()) for reference in pictures]
    original = None
    if options.oracle is not None:
        if not references:
            raise DmvcError("the disparity oracle needs a reference")
        picture = as_reference(options.oracle, "the oracle's original", inputs.stream.header.shape, inputs.device)
        original = to_planes(picture.float())[LUMA]
        if not settings.search:
            settings = replace(settings, search=tuple(_oracle_span(layout, original, r[LUMA]) for r in references))
    return Model(name, partial(TileDecoder, layout, references, settings, original), settings.stored())


def _oracle_span(layout: Layout, original: Tensor, reference: Tensor) -> tuple[int, int]:
    """The horizontal range of the best matches, judged on the lowest bands."""
    bands = slice(0, 10)
    window = wide_windows(layout.width, layout.height)[0]
    posterior = original.new_empty(window.shape[1], layout.whole.rows, layout.whole.columns)
    for tile in layout.tiles:
        candidates = Candidates(reference, tile, window, bands.stop).coefficients(bands)
        error = (candidates - dct(tile.of_pixels(original))[:, bands, None]).abs().sum((0, 1))
        tile.of_blocks(posterior).copy_(normalise(-error / _ORACLE_SCALE))
    return narrow_window(window, posterior).x


prepare_picture = partial(prepare_blocks, SCHEME, build_model)
decode_batch = partial(decode_pictures, lambda models: partial(SequentialModels, models))
