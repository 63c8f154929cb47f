import math
from dataclasses import replace
from functools import cache

import pytest
import torch
from containers import unpack
from hypothesis import given
from hypothesis import strategies as st
from scenery import panorama_pair, psnr, seeded, texture

from dmvc_torch import (
    DecodeOptions,
    DmvcError,
    DmvcNotice,
    decode,
    decode_batch,
    encode,
    evaluate,
    load_dictionary,
    save_dictionary,
)
from dmvc_torch.codecs.geometric import decoder
from dmvc_torch.codecs.geometric.cosets import Cosets, stages
from dmvc_torch.codecs.geometric.pairing import Pairing
from dmvc_torch.codecs.geometric.syntax import WITHHELD, read_fields
from dmvc_torch.learning.synthetic.rng import Rng
from dmvc_torch.learning.synthetic.rooms import make_room
from dmvc_torch.sphere import Dictionary, Pose, resize, shape_coherence
from dmvc_torch.sphere.epipolar import turn
from dmvc_torch.streams.container import pack
from dmvc_torch.transform.colour import to_grey

COLOUR_REFERENCE, COLOUR_TARGET, POSE = panorama_pair()
REFERENCE, TARGET = to_grey(COLOUR_REFERENCE), to_grey(COLOUR_TARGET)


@cache
def buffer(quality=60):
    return encode(TARGET, "geometric", quality)


@cache
def decoded(quality=60):
    return decode(buffer(quality), [REFERENCE], pose=POSE)


@cache
def independent(quality=60):
    return decode(encode(TARGET, "geometric", quality, independent=True))


@given(st.integers(16, 256), st.integers(1, 4096), st.booleans())
def test_cosets_and_members_name_each_atom_once(rows, count, alone):
    parts = stages(count, alone)
    assert [part.start for part in parts] + [count] == [0] + [part.stop for part in parts]
    number = torch.randint(85 * rows**2, (50,), generator=seeded())
    for cosets in (Cosets.of(part, rows, 5, alone) for part in parts):
        coset, member = cosets.split(number)
        again, exists = cosets.join(coset, member)
        assert torch.equal(again, number) and exists.all() and member.max() < 2**cosets.planes <= 2**12


def test_the_shapes_of_one_coset_are_not_coherent():
    cosets, dictionary = Cosets.of(slice(0, 64), 128, 5, False), load_dictionary()
    members = torch.arange(2**cosets.planes).view(4, -1)[:, 0]
    for scale in range(5):
        atoms = dictionary.atoms(cosets.join(torch.tensor([0, 0, scale, 1]), members)[0], 128)
        assert shape_coherence(atoms[:, None], atoms).triu(1).max() < 0.6


def test_a_pair_of_atoms_supports_its_true_candidate_and_gives_its_parallax():
    dictionary = Dictionary.uniform().to(torch.zeros((), dtype=torch.float64))

    def number(row, place, form=48):
        return torch.as_tensor((form * 64 + row) * 64 + place)

    coefficient = torch.tensor([[2.0]], dtype=torch.float64)
    pairing = Pairing(dictionary.atoms(number(35, 9)[None], 64), coefficient, dictionary, 64, Pose.of(0, 0, -1))
    places = torch.stack([number(32, 9), number(32, 12), number(40, 9)])  # true; off the circle; behind the camera
    candidates = torch.stack([places, places + 8 * 64**2])[None]
    support = pairing.support(candidates, coefficient).flatten()
    assert support[0] > 0.3 and support[1:].max() < 0.01
    assert pairing.support(candidates, -coefficient).max() < 0.01
    parallax, weight = pairing.parallax(dictionary.atoms(places[:1], 64), coefficient, 64)
    assert divmod(int(weight.argmax()), 128) == (32, 18)
    assert parallax[32, 18] == pytest.approx(math.sin(3 * math.pi / 64) / math.sin(35.5 * math.pi / 64), rel=1e-3)


def test_a_reference_gives_a_better_picture_for_fewer_bytes():
    assert psnr(TARGET, decoded().image) > max(psnr(TARGET, independent().image), psnr(TARGET, REFERENCE)) + 2
    assert len(decoded().received) < len(decode(buffer()).received) < len(buffer())


def test_quality_keeps_rising_with_rate():
    results = [decoded(quality) for quality in (20, 60, 90)]
    for values in ([len(each.received) for each in results], [psnr(TARGET, each.image) for each in results]):
        assert values[0] + 1 < values[1] < values[2] - 1


def test_a_received_stream_holds_its_pose_and_decodes_to_the_same_picture():
    for pose in (POSE, None):
        again = decode(decoded().received, REFERENCE, pose=pose)
        assert torch.equal(again.image, decoded().image)
        assert (again.received, again.requests) == (decoded().received, 0)


def test_an_independent_stream_has_one_form_and_uses_no_reference():
    stream = encode(TARGET, "geometric", 60, independent=True)
    with pytest.warns(DmvcNotice, match="coded independently"):
        result = decode(stream, [REFERENCE], pose=POSE)
    assert (result.received, result.requests) == (stream, 0) and torch.equal(result.image, independent().image)


@pytest.mark.slow
def test_a_pose_that_is_two_degrees_off_costs_little():
    reference, target, pose = panorama_pair(64)
    error = turn(torch.tensor([1.0, -1.0, 1.4]).deg2rad())
    stream, off = encode(target, "geometric", 50, gray=True), Pose(error @ pose.rotation, error.T @ pose.translation)
    exact, rough = (psnr(to_grey(target), decode(stream, reference, pose=each).image) for each in (pose, off))
    assert rough > exact - 0.5


def test_the_disparity_is_that_of_the_scene():
    walls = texture(128, 256).float()
    room = replace(make_room(lambda: walls, Rng(0)), bodies=(), cameras=(Pose.of(0, 0, 0.2), Pose.of(0, 0, -0.2)))
    room = replace(room, cameras=tuple(camera.to(walls) for camera in room.cameras))
    up, down = room.render(64).round().byte()
    result = decode(encode(down, "geometric", 50), up, pose="0,0,-0.4")
    polar, depth = (
        (torch.arange(4, 64, 8)[:, None] + 0.5) * math.pi / 64,
        room.trace(room.cameras[1], 64)[1][4::8, 4::8],
    )
    expected = (torch.atan2(depth * polar.sin(), depth * polar.cos() - 0.4) - polar) * 64 / math.pi
    assert result.disparity.shape == (1, 2, 8, 16) and result.share.median() > 0.7
    assert (result.disparity[0, 1] - expected).abs().median() < 0.15 * expected.median()


@pytest.mark.parametrize("reference", [texture(32, 64, seed=9), torch.zeros_like(TARGET)], ids=["other", "black"])
def test_a_useless_reference_still_gives_the_verified_atoms(reference):
    result, alone = decode(buffer(), reference, pose=POSE), decode(buffer())
    assert psnr(TARGET, result.image) > psnr(TARGET, alone.image) - 0.7
    assert len(result.received) < 1.2 * len(alone.received)


def test_two_references_in_any_order():
    other, poses = texture(32, 64, seed=9), [(1, 0, 0), POSE]
    result = decode(buffer(), [other, REFERENCE], pose=poses)
    assert result.share[1].mean() > 3 * result.share[0].mean()
    assert psnr(TARGET, result.image) > psnr(TARGET, decoded().image) - 1
    again = decode(result.received, [REFERENCE, other], pose=poses[::-1])
    assert torch.equal(again.image, result.image) and torch.equal(again.share, result.share.flip(0))


def test_colour_at_the_size_of_the_input_takes_its_fine_detail_from_the_reference():
    reference, target, pose = panorama_pair(64)
    reference, target = (resize(view.float(), 67, 133).round().clamp(0, 255).byte() for view in (reference, target))
    image = decode(encode(target, "geometric", 80, resolution=21), reference, pose=pose).image
    assert image.shape == (3, 67, 133)
    assert psnr(target, image) > psnr(target, resize(resize(target.float(), 21, 42), 67, 133))


@pytest.mark.parametrize("level", [0, 77, 255])
@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.filterwarnings("ignore::dmvc_torch.DmvcNotice")
def test_a_flat_picture_is_exact(level, alone):
    flat = torch.full((3, 16, 32), level, dtype=torch.uint8)
    assert torch.equal(decode(encode(flat, "geometric", independent=alone), flat, pose=POSE).image, flat)


@pytest.mark.parametrize("named", [False, True], ids=["black rows", "a mask"])
def test_border_atoms_go_independently_and_the_unseen_stays_black(named):
    mask = torch.zeros(32, 64, dtype=torch.bool)
    mask[6:25] = True
    mask[15:, 20:30] &= not named
    target = TARGET if named else TARGET * mask
    stream = encode(target, "geometric", 60, mask=mask if named else None)
    fields = read_fields(unpack(stream).section, load_dictionary(), 1)
    assert torch.equal(fields.mask, mask) and 0.1 < (fields.members != WITHHELD).float().mean() < 0.9
    image = decode(stream, REFERENCE * mask, pose=POSE).image
    assert not image[:, ~mask].any()
    assert psnr(TARGET[:, mask], image[:, mask]) > psnr(TARGET[:, mask], independent().image[:, mask]) + 2


def test_a_wrong_word_that_passes_its_short_crc_is_caught_and_decoded_again(monkeypatch):
    expected, recover_each = decoded().image, decoder.recover_each

    def sometimes_wrong(words, *policy, **options):
        each = zip(words, recover_each(words, *policy, **options), strict=True)
        return [bits ^ (number == 0 and source.crc_bits < 32) for (source, number, _), bits in each]

    monkeypatch.setattr(decoder, "recover_each", sometimes_wrong)
    result = decode(buffer(), [REFERENCE], pose=POSE)
    assert unpack(result.received).receipt.crc_bits == 32 and torch.equal(result.image, expected)


def test_a_dictionary_is_named_by_its_values(tmp_path):
    mine = Dictionary(torch.tensor([[20.0, 9.0]], dtype=torch.float64) / 3 * 3.1, gaussians=())
    save_dictionary(mine, tmp_path / "mine.pt")
    stream = encode(TARGET, "geometric", 30, dictionary=mine)
    assert decode(stream, REFERENCE, pose=POSE, dictionary=tmp_path / "mine.pt").image.shape == TARGET.shape
    with pytest.raises(DmvcError, match=r"another dictionary, [0-9a-f]{6};"):
        decode(stream)
    with pytest.raises(DmvcError, match="another dictionary, sphere-2"):
        decode(buffer(), dictionary="uniform")


def test_evaluate_weights_by_area():
    curves = evaluate(TARGET, REFERENCE, codec="geometric", qualities=[60], pose=POSE).curves
    area = ((torch.arange(32) + 0.5) * math.pi / 32).sin()
    error = ((TARGET.float() - decoded().image).square().mean(-1) * area).sum() / area.sum()
    assert curves["dmvc geometric"][0].psnr == pytest.approx(10 * math.log10(255**2 / error))


def changed(stream, **changes):
    parsed = unpack(stream)
    parts = {name: replace(getattr(parsed, name), **fields) for name, fields in changes.items()}
    codec = replace(parsed.header.codec, models={"geometric-1": 3, "em-1": 0})  # so that it can name another's
    return pack(replace(parsed, **parts | {"header": replace(parts.get("header", parsed.header), codec=codec)}))


BAD = {
    "the pose is missing": lambda: decode(buffer(), REFERENCE),
    "zero length": lambda: decode(buffer(), REFERENCE, pose="0,0,0,10,0,0"),
    "a pose is X,Y,Z": lambda: decode(buffer(), REFERENCE, pose=(1, 2)),
    "one rotation matrix": lambda: decode(buffer(), REFERENCE, pose=Pose(2 * torch.eye(3), torch.ones(3))),
    "2 reference\\(s\\) and 1 pose": lambda: decode(buffer(), [REFERENCE] * 2, pose=POSE),
    "0 reference\\(s\\) and 1 pose": lambda: decode(buffer(), pose=POSE),
    "another pose": lambda: decode(decoded().received, REFERENCE, pose=(1, 2, 3)),
    "not a reference that": lambda: decode(decoded().received, TARGET),
    "56x40, so it cannot be a panorama": lambda: encode(texture(40, 56), "geometric"),
    "16x8, so it cannot be a panorama": lambda: encode(texture(8, 16), "geometric"),
    "rows from 16 to 256": lambda: encode(TARGET, "geometric", resolution=512),
    "all black": lambda: encode(TARGET, "geometric", mask=torch.zeros_like(TARGET)),
    "must lie from": lambda: encode(TARGET, "geometric", dictionary=Dictionary(torch.tensor([[900.0, 2.0]]))),
    "not a int": lambda: encode(TARGET, "geometric", dictionary=3),
    "independent does not apply to the em": lambda: encode(TARGET, "em", independent=True),
    "resolution does not apply to the pyramid": lambda: encode(TARGET, resolution=32),
    "pose does not apply to the em": lambda: decode(encode(TARGET, "em"), REFERENCE, pose=POSE),
    "prior does not apply": lambda: decode(buffer(), prior="laplacian"),
    "whole-pixel does not apply": lambda: decode(buffer(), options=DecodeOptions(half_pixel=False)),
    "do not have their checksum": lambda: decode(changed(buffer(), header={"index_check": 1})),
    "no panorama of 32 rows": lambda: decode(changed(buffer(), header={"width": 10**6})),
    "4097 atoms": lambda: decode(changed(buffer(), section={"count": 4097})),
    "damaged: its entropy": lambda: decode(changed(buffer(), section={"count": 3})),
    "damaged: it holds a pose": lambda: decode(changed(decoded().received, receipt={"settings": (0,) * 6}), REFERENCE),
    "decoder model em-1": lambda: decode(
        changed(decoded().received, receipt={"model": "em-1", "method": None}), REFERENCE
    ),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_is_named(cause):
    with pytest.raises(DmvcError, match=cause):
        BAD[cause]()


@given(st.binary(max_size=200))
def test_any_other_outline_is_refused(coded):
    with pytest.raises(DmvcError, match="damaged"):
        decode(changed(buffer(20), section={"coded": coded}))


@pytest.mark.parametrize("alone", [False, True])
def test_a_dictionary_with_profiles_and_odds_codes_colour_and_replays(alone):
    stream = encode(COLOUR_TARGET, "geometric", 50, independent=alone, dictionary="sphere-2")
    given = {"references": [] if alone else [COLOUR_REFERENCE], "dictionary": "sphere-2"}
    live = decode(stream, pose=None if alone else POSE, **given)
    assert psnr(live.image, COLOUR_TARGET) > psnr(COLOUR_REFERENCE, COLOUR_TARGET) + 2
    assert torch.equal(decode(live.received, **given).image, live.image)
    with pytest.raises(DmvcError, match="another dictionary, sphere-2"):
        decode(live.received, given["references"], dictionary="sphere-1")


def test_a_batch_runs_alike_panoramas_together_and_gives_their_single_decodes(monkeypatch):
    sizes, stages_of = [], decoder._decode_stages
    other_reference, other, other_pose = panorama_pair(seed=1)
    streams = [buffer(), encode(to_grey(other), "geometric", 60), decoded().received, buffer(20)]
    references, poses = [REFERENCE, to_grey(other_reference), REFERENCE, REFERENCE], [POSE, other_pose, None, POSE]
    singles = [decode(stream, own, pose=pose) for stream, own, pose in zip(streams, references, poses, strict=True)]
    monkeypatch.setattr(
        decoder, "_decode_stages", lambda jobs, *more: sizes.append(len(jobs)) or stages_of(jobs, *more)
    )
    for found, single in zip(decode_batch(streams, references, poses=poses), singles, strict=True):
        assert found.received == single.received and psnr(found.image, single.image) > 70
    assert sorted(sizes) == [1, 3]


def test_a_wrong_reference_in_a_batch_spoils_only_its_own_panorama():
    good, bad = decode_batch([decoded().received] * 2, [REFERENCE, 255 - REFERENCE])
    assert torch.equal(good.image, decoded().image) and isinstance(bad, DmvcError)
