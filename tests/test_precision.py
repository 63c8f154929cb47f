"""Every public tensor function in each floating dtype and under autocast, and decoders under a caller's TF32."""

import inspect

import pytest
import torch
from scenery import seeded, texture, views
from torch.utils._pytree import tree_leaves

import dmvc_torch
from dmvc_torch import DmvcError, ldpc, mrf, sphere

CODE, POSE = ldpc.LDPCA(400), sphere.Pose.of(0, 0, 0.25)
BITS = (torch.rand(400, generator=seeded()) < 0.04).byte()
LEFT, RIGHT = (each.float() for each in views(24, 32, (-2, 0)))
PANORAMA = (texture(16, 32).float() - 128) / 32


def atoms(to, polar=1.5):
    return sphere.Atoms.of(to(torch.tensor([polar])), 0.25, 0.5, 4.0, 2.0)


def pairs(to):
    return sphere.Pairs(atoms(to), atoms(to, 1.625), to(torch.ones(1)), to(torch.ones(1)))


def dictionary(to):
    return sphere.Dictionary(to(torch.tensor([[16.0, 8.0]])))


def tree(to):
    return mrf.Quadtree(torch.full((8, 8), 32), to(torch.ones(2, 8, 8)), torch.zeros(8, 8, dtype=torch.bool))


def recover(llr):
    return ldpc.recover({0: ldpc.Word(CODE, llr)}, ldpc.Camera([ldpc.protect(CODE, BITS)]))[0]


# Each takes the conversion of its floating inputs, all of whose values bfloat16 holds exactly.
CALLS = {
    "LDPCA.encode": lambda to: CODE.encode(to(BITS.float())),
    "LDPCA.decode": lambda to: CODE.decode(to(torch.full((2, 400), 3.0)), CODE.encode(BITS)[:200], 10).tanh(),
    "recover": lambda to: recover(to(torch.full((400,), 3.0))),
    "recover, renewed": lambda to: recover(lambda _: to(torch.full((400,), 3.0))),
    "protect": lambda to: torch.tensor(ldpc.protect(CODE, to(BITS.float())).parity),
    "gray_levels": lambda to: ldpc.gray_levels(to(torch.ones(2, 3))),
    "bits_to_symbol": lambda to: ldpc.bits_to_symbol(to(torch.tensor([25.0, -3.0]))),
    "symbol_to_bits": lambda to: ldpc.symbol_to_bits(
        to(torch.tensor([1, 2**-12, 0.5, 0.25])), to(torch.tensor([20.0, 1]))
    ),
    "compensate": lambda to: mrf.compensate(to(LEFT), tree(to)),
    "dissimilarity": lambda to: mrf.dissimilarity(to(LEFT), to(RIGHT)),
    "stereo": lambda to: mrf.stereo(to(LEFT), to(RIGHT), (0, 4)).disparity.median(),
    "motion": lambda to: mrf.motion(to(LEFT), to(RIGHT), 3).flow[0].median(),
    "fuse_motion": lambda to: mrf.fuse_motion(to(torch.full((8, 16), 2.0)), to(torch.ones(2, 8, 16))),
    "rigid_motion": lambda to: mrf.rigid_motion(to(LEFT[0] / 64), to(torch.ones(2, 24, 32))),
    "propagate": lambda to: mrf.propagate(to(LEFT.view(4, 6, 32)), 2.0, 8.0, temperature=1.0),
    "segments": lambda to: mrf.segments(to(torch.tensor([0.0, 0, 200, 200]).expand(1, 4, 4))),
    "Rig.rectify": lambda to: mrf.Rig.converging(40, 1, 20, (16, 12)).rectify(to(LEFT), to(RIGHT)),
    "directions": lambda to: sphere.directions(16, to(torch.ones(1))),
    "area_weights": lambda to: sphere.area_weights(16, to(torch.ones(1))),
    "sample": lambda to: sphere.sample(to(PANORAMA), to(torch.tensor([[1.0, 2, 3]]))),
    "resize": lambda to: sphere.resize(to(PANORAMA), 8, 16),
    "Atoms.render": lambda to: atoms(to).render(16),
    "Dictionary.atoms": lambda to: dictionary(to).atoms(torch.tensor([300]), 16).polar,
    "Pose.angles": lambda to: POSE.apply(to).seen_from(POSE.apply(to).inverse()).angles(),
    "epipolar_distance": lambda to: sphere.epipolar_distance(atoms(to), atoms(to, 1.625), POSE.apply(to)),
    "jacobian": lambda to: sphere.jacobian(atoms(to), atoms(to)),
    "shape_coherence": lambda to: sphere.shape_coherence(atoms(to), atoms(to, 1.625)),
    "matching_pursuit": lambda to: sphere.matching_pursuit(to(PANORAMA), dictionary(to), 2).coefficients,
    "stereo_energy": lambda to: sphere.stereo_energy(to(PANORAMA.expand(2, -1, -1)), pairs(to), POSE).approximation,
    "stereo_pursuit": lambda to: (
        sphere.stereo_pursuit(to(PANORAMA.expand(2, -1, -1)), (dictionary(to),) * 2, POSE, 2).first_coefficients
    ),
}


def assert_close(found, expected):
    for each, other in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        torch.testing.assert_close(each.double(), other.double(), rtol=0.02, atol=0.01)


def test_the_table_has_every_public_function_of_floats():
    public = {name for each in (ldpc, mrf, sphere) for name in each.__all__ if inspect.isfunction(getattr(each, name))}
    assert public - CALLS.keys() == {"gray_bits"}


@pytest.mark.parametrize("name", CALLS)
def test_each_dtype_and_autocast_give_the_result_of_float32(name):
    expected = CALLS[name](torch.Tensor.float)
    for dtype in (torch.float16, torch.bfloat16, torch.float64):
        assert_close(found := CALLS[name](lambda values, dtype=dtype: values.to(dtype)), expected)
        assert all(each.dtype == dtype for each in tree_leaves(found) if each.is_floating_point())
    for dtype in (torch.float16, torch.bfloat16):
        with torch.autocast("cpu", dtype):
            assert_close(CALLS[name](torch.Tensor.float), expected)


@pytest.mark.parametrize("name", ["LDPCA.decode", "recover", "stereo", "resize"])
def test_floats_of_eight_bits_are_refused_by_name(name):
    with pytest.raises(DmvcError, match="float8_e5m2"):
        CALLS[name](lambda values: values.to(torch.float8_e5m2))


def test_a_gradient_reaches_llrs_in_half_precision():
    llr = torch.full((400,), 2.0, dtype=torch.float16, requires_grad=True)
    CODE.decode(llr, CODE.encode(BITS)[:100], 3).float().sum().backward()
    assert llr.grad.isfinite().all() and llr.grad.any()


def switches():
    backends = torch.backends
    return [each.fp32_precision for each in (backends.cudnn.conv, backends.cuda.matmul, backends.mkldnn.matmul)]


@pytest.mark.parametrize("call", ["decode", "decode_batch", "decode_clip"])
def test_a_decoder_computes_in_ieee_float32_and_leaves_the_callers_settings(call, request):
    class Watching(dmvc_torch.pyramid.Prior):
        def forward(self, context):
            seen.add((*switches(), torch.backends.cudnn.allow_tf32, torch.is_autocast_enabled("cpu")))
            return super().forward(context)

    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("medium")
    seen, before, picture = set(), switches(), LEFT.byte()[:, :16, :16]
    with torch.autocast("cpu"):
        stream = (
            dmvc_torch.encode_clip([picture] * 2) if call == "decode_clip" else dmvc_torch.encode(picture, quality=80)
        )
        getattr(dmvc_torch, call)([stream] * 2 if call == "decode_batch" else stream, prior=Watching())
        assert torch.is_autocast_enabled("cpu")
    assert seen == {("ieee", "ieee", "ieee", False, False)} and before == ["tf32", "tf32", "bf16"] == switches()
    assert torch.get_float32_matmul_precision() == "medium" and torch.backends.cudnn.allow_tf32
