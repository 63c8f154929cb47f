"""Words that take an engine of the rateless decoder through all that it does."""

import numpy as np
import torch
from latents import gaussian

from dmvc_torch.exchange.distributions import CdfModel
from dmvc_torch.exchange.side_information import Prediction
from dmvc_torch.ldpc.feedback import Reply
from dmvc_torch.ldpc.rateless import code, propagation
from dmvc_torch.ldpc.rateless.plan import Effort, Planner, Try
from dmvc_torch.ldpc.rateless.requests import choose_code
from dmvc_torch.ldpc.rateless.side import Nodes, SideInformation
from dmvc_torch.ldpc.rateless.stepwise import Stepwise
from dmvc_torch.streams.packing import Sparse

CPU = torch.device("cpu")
# The symbols, whether they are sparse, an outlier that is idle at first, and for each round the entropies in parity.
BATCH = [(60, False, 0, (0.7, 0.72, 1.9)), (3000, True, 2, (0, 0.3, 1.5))]


def word(count, sparse, outlier, seed):
    """Returns side information, and the word's set bits."""
    symbols, model = gaussian(count, sparse, seed)
    symbols[model.scale.argmin()] += outlier
    held = Sparse.of(symbols.numpy())
    return Prediction(CdfModel.of(model, symbols.shape, CPU), [held.planes], count, CPU).side(), held.ones()


def history(make_engine, batch, device):
    """List outcomes and bits after each round. The second goes on from the first, and the last has two efforts."""
    sides, words = zip(*(word(*each[:3], seed) for seed, each in enumerate(batch)), strict=True)
    side = SideInformation.joined(sides)
    nodes = tuple(Nodes(*(own.to(device) for own in vars(each).values())) for each in side.nodes)
    engine = make_engine(SideInformation(side.llrs.to(device), side.spans, nodes, side.statistics.to(device)))
    found, hasty, patient = [], Effort(40, 1, rounds=2), Effort(10, 2, wakings=2, variant=3)
    for turn, efforts in enumerate([(hasty,), (hasty,), (Effort(40, 1, rounds=1), patient)]):
        tries = []
        for place, ones in enumerate(words):
            encoder = code.Encoder(number := choose_code(side.summary(place), True), ones)
            checks = int(batch[place][3][turn] * side.summary(place).entropy)
            lines = encoder.parity(0, 0, checks), ones[:0], encoder.parity(1, 0, 8 * bool(checks))
            reply = Reply(code.word_check(ones), *lines, number)
            tries.append(Try(place, reply, 32, efforts, restart=turn != 1, guess=turn == 1))
        engine.attempt(tries, Planner(side.on_host, 1.3)(tries))
        bits = [np.flatnonzero(engine.bits[each].cpu().numpy()).tolist() for each in side.spans]
        found.append((engine.outcomes.tolist(), bits))
    return found, [each.tolist() for each in words]


def assert_same_as_the_reference(make_engine, batch, device):
    (found, words), (expected, _) = history(make_engine, batch, device), history(reference, batch, CPU)
    assert found == expected
    assert [[own[0] for own in outcomes] for outcomes, _ in found] == [[each] * len(batch) for each in (0, 0, 1)]
    assert found[-1][1] == words


def reference(side):
    return Stepwise(side, propagation)
