"""An hour's events as the kernels read them, and how they are put in the simulator's lanes, eight at a time."""

from typing import Any

import numpy as np

from fcuc_bench.contingencies import MAX_EVENTS
from fcuc_bench.devices.store import response_of
from fcuc_bench.devices.unit import MAX_UNITS
from fcuc_bench.kernels import swing
from fcuc_bench.kernels.lanes import WIDTH
from fcuc_bench.kernels.swing import DAMPING, EASY_LIMIT, INERTIA, LOSS, STEADY_LIMIT, UNLIMITED_MW, Case, new_case
from fcuc_bench.support.arrays import Floats, Ints, Records
from fcuc_bench.support.jit import inlined, kernel
from fcuc_bench.system import System

# Frequency that settles within this share of the sustained drop does not sag past that limit a second time.
_EASY_SHARE = 0.5

# Event e trips the units from `event_starts[e]` to `event_starts[e + 1]` of `event_units`.
_MOST_TRIPS = 4 * MAX_UNITS
GRID_FIELDS = [
    ("events", "i8"),
    ("event_starts", "i2", MAX_EVENTS + 1),
    ("event_units", "i2", _MOST_TRIPS),
    ("event_infeed_share", "f8", MAX_EVENTS),
    ("event_eur_per_mw_h", "f8", MAX_EVENTS),
]


def pack_events(system: System, grid: Any) -> None:
    events, units = system.events, system.events.trips.nonzero()[1]
    grid["events"] = count = len(events)
    grid["event_starts"][1 : count + 1] = events.trips.sum(axis=1).cumsum()
    grid["event_units"][: len(units)] = units
    grid["event_infeed_share"][:count] = events.infeed_share
    grid["event_eur_per_mw_h"][:count] = system.ufls_eur_per_mw_h()


@inlined
def loss_mw(grid: Records, event: int, dispatch_mw: Floats, demand_mw: float) -> float:
    g = grid[0]
    lost_mw: float = g.event_infeed_share[event] * demand_mw
    for k in range(g.event_starts[event], g.event_starts[event + 1]):
        lost_mw += max(dispatch_mw[g.event_units[k]], 0.0)
    return lost_mw


@kernel
def online_and_events(units: Records, grid: Records, dispatch_mw: Floats, demand_mw: float) -> tuple[Ints, Ints]:
    """The units that run, and the events that would lose some power."""
    found, end = np.empty(len(units) + grid[0].events, np.int64), 0
    for i in range(len(units)):
        if dispatch_mw[i] > 0:
            found[end] = i
            end += 1
    online = end
    for event in range(grid[0].events):
        if loss_mw(grid, event, dispatch_mw, demand_mw) > 0:
            found[end] = event
            end += 1
    return found[:online], found[online:end]


@kernel
def hour_case(
    grid: Records, count: int, filters: Floats, output_mw: Floats, level_mwh: Floats, demand_mw: float
) -> Case:
    """Room for `count` units, with the hour's damping and stores in every lane."""
    case = new_case(count, grid)
    case.lanes[DAMPING].fill(grid[0].damping_per_hz * demand_mw)
    for k in range(grid[0].stores):
        rows, response = case.stores[k * swing.STORE_ROWS :], response_of(grid, k, level_mwh, output_mw)
        rows[swing.GAIN].fill(response.gain_mw_per_hz)
        rows[swing.DEADBAND].fill(response.deadband_hz)
        rows[swing.ROOM_UP].fill(response.room_up_mw)
        rows[swing.ROOM_DOWN].fill(response.room_down_mw)
        rows[swing.ENERGY].fill(min(response.energy_mw_s, UNLIMITED_MW))
        for term in range(3):
            rows[swing.NEW + term].fill(filters[k, term])
    return case


@kernel
def fill_events(
    case: Case,
    units: Records,
    grid: Records,
    online: Ints,
    events: Ints,
    dispatch_mw: Floats,
    demand_mw: float,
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
        case.lanes[LOSS, lane] = loss_mw(grid, events[lane], dispatch_mw, demand_mw)
        for k in range(g.event_starts[events[lane]], g.event_starts[events[lane] + 1]):
            for j in range(len(online)):
                if online[j] == g.event_units[k]:
                    case.copies[j, lane] = 0.0
    total_lanes(case, units, online, grid)


@kernel
def goes_dark(case: Case, grid: Records, lane: int) -> bool:
    """Whether the lane's event leaves no inertia."""
    return bool(not grid[0].store_inertia and not case.copies[:, lane].any())


@kernel
def total_lanes(case: Case, units: Records, members: Ints, grid: Records) -> None:
    """Fill in each lane's inertia and the losses that it can hold for ever, at all and with ease."""
    drop_hz = grid[0].steady_drop_hz
    for lane in range(WIDTH):
        inertia, steady_mw = grid[0].store_inertia, case.lanes[DAMPING, lane] * drop_hz
        easy_mw = _EASY_SHARE * steady_mw
        for k in range(min(grid[0].batteries, grid[0].stores)):
            gain, band_hz = grid[0].gain_mw_per_hz[k], grid[0].deadband_hz[k]
            room_mw = case.stores[k * swing.STORE_ROWS + swing.ROOM_UP, lane]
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
