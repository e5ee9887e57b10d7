"""One row's coming hours, as the search for candidates sees them. Nothing here reads an hour that is not yet played."""

from typing import NamedTuple

import numpy as np

from fcuc_bench.devices.store import battery_range_mw, returning_mw, room_up_mw
from fcuc_bench.envs import types as at
from fcuc_bench.envs.fleet.plants import STD, Plant, Plants
from fcuc_bench.envs.observation import WINDOW_H
from fcuc_bench.envs.transition import island_of
from fcuc_bench.kernels.forecast import known_sigmas, outcome_mw
from fcuc_bench.kernels.lanes import WIDTH
from fcuc_bench.support.arrays import Bools, Floats, Ints, Records
from fcuc_bench.support.jit import inlined, kernel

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
    plant: Plant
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
    plant = Plant(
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
