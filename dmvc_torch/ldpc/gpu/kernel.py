"""The layered decoder in Triton. It gives the bits and the outcomes of `rateless.stepwise`.

One program does all of one word's try: its edges, its iterations, waking idle bits, and the syndrome and the check.
Messages are integers, so its atomic sums need no order. A barrier follows each phase that writes.

Triton takes no type annotations but its own. Loops are `while`, which every version runs over a count in memory.
"""

import triton
import triton.language as tl

from dmvc_torch.ldpc.gpu import layout
from dmvc_torch.ldpc.rateless import code, plan, units


def _constants(module: object, names: str) -> list[tl.constexpr]:
    return [tl.constexpr(getattr(module, name)) for name in names.split()]


CLIP, KNOWN, STRONGEST, MOST_PHI = _constants(units, "CLIP KNOWN STRONGEST MOST_PHI")
GAIN_BITS, MANTISSA_BITS, ERROR_UNIT = _constants(units, "GAIN_BITS MANTISSA_BITS ERROR_UNIT")
WAKE_BELOW, WAKE_TRUST = _constants(units, "WAKE_BELOW WAKE_TRUST")
GOLDEN, KINDS, CHECK_EDGE = _constants(code, "GOLDEN KINDS CHECK_EDGE")
EDGE_BITS, PLACE_BITS, RECIPROCAL_BITS = _constants(code, "EDGE_BITS PLACE_BITS RECIPROCAL_BITS")
FIRST_MIXER, SECOND_MIXER, LOW_32 = map(tl.constexpr, (*code.MIXERS, 2**32 - 1))
BUSY_LAYERS, QUIET_LAYERS, WOKEN, NEAR = _constants(plan, "BUSY_LAYERS QUIET_LAYERS WOKEN NEAR")
WAKE_AT, WAKE_ALL_AT, WAKE_AGAIN, MOST_WAKINGS = _constants(plan, "WAKE_AT WAKE_ALL_AT WAKE_AGAIN MOST_WAKINGS")
NOISE_FALLS_AT, LEAST_NOISE, LEAST_LIMITED_NOISE = _constants(plan, "NOISE_FALLS_AT LEAST_NOISE LEAST_LIMITED_NOISE")
BIT_BOUNDS, EDGE_BOUNDS, STATE, TURNS = _constants(layout, "BIT_BOUNDS EDGE_BOUNDS STATE TURNS")
TO_CHECK, TO_BIT, ERRORS, ODDS, LOGARITHM, DEGREES, SCHEDULES = map(tl.constexpr, layout.OFFSETS.values())
LINE, WHOLE_WIDTH = tl.constexpr(2**code.PLACE_BITS), tl.constexpr(2**code.RECIPROCAL_BITS)
ROW, EFFORT, PLAN = map(tl.constexpr, (len(layout.Row._fields), len(vars(plan.Effort(0, 0))), len(plan.Plan._fields)))


@triton.jit
def _int(pointer):
    return tl.load(pointer).to(tl.int32)


@triton.jit
def _summed(pointers, inside):
    """Load what atomics have written, past the nearest cache."""
    return tl.load(pointers, inside, 0, cache_modifier=".cg")


@triton.jit
def _clamp(values, most):
    return tl.minimum(tl.maximum(values, -most), most)


@triton.jit
def _by_llr(table, llr):
    return tl.load(table + _clamp(llr, CLIP) + CLIP)


@triton.jit
def _to_bit(tables, total):
    return tl.load(tables + TO_BIT + 2 * tl.minimum(total & 0x7FFFFFFF, MOST_PHI) + (total < 0).to(tl.int32))


@triton.jit
def _degree(degrees, bit):
    return tl.load(degrees + ((bit.to(tl.int64) * GOLDEN & LOW_32) >> 24))


@triton.jit
def _hashed(bit, edge):
    mixed = (bit.to(tl.int64) << EDGE_BITS) + edge + 1
    mixed = (mixed ^ mixed >> 16) * FIRST_MIXER & LOW_32
    mixed = (mixed ^ mixed >> 13) * SECOND_MIXER & LOW_32
    return mixed ^ mixed >> 16


@triton.jit
def _place(bit, edge, degree):
    guard = (degree == edge).to(tl.int64)
    width = ((0 * degree + WHOLE_WIDTH) // degree).to(tl.int64)
    even = (((1 - guard) * edge << PLACE_BITS) + (_hashed(bit, edge) >> 2)) * width >> (-guard + RECIPROCAL_BITS)
    lag = 11 * (even * (-even + LINE) >> PLACE_BITS) >> 5
    return ((even - lag + LINE) * (1 - 2 * guard)).to(tl.int32)


@triton.jit
def _check_of(place, lines):
    checks, guards, shift, guard_shift = lines
    count, node = tl.where(place < 0, guards, checks), tl.abs(place) >> tl.where(place < 0, guard_shift, shift)
    return (node >> (node >= 2 * count).to(tl.int32)) - count + tl.where(place < 0, checks, 0)


@triton.jit
def _append(listed, count, bit, chosen):
    ones = chosen.to(tl.int32)
    tl.store(listed + count + tl.cumsum(ones, 0) - 1, bit, chosen)
    return count + tl.sum(ones, 0)


@triton.jit
def _add_edges(bits, edges, tables, degrees, start, end, count, most_edges, BLOCK: tl.constexpr):
    """Give some listed bits their edges, after the `count` that there are. Returns their new number."""
    _, priors, _extrinsic, roles, listed, _length = bits
    places, owners, messages, heard = edges
    while start < end:
        inside = start + tl.arange(0, BLOCK) < end
        bit = tl.load(listed + start + tl.arange(0, BLOCK), inside, 0)
        degree = _degree(degrees, bit)
        own = tl.where(inside, degree + (degree == 2).to(tl.int32), 0)
        first = count + tl.cumsum(own, 0) - own
        llr = tl.where(tl.load(roles + bit) > 0, tl.load(priors + bit).to(tl.int32), -CLIP)
        message, most, edge = _by_llr(tables + TO_CHECK, llr), tl.max(own, 0), 0 * start
        while edge < most:
            has = (own > edge) & (first + edge < most_edges)
            tl.store(places + first + edge, _place(bit, edge, degree), has)
            tl.store(owners + first + edge, bit, has)
            tl.store(messages + first + edge, message, has)
            tl.store(heard + first + edge, tl.zeros_like(bit).to(tl.int16), has)
            edge += 1
        count = tl.minimum(count + tl.sum(own, 0), most_edges)
        start += BLOCK
    return count


@triton.jit
def _build(bits, edges, state, tables, degrees, trust, quiet_from, idle_from, most_edges, BLOCK: tl.constexpr):
    """Start afresh: sort the bits into layers, and give them edges."""
    llrs, priors, extrinsic, roles, listed, length = bits
    gain, limit = trust
    start = 0 * length
    while start < length:
        bit = start + tl.arange(0, BLOCK)
        llr = tl.load(llrs + bit, bit < length, 0).to(tl.int32)
        tl.store(priors + bit, _clamp(_clamp(llr, STRONGEST) * gain >> GAIN_BITS, limit).to(tl.int16), bit < length)
        tl.store(extrinsic + bit, tl.zeros_like(bit), bit < length)
        tl.store(roles + bit, (tl.abs(llr) < idle_from).to(tl.int8), bit < length)
        start += BLOCK
    layer, count, total = 0 * length - 1, 0 * length, 0 * length  # the layer -1 is the fixed one
    while layer < WOKEN:
        is_fixed, is_quiet = layer < 0, layer >= BUSY_LAYERS
        stride = tl.where(is_fixed, 1, tl.where(is_quiet, QUIET_LAYERS, BUSY_LAYERS))
        least = tl.where(is_fixed, idle_from, tl.where(is_quiet, quiet_from, 0))
        beyond = tl.where(is_fixed, KNOWN + 1, tl.where(is_quiet, idle_from, quiet_from))
        start, before = tl.where(is_quiet, layer - BUSY_LAYERS, tl.maximum(layer, 0)), count
        while start < length:
            bit = start + stride * tl.arange(0, BLOCK)
            llr = tl.load(llrs + bit, bit < length, 0).to(tl.int32)
            chosen = (bit < length) & (tl.abs(llr) >= least) & (tl.abs(llr) < beyond) & ((llr < 0) | (layer >= 0))
            count = _append(listed, count, bit, chosen)
            start += stride * BLOCK
        tl.debug_barrier()
        total = _add_edges(bits, edges, tables, degrees, before, count, total, most_edges, BLOCK)
        tl.store(state + BIT_BOUNDS + 2 + layer, count)
        tl.store(state + EDGE_BOUNDS + 2 + layer, total)
        layer += 1
    tl.store(state + BIT_BOUNDS + 2 + WOKEN, count)
    tl.store(state + EDGE_BOUNDS + 2 + WOKEN, total)
    tl.debug_barrier()


@triton.jit
def _connect(bits, edges, state, syndrome, sums, lines, noise, guard_noise, BLOCK: tl.constexpr):
    """Sum the syndrome, the idle bits' noise and all messages into the checks of this rate."""
    places, owners, messages, _ = edges
    checks, guards, _shift, _guard_shift = lines
    start = 0 * checks
    while start < checks + guards:
        check = start + tl.arange(0, BLOCK)
        odd = tl.load(syndrome + check, check < checks + guards, 0).to(tl.int32)
        tl.store(sums + check, (odd << 31) + tl.where(check < checks, noise, guard_noise), check < checks + guards)
        start += BLOCK
    tl.debug_barrier()
    start, fixed, end = 0 * checks, tl.load(state + EDGE_BOUNDS + 1), tl.load(state + EDGE_BOUNDS + 2 + WOKEN)
    while start < end:
        edge = start + tl.arange(0, BLOCK)
        role = tl.load(bits[3] + tl.load(owners + edge, edge < end, 0))
        counts = (edge < end) & ((edge >= fixed) | (role == 0))
        check = _check_of(tl.load(places + edge, counts, 0), lines)
        tl.atomic_add(sums + check, tl.load(messages + edge, counts, 0), counts, sem="relaxed")
        start += BLOCK
    tl.debug_barrier()


@triton.jit
def _update(bits, edges, tables, sums, lines, first, end, BLOCK: tl.constexpr):
    """Let all edges of a layer hear from their checks, and then answer."""
    _, priors, extrinsic, _roles, _listed, _length = bits
    places, owners, messages, heard = edges
    start = first
    while start < end:
        edge = start + tl.arange(0, BLOCK)
        check = _check_of(tl.load(places + edge, edge < end, 0), lines)
        said = _to_bit(tables, _summed(sums + check, edge < end) - tl.load(messages + edge, edge < end, 0))
        change = said - tl.load(heard + edge, edge < end, 0).to(tl.int32)
        tl.atomic_add(
            extrinsic + tl.load(owners + edge, edge < end, 0), change, (edge < end) & (change != 0), sem="relaxed"
        )
        tl.store(heard + edge, said.to(tl.int16), (edge < end) & (change != 0))
        start += BLOCK
    tl.debug_barrier()
    start = first
    while start < end:
        edge = start + tl.arange(0, BLOCK)
        bit = tl.load(owners + edge, edge < end, 0)
        belief = tl.load(priors + bit).to(tl.int32) + _summed(extrinsic + bit, edge < end)
        message = _by_llr(tables + TO_CHECK, belief - tl.load(heard + edge, edge < end, 0).to(tl.int32))
        change = message - tl.load(messages + edge, edge < end, 0)
        check = _check_of(tl.load(places + edge, edge < end, 0), lines)
        tl.atomic_add(sums + check, change, (edge < end) & (change != 0), sem="relaxed")
        tl.store(messages + edge, message, (edge < end) & (change != 0))
        start += BLOCK
    tl.debug_barrier()


@triton.jit
def _marginal(
    rows,
    members,
    count,
    width,
    inside,
    extrinsic,
    tables,
    kept,
    VALUE: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Sum the members out from the last, with the one that is kept at a value. Returns the logarithm.

    Each sum has two terms, and the factors 0 and 1 are exact. So this rounds as `propagation.symbol_llrs` does.
    """
    for done in tl.static_range(WIDTH):
        bit = tl.load(members + count * (WIDTH - 1 - done), inside & (width > WIDTH - 1 - done), -1)
        ratio = _by_llr(tables + ODDS, _summed(extrinsic + bit, bit >= 0)).to(tl.float32, bitcast=True)
        is_one = tl.arange(0, 2)[None, :]
        weights = tl.where(
            kept == WIDTH - 1 - done, (is_one == VALUE).to(tl.float32), tl.where(is_one == 1, ratio[:, None], 1.0)
        )
        rows = tl.sum(tl.reshape(rows, (BLOCK, 2, 1 << (WIDTH - 1 - done))) * weights[:, :, None], 1)
    return tl.load(tables + LOGARITHM + (tl.reshape(rows, (BLOCK,)).to(tl.int32, bitcast=True) >> (23 - MANTISSA_BITS)))


@triton.jit
def _renew(bits, tables, nodes, bounds, trust, WIDTH: tl.constexpr, BLOCK: tl.constexpr):
    """Let symbol nodes of up to this width renew their members' priors."""
    _, priors, extrinsic, _roles, _listed, _length = bits
    members, probabilities, width, count = nodes
    gain, limit = trust
    start, end, row = tl.load(bounds), tl.load(bounds + 1), tl.arange(0, 1 << WIDTH)[None, :]
    while start < end:
        node = start + tl.arange(0, BLOCK)
        inside = node < end
        rows = tl.load(probabilities + row * count + node[:, None], inside[:, None] & (row < 1 << width), 0.0)
        kept = 0 * width
        while kept < width:
            zero = _marginal(rows, members + node, count, width, inside, extrinsic, tables, kept, 0, WIDTH, BLOCK)
            one = _marginal(rows, members + node, count, width, inside, extrinsic, tables, kept, 1, WIDTH, BLOCK)
            bit = tl.load(members + kept * count + node, inside, -1)
            llr = _clamp(_clamp(zero - one, STRONGEST) * gain >> GAIN_BITS, limit)
            tl.store(priors + bit, llr.to(tl.int16), bit >= 0)
            kept += 1
        start += BLOCK


@triton.jit
def _errors(bits, tables, start, end, BLOCK: tl.constexpr):
    """Sum the expected errors of some listed bits."""
    _, priors, extrinsic, _roles, listed, _length = bits
    total = tl.zeros((BLOCK,), tl.int64)
    while start < end:
        inside = start + tl.arange(0, BLOCK) < end
        bit = tl.load(listed + start + tl.arange(0, BLOCK), inside, 0)
        belief = tl.load(priors + bit).to(tl.int32) + _summed(extrinsic + bit, inside)
        total += tl.where(inside, _by_llr(tables + ERRORS, belief), 0).to(tl.int64)
        start += BLOCK
    return tl.sum(total, 0)


@triton.jit
def _failing(bits, edges, state, syndrome, parities, lines, BLOCK: tl.constexpr):
    """Count the checks that the likeliest bits do not satisfy."""
    _, priors, extrinsic, roles, _listed, _length = bits
    checks = lines[0] + lines[1]
    start = 0 * checks
    while start < checks:
        check = start + tl.arange(0, BLOCK)
        tl.store(parities + check, tl.load(syndrome + check, check < checks, 0).to(tl.int32), check < checks)
        start += BLOCK
    tl.debug_barrier()
    start, fixed, end = 0 * checks, tl.load(state + EDGE_BOUNDS + 1), tl.load(state + EDGE_BOUNDS + 2 + WOKEN)
    while start < end:
        edge = start + tl.arange(0, BLOCK)
        bit = tl.load(edges[1] + edge, edge < end, 0)
        belief = tl.load(priors + bit).to(tl.int32) + _summed(extrinsic + bit, edge < end)
        is_set = (edge < end) & tl.where(edge < fixed, tl.load(roles + bit) == 0, belief < 0)
        check = _check_of(tl.load(edges[0] + edge, is_set, 0), lines)
        tl.atomic_add(parities + check, is_set.to(tl.int32), is_set, sem="relaxed")
        start += BLOCK
    tl.debug_barrier()
    start, total = 0 * checks, tl.zeros((BLOCK,), tl.int32)
    while start < checks:
        check = start + tl.arange(0, BLOCK)
        total += _summed(parities + check, check < checks) & 1
        start += BLOCK
    return tl.sum(total, 0)


@triton.jit
def _wake(bits, edges, state, tables, degrees, sums, lines, least, beyond, first_edge, most_edges, BLOCK: tl.constexpr):
    """Give edges to the idle bits that their checks speak against. Returns whether there were any."""
    llrs, priors, _, roles, listed, length = bits
    before, total = tl.load(state + BIT_BOUNDS + 2 + WOKEN), tl.load(state + EDGE_BOUNDS + 2 + WOKEN)
    start, count = 0 * length, before
    while start < length:
        bit = start + tl.arange(0, BLOCK)
        llr, prior = (
            tl.load(llrs + bit, bit < length, KNOWN).to(tl.int32),
            tl.load(priors + bit, bit < length, 0).to(tl.int32),
        )
        idle = (tl.abs(llr) >= least) & (tl.abs(llr) < beyond) & (tl.load(roles + bit, bit < length, 1) == 0)
        degree = _degree(degrees, bit)
        doubted = idle & (_summed(sums + _check_of(_place(bit, first_edge, degree), lines), idle) < 0)
        own = tl.where(doubted, degree + (degree == 2).to(tl.int32), 0)
        belief, most, edge = tl.minimum(tl.where(llr < 0, -prior, prior), WAKE_TRUST), tl.max(own, 0), 0 * start
        while edge < most:
            said = _to_bit(tables, _summed(sums + _check_of(_place(bit, edge, degree), lines), own > edge))
            belief += tl.where(own > edge, said, 0)
            edge += 1
        woken = doubted & (belief < WAKE_BELOW)
        tl.store(priors + bit, _clamp(prior, WAKE_TRUST).to(tl.int16), woken)
        tl.store(roles + bit, (tl.zeros_like(bit) + 2).to(tl.int8), woken)
        count = _append(listed, count, bit, woken)
        start += BLOCK
    tl.debug_barrier()
    total = _add_edges(bits, edges, tables, degrees, before, count, total, most_edges, BLOCK)
    tl.store(state + BIT_BOUNDS + 2 + WOKEN, count)
    tl.store(state + EDGE_BOUNDS + 2 + WOKEN, total)
    tl.debug_barrier()
    return count > before


@triton.jit
def _decide(bits, found, has_edges, keep, BLOCK: tl.constexpr):
    """Return the check of the likeliest bits, and write them if they are to be kept."""
    llrs, priors, extrinsic, roles, _, length = bits
    start, total = 0 * length, tl.zeros((BLOCK,), tl.int64)
    while start < length:
        bit = start + tl.arange(0, BLOCK)
        active = tl.load(roles + bit, (bit < length) & has_edges, 0) > 0
        belief = tl.load(priors + bit, active, 0).to(tl.int32) + _summed(extrinsic + bit, active)
        is_set = tl.where(active, belief, tl.load(llrs + bit, bit < length, 0).to(tl.int32)) < 0
        total += tl.where(is_set, _hashed(bit, CHECK_EDGE), 0)
        tl.store(found + bit, is_set.to(tl.uint8), (bit < length) & keep)
        start += BLOCK
    return tl.sum(total, 0)


@triton.jit(do_not_specialize=["efforts", "narrow_width", "narrow_count", "wide_width", "wide_count"])
def decode(
    rows, plans, tables, llrs, found, outcomes, states, ranges,
    narrow_members, narrow_tables, wide_members, wide_tables,
    priors, extrinsic, roles, listed, places, owners, messages, heard, syndromes, all_sums, all_parities,
    efforts, narrow_width, narrow_count, wide_width, wide_count,
    BLOCK: tl.constexpr, NARROW_BLOCK: tl.constexpr, WIDE_BLOCK: tl.constexpr,
):  # fmt: skip
    """Make one try, by its row of `layout.Row` and `Effort`s, and its `Plan`s."""
    row = rows + tl.program_id(0) * (efforts * EFFORT + ROW)
    word, first_bit, length, first_edge = tl.load(row), tl.load(row + 1), _int(row + 2), tl.load(row + 3)
    most_edges, first_check = _int(row + 4), tl.load(row + 5)
    lines = _int(row + 6), _int(row + 7), _int(row + 8), _int(row + 9)
    degrees, check, check_mask = tables + DEGREES + _int(row + 10) * KINDS, tl.load(row + 11), tl.load(row + 12)
    restart, guess = _int(row + 13) > 0, _int(row + 14) > 0
    bits = (
        llrs + first_bit,
        priors + first_bit,
        extrinsic + first_bit,
        roles + first_bit,
        listed + 2 * first_bit,
        length,
    )
    edges = places + first_edge, owners + first_edge, messages + first_edge, heard + first_edge
    syndrome, sums, parities = syndromes + first_check, all_sums + first_check, all_parities + first_check
    narrow = narrow_members, narrow_tables, narrow_width, narrow_count.to(tl.int64)
    wide = wide_members, wide_tables, wide_width, wide_count.to(tl.int64)
    state, outcome, checks = states + word * STATE, outcomes + word * 3, lines[0] + lines[1]
    built_gain, built_limit, looks = tl.load(state), tl.load(state + 1), tl.load(state + 2)
    errors, first, verified, turn = tl.load(outcome + 1), tl.load(outcome + 2), length < 0, 0 * length

    turns = tl.where(_int(plans + tl.program_id(0) * efforts * PLAN) > 0, efforts, 0)
    while (turn < turns) & ~verified:
        effort, own = row + ROW + turn * EFFORT, plans + (tl.program_id(0) * efforts + turn) * PLAN
        progress, most_strikes, free_wakings, most_rounds = (
            tl.load(effort),
            _int(effort + 1),
            _int(effort + 2),
            _int(effort + 3),
        )
        schedule = tables + SCHEDULES + _int(effort + 4) * TURNS
        gain, limit, idle_from, first = _int(own), _int(own + 1), _int(own + 3), tl.load(own + 6)
        trust = gain, limit
        if (checks > 0) & (restart | (turn > 0) | (gain != built_gain) | (limit != built_limit)):
            tl.debug_barrier()
            _build(bits, edges, state, tables, degrees, trust, _int(own + 2), idle_from, most_edges, BLOCK)
            built_gain, built_limit, looks, errors = gain, limit, 0 * looks, first
        errors = tl.where(checks > 0, errors, first)

        failing, wakings, goes_on = checks, 0 * length, checks > 0
        while goes_on:
            before, least_noise = errors, tl.where(limit < STRONGEST, LEAST_LIMITED_NOISE, LEAST_NOISE)
            quieter = tl.minimum(tl.maximum(100 * 100 * before // (first * NOISE_FALLS_AT), least_noise), 100)
            noise = tl.minimum(tl.load(own + 4) * quieter // 100 // lines[0], MOST_PHI).to(tl.int32)
            guard_noise = tl.minimum(tl.load(own + 5) * quieter // 100 // lines[1], MOST_PHI).to(tl.int32)
            _connect(bits, edges, state, syndrome, sums, lines, noise, guard_noise, BLOCK)
            lowest = tl.where(before < first, before, 0 * before + (1 << 50))
            failing, fewest, strikes, rounds = checks, 0 * length - 1, 0 * length, 0 * length
            while (failing > 0) & (rounds < most_rounds) & (strikes < most_strikes):
                place = 0 * length
                while place < TURNS:
                    layer = tl.load(schedule + place)
                    if layer < 0:
                        _renew(bits, tables, narrow, ranges + 4 * word, trust, 3, NARROW_BLOCK)
                        _renew(bits, tables, wide, ranges + 4 * word + 2, trust, 6, WIDE_BLOCK)
                        tl.debug_barrier()
                    else:
                        bounds = state + EDGE_BOUNDS + 1 + layer
                        _update(bits, edges, tables, sums, lines, tl.load(bounds), tl.load(bounds + 1), BLOCK)
                    place += 1
                layers = state + BIT_BOUNDS + 1
                errors = _errors(bits, tables, tl.load(layers), tl.load(layers + BUSY_LAYERS), BLOCK)
                errors += _errors(bits, tables, tl.load(layers + WOKEN), tl.load(layers + WOKEN + 1), BLOCK)
                failing = checks
                if errors < first * NEAR // 100 + ERROR_UNIT:
                    failing = _failing(bits, edges, state, syndrome, parities, lines, BLOCK)
                tl.debug_barrier()
                gains = (errors * 1024 < lowest * (1024 - progress)) | (8 * failing < 7 * fewest)
                lowest, strikes = tl.where(gains, tl.minimum(lowest, errors), lowest), tl.where(gains, 0, strikes + 1)
                fewest, rounds = tl.where(fewest < 0, failing, tl.minimum(fewest, failing)), rounds + 1

            few = 100 * errors < first * WAKE_ALL_AT
            due = (wakings < free_wakings + few.to(tl.int32)) | (100 * errors < before * WAKE_AGAIN)
            goes_on = (failing > 0) & due & ((100 * errors < first * WAKE_AT) | (first < ERROR_UNIT))
            if goes_on:
                beyond = tl.where((looks == 0) | few | (limit < STRONGEST), KNOWN, STRONGEST)
                looks += 1
                goes_on = _wake(
                    bits, edges, state, tables, degrees, sums, lines, idle_from, beyond, looks % 2, most_edges, BLOCK
                )
            wakings += 1
            goes_on = goes_on & (wakings < MOST_WAKINGS)

        keep = guess & (turn == 0)
        if (failing == 0) | keep:
            own_check = _decide(bits, found + first_bit, checks > 0, keep, BLOCK)
            verified = (failing == 0) & (own_check & check_mask == check)
            if verified & ~keep:
                _decide(bits, found + first_bit, checks > 0, verified, BLOCK)
        turn += 1

    tl.debug_barrier()
    tl.store(state, built_gain)
    tl.store(state + 1, built_limit)
    tl.store(state + 2, looks)
    tl.store(outcome, verified.to(tl.int64))
    tl.store(outcome + 1, errors)
    tl.store(outcome + 2, first)
