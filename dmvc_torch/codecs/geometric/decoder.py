"""The decoder's loop: for each stage, infer the atoms from the references, verify them, and warp again."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric import AtomSection
from dmvc_torch.codecs.geometric.dictionaries import SHIPPED, UNIFORM, as_dictionary, dictionary_hash, load_dictionary
from dmvc_torch.codecs.geometric.model import NAME, Model
from dmvc_torch.codecs.geometric.output import by_block, draw
from dmvc_torch.codecs.geometric.rig import pose_settings, settings_poses
from dmvc_torch.codecs.geometric.syntax import WITHHELD, check_atoms, read_fields, stage_cosets
from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.poses import as_poses, is_panorama, require_poses
from dmvc_torch.codecs.references import References
from dmvc_torch.codecs.results import DecodeResult, OnStep, PictureDecoder, Step
from dmvc_torch.codecs.wynerziv.exchange import bits_sent, exchange, require_words
from dmvc_torch.codecs.wynerziv.words import SymbolNodes, code_for, to_indices
from dmvc_torch.devices import require_float64
from dmvc_torch.errors import DmvcError, damaged, notice
from dmvc_torch.ldpc import Word, recover
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.ldpc.layered_decoder import LayeredPolicy
from dmvc_torch.ldpc.rate_control import RequestPolicy
from dmvc_torch.ldpc.word_decoder import IterationPolicy
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.streams.container import pack
from dmvc_torch.streams.stream import Receipt, StoredWord, Stream

# A member's bits hang together, so they need to hear of each other every few iterations.
_POLICY = RequestPolicy(
    0.9,
    ((0.0, 0.03),),
    IterationPolicy(iterations=2, active_below=30, gain=0.01, patience=6, damping=0.2, quiet=math.inf),
    layered=LayeredPolicy(1, frozen_from=30, idle_from=30, progress=0.01, patience=6, damping=0.2, rounds=200),
)


def prepare_picture(inputs: StreamInput, pose: object = None, dictionary: object = None) -> PictureDecoder:
    poses, count = as_poses(pose), len(inputs.references)
    if inputs.stream.form == "complete":
        if count or poses:
            notice("the stream was coded independently, so no reference or pose was used")
        inputs, poses = replace(inputs, references=[]), []
    require_poses(poses, count)
    references = References.of(inputs)
    poses = poses and [poses[place] for place in references.order]
    return PictureDecoder(partial(_decode, inputs, references, poses, as_dictionary(dictionary)), references.order)


@torch.no_grad()
def _decode(
    inputs: StreamInput, references: References, poses: list[Pose], dictionary: Dictionary, on_step: OnStep | None
) -> DecodeResult:
    """Decode stage by stage. A received stream holds its poses, so it may come with none."""
    stream, section = inputs.stream, inputs.stream.section
    assert isinstance(section, AtomSection)
    require_float64(inputs.device, "the geometric codec")
    _require_dictionary(section, dictionary)
    _require_header(stream, section)
    settings = pose_settings(poses, len(references.pictures), stream.receipt)
    fields = read_fields(section, dictionary, stream.header.shape[0])
    stages = stage_cosets(section, dictionary)
    withheld = [int((fields.members[stage] == WITHHELD).sum()) for stage, _ in stages]
    require_words(stream, [] if section.complete else withheld)
    for word, (_, cosets), count in zip(stream.words, stages, withheld, strict=False):
        if word.planes != cosets.planes * bool(count):
            raise damaged("a word does not have the bit planes of its cosets")
    views = list(zip(references.pictures, settings_poses(settings), strict=True))

    def decode_stages(source: ParitySource, careful: bool) -> Model | None:
        model = Model(fields, dictionary, section.rows, views, inputs.device)
        for number, (stage, cosets) in enumerate(stages):
            members, bits, ideal_bits = model.number[:0], 0, 0.0
            if withheld[number]:
                probabilities = model.side_information(stage, cosets)
                members = _decode_word(stream.words[number], number, probabilities, source)
                bits = bits_sent(stream, source, number)
                ideal_bits = float(-probabilities.gather(1, members[:, None]).log2().sum())
            model.update(stage, cosets, members)
            if on_step is not None:
                on_step(Step(number + 1, len(stages), f"atoms up to {stage.stop}", bits, ideal_bits, []))
        return model if check_atoms(model.number) == stream.header.index_check else None

    done = exchange(
        [stream], lambda crc_bits: Receipt(NAME, crc_bits, references.fingerprints, settings), decode_stages
    )
    _, height, width = stream.header.shape
    image = draw(done.decoded, fields, references.pictures, height, width)
    return DecodeResult(image, pack(done.received[0]), done.requests, *by_block(done.decoded, height, width))


def _require_header(stream: Stream, section: AtomSection) -> None:
    _, height, width = stream.header.shape
    if not is_panorama(height, width) or section.rows > height:
        raise damaged(f"{width}x{height} is no panorama of {section.rows} rows")
    if stream.receipt is not None and (stream.receipt.model != NAME or section.complete):
        raise damaged(f"its decoder model {stream.receipt.model} is not one for its codec")


def _require_dictionary(section: AtomSection, dictionary: Dictionary) -> None:
    if dictionary_hash(dictionary) != section.dictionary:
        known = (name for name in (SHIPPED, UNIFORM) if dictionary_hash(load_dictionary(name)) == section.dictionary)
        name = next(known, f"{section.dictionary:06x}")
        raise DmvcError(f"the stream was encoded with another dictionary, {name}; give that one with --dictionary")


def _decode_word(stored: StoredWord, number: int, probabilities: Tensor, source: ParitySource) -> Tensor:
    """The members [atoms], by their probabilities [atoms, 2**planes]."""
    count, size = probabilities.shape
    nodes = SymbolNodes(probabilities.roll(size // 2, 1), stored.planes)  # it takes indices with a sign
    entropy = float(torch.special.entr(probabilities).sum()) / math.log(2)
    word = Word(code_for(count * stored.planes, stored.family), nodes, entropy)
    # In float64 every machine takes the live decoder's path, so a replay starts with that.
    return to_indices(recover({number: word}, source, _POLICY, retrace=True)[number], stored.planes) % size
