"""An hour's events as the kernels read them, and how they are put in the simulator's lanes, eight at a time.

An hour is its row of the schedule, its batteries' levels, and its `series_mw`: demand, wind and solar.
"""

from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._jit.lanes import WIDTH
from fcuc_bench._jit.vectors import sum_of
from fcuc_bench._util.arrays import Floats, Ints, Records
from fcuc_bench.model import System
from fcuc_bench.model.contingencies import MAX_EVENTS
from fcuc_bench.model.device import PLANT, Response
from fcuc_bench.model.governors import lag_filter
from fcuc_bench.model.plant import plant_response
from fcuc_bench.model.store import store_response
from fcuc_bench.model.system import MAX_CONVERTERS
from fcuc_bench.model.unit import MAX_UNITS
from fcuc_bench.physics import swing
from fcuc_bench.physics.swing import (
    CONVERTER_ROWS,
    DAMPING,
    EASY_LIMIT,
    INERTIA,
    LOSS,
    STEADY_LIMIT,
    STORE_INERTIA,
    UNLIMITED_MW,
    Case,
    new_case,
)

# Frequency that settles within this share of the sustained drop does not sag past that limit a second time.
_EASY_SHARE = 0.5

# Event e trips the units from `event_starts[e]` to `event_starts[e + 1]` of `event_units`.
_MOST_TRIPS = 4 * MAX_UNITS
_OF_CONVERTERS = {
    "device": "i2",
    "place": "i8",
    "machines": "f8",
    "gain_mw_per_hz": "f8",
    "deadband_hz": "f8",
    "dropped_share": "f8",
}
GRID_FIELDS = [
    ("events", "i8"),
    ("event_starts", "i2", MAX_EVENTS + 1),
    ("event_units", "i2", _MOST_TRIPS),
    ("event_infeed_share", "f8", MAX_EVENTS),
    ("event_eur_per_mw_h", "f8", MAX_EVENTS),
    ("event_count", "i2", MAX_EVENTS),
    # How many of each are expected in an hour.
    ("event_rate_per_h", "f8", MAX_EVENTS),
    # The converter that it takes a machine of, or -1; and the stores' inertia that it leaves.
    ("event_converter", "i2", MAX_EVENTS),
    ("event_store_inertia", "f8", MAX_EVENTS),
    # Both are 0 if no converter has any bearing. The `lasting` come first.
    ("converters", "i8"),
    ("lasting", "i8"),
    *((f"converter_{name}", kind, MAX_CONVERTERS) for name, kind in _OF_CONVERTERS.items()),
    ("converter_filter", "f8", (MAX_CONVERTERS, 3)),
]


class EventFigures(NamedTuple):
    """By hour and event: the loss, which is NaN if it cannot happen; and the room and free pumping that it leaves."""

    loss_mw: Floats
    battery_room_mw: Floats
    plant_room_mw: Floats
    pumping_mw: Floats


def pack_events(system: System, grid: Any) -> None:
    events, units = system.events, system.events.trips.nonzero()[1]
    grid["events"] = count = len(events)
    grid["event_starts"][1 : count + 1] = events.trips.sum(axis=1).cumsum()
    grid["event_units"][: len(units)] = units
    grid["event_infeed_share"][:count] = events.infeed_share
    grid["event_eur_per_mw_h"][:count] = system.ufls_eur_per_mw_h()
    grid["event_count"][:count] = events.count
    grid["event_rate_per_h"][:count] = events.eur_per_mw_h(1.0)
    grid["event_converter"][:count] = [-1 if own.converter is None else own.converter for own in events.listed]
    grid["event_store_inertia"][:count] = events.store_inertia_mw_s_per_hz
    if system.converters_take_part or any(own.gain_mw_per_hz for own in system.converters):
        grid["converters"] = len(system.converters)
        grid["lasting"] = sum(own.lasts for own in system.converters)
    for k, own in enumerate(system.converters):
        for name in _OF_CONVERTERS:
            grid[f"converter_{name}"][k] = getattr(own, name)
        grid["converter_filter"][k] = lag_filter(own.lag_s, grid["step_s"])


@kernel
def _response(grid: Records, k: int, dispatch_mw: Floats, level_mwh: Floats, series_mw: Floats) -> Response:
    """Numba cannot dispatch on classes, so each kind of converter has its line here."""
    place = grid[0].converter_place[k]
    if grid[0].converter_device[k] == PLANT:
        return plant_response(grid, place, series_mw, dispatch_mw)
    return store_response(grid, place, level_mwh, dispatch_mw)


@inlined
def tripped_mw(grid: Records, event: int, dispatch_mw: Floats, demand_mw: float) -> float:
    """What the event loses of units and infeeds."""
    g = grid[0]
    lost_mw: float = g.event_infeed_share[event] * demand_mw
    for k in range(g.event_starts[event], g.event_starts[event + 1]):
        lost_mw += max(dispatch_mw[g.event_units[k]], 0.0)
    return lost_mw


@inlined
def can_happen(grid: Records, event: int, dispatch_mw: Floats, demand_mw: float) -> bool:
    """A converter's machine can trip even while it is idle."""
    return bool(grid[0].event_converter[event] >= 0 or tripped_mw(grid, event, dispatch_mw, demand_mw) > 0)


@kernel
def online_and_events(units: Records, grid: Records, dispatch_mw: Floats, demand_mw: float) -> tuple[Ints, Ints]:
    """The units that run, and the events that can happen."""
    found, end = np.empty(len(units) + grid[0].events, np.int64), 0
    for i in range(len(units)):
        if dispatch_mw[i] > 0:
            found[end] = i
            end += 1
    online = end
    for event in range(grid[0].events):
        if can_happen(grid, event, dispatch_mw, demand_mw):
            found[end] = event
            end += 1
    return found[:online], found[online:end]


@kernel
def hour_case(grid: Records, count: int, filters: Floats, demand_mw: float) -> Case:
    """Room for `count` units, with the hour's damping and the converters' settings in every lane."""
    case = new_case(count, grid)
    case.lanes[DAMPING].fill(grid[0].damping_per_hz * demand_mw)
    case.lanes[STORE_INERTIA].fill(grid[0].store_inertia)
    for k in range(grid[0].converters):
        rows = case.converters[k * CONVERTER_ROWS :]
        rows[swing.DEADBAND].fill(grid[0].converter_deadband_hz[k])
        for term in range(3):
            rows[swing.NEW + term].fill(filters[k, term])
    return case


@compiled_separately
def fill_converters(
    case: Case, grid: Records, events: Ints, dispatch_mw: Floats, level_mwh: Floats, series_mw: Floats
) -> None:
    """What is left of each converter in each lane. The output of a machine that trips is added to LOSS."""
    g = grid[0]
    for k in range(g.converters):
        rows, response = case.converters[k * CONVERTER_ROWS :], _response(grid, k, dispatch_mw, level_mwh, series_mw)
        for lane in range(WIDTH):
            trips = lane < len(events) and g.event_converter[events[lane]] == k
            left = 1 - trips / g.converter_machines[k]
            case.lanes[LOSS, lane] += trips * response.output_mw / g.converter_machines[k]
            rows[swing.GAIN, lane] = left * g.converter_gain_mw_per_hz[k]
            rows[swing.ROOM_UP, lane] = left * response.room_up_mw
            rows[swing.ROOM_DOWN, lane] = left * response.room_down_mw
            rows[swing.ENERGY, lane] = left * min(response.energy_mw_s, UNLIMITED_MW)
            rows[swing.CHARGING, lane] = left * max(-response.output_mw, 0.0)


@compiled_separately
def fill_events(
    case: Case,
    units: Records,
    grid: Records,
    online: Ints,
    events: Ints,
    dispatch_mw: Floats,
    level_mwh: Floats,
    series_mw: Floats,
    limited: bool,
) -> None:
    """Put up to eight events in the lanes: what each loses, and who survives it with what room."""
    g = grid[0]
    for j in range(len(online)):
        unit, output = units[online[j]], dispatch_mw[online[j]]
        headroom = max(unit.p_max_mw - output, 0.0) if limited else UNLIMITED_MW
        footroom = min(unit.p_min_mw - output, 0.0) if limited else -UNLIMITED_MW
        for lane in range(WIDTH):
            case.copies[j, lane] = 1.0 if lane < len(events) else 0.0
            case.headroom_mw[j, lane] = headroom
            case.footroom_mw[j, lane] = footroom
    case.lanes[LOSS].fill(0.0)
    for lane in range(len(events)):
        case.lanes[LOSS, lane] = tripped_mw(grid, events[lane], dispatch_mw, series_mw[0])
        case.lanes[STORE_INERTIA, lane] = g.event_store_inertia[events[lane]]
        for k in range(g.event_starts[events[lane]], g.event_starts[events[lane] + 1]):
            for j in range(len(online)):
                if online[j] == g.event_units[k]:
                    case.copies[j, lane] = 0.0
    if g.converters:
        fill_converters(case, grid, events, dispatch_mw, level_mwh, series_mw)
    total_lanes(case, units, online, grid)


@kernel
def goes_dark(case: Case, lane: int) -> bool:
    """Whether the lane's event leaves no inertia."""
    return bool(not case.lanes[STORE_INERTIA, lane] and not sum_of(case.copies[:, lane]))


@inlined
def pumping_mw(case: Case, grid: Records, lane: int) -> float:
    """The charging that the relays can drop, at no cost."""
    total_mw = 0.0
    for k in range(grid[0].lasting):
        total_mw += grid[0].converter_dropped_share[k] * case.converters[k * CONVERTER_ROWS + swing.CHARGING, lane]
    return total_mw


@kernel
def total_lanes(case: Case, units: Records, members: Ints, grid: Records) -> None:
    """Fill in each lane's inertia and the losses that it can hold for ever, at all and with ease."""
    drop_hz = grid[0].steady_drop_hz
    for lane in range(WIDTH):
        inertia, steady_mw = case.lanes[STORE_INERTIA, lane], case.lanes[DAMPING, lane] * drop_hz
        easy_mw = _EASY_SHARE * steady_mw
        for row in range(0, grid[0].lasting * CONVERTER_ROWS, CONVERTER_ROWS):
            gain, band_hz = case.converters[row + swing.GAIN, lane], case.converters[row + swing.DEADBAND, lane]
            room_mw = case.converters[row + swing.ROOM_UP, lane]
            steady_mw += min(gain * max(drop_hz - band_hz, 0.0), room_mw)
            easy_mw += min(gain * max(drop_hz * _EASY_SHARE - band_hz, 0.0), room_mw)
        for j in range(len(members)):
            unit, copies = units[members[j]], case.copies[j, lane]
            easy_mw += min(copies * unit.gain_mw_per_hz * drop_hz * _EASY_SHARE, case.headroom_mw[j, lane])
            inertia += copies * unit.inertia_mw_s_per_hz
            steady_mw += min(copies * unit.gain_mw_per_hz * drop_hz, case.headroom_mw[j, lane])
        case.lanes[INERTIA, lane] = inertia if inertia > 0 else 1.0
        case.lanes[STEADY_LIMIT, lane] = steady_mw if inertia > 0 else 0.0
        case.lanes[EASY_LIMIT, lane] = easy_mw
    for j in range(len(members)):
        for k in range(5):
            case.filters[j, k] = units[members[j]].filter[k]


@kernel
def event_figures(
    units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats
) -> EventFigures:
    g, table = grid[0], np.zeros((4, len(dispatch_mw), grid[0].events))
    figures = EventFigures(table[0], table[1], table[2], table[3])
    figures.loss_mw.fill(np.nan)
    for row in range(len(dispatch_mw)):
        online, events = online_and_events(units, grid, dispatch_mw[row], series_mw[row, 0])
        case = hour_case(grid, len(online), g.converter_filter, series_mw[row, 0])
        for first in range(0, len(events), WIDTH):
            own = events[first : first + WIDTH]
            fill_events(case, units, grid, online, own, dispatch_mw[row], level_mwh[row], series_mw[row], True)
            for lane in range(len(own)):
                figures.loss_mw[row, own[lane]] = case.lanes[LOSS, lane]
                figures.pumping_mw[row, own[lane]] = pumping_mw(case, grid, lane)
                for k in range(g.lasting):
                    room_mw = figures.plant_room_mw if g.converter_device[k] == PLANT else figures.battery_room_mw
                    room_mw[row, own[lane]] += case.converters[k * CONVERTER_ROWS + swing.ROOM_UP, lane]
    return figures
