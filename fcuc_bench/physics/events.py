"""Setting up an hour's events for the swing equation: what each one loses, and who survives it with what room.

An *event* is a contingency: the trip of one or more units, of a share of the infeed, or of one machine of a converter,
which is a store or a wind or solar plant. Events are simulated eight at a time, each in one *lane* (a column) of the
arrays of a `swing.Case`. Every simulation of an hour has this form:

    online, events = online_and_events(...)
    case = hour_case(...)
    for each group of up to eight events:
        fill_events(case, ...)
        run the case, and read each lane's result

An hour is given by `dispatch_mw`, which has the units' outputs and then the batteries'; by `level_mwh`, the batteries'
levels; and by `series_mw`, which is demand, wind and solar. `units` and `grid` are the record arrays of
`physics.records`. This file adds the fields that describe events and converters to the grid's one record.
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
from fcuc_bench.physics.swing import CONVERTER_ROWS, DAMPING, LOSS, STORE_INERTIA, UNLIMITED_MW, Case, new_case

# Frequency that settles within this share of the sustained drop does not sag past that limit a second time.
_EASY_SHARE = 0.5
_MAX_TRIPS = 4 * MAX_UNITS

# These attributes of each converter are copied into the grid record, as arrays named `converter_...`.
_CONVERTER_DTYPES = {
    "device": "i2",
    "place": "i8",
    "machines": "f8",
    "gain_mw_per_hz": "f8",
    "deadband_hz": "f8",
    "dropped_share": "f8",
}
GRID_FIELDS = [
    # The number of events. Event e trips the units `event_units[event_starts[e] : event_starts[e + 1]]`.
    ("events", "i8"),
    ("event_starts", "i2", MAX_EVENTS + 1),
    ("event_units", "i2", _MAX_TRIPS),
    # The share of demand that it loses besides, and the expected cost in an hour of each MW that it sheds.
    ("event_infeed_share", "f8", MAX_EVENTS),
    ("event_eur_per_mw_h", "f8", MAX_EVENTS),
    # How many identical events it stands for, and how many occurrences are expected in an hour.
    ("event_count", "i2", MAX_EVENTS),
    ("event_rate_per_h", "f8", MAX_EVENTS),
    # The converter of which it trips one machine, or -1; and the stores' inertia that it leaves.
    ("event_converter", "i2", MAX_EVENTS),
    ("event_store_inertia", "f8", MAX_EVENTS),
    # The number of converters, and of those whose energy cannot run out, which come first. Both are 0 if no
    # converter affects any event.
    ("converters", "i8"),
    ("lasting", "i8"),
    *((f"converter_{name}", dtype, MAX_CONVERTERS) for name, dtype in _CONVERTER_DTYPES.items()),
    ("converter_filter", "f8", (MAX_CONVERTERS, 3)),
]


def pack_events(system: System, island: Any) -> None:
    """Write `GRID_FIELDS` into the grid's record, whose `step_s` must already be set."""
    events = system.events
    count = len(events)
    _, tripped_units = events.trips.nonzero()
    island["events"] = count
    island["event_starts"][1 : count + 1] = events.trips.sum(axis=1).cumsum()
    island["event_units"][: len(tripped_units)] = tripped_units
    island["event_infeed_share"][:count] = events.infeed_share
    island["event_eur_per_mw_h"][:count] = system.ufls_eur_per_mw_h()
    island["event_count"][:count] = events.count
    island["event_rate_per_h"][:count] = events.eur_per_mw_h(1.0)
    island["event_converter"][:count] = [-1 if event.converter is None else event.converter for event in events.listed]
    island["event_store_inertia"][:count] = events.store_inertia_mw_s_per_hz
    if system.converters_take_part or any(converter.gain_mw_per_hz for converter in system.converters):
        island["converters"] = len(system.converters)
        island["lasting"] = sum(converter.lasts for converter in system.converters)
    for k, converter in enumerate(system.converters):
        for name in _CONVERTER_DTYPES:
            island[f"converter_{name}"][k] = getattr(converter, name)
        island["converter_filter"][k] = lag_filter(converter.lag_s, island["step_s"])


@kernel
def online_and_events(units: Records, grid: Records, dispatch_mw: Floats, demand_mw: float) -> tuple[Ints, Ints]:
    """Return the indices of the units that are online in an hour, and those of the events that can happen in it."""
    indices = np.empty(len(units) + grid[0].events, np.int64)
    end = 0
    for i in range(len(units)):
        if dispatch_mw[i] > 0:
            indices[end] = i
            end += 1
    online_count = end
    for event in range(grid[0].events):
        if can_happen(grid, event, dispatch_mw, demand_mw):
            indices[end] = event
            end += 1
    return indices[:online_count], indices[online_count:end]


@inlined
def can_happen(grid: Records, event: int, dispatch_mw: Floats, demand_mw: float) -> bool:
    """Return True if the event loses some power, or trips a converter's machine, which it can even while idle."""
    return bool(grid[0].event_converter[event] >= 0 or _tripped_mw(grid, event, dispatch_mw, demand_mw) > 0)


@inlined
def _tripped_mw(grid: Records, event: int, dispatch_mw: Floats, demand_mw: float) -> float:
    """Return the power that an event loses from units and infeeds. That of a converter is not included."""
    island = grid[0]
    lost_mw: float = island.event_infeed_share[event] * demand_mw
    for k in range(island.event_starts[event], island.event_starts[event + 1]):
        lost_mw += max(dispatch_mw[island.event_units[k]], 0.0)
    return lost_mw


@kernel
def hour_case(grid: Records, unit_count: int, converter_filters: Floats, demand_mw: float) -> Case:
    """Return a case with what all of an hour's events share: its damping, and the converters' deadbands and lags."""
    case = new_case(unit_count, grid)
    case.lanes[DAMPING].fill(grid[0].damping_per_hz * demand_mw)
    case.lanes[STORE_INERTIA].fill(grid[0].store_inertia)
    for k in range(grid[0].converters):
        rows = case.converters[k * CONVERTER_ROWS :]
        rows[swing.DEADBAND].fill(grid[0].converter_deadband_hz[k])
        for term in range(3):
            rows[swing.LAG_N0 + term].fill(converter_filters[k, term])
    return case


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
    limit_room: bool,
) -> None:
    """Put up to eight events into the lanes of a case: what each loses, and who survives it with what room.

    Row j of the case is unit `online[j]`. Unless `limit_room` is True, the units' outputs can move without limit.
    """
    island = grid[0]
    for j in range(len(online)):
        unit = units[online[j]]
        output_mw = dispatch_mw[online[j]]
        headroom_mw = max(unit.p_max_mw - output_mw, 0.0) if limit_room else UNLIMITED_MW
        footroom_mw = min(unit.p_min_mw - output_mw, 0.0) if limit_room else -UNLIMITED_MW
        for lane in range(WIDTH):
            case.copies[j, lane] = 1.0 if lane < len(events) else 0.0
            case.headroom_mw[j, lane] = headroom_mw
            case.footroom_mw[j, lane] = footroom_mw
    case.lanes[LOSS].fill(0.0)
    for lane in range(len(events)):
        event = events[lane]
        case.lanes[LOSS, lane] = _tripped_mw(grid, event, dispatch_mw, series_mw[0])
        case.lanes[STORE_INERTIA, lane] = island.event_store_inertia[event]
        for k in range(island.event_starts[event], island.event_starts[event + 1]):
            for j in range(len(online)):
                if online[j] == island.event_units[k]:
                    case.copies[j, lane] = 0.0
    if island.converters:
        fill_converters(case, grid, events, dispatch_mw, level_mwh, series_mw)
    fill_totals(case, units, online, grid)


@compiled_separately
def fill_converters(
    case: Case, grid: Records, events: Ints, dispatch_mw: Floats, level_mwh: Floats, series_mw: Floats
) -> None:
    """Write what survives of each converter into each lane, and add the output of a machine that trips to LOSS."""
    island = grid[0]
    for k in range(island.converters):
        rows = case.converters[k * CONVERTER_ROWS :]
        response = _converter_response(grid, k, dispatch_mw, level_mwh, series_mw)
        for lane in range(WIDTH):
            machines_lost = 1.0 if lane < len(events) and island.event_converter[events[lane]] == k else 0.0
            share_left = 1 - machines_lost / island.converter_machines[k]
            case.lanes[LOSS, lane] += machines_lost * response.output_mw / island.converter_machines[k]
            rows[swing.GAIN, lane] = share_left * island.converter_gain_mw_per_hz[k]
            rows[swing.ROOM_UP, lane] = share_left * response.room_up_mw
            rows[swing.ROOM_DOWN, lane] = share_left * response.room_down_mw
            rows[swing.ENERGY, lane] = share_left * min(response.energy_mw_s, UNLIMITED_MW)
            rows[swing.CHARGING, lane] = share_left * max(-response.output_mw, 0.0)


@kernel
def _converter_response(grid: Records, k: int, dispatch_mw: Floats, level_mwh: Floats, series_mw: Floats) -> Response:
    """Return converter k's output, room and energy. Numba cannot dispatch on classes, so each kind has a line here."""
    place = grid[0].converter_place[k]
    if grid[0].converter_device[k] == PLANT:
        return plant_response(grid, place, series_mw, dispatch_mw)
    return store_response(grid, place, level_mwh, dispatch_mw)


@kernel
def fill_totals(case: Case, units: Records, online: Ints, grid: Records) -> None:
    """Write the governors' filters, and each lane's inertia, STEADY_LIMIT and EASY_LIMIT, from its survivors.

    The loss that can be held for ever at a drop is D drop, plus min(gain x drop, headroom) for each survivor. The two
    limits are that loss at the sustained drop, and at `_EASY_SHARE` of it.
    """
    drop_hz = grid[0].steady_drop_hz
    for lane in range(WIDTH):
        inertia = case.lanes[STORE_INERTIA, lane]
        steady_mw = case.lanes[DAMPING, lane] * drop_hz
        easy_mw = _EASY_SHARE * steady_mw
        for row in range(0, grid[0].lasting * CONVERTER_ROWS, CONVERTER_ROWS):
            gain = case.converters[row + swing.GAIN, lane]
            deadband_hz = case.converters[row + swing.DEADBAND, lane]
            room_mw = case.converters[row + swing.ROOM_UP, lane]
            steady_mw += min(gain * max(drop_hz - deadband_hz, 0.0), room_mw)
            easy_mw += min(gain * max(drop_hz * _EASY_SHARE - deadband_hz, 0.0), room_mw)
        for j in range(len(online)):
            unit = units[online[j]]
            copies = case.copies[j, lane]
            inertia += copies * unit.inertia_mw_s_per_hz
            steady_mw += min(copies * unit.gain_mw_per_hz * drop_hz, case.headroom_mw[j, lane])
            easy_mw += min(copies * unit.gain_mw_per_hz * drop_hz * _EASY_SHARE, case.headroom_mw[j, lane])
        # A lane with no inertia can hold no loss. It is given some, only so that nothing divides by zero.
        case.lanes[swing.INERTIA, lane] = inertia if inertia > 0 else 1.0
        case.lanes[swing.STEADY_LIMIT, lane] = steady_mw if inertia > 0 else 0.0
        case.lanes[swing.EASY_LIMIT, lane] = easy_mw
    for j in range(len(online)):
        for term in range(5):
            case.filters[j, term] = units[online[j]].filter[term]


@kernel
def leaves_no_inertia(case: Case, lane: int) -> bool:
    """Return True if no unit, and no store that gives inertia, survives the lane's event."""
    return bool(not case.lanes[STORE_INERTIA, lane] and not sum_of(case.copies[:, lane]))


@inlined
def pumping_mw(case: Case, grid: Records, lane: int) -> float:
    """Return the stores' charging that the relays can drop after the lane's event. Dropping it costs nothing."""
    total_mw = 0.0
    for k in range(grid[0].lasting):
        total_mw += grid[0].converter_dropped_share[k] * case.converters[k * CONVERTER_ROWS + swing.CHARGING, lane]
    return total_mw


class EventFigures(NamedTuple):
    """What is known of each event without simulating it, as (hours, events).

    `loss_mw` is NaN where the event cannot happen. The others are what survives it: the room of the batteries and of
    the plants to give more, and the charging that the relays can drop.
    """

    loss_mw: Floats
    battery_room_mw: Floats
    plant_room_mw: Floats
    pumping_mw: Floats


@kernel
def event_figures(
    units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats
) -> EventFigures:
    """Return the figures of every event. The last three arguments have a row for each hour."""
    island = grid[0]
    table = np.zeros((4, len(dispatch_mw), island.events))
    figures = EventFigures(table[0], table[1], table[2], table[3])
    figures.loss_mw.fill(np.nan)
    for hour in range(len(dispatch_mw)):
        demand_mw = series_mw[hour, 0]
        online, events = online_and_events(units, grid, dispatch_mw[hour], demand_mw)
        case = hour_case(grid, len(online), island.converter_filter, demand_mw)
        for first in range(0, len(events), WIDTH):
            group = events[first : first + WIDTH]
            fill_events(case, units, grid, online, group, dispatch_mw[hour], level_mwh[hour], series_mw[hour], True)
            for lane in range(len(group)):
                event = group[lane]
                figures.loss_mw[hour, event] = case.lanes[LOSS, lane]
                figures.pumping_mw[hour, event] = pumping_mw(case, grid, lane)
                for k in range(island.lasting):
                    room_mw = figures.plant_room_mw if island.converter_device[k] == PLANT else figures.battery_room_mw
                    room_mw[hour, event] += case.converters[k * CONVERTER_ROWS + swing.ROOM_UP, lane]
    return figures
