"""The `joint` decoder: it predicts the picture from its reference, and adds the residual."""

import torch
from torch import Tensor

from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.joint import TreeSection
from dmvc_torch.codecs.joint.prediction import as_samples, checksum, only_reference, predict, rounded
from dmvc_torch.codecs.joint.residual_syntax import code_indices
from dmvc_torch.codecs.joint.tone import code_tone
from dmvc_torch.codecs.joint.tree_syntax import code_tree
from dmvc_torch.codecs.references import fingerprint
from dmvc_torch.codecs.results import DecodeResult, PictureDecoder
from dmvc_torch.errors import DmvcError, damaged
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.entropy import RangeCoder
from dmvc_torch.streams.stream import Stream
from dmvc_torch.transform.colour import from_planes
from dmvc_torch.transform.dct import blocks_along, inverse_dct
from dmvc_torch.transform.resampling import pool


def prepare_picture(inputs: StreamInput) -> PictureDecoder:
    reference, name = only_reference(inputs.references, "decoder", inputs.stream.header.shape, inputs.device)
    return PictureDecoder(lambda _: decode_joint(inputs.stream, reference, name), [0])


@torch.no_grad()
def decode_joint(stream: Stream, reference: Tensor, name: str) -> DecodeResult:
    """Decode a stream with its reference, which is uint8 and has the stream's shape."""
    header, section, device = stream.header, stream.section, reference.device
    assert isinstance(section, TreeSection)
    if fingerprint([reference.cpu().numpy()]) != section.reference:
        raise DmvcError(f"{name} is not the one that the stream was encoded with")
    coder, samples = RangeCoder(section.coded), as_samples(reference)
    tree = code_tree(coder, None, (header.height, header.width), device)
    predictions = predict(samples, [code_tone(coder, None) for _ in reference], tree, section.overlap, header.quality)
    indices = [code_indices(coder, None, *each.hints()) for each in predictions]
    if checksum(predictions, indices) != header.index_check:
        raise damaged("its prediction and indices do not have their checksum, unless the reference is another")
    planes = []
    for prediction, own, like in zip(predictions, indices, samples, strict=True):
        residual = inverse_dct(torch.from_numpy(own).to(device, torch.float64) * prediction.step)
        planes.append((prediction.pixels + residual)[:, : like.shape[1], : like.shape[2]])
    blocks = ..., slice(blocks_along(header.height)), slice(blocks_along(header.width))
    shifts, matched = (pool(each[None], 2)[blocks] for each in (tree.vectors, (~tree.intra).float()))
    return DecodeResult(rounded(from_planes(planes)), pack(stream), 0, shifts, matched, tree)
