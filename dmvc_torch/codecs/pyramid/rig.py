"""Decoding the cameras of one moment as each other's references.

The coarse levels go down an order of the cameras, and the fine levels back up it, so each leads for a part of the bits.
The search sees the plain synthesis of a camera's verified indices, which is the same everywhere. Its restored picture
is only warped.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from dmvc_torch.codecs.inputs import StreamInput
from dmvc_torch.codecs.poses import as_poses
from dmvc_torch.codecs.pyramid import MODEL, RIG_MODEL
from dmvc_torch.codecs.pyramid.analysis import from_opponent, reconstruct
from dmvc_torch.codecs.pyramid.checkpoints import shared_prior
from dmvc_torch.codecs.pyramid.guide import Geometry, as_received, calibrated, posed, require_one
from dmvc_torch.codecs.pyramid.jobs import PictureJob, batch_of, decode_job, job_of, result_of, views_of
from dmvc_torch.codecs.pyramid.loop import Decoding
from dmvc_torch.codecs.pyramid.members import membership, places_of
from dmvc_torch.codecs.pyramid.mounts import fit
from dmvc_torch.codecs.pyramid.neighbours import THUMBNAIL, Neighbours
from dmvc_torch.codecs.pyramid.reception import Extent, shortfall
from dmvc_torch.codecs.references import References, as_reference
from dmvc_torch.codecs.results import DecodeResult, Outcome, Show
from dmvc_torch.errors import DamagedError, DmvcError, ShortfallError, damaged, refuse
from dmvc_torch.exchange.channel import explained_failure, source_for, transmission_of
from dmvc_torch.ldpc.rate_control import UndecodableError
from dmvc_torch.sphere.epipolar import Pose
from dmvc_torch.streams.replies import gap_in
from dmvc_torch.streams.stream import FULL_CRC_BITS, Membership, is_short_form
from dmvc_torch.transform.colour import luma_of, to_grey
from dmvc_torch.transform.lifting import DETAILS

_PREDICTING, _RESTORING = 2, 3  # the most other cameras that serve for each, so that time grows with their number
_TURN_BELOW = (
    0.5  # the share of a level's luma indices that are not 0. On train/stereo_hd, 40% of the bits lie up to there
)
_FINEST_TURN = 3


class _FailedError(Exception):
    """A camera has a fault, or must be asked again with whole CRCs. Its arguments are its name and that fault."""


def decode_rig(
    cameras: Mapping[str, StreamInput],
    on_step: Show | None,
    prior: object = None,
    calibration: object = None,
    scale: object = None,
    rate: object = True,
    pose: object = None,
    salvage: bool = False,
    **others: object,
) -> list[Outcome]:
    """A camera that fails is left out, and the others start again: their received streams must not depend on it."""
    refuse("--together", **others)
    first = next(iter(cameras.values()))
    replay = first.stream.receipt is not None
    prior = shared_prior(prior, first.device)
    left = {name: cameras[name] for name in places_of({name: each.stream for name, each in cameras.items()})}
    setup = _Setup(prior, calibration, _poses_of([*left], len(first.references), pose, calibration))
    outcomes: dict[str, Outcome] = {name: damaged("it lacks levels") for name, each in left.items() if _is_cut(each)}
    streams = [each.stream for each in left.values()]
    left = {name: each for name, each in left.items() if name not in outcomes}
    form = next((each.form for each in streams if each.form != "buffer"), "buffer")
    extent = Extent.of(form, first.stream.receipt, scale, None, rate or any(each.on_link for each in streams), False)
    careful: set[str] = set()  # cameras on a second try: with whole CRCs, or in a replay with the exact root
    while left:
        try:
            outcomes |= (rig := _Rig(left, setup, extent, careful, on_step)).decode()
            break
        except _FailedError as failure:
            name, error = failure.args
            if isinstance(error, UndecodableError) and left[name].stream.budgeted and left[name].stream.levels:
                outcomes |= rig.shortfalls(name, error)
                left = {name: each for name, each in left.items() if name not in outcomes}
                continue
            stream = left[name].stream
            if stream.form == "buffer" and name not in careful and isinstance(error, UndecodableError | None):
                careful.add(name)
                continue
            if is_short_form(stream.receipt) and not careful:
                careful.update(left)
                continue
            outcomes[name] = (
                explained_failure(error, stream) if error else damaged("its indices do not have their checksum")
            )
            del left[name]
            if replay:
                outcomes |= dict.fromkeys(left, DmvcError(f"it does not replay without {name}"))
                break
    for name, outcome in outcomes.items() if salvage and not replay else ():
        if isinstance(outcome, DmvcError) and not cameras[name].stream.on_link:
            others = {
                each: found.image
                for each, found in outcomes.items()
                if each in left and isinstance(found, DecodeResult)
            }
            outcomes[name] = _salvaged(cameras[name], others, prior, extent, outcome)
    return [_for_caller(outcomes[name], name, [*cameras], [*left]) for name in cameras]


@dataclass(frozen=True)
class _Setup:
    """What the caller gave for all cameras."""

    prior: object
    calibration: object
    poses: Mapping[str | int, Pose]  # by a camera's name or a reference's number, as seen from the first camera


def _poses_of(names: Sequence[str], references: int, pose: object, calibration: object) -> dict[str | int, Pose]:
    require_one(poses := as_poses(pose), calibration)
    owners: list[str | int] = [*names[1:], *range(references)]
    if poses and len(poses) != len(owners):
        wanted = ", ".join([*names[1:], *["each --ref"] * bool(references)])
        raise DmvcError(f"a rig needs {len(owners)} pose(s) as seen from {names[0]}, not {len(poses)}: for {wanted}")
    return dict(zip(owners, poses, strict=False))


def _is_cut(camera: StreamInput) -> bool:
    return None in camera.stream.levels and not camera.stream.budgeted


def _salvaged(
    own: StreamInput, others: Mapping[str, object], prior: object, extent: Extent, error: DmvcError
) -> Outcome:
    """Guess what a camera lacks from the pictures of those that decoded. It is no member of their rig."""
    own = replace(own, references=[*own.references, *others.values()])
    try:
        found = decode_job(replace(job_of(own, References.of(own, any_size=True), prior, None, extent), salvage=True))
    except DmvcError:
        return error
    return replace(found, request=error.request) if found.unverified and isinstance(error, ShortfallError) else found


@dataclass
class _Member:
    name: str
    job: PictureJob  # with the caller's references only
    order: list[int]  # see `References`
    decoding: Decoding
    seen: PictureJob  # with the other cameras that it is predicted from now
    picture: Tensor | None = None  # uint8, from the levels so far, on the host

    @property
    def best(self) -> Tensor | None:
        """The restored picture, once there is one. It is not rounded if it predicts, so that an error stays small."""
        if not hasattr(self.decoding, "outputs"):
            return None
        if not self.job.parts.configuration.references.restored:
            return self.decoding.outputs.pixels[0].float()
        return from_opponent(self.decoding.outputs.planes, self.job.layout.step, self.job.layout.colour)[0].clamp_(
            0, 255
        )


class _Rig:
    """One pass over all cameras, which ends at the first fault."""

    def __init__(
        self,
        inputs: Mapping[str, StreamInput],
        setup: _Setup,
        extent: Extent,
        careful: set[str],
        show: Show | None,
    ) -> None:
        self._show, self._steps, self._cameras, self._sources = show, 0, [], []
        streams = {name: each.stream for name, each in inputs.items()}
        for place, name in enumerate(inputs):
            job, order = _job(name, inputs, membership(streams, place), setup, extent)
            self._sources.append(source_for([job.stream], FULL_CRC_BITS if name in careful else job.receipt.crc_bits))
            batch = replace(batch_of([job]), exact=name in careful)
            self._cameras.append(_Member(name, job, order, Decoding(batch, self._sources[-1:]), job))

    def decode(self) -> dict[str, DecodeResult]:
        everyone, turn = range(len(self._cameras)), self._lead()
        for number in everyone[1:] if len(everyone) > 2 else ():
            layout = self._cameras[number].job.layout
            self._advance(number, [0], max(turn, (layout.width // THUMBNAIL[0]).bit_length()))
        neighbours = Neighbours([None if each.picture is None else each.picture.numpy() for each in self._cameras])
        order, unrestored = neighbours.order(), []
        for done, number in enumerate(order[1:], start=1):
            self._advance(number, neighbours.nearest(number, order[:done], _PREDICTING), turn)
        for done, number in reversed(list(enumerate(order))):
            used, best = (
                neighbours.nearest(number, order[done:], _PREDICTING),
                neighbours.nearest(number, everyone, _RESTORING),
            )
            camera = self._cameras[number]
            final = used == best or camera.job.extent.finest > 1
            self._advance(number, used, 1, final or bool(done and camera.job.parts.configuration.references.restored))
            if not camera.decoding.is_verified():
                raise _FailedError(camera.name, None)
            unrestored += [] if final else [(number, best)]
        for number, best in unrestored:
            self._begin(number, best).advance(1, restore=True)
        return {each.name: self._result(number) for number, each in enumerate(self._cameras)}

    def shortfalls(self, name: str, error: DmvcError) -> dict[str, DmvcError]:
        """Ask each budgeted camera for all that is not decoded: what it needs depends on the one that fell short."""
        gaps = {each.name: gap_in(each.job.stream, each.decoding.sound[0]) for each in self._cameras}
        causes = dict.fromkeys(gaps, f"it is predicted from {name}, which fell short") | {name: str(error)}
        return {each: shortfall(causes[each], [gap]) for each, gap in gaps.items() if gap is not None}

    def _lead(self) -> int:
        """Decode the first camera's coarse levels. Returns the last of them."""
        decoding = self._begin(0, [])
        while decoding.level > _FINEST_TURN and not (decoding.stopped or decoding.finished):
            decoding.advance(decoding.level - 1)
            luma = DETAILS * math.prod(self._cameras[0].job.layout.size(decoding.level))
            if len(decoding.indices[0].levels[-1].between(0, luma).places) < _TURN_BELOW * luma:
                break
        self._conclude(self._cameras[0])
        return decoding.level

    def _advance(self, number: int, others: Sequence[int], level: int, restore: bool = False) -> None:
        self._begin(number, others).advance(level, restore)
        self._conclude(self._cameras[number])

    def _begin(self, number: int, others: Sequence[int]) -> Decoding:
        camera = self._cameras[number]
        if self._show is not None:
            self._show(self._steps, len(self._cameras) * (3 + (len(self._cameras) > 2)), camera.name)
            self._steps += 1
        restored = camera.decoding.level == 1 or camera.job.parts.configuration.references.restored
        members = {other: self._cameras[other] for other in others}
        camera.seen = _beside(camera.job, number, members, restored)
        camera.decoding.begin(views_of([camera.seen]))
        return camera.decoding

    def _conclude(self, camera: _Member) -> None:
        decoding, layout = camera.decoding, camera.job.layout
        for fault in decoding.faults[0].values():
            raise _FailedError(camera.name, fault)
        pixels = from_opponent(reconstruct(decoding.known, layout.size(0)), layout.step, layout.colour)
        camera.picture = pixels[0].round_().clamp_(0, 255).to(torch.uint8).cpu()
        decoding.release()

    def _result(self, number: int) -> DecodeResult:
        """Its references are the caller's, in the caller's order, and then the other cameras in the rig's."""
        camera, count = self._cameras[number], self._cameras[number].job.given + len(self._cameras) - 1
        done = transmission_of(camera.decoding, [camera.job.stream], self._sources[number], camera.job.receipt)
        places = [*sorted(range(len(camera.order)), key=camera.order.__getitem__), *range(len(camera.order), count)]
        return result_of(done, camera.seen, 0, count).with_references(places)


def _beside(job: PictureJob, number: int, others: Mapping[int, _Member], restored: bool) -> PictureJob:
    """Add other cameras, by their numbers, to the references of this camera's job."""
    references, shape = list(job.references), job.stream.header.shape
    for other, member in others.items():
        plain, best = (
            as_reference(member.picture, "", shape, torch.device("cpu"), True),
            member.best if restored else None,
        )
        if best is not None and len(best) != len(plain):
            rounded = not job.parts.configuration.references.restored
            best = (
                best.expand(plain.shape)
                if len(best) == 1
                else to_grey(best.byte()).float()
                if rounded
                else luma_of(best)
            )
        single = job.parts.configuration.references.mounted
        references += fit(plain, job.given + other - (other > number), job.layout, single, best)
    return replace(job, references=references)


def _job(
    name: str,
    everyone: Mapping[str, StreamInput],
    rig: Membership | None,
    setup: _Setup,
    extent: Extent,
) -> tuple[PictureJob, list[int]]:
    """Prepare one camera's job, and return it with the order of the caller's references."""
    own = everyone[name]
    references = References.of(own, any_size=True)
    try:
        geometry = as_received(_geometry(name, everyone, rig, references, setup), own.stream.receipt)
        job = job_of(own, references, setup.prior, geometry, extent, RIG_MODEL if rig else MODEL)
    except DamagedError as error:
        raise _FailedError(name, error) from None
    return replace(job, receipt=replace(job.receipt, rig=rig)), references.order


def _geometry(
    name: str, everyone: Mapping[str, StreamInput], rig: Membership | None, references: References, setup: _Setup
) -> Geometry | None:
    sizes = {each: (own.stream.header.width, own.stream.header.height) for each, own in everyone.items()}
    pairs, own = zip(references.order, references.pictures, strict=True), everyone[name]
    seen: dict[str | int, tuple[object, int, tuple[int, int]]] = {
        n: (own.references[n], n, (each.shape[2], each.shape[1])) for n, each in pairs
    }
    for stem, other in zip(rig.names, everyone, strict=True) if rig else ():
        if other != name:
            seen[other] = Path(f"{stem}.dmvc"), 0, sizes[other]
    if seen and setup.poses:
        return posed((sizes[name], setup.poses.get(name)), [(each[2], setup.poses.get(n)) for n, each in seen.items()])
    if seen and setup.calibration is not None:
        return calibrated(setup.calibration, sizes[name], [*seen.values()], own.stream.receipt)
    return None


def _for_caller(outcome: Outcome, name: str, given: list[str], decoded: list[str]) -> Outcome:
    """Put the other cameras' disparities into the caller's order. Those that failed have none."""
    if isinstance(outcome, DmvcError):
        return outcome
    others = [each for each in decoded if each != name]
    first = len(outcome.share) - len(others)
    return outcome.with_references([*range(first), *(first + others.index(each) for each in given if each in others)])
