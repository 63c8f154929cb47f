"""The right camera: it takes its H.264 apart, and keeps parity for what the decoder can foresee."""

import itertools
import zlib
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from dmvc_torch.codecs.multiterminal.inputs import CameraInput
from dmvc_torch.codecs.multiterminal.layout import RESIDUAL_STAGES, Layout, luma_indices
from dmvc_torch.codecs.wynerziv.encoder import encode_words
from dmvc_torch.codecs.wynerziv.words import Indices, family_for, planes_between
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.avc import stream
from dmvc_torch.formats.avc.macroblocks import Withheld
from dmvc_torch.formats.avc.outline import Outlines
from dmvc_torch.formats.avc.syntax import Picture
from dmvc_torch.formats.avc.vectors import vectors_of
from dmvc_torch.formats.clip_container import ALL, NOTHING, ClipHeader, pack_group, pack_header, pack_record
from dmvc_torch.formats.h264 import Player
from dmvc_torch.formats.limits import MOST_FRAMES
from dmvc_torch.formats.stream import DEFAULT_QUALITY, MAX_PLANES, MULTITERMINAL, Header, StoredWord, Stream

_VECTOR_FAMILY = 0
# Below these, the words' CRCs and counts cost more than side information saves.
_FEWEST_VECTORS, _FEWEST_INDICES = 24, 100


def write_camera(camera: CameraInput, variant: str, file: BinaryIO) -> None:
    """The file must be able to seek."""
    name, pictures = camera.clip.name, stream.parse(camera.clip.chunks, camera.clip.name)
    first, outlines, player = next(pictures), Outlines(), Player()
    if not first.slices[0].is_idr:
        raise DmvcError(f"{name} does not begin with an IDR frame, so its beginning is missing")
    channels, height, width = camera.shape or (3, *first.geometry.size[::-1])
    frame = Header(MULTITERMINAL, width, height, channels == 3, DEFAULT_QUALITY, 0)
    file.write(pack_header(header := ClipHeader(frame, 0, 1, camera.clip.playback, variant)))
    for number, picture in enumerate(itertools.chain([first], pictures)):
        if number == MOST_FRAMES:
            raise DmvcError(f"the clip has more than {MOST_FRAMES} frames")
        if player.decode(picture.parsed_from) is None:  # the decoder will need every frame
            raise DmvcError(f"{name} is damaged at frame {number}, or shows its frames in another order than it stores")
        withheld, words = (Withheld(), []) if variant == NOTHING else _withhold(picture, variant == ALL)
        checked = replace(frame, index_check=zlib.crc32(picture.parsed_from))
        file.write(
            pack_record(number, pack_group(Stream(checked, (*words,), outline=outlines.write(picture, withheld))))
        )
    file.seek(0)
    file.write(pack_header(replace(header, count=number + 1)))


def _withhold(picture: Picture, with_residual: bool) -> tuple[Withheld, list[StoredWord]]:
    layout = Layout.of(picture)
    vectors, indices = np.array(vectors_of(picture, layout.partitions)), luma_indices(picture).reshape(16, -1)
    coded = indices[:, layout.coded.ravel()]
    withheld = Withheld(
        len(layout.sent) >= _FEWEST_VECTORS and _planes(vectors) <= MAX_PLANES,
        with_residual and int(np.count_nonzero(coded)) >= _FEWEST_INDICES and _planes(coded) <= MAX_PLANES,
    )
    words = []
    if withheld.vectors:
        words += [_word(vectors[each], _VECTOR_FAMILY) for stage in layout.vector_words() for each in stage]
    if withheld.residual:
        parts = (indices[bands, blocks] for bands in RESIDUAL_STAGES for blocks in layout.residual_words())
        words += [_word(each, family_for(each)) for each in parts]
    return withheld, words


def _word(values: Indices, family: int) -> StoredWord:
    return encode_words(values.astype(np.int16).reshape(1, -1), _planes(values), family)[0]


def _planes(values: Indices) -> int:
    return planes_between(int(values.min()), int(values.max()))
