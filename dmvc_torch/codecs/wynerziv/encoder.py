"""The camera: transform, quantise, and compute parity. It knows of no reference and no prior."""

import torch
from torch import Tensor

from dmvc_torch.codecs.wynerziv.layout import Layout, Scheme, region_of
from dmvc_torch.codecs.wynerziv.words import Indices, check_indices, code_for, family_for, planes_needed, to_bits
from dmvc_torch.formats.container import EMPTY_WORD, Header, StoredWord, Stream
from dmvc_torch.ldpc import protect
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import dct


@torch.no_grad()
def encode_picture(picture: Tensor, scheme: Scheme, quality: int) -> Stream:
    """The buffer of a uint8 picture [1 or 3, H, W]."""
    channels, height, width = picture.shape
    layout = Layout(scheme, width, height, channels == 3, quality)
    planes = to_planes(picture.float())
    words, index_check = [], 0
    for tile in layout.tiles:
        indices = [
            quantiser.quantise(dct(region_of(tile, component).of_pixels(planes[component]))).short().cpu()
            for component, quantiser in enumerate(layout.quantisers)
        ]
        for stage in layout.stages:
            part = stage.take(indices[stage.component]).numpy()
            index_check = check_indices(part, index_check)
            words.append(encode_word(part, planes_needed(part), family_for(part)))
    return Stream(Header(scheme.name, width, height, channels == 3, quality, index_check), tuple(words))


def encode_word(indices: Indices, planes: int, family: int) -> StoredWord:
    if not planes or not indices.size:
        return EMPTY_WORD
    held = protect(code_for(indices.size * planes, family), torch.from_numpy(to_bits(indices, planes)))
    return StoredWord(planes, held.crc, held.parity, held.plain, family)
