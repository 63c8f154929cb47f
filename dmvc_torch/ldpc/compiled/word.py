"""The kernels of the request loop. Words differ in their graphs, so here the lanes hold sixteen edges of one word.

Each active bit has a *slot*, from 1 up. Slot 0 stands for every frozen bit, and for the edges that fill up a vector.
An edge's *position* is its full-rate check, and a *cell* is 2**shift of those, which lie in one check at this rate.
"""

import numpy as np
from numpy.typing import NDArray

from dmvc_torch.ldpc.compiled.jit import helper, kernel
from dmvc_torch.ldpc.compiled.nodes import error_probability, leave_one_out, soft_bit, update_symbols
from dmvc_torch.ldpc.compiled.simd import LANES, gather, lanes, load, store, times_sign

Floats = NDArray[np.float32]
Indices = NDArray[np.uint32]
Table = NDArray[np.int64]


@kernel
def iterate(
    edge_slot: Indices,
    edge_check: Indices,
    to_bits: Floats,
    first_edge: Table,
    parity: Floats,
    product: Floats,
    llr: Floats,
    belief: Floats,
    symbol_slot: Indices,
    probabilities: Floats,
    planes: int,
    work: Floats,
    gain: float,
    damping: float,
    iterations: int,
) -> tuple[float, int]:
    """Run iterations on the active bits, and update the symbol nodes after every second one and the last.

    Returns the expected number of wrong active bits, and the number of checks that the hard decisions fail.
    """
    for iteration in range(iterations):
        for check in range(len(parity)):
            product[check] = parity[check]
        for layer in range(len(first_edge) - 1):
            part = slice(first_edge[layer], first_edge[layer + 1])
            _update_layer(edge_slot[part], edge_check[part], to_bits[part], product, belief, work, damping)
        if (iterations - iteration) % 2:
            update_symbols(symbol_slot, probabilities, planes, llr, belief, work, gain)
    errors = lanes(0)
    for slot in range(1, len(belief) - LANES + 1, LANES):
        errors = errors + error_probability(load(belief, slot))
    return _sum(errors, work), _failing_checks(edge_slot, edge_check, parity, belief, work)


@helper
def _update_layer(
    slot: Indices, check: Indices, to_bits: Floats, product: Floats, belief: Floats, soft: Floats, damping: float
) -> None:
    for edge in range(0, len(slot), LANES):
        store(soft, edge, soft_bit(gather(belief, slot, edge, 0) - load(to_bits, edge)))
    for edge in range(len(slot)):
        product[check[edge]] *= soft[edge]
    change = soft
    for edge in range(0, len(slot), LANES):
        old = load(to_bits, edge)
        step = (leave_one_out(gather(product, check, edge, 0), load(soft, edge)) - old) * (1 - damping)
        store(to_bits, edge, old + step)
        store(change, edge, step)
    for edge in range(len(slot)):
        belief[slot[edge]] += change[edge]


@helper
def _failing_checks(slot: Indices, check: Indices, parity: Floats, belief: Floats, work: Floats) -> int:
    odd, failing = work.view(np.uint8), 0
    for each in range(len(parity)):
        odd[each] = np.signbit(parity[each])
    for edge in range(len(slot)):
        odd[check[edge]] ^= belief[slot[edge]] < 0
    for each in range(len(parity) - 1):
        failing += odd[each]
    return failing


@helper
def _sum(values: Floats, work: Floats) -> float:
    store(work, 0, values)
    total = 0.0
    for lane in range(LANES):
        total += work[lane]
    return total


@kernel
def merge_checks(
    merged: Indices,
    shift: int,
    frozen: Floats,
    edge_slot: Indices,
    edge_position: Indices,
    parity: Floats,
    edge_check: Indices,
) -> None:
    """Multiply the cells' frozen bits into their checks' parities, and find each edge's check."""
    for cell in range(len(frozen)):
        parity[merged[cell]] *= frozen[cell]
    for edge in range(len(edge_slot)):
        edge_check[edge] = merged[edge_position[edge] >> np.uint32(shift)] if edge_slot[edge] else len(parity) - 1


@kernel
def send_to_frozen(
    groups: Table,
    position: Indices,
    shift: int,
    merged: Indices,
    product: Floats,
    by_cell: Floats,
    llr: Floats,
    from_checks: Floats,
) -> None:
    """Sum the checks' messages to every bit as if it were frozen, when its factor in their products is its sign."""
    for cell in range(0, len(merged), LANES):
        store(by_cell, cell, leave_one_out(gather(product, merged, cell, 0), lanes(1)))
    for group in range(len(groups)):
        degree, count, first_bit, first_edge = groups[group]
        for start in range(0, count, LANES):  # the last vector reaches into the next group, which overwrites it
            total = lanes(0)
            for row in range(degree):
                total = total + gather(by_cell, position, first_edge + row * count + start, shift)
            store(from_checks, first_bit + start, times_sign(total, load(llr, first_bit + start)))


@kernel
def freeze(
    groups: Table,
    position: Indices,
    shift: int,
    by_cell: Floats,
    llr: Floats,
    from_checks: Floats,
    slot_of: Indices,
    bit_of: Indices,
    active: int,
    chosen: Indices,
    soft: Floats,
    gain: float,
    active_below: float,
    wake_below: float,
    certain: float,
) -> tuple[int, int, float]:
    """Activate the frozen bits that are uncertain, and multiply the soft bits of the others into `by_cell`.

    Returns the number of slots, that of the new edges, and the expected number of wrong frozen bits.
    """
    for cell in range(len(by_cell)):
        by_cell[cell] = 1
    edges, errors = 0, lanes(0)
    for group in range(len(groups)):
        degree, count, first_bit, first_edge = groups[group]
        own, total, slots, found = llr[first_bit:], from_checks[first_bit:], slot_of[first_bit:], np.uint32(0)
        for bit in range(count):
            size = np.float32(gain) * abs(own[bit]) + (-total[bit] if own[bit] < 0 else total[bit])
            is_frozen = slots[bit] == 0
            if is_frozen & ((abs(own[bit]) < active_below) | (size < wake_below)):
                slots[bit], bit_of[active], is_frozen = active, first_bit + bit, False
                active, edges = active + 1, edges + degree
            chosen[found], soft[found] = bit, np.copysign(size, own[bit])
            found += np.uint32(is_frozen & ((size < certain) | (own[bit] < 0)))
        store(soft, found, np.inf)
        for place in range(0, found, LANES):
            errors = errors + error_probability(load(soft, place))
            store(soft, place, soft_bit(load(soft, place)))
        for row in range(degree):
            cells = position[first_edge + row * count :]
            for place in range(found):
                by_cell[cells[chosen[place]] >> np.uint32(shift)] *= soft[place]
    return active, edges, _sum(errors, soft)


@kernel
def add_edges(
    groups: Table,
    position: Indices,
    new_bits: Indices,
    first_slot: int,
    old_slot: Indices,
    old_position: Indices,
    old_messages: Floats,
    layer_shift: int,
    first_edge: Table,
    edge_slot: Indices,
    edge_position: Indices,
    to_bits: Floats,
) -> None:
    """Sort the old edges and those of the new bits, which are in rising order, into layers of whole vectors."""
    for placing in range(2):  # first count, then place
        for edge in range(len(old_slot)):
            if old_slot[edge]:
                layer = (old_position[edge] >> layer_shift) + 1
                if placing:
                    at = first_edge[layer]
                    edge_slot[at], edge_position[at], to_bits[at] = (
                        old_slot[edge],
                        old_position[edge],
                        old_messages[edge],
                    )
                first_edge[layer] += 1
        end = 0
        for group in range(len(groups)):
            degree, count, first_bit, group_edge = groups[group]
            start = end
            while end < len(new_bits) and new_bits[end] < first_bit + count:
                end += 1
            for row in range(degree):
                for new in range(start, end):
                    own = position[group_edge + row * count + new_bits[new] - first_bit]
                    layer = (own >> layer_shift) + 1
                    if placing:
                        edge_slot[first_edge[layer]], edge_position[first_edge[layer]] = first_slot + new, own
                    first_edge[layer] += 1
        total = 0
        for layer in range(1, len(first_edge)):
            whole = -(-first_edge[layer] // LANES) * LANES
            first_edge[layer], total = whole if placing else total, total + whole
