import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmvc_torch import DmvcError
from dmvc_torch.streams.entropy import Coder, tree_order


@given(
    st.lists(st.integers(-16000, 16000), max_size=30),
    st.lists(st.tuples(st.integers(0, 4), st.integers(0, 12)), max_size=30),
)
def test_what_is_written_is_read(numbers, points):
    writer = Coder()
    for number in numbers:
        writer.signed(number, 0)
    writer.points(points, len(points), (5, 13), 2)
    reader = Coder(writer.to_bytes())
    assert [reader.signed(None, 0) for _ in numbers] == numbers
    assert reader.points(None, len(points), (5, 13), 2) == sorted(points, key=lambda point: tree_order(point, (5, 13)))
    reader.require_end()


def test_symbols_cost_their_entropy_and_a_set_costs_no_order():
    rng, symbols, points = random.Random(0), Coder(), Coder()
    for _ in range(4000):
        symbols.symbol(int(rng.random() < 0.11), 2, "coin")
    assert 8 * len(symbols.to_bytes()) == pytest.approx(4000 * 0.5, rel=0.06)
    points.points([(rng.randrange(64), rng.randrange(64)) for _ in range(300)], 300, (64, 64), 256)
    assert 8 * len(points.to_bytes()) == pytest.approx(math.log2(math.comb(4096 + 299, 300)), rel=0.03)


def test_data_that_is_left_over_is_refused():
    reader = Coder(bytes(range(1, 20)))
    reader.uniform(None, 7)
    with pytest.raises(DmvcError, match="left over"):
        reader.require_end()
