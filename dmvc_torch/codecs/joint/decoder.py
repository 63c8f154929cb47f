"""A joint stream and its reference into a picture."""

import torch
from torch import Tensor

from dmvc_torch.codecs.inputs import fingerprint
from dmvc_torch.codecs.joint.prediction import as_samples, checksum, predict, rounded
from dmvc_torch.codecs.joint.residual_syntax import code_indices
from dmvc_torch.codecs.joint.tone import code_tone
from dmvc_torch.codecs.joint.tree_syntax import code_tree
from dmvc_torch.codecs.results import DecodeResult
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import pack
from dmvc_torch.formats.entropy import RangeCoder
from dmvc_torch.formats.stream import Stream, damaged
from dmvc_torch.transform.colour import from_planes
from dmvc_torch.transform.dct import blocks_along, inverse_dct
from dmvc_torch.transform.resampling import pool


@torch.no_grad()
def decode_joint(stream: Stream, reference: Tensor, name: str) -> DecodeResult:
    """reference: uint8, with the stream's shape."""
    header, section, device = stream.header, stream.tree, reference.device
    assert section is not None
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
