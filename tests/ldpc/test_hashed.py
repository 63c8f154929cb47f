import zlib

import numpy as np
import pytest
import torch
from scenery import seeded

from dmvc_torch.exchange.families import HASHED
from dmvc_torch.ldpc import Camera, Word, protect, recover
from dmvc_torch.ldpc.code import HashedCode
from dmvc_torch.ldpc.hashed import HashedGraph
from dmvc_torch.ldpc.rate_control import RequestPolicy


@pytest.mark.parametrize("length", [1, 2, 63, 64, 130, 5001])
def test_a_cameras_parity_is_the_syndrome_of_the_decoders_graph_at_every_rate(length):
    code, bits = HashedCode(length, HASHED[1]), torch.rand(length, generator=seeded()) < 0.3
    parity = torch.from_numpy(HashedGraph(length, HASHED[1]).encode(bits.numpy()[None])[0])
    assert torch.equal(parity, code.encode(bits[None].byte())[0]) and len(code.cuts.unique()) == length
    for m in {1, length // 7 + 1, length}:
        assert torch.equal((code.parity_check(m) @ bits.float() % 2).byte(), code.syndrome(parity[:m]))


def test_the_hashed_families_are_the_same_everywhere():
    bits = np.arange(9000)[None] ** 2 % 11 == 3
    parity = np.concatenate([HashedGraph(9000, profile).encode(bits) for profile in HASHED])
    assert zlib.crc32(np.packbits(parity)) == 516130116


def test_a_long_sparse_word_needs_little_more_than_its_information():
    generator, length = seeded(), 200_000
    llr = 6 + 2 * torch.randn(length, generator=generator)
    bits = (torch.rand(length, generator=generator) < (-llr).sigmoid()).byte()
    code, ideal = HashedCode(length, HASHED[1]), torch.nn.functional.softplus(llr * (2.0 * bits - 1)).sum() / np.log(2)
    camera = Camera([protect(code, bits)])
    assert torch.equal(recover({0: Word(code, llr)}, camera, RequestPolicy.for_long_words())[0], bits)
    assert camera.bits_sent < 1.12 * ideal  # one word varies by 2% about the mean of 1.08
