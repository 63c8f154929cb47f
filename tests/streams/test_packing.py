import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmvc_torch import DmvcError
from dmvc_torch.exchange.binarisation import to_bits
from dmvc_torch.streams.packing import Sparse

SYMBOLS = st.lists(st.just(0) | st.integers(-3, 3) | st.integers(1 - 2**31, 2**31 - 1), min_size=1).filter(any)


@given(SYMBOLS)
def test_packed_symbols_come_back(symbols):
    word = Sparse.of(np.array(symbols)).word()
    assert Sparse.unpack(word.packed, word.planes).dense().tolist() == symbols


@given(SYMBOLS, st.integers(0, 999), st.integers(1, 255))
def test_a_damaged_packing_is_refused_or_holds_symbols_of_its_planes(symbols, place, change):
    word = Sparse.of(np.array(symbols)).word()
    data = bytearray(word.packed)
    data[place % len(data)] ^= change
    try:
        found = Sparse.unpack(bytes(data), word.planes)
    except DmvcError:
        return
    assert found.ones().max() < found.count * word.planes


@pytest.mark.parametrize("largest", [1, 2, 200])
def test_the_set_bits_are_those_of_the_gray_code_plane_by_plane(largest):
    symbols = np.random.default_rng(0).integers(-largest, largest, 300).astype(np.int16)
    held = Sparse.of(symbols)
    assert np.array_equal(held.ones(), np.flatnonzero(to_bits(symbols[None], held.planes)))
