"""The simulator of events under the relays and the generators' protection.

It steps the swing equation of `physics.swing` for the *drop*, which is the nominal frequency less the actual one, and
times the *stages* of `physics.stages`. A stage picks up while the drop and its rate are beyond its thresholds. If that
lasts for its delay, its *action* follows: a block of load opens, the limits count as broken, or the island blacks out.

Eight events run at once, each in one *lane*. An array by lane has the shape (rows, 8), and `load` and `store` move a
whole row as one vector. Three things keep a run quick:

- Steps are long. Within one, the crossing of a threshold is interpolated, and a block opens at its own instant.
- Stages are timed lane by lane, but only in the few steps that set off a lane's *alarms*: the nearest thresholds on
  either side of it, and the end of its next delay.
- A lane ends once its swings have settled clear of every stage.

`units` and `grid` are the record arrays of `physics.records`.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._jit.lanes import WIDTH, any_above, larger, load, smaller, store
from fcuc_bench._util.arrays import Floats, Ints, Records
from fcuc_bench.physics import swing
from fcuc_bench.physics.events import fill_events, hour_case, leaves_no_inertia, online_and_events
from fcuc_bench.physics.stages import (
    ACTION,
    BLACKOUT,
    BREAKER_S,
    CHARGE_SHARE,
    CONVERTER,
    DELAY_S,
    DEMAND_SHARE,
    FIRST_BLOCK,
    LEVEL_HZ,
    RATE_HZ_PER_S,
    SIGN,
    Setup,
)
from fcuc_bench.physics.swing import CONVERTER_ROWS, INERTIA, LOSS, Case, advance, new_rows, start_run

# The rows of `state`, an array by lane. First come the drop, its rate, and the rate one step earlier.
_DROP, _RATE, _LAST_RATE = range(3)
# The drop and its rate as the latest step began; and the greatest and the least drop so far.
_OLD_DROP, _OLD_RATE, _DEEPEST, _SHALLOWEST = range(3, 7)
# The alarms. No stage changes while the drop and its rate stay within these bounds, until the time _ALARM_S.
_LEAST_DROP, _MOST_DROP, _LEAST_RATE, _MOST_RATE, _ALARM_S = range(7, 12)
# The swings since a block last opened: the number of turns; 1 if the drop is growing and -1 if not; its latest peak and
# trough; and its fastest change since the first turn.
_TURNS, _DIRECTION, _PEAK, _TROUGH, _FASTEST = range(12, 17)
# This is 1 until the lane ends, and then 0.
_RUNNING = 17
_STATE_ROWS = 18

# How often a lane is checked for having settled, and how far it must then stay from every stage.
_CHECK_EVERY_S = 0.25
_CLEARANCE_HZ = 0.05
# A hasty run assumes that the next swing passes the steady state by this many times the present distance from it.
_REBOUND_FACTOR = 1.2
_BISECTIONS = 10

# With a row for each hour: the dispatch; demand, wind and solar; and the batteries' levels.
HourArrays = tuple[Floats, Floats, Floats]


class EventLog(NamedTuple):
    """What happened in each event. Every array begins with the axes (hours, events).

    Attributes:
        action_s: The time of each action, or infinity if it did not happen.
        shed_mw: The load that customers lost, which is all demand in a blackout.
        deepest_hz: The furthest that frequency fell below nominal.
        rise_hz: The furthest that it rose above nominal.
        trace_hz: The drop over time. Its last axis is empty if no trace is wanted.
    """

    action_s: Floats
    shed_mw: Floats
    deepest_hz: Floats
    rise_hz: Floats
    trace_hz: Floats


def new_log(hours: int, events: int, actions: int, trace_length: int) -> EventLog:
    """Return a log in which nothing has happened."""
    figures = np.zeros((3, hours, events))
    action_s = np.full((hours, events, actions), np.inf)
    return EventLog(action_s, figures[0], figures[1], figures[2], np.zeros((hours, events, trace_length)))


# Kernels call this. Python calls the plain function, which need not wait for the compiler.
compiled_new_log = kernel(new_log)


class _Timers(NamedTuple):
    """The relays' part of a run, as arrays by lane.

    By action, `block_mw` is the load that it drops, `action_s` is when it is due (or infinity), and `opened` is 1 once
    its block has been taken off the loss. By stage, `pickup_s` is since when it has been picked up (or infinity).
    """

    block_mw: Floats
    action_s: Floats
    opened: Floats
    pickup_s: Floats


@compiled_separately
def run_events(
    units: Records,
    grid: Records,
    setup: Setup,
    hours: HourArrays,
    instant_shed_mw: float,
    stride: int,
    log: EventLog,
) -> None:
    """Simulate every event that can happen in each hour, and write the results into `log`.

    `instant_shed_mw` is taken off every loss. Actions that `log` already has happen at their times, which replays an
    earlier run. One step in `stride` goes into the trace.
    """
    dispatch_mw, series_mw, level_mwh = hours
    for hour in range(len(dispatch_mw)):
        output_mw = dispatch_mw[hour]
        demand_mw = series_mw[hour, 0]
        online, events = online_and_events(units, grid, output_mw, demand_mw)
        case = hour_case(grid, len(online), setup.converter_filters, demand_mw)
        for first in range(0, len(events), WIDTH):
            group = events[first : first + WIDTH]
            fill_events(case, units, grid, online, group, output_mw, level_mwh[hour], series_mw[hour], True)
            _set_governors(case, setup, online, output_mw)
            timers = _new_timers(case, setup, demand_mw)
            state = new_rows(_STATE_ROWS)
            for lane in range(len(group)):
                case.lanes[LOSS, lane] = setup.loss_factor * case.lanes[LOSS, lane] - instant_shed_mw
                for action in range(len(setup.shares)):
                    timers.action_s[action, lane] = log.action_s[hour, group[lane], action]
                if leaves_no_inertia(case, lane):
                    timers.action_s[BLACKOUT, lane] = 0.0
                    state[_DEEPEST, lane] = setup.collapse_hz
                elif case.lanes[LOSS, lane] != 0:
                    state[_RUNNING, lane] = 1.0
            trace_hz = np.zeros((log.trace_hz.shape[2], WIDTH))
            _run_lanes(case, grid, setup, timers, state, stride, trace_hz)
            _write_log(setup, timers.action_s, state, trace_hz, demand_mw, log, hour, group)


@inlined
def _set_governors(case: Case, setup: Setup, online: Ints, output_mw: Floats) -> None:
    """Give the case the governors' filters for the setup's time step, and room down to 0 MW if they can close."""
    for j in range(len(online)):
        for term in range(5):
            case.filters[j, term] = setup.unit_filters[online[j], term]
        if setup.governors_close:
            case.footroom_mw[j].fill(-output_mw[online[j]])


@kernel
def _new_timers(case: Case, setup: Setup, demand_mw: float) -> _Timers:
    """Return timers with each block's size in MW, and with no stage picked up and no action due."""
    action_count = len(setup.shares)
    block_mw = np.empty((action_count, WIDTH))
    for action in range(action_count):
        shares = setup.shares[action]
        block_mw[action].fill(shares[DEMAND_SHARE] * demand_mw)
        if shares[CHARGE_SHARE]:
            charging_row = int(shares[CONVERTER]) * CONVERTER_ROWS + swing.CHARGING
            for lane in range(WIDTH):
                block_mw[action, lane] = shares[CHARGE_SHARE] * case.converters[charging_row, lane]
    action_s = np.full((action_count, WIDTH), np.inf)
    pickup_s = np.full((len(setup.stages), WIDTH), np.inf)
    return _Timers(block_mw, action_s, np.zeros((action_count, WIDTH)), pickup_s)


@inlined
def _write_log(
    setup: Setup,
    action_s: Floats,
    state: Floats,
    trace_hz: Floats,
    demand_mw: float,
    log: EventLog,
    hour: int,
    events: Ints,
) -> None:
    """Copy each lane's results to its event in the log. Actions after a blackout or the horizon do not count."""
    for lane in range(len(events)):
        event = events[lane]
        log.deepest_hz[hour, event] = state[_DEEPEST, lane]
        log.rise_hz[hour, event] = -state[_SHALLOWEST, lane]
        end_s = min(action_s[BLACKOUT, lane], setup.horizon_s)
        shed_share = 0.0
        for action in range(len(action_s)):
            log.action_s[hour, event, action] = np.inf
            if action_s[action, lane] <= end_s:
                log.action_s[hour, event, action] = action_s[action, lane]
                shed_share += setup.shares[action, DEMAND_SHARE]
        if action_s[BLACKOUT, lane] <= end_s:
            shed_share = 1.0
        log.shed_mw[hour, event] = demand_mw * shed_share
        for k in range(len(trace_hz)):
            log.trace_hz[hour, event, k] = trace_hz[k, lane]


@kernel
def _run_lanes(
    case: Case, grid: Records, setup: Setup, timers: _Timers, state: Floats, stride: int, trace_hz: Floats
) -> None:
    """Step all eight lanes until the horizon, or until each has settled or blacked out."""
    step_s = setup.step_s
    lanes = case.lanes
    nominal_hz = grid[0].nominal_hz
    start_run(case)
    store(state, _RATE, load(lanes, LOSS) / load(lanes, INERTIA))
    store(state, _LAST_RATE, load(state, _RATE))
    for lane in range(WIDTH):
        if not state[_RUNNING, lane]:
            _end_lane(state, lane)
    next_opening_s = 0.0
    steps_between_checks = max(int(_CHECK_EVERY_S / step_s), 1)
    steps_to_check = steps_between_checks
    for step in range(1, round(setup.horizon_s / step_s) + 1):
        end_s = step * step_s
        if end_s > next_opening_s:
            next_opening_s = _open_blocks(case, setup, timers, state, end_s)

        old_drop = load(state, _DROP)
        old_rate = load(state, _RATE)
        drop, rate = advance(case, step_s, load(lanes, LOSS), old_drop, old_rate, load(state, _LAST_RATE), True)
        drop = smaller(drop, nominal_hz)
        store(state, _DROP, drop)
        store(state, _RATE, rate)
        store(state, _LAST_RATE, old_rate)

        # This is positive in each lane in which an alarm has gone off.
        alarm = larger(load(state, _LEAST_DROP) - drop, drop - load(state, _MOST_DROP))
        alarm = larger(alarm, larger(load(state, _LEAST_RATE) - rate, rate - load(state, _MOST_RATE)))
        alarm = larger(alarm, end_s - load(state, _ALARM_S))
        if any_above(alarm, 0.0):
            store(state, _OLD_DROP, old_drop)
            store(state, _OLD_RATE, old_rate)
            for lane in range(WIDTH):
                within_bounds = state[_LEAST_DROP, lane] <= state[_DROP, lane] <= state[_MOST_DROP, lane]
                within_bounds &= state[_LEAST_RATE, lane] <= state[_RATE, lane] <= state[_MOST_RATE, lane]
                if end_s > state[_ALARM_S, lane] or not within_bounds:
                    _time_stages(setup, timers, lanes[INERTIA, lane], state, lane, end_s)
            # A stage may have tripped, so the next step must look for blocks that are due.
            next_opening_s = 0.0

        running_drop = drop * load(state, _RUNNING)
        store(state, _DEEPEST, larger(load(state, _DEEPEST), running_drop))
        store(state, _SHALLOWEST, smaller(load(state, _SHALLOWEST), running_drop))
        if len(trace_hz) and step % stride == 0:
            store(trace_hz, step // stride, drop)

        steps_to_check -= 1
        if not steps_to_check:
            steps_to_check = steps_between_checks
            if setup.settles:
                _end_settled_lanes(case, grid, setup, timers.action_s, state)
            if not any_above(load(state, _RUNNING), 0.0):
                break


@inlined
def _end_lane(state: Floats, lane: int) -> None:
    """Mark a lane as ended, and turn off its alarms."""
    state[_RUNNING, lane] = 0.0
    state[_LEAST_DROP, lane] = state[_LEAST_RATE, lane] = -np.inf
    state[_MOST_DROP, lane] = state[_MOST_RATE, lane] = state[_ALARM_S, lane] = np.inf


@kernel
def _open_blocks(case: Case, setup: Setup, timers: _Timers, state: Floats, end_s: float) -> float:
    """Open the blocks that are due in the coming step, which ends at `end_s`. Return when the next block is due.

    The whole step is then taken with the block open. To make up for the time before it really opens, the drop that
    would have built up meanwhile is added at the start.
    """
    next_opening_s = np.inf
    for action in range(FIRST_BLOCK, len(timers.action_s)):
        for lane in range(WIDTH):
            due_s = timers.action_s[action, lane]
            if due_s == np.inf or timers.opened[action, lane]:
                continue
            if due_s >= end_s:
                next_opening_s = min(next_opening_s, due_s)
                continue
            timers.opened[action, lane] = 1.0
            case.lanes[LOSS, lane] -= timers.block_mw[action, lane]
            rate_change = timers.block_mw[action, lane] / case.lanes[INERTIA, lane]
            state[_DROP, lane] += rate_change * (due_s - (end_s - setup.step_s))
            state[_RATE, lane] -= rate_change
            state[_LAST_RATE, lane] -= rate_change
            state[_TURNS, lane] = state[_DIRECTION, lane] = 0.0
            if state[_RUNNING, lane]:
                state[_ALARM_S, lane] = 0.0
    return next_opening_s


@kernel
def _time_stages(setup: Setup, timers: _Timers, inertia: float, state: Floats, lane: int, end_s: float) -> None:
    """Update one lane's stages over the step that ended at `end_s`, and set its next alarms.

    The step is cut into pieces where blocks opened. Within a piece, the drop and its rate are straight lines.
    """
    action_s = timers.action_s
    drop_per_s = (state[_DROP, lane] - state[_OLD_DROP, lane]) / setup.step_s
    rate_per_s = (state[_RATE, lane] - state[_OLD_RATE, lane]) / setup.step_s
    step_start_s = end_s - setup.step_s
    from_s = step_start_s
    while from_s < end_s:
        # Undo what `_open_blocks` did for the blocks that are still closed in this piece.
        to_s = end_s
        extra_rate = added_drop = 0.0
        for action in range(FIRST_BLOCK, len(action_s)):
            if timers.opened[action, lane] and from_s < action_s[action, lane]:
                to_s = min(to_s, action_s[action, lane])
                rate_change = timers.block_mw[action, lane] / inertia
                extra_rate += rate_change
                added_drop += rate_change * (action_s[action, lane] - from_s)
        drop = state[_OLD_DROP, lane] + drop_per_s * (from_s - step_start_s) - added_drop
        rate = state[_OLD_RATE, lane] + rate_per_s * (from_s - step_start_s) + extra_rate
        slope = drop_per_s + extra_rate
        length_s = to_s - from_s

        for s in range(len(setup.stages)):
            action = int(setup.stages[s, ACTION])
            sign = setup.stages[s, SIGN]
            if action_s[action, lane] <= from_s:
                continue
            # The stage is picked up from `first_s` to `last_s`, which count from the start of the piece.
            first_s, last_s = _while_positive(sign * drop - setup.stages[s, LEVEL_HZ], sign * slope, 0.0, length_s)
            first_s, last_s = _while_positive(rate - setup.stages[s, RATE_HZ_PER_S], rate_per_s, first_s, last_s)
            pickup_s = np.inf
            if first_s < last_s:
                pickup_s = from_s + first_s if first_s else min(timers.pickup_s[s, lane], from_s)
                trips_s = pickup_s + setup.stages[s, DELAY_S]
                if trips_s <= from_s + last_s:
                    action_s[action, lane] = min(action_s[action, lane], trips_s + setup.stages[s, BREAKER_S])
            timers.pickup_s[s, lane] = pickup_s if last_s == length_s else np.inf

        # The extremes count the end of the piece, or the blackout if that comes first.
        drop += slope * min(max(action_s[BLACKOUT, lane] - from_s, 0.0), length_s)
        state[_DEEPEST, lane] = max(state[_DEEPEST, lane], drop)
        state[_SHALLOWEST, lane] = min(state[_SHALLOWEST, lane], drop)
        if action_s[BLACKOUT, lane] <= to_s:
            _end_lane(state, lane)
            return
        from_s = to_s
    _set_alarms(setup.stages, timers, state, lane, end_s)


@kernel
def _while_positive(value: float, per_s: float, first_s: float, last_s: float) -> tuple[float, float]:
    """Return the part of the span from `first_s` to `last_s` in which value + per_s x t is above 0.

    The part is empty if its end is not after its start.
    """
    starts_positive = value + per_s * first_s > 0
    ends_positive = value + per_s * last_s > 0
    if starts_positive and ends_positive:
        return first_s, last_s
    if starts_positive:
        return first_s, min(-value / per_s, last_s)
    if ends_positive:
        return max(-value / per_s, first_s), last_s
    return first_s, min(first_s, last_s)


@kernel
def _set_alarms(stages: Floats, timers: _Timers, state: Floats, lane: int, time_s: float) -> None:
    """Set a lane's alarms to the nearest thresholds and the earliest delay of the stages that have yet to act."""
    drop = state[_DROP, lane]
    rate = state[_RATE, lane]
    least_drop = least_rate = -np.inf
    most_drop = most_rate = np.inf
    alarm_s = timers.action_s[BLACKOUT, lane]
    for s in range(len(stages)):
        if timers.action_s[int(stages[s, ACTION]), lane] <= time_s:
            continue
        level_hz = stages[s, SIGN] * stages[s, LEVEL_HZ]
        if level_hz < drop:
            least_drop = max(least_drop, level_hz)
            # A stage's rate matters only while the drop is beyond its level.
            if stages[s, RATE_HZ_PER_S] < rate:
                least_rate = max(least_rate, stages[s, RATE_HZ_PER_S])
            else:
                most_rate = min(most_rate, stages[s, RATE_HZ_PER_S])
        else:
            most_drop = min(most_drop, level_hz)
        trips_s = timers.pickup_s[s, lane] + stages[s, DELAY_S]
        if trips_s > time_s:
            alarm_s = min(alarm_s, trips_s)
    state[_LEAST_DROP, lane] = least_drop
    state[_MOST_DROP, lane] = most_drop
    state[_LEAST_RATE, lane] = least_rate
    state[_MOST_RATE, lane] = most_rate
    state[_ALARM_S, lane] = alarm_s


@inlined
def _end_settled_lanes(case: Case, grid: Records, setup: Setup, action_s: Floats, state: Floats) -> None:
    """End each lane whose drop has just turned, if no later swing can trip a stage."""
    for lane in range(WIDTH):
        if state[_RUNNING, lane] and _note_turn(state, lane) and _is_settled(case, grid, setup, action_s, state, lane):
            _end_lane(state, lane)
        # A swing from before a store runs out says nothing of the one after.
        if _store_may_run_out(case, grid, lane):
            state[_TURNS, lane] = 0.0


@inlined
def _note_turn(state: Floats, lane: int) -> bool:
    """Update the record of a lane's swings, and return True if its drop has turned since the last check."""
    direction = 1.0 if state[_RATE, lane] > 0 else -1.0
    turned = direction * state[_DIRECTION, lane] < 0
    if turned:
        extreme = _TROUGH if direction > 0 else _PEAK
        state[extreme, lane] = state[_DROP, lane]
        state[_TURNS, lane] += 1
        if state[_TURNS, lane] == 1:
            state[_FASTEST, lane] = 0.0
    state[_DIRECTION, lane] = direction
    state[_FASTEST, lane] = max(state[_FASTEST, lane], abs(state[_RATE, lane]))
    return bool(turned)


@kernel
def _store_may_run_out(case: Case, grid: Records, lane: int) -> bool:
    """Return True if a store that can run out during an event still holds energy."""
    energy_mw_s = 0.0
    for row in range(grid[0].lasting * CONVERTER_ROWS, len(case.converters), CONVERTER_ROWS):
        energy_mw_s = max(energy_mw_s, case.converters[row + swing.ENERGY_LEFT, lane])
    return energy_mw_s > 0


@kernel
def _is_settled(case: Case, grid: Records, setup: Setup, action_s: Floats, state: Floats, lane: int) -> bool:
    """Return True if the latest swing is clear of every stage, and spans the steady state. Later swings are smaller.

    A hasty run does not wait for a whole swing. It guesses the coming one from the turn that the drop has just made.
    """
    stages = setup.stages
    loss_mw: float = case.lanes[LOSS, lane]
    peak_hz = state[_PEAK, lane]
    trough_hz = state[_TROUGH, lane]
    # No later fall is taken to be twice as fast as any change since the first turn.
    fastest_rate = 2 * state[_FASTEST, lane]
    if setup.hasty:
        turn_hz = state[_DROP, lane]
        steady_hz = _steady_drop_hz(case, grid, lane, setup.collapse_hz)
        next_turn_hz = steady_hz - _REBOUND_FACTOR * (turn_hz - steady_hz)
        peak_hz = max(turn_hz, next_turn_hz)
        trough_hz = min(turn_hz, next_turn_hz)
        fastest_rate = max(fastest_rate, abs(loss_mw) / case.lanes[INERTIA, lane])
        moving_away = (turn_hz - steady_hz) * state[_DIRECTION, lane] > 0
        if moving_away:
            return False
    elif state[_TURNS, lane] < 2:
        return False
    if _store_may_run_out(case, grid, lane):
        return False
    for s in range(len(stages)):
        near_level = max(stages[s, SIGN] * peak_hz, stages[s, SIGN] * trough_hz) > stages[s, LEVEL_HZ] - _CLEARANCE_HZ
        if near_level and action_s[int(stages[s, ACTION]), lane] == np.inf and stages[s, RATE_HZ_PER_S] < fastest_rate:
            return False
    return _steady_response_mw(case, grid, lane, trough_hz) <= loss_mw <= _steady_response_mw(case, grid, lane, peak_hz)


@compiled_separately
def _steady_drop_hz(case: Case, grid: Records, lane: int, farthest_hz: float) -> float:
    """Return the drop at which the steady response meets the lane's loss, by bisection within `farthest_hz` of 0."""
    drop_hz = 0.0
    step_hz = farthest_hz
    for _ in range(_BISECTIONS):
        step_hz /= 2
        drop_hz += step_hz if _steady_response_mw(case, grid, lane, drop_hz) < case.lanes[LOSS, lane] else -step_hz
    return drop_hz


@kernel
def _steady_response_mw(case: Case, grid: Records, lane: int, drop_hz: float) -> float:
    """Return the power that damping, the governors and the lasting converters give if the drop stays at `drop_hz`."""
    converters = case.converters
    response_mw: float = case.lanes[swing.DAMPING, lane] * drop_hz
    for j in range(len(case.filters)):
        # A filter (n0, n1, n2, d1, d2) has the steady gain (n0 + n1 + n2) / (1 - d1 - d2).
        terms = case.filters[j]
        wanted_mw = case.copies[j, lane] * drop_hz * (terms[0] + terms[1] + terms[2]) / (1 - terms[3] - terms[4])
        response_mw += min(max(wanted_mw, case.footroom_mw[j, lane]), case.headroom_mw[j, lane])
    for row in range(0, grid[0].lasting * CONVERTER_ROWS, CONVERTER_ROWS):
        deadband_hz = converters[row + swing.DEADBAND, lane]
        wanted_mw = converters[row + swing.GAIN, lane] * (drop_hz - min(max(drop_hz, -deadband_hz), deadband_hz))
        wanted_mw = max(wanted_mw, converters[row + swing.ROOM_DOWN, lane])
        response_mw += min(wanted_mw, converters[row + swing.ROOM_UP, lane])
    return response_mw
