from dataclasses import replace

import pytest
import torch
from scenery import seeded, texture, views

from dmvc_torch import DmvcError, mrf
from dmvc_torch.codecs.joint.methods import METHODS, choose_tree
from dmvc_torch.codecs.joint.tree_syntax import code_tree
from dmvc_torch.codecs.joint.window import best_blocks
from dmvc_torch.mrf.compensation import Samples
from dmvc_torch.mrf.quadtree import SIDES
from dmvc_torch.sideinfo.candidates import Window
from dmvc_torch.streams.entropy import RangeCoder
from dmvc_torch.transform.resampling import repeated


def tree_for(target, reference, window, step, method):
    return choose_tree(target, reference, window, best_blocks(target.float(), reference.float(), window), step, method)


def random_tree(seed, reach=6.0, roots=(2, 3)):
    generator, fields = seeded(seed), None
    for level, side in enumerate(SIDES):
        shape = [each << level for each in roots]
        vectors = (4 * reach * (2 * torch.rand(2, *shape, generator=generator) - 1)).round() / 4
        intra = (torch.rand(1, *shape, generator=generator) < 0.15) & (side > 4)
        own = torch.cat([torch.full((1, *shape), side), vectors, intra])
        split = (
            None
            if fields is None
            else (fields[0] == 2 * side) & (torch.rand(fields.shape[1:], generator=generator) < 0.7)
        )
        fields = own if fields is None else torch.where(repeated(split), own, repeated(fields))
    return mrf.Quadtree(fields[0].long(), fields[1:3], fields[3].bool())


@pytest.mark.parametrize("reach", [1, 6, 300])
@pytest.mark.parametrize("overlap", [False, True])
def test_the_exact_prediction_is_the_differentiable_one_also_beyond_the_border(reach, overlap):
    reference, tree = texture(50, 70) // 2 + 60, random_tree(reach, reach)
    exact = Samples(reference[0]).predict(tree, overlap)[:50, :70]
    assert (exact - mrf.compensate(reference.double(), tree, overlap)[0]).abs().max() <= 1
    assert (exact - mrf.compensate(reference.double(), tree, overlap)[0]).abs().mean() < 0.3


def test_overlap_changes_only_split_blocks_and_keeps_a_flat_picture():
    reference, tree = texture(64, 96).float(), random_tree(3)
    changed = (mrf.compensate(reference, tree) - mrf.compensate(reference, tree, overlap=False))[0].abs() > 1e-3
    split = repeated(tree.side < 32, 4)
    assert not split.all() and not changed[~split].any() and changed[split].float().mean() > 0.5
    assert (Samples(torch.full((64, 96), 77, dtype=torch.uint8)).predict(tree, True) == 77).all()


def test_gradients_reach_the_reference_and_pull_the_vectors_to_the_true_shift():
    target, reference = (each.float() for each in views(32, 32, (2, 0)))
    tree = mrf.Quadtree(torch.full((8, 8), 8), torch.zeros(2, 8, 8), torch.zeros(8, 8, dtype=torch.bool))
    shift, batch = torch.tensor([1.3, 0.4], requires_grad=True), reference.expand(2, 1, -1, -1).clone().requires_grad_()
    (
        mrf.compensate(batch, replace(tree, vectors=shift.view(2, 1, 1) + tree.vectors)) - target
    ).square().sum().backward()
    assert shift.grad[0] < 0 < shift.grad[1] and batch.grad.abs().sum() > 0
    with pytest.raises(DmvcError):
        mrf.compensate(torch.zeros(1, 40, 32), tree)


@pytest.mark.parametrize("size", [(64, 96), (33, 65), (41, 90)])
def test_a_tree_comes_back_from_its_bytes(size):
    tree, writer = random_tree(size[0]), RangeCoder()
    written = code_tree(writer, tree, size)
    read, inside = code_tree(RangeCoder(writer.to_bytes()), None, size), (..., slice(size[0] // 4), slice(size[1] // 4))
    assert all(torch.equal(*(getattr(each, name) for each in (read, written))) for name in ("side", "vectors", "intra"))
    assert torch.equal(read.side[inside], tree.side[inside]) and torch.equal(read.intra[inside], tree.intra[inside])
    assert torch.equal((read.vectors * ~read.intra)[inside], (tree.vectors * ~tree.intra)[inside])


def test_the_full_search_equals_trying_every_shift():
    target, reference = texture(32, 32)[0].float(), texture(32, 32, seed=1)[0].float()
    shifts, padded = (
        [(x, y) for x in range(-3, 5) for y in (-1, 0, 1)],
        torch.nn.functional.pad(reference[None], (4,) * 4, "replicate")[0],
    )
    errors = torch.stack([(padded[4 + y :, 4 + x :][:32, :32] - target).square() for x, y in shifts])
    for side, (best, error) in zip(SIDES, best_blocks(target, reference, Window((-3, 4), (-1, 1))), strict=True):
        least, place = (side**2 * torch.nn.functional.avg_pool2d(errors, side)).min(0)
        assert torch.equal(error, least) and torch.equal(best, torch.tensor(shifts)[place].movedim(-1, 0))


def test_blocks_split_only_at_an_edge_in_depth_and_a_dearer_bit_prunes_them():
    target, far, near = (each[0] for each in views(64, 96, (2, 0), (7, 0)))
    reference = torch.cat([far[:44], near[44:]])
    tree = tree_for(target, reference, Window((0, 8)), 16, METHODS["proposed"])
    assert (tree.side[:8, :16] == 32).all() and (tree.side[10:12, :16] == 4).float().mean() > 0.8
    assert (tree.vectors[0, :11, :20] == 2).all() and (tree.vectors[0, 11:, :20] == 7).float().mean() > 0.95
    assert (tree_for(target, reference, Window((0, 8)), 16, replace(METHODS["proposed"], per_bit=50)).side == 32).all()


def test_the_mrf_keeps_the_field_smooth_where_noise_misleads_block_matching():
    noise = 6 * torch.randn(2, 64, 96, generator=seeded())
    target, reference = (torch.cat(views(64, 96, (3, 0))) / 4 + noise + 90).byte()
    plain = replace(METHODS["fixed"], largest=4, smallest=4)

    def right(method):
        return ((tree_for(target, reference, Window((-8, 8)), 24, method).vectors[0] - 3).abs() < 1).float().mean()

    assert right(replace(plain, smoothness=0.086, rounds=2)) > 0.6 > 0.4 > right(plain)
