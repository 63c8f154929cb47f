import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dmvc_torch.streams import golomb
from dmvc_torch.streams.bits import BitWriter, parse

LISTS = st.lists(st.lists(st.integers(0, 5) | st.integers(0, 2**32), max_size=20), min_size=1, max_size=5)


def packed(lists):
    golomb.write_lists(out := BitWriter(), [np.array(each, np.int64) for each in lists])
    return out.to_bytes()


@given(LISTS)
def test_lists_come_back(lists):
    found = parse(packed(lists), golomb.Lists)
    assert [found.next().tolist() for _ in lists] == lists


def test_geometric_numbers_take_about_their_entropy_across_the_chunks():
    rng, chances = np.random.default_rng(0), np.array([0.3, 0.1, 0.02, 0.001])
    lists = [rng.geometric(each, 30_000) - 1 for each in chances]
    entropy = 30_000 * (-np.log2(chances) - (1 - chances) / chances * np.log2(1 - chances)).sum()
    found = parse(data := packed(lists), golomb.Lists)
    assert 8 * len(data) < 1.01 * entropy and all(np.array_equal(each, found.next()) for each in lists)
