"""The right camera: it parses its H.264, and keeps parity for the vectors and the residual."""

import itertools
import zlib
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from dmvc_torch.codecs.clip_inputs import ClipInput
from dmvc_torch.codecs.multiterminal import ALL, CODEC, NOTHING, VECTORS, SyntaxSection
from dmvc_torch.codecs.multiterminal.h264 import stream
from dmvc_torch.codecs.multiterminal.h264.macroblocks import Withheld
from dmvc_torch.codecs.multiterminal.h264.outline import SyntaxCoder
from dmvc_torch.codecs.multiterminal.h264.player import Player
from dmvc_torch.codecs.multiterminal.h264.source import CodedClip
from dmvc_torch.codecs.multiterminal.h264.syntax import Picture
from dmvc_torch.codecs.multiterminal.h264.vectors import vectors_of
from dmvc_torch.codecs.multiterminal.inputs import as_h264
from dmvc_torch.codecs.multiterminal.layout import RESIDUAL_STAGES, Layout, luma_indices
from dmvc_torch.codecs.options import DEFAULT_QUALITY
from dmvc_torch.errors import DmvcError
from dmvc_torch.exchange.binarisation import Indices, planes_between
from dmvc_torch.exchange.families import family_for
from dmvc_torch.exchange.nodes import encode_words
from dmvc_torch.media.limits import MOST_FRAMES
from dmvc_torch.streams.clip_container import ClipHeader, pack_group, pack_header, pack_record
from dmvc_torch.streams.declaration import MAX_PLANES
from dmvc_torch.streams.stream import Header, StoredWord, Stream

_VECTOR_FAMILY = 0
# Below these, the words' CRCs and counts cost more than side information saves.
_FEWEST_VECTORS, _FEWEST_INDICES = 24, 100


def encode_clip(clip: ClipInput, file: BinaryIO, independent: bool = False, vectors_only: bool = False) -> None:
    if independent and vectors_only:
        raise DmvcError("the options --independent and --vectors-only exclude each other")
    with as_h264(clip) as camera:
        _write(camera, NOTHING if independent else VECTORS if vectors_only else ALL, file)


def _write(camera: CodedClip, variant: str, file: BinaryIO) -> None:
    """Write the stream. The header is written again at the end, with the number of frames."""
    name, pictures = camera.name, stream.parse(camera.chunks, camera.name)
    first, syntax, player = next(pictures), SyntaxCoder(), Player()
    if not first.slices[0].is_idr:
        raise DmvcError(f"{name} does not begin with an IDR frame, so its beginning is missing")
    channels, height, width = camera.shape or (3, *first.geometry.size[::-1])
    frame = Header(CODEC, width, height, channels == 3, DEFAULT_QUALITY, 0)
    header = ClipHeader(frame, 0, 1, camera.playback, variant, parameter_sets=camera.display.to_bytes())
    file.write(pack_header(header))
    for number, picture in enumerate(itertools.chain([first], pictures)):
        if number == MOST_FRAMES:
            raise DmvcError(f"the clip has more than {MOST_FRAMES} frames")
        if player.decode(picture.parsed_from) is None:  # the decoder will need every frame
            raise DmvcError(f"{name} is damaged at frame {number}, or shows its frames in another order than it stores")
        withheld, words = (Withheld(), []) if variant == NOTHING else _withhold(picture, variant == ALL)
        checked = replace(frame, index_check=zlib.crc32(picture.parsed_from))
        section = SyntaxSection(syntax.write(picture, withheld))
        file.write(pack_record(number, pack_group(Stream(checked, (*words,), section=section))))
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
