import math
from dataclasses import replace

import pytest
import torch
from scenery import seeded

from dmvc_torch import DmvcError, ldpc
from dmvc_torch.ldpc import LDPCA, Camera, Word, protect, recover
from dmvc_torch.ldpc.feedback import Recording
from dmvc_torch.ldpc.rate_control import UndecodableError
from dmvc_torch.ldpc.word_decoder import WordDecoder

CODE = LDPCA(3000)


def word_and_llr(crossover, seed=0):
    generator = seeded(seed)
    bits = torch.randint(2, (3000,), generator=generator, dtype=torch.uint8)
    return bits, (1 - 2.0 * (bits ^ (torch.rand(3000, generator=generator) < crossover))) * math.log(1 / crossover - 1)


def test_each_word_costs_a_little_more_than_its_information_and_they_share_round_trips():
    pairs = [word_and_llr(crossover, seed) for seed, crossover in enumerate((0.03, 0.08, 0.15))]
    held = [protect(CODE, bits) for bits, _ in pairs]
    camera, trips_alone = Camera(held), []
    recovered = recover({number: Word(CODE, llr) for number, (_, llr) in enumerate(pairs)}, camera)
    for number, (bits, llr) in enumerate(pairs):
        information = float(-((1 - 2.0 * bits) * llr).sigmoid().log2().sum())
        assert torch.equal(recovered[number], bits)
        assert information < camera.sent(number).size < 1.4 * information
        recover({number: Word(CODE, llr)}, alone := Camera(held))
        trips_alone.append(alone.round_trips)
    assert camera.round_trips == max(trips_alone)


def test_an_estimate_of_the_doubt_that_overshoots_zero_does_not_end_the_requests(monkeypatch):
    real = WordDecoder.run

    def overshooting(decoder, *arguments):
        word = yield from real(decoder, *arguments)
        decoder._errors = -0.5
        return word

    monkeypatch.setattr(WordDecoder, "run", overshooting)
    bits, llr = word_and_llr(0.03)
    assert torch.equal(recover({0: Word(CODE, llr)}, Camera([protect(CODE, bits)]))[0], bits)


def test_useless_side_information_costs_the_plain_bits_and_no_more():
    bits, _ = word_and_llr(0.1)
    camera = Camera([protect(CODE, bits)])
    assert torch.equal(recover({0: Word(CODE, torch.zeros(3000))}, camera)[0], bits)
    assert camera.bits_sent == 3000 + 32


@pytest.mark.parametrize("llr", [math.inf, 4.0, math.nan])
def test_decoding_ends_correctly_however_wrong_the_side_information(llr):
    code, bits = LDPCA(200), word_and_llr(0.1)[0][:200]
    assert torch.equal(recover({0: Word(code, torch.full((200,), llr))}, Camera([protect(code, bits)]))[0], bits)


def test_a_word_with_the_syndrome_and_another_crc_is_not_accepted():
    bits, llr = word_and_llr(0.02)
    held = protect(CODE, bits)
    with pytest.raises(UndecodableError, match="CRC"):
        recover({0: Word(CODE, llr)}, Camera([replace(held, crc=held.crc ^ 1)]))


@pytest.mark.parametrize("seed", range(6))
def test_a_recording_replays_with_slightly_other_llrs(seed):
    bits, llr = word_and_llr(0.06, seed)
    recover({0: Word(CODE, llr)}, camera := Camera([protect(CODE, bits)], crc_bits=12))
    other = llr + 0.01 * torch.randn(3000, generator=seeded(seed))
    assert torch.equal(recover({0: Word(CODE, other)}, Recording([camera.sent(0)], 12))[0], bits)


def test_a_recording_with_too_little_parity_is_refused():
    bits, llr = word_and_llr(0.06)
    held = protect(CODE, bits)
    with pytest.raises(UndecodableError, match="500 parity bits"):
        recover({0: Word(CODE, llr)}, Recording([replace(held, parity=held.parity[:500], plain=held.plain[:0])], 32))


@pytest.mark.parametrize("value", [2, -1, 0.5, 256, float("nan")])
def test_only_bits_are_protected(value):
    code, word = ldpc.LDPCA(96), torch.tensor([value] + [1] * 95)
    for call in (code.encode, lambda bits: ldpc.protect(code, bits)):
        with pytest.raises(DmvcError, match="bits are 0 or 1"):
            call(word)
