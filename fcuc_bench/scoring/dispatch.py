"""Economic dispatch: sharing an hour's demand among a fixed commitment of units.

Each unit's output must lie in a range, from `low_mw` to `high_mw`, which is 0 to 0 if it is off. Its fuel cost is
piecewise linear, in blocks of rising price. `units` and `grid` are the record arrays of `physics.records`.
"""

import numpy as np

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._jit.vectors import sum_of
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.model.unit import MAX_BLOCKS
from fcuc_bench.physics.optimal_ufls import least_shedding

_SAME_PRICE_EUR = 1e-9
# The columns of a table of offers. An offer is a stretch of one unit's output that has one price.
_PRICE, _WIDTH_MW, _UNIT = range(3)


@compiled_separately
def merit_order(
    units: Records,
    low_mw: Floats,
    high_mw: Floats,
    kink_mw: Floats,
    surcharge_eur: Floats,
    total_mw: float,
    output_mw: Floats,
) -> None:
    """Write into `output_mw` the cheapest outputs in range that add up to `total_mw`, or come nearest to it.

    Above `kink_mw[i, k]`, which rises with k, each MW of unit i costs `surcharge_eur[i, k]` more. Those two arrays may
    have no columns. Offers of equal price are filled by equal shares of their widths.
    """
    offers = np.empty((len(units) * (MAX_BLOCKS + kink_mw.shape[1]), 3))
    offer_count = _list_offers(units, low_mw, high_mw, kink_mw, surcharge_eur, offers)
    remaining_mw = total_mw
    for i in range(len(units)):
        output_mw[i] = low_mw[i]
        remaining_mw -= low_mw[i]
    first = 0
    while first < offer_count and remaining_mw > 0:
        end = first
        width_mw = 0.0
        while end < offer_count and offers[end, _PRICE] <= offers[first, _PRICE] + _SAME_PRICE_EUR:
            width_mw += offers[end, _WIDTH_MW]
            end += 1
        for k in range(first, end):
            output_mw[int(offers[k, _UNIT])] += offers[k, _WIDTH_MW] * min(remaining_mw / width_mw, 1.0)
        remaining_mw -= width_mw
        first = end


@inlined
def _list_offers(
    units: Records, low_mw: Floats, high_mw: Floats, kink_mw: Floats, surcharge_eur: Floats, offers: Floats
) -> int:
    """Cut each unit's range at its blocks and kinks, put the pieces into `offers` by price, and return their count."""
    offer_count = 0
    for i in range(len(units)):
        unit = units[i]
        start_mw = low_mw[i]
        block = kink = 0
        extra_eur = 0.0
        while start_mw < high_mw[i]:
            block_end_mw = unit.block_end_mw[block]
            next_kink_mw = kink_mw[i, kink] if kink < kink_mw.shape[1] else np.inf
            end_mw = min(block_end_mw, next_kink_mw, high_mw[i])
            if end_mw > start_mw:
                _insert_offer(offers, offer_count, unit.block_eur_per_mwh[block] + extra_eur, end_mw - start_mw, i)
                offer_count += 1
                start_mw = end_mw
            if block_end_mw <= start_mw:
                block += 1
            if next_kink_mw <= start_mw:
                extra_eur += surcharge_eur[i, kink]
                kink += 1
    return offer_count


@inlined
def _insert_offer(offers: Floats, offer_count: int, eur_per_mwh: float, width_mw: float, unit_index: int) -> None:
    """Insert an offer among the first `offer_count`, after all that are no more expensive."""
    row = offer_count
    while row > 0 and offers[row - 1, _PRICE] > eur_per_mwh:
        for column in range(3):
            offers[row, column] = offers[row - 1, column]
        row -= 1
    offers[row, _PRICE] = eur_per_mwh
    offers[row, _WIDTH_MW] = width_mw
    offers[row, _UNIT] = unit_index


@kernel
def economic_dispatch(
    units: Records,
    grid: Records,
    low_mw: Floats,
    high_mw: Floats,
    store_room_mw: float,
    series_mw: Floats,
    total_mw: float,
    output_mw: Floats,
) -> None:
    """Write into `output_mw` the dispatch of Commit-v0: the least fuel cost, plus the cost of unavoidable UFLS.

    With unlimited headroom, a unit's outage sheds whatever it generates above a critical loss, so its cost has a kink
    there. Stores and plants are not simulated for this. Each MW of `store_room_mw` is taken to raise the kink by a MW.
    """
    if grid[0].converters:
        grid = grid.copy()
        grid[0].converters = 0
        grid[0].lasting = 0
        grid[0].first_empty_s = np.inf
    # The UFLS with every unit at its ceiling shows where the kinks are. It borrows the memory of the outputs.
    ufls_mw = output_mw[: len(units)]
    no_levels = high_mw[:0]
    least_shedding(units, grid, high_mw, no_levels, series_mw, False, ufls_mw)
    kink_mw = np.empty((len(units), 1))
    surcharge_eur = np.empty((len(units), 1))
    for i in range(len(units)):
        kink_mw[i, 0] = high_mw[i] - ufls_mw[i] + store_room_mw
        surcharge_eur[i, 0] = units[i].ufls_eur_per_mw_h
    merit_order(units, low_mw, high_mw, kink_mw, surcharge_eur, total_mw, output_mw)


@kernel
def rebalance(low_mw: Floats, high_mw: Floats, total_mw: float, output_mw: Floats) -> float:
    """Move `output_mw`, in place, towards a sum of `total_mw`, and return the change in its sum.

    Each output moves in proportion to the room that it has in its range.
    """
    gap_mw = total_mw - sum_of(output_mw)
    sign = 1.0 if gap_mw > 0 else -1.0
    limit_mw = high_mw if gap_mw > 0 else low_mw
    room_mw = 0.0
    for i in range(len(output_mw)):
        room_mw += max(sign * (limit_mw[i] - output_mw[i]), 0.0)
    moved_mw = min(abs(gap_mw), room_mw)
    if moved_mw > 0:
        for i in range(len(output_mw)):
            output_mw[i] += sign * max(sign * (limit_mw[i] - output_mw[i]), 0.0) * moved_mw / room_mw
    return sign * moved_mw
