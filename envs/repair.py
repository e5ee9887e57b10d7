"""Dispatch-v1's repair, which turns any action into one of Dispatch-v0 that breaks no rule, if there is one.

For N units and B batteries, an action has 2 N + 1 + B entries from -1 to 1. The first N are "wishes": above 0 to run
the unit, and the further from 0, the stronger. Then come the units' set points, the share of wind and solar to curtail,
and the batteries' set points. The repair changes an action in place, in three steps:

1. It works out the demand, wind and solar to expect, and margins for their errors.
2. It searches for the commitment that grants the strongest wishes and can still serve that hour.
3. It moves the set points of that commitment's units into their ranges, and balances them.

A commitment's "shortfall" says how far it is from serving the hour with its margins. It is `SLACK_MW` if it can.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs.secure import needs_less_batteries
from fcuc_bench.envs.state import LEVEL, Days, HourData, Past, State
from fcuc_bench.envs.transition import (
    HourInputs,
    as_if_forecast,
    generation_bounds_mw,
    generation_target_mw,
    is_over,
    island_of,
    last_errors_sigmas,
    read_set_points,
    write_column_ranges,
)
from fcuc_bench.model.forecast import outcome_mw
from fcuc_bench.model.unit import may_run, may_stop, online_inertia, rocof_cap_mw
from fcuc_bench.scoring.dispatch import rebalance
from fcuc_bench.scoring.feasibility import SLACK_MW, Needs, Reach, output_range, shortfall_mw

# Actions are float32, so a schedule on a limit can come back a little past it. The scorer tolerates more.
_ROUNDING_MW = 1e-4
# Enough for every commitment of 16 units.
_MAX_TRIALS = 2**17


class _CommitmentProblem(NamedTuple):
    """What decides whether a commitment can serve the hour. `needs` is what the batteries leave to the units."""

    units: Records
    grid: Records
    last_mw: Floats
    needs: Needs


@kernel
def repair_rows(
    days: Days, state: State, sees_truth: bool, margin_sigmas: float, first: int, end: int, actions: Floats
) -> None:
    """Repair the actions of the episodes from row `first` up to `end`, in place."""
    for row in range(first, end):
        if is_over(days, state, row):
            continue
        units, grid = island_of(days, state, row)
        progress = state.progress[row]
        day = days.table[progress.day]
        now = day.first_hour + progress.hour
        available = days.available[now].copy()
        for i in range(state.tripped.shape[1]):
            available[i] &= not state.tripped[row, i]
        past = Past(state.status[row], state.last_mw[row], state.store_mwh[row])
        hour = HourInputs(
            forecast_mw=days.forecast_mw[now],
            real_mw=state.real_mw[row, progress.hour] if sees_truth else days.forecast_mw[now],
            uncurtailable_mw=days.uncurtailable_mw[now],
            available=available,
            hours_left=day.hours - progress.hour,
        )
        last_sigmas = np.zeros(3) if sees_truth else last_errors_sigmas(days, state, row)
        _repair(units, grid, past, hour, last_sigmas, margin_sigmas, actions[row])


@kernel
def repair_candidates(
    units: Records,
    grid: Records,
    past: Past,
    hour: HourData,
    hours_left: int,
    last_sigmas: Floats,
    margin_sigmas: float,
    actions: Floats,
) -> None:
    """Repair a batch of actions in place, all for the one episode in the first row of `past` and `hour`."""
    episode_past = Past(past.status[0], past.last_mw[0], past.store_mwh[0])
    inputs = as_if_forecast(hour, hours_left)
    for row in range(len(actions)):
        _repair(units, grid, episode_past, inputs, last_sigmas, margin_sigmas, actions[row])


@kernel
def _repair(
    units: Records,
    grid: Records,
    past: Past,
    hour: HourInputs,
    last_sigmas: Floats,
    margin_sigmas: float,
    action: Floats,
) -> None:
    """Repair one episode's action in place.

    `hour.real_mw` is the forecast, unless the repair may see the truth. `last_sigmas` are the last hour's errors.
    """
    for entry in range(len(action)):
        action[entry] = min(max(action[entry], -1.0), 1.0)

    expected_mw = hour.real_mw.copy()
    may_curtail = hour.uncurtailable_mw < np.inf
    margin_up_mw, margin_down_mw = _correct_forecast(grid, last_sigmas, margin_sigmas, may_curtail, expected_mw)
    least_mw, most_mw = generation_bounds_mw(expected_mw, hour.uncurtailable_mw)
    level_mwh = past.store_mwh[LEVEL, : grid[0].batteries]
    needs = needs_less_batteries(grid, level_mwh, Needs(least_mw, most_mw, margin_up_mw, margin_down_mw))

    _choose_commitment(_CommitmentProblem(units, grid, past.last_mw, needs), past.status, hour.available, action)

    target_mw = generation_target_mw(action[2 * len(units)], hour.forecast_mw, expected_mw, hour.uncurtailable_mw)
    _balance_set_points(units, grid, past.last_mw, level_mwh, target_mw, action)


@kernel
def _correct_forecast(
    grid: Records, last_sigmas: Floats, margin_sigmas: float, may_curtail: bool, series_mw: Floats
) -> tuple[float, float]:
    """Correct a forecast in place by the last hour's errors, and return the margins up and down in MW.

    If errors have the correlation r from hour to hour, the next is expected at r times the last, with a standard
    deviation of sqrt(1 - r^2). The margins of demand, wind and solar add up as a root sum of squares.
    """
    squares_up = 0.0
    squares_down = 0.0
    for series in range(3):
        forecast_mw = series_mw[series]
        correlation = grid[0].error_correlation[series] if last_sigmas[series] else 0.0
        expected_sigmas = correlation * last_sigmas[series]
        expected_mw = outcome_mw(grid, series, forecast_mw, expected_sigmas)
        # It is more demand, but less wind or solar, that needs more generation.
        is_demand = series == 0
        up_sigmas = margin_sigmas * np.sqrt(1 - correlation**2) * (1 if is_demand else -1)
        squares_up += (outcome_mw(grid, series, forecast_mw, expected_sigmas + up_sigmas) - expected_mw) ** 2
        if is_demand or not may_curtail:
            squares_down += (outcome_mw(grid, series, forecast_mw, expected_sigmas - up_sigmas) - expected_mw) ** 2
        if expected_sigmas:
            series_mw[series] = expected_mw
    return np.sqrt(squares_up), np.sqrt(squares_down)


@kernel
def _choose_commitment(problem: _CommitmentProblem, status: Ints, available: Bools, action: Floats) -> None:
    """Replace the action's wishes by a commitment, of ones and zeros.

    Wishes are granted, strongest first, as long as the hour can still be served. If no commitment can serve it, the
    one with the least shortfall is taken.
    """
    unit_count = len(problem.units)
    on = np.empty(unit_count)
    # The units that are free to switch, kept sorted by the strength of their wishes.
    free_units = np.empty(unit_count, np.int64)
    free_count = 0
    for i in range(unit_count):
        unit = problem.units[i]
        on[i] = may_run(unit, status[i], available[i])
        if on[i] and may_stop(unit, status[i], problem.last_mw[i] - _ROUNDING_MW, available[i]):
            rank = free_count
            while rank and abs(action[free_units[rank - 1]]) < abs(action[i]):
                free_units[rank] = free_units[rank - 1]
                rank -= 1
            free_units[rank] = i
            free_count += 1

    prefers_on = np.empty(unit_count, np.bool_)
    for i in range(unit_count):
        prefers_on[i] = action[i] > 0
    if _search(problem, on.copy(), free_units[:free_count], prefers_on, 2 * SLACK_MW, action):
        return
    # The search for the least shortfall starts from the present commitment, which is seldom far from the best.
    for i in range(unit_count):
        prefers_on[i] = status[i] > 0
    _search(problem, on, free_units[:free_count], prefers_on, np.inf, action)


@kernel
def _search(
    problem: _CommitmentProblem, on: Floats, free_units: Ints, prefers_on: Bools, limit_mw: float, best: Floats
) -> bool:
    """Write into `best` the first commitment of least shortfall below `limit_mw`. Return whether there is one.

    This is a depth-first branch and bound, which decides the `free_units` in their order and tries each one's
    preferred state first. `on` is changed. It must start with the free units on, and the others as they have to be.
    """
    unit_count = len(on)
    ranges_mw = np.empty((2, unit_count))
    is_undecided = np.zeros(unit_count, np.bool_)
    for i in free_units:
        is_undecided[i] = True
    # How many units are decided, and for each of them, how many of its two states have been tried.
    depth = 0
    states_tried = np.zeros(unit_count, np.int64)
    found = False
    for _ in range(_MAX_TRIALS):
        is_complete = depth == len(free_units)
        bound_mw = _shortfall_bound_mw(problem, on, is_undecided, is_complete, ranges_mw)
        if bound_mw < limit_mw and is_complete:
            found = True
            limit_mw = bound_mw - SLACK_MW / 2
            for i in range(unit_count):
                best[i] = on[i]
        elif bound_mw < limit_mw:
            depth += 1

        # Go back to the last unit that has a state left to try.
        while depth and states_tried[depth - 1] == 2:
            depth -= 1
            on[free_units[depth]] = 1.0
            is_undecided[free_units[depth]] = True
            states_tried[depth] = 0
        # Once a commitment can serve the hour, the limit is below any shortfall.
        if depth == 0 or limit_mw < SLACK_MW:
            break
        i = free_units[depth - 1]
        on[i] = prefers_on[i] if states_tried[depth - 1] == 0 else not prefers_on[i]
        is_undecided[i] = False
        states_tried[depth - 1] += 1
    return found


@kernel
def _shortfall_bound_mw(
    problem: _CommitmentProblem, on: Floats, is_undecided: Bools, is_complete: bool, ranges_mw: Floats
) -> float:
    """Return a lower bound on the shortfall, however the undecided units are decided. It is exact if there are none.

    An undecided unit lends its inertia and its capacity, but has no least output. `ranges_mw` is scratch space, (2, N).
    """
    low_mw = ranges_mw[0]
    high_mw = ranges_mw[1]
    excess_mw = output_range(problem.units, problem.grid, on, problem.last_mw, low_mw, high_mw)
    inertia = online_inertia(problem.units, on)
    least_mw = most_mw = above_caps_mw = 0.0
    for i in range(len(on)):
        most_mw += high_mw[i]
        if on[i] and not is_undecided[i]:
            least_mw += low_mw[i]
            above_caps_mw += max(low_mw[i] - rocof_cap_mw(problem.grid, problem.units[i], inertia), 0.0)
    if not is_complete:
        excess_mw = above_caps_mw
    reach = Reach(least_mw - _ROUNDING_MW, most_mw + _ROUNDING_MW, max(excess_mw - _ROUNDING_MW, 0.0))
    return shortfall_mw(reach, problem.needs)


@kernel
def _balance_set_points(
    units: Records, grid: Records, last_mw: Floats, level_mwh: Floats, target_mw: float, action: Floats
) -> None:
    """Move the units' set points in `action` within their ranges, to bring total output nearest to `target_mw`."""
    unit_count = len(units)
    columns_mw = np.empty((3, unit_count + len(level_mwh)))
    low_mw = columns_mw[0]
    high_mw = columns_mw[1]
    output_mw = columns_mw[2]
    write_column_ranges(units, grid, action, last_mw, level_mwh, low_mw, high_mw)
    read_set_points(units, grid, action, low_mw, high_mw, output_mw)
    for i in range(unit_count):
        output_mw[i] = min(max(output_mw[i], low_mw[i]), high_mw[i])
    units_target_mw = target_mw - output_mw[unit_count:].sum()
    rebalance(low_mw[:unit_count], high_mw[:unit_count], units_target_mw, output_mw[:unit_count])
    for i in range(unit_count):
        range_mw = max(units[i].p_max_mw - units[i].p_min_mw, 1e-12)
        action[unit_count + i] = 2 * (output_mw[i] - units[i].p_min_mw) / range_mw - 1
