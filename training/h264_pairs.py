"""Examples for the multiterminal priors: rendered stereo clips, coded by x264, with the decoder's side information."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.multiterminal.h264 import stream
from dmvc_torch.codecs.multiterminal.h264.macroblocks import Withheld
from dmvc_torch.codecs.multiterminal.h264.player import Player
from dmvc_torch.codecs.multiterminal.h264.syntax import Picture
from dmvc_torch.codecs.multiterminal.h264.vectors import vectors_of
from dmvc_torch.codecs.multiterminal.layout import Layout, Numbers, luma_indices
from dmvc_torch.codecs.multiterminal.residual_prior import ResidualContext
from dmvc_torch.codecs.multiterminal.side_information import SideInformationBuilder
from dmvc_torch.codecs.multiterminal.vector_prior import VectorContext
from dmvc_torch.learning.synthetic import augment
from dmvc_torch.learning.synthetic.clips import render_clip
from dmvc_torch.learning.synthetic.drives import render_drive
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.media.h264 import encode_baseline
from dmvc_torch.media.playback import Playback
from dmvc_torch.mrf.rig import Rig

_SIZE, _FRAMES = (128, 288), 5
_DRIVES, _NO_LEFT, _OTHER_SCENE, _OTHER_QUALITY = 0.8, 0.1, 0.04, 0.3  # shares of the clips
_PRESETS = ("medium",) * 7 + ("slow", "fast", "veryfast", "ultrafast")


@dataclass
class FrameExample:
    """A `SymbolSource` that knows the truth, and notes the contexts that it was asked with."""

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


def render_examples(read: Callable[[], Tensor], rng: Rng) -> list[FrameExample]:
    """Render the examples of one clip and of its mirror image. read() gives a float picture [3, h, w]."""
    left, right = _render(read, rng)
    return [*_examples(left, right, rng), *_examples(right.flip(-1), left.flip(-1), rng)]


def _examples(left: Tensor, right: Tensor, rng: Rng) -> list[FrameExample]:
    qp = round(rng.triangular(16, 45, 32))
    tuning = {"preset": rng.choice(_PRESETS)} | ({"tune": "psnr"} if rng.happens(0.35) else {})
    control = rng.choice(["qp={}"] * 4 + ["qp={}:partitions=all:ipratio=1", "crf={}"])
    other = min(max(qp + rng.randint(-20, 8), 1), 51) if rng.happens(_OTHER_QUALITY) else qp
    _, shown = _coded(left.flip(-1, -2) if rng.happens(_OTHER_SCENE) else left, control.format(other), tuning)
    packets, decoded = _coded(right, control.format(qp), tuning)
    pictures = [*stream.parse(packets, "a rendered clip")]
    return follow(pictures, decoded, None if rng.happens(_NO_LEFT) else shown, right)


@torch.no_grad()
def follow(pictures: list[Picture], decoded: Tensor, left: Tensor | None, originals: Tensor) -> list[FrameExample]:
    """Collect the examples of a parsed stream. Clips are uint8 [frames, H, W]."""
    builder, examples = SideInformationBuilder(Rig(), decoded.device), []
    for number, picture in enumerate(pictures):
        layout = Layout.of(picture)
        vectors = torch.tensor(vectors_of(picture, layout.partitions), device=decoded.device)
        example = FrameExample(originals[number], vectors, torch.from_numpy(luma_indices(picture)))
        other = None if left is None else left[number, None, None].double()
        builder.complete(picture, layout, Withheld(vectors=True, residual=True), other, example)
        example.residual_stages.append(builder.finish(picture, decoded[number])())
        examples.append(example)
    return examples


def _render(read: Callable[[], Tensor], rng: Rng) -> Tensor:
    """uint8 [2, frames, H, W]."""

    def texture() -> Tensor:
        return augment.vary_scene(read()[None], rng)[0].mean(0, keepdim=True)

    if rng.happens(_DRIVES):
        clips = render_drive(texture, _SIZE, _FRAMES, rng)
    else:
        clips = render_clip(texture, _SIZE, _FRAMES, [0.0, 1.0], rng)[:, :, 0]
    clips = 128 + (clips - 128) * rng.log_uniform(0.7, 1.8)
    faults = rng.random()  # the same in all of the left camera's frames
    clips[0] = torch.stack([augment.vary_camera(each.expand(3, -1, -1), Rng(faults))[0] for each in clips[0]])
    clips[0] = clips[0] * (1 + rng.gauss(0, 0.04)) + rng.gauss(0, 3)
    clips *= 1 + rng.log_uniform(0.001, 0.02) * rng.noise(_FRAMES, 1, 1)  # both expose automatically
    return augment.to_bytes(augment.add_noise(clips.flatten(0, 1)[:, None], rng).view_as(clips))


def _coded(clip: Tensor, settings: str, tuning: dict[str, str]) -> tuple[list[bytes], Tensor]:
    packets = [*encode_baseline(([each[None]] for each in clip.numpy()), (1, *_SIZE), Playback(), settings, tuning)]
    frames = [frame[0][0] for frame in map(Player().decode, packets) if frame is not None]
    return packets, torch.from_numpy(np.stack(frames))
