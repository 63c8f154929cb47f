"""A panorama that waits to be decoded, with its stream checked."""

from collections.abc import Hashable
from dataclasses import dataclass

import torch

from dmvc_torch.codecs.geometric import AtomSection
from dmvc_torch.codecs.geometric.cosets import Cosets
from dmvc_torch.codecs.geometric.dictionaries import dictionary_for
from dmvc_torch.codecs.geometric.model import NAME
from dmvc_torch.codecs.geometric.pairing import MOST_PAIRED
from dmvc_torch.codecs.geometric.rig import pose_settings, settings_poses
from dmvc_torch.codecs.geometric.syntax import WITHHELD, AtomFields, read_fields, stage_cosets
from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.poses import is_panorama
from dmvc_torch.codecs.references import References
from dmvc_torch.devices import require_float64
from dmvc_torch.errors import damaged
from dmvc_torch.exchange.channel import method_for, require_words, short_crc_bits
from dmvc_torch.sphere.dictionary import Dictionary
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.streams.stream import Receipt, Stream

_PER_PRODUCT, _PER_MEMBER, _PER_PIXEL = 24, 32, 4  # bytes


@dataclass(frozen=True)
class PanoramaJob:
    stream: Stream
    section: AtomSection
    fields: AtomFields
    stages: list[tuple[slice, Cosets]]
    withheld: list[int]  # atoms of each stage
    references: References
    settings: tuple[int, ...]  # the poses, as a receipt holds them
    poses: list[Pose]
    dictionary: Dictionary
    device: torch.device

    @staticmethod
    def of(inputs: StreamInput, references: References, poses: list[Pose], given: object) -> "PanoramaJob":
        """A received stream holds its poses, so it may come with none. given: the caller's dictionary."""
        stream, section = inputs.stream, inputs.stream.section
        assert isinstance(section, AtomSection)
        require_float64(inputs.device, "the geometric codec")
        dictionary = dictionary_for(section.dictionary, given)
        _require_header(stream, section)
        settings = pose_settings(poses, len(references.pictures), stream.receipt)
        fields, stages = read_fields(section, dictionary, stream.header.shape[0]), stage_cosets(section, dictionary)
        withheld = [int((fields.members[stage] == WITHHELD).sum()) for stage, _ in stages]
        require_words(stream, [] if section.complete else withheld)
        for word, (_, cosets), count in zip(stream.words, stages, withheld, strict=False):
            if word.planes != cosets.planes * bool(count):
                raise damaged("a word does not have the bit planes of its cosets")
        poses = settings_poses(settings)
        return PanoramaJob(
            stream, section, fields, stages, withheld, references, settings, poses, dictionary, inputs.device
        )

    @property
    def kind(self) -> Hashable:
        """Panoramas of one kind share the dictionary's table and the sweeps over it."""
        section, channels = self.section, self.stream.header.shape[0]
        return NAME, section.dictionary, section.rows, channels, len(self.stages), self._paired, self.device

    @property
    def _paired(self) -> int:
        """The atoms that are sought in each reference; -1 without one."""
        return min(MOST_PAIRED, self.section.count) if self.poses else -1

    @property
    def receipt(self) -> Receipt:
        crc_bits, method = short_crc_bits(len(self.stream.words)), method_for(bool(self.stream.remote))
        return Receipt(NAME, crc_bits, self.references.fingerprints, self.settings, method=method)

    def memory(self) -> tuple[int, int]:
        """Estimate the bytes that the picture takes while its batch is decoded, and while it waits for that."""
        (channels, height, width), views = self.stream.header.shape, len(self.poses)
        products = views * channels * self.dictionary.forms * self.section.rows**2
        members = max(((stage.stop - stage.start) * 2**cosets.planes for stage, cosets in self.stages), default=0)
        held = _PER_PIXEL * channels * height * width * (1 + views)
        return _PER_PRODUCT * products + _PER_MEMBER * members + 16 * self.section.count**2 + held, held


def _require_header(stream: Stream, section: AtomSection) -> None:
    _, height, width = stream.header.shape
    if not is_panorama(height, width) or section.rows > height:
        raise damaged(f"{width}x{height} is no panorama of {section.rows} rows")
    if stream.receipt is not None and (stream.receipt.model != NAME or section.complete):
        raise damaged(f"its decoder model {stream.receipt.model} is not one for its codec")
