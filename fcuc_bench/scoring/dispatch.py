"""Sharing an hour's demand among a fixed set of online units."""

import numpy as np

from fcuc_bench._jit import compiled_separately, kernel
from fcuc_bench._jit.vectors import sum_of
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.model.unit import MAX_BLOCKS
from fcuc_bench.physics.optimal_ufls import least_shedding

_SAME_PRICE_EUR = 1e-9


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
    """The cheapest outputs in range that sum to `total_mw`, or come nearest to it.

    Above `kink_mw[i, k]`, which rises with k, each MW of unit i costs `surcharge_eur[i, k]` more. Blocks of
    equal price fill by equal shares.
    """
    kinks = kink_mw.shape[1]
    blocks = np.empty((len(units) * (MAX_BLOCKS + kinks), 3))
    count = 0
    for i in range(len(units)):
        unit, start, block, kink, extra_eur = units[i], low_mw[i], 0, 0, 0.0
        output_mw[i] = start
        total_mw -= start
        while start < high_mw[i]:
            block_end = unit.block_end_mw[block]
            kink_at = kink_mw[i, kink] if kink < kinks else np.inf
            end = min(block_end, kink_at, high_mw[i])
            if end > start:
                price, place = unit.block_eur_per_mwh[block] + extra_eur, count
                while place > 0 and blocks[place - 1, 0] > price:
                    for field in range(3):
                        blocks[place, field] = blocks[place - 1, field]
                    place -= 1
                blocks[place, 0], blocks[place, 1], blocks[place, 2] = price, end - start, i
                count, start = count + 1, end
            if block_end <= start:
                block += 1
            if kink_at <= start:
                extra_eur += surcharge_eur[i, kink]
                kink += 1
    first = 0
    while first < count and total_mw > 0:
        last, width_mw = first, 0.0
        while last < count and blocks[last, 0] <= blocks[first, 0] + _SAME_PRICE_EUR:
            width_mw += blocks[last, 1]
            last += 1
        for b in range(first, last):
            output_mw[int(blocks[b, 2])] += blocks[b, 1] * min(total_mw / width_mw, 1.0)
        first, total_mw = last, total_mw - width_mw


@kernel
def economic_dispatch(
    units: Records,
    grid: Records,
    low_mw: Floats,
    high_mw: Floats,
    room_mw: float,
    series_mw: Floats,
    total_mw: float,
    output_mw: Floats,
) -> None:
    """The units' dispatch in Commit-v0: least fuel cost plus priced unavoidable UFLS.

    Converters are not simulated for this. Each MW of the stores' `room_mw` is taken to spare one MW of UFLS.
    """
    kink_mw, surcharge_eur = np.empty((len(units), 1)), np.empty((len(units), 1))
    if grid[0].converters:
        grid = grid.copy()
        grid[0].converters, grid[0].lasting, grid[0].first_empty_s = 0, 0, np.inf
    least_shedding(units, grid, high_mw, high_mw[:0], series_mw, False, output_mw[: len(units)])
    for i in range(len(units)):
        kink_mw[i, 0] = high_mw[i] - output_mw[i] + room_mw
        surcharge_eur[i, 0] = units[i].ufls_eur_per_mw_h
    merit_order(units, low_mw, high_mw, kink_mw, surcharge_eur, total_mw, output_mw)


@kernel
def rebalance(low_mw: Floats, high_mw: Floats, total_mw: float, output_mw: Floats) -> float:
    """Move toward `total_mw`, each unit in proportion to its room. Returns the MW moved, upward."""
    gap_mw, room_mw = total_mw - sum_of(output_mw), 0.0
    sign, edge_mw = (1.0, high_mw) if gap_mw > 0 else (-1.0, low_mw)
    for i in range(len(output_mw)):
        room_mw += max(sign * (edge_mw[i] - output_mw[i]), 0.0)
    moved_mw = min(abs(gap_mw), room_mw)
    if moved_mw > 0:
        for i in range(len(output_mw)):
            output_mw[i] += sign * max(sign * (edge_mw[i] - output_mw[i]), 0.0) * moved_mw / room_mw
    return sign * moved_mw
