"""A battery's hour: its level, its room to respond, and its limits. Its output is negative while it charges.

`k` counts the stores as the grid's record does, in which those that shift energy come first.
"""

import numpy as np

from fcuc_bench.kernels.jit import kernel
from fcuc_bench.support.arrays import Floats, Records

# A response counts only if the battery could hold it this long.
BACKING_H = 0.25
_RETURN_H = 4


@kernel
def level_after_mwh(grid: Records, k: int, level_mwh: float, output_mw: float) -> float:
    """It may be out of range."""
    after_mwh: float = level_mwh - output_mw * (1.0 if output_mw > 0 else grid[0].efficiency[k])
    return after_mwh


@kernel
def output_between_mw(grid: Records, k: int, level_mwh: float, after_mwh: float) -> float:
    output_mw: float = (level_mwh - after_mwh) / (1.0 if after_mwh < level_mwh else grid[0].efficiency[k])
    return output_mw


@kernel
def room_up_mw(grid: Records, k: int, level_mwh: float, output_mw: float) -> float:
    """How much more it can give after an outage, in an hour that it begins at this level."""
    lower_mwh = max(min(level_mwh, level_after_mwh(grid, k, level_mwh, output_mw)), 0.0)
    room_mw: float = max(min(grid[0].power_mw[k], lower_mwh / BACKING_H) - output_mw, 0.0)
    return room_mw


@kernel
def rooms_up_mw(grid: Records, level_mwh: Floats, output_mw: Floats) -> Floats:
    """By row and battery."""
    room_mw = np.empty(output_mw.shape)
    for row in range(len(output_mw)):
        for k in range(grid[0].batteries):
            room_mw[row, k] = room_up_mw(grid, k, level_mwh[row, k], output_mw[row, k])
    return room_mw


@kernel
def battery_range_mw(grid: Records, k: int, level_mwh: float) -> tuple[float, float]:
    """The least and the most output that its power and its level allow for an hour."""
    g = grid[0]
    return -min(g.most_charge_mw[k], (g.energy_mwh[k] - level_mwh) / g.efficiency[k]), min(g.power_mw[k], level_mwh)


@kernel
def buy_back_eur(grid: Records, k: int, short_mwh: float) -> float:
    cost_eur: float = max(short_mwh, 0.0) * grid[0].dearest_eur_per_mwh / grid[0].efficiency[k]
    return cost_eur


@kernel
def move_levels(grid: Records, level_mwh: Floats, output_mw: Floats) -> None:
    """Turn the levels before an hour into those after it. The batteries' outputs are the last of `output_mw`."""
    first = len(output_mw) - len(level_mwh)
    for k in range(len(level_mwh)):
        level_mwh[k] = min(
            max(level_after_mwh(grid, k, level_mwh[k], output_mw[first + k]), 0.0), grid[0].energy_mwh[k]
        )


@kernel
def levels_after_mwh(grid: Records, level_mwh: Floats, output_mw: Floats) -> Floats:
    """`move_levels` for each row, on a copy."""
    after_mwh = level_mwh.copy()
    for row in range(len(after_mwh)):
        move_levels(grid, after_mwh[row], output_mw[row])
    return after_mwh


@kernel
def returning_mw(grid: Records, k: int, level_mwh: float, final_mwh: float, hours_left: int) -> float:
    """The output that brings it back to its final level in four hours, or by the day's end if that is sooner."""
    low_mw, high_mw = battery_range_mw(grid, k, level_mwh)
    return min(max(output_between_mw(grid, k, level_mwh, final_mwh) / min(hours_left, _RETURN_H), low_mw), high_mw)


@kernel
def shift_ranges_mw(grid: Records, level_mwh: Floats) -> Floats:
    """For each row of levels, the least and the most that all the batteries together can give for an hour."""
    ranges_mw = np.zeros((len(level_mwh), 2))
    for row in range(len(level_mwh)):
        for k in range(grid[0].batteries):
            low_mw, high_mw = battery_range_mw(grid, k, level_mwh[row, k])
            ranges_mw[row, 0] += low_mw
            ranges_mw[row, 1] += high_mw
    return ranges_mw
