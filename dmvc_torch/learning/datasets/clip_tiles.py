"""Frames of real and rendered clips to train a prior on, with references as the decoder would have restored them."""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from dmvc_torch.codecs.progressive.clips import group_quality
from dmvc_torch.codecs.progressive.encoder import CLIP_SCHEME
from dmvc_torch.codecs.progressive.keys import key_contexts
from dmvc_torch.codecs.progressive.motion import MotionPredictor
from dmvc_torch.codecs.progressive.rate import Example, examples, restored
from dmvc_torch.codecs.wynerziv.clips.references import ReferenceFrames, as_frames, as_planes, position_of
from dmvc_torch.codecs.wynerziv.layout import Layout
from dmvc_torch.learning.datasets.contexts import Pictures, Tile
from dmvc_torch.learning.datasets.stereo_tiles import Views
from dmvc_torch.learning.synthetic import augment
from dmvc_torch.learning.synthetic.clips import render_clip
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.media.frames import Frame, shape_of
from dmvc_torch.media.h264 import Encoder, decode_frames, qp_for, step_of
from dmvc_torch.media.pictures import is_video
from dmvc_torch.media.video import open_clip
from dmvc_torch.sideinfo.candidates import Region
from dmvc_torch.streams.schedule import hierarchy
from dmvc_torch.transform.colour import to_planes
from dmvc_torch.transform.dct import BLOCK, dct, inverse_dct

_TILE = Region(0, 0, 24, 24)
_SIDE = _TILE.rows * BLOCK
_GOPS, _QUALITIES = (8, 8, 8, 8, 6, 4, 4, 2), (10, 95)
_COLOUR, _OTHER_CAMERA, _LAST_GOP, _CUT, _NOISY = 0.25, 0.17, 0.1, 0.04, 0.8  # shares of the clips
_LATEST_START = 600  # frames into a file, since it is decoded from its beginning
_STAGE_ODDS = (0.5, 1.1, 1.5, 1.3, 1.1, 1.3, 1.0, 0.5, 0.4, 0.25)  # about as the stages' bits


class ClipTiles:
    """A `TileSource`. Scenes that are no video files serve as textures. The prior in training restores references."""

    def __init__(self, scenes: Sequence[Views], textures: Sequence[object], prior: nn.Module | None) -> None:
        self._sources, self._read = [*textures, *(views[0] for views in scenes)], Pictures()
        self._textures = [source for source in self._sources if not is_video(source)]
        self._lengths: dict[object, int] = {}
        self._prior = prior if hasattr(prior, "restore") else None

    def __call__(self, rng: Rng) -> list[Tile]:
        """A key frame, and one frame of each level below it."""
        gop, last, quality = rng.choice(_GOPS), rng.happens(_LAST_GOP), round(rng.triangular(*_QUALITIES, 45))
        own, *others = self._cameras(gop + 1, rng)
        colour, like = len(own[0]) > 1, torch.zeros(())
        decoded: dict[int, Frame] = {}
        qp = min(qp_for(quality + round(rng.gauss(0, 6))), 45)
        encoder = Encoder(shape_of(own[0]), qp)
        for number in (0,) if last else (0, gop):
            key = decode_frames(encoder.parameter_sets, [encoder.encode_key(own[number])], shape_of(own[0]))
            pairs = zip(key_contexts(as_planes(key, like), qp, _TILE), as_planes([own[number]], like), strict=True)
            keys = Tile.of([Example(context, dct(truth) / step_of(qp)) for context, truth in pairs], ())
            decoded[number] = self._restored(keys)
        tiles = []
        for group in hierarchy(gop + last, last, 1):
            ready = [(f, s) for f, s in zip(group.frames, group.sides, strict=True) if decoded.keys() >= set(s)]
            if not ready:
                break
            number, sides = rng.choice(ready)
            level = min(max(group_quality(quality, group.height, gop) + round(rng.gauss(0, 5)), 1), 100)
            around = ReferenceFrames.of(
                [[decoded[side] for side in sides]], [position_of(number, *sides)], [[c[number] for c in others]], like
            )
            layout, predictor = (
                Layout(CLIP_SCHEME, _SIDE, _SIDE, colour, level),
                partial(MotionPredictor, around, _TILE),
            )
            tiles.append(Tile.of(list(examples(layout, as_planes([own[number]], like), predictor, _TILE)), _STAGE_ODDS))
            decoded[number] = self._restored(tiles[-1])
        # A bit is worth the same in every frame of a clip.
        bits = sum(tile.bits_per_block for tile in tiles) / len(tiles)
        return [keys, *(replace(tile, bits_per_block=bits) for tile in tiles)]

    def _cameras(self, frames: int, rng: Rng) -> list[list[Frame]]:
        colour = rng.happens(_COLOUR)
        if len(self._textures) < len(self._sources) and is_video(source := rng.choice(self._sources)):
            return [self._excerpt(source, frames, colour, rng)]
        places = [0.0, rng.choice([-1.0, 1.0])] if rng.happens(_OTHER_CAMERA) else [0.0]

        def texture() -> Tensor:
            picture = augment.vary_scene(self._read(rng.choice(self._textures))[None], rng)[0]
            return picture if colour else picture.mean(0, keepdim=True)

        clips = render_clip(texture, (_SIDE, _SIDE), frames, places, rng)
        if rng.happens(_CUT):
            cut = rng.randrange(1, frames)
            clips[:, cut:] = clips[:, cut:].flip(-1, -2)
        if rng.happens(_NOISY):
            clips = augment.add_noise(clips.flatten(0, 1), rng).view_as(clips)
        if len(clips) > 1:  # the same faults in all of the other camera's frames
            seed = rng.random()
            for frame in clips[1]:
                frame.copy_(augment.vary_camera(frame.expand(3, -1, -1).clone(), Rng(seed))[: len(frame)])
        return [as_frames([each.flatten(0, 1) for each in to_planes(clip.clamp(0, 255))]) for clip in clips]

    def _excerpt(self, file: object, frames: int, colour: bool, rng: Rng) -> list[Frame]:
        """A random square of some frames. What is too small or too short is mirrored."""
        first = rng.randint(0, max(0, self._lengths.get(file, _LATEST_START) - frames))
        with open_clip(str(file)) as clip:
            found = deque(enumerate(itertools.islice(clip.frames, first + frames), start=1), frames)
        if found[-1][0] < first + frames:
            self._lengths[file] = found[-1][0]
        top, left = (rng.randint(0, max(0, side - _SIDE) // 2) for side in clip.shape[1:])
        components = []
        for component, planes in enumerate(zip(*(frame[: 1 + colour] for _, frame in found), strict=True)):
            scale, side = 2 - component, _SIDE >> component
            part = np.stack(planes)[:, :, scale * top :, scale * left :][:, :, :side, :side]
            missing = (frames - len(part), 0, side - part.shape[2], side - part.shape[3])
            components.append(np.pad(part, [(0, count) for count in missing], "symmetric"))
        return [list(frame) for frame in zip(*components, strict=True)]

    def _restored(self, tile: Tile) -> Frame:
        planes = []
        for context in (example.context for example in tile.restorations):
            if self._prior is None:
                coefficients = context.mean.clamp(*context.bins()) * context.step[0]
            else:
                device = next(self._prior.parameters()).device
                coefficients = restored(self._prior, context.apply(partial(Tensor.to, device=device)))
            planes.append(inverse_dct(coefficients))
        return as_frames(planes)[0]
