"""The compiled transition that the single and the vector environments share."""

import numpy as np

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs import state as at
from fcuc_bench.envs.observation import Observation, observe
from fcuc_bench.envs.state import Days, HourData, Outcome, Past, State
from fcuc_bench.model.forecast import draw_outcome, mix, trip_or_repair
from fcuc_bench.model.store import battery_outputs_mw, battery_range_mw, move_levels, returning_mw, room_up_mw
from fcuc_bench.model.unit import may_run, may_stop, move_on
from fcuc_bench.physics.dynamics import draw_factors, dynamics_key
from fcuc_bench.scoring.dispatch import economic_dispatch, rebalance
from fcuc_bench.scoring.feasibility import output_range
from fcuc_bench.scoring.hour import Account, Before, Needs, settle


@compiled_separately
def _plan_stores(
    grid: Records, store_mwh: Floats, hours_left: int, low_mw: Floats, high_mw: Floats, net_mw: float, output_mw: Floats
) -> float:
    """Commit-v0's rule. Batteries return toward their final level, but first make up what the units cannot.

    Returns the room up of all the stores.
    """
    g, level_mwh = grid[0], store_mwh[at.LEVEL]
    first, room_mw = len(output_mw) - g.batteries, 0.0
    if g.batteries:
        planned_mw = output_mw[first:]
        for k in range(g.batteries):
            planned_mw[k] = returning_mw(grid, k, level_mwh[k], store_mwh[at.DUE, k], hours_left)
        total_mw = min(max(planned_mw.sum(), net_mw - high_mw[:first].sum()), net_mw - low_mw[:first].sum())
        rebalance(low_mw[first:], high_mw[first:], total_mw, planned_mw)
    for k in range(g.stores):
        room_mw += room_up_mw(grid, k, level_mwh[k], output_mw[first + k]) if k < g.batteries else g.power_mw[k]
    return room_mw


@inlined
def column_ranges(
    units: Records, grid: Records, on: Floats, last_mw: Floats, level_mwh: Floats, low_mw: Floats, high_mw: Floats
) -> None:
    """`output_range`, and then each battery's."""
    output_range(units, grid, on, last_mw, low_mw, high_mw)
    for k in range(len(level_mwh)):
        low_mw[len(units) + k], high_mw[len(units) + k] = battery_range_mw(grid, k, level_mwh[k])


@compiled_separately
def read_set_points(
    units: Records, grid: Records, action: Floats, low_mw: Floats, high_mw: Floats, output_mw: Floats
) -> None:
    """The outputs that an action of Dispatch-v0 asks for. Only the batteries' are kept within their ranges."""
    count = len(units)
    for i in range(count):
        unit, level = units[i], min(max(action[count + i], -1.0), 1.0)
        set_point_mw = unit.p_min_mw + (unit.p_max_mw - unit.p_min_mw) * (level + 1) / 2
        output_mw[i] = set_point_mw if action[i] > 0 else 0.0
    for k in range(len(output_mw) - count):
        share = action[2 * count + 1 + k]
        set_point_mw = share * (grid[0].power_mw[k] if share > 0 else grid[0].most_charge_mw[k])
        output_mw[count + k] = min(max(set_point_mw, low_mw[count + k]), high_mw[count + k])


@inlined
def generation_bounds_mw(series_mw: Floats, uncurtailable_mw: float) -> tuple[float, float]:
    """The least and the most that units and batteries may make together."""
    net_mw = series_mw[0] - series_mw[1] - series_mw[2]
    return net_mw, max(series_mw[0] - uncurtailable_mw, net_mw)


@inlined
def generation_asked_mw(curtailed: float, forecast_mw: Floats, real_mw: Floats, uncurtailable_mw: float) -> float:
    """What is left to generate when this share of the forecast wind and sun is curtailed."""
    net_mw, most_mw = generation_bounds_mw(real_mw, uncurtailable_mw)
    if curtailed <= 0:
        return net_mw
    return float(min(max(net_mw, real_mw[0] - max(1 - curtailed, 0.0) * (forecast_mw[1] + forecast_mw[2])), most_mw))


@compiled_separately
def play_hour(
    units: Records,
    grid: Records,
    factors: Floats,
    status: Ints,
    last_mw: Floats,
    store_mwh: Floats,
    hours_left: int,
    action: Floats,
    forecast_mw: Floats,
    real_mw: Floats,
    uncurtailable_mw: float,
    available: Bools,
    outcome: Outcome,
    row: int,
) -> None:
    """Plan on the forecast, share out the real imbalance, and settle. The state does not change."""
    count, level_mwh, totals = len(units), store_mwh[at.LEVEL, : grid[0].batteries], outcome.totals[row]
    output_mw = outcome.dispatch_mw[row, : count + len(level_mwh)]
    low_mw, high_mw = np.empty(len(output_mw)), np.empty(len(output_mw))
    column_ranges(units, grid, action, last_mw, level_mwh, low_mw, high_mw)
    net_mw, most_mw = generation_bounds_mw(real_mw, uncurtailable_mw)
    target_mw = net_mw
    if len(action) == count:
        planned_mw = forecast_mw[0] - forecast_mw[1] - forecast_mw[2]
        room_mw = 0.0
        if grid[0].stores or grid[0].batteries:
            room_mw = _plan_stores(grid, store_mwh, hours_left, low_mw, high_mw, planned_mw, output_mw)
            planned_mw -= battery_outputs_mw(grid, output_mw).sum()
        economic_dispatch(units, grid, low_mw, high_mw, room_mw, forecast_mw, planned_mw, output_mw)
    else:
        read_set_points(units, grid, action, low_mw, high_mw, output_mw)
        target_mw = generation_asked_mw(action[2 * count], forecast_mw, real_mw, uncurtailable_mw)
    totals[at.REBALANCED] = rebalance(low_mw, high_mw, target_mw, output_mw)
    ufls_mw, violations = outcome.ufls_mw[row], outcome.violations[row]
    due_mwh = store_mwh[at.DUE, : len(level_mwh) if hours_left == 1 else 0]
    needs = Needs(real_mw, net_mw, most_mw, available, due_mwh)
    account = Account(totals, ufls_mw, violations)
    settle(units, grid, factors, Before(status, last_mw, level_mwh), needs, output_mw, account)
    totals[at.SHED] = totals[at.EXPECTED_SHED] = 0.0
    totals[at.VIOLATED] = violations.sum()
    for event in range(grid[0].events):
        totals[at.SHED] += grid[0].event_count[event] * ufls_mw[event]
        totals[at.EXPECTED_SHED] += grid[0].event_rate_per_h[event] * ufls_mw[event]
    totals[at.REWARD] = -(totals[at.OPERATION] + totals[at.UFLS] + totals[at.PENALTY])


@kernel
def stop_the_broken(action: Floats, tripped: Bools) -> None:
    """A broken unit does not run, whatever is asked of it."""
    for i in range(len(tripped)):
        if tripped[i]:
            action[i] = 0.0


@kernel
def play_candidates(
    units: Records, grid: Records, past: Past, actions: Floats, hour: HourData, hours_left: int, outcome: Outcome
) -> None:
    """Play each row's action from that row's past, as if the forecast came true."""
    forecast_mw, kept_mw, available = hour.forecast_mw[0], hour.uncurtailable_mw[0], hour.available[0]
    as_filed = np.empty((3, 0))
    for row in range(len(actions)):
        status, last_mw, store_mwh = past.status[row], past.last_mw[row], past.store_mwh[row]
        play_hour(
            units,
            grid,
            as_filed,
            status,
            last_mw,
            store_mwh,
            hours_left,
            actions[row],
            forecast_mw,
            forecast_mw,
            kept_mw,
            available,
            outcome,
            row,
        )


@kernel
def move_past(grid: Records, past: Past, output_mw: Floats) -> None:
    """Take each row past an hour with these outputs."""
    for row in range(len(output_mw)):
        move_on(past.status[row], past.last_mw[row], output_mw[row])
        move_levels(grid, past.store_mwh[row, at.LEVEL], output_mw[row])


@inlined
def island_of(days: Days, state: State, row: int) -> tuple[Records, Records]:
    """The records of the units and the grid that a row is on."""
    day = state.clock[row, at.DAY]
    island = days.table[day, at.ISLAND]
    return days.units[island, : days.table[day, at.UNITS]], days.grid[island : island + 1]


@inlined
def is_over(days: Days, state: State, row: int) -> bool:
    return bool(state.clock[row, at.HOUR] == days.table[state.clock[row, at.DAY], at.HOURS])


@compiled_separately
def begin(days: Days, state: State, drawable: int, errors: bool, row: int, chosen: int) -> None:
    """Begin a row's next episode on the `chosen` day, or if that is -1, on one of the first `drawable`."""
    clock = state.clock[row]
    stream, episode = clock[at.STREAM], clock[at.EPISODE]
    day = chosen if chosen >= 0 else mix(mix(stream, 1), episode) % drawable
    clock[at.DAY], clock[at.HOUR], clock[at.EPISODE] = day, 0, episode + 1
    clock[at.ERROR_SEED] = mix(mix(stream, 2), episode) >> 1 if episode else stream
    for i in range(days.initial_mw.shape[1]):
        state.status[row, i], state.last_mw[row, i] = days.initial_hours[day, i], days.initial_mw[day, i]
    for k in range(days.store_mwh.shape[2]):
        for which in (at.LEVEL, at.DUE):
            state.store_mwh[row, which, k] = days.store_mwh[day, which, k]
    state.tripped[row].fill(False)
    entry = days.table[day]
    real_mw = state.real_mw[row, : entry[at.HOURS]]
    seed = clock[at.ERROR_SEED]
    if days.dynamics_error[day]:
        base_grid = days.base_errors[entry[at.BASE_ERRORS] : entry[at.BASE_ERRORS] + 1]
        _fill_real_series(base_grid, days.base_forecast_mw, days.base_actual_mw, entry, errors, seed, real_mw)
        clock[at.DYNAMICS_KEY] = dynamics_key(real_mw)
    _fill_real_series(island_of(days, state, row)[1], days.forecast_mw, days.actual_mw, entry, errors, seed, real_mw)


@kernel
def _fill_real_series(
    grid: Records, forecast_mw: Floats, actual_mw: Floats, entry: Ints, errors: bool, seed: int, real_mw: Floats
) -> None:
    """Write into `real_mw` what happens on the day that has this `entry` in the table of days."""
    start = entry[at.START]
    if errors and not entry[at.HAS_ACTUALS]:
        draw_outcome(grid, forecast_mw[start : start + len(real_mw)], entry[at.ERROR_KEY], seed, real_mw)
    else:
        source_mw = actual_mw if errors else forecast_mw
        for t in range(len(real_mw)):
            for series in range(3):
                real_mw[t, series] = source_mw[start + t, series]


@inlined
def play_row(days: Days, state: State, row: int, action: Floats, outcome: Outcome) -> None:
    """Play a row's coming hour, and move its state past it."""
    day, hour = days.table[state.clock[row, at.DAY]], state.clock[row, at.HOUR]
    units, grid = island_of(days, state, row)
    count, batteries, now = len(units), grid[0].batteries, day[at.START] + hour
    status, last_mw, store_mwh = state.status[row, :count], state.last_mw[row, :count], state.store_mwh[row]
    available, tripped = days.available[now, :count], state.tripped[row, :count]
    if len(tripped):
        available = available & ~tripped
        stop_the_broken(action, tripped)
    error = days.dynamics_error[state.clock[row, at.DAY]]
    # Factors with no columns leave the dynamics as they are on file.
    width = max(count, grid[0].action_count) if error else 0
    play_hour(
        units,
        grid,
        draw_factors(error, state.clock[row, at.DYNAMICS_KEY], state.clock[row, at.ERROR_SEED], width),
        status,
        last_mw,
        store_mwh,
        day[at.HOURS] - hour,
        action,
        days.forecast_mw[now],
        state.real_mw[row, hour],
        days.uncurtailable_mw[now],
        available,
        outcome,
        row,
    )
    move_on(status, last_mw, outcome.dispatch_mw[row])
    if batteries:
        move_levels(grid, store_mwh[at.LEVEL, :batteries], outcome.dispatch_mw[row, : count + batteries])
    if len(tripped):
        trip_or_repair(units, day[at.ERROR_KEY], state.clock[row, at.ERROR_SEED], hour, tripped)
    state.clock[row, at.HOUR] = hour + 1


@kernel
def observe_row(days: Days, state: State, row: int, observations: Observation) -> None:
    day, hour = days.table[state.clock[row, at.DAY]], state.clock[row, at.HOUR]
    start, end = day[at.START], day[at.START] + day[at.HOURS]
    units, grid = island_of(days, state, row)
    observe(
        units,
        grid,
        state.status[row],
        state.last_mw[row],
        state.store_mwh[row],
        HourData(days.forecast_mw[start:end], days.uncurtailable_mw[start:end], days.available[start:end]),
        state.real_mw[row, :hour],
        state.tripped[row],
        observations[row],
    )


@kernel
def step_rows(
    days: Days,
    state: State,
    drawable: int,
    errors: bool,
    first: int,
    end: int,
    actions: Floats,
    outcome: Outcome,
    observations: Observation,
) -> None:
    """Step rows `first` to `end`. A row whose day is over begins a new one instead."""
    for row in range(first, end):
        if is_over(days, state, row):
            begin(days, state, drawable, errors, row, np.int64(-1))  # type: ignore[arg-type]
        else:
            play_row(days, state, row, actions[row], outcome)
        observe_row(days, state, row, observations)


@kernel
def unit_masks(fleets: Records, fleet_of: Ints, status: Ints, last_mw: Floats, available: Bools) -> Bools:
    """For each row and unit, whether it may be off and whether it may be on. Each row has one of `fleets`."""
    masks = np.empty((len(status), 2 * status.shape[1]), np.bool_)
    for row in range(len(status)):
        units = fleets[fleet_of[row]]
        for i in range(len(units)):
            masks[row, 2 * i] = may_stop(units[i], status[row, i], last_mw[row, i], available[row, i])
            masks[row, 2 * i + 1] = may_run(units[i], status[row, i], available[row, i])
    return masks
