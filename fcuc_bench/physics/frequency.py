"""What an outage does to frequency, and how much load must be shed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._jit import kernel
from fcuc_bench._jit.lanes import WIDTH, if_above, larger, load, smaller, splat, store
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records, as_megawatts, widened
from fcuc_bench.errors import InputError
from fcuc_bench.model import System, require_system
from fcuc_bench.model.device import UNIT_TOLERANCE_MW
from fcuc_bench.model.plant import series_above_capacity
from fcuc_bench.model.store import rooms_up_mw
from fcuc_bench.model.system import columns_among
from fcuc_bench.physics.events import EventFigures, event_figures, fill_events, goes_dark, hour_case, online_and_events
from fcuc_bench.physics.optimal_ufls import OPTIMAL, batch_critical, optimal_mw, unavoidable_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.relays import RELAYS
from fcuc_bench.physics.shedding_rule import SheddingRule
from fcuc_bench.physics.stages import HORIZON_S
from fcuc_bench.physics.swing import INERTIA, LOSS, STEADY_LIMIT, STRESS, Case, advance, start_run

# The rules by which load is shed after an event. Each file has one.

RULES = {"optimal": OPTIMAL, "relays": RELAYS}


def charged_rule(system: System) -> SheddingRule:
    """The rule that the system's score charges for. `kernels.hour.charge_events` calls its compiled form."""
    return RULES[system.shedding]


# The lowest frequency after each outage, with no shedding.


@kernel
def _deepest_drop(case: Case, grid: Records, horizon_s: float) -> None:
    """Set STRESS to the deepest drop after LOSS, in Hz. A parabola through three steps finds it between them."""
    step_s = grid[0].step_s
    start_run(case)
    loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = before = deepest = splat(0.0)
    for _ in range(round(horizon_s / step_s)):
        after, new_rate = advance(case, step_s, loss, drop, rate, last_rate, True)
        rise, fall = drop - before, drop - after
        vertex = drop + (rise - fall) * (rise - fall) / larger((rise + fall) * 8.0, 1e-300)
        deepest = larger(deepest, if_above(smaller(rise, fall), 0.0, vertex, after))
        before, drop, last_rate, rate = drop, after, rate, new_rate
    store(case.lanes, STRESS, smaller(deepest, grid[0].nominal_hz))


@kernel
def batch_drops(
    units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, horizon_s: float
) -> tuple[Floats, Floats]:
    """By row and event: the deepest drop in Hz, and the loss that the survivors could hold for ever.

    With no inertia left the island goes dark.
    """
    g = grid[0]
    drop_hz, steady_mw = np.zeros((len(dispatch_mw), g.events)), np.zeros((len(dispatch_mw), g.events))
    for row in range(len(dispatch_mw)):
        online, events = online_and_events(units, grid, dispatch_mw[row], series_mw[row, 0])
        case = hour_case(grid, len(online), g.converter_filter, series_mw[row, 0])
        for first in range(0, len(events), WIDTH):
            own = events[first : first + WIDTH]
            fill_events(case, units, grid, online, own, dispatch_mw[row], level_mwh[row], series_mw[row], True)
            _deepest_drop(case, grid, horizon_s)
            for lane in range(len(own)):
                drop_hz[row, own[lane]] = g.nominal_hz if goes_dark(case, lane) else case.lanes[STRESS, lane]
                steady_mw[row, own[lane]] = case.lanes[STEADY_LIMIT, lane]
    return drop_hz, steady_mw


# What an outage does to frequency, and how much load must go. A dispatch has the units' outputs, and may go on with the
# batteries'; without them, the batteries are idle. `level_mwh` is their level as the hour begins, by default half full.
# Results have the shape of the dispatch.

ACCURACY_MW = 0.01
_NOISE_MW = 1e-9


class Hours(NamedTuple):
    """As the kernels take them, a row each: every column of a schedule; demand, wind and solar; and the levels."""

    dispatch_mw: Floats
    series_mw: Floats
    level_mwh: Floats

    def take(self, rows: Ints | list[int]) -> "Hours":
        return Hours._make(part[rows] for part in self)


def as_dispatch(system: System, dispatch_mw: ArrayLike) -> Floats:
    """A checked copy of one dispatch, (N,), or of a batch, (batch, N). Labels that name the units decide."""
    count, names = len(require_system(system).units), system.column_names
    titles = list(dispatch_mw.keys()) if hasattr(dispatch_mw, "keys") else []
    if {name.lower() for name in system.unit_names} <= {str(title).strip().lower() for title in titles}:
        used = columns_among(system, titles, "dispatch_mw")
        dispatch_mw = np.transpose([dispatch_mw[title] for title in used])  # type: ignore[index]
    dispatch = as_megawatts(dispatch_mw, "dispatch_mw", noise_mw=_NOISE_MW, signed=system.battery_columns)
    if dispatch.ndim not in (1, 2) or dispatch.shape[-1] not in (count, len(names)):
        raise InputError(
            f"dispatch_mw has shape {dispatch.shape}, but {system.name} needs ({count},) or (batch, {count})"
            + f", or {len(names)} columns with its stores" * (len(names) > count)
            + "."
        )
    return dispatch


def possible_dispatch(system: System, dispatch_mw: ArrayLike) -> Floats:
    """A checked dispatch that the units and batteries can make. Beyond that, what they would add means nothing."""
    dispatch = as_dispatch(system, dispatch_mw)
    least_mw, most_mw = np.transpose([column[1:] for column in system.columns[: dispatch.shape[-1]]])
    for *row, k in np.argwhere(np.abs(dispatch - dispatch.clip(least_mw, most_mw)) > UNIT_TOLERANCE_MW + 1e-9)[:1]:
        place = f" in row {row[0]}" if row else ""
        raise InputError(
            f"dispatch_mw: {system.column_names[k]} is at {dispatch[(*row, k)]:g} MW{place}, but its output is from "
            f"{least_mw[k]:zg} to {most_mw[k]:g} MW."
        )
    return dispatch


def _hours(system: System, dispatch: Floats, level_mwh: ArrayLike | None) -> tuple[Floats, Floats]:
    """A checked dispatch as the kernels take it: rows with every column, and their levels."""
    rows = widened(np.atleast_2d(dispatch), len(system.column_names))
    return rows, system.checked_levels(level_mwh, "level_mwh", len(rows))


def by_column(system: System, by_event: Floats, dispatch: Floats) -> Floats:
    """The units' own outages, in the shape of the dispatch."""
    return widened(system.events.of_units(by_event), dispatch.shape[-1]).reshape(dispatch.shape)


def battery_room_mw(system: System, dispatch_mw: Floats | None = None, level_mwh: ArrayLike | None = None) -> Floats:
    """What each battery can add after an outage, (batch, batteries). With no dispatch they are idle."""
    rows, levels = _hours(system, np.zeros(len(system.units)) if dispatch_mw is None else dispatch_mw, level_mwh)
    # This spares a first run the compiling of a kernel.
    if not system.batteries:
        return np.empty((len(rows), 0))
    return rooms_up_mw(pack(system).grid, levels, np.ascontiguousarray(rows[:, system.battery_columns]))


def most_room_mw(system: System) -> Floats:
    """Each battery has most room while it charges at full power."""
    return system.battery_column("power_mw") + system.battery_column("most_charge_mw")


def as_demand(system: System, demand_mw: ArrayLike | None, rows: int) -> Floats:
    """One demand for each row. It may be left out only where it has no effect."""
    if demand_mw is None:
        if system.damping_pu:
            raise InputError(f"{system.name} has load damping, so pass demand_mw.")
        return np.zeros(rows)
    return _by_row(demand_mw, "demand_mw", rows)


def _by_row(values_mw: ArrayLike, name: str, rows: int) -> Floats:
    power_mw = as_megawatts(values_mw, name)
    if power_mw.shape not in ((), (rows,)):
        raise InputError(f"{name} has shape {power_mw.shape}; give one number, or one for each dispatch.")
    return np.broadcast_to(power_mw, rows).copy()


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
    return by_column(
        system, optimal_mw(system, *as_hours(system, dispatch, demand_mw, level_mwh, wind_mw, solar_mw)), dispatch
    )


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
    return by_column(
        system, unavoidable_mw(system, *as_hours(system, dispatch, demand_mw, level_mwh, wind_mw, solar_mw)), dispatch
    )


def as_hours(
    system: System,
    dispatch_mw: ArrayLike,
    demand_mw: ArrayLike | None,
    level_mwh: ArrayLike | None = None,
    wind_mw: ArrayLike = 0,
    solar_mw: ArrayLike = 0,
) -> Hours:
    """Checked, but outputs may pass their limits."""
    rows, levels = _hours(system, as_dispatch(system, dispatch_mw), level_mwh)
    weather_mw = [_by_row(wind_mw, "wind_mw", len(rows)), _by_row(solar_mw, "solar_mw", len(rows))]
    if demand_mw is None and system.plants and np.any(weather_mw):
        raise InputError(f"{system.name} has plants, whose output is what is left of demand, so pass demand_mw.")
    series_mw = np.column_stack([as_demand(system, demand_mw, len(rows)), *weather_mw])
    if system.plants and (sources := series_above_capacity(system, series_mw)):
        raise InputError(
            f"{sources[0]}_mw is above the {system.plant_capacity_mw(sources[0]):g} MW capacity of the {sources[0]} "
            f"plants of {system.name}."
        )
    return Hours(rows, series_mw, levels)


def figures_of(system: System, hours: Hours) -> EventFigures:
    return event_figures(*pack(system), *hours)


def charged_mw(system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: ArrayLike | None = None) -> Floats:
    """The UFLS that the score charges for, by hour and event. `series_mw` is demand, wind and solar."""
    demand_mw, wind_mw, solar_mw = series_mw.T
    return charged_rule(system).shed_mw(system, *as_hours(system, dispatch_mw, demand_mw, level_mwh, wind_mw, solar_mw))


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
    return system.nominal_hz - by_column(system, batch_drops(*pack(system), *hours, HORIZON_S)[0], dispatch)


def without_shedding(system: System, dispatch_mw: ArrayLike, demand_mw: ArrayLike | None) -> tuple[Floats, Bools]:
    """Each outage's nadir, and whether frequency then stays below the sustained limit for ever."""
    dispatch = as_dispatch(system, dispatch_mw)
    drop_hz, steady_mw = batch_drops(*pack(system), *as_hours(system, dispatch, demand_mw), HORIZON_S)
    short_mw = lost_mw(system, dispatch) - by_column(system, steady_mw, dispatch)
    return system.nominal_hz - by_column(system, drop_hz, dispatch), short_mw > 0


def lost_mw(system: System, dispatch_mw: Floats) -> Floats:
    """What each unit's outage would take away, in the shape of the dispatch."""
    return widened(dispatch_mw[..., system.unit_columns], dispatch_mw.shape[-1])


def relief_mw(system: System, demand_mw: Floats) -> Floats:
    """The load that falls away by itself at the sustained limit."""
    return system.damping_pu * demand_mw * (1 - system.limits.sustained_hz / system.nominal_hz)


def critical_loss_mw(
    system: System,
    copies: ArrayLike,
    demand_mw: ArrayLike,
    headroom_mw: ArrayLike | None = None,
    *,
    room_mw: ArrayLike | None = None,
    lasting_dips: bool = False,
) -> Floats:
    """The largest loss that needs no shedding, for each row of survivors.

    `copies` says how many of each unit survive, and may be fractional. By default their headroom is unlimited, and
    the batteries have the `room_mw` of being idle and half full. With `lasting_dips`, a dip may last any time and no
    store runs out, so that only the first nadir and the steady state count.
    """
    units, grid = pack(system)
    if lasting_dips:
        grid = grid.copy()
        grid["sustained_drop_hz"], grid["first_empty_s"], grid["energy_mwh"] = grid["deepest_drop_hz"], np.inf, 1e6
    survivors = np.asarray(copies, dtype=np.float64)
    used = survivors.any(axis=0)
    room = np.empty((0, 0)) if headroom_mw is None else np.asarray(headroom_mw)[:, used]
    stores_mw = np.zeros((len(survivors), len(system.batteries)))
    if system.batteries:
        stores_mw[:] = battery_room_mw(system) if room_mw is None else room_mw
    loss_mw = np.empty(len(survivors))
    demand = np.broadcast_to(demand_mw, len(survivors)).astype(np.float64)
    survivors, room = np.ascontiguousarray(survivors[:, used]), np.ascontiguousarray(room, np.float64)
    batch_critical(units[used], grid, survivors, room, stores_mw, demand, loss_mw)
    return loss_mw


def survivor_inertia(system: System, online: ArrayLike) -> Floats:
    """M, in MW s/Hz, of the stores and the units that would survive each unit's outage."""
    running = np.asarray(online) > 0
    own = widened(system.inertia_mw_s_per_hz, running.shape[-1]) * running
    return np.asarray(own.sum(axis=-1, keepdims=True) - own + system.store_inertia_mw_s_per_hz)


def initial_rocof(system: System, dispatch_mw: ArrayLike) -> Floats:
    """For each unit's outage, how fast frequency begins to fall.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, with 0 for off: (N,), or a batch (batch, N). It may go on with the
            batteries' outputs; without those they are idle.

    Returns:
        Hz/s, in the shape of `dispatch_mw`. It is 0 for a unit that is off, and infinite if no inertia is left.
    """
    dispatch = lost_mw(system, as_dispatch(system, dispatch_mw))
    with np.errstate(divide="ignore"):
        inertia = survivor_inertia(system, dispatch)
        return np.divide(dispatch, inertia, out=np.zeros_like(dispatch), where=dispatch > 0)
