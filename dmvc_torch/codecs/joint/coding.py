"""A picture into a joint stream, and back."""

import torch
from torch import Tensor

from dmvc_torch.codecs.inputs import fingerprint
from dmvc_torch.codecs.joint.methods import Method, choose_tree
from dmvc_torch.codecs.joint.prediction import GAIN_UNIT, Tone, as_samples, checksum, predict, rounded
from dmvc_torch.codecs.joint.residual_syntax import code_indices
from dmvc_torch.codecs.joint.tree_syntax import code_tree
from dmvc_torch.codecs.joint.window import Window, best_blocks, find_window, mismatch
from dmvc_torch.codecs.results import DecodeResult
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import JOINT, Header, Stream, TreeSection, damaged, pack
from dmvc_torch.formats.entropy import RangeCoder
from dmvc_torch.mrf.compensation import Samples
from dmvc_torch.mrf.quadtree import Quadtree, doubled
from dmvc_torch.transform.colour import MID_GREY, from_planes, to_planes
from dmvc_torch.transform.dct import blocks_along, dct, inverse_dct, pad_to_blocks
from dmvc_torch.transform.quantiser import flat_step, index_of
from dmvc_torch.transform.resampling import pool

_MOST_GAIN, _OFFSETS = 4 * GAIN_UNIT, 512
_OTHER_EXPOSURE = 4.0  # grey levels between the pictures' means
_CHROMA_STEP = 0.75  # of luma's
# Found on the training scenes. A block's indices are dropped unless each lowers its error by so many squared steps.
_ROUNDING, _WORTH_AN_INDEX, _WORTH_A_BLOCK = 0.33, 0.46, 0.19


@torch.no_grad()
def encode_joint(picture: Tensor, reference: Tensor, quality: int, method: Method, window: Window | None) -> Stream:
    """Both are uint8 [C, H, W]."""
    (channels, height, width), coder = picture.shape, RangeCoder()
    target, samples = as_samples(picture), as_samples(reference)
    chosen = _tree_for(target[0][0], samples[0][0], quality, method, window)
    tree = _on(picture.device, code_tree(coder, chosen, (height, width)))
    tones = []
    for component, (planes, others) in enumerate(zip(target, samples, strict=True)):
        matched = ~doubled(tree.intra, side := 4 >> component)[: planes.shape[1], : planes.shape[2]]
        for plane, seen in zip(planes, (Samples(each).predict(tree, False, side) for each in others), strict=True):
            tones.append(_code_tone(coder, _tone(plane[matched], seen[: len(plane), : plane.shape[1]][matched])))
    checked = []
    for component, (planes, prediction) in enumerate(
        zip(to_planes(picture.float()), predict(samples, tones, tree, method.overlap), strict=True)
    ):
        indices = _quantised(
            dct(pad_to_blocks(planes) - prediction.pixels) / _step(quality, component), prediction.intra
        )
        code_indices(coder, indices.cpu().numpy(), prediction.texture(quality), prediction.intra.cpu().numpy())
        checked += [prediction.pixels.cpu().numpy(), indices.cpu().numpy()]
    section = TreeSection(method.overlap, fingerprint([reference.cpu().numpy()]), coder.to_bytes())
    return Stream(Header(JOINT, width, height, channels == 3, quality, checksum(checked)), (), tree=section)


@torch.no_grad()
def decode_joint(stream: Stream, reference: Tensor, name: str) -> DecodeResult:
    header, section, device = stream.header, stream.tree, reference.device
    assert section is not None
    if fingerprint([reference.cpu().numpy()]) != section.reference:
        raise DmvcError(f"{name} is not the one that the stream was encoded with")
    coder = RangeCoder(section.coded)
    tree = _on(device, code_tree(coder, None, (header.height, header.width)))
    tones, planes, checked = [_code_tone(coder, None) for _ in reference], [], []
    for component, prediction in enumerate(predict(as_samples(reference), tones, tree, section.overlap)):
        indices = code_indices(coder, None, prediction.texture(header.quality), prediction.intra.cpu().numpy())
        residual = inverse_dct(torch.from_numpy(indices).to(device).double() * _step(header.quality, component))
        planes.append(
            (prediction.pixels + residual)[:, : -(-header.height >> component), : -(-header.width >> component)]
        )
        checked += [prediction.pixels.cpu().numpy(), indices]
    if checksum(checked) != header.index_check:
        raise damaged("its prediction and indices do not have their checksum, unless the reference is another")
    blocks = ..., slice(blocks_along(header.height)), slice(blocks_along(header.width))
    shifts, matched = (pool(each[None], 2)[blocks] for each in (tree.vectors, (~tree.intra).float()))
    return DecodeResult(rounded(from_planes(planes)), pack(stream), 0, shifts, matched, tree)


def _tree_for(target: Tensor, reference: Tensor, quality: int, method: Method, window: Window | None) -> Quadtree:
    """Pictures whose means differ may have another exposure, or just other things in view. The matches tell."""
    options = [reference]
    if abs(target.float().mean() - reference.float().mean()) > _OTHER_EXPOSURE:
        options.append(_tone(target, reference)(reference))
    window = window or find_window(target.float(), options[-1].float(), method.across)
    if len(options) > 1:
        options.sort(key=lambda each: mismatch(best_blocks(target.float(), each.float(), window)))
    return choose_tree(target, options[0], window, flat_step(quality), method)


def _on(device: torch.device, tree: Quadtree) -> Quadtree:
    return Quadtree(tree.side.to(device), tree.vectors.to(device), tree.intra.to(device))


def _step(quality: int, component: int) -> float:
    return flat_step(quality) * _CHROMA_STEP**component


def _tone(target: Tensor, reference: Tensor) -> Tone:
    """The one that gives the reference's pixels the target's mean and spread."""
    if not target.numel():
        return Tone()
    (spread, mean), (other_spread, other_mean) = (
        torch.std_mean(each.float() - MID_GREY, correction=0) for each in (target, reference)
    )
    gain = min(round(float(GAIN_UNIT * (spread + 1) / (other_spread + 1))), _MOST_GAIN - 1)
    return Tone(gain, min(max(round(float(mean - other_mean * gain / GAIN_UNIT)), -_OFFSETS // 2), _OFFSETS // 2 - 1))


def _code_tone(coder: RangeCoder, tone: Tone | None) -> Tone:
    gain, offset = (tone.gain, tone.offset + _OFFSETS // 2) if tone else (None, None)
    return Tone(coder.uniform(gain, _MOST_GAIN), coder.uniform(offset, _OFFSETS) - _OFFSETS // 2)


def _quantised(in_steps: Tensor, intra: Tensor) -> Tensor:
    indices = index_of(in_steps, in_steps.new_tensor(_ROUNDING))
    gain = (in_steps.square() - (in_steps - indices).square()).sum(1, keepdim=True)
    indices *= gain > _WORTH_A_BLOCK + _WORTH_AN_INDEX * (indices != 0).sum(1, keepdim=True)
    indices[:, 0] = torch.where(intra, in_steps[:, 0].round(), indices[:, 0])
    return indices.long()
