"""What a dispatch's outages do to frequency, and how much load must be shed: the Python side of the simulation.

A *dispatch* has each unit's output in MW, with 0 for off. It may go on with the batteries' outputs; without those, the
batteries are idle. It is one row, or a batch. `level_mwh` is the batteries' level as the hour begins, by default
half full. The public functions come first, and return one value for each unit's outage, in the shape of the dispatch.

The kernels work *by event* instead. Events are the units' outages and then any other contingencies, such as the trip of
a plant. `as_hours` checks the input and puts it in the kernels' form, and `by_column` brings their results back.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._jit import kernel
from fcuc_bench._jit.lanes import WIDTH
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records, as_megawatts, pad_columns
from fcuc_bench.errors import InputError
from fcuc_bench.model import System, require_system
from fcuc_bench.model.device import UNIT_TOLERANCE_MW
from fcuc_bench.model.plant import series_above_capacity
from fcuc_bench.model.store import rooms_up_mw
from fcuc_bench.model.system import match_schedule_columns
from fcuc_bench.physics.events import (
    EventFigures,
    event_figures,
    fill_events,
    hour_case,
    leaves_no_inertia,
    online_and_events,
)
from fcuc_bench.physics.optimal_ufls import find_critical_losses, optimal_ufls_by_event, unavoidable_ufls_by_event
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.shedding_rules import shedding_rule_of
from fcuc_bench.physics.stages import HORIZON_S
from fcuc_bench.physics.swing import STEADY_LIMIT, STRESS, find_deepest_drop

# Simulated UFLS is within this of the exact value.
ACCURACY_MW = 0.01
# An output that is this near to 0 is taken to be 0.
_NOISE_MW = 1e-9


class Hours(NamedTuple):
    """Checked input for the kernels, with a row for each hour.

    `dispatch_mw` has every unit and battery, `series_mw` is demand, wind and solar, and `level_mwh` is by battery.
    """

    dispatch_mw: Floats
    series_mw: Floats
    level_mwh: Floats

    def take(self, rows: Ints | list[int]) -> "Hours":
        """Return only these hours."""
        return Hours._make(part[rows] for part in self)


def optimal_ufls(
    system: System,
    dispatch_mw: ArrayLike,
    demand_mw: ArrayLike | None = None,
    *,
    level_mwh: ArrayLike | None = None,
    wind_mw: ArrayLike = 0,
    solar_mw: ArrayLike = 0,
) -> Floats:
    """For each unit's outage, the least load that, shed at once, keeps frequency within the limits.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, with 0 for off: (N,), or a batch (batch, N). It may go on with the
            batteries' outputs; without those they are idle.
        demand_mw: Demand in MW, one number or (batch,). It is needed only with load damping, or for plants.
        level_mwh: Each battery's level in MWh, by default half full.
        wind_mw: The wind that is available, one number or (batch,). Only the system's plants make it count.
        solar_mw: The same for the sun.

    Returns:
        MW, in the shape of `dispatch_mw`. With no survivor it is all that is lost.
    """
    dispatch = possible_dispatch(system, dispatch_mw)
    hours = as_hours(system, dispatch, demand_mw, level_mwh, wind_mw, solar_mw)
    return by_column(system, optimal_ufls_by_event(system, *hours), dispatch)


def unavoidable_ufls(
    system: System,
    dispatch_mw: ArrayLike,
    demand_mw: ArrayLike | None = None,
    *,
    level_mwh: ArrayLike | None = None,
    wind_mw: ArrayLike = 0,
    solar_mw: ArrayLike = 0,
) -> Floats:
    """The optimal UFLS if the units had unlimited headroom: what the dynamics force, whatever the reserve.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, with 0 for off: (N,), or a batch (batch, N). It may go on with the
            batteries' outputs; without those they are idle.
        demand_mw: Demand in MW, one number or (batch,). It is needed only with load damping, or for plants.
        level_mwh: Each battery's level in MWh, by default half full.
        wind_mw: The wind that is available, one number or (batch,). Only the system's plants make it count.
        solar_mw: The same for the sun.

    Returns:
        MW, in the shape of `dispatch_mw`.
    """
    dispatch = possible_dispatch(system, dispatch_mw)
    hours = as_hours(system, dispatch, demand_mw, level_mwh, wind_mw, solar_mw)
    return by_column(system, unavoidable_ufls_by_event(system, *hours), dispatch)


def frequency_nadir(
    system: System,
    dispatch_mw: ArrayLike,
    demand_mw: ArrayLike | None = None,
    *,
    level_mwh: ArrayLike | None = None,
    wind_mw: ArrayLike = 0,
    solar_mw: ArrayLike = 0,
) -> Floats:
    """For each unit's outage, the lowest frequency in 60 s if no load is shed.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, with 0 for off: (N,), or a batch (batch, N). It may go on with the
            batteries' outputs; without those they are idle.
        demand_mw: Demand in MW, one number or (batch,). It is needed only with load damping, or for plants.
        level_mwh: Each battery's level in MWh, by default half full.
        wind_mw: The wind that is available, one number or (batch,). Only the system's plants make it count.
        solar_mw: The same for the sun.

    Returns:
        Hz, in the shape of `dispatch_mw`. It is nominal for a unit that is off, and 0 if the loss leaves no inertia.
    """
    dispatch = possible_dispatch(system, dispatch_mw)
    hours = as_hours(system, dispatch, demand_mw, level_mwh, wind_mw, solar_mw)
    drop_hz, _ = _drops_and_steady_limits(*pack(system), *hours)
    return system.nominal_hz - by_column(system, drop_hz, dispatch)


def initial_rocof(system: System, dispatch_mw: ArrayLike) -> Floats:
    """For each unit's outage, how fast frequency begins to fall.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, with 0 for off: (N,), or a batch (batch, N). It may go on with the
            batteries' outputs; without those they are idle.

    Returns:
        Hz/s, in the shape of `dispatch_mw`. It is 0 for a unit that is off, and infinite if no inertia is left.
    """
    loss_mw = lost_mw(system, as_dispatch(system, dispatch_mw))
    inertia = survivor_inertia(system, loss_mw)
    with np.errstate(divide="ignore"):
        return np.divide(loss_mw, inertia, out=np.zeros_like(loss_mw), where=loss_mw > 0)


def charged_ufls_by_event(
    system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: ArrayLike | None = None
) -> Floats:
    """Return the UFLS that the score charges for, as (hours, events). `series_mw` is demand, wind and solar."""
    demand_mw, wind_mw, solar_mw = series_mw.T
    hours = as_hours(system, dispatch_mw, demand_mw, level_mwh, wind_mw, solar_mw)
    return shedding_rule_of(system).shed_mw(system, *hours)


def figures_by_event(system: System, hours: Hours) -> EventFigures:
    """Return each event's loss, and the room that it leaves in the stores and plants."""
    return event_figures(*pack(system), *hours)


def nadirs_without_shedding(
    system: System, dispatch_mw: ArrayLike, demand_mw: ArrayLike | None
) -> tuple[Floats, Bools]:
    """Return each outage's nadir in Hz if no load is shed, and whether frequency settles below the sustained limit."""
    dispatch = as_dispatch(system, dispatch_mw)
    drop_hz, steady_mw = _drops_and_steady_limits(*pack(system), *as_hours(system, dispatch, demand_mw))
    deficit_mw = lost_mw(system, dispatch) - by_column(system, steady_mw, dispatch)
    return system.nominal_hz - by_column(system, drop_hz, dispatch), deficit_mw > 0


@kernel
def _drops_and_steady_limits(
    units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats
) -> tuple[Floats, Floats]:
    """Return the deepest fall of frequency with no shedding, and the loss that the survivors can hold for ever.

    Both are (hours, events). Events are simulated eight at a time, each in one lane (column) of the case's arrays.
    """
    island = grid[0]
    drop_hz = np.zeros((len(dispatch_mw), island.events))
    steady_mw = np.zeros((len(dispatch_mw), island.events))
    for hour in range(len(dispatch_mw)):
        demand_mw = series_mw[hour, 0]
        online, events = online_and_events(units, grid, dispatch_mw[hour], demand_mw)
        case = hour_case(grid, len(online), island.converter_filter, demand_mw)
        for first in range(0, len(events), WIDTH):
            group = events[first : first + WIDTH]
            fill_events(case, units, grid, online, group, dispatch_mw[hour], level_mwh[hour], series_mw[hour], True)
            find_deepest_drop(case, grid, HORIZON_S)
            for lane in range(len(group)):
                event = group[lane]
                drop_hz[hour, event] = island.nominal_hz if leaves_no_inertia(case, lane) else case.lanes[STRESS, lane]
                steady_mw[hour, event] = case.lanes[STEADY_LIMIT, lane]
    return drop_hz, steady_mw


def critical_loss_mw(
    system: System,
    copies: ArrayLike,
    demand_mw: ArrayLike,
    headroom_mw: ArrayLike | None = None,
    *,
    room_mw: ArrayLike | None = None,
    lasting_dips: bool = False,
) -> Floats:
    """Return the largest loss that needs no shedding, for each row of survivors.

    Args:
        system: The island.
        copies: How many of each unit survive, (rows, N). It may be fractional.
        demand_mw: One number, or one for each row.
        headroom_mw: The headroom of all of a unit's copies together, (rows, N). By default it is unlimited.
        room_mw: What each battery can add. By default the batteries are idle and half full.
        lasting_dips: Let a dip last for any time, and no store run out. Only the nadir and the steady state then count.
    """
    units, grid = pack(system)
    if lasting_dips:
        grid = grid.copy()
        grid["sustained_drop_hz"] = grid["deepest_drop_hz"]
        grid["first_empty_s"] = np.inf
        grid["energy_mwh"] = 1e6
    survivors = np.asarray(copies, dtype=np.float64)
    row_count = len(survivors)
    # Units that survive in no row are left out of the simulation.
    used = survivors.any(axis=0)
    used_headroom_mw = np.empty((0, 0)) if headroom_mw is None else np.asarray(headroom_mw)[:, used]
    rooms_mw = np.zeros((row_count, len(system.batteries)))
    if system.batteries:
        rooms_mw[:] = battery_room_mw(system) if room_mw is None else room_mw
    critical_mw = np.empty(row_count)
    find_critical_losses(
        units[used],
        grid,
        np.ascontiguousarray(survivors[:, used]),
        np.ascontiguousarray(used_headroom_mw, np.float64),
        rooms_mw,
        np.broadcast_to(demand_mw, row_count).astype(np.float64),
        critical_mw,
    )
    return critical_mw


def lost_mw(system: System, dispatch_mw: Floats) -> Floats:
    """Return the power that each unit's outage loses, in the shape of the dispatch. The batteries' columns are 0."""
    return pad_columns(dispatch_mw[..., system.unit_columns], dispatch_mw.shape[-1])


def survivor_inertia(system: System, online: ArrayLike) -> Floats:
    """Return the inertia, in MW s/Hz, of the stores and the online units that survive each unit's outage."""
    running = np.asarray(online) > 0
    inertia = pad_columns(system.inertia_mw_s_per_hz, running.shape[-1]) * running
    return np.asarray(inertia.sum(axis=-1, keepdims=True) - inertia + system.store_inertia_mw_s_per_hz)


def relief_mw(system: System, demand_mw: Floats) -> Floats:
    """Return the load that damping takes away by itself when frequency is at its sustained limit."""
    return system.damping_pu * demand_mw * (1 - system.limits.sustained_hz / system.nominal_hz)


def battery_room_mw(system: System, dispatch_mw: Floats | None = None, level_mwh: ArrayLike | None = None) -> Floats:
    """Return what each battery can add after an outage, as (batch, batteries). With no dispatch, they are idle."""
    if dispatch_mw is None:
        dispatch_mw = np.zeros(len(system.units))
    rows_mw, levels_mwh = _rows_and_levels(system, dispatch_mw, level_mwh)
    # This spares a first run the compiling of a kernel.
    if not system.batteries:
        return np.empty((len(rows_mw), 0))
    return rooms_up_mw(pack(system).grid, levels_mwh, np.ascontiguousarray(rows_mw[:, system.battery_columns]))


def most_battery_room_mw(system: System) -> Floats:
    """Return the most that each battery can ever add, which is while it charges at full power."""
    return system.battery_column("power_mw") + system.battery_column("most_charge_mw")


def as_dispatch(system: System, dispatch_mw: ArrayLike) -> Floats:
    """Return a checked copy of one dispatch, (N,), or of a batch, (batch, N).

    If it is labelled with the units' names, as a DataFrame may be, it is read by name and not by position.
    """
    unit_count = len(require_system(system).units)
    column_count = len(system.column_names)
    titles = list(dispatch_mw.keys()) if hasattr(dispatch_mw, "keys") else []
    if {name.lower() for name in system.unit_names} <= {str(title).strip().lower() for title in titles}:
        ordered_titles = match_schedule_columns(system, titles, "dispatch_mw")
        dispatch_mw = np.transpose([dispatch_mw[title] for title in ordered_titles])  # type: ignore[index]
    dispatch = as_megawatts(dispatch_mw, "dispatch_mw", noise_mw=_NOISE_MW, signed=system.battery_columns)
    if dispatch.ndim not in (1, 2) or dispatch.shape[-1] not in (unit_count, column_count):
        expected = f"({unit_count},) or (batch, {unit_count})"
        if column_count > unit_count:
            expected += f", or {column_count} columns with its stores"
        raise InputError(f"dispatch_mw has shape {dispatch.shape}, but {system.name} needs {expected}.")
    return dispatch


def possible_dispatch(system: System, dispatch_mw: ArrayLike) -> Floats:
    """Return `as_dispatch`, but also refuse an output that is beyond what its unit or battery can make."""
    dispatch = as_dispatch(system, dispatch_mw)
    least_mw, most_mw = np.transpose([limits_mw for _, *limits_mw in system.columns[: dispatch.shape[-1]]])
    impossible = np.abs(dispatch - dispatch.clip(least_mw, most_mw)) > UNIT_TOLERANCE_MW + 1e-9
    if impossible.any():
        index = tuple(np.argwhere(impossible)[0])
        column = index[-1]
        place = f" in row {index[0]}" if dispatch.ndim == 2 else ""
        raise InputError(
            f"dispatch_mw: {system.column_names[column]} is at {dispatch[index]:g} MW{place}, but its output is from "
            f"{least_mw[column]:zg} to {most_mw[column]:g} MW."
        )
    return dispatch


def as_hours(
    system: System,
    dispatch_mw: ArrayLike,
    demand_mw: ArrayLike | None,
    level_mwh: ArrayLike | None = None,
    wind_mw: ArrayLike = 0,
    solar_mw: ArrayLike = 0,
) -> Hours:
    """Check a dispatch and its conditions, and return them in the kernels' form. Outputs may pass their limits."""
    rows_mw, levels_mwh = _rows_and_levels(system, as_dispatch(system, dispatch_mw), level_mwh)
    row_count = len(rows_mw)
    weather_mw = [_one_per_row(wind_mw, "wind_mw", row_count), _one_per_row(solar_mw, "solar_mw", row_count)]
    if demand_mw is None and system.plants and np.any(weather_mw):
        raise InputError(f"{system.name} has plants, whose output is what is left of demand, so pass demand_mw.")
    series_mw = np.column_stack([as_demand(system, demand_mw, row_count), *weather_mw])
    if system.plants and (sources := series_above_capacity(system, series_mw)):
        source = sources[0]
        raise InputError(
            f"{source}_mw is above the {system.plant_capacity_mw(source):g} MW capacity of the {source} "
            f"plants of {system.name}."
        )
    return Hours(rows_mw, series_mw, levels_mwh)


def as_demand(system: System, demand_mw: ArrayLike | None, rows: int) -> Floats:
    """Return a checked demand for each row. It may be None only on a system with no load damping, and is then 0."""
    if demand_mw is None:
        if system.damping_pu:
            raise InputError(f"{system.name} has load damping, so pass demand_mw.")
        return np.zeros(rows)
    return _one_per_row(demand_mw, "demand_mw", rows)


def _one_per_row(values_mw: ArrayLike, name: str, rows: int) -> Floats:
    """Return the argument called `name`, checked, and repeated for each row if it is a single number."""
    power_mw = as_megawatts(values_mw, name)
    if power_mw.shape not in ((), (rows,)):
        raise InputError(f"{name} has shape {power_mw.shape}; give one number, or one for each dispatch.")
    return np.broadcast_to(power_mw, rows).copy()


def _rows_and_levels(system: System, dispatch: Floats, level_mwh: ArrayLike | None) -> tuple[Floats, Floats]:
    """Return a checked dispatch as rows with a column for every unit and battery, and the batteries' levels in each."""
    rows_mw = pad_columns(np.atleast_2d(dispatch), len(system.column_names))
    return rows_mw, system.checked_levels(level_mwh, "level_mwh", len(rows_mw))


def by_column(system: System, by_event: Floats, dispatch: Floats) -> Floats:
    """Return the values of the units' outages from an array of (hours, events), in the shape of the dispatch."""
    return pad_columns(system.events.select_unit_outages(by_event), dispatch.shape[-1]).reshape(dispatch.shape)
