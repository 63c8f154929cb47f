"""Examples for the multiterminal priors: rendered stereo clips, coded by x264 and followed by the decoder."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.multiterminal.follower import Follower
from dmvc_torch.codecs.multiterminal.layout import Layout, Numbers, luma_indices
from dmvc_torch.formats.avc import stream
from dmvc_torch.formats.avc.macroblocks import Withheld
from dmvc_torch.formats.avc.syntax import Picture
from dmvc_torch.formats.avc.vectors import vectors_of
from dmvc_torch.formats.clip_container import Playback
from dmvc_torch.formats.h264 import Player, encode_baseline
from dmvc_torch.learning import augment
from dmvc_torch.learning.chance import Chance
from dmvc_torch.learning.drives import render_drive
from dmvc_torch.learning.footage import render_clip
from dmvc_torch.mrf.rig import Rig
from dmvc_torch.sideinfo.residual_prior import ResidualContext
from dmvc_torch.sideinfo.vector_prior import VectorContext

_SIZE, _FRAMES = (128, 288), 5
_DRIVES, _NO_LEFT, _OTHER_SCENE, _OTHER_QUALITY = 0.8, 0.1, 0.04, 0.3  # shares of the clips
_PRESETS = ("medium",) * 7 + ("slow", "fast", "veryfast", "ultrafast")


@dataclass
class FrameExample:
    """A `Supplier` that knows the truth, and notes what it was asked with."""

    original: Tensor  # uint8 [H, W]
    true_vectors: Tensor  # [partitions, 2]
    true_indices: Tensor  # [16, rows, columns]
    vector_stages: list[tuple[VectorContext, Tensor]] = field(default_factory=list)
    residual_stages: list[ResidualContext] = field(default_factory=list)  # the last is that of the restoration

    def vectors(self, context: VectorContext, words: list[Numbers]) -> Tensor:
        self.vector_stages.append((context, self.true_vectors[np.concatenate(words)]))
        return self.vector_stages[-1][1]

    def indices(self, context: ResidualContext, bands: slice, words: list[Numbers]) -> Tensor:
        self.residual_stages.append(context)
        return self.true_indices[bands, context.coded[0]]


def render_examples(read: Callable[[], Tensor], chance: Chance) -> list[FrameExample]:
    """One clip's, and those of its mirror image. read() gives a float picture [3, h, w]."""
    left, right = _render(read, chance)
    return [*_examples(left, right, chance), *_examples(right.flip(-1), left.flip(-1), chance)]


def _examples(left: Tensor, right: Tensor, chance: Chance) -> list[FrameExample]:
    qp = round(chance.triangular(16, 45, 32))
    tuning = {"preset": chance.choice(_PRESETS)} | ({"tune": "psnr"} if chance.happens(0.35) else {})
    control = chance.choice(["qp={}"] * 4 + ["qp={}:partitions=all:ipratio=1", "crf={}"])
    other = min(max(qp + chance.randint(-20, 8), 1), 51) if chance.happens(_OTHER_QUALITY) else qp
    _, shown = _coded(left.flip(-1, -2) if chance.happens(_OTHER_SCENE) else left, control.format(other), tuning)
    packets, decoded = _coded(right, control.format(qp), tuning)
    pictures = [*stream.parse(packets, "a rendered clip")]
    return follow(pictures, decoded, None if chance.happens(_NO_LEFT) else shown, right)


@torch.no_grad()
def follow(pictures: list[Picture], decoded: Tensor, left: Tensor | None, originals: Tensor) -> list[FrameExample]:
    """Clips are uint8 [frames, H, W]."""
    follower, examples = Follower(Rig(), decoded.device), []
    for number, picture in enumerate(pictures):
        layout = Layout.of(picture)
        vectors = torch.tensor(vectors_of(picture, layout.partitions), device=decoded.device)
        example = FrameExample(originals[number], vectors, torch.from_numpy(luma_indices(picture)))
        other = None if left is None else left[number, None, None].double()
        follower.complete(picture, layout, Withheld(vectors=True, residual=True), other, example)
        example.residual_stages.append(follower.finish(picture, decoded[number])())
        examples.append(example)
    return examples


def _render(read: Callable[[], Tensor], chance: Chance) -> Tensor:
    """uint8 [2, frames, H, W]."""

    def texture() -> Tensor:
        return augment.vary_scene(read()[None], chance)[0].mean(0, keepdim=True)

    if chance.happens(_DRIVES):
        clips = render_drive(texture, _SIZE, _FRAMES, chance)
    else:
        clips = render_clip(texture, _SIZE, _FRAMES, [0.0, 1.0], chance)[:, :, 0]
    clips = 128 + (clips - 128) * chance.log_uniform(0.7, 1.8)
    faults = chance.random()  # the same in all of the left camera's frames
    clips[0] = torch.stack([augment.vary_camera(each.expand(3, -1, -1), Chance(faults))[0] for each in clips[0]])
    clips[0] = clips[0] * (1 + chance.gauss(0, 0.04)) + chance.gauss(0, 3)
    clips *= 1 + chance.log_uniform(0.001, 0.02) * chance.noise(_FRAMES, 1, 1)  # both expose automatically
    return augment.to_bytes(augment.add_noise(clips.flatten(0, 1)[:, None], chance).view_as(clips))


def _coded(clip: Tensor, settings: str, tuning: dict[str, str]) -> tuple[list[bytes], Tensor]:
    packets = [*encode_baseline(([each[None]] for each in clip.numpy()), (1, *_SIZE), Playback(), settings, tuning)]
    frames = [frame[0][0] for frame in map(Player().decode, packets) if frame is not None]
    return packets, torch.from_numpy(np.stack(frames))
