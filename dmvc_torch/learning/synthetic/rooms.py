"""Posed pairs of panoramas with true parallax: a room with boxes and balls in it, textured by single panoramas."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.sphere.epipolar import Pose, rotate
from dmvc_torch.sphere.grid import directions, resize, sample

OVERSAMPLING = 2
_OUTDOORS, _STACKED, _LEVEL, _TURNED = 0.3, 0.35, 0.5, 0.3  # shares of the rooms and of the rigs
_CLEARANCE = 0.7  # metres between a camera and any object


@dataclass(frozen=True)
class _Body:
    place: Pose
    half_size: Tensor  # [3]
    is_ball: bool
    texture: Tensor  # a panorama
    patch: Pose  # from a point of the body to a direction in the texture


@dataclass(frozen=True)
class Room:
    """The walls show one panorama as seen from the origin, so from near there the room looks like that panorama."""

    corners: Tensor  # [2, 3]: the least and the largest coordinates
    texture: Tensor
    bodies: tuple[_Body, ...]
    cameras: tuple[Pose, Pose]

    @property
    def pose(self) -> Pose:
        """The second camera's pose in the frame of the first."""
        return self.cameras[1].seen_from(self.cameras[0])

    def render(self, rows: int) -> Tensor:
        """Both views, [2, channels, rows, 2 * rows]."""
        views = [self.trace(camera, OVERSAMPLING * rows)[0] for camera in self.cameras]
        return resize(torch.stack(views), rows, 2 * rows).clamp(0, 255)

    def trace(self, camera: Pose, rows: int) -> tuple[Tensor, Tensor]:
        """What each ray meets first: its colour [channels, rows, 2 * rows], and its distance [rows, 2 * rows]."""
        origin, rays = camera.translation, rotate(camera.rotation, directions(rows, self.texture)).reshape(-1, 3)
        distance = torch.maximum(*((self.corners - origin)[..., None] / rays.T)).amin(0)
        colour = sample(self.texture, origin + distance[:, None] * rays, "bilinear")
        for body in self.bodies:
            towards = body.place.translation - origin
            tangent = towards.square().sum() - body.half_size.square().sum()  # of the ball around it, squared
            near = (rays @ towards > (tangent.sqrt() if tangent > 0 else -math.inf)).nonzero()[:, 0]
            start = rotate(body.place.rotation.mT, -towards) / body.half_size
            step = rays[near] @ body.place.rotation / body.half_size
            reached = (_meet_ball if body.is_ball else _meet_box)(start, step)
            first = ((reached > 0) & (reached < distance[near])).nonzero()[:, 0]
            distance[hit := near[first]] = reached[first]
            point = start + reached[first, None] * step[first]
            normal = point if body.is_ball else point * (point.abs() >= point.abs().amax(-1, keepdim=True))
            light = 0.8 + normal @ normal.new_tensor([0.15, 0.08, 0.2])
            spot = rotate(body.patch.rotation, point * body.half_size) + body.patch.translation
            colour[:, hit] = sample(body.texture, spot, "bilinear") * light
        return colour.view(-1, rows, 2 * rows), distance.view(rows, 2 * rows)


def make_room(texture: Callable[[], Tensor], rng: Rng) -> Room:
    """Build a random room. Each call of texture gives a panorama, float [channels, H, 2 * H] in 0..255."""
    walls = texture()
    walls = walls.roll(rng.randrange(walls.shape[-1]), -1)
    walls = walls.flip(-1) if rng.happens(0.5) else walls
    size = rng.log_uniform(3, 8) if rng.happens(_OUTDOORS) else 1.0
    floor = -rng.uniform(1.0, 1.7) * math.sqrt(size)
    sides = [[sign * size * rng.uniform(2, 6) for _ in range(2)] for sign in (-1, 1)]
    corners = walls.new_tensor([[*sides[0], floor], [*sides[1], size**2 * rng.uniform(1.0, 2.2)]])
    cameras = tuple(camera.to(walls) for camera in _rig(size, rng))
    bodies = [_body(corners, size, texture(), rng) for _ in range(rng.randint(8, 24))]
    clear = [body for body in bodies if all(_is_clear(body, camera) for camera in cameras)]
    return Room(corners, walls, tuple(clear), (cameras[0], cameras[1]))


def _rig(size: float, rng: Rng) -> list[Pose]:
    """One camera above the other, both level, or any way; around the origin."""
    baseline = size * rng.log_uniform(0.08, 0.45)
    heading = rng.uniform(0, 2 * math.pi)
    rise = rng.choice((-1, 1)) if rng.happens(_STACKED) else 0 if rng.happens(_LEVEL) else rng.uniform(-1, 1)
    flat = math.sqrt(1 - rise**2)
    half = [
        baseline / 2 * part for part in (flat * math.sin(heading), flat * math.cos(heading), rise / math.sqrt(size))
    ]
    angles = [rng.uniform(-180, 180), rng.gauss(0, 5), rng.gauss(0, 5)] if rng.happens(_TURNED) else []
    return [Pose.of(*(-part for part in half)), Pose.of(*half, *angles)]


def _body(corners: Tensor, size: float, texture: Tensor, rng: Rng) -> _Body:
    x, y = (rng.uniform(*corners[:, axis].tolist()) for axis in range(2))
    half_size = [size * rng.log_uniform(0.12, 0.7) for _ in range(3)]
    is_ball, is_pillar = rng.happens(0.25), rng.happens(0.15)
    half_size[2] *= 4 if is_pillar and not is_ball else 1
    height = float(corners[0, 2]) + half_size[2] + (size * rng.uniform(0, 1.5) if rng.happens(0.2) else 0)
    place = Pose.of(x, y, height, rng.uniform(0, 90))
    away, heading = math.hypot(x, y) * rng.uniform(0.7, 1.5) + 2 * max(half_size), rng.uniform(0, 2 * math.pi)
    patch = Pose.of(away * math.sin(heading), away * math.cos(heading), away * rng.gauss(0, 0.3), rng.uniform(0, 360))
    return _Body(place.to(texture), texture.new_tensor(half_size), is_ball, texture, patch.to(texture))


def _is_clear(body: _Body, camera: Pose) -> bool:
    inside = rotate(body.place.rotation.mT, camera.translation - body.place.translation)
    return bool((inside.abs() - body.half_size).clamp(min=0).norm() > _CLEARANCE)


def _meet_box(start: Tensor, step: Tensor) -> Tensor:
    """How many steps lead into the cube from -1 to 1; negative for a ray that misses."""
    middle, half = -start / step, 1 / step.abs()
    enters, leaves = (middle - half).amax(-1), (middle + half).amin(-1)
    return torch.where(enters < leaves, enters, -1)


def _meet_ball(start: Tensor, step: Tensor) -> Tensor:
    square, along = step.square().sum(-1), step @ start
    root = along.square() - square * (start.square().sum() - 1)
    return torch.where(root > 0, (-along - root.clamp(min=0).sqrt()) / square, -1)
