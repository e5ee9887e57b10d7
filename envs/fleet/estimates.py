"""An episode's coming hours, and a quick estimate of what a commitment would cost in them."""

import math
from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._jit.lanes import WIDTH, any_above, if_above, larger, load, root, smaller, splat, store
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs import state as at
from fcuc_bench.envs.fleet.islands import STD, IslandData, Plants
from fcuc_bench.envs.observation import WINDOW_H
from fcuc_bench.envs.transition import island_of
from fcuc_bench.model.forecast import known_sigmas, outcome_mw
from fcuc_bench.model.store import battery_range_mw, returning_mw, room_up_mw
from fcuc_bench.model.unit import hours_held, most_fall_mw, most_rise_mw, rocof_cap_mw, running_cost_eur, start_cost_eur
from fcuc_bench.scoring.feasibility import Reach, needs_from_row, output_range, shortfall_mw
from fcuc_bench.scoring.hour import PENALTY_EUR

# One row's coming hours, as the search for candidates sees them. Nothing here reads an hour that is not yet played.

# The next 24 hours are seen as eight spans, which begin this many hours ahead. The first is the coming hour.
SPAN_STARTS_H = (0, 1, 2, 3, 4, 6, 9, 15, WINDOW_H)
# Rows of Situation.spans. LOAD is the mean that the units are to serve, and FLOOR what that costs at the least.
HOURS, LOAD, FLOOR, SHORT_PRICE, SURPLUS_PRICE, SURPLUS_USED, IS_FIRST = range(7)
# Entries of Situation.now. The first four are a row of `needs_of`, less what the batteries can do.
EXPECTED_LEAST, EXPECTED_MOST, LEAST_STD, MOST_STD, FAST_ROOM, LASTING_ROOM, DEMAND = range(4, 11)
# Later, a lack or a surplus is made up by starts and stops, at about these times the going price.
_SHORT_MARKUP, _SURPLUS_SHARE = 1.4, 0.7


class Situation(NamedTuple):
    """`available` and `needs_mw` are by hour from the coming one on, and `serving` is by unit and span."""

    units: Records
    grid: Records
    plant: IslandData
    status: Ints
    last_mw: Floats
    available: Bools
    serving: Floats
    needs_mw: Floats
    net_mw: Floats
    spans: Floats
    now: Floats


@kernel
def situation_of(days: at.Days, plants: Plants, state: at.State, row: int) -> Situation:
    units, grid = island_of(days, state, row)
    day, hour, count = days.table[state.clock[row, at.DAY]], state.clock[row, at.HOUR], len(units)
    island, first, left = day[at.ISLAND], day[at.START] + hour, min(day[at.HOURS] - hour, WINDOW_H)
    summary = plants.summary[island]
    plant = IslandData(
        plants.traits[island, :count], plants.order[island, :count], plants.pieces[island, : summary[0].pieces], summary
    )
    available = np.empty((left, count), np.bool_)
    for i in range(count):
        broken_h = 1 / units[i].repair_chance if state.tripped.shape[1] and state.tripped[row, i] else 0.0
        for ahead in range(left):
            available[ahead, i] = days.available[first + ahead, i] and ahead >= broken_h
    needs_mw = plants.needs_mw[first : first + left]
    sigmas = np.zeros(3)
    for series in range(3 if hour else 0):
        last_forecast_mw, last_real_mw = days.forecast_mw[first - 1, series], state.real_mw[row, hour - 1, series]
        sigmas[series] = known_sigmas(grid, series, last_forecast_mw, last_real_mw)
    net_mw, now = np.zeros(left), np.zeros(DEMAND + 1)
    for ahead in range(left):
        for series in range(3):
            sigmas[series] *= grid[0].error_correlation[series]
            power_mw = days.forecast_mw[first + ahead, series]
            power_mw = outcome_mw(grid, series, power_mw, sigmas[series]) if sigmas[series] else power_mw
            net_mw[ahead] += -power_mw if series else power_mw
            now[DEMAND] += power_mw if ahead == series == 0 else 0.0
    status, last_mw = state.status[row, :count], state.last_mw[row, :count]
    serving, spans = np.zeros((count, WIDTH)), np.zeros((IS_FIRST + 1, WIDTH))
    situation = Situation(units, grid, plant, status, last_mw, available, serving, needs_mw, net_mw, spans, now)
    _fill_now(situation, days.uncurtailable_mw[first], hour > 0)
    _count_stores(situation, state.store_mwh[row], day[at.HOURS] - hour)
    _fill_spans(situation)
    return situation


@inlined
def _fill_now(s: Situation, uncurtailable_mw: float, knows_error: bool) -> None:
    for column in range(4):
        s.now[column] = s.needs_mw[0, column]
    s.now[EXPECTED_LEAST], s.now[EXPECTED_MOST] = s.net_mw[0], max(s.now[DEMAND] - uncurtailable_mw, s.net_mw[0])
    fresh = np.sqrt(1 - s.grid[0].error_correlation[1] ** 2) if knows_error else 1.0
    for side in range(2):
        s.now[LEAST_STD + side] = fresh * s.needs_mw[0, STD + side]


@inlined
def _count_stores(s: Situation, store_mwh: Floats, hours_left: int) -> None:
    """The batteries follow Commit-v0's rule. Their room is taken to stay what it is in the coming hour."""
    g = s.grid[0]
    for k in range(g.batteries):
        level_mwh = store_mwh[at.LEVEL, k]
        low_mw, high_mw = battery_range_mw(s.grid, k, level_mwh)
        planned_mw = returning_mw(s.grid, k, level_mwh, store_mwh[at.DUE, k], hours_left)
        for least in (0, EXPECTED_LEAST):
            s.now[least] -= high_mw
            s.now[least + 1] -= low_mw
        s.spans[LOAD, 0] -= planned_mw
        s.spans[SURPLUS_USED, 0] += planned_mw - low_mw
        s.now[LASTING_ROOM] += room_up_mw(s.grid, k, level_mwh, planned_mw)
    s.now[FAST_ROOM] = s.now[LASTING_ROOM]
    for k in range(g.batteries, g.stores):
        s.now[FAST_ROOM] += g.power_mw[k]


@inlined
def _fill_spans(s: Situation) -> None:
    """The floor runs the priority list's units at their full-load price, with no least output and no starts."""
    spans, traits = s.spans, s.plant.traits
    spans[IS_FIRST, 0] = 1.0
    for span in range(WIDTH):
        begin, end = SPAN_STARTS_H[span], min(SPAN_STARTS_H[span + 1], len(s.net_mw))
        spans[HOURS, span] = max(end - begin, 0)
        for ahead in range(begin, end):
            spans[LOAD, span] += s.net_mw[ahead] / (end - begin)
        rest_mw, price = spans[LOAD, span], traits[s.plant.order[0]].average_eur
        for i in s.plant.order:
            s.serving[i, span] = begin < end and s.available[begin, i]
            if rest_mw > 0 and s.serving[i, span]:
                price, taken_mw = traits[i].average_eur, min(rest_mw, s.units[i].p_max_mw)
                spans[FLOOR, span] += price * taken_mw
                rest_mw -= taken_mw
        spans[SHORT_PRICE, span], spans[SURPLUS_PRICE, span] = _SHORT_MARKUP * price, _SURPLUS_SHARE * price
        spans[SURPLUS_USED, span] = np.inf if span else spans[SURPLUS_USED, 0]


# A quick estimate of what a commitment would cost in each span, and an exact check of the coming hour. A simulation of
# every candidate would make a step many times slower. So the critical loss is estimated from sums over the survivors,
# as prompt + sqrt(inertia x strength). A unit's part in both fades with its headroom.

# Rows of a sketch, by span. COST includes UFLS. ROOM_UP and ROOM_DOWN are negative where the load is out of reach.
ROWS = 5
COST, UFLS, ROOM_UP, ROOM_DOWN, SCALARS = range(ROWS)
# Entries of its row SCALARS. The first three are the commitment's `Reach`.
LOW, HIGH, EXCESS, SHORTFALL, LATER, START, RISK, STUCK = range(WIDTH)
# The share of the load's relief at the sustained limit that is there in time for the first swing.
_RELIEF_IN_TIME = 0.85
# A governor is free with this many times the headroom that its share of a critical loss would take.
_AMPLE = 1.8


class Scratch(NamedTuple):
    """By unit, or by unit and span. `online` lists the units that run."""

    online: Ints
    low_mw: Floats
    high_mw: Floats
    kink_mw: Floats
    output_mw: Floats
    top_mw: Floats
    strength: Floats
    prompt_mw: Floats


@kernel
def new_scratch(count: int) -> Scratch:
    flat, wide = np.empty((3, count)), np.empty((4, count, WIDTH))
    return Scratch(np.empty(count, np.int64), flat[0], flat[1], flat[2], wide[0], wide[1], wide[2], wide[3])


@inlined
def sketch(s: Situation, on: Floats, scratch: Scratch, out: Floats) -> None:
    units, traits, g, online = s.units, s.plant.traits, s.grid[0], scratch.online
    out[SCALARS, EXCESS] = output_range(units, s.grid, on, s.last_mw, scratch.low_mw, scratch.high_mw)
    count, inertia, strength, prompt_mw, start_eur = 0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(units)):
        if on[i]:
            online[count], count = i, count + 1
            inertia, strength = inertia + units[i].inertia_mw_s_per_hz, strength + traits[i].strength
            prompt_mw += traits[i].prompt_mw
            start_eur += start_cost_eur(units[i], -s.status[i]) if s.status[i] < 0 else 0.0
    relief_mw = g.damping_per_hz * g.steady_drop_hz * s.now[DEMAND]
    fast_mw, lasting_mw = s.now[FAST_ROOM] + _RELIEF_IN_TIME * relief_mw, s.now[LASTING_ROOM] + relief_mw
    first, low_mw, high_mw, cost_eur = load(s.spans, IS_FIRST), splat(0.0), splat(0.0), splat(0.0)
    out[SCALARS, LOW] = out[SCALARS, HIGH] = 0.0
    for k in range(count):
        i = online[k]
        unit, serving, low, high = units[i], load(s.serving, i), scratch.low_mw[i], scratch.high_mw[i]
        later_mw = max(min(unit.p_max_mw, rocof_cap_mw(s.grid, unit, inertia)), unit.p_min_mw)
        least_eur = running_cost_eur(unit, low) if low > unit.p_min_mw else traits[i].least_eur
        store(scratch.output_mw, i, serving * if_above(first, 0.0, low, unit.p_min_mw))
        store(scratch.top_mw, i, serving * if_above(first, 0.0, high, later_mw))
        low_mw, high_mw = low_mw + load(scratch.output_mw, i), high_mw + load(scratch.top_mw, i)
        cost_eur = cost_eur + serving * if_above(first, 0.0, least_eur, traits[i].least_eur)
        others = (inertia + g.store_inertia - unit.inertia_mw_s_per_hz) * (strength - traits[i].strength)
        scratch.kink_mw[i] = math.sqrt(max(others, 0.0)) + prompt_mw - traits[i].prompt_mw + fast_mw
        out[SCALARS, LOW] += low
        out[SCALARS, HIGH] += high
    rest_mw = load(s.spans, LOAD) - low_mw
    store(out, ROOM_DOWN, rest_mw)
    store(out, ROOM_UP, high_mw - load(s.spans, LOAD))
    cost_eur = cost_eur + larger(rest_mw, 0.0 - load(s.spans, SURPLUS_USED)) * if_above(
        rest_mw, 0.0, 0.0, load(s.spans, SURPLUS_PRICE)
    )
    for piece in s.plant.pieces:
        i = piece.unit
        if not on[i]:
            continue
        end_mw = piece.end_mw if piece.above else min(piece.end_mw, scratch.kink_mw[i])
        output_mw = load(scratch.output_mw, i)
        taken_mw = larger(smaller(smaller(load(scratch.top_mw, i), end_mw) - output_mw, rest_mw), 0.0)
        store(scratch.output_mw, i, output_mw + taken_mw)
        cost_eur, rest_mw = cost_eur + taken_mw * piece.eur_per_mwh, rest_mw - taken_mw
        if not any_above(rest_mw, 0.0):
            break
    _price_ufls(s, scratch, count, inertia + g.store_inertia, strength, fast_mw, lasting_mw, out)
    store(out, COST, cost_eur + larger(rest_mw, 0.0) * load(s.spans, SHORT_PRICE) + load(out, UFLS))
    out[SCALARS, START] = start_eur
    reach = Reach(out[SCALARS, LOW], out[SCALARS, HIGH], out[SCALARS, EXCESS])
    out[SCALARS, SHORTFALL] = shortfall_mw(reach, needs_from_row(s.now))
    up_mw, down_mw = out[SCALARS, HIGH] - s.now[EXPECTED_LEAST], s.now[EXPECTED_MOST] - out[SCALARS, LOW]
    out[SCALARS, RISK] = _risk_eur(g.fixed_penalty_eur, up_mw, s.now[LEAST_STD])
    out[SCALARS, RISK] += _risk_eur(g.fixed_penalty_eur, down_mw, s.now[MOST_STD])
    out[SCALARS, LATER], out[SCALARS, STUCK] = _later_mw(s, on, scratch) if s.plant.summary[0].memory_h else (0.0, 0.0)


@inlined
def _price_ufls(
    s: Situation,
    scratch: Scratch,
    count: int,
    inertia: float,
    free_strength: float,
    fast_mw: float,
    lasting_mw: float,
    out: Floats,
) -> None:
    """No outage is ridden through beyond the survivors' headroom."""
    strength, prompt_mw, headroom_mw, ufls_eur = splat(0.0), splat(fast_mw), splat(lasting_mw), splat(0.0)
    mw_a_strength = _AMPLE * math.sqrt(inertia / max(free_strength, 1e-12))
    for k in range(count):
        i = scratch.online[k]
        own, own_mw = s.plant.traits[i], load(s.serving, i) * s.units[i].p_max_mw - load(scratch.output_mw, i)
        share = smaller(larger(own_mw - own.prompt_mw, 0.0) * (1 / max(own.strength * mw_a_strength, 1e-12)), 1.0)
        store(scratch.strength, i, share * (2.0 - share) * own.strength)
        store(scratch.prompt_mw, i, smaller(own_mw, own.prompt_mw))
        store(scratch.top_mw, i, own_mw)
        strength, prompt_mw = strength + load(scratch.strength, i), prompt_mw + load(scratch.prompt_mw, i)
        headroom_mw = headroom_mw + own_mw
    for k in range(count):
        i = scratch.online[k]
        others = larger((strength - load(scratch.strength, i)) * (inertia - s.units[i].inertia_mw_s_per_hz), 0.0)
        critical_mw = smaller(
            root(others) + prompt_mw - load(scratch.prompt_mw, i), headroom_mw - load(scratch.top_mw, i)
        )
        ufls_eur = ufls_eur + larger(load(scratch.output_mw, i) - critical_mw, 0.0) * s.units[i].ufls_eur_per_mw_h
    store(out, UFLS, ufls_eur)


@inlined
def _risk_eur(fixed_eur: float, spare_mw: float, std_mw: float) -> float:
    """About what the penalty is expected to be, if a normal error may use up what is spare."""
    if std_mw <= 0 or spare_mw > 6 * std_mw:
        return 0.0
    return 0.5 * math.erfc(spare_mw / std_mw / math.sqrt(2)) * (fixed_eur + PENALTY_EUR * std_mw / 3)


@inlined
def _later_mw(s: Situation, on: Floats, scratch: Scratch) -> tuple[float, float]:
    """How far some later hour is put out of reach by minimum times and ramps; and the MW that cannot stop next hour."""
    worst_mw = stuck_mw = 0.0
    for ahead in range(1, min(s.plant.summary[0].memory_h + 1, len(s.net_mw))):
        least_mw = most_mw = 0.0
        for i in range(len(on)):
            unit, status = s.units[i], s.status[i]
            if not s.available[ahead, i]:
                continue
            if not s.plant.traits[i].slow:
                least_mw, most_mw = least_mw + unit.must_run * unit.p_min_mw, most_mw + unit.p_max_mw
            elif on[i]:
                output_mw = scratch.output_mw[i, 0]
                most_mw += min(unit.p_max_mw, output_mw + ahead * most_rise_mw(unit, unit.p_min_mw))
                fall_mw = min(most_fall_mw(unit, unit.p_min_mw), unit.p_max_mw)
                too_high = output_mw - (ahead - 1) * fall_mw > most_fall_mw(unit, 0.0) + 1e-6
                if too_high or unit.must_run or hours_held(unit, max(status, 0) + ahead) > 0:
                    least_mw += max(unit.p_min_mw, output_mw - ahead * fall_mw)
                    stuck_mw += unit.p_max_mw * (ahead == 1)
            else:
                running_h = ahead - 1 - hours_held(unit, min(status, 0) - 1)
                rise_mw = running_h * min(most_rise_mw(unit, unit.p_min_mw), unit.p_max_mw)
                most_mw += min(unit.p_max_mw, most_rise_mw(unit, 0.0) + rise_mw) if running_h >= 0 else 0.0
        needs_mw = s.needs_mw
        short_mw = needs_mw[ahead, 0] + needs_mw[ahead, 2] - most_mw
        over_mw = least_mw - max(needs_mw[ahead, 1] - needs_mw[ahead, 3], 0.0)
        worst_mw += max(short_mw, over_mw, 0.0)
    return worst_mw, stuck_mw
