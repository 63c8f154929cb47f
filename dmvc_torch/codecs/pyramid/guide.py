"""What a calibration or a pose says about the flows: a sweep through depths, whose flows the search tries too."""

import math
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.poses import as_poses, is_twice_as_wide, require_poses
from dmvc_torch.codecs.pyramid.layout import Layout
from dmvc_torch.codecs.pyramid.mounts import Fitted
from dmvc_torch.codecs.references import References, reference_name
from dmvc_torch.devices import upload
from dmvc_torch.errors import DmvcError
from dmvc_torch.media.calibration.readers import read_cameras
from dmvc_torch.media.names import InputName
from dmvc_torch.sideinfo.cameras import CameraModel
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.streams.stream import FINGERPRINT_BITS, Receipt, is_short_form

Couple = tuple[CameraModel, CameraModel]  # the coded camera and a reference's
Size = tuple[int, int]  # width and height

_NEAREST = 4  # cameras beside a reference's, any of which may be the coded one
_SWEPT_UP_TO, _SWEPT_FROM_LEVEL = 14_000, 2  # samples
_DEPTHS, _PARALLAX = 32, 0.4  # the nearest depth shifts by this share of the width; for a panorama, of its half
_SUBSAMPLES = 4  # flows are rounded to these fractions, so that every machine's sines give the same


@dataclass(frozen=True)
class Geometry:
    """For each reference, the couples of cameras that it and the coded picture may be from.

    A stream does not name its camera, and its file may be renamed. So all that fit are tried.
    """

    couples: list[list[Couple]]
    short_form: bool = False

    @property
    def candidates(self) -> int:
        return max(map(len, self.couples))

    @property
    def spherical(self) -> bool:
        return self.couples[0][0][0].model == "panorama"

    @property
    def fingerprint(self) -> int:
        cameras = (camera for own in self.couples for couple in own for camera in couple)
        numbers = [
            part for each in cameras for part in (each.intrinsics, each.rotation, each.translation, each.distortion)
        ]
        return zlib.crc32(np.rint(np.concatenate(numbers, None) * 1021).astype("<i8").data) % 2**FINGERPRINT_BITS


def find_geometry(inputs: StreamInput, references: References, calibration: object, pose: object) -> Geometry | None:
    """Check a caller's calibration or poses against the pictures, and against a received stream's receipt."""
    poses, header, receipt = as_poses(pose), inputs.stream.header, inputs.stream.receipt
    require_poses(poses, len(inputs.references))
    sizes = [(each.shape[2], each.shape[1]) for each in references.pictures]
    found, coded = None, (header.width, header.height)
    if receipt is not None and not receipt.settings:
        return None
    require_one(poses, calibration)
    if poses:
        require_panoramas(coded, *sizes)
        own = (_posed(coded, poses[place]) for place in references.order)
        found = Geometry([[(a, CameraModel.panorama(*b))] for a, b in zip(own, sizes, strict=True)])
    elif calibration is not None:
        if not sizes:
            raise DmvcError("a calibration needs a reference")
        given = zip(references.order, sizes, strict=True)
        found = calibrated(calibration, coded, [(inputs.references[n], n, size) for n, size in given], receipt)
    return as_received(found, receipt)


def require_one(poses: Sequence[Pose], calibration: object) -> None:
    if poses and calibration is not None:
        raise DmvcError("give a calibration or poses, not both")


def require_panoramas(*sizes: Size) -> None:
    if odd := next(((w, h) for w, h in sizes if not is_twice_as_wide(h, w)), None):
        raise DmvcError(f"a pose is for panoramas, which are twice as wide as high, not {odd[0]}x{odd[1]}; use --calib")


def posed(own: tuple[Size, Pose | None], others: Sequence[tuple[Size, Pose | None]]) -> Geometry:
    """Describe panoramas by their sizes, and their poses as seen from the one that has none."""
    require_panoramas(*(size for size, _ in (own, *others)))
    return Geometry([[(_posed(*own), _posed(*each))] for each in others])


def _posed(size: Size, pose: Pose | None) -> CameraModel:
    if pose is None:
        return CameraModel.panorama(*size)
    back = pose.inverse()
    return replace(CameraModel.panorama(*size), rotation=back.rotation.numpy(), translation=back.translation.numpy())


def calibrated(
    calibration: object, coded: Size, references: Sequence[tuple[object, int, Size]], receipt: Receipt | None
) -> Geometry:
    """Look up each reference's camera: by the picture as the caller gave it, its number there, and its size."""
    if not isinstance(calibration, str | os.PathLike):
        raise DmvcError(f"a calibration is the path of a file or a folder, not a {type(calibration).__name__}")
    cameras = read_cameras(Path(calibration))
    cameras = [each.as_short_form() for each in cameras] if is_short_form(receipt) else cameras
    return Geometry([_couples(cameras, calibration, coded, *each) for each in references], is_short_form(receipt))


def as_received(found: Geometry | None, receipt: Receipt | None) -> Geometry | None:
    """Return the geometry to decode with. A stream that was received without one replays without it."""
    if receipt is None or not receipt.settings:
        return None if receipt else found
    if found is None or receipt.settings != (found.fingerprint,):
        raise DmvcError(
            f"the stream was received with {'another' if found else 'a'} calibration or pose; give that one"
        )
    return found


def guide_of(
    pairs: Sequence[tuple[Geometry, Fitted]], layout: Layout, device: torch.device, level: int
) -> Tensor | None:
    """Compute `Pair.guide` for a level that is coarse enough."""
    if level < _SWEPT_FROM_LEVEL or math.prod(layout.size(level)) > _SWEPT_UP_TO:
        return None
    flows = []
    for geometry, fitted in pairs:
        couples = geometry.couples[fitted.number] * geometry.candidates
        flows.append(
            np.concatenate(
                [_sweep(*each, fitted, layout, level, geometry.short_form) for each in couples[: geometry.candidates]]
            )
        )
    return upload(np.stack(flows).astype(np.float32), device)


def _couples(
    cameras: list[CameraModel],
    path: object,
    coded: tuple[int, int],
    picture: object,
    number: int,
    size: tuple[int, int],
) -> list[Couple]:
    theirs = cameras
    if len(cameras) > 2:
        file = InputName.of(picture).path if isinstance(picture, str | os.PathLike) else Path()
        theirs = _named(cameras, file)
        if not theirs:
            listed = ", ".join(each.name for each in cameras[:3]) + ", ..." * (len(cameras) > 3)
            raise DmvcError(f"{path} does not name {reference_name(picture, number)}; its cameras are {listed}")
    couples = []
    for camera in (each for each in theirs if _serves(each, size)):
        others = [each for each in cameras if each is not camera and _serves(each, coded)]
        others.sort(key=lambda each: round(float(np.linalg.norm(each.centre - camera.centre)), 6))
        couples += [(each.at_size(coded), camera.at_size(size)) for each in others[:_NEAREST]]
    if not couples:
        known = " and ".join(dict.fromkeys(_size_of(each) for each in cameras if each.size))
        found = " and ".join(dict.fromkeys(f"{width}x{height}" for width, height in (coded, size)))
        raise DmvcError(f"{path} is for pictures of {known}, not {found}")
    return couples


def _serves(camera: CameraModel, size: Size) -> bool:
    return is_twice_as_wide(*size[::-1]) if camera.model == "panorama" else camera.size in (None, size)


def _size_of(camera: CameraModel) -> str:
    return "the shape 2:1" if camera.model == "panorama" else "x".join(f"{side:g}" for side in camera.size or ())


def _named(cameras: list[CameraModel], file: Path) -> list[CameraModel]:
    """Find the camera whose name is the end of a file's path, or else its stem, or else one of its folders."""
    whole = file.absolute()
    names = [_without_suffix(each.name.replace("\\", "/")).parts for each in cameras]
    for path in (whole.with_suffix(""), *whole.parents) if file.name else ():
        if found := [each for each, name in zip(cameras, names, strict=True) if path.parts[-len(name) :] == name]:
            return found[:1]
    return [each for each, name in zip(cameras, names, strict=True) if name[-1] == file.stem][:1]


def _without_suffix(name: str) -> Path:
    """A timestamp's fraction is no suffix."""
    return Path(name) if Path(name).suffix[1:].isdigit() or not Path(name).name else Path(name).with_suffix("")


def _sweep(
    own: CameraModel, theirs: CameraModel, fitted: Fitted, layout: Layout, level: int, short_form: bool
) -> np.ndarray:
    """Compute the flows of spheres around the coded camera, [depths, 2, h, w], at even steps of 1 / radius."""
    height, width = layout.size(level)
    places = np.stack(np.meshgrid(np.arange(width), np.arange(height)), -1).astype(np.float64)
    rotation = theirs.rotation @ own.rotation.T
    baseline = theirs.translation - rotation @ own.translation
    if short_form:  # whose decoders left out a prism and a tilt
        own, theirs = (replace(each, distortion=each.distortion[:8]) for each in (own, theirs))
    with np.errstate(all="ignore"):
        nearest = _PARALLAX * layout.width / (1 + (own.model == "panorama")) / own.intrinsics[0, 0]
        shifts = np.linspace(0, nearest, min(_DEPTHS, width))[:, None] * baseline / (np.linalg.norm(baseline) + 1e-30)
        seen = theirs.project(own.rays(places * 2**level, short_form) @ rotation.T + shifts[:, None, None])
        flows = fitted.mount.place(seen, layout) / 2**level - places
        if own.model == "panorama":
            period = layout.width / 2**level
            flows[..., 0] = (flows[..., 0] + period / 2) % period - period / 2
    flows = np.nan_to_num(flows).clip(-2 * max(width, height), 2 * max(width, height))
    return np.moveaxis(np.rint(flows * _SUBSAMPLES + 1e-3) / _SUBSAMPLES, -1, 1)
