"""The whole event: frequency under the relays and the generators' protection, eight events at a time.

Steps are long. Within one, a threshold's crossing is interpolated, and a block opens at its own instant. A lane gets
that scalar work only in the few steps in which it crosses a threshold or a timer ends, and stops once it has settled.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._jit.lanes import WIDTH, any_above, larger, load, smaller, store
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.physics.events import fill_events, goes_dark, hour_case, online_and_events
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
from fcuc_bench.physics.swing import (
    CHARGING,
    CONVERTER_ROWS,
    DAMPING,
    DEADBAND,
    GAIN,
    INERTIA,
    LEFT,
    LOSS,
    ROOM_DOWN,
    ROOM_UP,
    Case,
    advance,
    new_rows,
    start_run,
)

# Rows of an array by lane. The first three are the state of the swing.
_DROP, _RATE, _LAST_RATE, _OLD_DROP, _OLD_RATE, _DEEPEST, _HIGHEST = range(7)
# A lane needs no look while its drop and rate stay within these, and its next timer has not ended.
_LEAST_DROP, _MOST_DROP, _LEAST_RATE, _MOST_RATE, _WAKES_S = range(7, 12)
# The swings since the last change: how many turns, the latest peak and trough, and the fastest change.
_LIVE, _TURNS, _FALLING, _PEAK, _TROUGH, _FASTEST = range(12, 18)
_ROWS = 18
_LOOK_EVERY_S = 0.25
_CLEAR_HZ = 0.05
_REBOUND = 1.2
_HALVINGS = 10


class Course(NamedTuple):
    """By hour and event. `acts_s` has the instant of each action, or infinity. `drop_hz` is a trace, if it has room.

    `shed_mw` is what customers lose, which is all demand in a blackout.
    """

    acts_s: Floats
    shed_mw: Floats
    deepest_hz: Floats
    rise_hz: Floats
    drop_hz: Floats


def new_course(hours: int, events: int, actions: int, trace_steps: int) -> Course:
    figures = np.zeros((3, hours, events))
    acts_s = np.full((hours, events, actions), np.inf)
    return Course(acts_s, figures[0], figures[1], figures[2], np.zeros((hours, events, trace_steps)))


# Python calls the plain function, which need not wait for the compiler.
compiled_new_course = kernel(new_course)


@compiled_separately
def run_events(
    units: Records,
    grid: Records,
    setup: Setup,
    dispatch_mw: Floats,
    series_mw: Floats,
    level_mwh: Floats,
    instant_shed_mw: float,
    stride: int,
    course: Course,
) -> None:
    """Actions that `course` already has are taken at their times. One step in `stride` goes to its trace."""
    for row in range(len(dispatch_mw)):
        output_mw, demand_mw = dispatch_mw[row], series_mw[row, 0]
        online, events = online_and_events(units, grid, output_mw, demand_mw)
        case = hour_case(grid, len(online), setup.converter_filters, demand_mw)
        for first in range(0, len(events), WIDTH):
            own = events[first : first + WIDTH]
            fill_events(case, units, grid, online, own, output_mw, level_mwh[row], series_mw[row], True)
            for j in range(len(online)):
                for k in range(5):
                    case.filters[j, k] = setup.unit_filters[online[j], k]
                if setup.governors_close:
                    case.footroom_mw[j].fill(-output_mw[online[j]])
            acts_s, now = np.full((len(setup.shares), WIDTH), np.inf), new_rows(_ROWS)
            for lane in range(len(own)):
                case.lanes[LOSS, lane] = setup.loss_factor * case.lanes[LOSS, lane] - instant_shed_mw
                for action in range(len(acts_s)):
                    acts_s[action, lane] = course.acts_s[row, own[lane], action]
                if goes_dark(case, lane):
                    acts_s[BLACKOUT, lane], now[_DEEPEST, lane] = 0.0, setup.collapse_hz
                else:
                    now[_LIVE, lane] = case.lanes[LOSS, lane] != 0
            trace_hz = np.zeros((course.drop_hz.shape[2], WIDTH))
            _follow(case, grid, setup, _blocks_mw(case, setup, demand_mw), acts_s, now, stride, trace_hz)
            for lane in range(len(own)):
                course.deepest_hz[row, own[lane]] = now[_DEEPEST, lane]
                course.rise_hz[row, own[lane]] = -now[_HIGHEST, lane]
                end_s, share = min(acts_s[BLACKOUT, lane], setup.horizon_s), 0.0
                for action in range(len(acts_s)):
                    acted = acts_s[action, lane] <= end_s
                    course.acts_s[row, own[lane], action] = acts_s[action, lane] if acted else np.inf
                    share += acted * setup.shares[action, DEMAND_SHARE]
                dark = acts_s[BLACKOUT, lane] <= end_s
                course.shed_mw[row, own[lane]] = demand_mw * (1.0 if dark else share)
                for k in range(len(trace_hz)):
                    course.drop_hz[row, own[lane], k] = trace_hz[k, lane]


@kernel
def _blocks_mw(case: Case, setup: Setup, demand_mw: float) -> Floats:
    """The load that each action drops, by lane."""
    blocks_mw = np.empty((len(setup.shares), WIDTH))
    for action in range(len(blocks_mw)):
        shares = setup.shares[action]
        blocks_mw[action].fill(shares[DEMAND_SHARE] * demand_mw)
        for lane in range(WIDTH if shares[CHARGE_SHARE] else 0):
            charging_mw = case.converters[int(shares[CONVERTER]) * CONVERTER_ROWS + CHARGING, lane]
            blocks_mw[action, lane] = shares[CHARGE_SHARE] * charging_mw
    return blocks_mw


@kernel
def _follow(
    case: Case,
    grid: Records,
    setup: Setup,
    blocks_mw: Floats,
    acts_s: Floats,
    now: Floats,
    stride: int,
    trace_hz: Floats,
) -> None:
    step_s, lanes, nominal_hz = setup.step_s, case.lanes, grid[0].nominal_hz
    start_run(case)
    since_s, taken = np.full((len(setup.stages), WIDTH), np.inf), np.zeros((len(acts_s), WIDTH))
    store(now, _RATE, load(lanes, LOSS) / load(lanes, INERTIA))
    store(now, _LAST_RATE, load(now, _RATE))
    for lane in range(WIDTH):
        if not now[_LIVE, lane]:
            _finish(now, lane)
    opens_s, look_every = 0.0, max(int(_LOOK_EVERY_S / step_s), 1)
    to_look = look_every
    for step in range(1, round(setup.horizon_s / step_s) + 1):
        end_s = step * step_s
        if end_s > opens_s:
            opens_s = _open_blocks(case, setup, blocks_mw, acts_s, taken, now, end_s)
        old_drop, old_rate = load(now, _DROP), load(now, _RATE)
        drop, rate = advance(case, step_s, load(lanes, LOSS), old_drop, old_rate, load(now, _LAST_RATE), True)
        drop = smaller(drop, nominal_hz)
        store(now, _DROP, drop)
        store(now, _RATE, rate)
        store(now, _LAST_RATE, old_rate)
        outside = larger(load(now, _LEAST_DROP) - drop, drop - load(now, _MOST_DROP))
        outside = larger(outside, larger(load(now, _LEAST_RATE) - rate, rate - load(now, _MOST_RATE)))
        if any_above(larger(outside, end_s - load(now, _WAKES_S)), 0.0):
            store(now, _OLD_DROP, old_drop)
            store(now, _OLD_RATE, old_rate)
            for lane in range(WIDTH):
                within = now[_LEAST_DROP, lane] <= now[_DROP, lane] <= now[_MOST_DROP, lane]
                within &= now[_LEAST_RATE, lane] <= now[_RATE, lane] <= now[_MOST_RATE, lane]
                if end_s > now[_WAKES_S, lane] or not within:
                    _watch(setup, blocks_mw, lanes[INERTIA, lane], acts_s, taken, since_s, now, lane, end_s)
            opens_s = 0.0
        live_drop = drop * load(now, _LIVE)
        store(now, _DEEPEST, larger(load(now, _DEEPEST), live_drop))
        store(now, _HIGHEST, smaller(load(now, _HIGHEST), live_drop))
        if len(trace_hz) and step % stride == 0:
            store(trace_hz, step // stride, drop)
        to_look -= 1
        if not to_look:
            to_look = look_every
            for lane in range(WIDTH if setup.settles else 0):
                if now[_LIVE, lane] and _has_turned(now, lane) and _is_settled(case, grid, setup, acts_s, now, lane):
                    _finish(now, lane)
                # A swing from before a store runs out says nothing of the one after.
                if _will_run_out(case, grid, lane):
                    now[_TURNS, lane] = 0.0
            if not any_above(load(now, _LIVE), 0.0):
                break


@inlined
def _finish(now: Floats, lane: int) -> None:
    now[_LIVE, lane] = 0.0
    now[_LEAST_DROP, lane] = now[_LEAST_RATE, lane] = -np.inf
    now[_MOST_DROP, lane] = now[_MOST_RATE, lane] = now[_WAKES_S, lane] = np.inf


@kernel
def _open_blocks(
    case: Case, setup: Setup, blocks_mw: Floats, acts_s: Floats, taken: Floats, now: Floats, end_s: float
) -> float:
    """Open those that are due within the coming step, and return when the next is.

    The step then begins from where the lane would have been, had the block been open all along.
    """
    next_s = np.inf
    for action in range(FIRST_BLOCK, len(acts_s)):
        for lane in range(WIDTH):
            due_s = acts_s[action, lane]
            if due_s == np.inf or taken[action, lane]:
                continue
            if due_s >= end_s:
                next_s = min(next_s, due_s)
                continue
            taken[action, lane] = 1.0
            case.lanes[LOSS, lane] -= blocks_mw[action, lane]
            jump = blocks_mw[action, lane] / case.lanes[INERTIA, lane]
            now[_DROP, lane] += jump * (due_s - (end_s - setup.step_s))
            now[_RATE, lane] -= jump
            now[_LAST_RATE, lane] -= jump
            now[_TURNS, lane] = now[_FALLING, lane] = 0.0
            if now[_LIVE, lane]:
                now[_WAKES_S, lane] = 0.0
    return next_s


@kernel
def _watch(
    setup: Setup,
    blocks_mw: Floats,
    inertia: float,
    acts_s: Floats,
    taken: Floats,
    since_s: Floats,
    now: Floats,
    lane: int,
    end_s: float,
) -> None:
    """Time one lane's stages over the step that has just ended, in pieces from one opening to the next."""
    from_s = begin_s = end_s - setup.step_s
    drop_per_s = (now[_DROP, lane] - now[_OLD_DROP, lane]) / setup.step_s
    rate_per_s = (now[_RATE, lane] - now[_OLD_RATE, lane]) / setup.step_s
    while from_s < end_s:
        to_s, jump, ahead_hz = end_s, 0.0, 0.0
        for action in range(FIRST_BLOCK, len(acts_s)):
            if taken[action, lane] and from_s < acts_s[action, lane]:
                to_s = min(to_s, acts_s[action, lane])
                jump += blocks_mw[action, lane] / inertia
                ahead_hz += blocks_mw[action, lane] / inertia * (acts_s[action, lane] - from_s)
        drop = now[_OLD_DROP, lane] + drop_per_s * (from_s - begin_s) - ahead_hz
        rate = now[_OLD_RATE, lane] + rate_per_s * (from_s - begin_s) + jump
        span_s, slope = to_s - from_s, drop_per_s + jump
        for s in range(len(setup.stages)):
            action, sign = int(setup.stages[s, ACTION]), setup.stages[s, SIGN]
            if acts_s[action, lane] <= from_s:
                continue
            first_s, last_s = _while_positive(sign * drop - setup.stages[s, LEVEL_HZ], sign * slope, 0.0, span_s)
            first_s, last_s = _while_positive(rate - setup.stages[s, RATE_HZ_PER_S], rate_per_s, first_s, last_s)
            picked_s = np.inf
            if first_s < last_s:
                picked_s = from_s + first_s if first_s else min(since_s[s, lane], from_s)
                trips_s = picked_s + setup.stages[s, DELAY_S]
                if trips_s <= from_s + last_s:
                    acts_s[action, lane] = min(acts_s[action, lane], trips_s + setup.stages[s, BREAKER_S])
            since_s[s, lane] = picked_s if last_s == span_s else np.inf
        drop += slope * min(max(acts_s[BLACKOUT, lane] - from_s, 0.0), span_s)
        now[_DEEPEST, lane], now[_HIGHEST, lane] = max(now[_DEEPEST, lane], drop), min(now[_HIGHEST, lane], drop)
        if acts_s[BLACKOUT, lane] <= to_s:
            _finish(now, lane)
            return
        from_s = to_s
    _set_alarms(setup.stages, acts_s, since_s, now, lane, end_s)


@kernel
def _while_positive(value: float, per_s: float, first_s: float, last_s: float) -> tuple[float, float]:
    """The part of this span in which a line is above 0. It is empty if its end is not after its start."""
    at_first, at_last = value + per_s * first_s > 0, value + per_s * last_s > 0
    if at_first == at_last:
        return first_s, last_s if at_first else min(first_s, last_s)
    return (first_s, min(-value / per_s, last_s)) if at_first else (max(-value / per_s, first_s), last_s)


@kernel
def _set_alarms(stages: Floats, acts_s: Floats, since_s: Floats, now: Floats, lane: int, time_s: float) -> None:
    least_drop = least_rate = -np.inf
    most_drop = most_rate = np.inf
    drop, rate, wakes_s = now[_DROP, lane], now[_RATE, lane], acts_s[BLACKOUT, lane]
    for s in range(len(stages)):
        if acts_s[int(stages[s, ACTION]), lane] <= time_s:
            continue
        level_hz = stages[s, SIGN] * stages[s, LEVEL_HZ]
        if level_hz < drop:
            least_drop = max(least_drop, level_hz)
        else:
            most_drop = min(most_drop, level_hz)
        if level_hz < drop and stages[s, RATE_HZ_PER_S] < rate:
            least_rate = max(least_rate, stages[s, RATE_HZ_PER_S])
        elif level_hz < drop:
            most_rate = min(most_rate, stages[s, RATE_HZ_PER_S])
        if since_s[s, lane] + stages[s, DELAY_S] > time_s:
            wakes_s = min(wakes_s, since_s[s, lane] + stages[s, DELAY_S])
    now[_LEAST_DROP, lane], now[_MOST_DROP, lane] = least_drop, most_drop
    now[_LEAST_RATE, lane], now[_MOST_RATE, lane] = least_rate, most_rate
    now[_WAKES_S, lane] = wakes_s


@inlined
def _has_turned(now: Floats, lane: int) -> bool:
    """Whether the drop has just turned. The turns are counted from when the last block opened."""
    falling = 1.0 if now[_RATE, lane] > 0 else -1.0
    turned = falling * now[_FALLING, lane] < 0
    if turned:
        now[_TROUGH if falling > 0 else _PEAK, lane] = now[_DROP, lane]
        now[_TURNS, lane] += 1
    if turned and now[_TURNS, lane] == 1:
        now[_FASTEST, lane] = 0.0
    now[_FALLING, lane], now[_FASTEST, lane] = falling, max(now[_FASTEST, lane], abs(now[_RATE, lane]))
    return bool(turned)


@kernel
def _will_run_out(case: Case, grid: Records, lane: int) -> bool:
    """Whether a store that does not last still holds energy."""
    left_mw_s = 0.0
    for row in range(grid[0].lasting * CONVERTER_ROWS, len(case.converters), CONVERTER_ROWS):
        left_mw_s = max(left_mw_s, case.converters[row + LEFT, lane])
    return left_mw_s > 0


@kernel
def _is_settled(case: Case, grid: Records, setup: Setup, acts_s: Floats, now: Floats, lane: int) -> bool:
    """Whether a swing is clear of every stage, and goes to both sides of the steady state. Later ones are smaller.

    In a hasty run, the swing is the one to come, which is taken to go a little further past the steady
    state than it now is from it.
    """
    peak_hz, trough_hz, stages = now[_PEAK, lane], now[_TROUGH, lane], setup.stages
    # No later fall is taken to be twice as fast as any change since the first turn.
    fastest = 2 * now[_FASTEST, lane]
    if setup.hasty:
        turn_hz, steady_hz = now[_DROP, lane], _steady_drop_hz(case, grid, lane, setup.collapse_hz)
        other_hz = steady_hz - _REBOUND * (turn_hz - steady_hz)
        peak_hz, trough_hz = max(turn_hz, other_hz), min(turn_hz, other_hz)
        fastest = max(fastest, abs(case.lanes[LOSS, lane]) / case.lanes[INERTIA, lane])
        if (turn_hz - steady_hz) * now[_FALLING, lane] > 0:
            return False
    elif now[_TURNS, lane] < 2:
        return False
    if _will_run_out(case, grid, lane):
        return False
    for s in range(len(stages)):
        reached = max(stages[s, SIGN] * peak_hz, stages[s, SIGN] * trough_hz) > stages[s, LEVEL_HZ] - _CLEAR_HZ
        if reached and acts_s[int(stages[s, ACTION]), lane] == np.inf and stages[s, RATE_HZ_PER_S] < fastest:
            return False
    loss_mw: float = case.lanes[LOSS, lane]
    return _steady_mw(case, grid, lane, trough_hz) <= loss_mw <= _steady_mw(case, grid, lane, peak_hz)


@compiled_separately
def _steady_drop_hz(case: Case, grid: Records, lane: int, farthest_hz: float) -> float:
    drop_hz, step_hz = 0.0, farthest_hz
    for _ in range(_HALVINGS):
        step_hz /= 2
        drop_hz += step_hz if _steady_mw(case, grid, lane, drop_hz) < case.lanes[LOSS, lane] else -step_hz
    return drop_hz


@kernel
def _steady_mw(case: Case, grid: Records, lane: int, drop_hz: float) -> float:
    """What the island gives for ever at this drop."""
    given_mw: float = case.lanes[DAMPING, lane] * drop_hz
    for j in range(len(case.filters)):
        own = case.filters[j]
        asked_mw = case.copies[j, lane] * drop_hz * (own[0] + own[1] + own[2]) / (1 - own[3] - own[4])
        given_mw += min(max(asked_mw, case.footroom_mw[j, lane]), case.headroom_mw[j, lane])
    for row in range(0, grid[0].lasting * CONVERTER_ROWS, CONVERTER_ROWS):
        band_hz = case.converters[row + DEADBAND, lane]
        asked_mw = case.converters[row + GAIN, lane] * (drop_hz - min(max(drop_hz, -band_hz), band_hz))
        given_mw += min(max(asked_mw, case.converters[row + ROOM_DOWN, lane]), case.converters[row + ROOM_UP, lane])
    return given_mw
