"""Dispatch-v1's repair, which turns any action into one of Dispatch-v0 that breaks no rule."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs import state as at
from fcuc_bench.envs.transition import (
    column_ranges,
    generation_asked_mw,
    generation_bounds_mw,
    is_over,
    island_of,
    read_set_points,
)
from fcuc_bench.model.forecast import known_sigmas, outcome_mw
from fcuc_bench.model.store import battery_range_mw
from fcuc_bench.model.unit import may_run, may_stop, online_inertia, rocof_cap_mw
from fcuc_bench.scoring.dispatch import rebalance
from fcuc_bench.scoring.feasibility import SLACK_MW, Reach, needs_from_row, output_range, shortfall_mw

# Actions are float32, so a schedule on a limit can come back a little past it. The scorer tolerates more.
_ROUNDING_MW = 1e-4
# Enough for every commitment of 16 units.
_MOST_TRIALS = 2**17


class _Hour(NamedTuple):
    """`needs_mw` is a row of `needs_of`, less what the batteries can do."""

    units: Records
    grid: Records
    last_mw: Floats
    needs_mw: Floats


class _Knowledge(NamedTuple):
    """What the repair goes by. `series_mw` is the forecast, or the truth if the repair may see that."""

    status: Ints
    last_mw: Floats
    level_mwh: Floats
    available: Bools
    forecast_mw: Floats
    series_mw: Floats
    uncurtailable_mw: float
    last_sigmas: Floats


@kernel
def last_errors_sigmas(days: at.Days, state: at.State, row: int) -> Floats:
    """Return the errors in demand, wind and solar of a row's last hour, in standard deviations. They start at 0."""
    sigmas = np.zeros(3)
    hour = state.clock[row, at.HOUR]
    if hour > 0:
        grid = island_of(days, state, row)[1]
        forecast_mw = days.forecast_mw[days.table[state.clock[row, at.DAY], at.START] + hour - 1]
        for series in range(3):
            sigmas[series] = known_sigmas(grid, series, forecast_mw[series], state.real_mw[row, hour - 1, series])
    return sigmas


@kernel
def repair_rows(
    days: at.Days, state: at.State, sees_truth: bool, margin_sigmas: float, first: int, end: int, actions: Floats
) -> None:
    """Repair the actions of rows `first` to `end` in place."""
    for row in range(first, end):
        if is_over(days, state, row):
            continue
        units, grid = island_of(days, state, row)
        hour = state.clock[row, at.HOUR]
        now = days.table[state.clock[row, at.DAY], at.START] + hour
        available = days.available[now].copy()
        for i in range(state.tripped.shape[1]):
            available[i] &= not state.tripped[row, i]
        known = _Knowledge(
            status=state.status[row],
            last_mw=state.last_mw[row],
            level_mwh=state.store_mwh[row, at.LEVEL, : grid[0].batteries],
            available=available,
            forecast_mw=days.forecast_mw[now],
            series_mw=state.real_mw[row, hour] if sees_truth else days.forecast_mw[now],
            uncurtailable_mw=days.uncurtailable_mw[now],
            last_sigmas=np.zeros(3) if sees_truth else last_errors_sigmas(days, state, row),
        )
        _repair(units, grid, known, margin_sigmas, actions[row])


@kernel
def repair_candidates(
    units: Records,
    grid: Records,
    past: at.Past,
    hour: at.HourData,
    last_sigmas: Floats,
    margin_sigmas: float,
    actions: Floats,
) -> None:
    """Repair a batch of actions in place, all for the coming hour of one episode."""
    known = _Knowledge(
        status=past.status[0],
        last_mw=past.last_mw[0],
        level_mwh=past.store_mwh[0, at.LEVEL, : grid[0].batteries],
        available=hour.available[0],
        forecast_mw=hour.forecast_mw[0],
        series_mw=hour.forecast_mw[0],
        uncurtailable_mw=hour.uncurtailable_mw[0],
        last_sigmas=last_sigmas,
    )
    for row in range(len(actions)):
        _repair(units, grid, known, margin_sigmas, actions[row])


@kernel
def _repair(units: Records, grid: Records, known: _Knowledge, margin_sigmas: float, action: Floats) -> None:
    for place in range(len(action)):
        action[place] = min(max(action[place], -1.0), 1.0)
    expected_mw = known.series_mw.copy()
    curtails = known.uncurtailable_mw < np.inf
    needs_mw = np.zeros(4)
    needs_mw[2], needs_mw[3] = _expect(grid, known.last_sigmas, margin_sigmas, curtails, expected_mw)
    needs_mw[0], needs_mw[1] = generation_bounds_mw(expected_mw, known.uncurtailable_mw)
    for k in range(len(known.level_mwh)):
        low_mw, high_mw = battery_range_mw(grid, k, known.level_mwh[k])
        needs_mw[0] -= high_mw
        needs_mw[1] -= low_mw
    _commit(_Hour(units, grid, known.last_mw, needs_mw), known.status, known.available, action)
    total_mw = generation_asked_mw(action[2 * len(units)], known.forecast_mw, expected_mw, known.uncurtailable_mw)
    _balance(units, grid, known.last_mw, known.level_mwh, total_mw, action)


@kernel
def _expect(
    grid: Records, last_sigmas: Floats, margin_sigmas: float, curtails: bool, series_mw: Floats
) -> tuple[float, float]:
    """Correct a forecast by the last hour's errors. Returns the margins above and below for what is still unknown."""
    above, below = 0.0, 0.0
    for series in range(3):
        forecast_mw, kept = series_mw[series], grid[0].error_correlation[series] if last_sigmas[series] else 0.0
        sigmas = kept * last_sigmas[series]
        # More demand needs more generation, and more wind or sun needs less.
        reach = margin_sigmas * np.sqrt(1 - kept**2) * (-1 if series else 1)
        middle_mw = outcome_mw(grid, series, forecast_mw, sigmas)
        above += (outcome_mw(grid, series, forecast_mw, sigmas + reach) - middle_mw) ** 2
        if series == 0 or not curtails:
            below += (outcome_mw(grid, series, forecast_mw, sigmas - reach) - middle_mw) ** 2
        series_mw[series] = middle_mw if sigmas else forecast_mw
    return np.sqrt(above), np.sqrt(below)


@kernel
def _commit(hour: _Hour, status: Ints, available: Bools, action: Floats) -> None:
    """Grant the wishes, strongest first, as far as a valid hour remains. If none does, take the nearest to one."""
    count = len(hour.units)
    on, order, free = np.empty(count), np.empty(count, np.int64), 0
    for i in range(count):
        unit = hour.units[i]
        on[i] = may_run(unit, status[i], available[i])
        if on[i] and may_stop(unit, status[i], hour.last_mw[i] - _ROUNDING_MW, available[i]):
            place = free
            while place and abs(action[order[place - 1]]) < abs(action[i]):
                order[place] = order[place - 1]
                place -= 1
            order[place] = i
            free += 1
    wished = np.empty(count, np.bool_)
    for limit_mw in (2 * SLACK_MW, np.inf):
        for i in range(count):
            # The second search starts from the present commitment, which is seldom far from the best.
            wished[i] = action[i] > 0 if limit_mw < np.inf else status[i] > 0
        if _search(hour, on.copy(), order[:free], wished, limit_mw, action):
            return


@kernel
def _search(hour: _Hour, on: Floats, order: Ints, wished: Bools, limit_mw: float, best: Floats) -> bool:
    """Depth first, for the first commitment of least shortfall. Returns whether one was found below `limit_mw`.

    The units of `order` are open until their turn. An open unit lends its inertia and room, and has no least output.
    """
    count, depth, found = len(on), 0, False
    ranges_mw, is_open, tried = np.empty((2, count)), np.zeros(count, np.bool_), np.zeros(count, np.int64)
    for i in order:
        is_open[i] = True
    for _ in range(_MOST_TRIALS):
        gap_mw = _least_shortfall_mw(hour, on, is_open, depth == len(order), ranges_mw)
        if gap_mw < limit_mw and depth == len(order):
            found, limit_mw = True, gap_mw - SLACK_MW / 2
            for i in range(count):
                best[i] = on[i]
        elif gap_mw < limit_mw:
            depth += 1
        while depth and tried[depth - 1] == 2:
            depth -= 1
            on[order[depth]], is_open[order[depth]], tried[depth] = 1.0, True, 0
        if not depth or limit_mw < SLACK_MW:
            break
        i = order[depth - 1]
        on[i], is_open[i] = wished[i] == (tried[depth - 1] == 0), False
        tried[depth - 1] += 1
    return found


@kernel
def _least_shortfall_mw(hour: _Hour, on: Floats, is_open: Bools, complete: bool, scratch_mw: Floats) -> float:
    """No way to settle the open units comes nearer to a valid hour than this."""
    low_mw, high_mw = scratch_mw[0], scratch_mw[1]
    excess_mw = output_range(hour.units, hour.grid, on, hour.last_mw, low_mw, high_mw)
    inertia = online_inertia(hour.units, on)
    least_mw = most_mw = above_caps_mw = 0.0
    for i in range(len(on)):
        most_mw += high_mw[i]
        if on[i] and not is_open[i]:
            least_mw += low_mw[i]
            above_caps_mw += max(low_mw[i] - rocof_cap_mw(hour.grid, hour.units[i], inertia), 0.0)
    excess_mw = max((excess_mw if complete else above_caps_mw) - _ROUNDING_MW, 0.0)
    reach = Reach(least_mw - _ROUNDING_MW, most_mw + _ROUNDING_MW, excess_mw)
    return shortfall_mw(reach, needs_from_row(hour.needs_mw))


@kernel
def _balance(
    units: Records, grid: Records, last_mw: Floats, level_mwh: Floats, total_mw: float, action: Floats
) -> None:
    """Bring the units' set points within their ranges, and as near to `total_mw` as the batteries leave room for."""
    count = len(units)
    columns_mw = np.empty((3, count + len(level_mwh)))
    low_mw, high_mw, output_mw = columns_mw[0], columns_mw[1], columns_mw[2]
    column_ranges(units, grid, action, last_mw, level_mwh, low_mw, high_mw)
    read_set_points(units, grid, action, low_mw, high_mw, output_mw)
    for i in range(count):
        output_mw[i] = min(max(output_mw[i], low_mw[i]), high_mw[i])
    rebalance(low_mw[:count], high_mw[:count], total_mw - output_mw[count:].sum(), output_mw[:count])
    for i in range(count):
        action[count + i] = (
            2 * (output_mw[i] - units[i].p_min_mw) / max(units[i].p_max_mw - units[i].p_min_mw, 1e-12) - 1
        )
