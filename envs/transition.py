"""The compiled transition that all environments share: begin an episode, play an hour, and observe.

`step_rows` steps the episodes of an environment, one a row. `play_candidates` tries actions without an environment.
Both go through `play_hour`, which takes two forms of action for an island of N units and B batteries:

- A commitment has N entries, and runs the units whose entries are positive. They are dispatched at least cost.
- A dispatch has 2 N + 1 + B entries from -1 to 1: the commitment, the units' set points, the share of wind and solar to
  curtail, and the batteries' set points.

The "columns" of a schedule are the units and then the batteries. A "series" array has demand, wind and solar.
`units` and `grid` are an island's records, and `grid` has one entry. A "store" is a battery, or an ultracapacitor,
which only answers an outage. An "event" is the loss of a unit, store or plant; `event_count` says how many identical
ones it stands for. Under "wrong dynamics", events meet inertias, gains and relay blocks that differ from the system's
own.
"""

from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs.observation import Observation, write_observation
from fcuc_bench.envs.state import (
    DUE,
    EXPECTED_SHED,
    LEVEL,
    OPERATION,
    PENALTY,
    REBALANCED,
    REWARD,
    SHED,
    UFLS,
    VIOLATED,
    Days,
    HourData,
    HourResults,
    Past,
    State,
)
from fcuc_bench.model.forecast import draw_outcome, mix, observed_sigmas, trip_or_repair
from fcuc_bench.model.store import (
    advance_levels,
    battery_outputs_mw,
    battery_range_mw,
    output_towards_final_mw,
    room_up_mw,
)
from fcuc_bench.model.unit import advance_unit_state, may_run, may_stop
from fcuc_bench.physics.dynamics import draw_factors, dynamics_key
from fcuc_bench.scoring.dispatch import economic_dispatch, rebalance
from fcuc_bench.scoring.feasibility import output_range
from fcuc_bench.scoring.hour import Account, HourConditions, HourStart, settle_hour

# In the place of a day's index, this asks `begin_episode` to draw one.
RANDOM_DAY = -1


class HourInputs(NamedTuple):
    """The coming hour of one episode.

    Attributes:
        forecast_mw: The series that the dispatch is planned for.
        real_mw: The series that it then meets.
        uncurtailable_mw: The wind and solar that must be taken. It is infinite if none may be curtailed.
        available: Which units are in service and not broken.
        hours_left: The hours until the day's end, this one included.
    """

    forecast_mw: Floats
    real_mw: Floats
    uncurtailable_mw: float
    available: Bools
    hours_left: int


@kernel
def step_rows(
    days: Days, state: State, first: int, end: int, actions: Floats, results: HourResults, observations: Observation
) -> None:
    """Step the rows from `first` up to `end`, and write their results and their next observations.

    A row whose day is over ignores its action, and begins a new day.
    """
    for row in range(first, end):
        if is_over(days, state, row):
            begin_episode(days, state, row, RANDOM_DAY)
        else:
            play_row(days, state, row, actions[row], results)
        observe_row(days, state, row, observations)


@inlined
def island_of(days: Days, state: State, row: int) -> tuple[Records, Records]:
    """Return the records of the units and of the grid that a row is playing on."""
    day = days.table[state.progress[row].day]
    return days.units[day.island, : day.unit_count], days.grid[day.island : day.island + 1]


@inlined
def is_over(days: Days, state: State, row: int) -> bool:
    """True if a row has played the last hour of its day."""
    progress = state.progress[row]
    return bool(progress.hour == days.table[progress.day].hours)


@compiled_separately
def begin_episode(days: Days, state: State, row: int, day_index: int) -> None:
    """Begin a row's next episode on this day, or on a `RANDOM_DAY`, and draw all of its real series."""
    progress = state.progress[row]
    # `stream` is the row's seed, and `mix` hashes two integers. Keys 1 and 2 give independent draws of days and seeds.
    if day_index == RANDOM_DAY:
        day_index = days.drawable[mix(mix(progress.stream, 1), progress.episode) % len(days.drawable)]
    seed = mix(mix(progress.stream, 2), progress.episode) >> 1 if progress.episode else progress.stream
    progress.day = day_index
    progress.hour = 0
    progress.episode += 1
    progress.error_seed = seed

    for i in range(days.initial_mw.shape[1]):
        state.status[row, i] = days.initial_status[day_index, i]
        state.last_mw[row, i] = days.initial_mw[day_index, i]
    for k in range(days.store_mwh.shape[2]):
        state.store_mwh[row, LEVEL, k] = days.store_mwh[day_index, LEVEL, k]
        state.store_mwh[row, DUE, k] = days.store_mwh[day_index, DUE, k]
    state.tripped[row].fill(False)

    day = days.table[day_index]
    real_mw = state.real_mw[row, : day.hours]
    if day.dynamics_error:
        # Wrong dynamics are seeded by the real series of the day as it was before any sweep or cap changed it, so that
        # its variants share them. `real_mw` is borrowed for those series.
        error_model = days.base_error_models[day.base_error_model : day.base_error_model + 1]
        _fill_real_series(error_model, days.base_forecast_mw, days.base_actual_mw, day, seed, real_mw)
        progress.dynamics_key = dynamics_key(real_mw)
    _, grid = island_of(days, state, row)
    _fill_real_series(grid, days.forecast_mw, days.actual_mw, day, seed, real_mw)


@kernel
def _fill_real_series(
    error_model: Records, forecast_mw: Floats, actual_mw: Floats, day: Any, seed: int, real_mw: Floats
) -> None:
    """Write a day's real series into `real_mw`: drawn around its forecast, or else copied from `actual_mw`.

    `day` is an entry of `Days.table`. The forecast and the actuals are those of all days, end to end.
    """
    if day.draws_errors:
        day_forecast_mw = forecast_mw[day.first_hour : day.first_hour + day.hours]
        draw_outcome(error_model, day_forecast_mw, day.error_key, seed, real_mw)
    else:
        for t in range(day.hours):
            for series in range(3):
                real_mw[t, series] = actual_mw[day.first_hour + t, series]


@inlined
def play_row(days: Days, state: State, row: int, action: Floats, results: HourResults) -> None:
    """Play a row's coming hour, write its results, and advance its state. Broken units are turned off in `action`."""
    progress = state.progress[row]
    day = days.table[progress.day]
    units, grid = island_of(days, state, row)
    unit_count = len(units)
    batteries = grid[0].batteries
    now = day.first_hour + progress.hour

    # This is empty if units do not trip.
    tripped = state.tripped[row, :unit_count]
    available = days.available[now, :unit_count]
    if len(tripped):
        available = available & ~tripped
        stop_tripped_units(action, tripped)
    past = Past(state.status[row, :unit_count], state.last_mw[row, :unit_count], state.store_mwh[row])
    hour = HourInputs(
        forecast_mw=days.forecast_mw[now],
        real_mw=state.real_mw[row, progress.hour],
        uncurtailable_mw=days.uncurtailable_mw[now],
        available=available,
        hours_left=day.hours - progress.hour,
    )
    factor_count = max(unit_count, grid[0].action_count) if day.dynamics_error else 0
    dynamics_factors = draw_factors(day.dynamics_error, progress.dynamics_key, progress.error_seed, factor_count)
    play_hour(units, grid, dynamics_factors, past, hour, action, results, row)

    advance_unit_state(past.status, past.last_mw, results.dispatch_mw[row])
    if batteries:
        advance_levels(grid, past.store_mwh[LEVEL, :batteries], results.dispatch_mw[row, : unit_count + batteries])
    if len(tripped):
        trip_or_repair(units, day.error_key, progress.error_seed, progress.hour, tripped)
    progress.hour += 1


@kernel
def stop_tripped_units(action: Floats, tripped: Bools) -> None:
    """Change an action in place, so that it runs no unit that is broken."""
    for i in range(len(tripped)):
        if tripped[i]:
            action[i] = 0.0


@kernel
def observe_row(days: Days, state: State, row: int, observations: Observation) -> None:
    """Write a row's observation, as the Commit and Dispatch environments show it."""
    progress = state.progress[row]
    day = days.table[progress.day]
    start = day.first_hour
    end = start + day.hours
    units, grid = island_of(days, state, row)
    past = Past(state.status[row], state.last_mw[row], state.store_mwh[row])
    whole_day = HourData(days.forecast_mw[start:end], days.uncurtailable_mw[start:end], days.available[start:end])
    played_mw = state.real_mw[row, : progress.hour]
    write_observation(units, grid, past, whole_day, played_mw, state.tripped[row], observations[row])


@kernel
def last_errors_sigmas(days: Days, state: State, row: int) -> Floats:
    """Return the errors in demand, wind and solar of a row's last hour, in standard deviations. They start at 0."""
    sigmas = np.zeros(3)
    progress = state.progress[row]
    if progress.hour > 0:
        _, grid = island_of(days, state, row)
        forecast_mw = days.forecast_mw[days.table[progress.day].first_hour + progress.hour - 1]
        real_mw = state.real_mw[row, progress.hour - 1]
        for series in range(3):
            sigmas[series] = observed_sigmas(grid, series, forecast_mw[series], real_mw[series])
    return sigmas


@kernel
def unit_masks(fleets: Records, fleet_of: Ints, status: Ints, last_mw: Floats, available: Bools) -> Bools:
    """Return, for each row and each unit in turn, whether it may be off and whether it may be on: (rows, 2 N).

    A row's units are `fleets[fleet_of[row]]`.
    """
    masks = np.empty((len(status), 2 * status.shape[1]), np.bool_)
    for row in range(len(status)):
        units = fleets[fleet_of[row]]
        for i in range(len(units)):
            masks[row, 2 * i] = may_stop(units[i], status[row, i], last_mw[row, i], available[row, i])
            masks[row, 2 * i + 1] = may_run(units[i], status[row, i], available[row, i])
    return masks


@kernel
def play_candidates(
    units: Records, grid: Records, past: Past, actions: Floats, hour: HourData, hours_left: int, results: HourResults
) -> None:
    """Play each row's action from that row's past, and write its results. `past` does not change.

    All rows meet the first row of `hour`, with no forecast error and with the dynamics on file.
    """
    inputs = as_if_forecast(hour, hours_left)
    no_factors = np.empty((3, 0))
    for row in range(len(actions)):
        row_past = Past(past.status[row], past.last_mw[row], past.store_mwh[row])
        play_hour(units, grid, no_factors, row_past, inputs, actions[row], results, row)


@inlined
def as_if_forecast(hour: HourData, hours_left: int) -> HourInputs:
    """Return the first row of `hour` as an hour in which the forecast comes true."""
    return HourInputs(hour.forecast_mw[0], hour.forecast_mw[0], hour.uncurtailable_mw[0], hour.available[0], hours_left)


@kernel
def advance_past(grid: Records, past: Past, output_mw: Floats) -> None:
    """Advance each row of `past` in place, by an hour with that row's outputs."""
    for row in range(len(output_mw)):
        advance_unit_state(past.status[row], past.last_mw[row], output_mw[row])
        advance_levels(grid, past.store_mwh[row, LEVEL], output_mw[row])


@compiled_separately
def play_hour(
    units: Records,
    grid: Records,
    dynamics_factors: Floats,
    past: Past,
    hour: HourInputs,
    action: Floats,
    results: HourResults,
    row: int,
) -> None:
    """Play one episode's action, and write this `row` of the results. `past` does not change.

    The outputs are planned on the forecast, then moved to meet the real demand, and then scored. The three rows
    of `dynamics_factors` scale the inertias, the gains and the relay blocks in the events, unless they are empty.
    """
    unit_count = len(units)
    batteries = grid[0].batteries
    level_mwh = past.store_mwh[LEVEL, :batteries]
    output_mw = results.dispatch_mw[row, : unit_count + batteries]
    low_mw = np.empty(len(output_mw))
    high_mw = np.empty(len(output_mw))
    write_column_ranges(units, grid, action, past.last_mw, level_mwh, low_mw, high_mw)

    least_mw, most_mw = generation_bounds_mw(hour.real_mw, hour.uncurtailable_mw)
    if len(action) == unit_count:
        _plan_commitment(units, grid, past, hour, low_mw, high_mw, output_mw)
        target_mw = least_mw
    else:
        read_set_points(units, grid, action, low_mw, high_mw, output_mw)
        target_mw = generation_target_mw(action[2 * unit_count], hour.forecast_mw, hour.real_mw, hour.uncurtailable_mw)
    totals = results.totals[row]
    totals[REBALANCED] = rebalance(low_mw, high_mw, target_mw, output_mw)

    # The batteries' final levels are due only in the last hour.
    due_mwh = past.store_mwh[DUE, : batteries if hour.hours_left == 1 else 0]
    before = HourStart(past.status, past.last_mw, level_mwh)
    needs = HourConditions(hour.real_mw, least_mw, most_mw, hour.available, due_mwh)
    ufls_mw = results.ufls_mw[row]
    violations = results.violations[row]
    settle_hour(units, grid, dynamics_factors, before, needs, output_mw, Account(totals, ufls_mw, violations))

    totals[SHED] = totals[EXPECTED_SHED] = 0.0
    for event in range(grid[0].events):
        totals[SHED] += grid[0].event_count[event] * ufls_mw[event]
        totals[EXPECTED_SHED] += grid[0].event_rate_per_h[event] * ufls_mw[event]
    totals[VIOLATED] = violations.sum()
    totals[REWARD] = -(totals[OPERATION] + totals[UFLS] + totals[PENALTY])


@inlined
def write_column_ranges(
    units: Records, grid: Records, on: Floats, last_mw: Floats, level_mwh: Floats, low_mw: Floats, high_mw: Floats
) -> None:
    """Write the least and the most output of each unit and battery. Units run where `on` is positive."""
    output_range(units, grid, on, last_mw, low_mw, high_mw)
    for k in range(len(level_mwh)):
        low_mw[len(units) + k], high_mw[len(units) + k] = battery_range_mw(grid, k, level_mwh[k])


@inlined
def generation_bounds_mw(series_mw: Floats, uncurtailable_mw: float) -> tuple[float, float]:
    """Return the least and the most that units and batteries may generate: with no curtailment, and with the most."""
    net_demand_mw = series_mw[0] - series_mw[1] - series_mw[2]
    return net_demand_mw, max(series_mw[0] - uncurtailable_mw, net_demand_mw)


@inlined
def generation_target_mw(curtailed: float, forecast_mw: Floats, real_mw: Floats, uncurtailable_mw: float) -> float:
    """Return what units and batteries are to generate if this share of the forecast wind and solar is curtailed."""
    least_mw, most_mw = generation_bounds_mw(real_mw, uncurtailable_mw)
    if curtailed <= 0:
        return least_mw
    renewables_mw = max(1 - curtailed, 0.0) * (forecast_mw[1] + forecast_mw[2])
    return float(min(max(least_mw, real_mw[0] - renewables_mw), most_mw))


@inlined
def _plan_commitment(
    units: Records, grid: Records, past: Past, hour: HourInputs, low_mw: Floats, high_mw: Floats, output_mw: Floats
) -> None:
    """Write the outputs that serve the forecast within the columns' ranges: the batteries', and then the units'."""
    planned_mw = hour.forecast_mw[0] - hour.forecast_mw[1] - hour.forecast_mw[2]
    store_room_mw = 0.0
    if grid[0].stores or grid[0].batteries:
        store_room_mw = _plan_batteries(grid, past.store_mwh, hour.hours_left, low_mw, high_mw, planned_mw, output_mw)
        planned_mw -= battery_outputs_mw(grid, output_mw).sum()
    economic_dispatch(units, grid, low_mw, high_mw, store_room_mw, hour.forecast_mw, planned_mw, output_mw)


@compiled_separately
def _plan_batteries(
    grid: Records, store_mwh: Floats, hours_left: int, low_mw: Floats, high_mw: Floats, net_mw: float, output_mw: Floats
) -> float:
    """Write the batteries' outputs, and return how much more all the stores could give after an outage.

    Each battery heads for the level that is due, as far as the units can serve the rest of the net demand, `net_mw`.
    """
    batteries = grid[0].batteries
    unit_count = len(output_mw) - batteries
    level_mwh = store_mwh[LEVEL]
    battery_mw = output_mw[unit_count:]
    if batteries:
        for k in range(batteries):
            battery_mw[k] = output_towards_final_mw(grid, k, level_mwh[k], store_mwh[DUE, k], hours_left)
        least_mw = net_mw - high_mw[:unit_count].sum()
        most_mw = net_mw - low_mw[:unit_count].sum()
        total_mw = min(max(battery_mw.sum(), least_mw), most_mw)
        rebalance(low_mw[unit_count:], high_mw[unit_count:], total_mw, battery_mw)
    room_mw = 0.0
    for k in range(grid[0].stores):
        # The stores after the batteries shift no energy, so all their power is in reserve.
        room_mw += room_up_mw(grid, k, level_mwh[k], battery_mw[k]) if k < batteries else grid[0].power_mw[k]
    return room_mw


@compiled_separately
def read_set_points(
    units: Records, grid: Records, action: Floats, low_mw: Floats, high_mw: Floats, output_mw: Floats
) -> None:
    """Write the outputs that a dispatch action asks for. Only the batteries' are kept within their ranges."""
    unit_count = len(units)
    for i in range(unit_count):
        unit = units[i]
        level = min(max(action[unit_count + i], -1.0), 1.0)
        set_point_mw = unit.p_min_mw + (unit.p_max_mw - unit.p_min_mw) * (level + 1) / 2
        output_mw[i] = set_point_mw if action[i] > 0 else 0.0
    for k in range(len(output_mw) - unit_count):
        column = unit_count + k
        share = action[2 * unit_count + 1 + k]
        set_point_mw = share * (grid[0].power_mw[k] if share > 0 else grid[0].most_charge_mw[k])
        output_mw[column] = min(max(set_point_mw, low_mw[column]), high_mw[column])
