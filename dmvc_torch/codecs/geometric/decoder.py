"""The decoder's loop: for each stage, infer the atoms from the references, verify them, and warp again."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.codecs.geometric.dictionaries import SHIPPED, UNIFORM, dictionary_hash, load_dictionary
from dmvc_torch.codecs.geometric.model import NAME, Model
from dmvc_torch.codecs.geometric.outline import WITHHELD, check_atoms, read_outline, stage_cosets
from dmvc_torch.codecs.geometric.output import by_block, draw
from dmvc_torch.codecs.geometric.panoramas import is_panorama
from dmvc_torch.codecs.geometric.rig import pose_settings, settings_poses
from dmvc_torch.codecs.inputs import require_float64
from dmvc_torch.codecs.results import DecodeResult, Step
from dmvc_torch.codecs.wynerziv.exchange import bits_sent, exchange, require_words
from dmvc_torch.codecs.wynerziv.words import SymbolNodes, code_for, to_indices
from dmvc_torch.errors import DmvcError
from dmvc_torch.formats.container import pack
from dmvc_torch.formats.stream import AtomSection, Receipt, StoredWord, Stream, damaged
from dmvc_torch.ldpc import Word, recover
from dmvc_torch.ldpc.attempt import Effort
from dmvc_torch.ldpc.dialogue import Pace
from dmvc_torch.ldpc.feedback import ParitySource
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.epipolar import Pose

# A member's bits hang together, so they need to hear of each other every few iterations.
_PACE = Pace(0.9, ((0.0, 0.03),), Effort(iterations=2, sure=30, gain=0.01, patience=6, damping=0.2, quiet=math.inf))


@dataclass(frozen=True)
class PanoramaJob:
    """One stream to decode."""

    stream: Stream
    dictionary: Dictionary
    references: list[Tensor]  # uint8, with the stream's size and channels, in the order of the fingerprints
    fingerprints: tuple[int, ...]
    poses: list[Pose]  # one for each reference, or none if a received stream holds them
    device: torch.device
    on_step: Callable[[Step], None] | None = None


@torch.no_grad()
def decode_panorama(job: PanoramaJob) -> DecodeResult:
    stream, section = job.stream, job.stream.atoms
    assert section is not None
    require_float64(job.device, "the geometric codec")
    _require_dictionary(section, job.dictionary)
    _require_header(stream, section)
    settings = pose_settings(job.poses, len(job.references), stream.receipt)
    outline = read_outline(section, job.dictionary, stream.header.shape[0])
    stages = stage_cosets(section, job.dictionary)
    withheld = [int((outline.members[stage] == WITHHELD).sum()) for stage, _ in stages]
    require_words(stream, [] if section.independent else withheld)
    for word, (_, cosets), count in zip(stream.words, stages, withheld, strict=False):
        if word.planes != cosets.planes * bool(count):
            raise damaged("a word does not have the bit planes of its cosets")
    views = list(zip(job.references, settings_poses(settings), strict=True))

    def decode_stages(source: ParitySource, careful: bool) -> Model | None:
        model = Model(outline, job.dictionary, section.rows, views, job.device)
        for number, (stage, cosets) in enumerate(stages):
            members, bits, ideal_bits = model.number[:0], 0, 0.0
            if withheld[number]:
                probabilities = model.side_information(stage, cosets)
                members = _decode_word(stream.words[number], number, probabilities, source)
                bits = bits_sent(stream, source, number)
                ideal_bits = float(-probabilities.gather(1, members[:, None]).log2().sum())
            model.update(stage, cosets, members)
            if job.on_step is not None:
                job.on_step(Step(number + 1, len(stages), f"atoms up to {stage.stop}", bits, ideal_bits, []))
        return model if check_atoms(model.number) == stream.header.index_check else None

    done = exchange([stream], lambda crc_bits: Receipt(NAME, crc_bits, job.fingerprints, settings), decode_stages)
    _, height, width = stream.header.shape
    image = draw(done.decoded, outline, job.references, height, width)
    return DecodeResult(image, pack(done.received[0]), done.requests, *by_block(done.decoded, height, width))


def _require_header(stream: Stream, section: AtomSection) -> None:
    _, height, width = stream.header.shape
    if not is_panorama(height, width) or section.rows > height:
        raise damaged(f"{width}x{height} is no panorama of {section.rows} rows")
    if stream.receipt is not None and (stream.receipt.model != NAME or section.independent):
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
    return to_indices(recover({number: word}, source, _PACE, retrace=True)[number], stored.planes) % size
