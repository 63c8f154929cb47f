"""The encoder that sees both views."""

from dataclasses import replace

import torch
from torch import Tensor

from dmvc_torch.codecs.camera_inputs import PictureInput
from dmvc_torch.codecs.inputs import as_list
from dmvc_torch.codecs.joint import TreeSection
from dmvc_torch.codecs.joint.methods import Method, as_method, choose_tree
from dmvc_torch.codecs.joint.prediction import Prediction, as_samples, checksum, only_reference, predict
from dmvc_torch.codecs.joint.residual_syntax import code_indices
from dmvc_torch.codecs.joint.tone import Tone, code_tone
from dmvc_torch.codecs.joint.tree_syntax import code_tree
from dmvc_torch.codecs.joint.window import as_window, best_blocks, find_window, mismatch
from dmvc_torch.codecs.references import fingerprint
from dmvc_torch.mrf.compensation import Samples
from dmvc_torch.mrf.quadtree import CELL, Quadtree
from dmvc_torch.sideinfo.candidates import Window
from dmvc_torch.streams.entropy import RangeCoder
from dmvc_torch.streams.stream import Header, Stream
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import dct, pad_to_blocks
from dmvc_torch.transform.quantiser import flat_step, index_of
from dmvc_torch.transform.resampling import repeated

_OTHER_EXPOSURE = 4.0  # grey levels between the pictures' means
# Found on the training scenes. A block's indices are dropped unless each lowers its error by so many squared steps.
_ROUNDING, _WORTH_AN_INDEX, _WORTH_A_BLOCK = 0.33, 0.46, 0.19


def encode_picture(
    source: PictureInput,
    reference: object = None,
    method: str | None = None,
    search: object = None,
    block_size: int | None = None,
) -> Stream:
    picture, chosen = source.pixels, as_method(method, block_size)
    other, _ = only_reference(as_list(reference), "encoder", picture.shape, picture.device)
    window = None if search is None else as_window(search, picture.shape[1:])
    return encode_joint(picture, other, source.header, chosen, window)


@torch.no_grad()
def encode_joint(picture: Tensor, reference: Tensor, header: Header, method: Method, window: Window | None) -> Stream:
    """Encode a picture against its reference, both uint8 [C, H, W]."""
    (_, height, width), quality, coder = picture.shape, header.quality, RangeCoder()
    target, samples = as_samples(picture), as_samples(reference)
    chosen = _tree_for(target[0][0], samples[0][0], quality, method, window)
    tree = code_tree(coder, chosen, (height, width), picture.device)
    tones = [
        code_tone(coder, _tone_along(tree, plane, other, CELL >> component))
        for component, (planes, others) in enumerate(zip(target, samples, strict=True))
        for plane, other in zip(planes, others, strict=True)
    ]
    predictions = predict(samples, tones, tree, method.overlap, quality)
    indices = [_quantised(*each).cpu().numpy() for each in zip(to_planes(picture.float()), predictions, strict=True)]
    for own, prediction in zip(indices, predictions, strict=True):
        code_indices(coder, own, *prediction.hints())
    section = TreeSection(method.overlap, fingerprint([reference.cpu().numpy()]), coder.to_bytes())
    return Stream(replace(header, index_check=checksum(predictions, indices)), (), section=section)


def _tree_for(target: Tensor, reference: Tensor, quality: int, method: Method, window: Window | None) -> Quadtree:
    """Search the tree, with the reference as it is or at the target's exposure, whichever matches better."""
    options = [reference]
    if abs(target.float().mean() - reference.float().mean()) > _OTHER_EXPOSURE:
        options.append(Tone.between(target, reference)(reference))
    window = window or find_window(target.float(), options[-1].float(), method.across)
    searches = [(each, best_blocks(target.float(), each.float(), window)) for each in options]
    toned, best = min(searches, key=lambda search: mismatch(search[1]))
    return choose_tree(target, toned, window, best, flat_step(quality), method)


def _tone_along(tree: Quadtree, target: Tensor, reference: Tensor, side: int) -> Tone:
    """Fit the tone on the pixels that the tree matches. side: of a cell."""
    inside = slice(target.shape[0]), slice(target.shape[1])
    matched = ~repeated(tree.intra, side)[inside]
    return Tone.between(target[matched], Samples(reference).predict(tree, False, side)[inside][matched])


def _quantised(planes: Tensor, prediction: Prediction) -> Tensor:
    in_steps = dct(pad_to_blocks(planes) - prediction.pixels) / prediction.step
    indices = index_of(in_steps, in_steps.new_tensor(_ROUNDING))
    gain = (in_steps.square() - (in_steps - indices).square()).sum(1, keepdim=True)
    indices *= gain > _WORTH_A_BLOCK + _WORTH_AN_INDEX * (indices != 0).sum(1, keepdim=True)
    indices[:, 0] = torch.where(prediction.intra, in_steps[:, 0].round(), indices[:, 0])
    return indices.long()
