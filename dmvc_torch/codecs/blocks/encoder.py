"""The camera: transform, quantise, and compute parity. It knows of no reference and no prior."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dmvc_torch.codecs.blocks.layout import Layout, Scheme, region_of
from dmvc_torch.codecs.camera_inputs import PictureInput
from dmvc_torch.exchange.binarisation import Indices, check_indices, planes_between
from dmvc_torch.exchange.families import family_for
from dmvc_torch.exchange.nodes import encode_words
from dmvc_torch.streams.stream import EMPTY_WORD, Header, StoredWord, Stream
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import dct


def encode_blocks(scheme: Scheme, picture: PictureInput) -> Stream:
    """Encode a picture into its buffer. With a scheme bound, this is a block codec's `encode_picture`."""
    return encode_planes(to_planes(picture.pixels.float()), Layout.of(scheme, picture.header), picture.header)[0]


@torch.no_grad()
def encode_planes(planes: list[Tensor], layout: Layout, header: Header) -> list[Stream]:
    """Encode several streams at once, which is much faster for small frames.

    planes: by component, [streams * frames * channels, H, W].
    """
    count, transform = len(planes[0]) // layout.frames, partial(dct, pixel_domain=layout.scheme.pixel_domain)
    words, checks = [], [0] * count
    for tile in layout.tiles:
        indices = [
            quantiser.quantise(transform(region_of(tile, component).of_pixels(planes[component])), torch.int16)
            .cpu()
            .numpy()
            for component, quantiser in enumerate(layout.quantisers)
        ]
        for stage in layout.stages:
            part = indices[stage.component][:, stage.bands]  # `Stage.take`, without torch's cost per call
            if stage.stride > 1 or stage.after:
                part = part.reshape(*part.shape[:2], -1).take(stage.blocks(*part.shape[2:]), 2)
            part = part.reshape(count, -1)
            checks = list(map(check_indices, part, checks))
            words.append(_encode_stage(part))
    headers = (replace(header, quality=layout.quality, index_check=check) for check in checks)
    return [Stream(*each) for each in zip(headers, zip(*words, strict=True), strict=True)]


def _encode_stage(indices: Indices) -> list[StoredWord]:
    """Encode one word of each stream from indices [streams, symbols]. Words of one code go together."""
    planes = map(planes_between, indices.min(1, initial=0).tolist(), indices.max(1, initial=0).tolist())
    alike, words = defaultdict(list), [EMPTY_WORD] * len(indices)
    for row, code in enumerate(zip(planes, map(family_for, indices), strict=True)):
        alike[code].append(row)
    for code, rows in alike.items():
        for row, word in zip(rows, encode_words(indices if len(alike) == 1 else indices[rows], *code), strict=True):
            words[row] = word
    return words
