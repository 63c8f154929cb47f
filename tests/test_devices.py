"""Without a GPU, fake CUDA tensors catch a tensor that is made or left on the CPU.

They hold no values, so whole decoders, which branch on values, run on the GPU of `simulation` or on that of --device.
"""

from functools import partial
from pathlib import Path

import pytest
import torch
from containers import unpack
from scenery import panorama_pair, psnr, stereo_clip, views, x264
from simulation import DEVICE, Simulation
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv

from dmvc_torch import (
    decode,
    decode_batch,
    decode_clip,
    encode,
    ldpc,
    load_dictionary,
    mrf,
    sphere,
)
from dmvc_torch.codecs.blocks.clips.references import ReferenceFrames
from dmvc_torch.codecs.blocks.layout import CHROMA_STAGES, CLIP_STAGES, LUMA_STAGES
from dmvc_torch.codecs.em.encoder import jpeg_quantiser
from dmvc_torch.codecs.em.iteration import Hypotheses, WordEstimator
from dmvc_torch.codecs.em.search import Search
from dmvc_torch.codecs.geometric.model import Model, references_of
from dmvc_torch.codecs.geometric.output import draw
from dmvc_torch.codecs.geometric.syntax import read_fields, stage_cosets
from dmvc_torch.codecs.multiterminal.h264.stream import parse
from dmvc_torch.codecs.multiterminal.priors import shipped_priors
from dmvc_torch.codecs.progressive import alignment, cost_volume, modes, priors
from dmvc_torch.codecs.progressive.bins import DecodedBins
from dmvc_torch.codecs.progressive.context_builder import ContextBuilder
from dmvc_torch.codecs.progressive.keys import key_contexts
from dmvc_torch.codecs.progressive.motion import MotionPredictor
from dmvc_torch.codecs.progressive.views import ViewPredictor
from dmvc_torch.exchange.nodes import to_indices
from dmvc_torch.learning.muon import orthogonalise
from dmvc_torch.progressive import LaplacianPrior, LearnedPrior
from dmvc_torch.sideinfo import laplacian, posterior
from dmvc_torch.sideinfo.candidates import Candidates, Region, Window
from dmvc_torch.sideinfo.reconstruction import RECONSTRUCTIONS
from dmvc_torch.sphere.correlation import Correlator
from dmvc_torch.transform import colour, dct

CUDA = torch.device("cuda:0")
TILE, WINDOW, QUANTISER = Region(0, 0, 2, 4), Window(x=(-3, 3), fineness=2), jpeg_quantiser(50)


def ones(*shape, dtype=torch.float32):
    return torch.ones(shape, dtype=dtype, device=CUDA)


def code():
    return ldpc.LDPCA(40)  # its tables stay on the CPU


def decoded():
    return DecodedBins(ones(1, 64, 2, 4), ones(1, 64, 2, 4), ones(2, 4), 3, 8.0)


def context(stage):
    predictor = partial(ViewPredictor, [[[ones(1, 16, 32), ones(2, 8, 16)]] * 2], TILE)
    return ContextBuilder(predictor, TILE, QUANTISER, 1, ones()).context(stage)


def motion_contexts():
    """Of two frames. The motion's search and refinement never branch on a value."""
    around = ReferenceFrames([ones(2, 2, 1, 16, 32), ones(2, 2, 2, 8, 16)], ones(2), [[], []])
    builder = ContextBuilder(partial(MotionPredictor, around, TILE), TILE, QUANTISER, 2, ones())
    builder.update(stage := CLIP_STAGES[2], stage.take(ones(2, 64, 2, 4)))
    return [*vars(builder.context(CLIP_STAGES[-1])).values(), builder.predictor.shifts().vectors]


def em_step():
    estimator = WordEstimator([Hypotheses(ones(2, 5, 8), ones(5, 8), ones(2))], levels=8)
    return [estimator(ones(16, 8)), estimator(ones(16, 8)), *estimator.fit_scales(ones(2, 8))]


def em_search():
    search = Search(0, ones(1, 16, 32), TILE, WINDOW, 64, False)
    search.guess_scale(slice(3, 6), ones(1, 2, 4, dtype=torch.int64))
    search.observe(slice(0, 3), ones(1, 64, 2, 4), ones(1, 64, 2, 4), ones(2, 4))
    return [search.scale, search.log_likelihood]


def learned():
    with CUDA:
        return LearnedPrior().requires_grad_(False)


def aligned():
    return alignment.Alignment.none(ones())


CASES = {
    "colour": lambda: [colour.from_planes(colour.to_planes(ones(2, 3, 9, 11)))],
    "grey": lambda: [colour.to_grey(ones(3, 9, 11, dtype=torch.uint8))],
    "dct": lambda: [dct.inverse_dct(dct.dct(ones(2, 9, 11)))],
    "quantiser": lambda: QUANTISER.bin(QUANTISER.quantise(ones(64, 2, 3))),
    "stages": lambda: [stage.take(ones(1, 64, 5, 5)) for stage in LUMA_STAGES],
    "encode": lambda: [code().encode(ones(40)), code().encode(ones(2, 40)), code().syndrome(ones(2, 20))],
    "propagate": lambda: vars(code().propagate(ones(2, 40), ones(2, 20), iterations=2)).values(),
    "propagate one word": lambda: [code().decode(ones(40), ones(20), iterations=2)],
    "gray": lambda: [ldpc.gray_levels(ldpc.gray_bits(ones(5, dtype=torch.int64), 3)), to_indices(ones(6), 3)],
    "symbols": lambda: [ldpc.symbol_to_bits(ones(5, 8), ones(5, 3)), ldpc.bits_to_symbol(ones(5, 3))],
    "candidates": lambda: [Candidates(ones(1, 16, 32), TILE, WINDOW).coefficients(slice(0, 3))],
    "laplacian": lambda: [f(*ones(4, 3)) for f in (laplacian.log_mass, laplacian.mean_in_bin)],
    "reconstruction": lambda: [f(*ones(2, 3), *ones(3, 2, 3)) for f in RECONSTRUCTIONS.values()],
    "neighbours": lambda: [posterior.neighbour_prior(ones(7, 2, 4), WINDOW, posterior.Smoothness())],
    "match": lambda: [posterior.Match(WINDOW, ones(7, 2, 4)).most_probable()],
    "modes": lambda: vars(modes.find_modes(posterior.Match(WINDOW, ones(7, 2, 4)), 3)).values(),
    "warp": lambda: [cost_volume.warp(ones(2, 16, 32), ones(3, 2, 16, 32), TILE)],
    "alignment": lambda: [aligned().refined(ones(3, 16, 32), 0, ones(2, 4), decoded())[0].parameters],
    "tone": lambda: [aligned().with_tone_of(ones(9), ones(9)).moved(1).parameters],
    "em step": em_step,
    "em search": em_search,
    "luma context": lambda: vars(context(LUMA_STAGES[0])).values(),
    "chroma context": lambda: vars(context(CHROMA_STAGES[0])).values(),
    "motion contexts": motion_contexts,
    "key contexts": lambda: vars(key_contexts([ones(1, 16, 32), ones(2, 8, 16)], 30, TILE)[1]).values(),
    "initial motion": lambda: [posterior.initial_motion_prior(Window((-2, 2), (-2, 2)), ones())],
    "mixture": lambda: [priors.LogisticMixture(*ones(3, 5, 3)).cdf(ones(4, 5))],
    "laplacian prior": lambda: [LaplacianPrior()(context(LUMA_STAGES[0])).scale],
    "learned prior": lambda: [learned().restore(context(None))],
    "max-product": lambda: [mrf.propagate(ones(2, 3, 5, 6, dtype=torch.int16), 2, 5, iterations=1, levels=2)],
    "sum-product": lambda: [mrf.propagate(ones(2, 2, 3, 4), 2, 5, temperature=1, iterations=1, levels=1, label_dims=2)],
    "fusion": lambda: [mrf.fuse_motion(ones(4, 6), ones(2, 4, 6)), *mrf.rigid_motion(ones(4, 6), ones(2, 4, 6))],
    "muon": lambda: [orthogonalise(ones(5, 3))],
}


@pytest.mark.parametrize("name", CASES)
def test_results_are_on_the_device_of_the_inputs(name, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    with FakeTensorMode(allow_non_fake_inputs=True, shape_env=ShapeEnv()):
        assert {result.device for result in CASES[name]()} == {CUDA}


@pytest.mark.parametrize("name", ["sphere-1", "sphere-2"])
def test_the_sphere_and_the_geometric_model_make_no_tensor_on_the_default_device(name):
    """These branch on values. So their inputs are real, and a tensor made without a device has no values."""
    reference, target, pose = panorama_pair(16)
    section, dictionary = unpack(encode(target, "geometric", 70, dictionary=name)).section, load_dictionary(name)
    outline, pair = read_fields(section, dictionary, 3), torch.stack([reference[0], target[0]]) / 50.0
    with torch.device("meta"):
        energy = sphere.stereo_energy(pair, sphere.stereo_pursuit(pair, (dictionary,) * 2, pose, 3), pose)
        correlator = Correlator(dictionary.to(pair.double()), 16)
        model = Model(outline, correlator.dictionary, 16, references_of([(reference, pose, outline)], correlator))
        for stage, cosets in stage_cosets(section, dictionary):
            model.update(stage, cosets, model.side_information(stage, cosets, correlator(model.expected())).argmax(1))
        picture = draw(model, outline, [reference], 32, 64)
    assert energy.total > 0 and picture.float().std() > 0


def test_the_fields_and_the_multiterminal_models_make_no_tensor_on_the_default_device():
    from h264_pairs import follow  # here, since it needs PyAV

    left, right = stereo_clip(2, 32, 48)
    pictures, priors = [*parse([x264(right)], "it")], shipped_priors(left.device)
    with torch.device("meta"):
        fields = mrf.stereo(left, right).disparity, mrf.motion(*left).flow, mrf.segments(left)
        example = follow(pictures, right[:, 0], left[:, 0], right[:, 0])[1]
        context, true = example.vector_stages[0]
        first, *_, last = example.residual_stages
        results = (
            priors.vectors(context).information(true),
            priors.residual(first, first.indices == 0).raw,
            priors.restorer(last),
        )
    assert all(each.isfinite().all() for each in (*fields, *results))


def test_the_joint_codec_makes_no_tensor_on_the_default_device():
    left, right = (each[0] for each in stereo_clip(2, 32, 48, channels=3))
    with torch.device("meta"):
        result = decode(encode(right, "joint", 80, reference=left), [left])
    assert (result.image.float() - right).abs().mean() < 8


@pytest.mark.parametrize(
    ("name", "references"),
    [
        ("1-em-search.received.dmvc", ["left.png"]),
        ("1-geometric-masked.received.dmvc", ["panorama-reference.png"]),
        ("1-joint-colour.complete.dmvc", ["left.png"]),
        ("2-progressive-camera.received.dmvc", ["camera.y4m"]),
        ("2-multiterminal-converging.received.dmvc", ["left.h264"]),
    ],
)
def test_each_codec_decodes_on_a_gpu(gpu, name, references):
    stream, *references = (Path(__file__).parent / "golden" / each for each in (name, *references))
    if name.startswith("1"):
        assert decode(stream, references, device=gpu).image.device == gpu
    else:
        assert decode_clip(stream, references, device=gpu).received == stream.read_bytes()


@pytest.mark.parametrize("codec", ["pyramid", "progressive"])
def test_a_batch_decodes_on_a_gpu(gpu, codec):
    pairs = [views(24, 32, (shift, 0), channels=3, seed=shift) for shift in (2, 3)]
    results = decode_batch([encode(pair[0], codec, 70) for pair in pairs], [p[1:] for p in pairs], device=gpu)
    for result, (target, _) in zip(results, pairs, strict=True):
        assert result.image.device == gpu and psnr(target, result.image.cpu()) > 30


def test_the_simulation_refuses_what_cuda_refuses_and_counts_what_waits():
    with Simulation() as simulation:
        there = torch.ones(3).to(DEVICE)
        with pytest.raises(RuntimeError, match="on the CPU and on"):
            there.sum(0, keepdim=True) + torch.ones(3)
        with pytest.raises(TypeError):
            there[1:].numpy()
        float(there.sum()), there[there > 0], there.cpu().tolist()
    assert (simulation.waits.total(), simulation.uploads.total()) == (4, 1)
