"""Random dispatches, outages, days and schedules of a system. Nothing is filtered."""

from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st

from fcuc_bench.devices.store import battery_range_mw, move_levels
from fcuc_bench.devices.unit import may_run, may_stop, most_rise_mw, move_on
from fcuc_bench.frequency import initial_rocof
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario, require_scenario
from fcuc_bench.support.arrays import Floats
from fcuc_bench.system import System, require_system
from fcuc_bench.testing.system_strategies import between


@dataclass(frozen=True, eq=False)
class Outage:
    """The loss of one online unit. It also has `lost_mw` and `rocof_hz_per_s`.

    Attributes:
        system: The island.
        dispatch_mw: Each unit's output before it, (N,).
        lost: The index of the unit that trips.
        demand_mw: The island's demand.
        wind_mw: The wind that is available to its plants.
        solar_mw: The same for the sun.
    """

    system: System
    dispatch_mw: Floats
    lost: int
    demand_mw: float
    wind_mw: float = 0.0
    solar_mw: float = 0.0

    @property
    def lost_mw(self) -> float:
        return float(self.dispatch_mw[self.lost])

    @property
    def rocof_hz_per_s(self) -> float:
        return float(initial_rocof(self.system, self.dispatch_mw)[self.lost])

    def __repr__(self) -> str:
        names = self.system.column_names
        online = ", ".join(f"{name} {mw:.3f}" for name, mw in zip(names, self.dispatch_mw, strict=False) if mw)
        return (
            f"{names[self.lost]} is lost at {self.lost_mw:.3f} MW (RoCoF {self.rocof_hz_per_s:.3f} Hz/s) "
            f"from {online} MW, with a demand of {self.demand_mw:.3f} MW"
            + f", {self.wind_mw:.3f} MW of wind and {self.solar_mw:.3f} MW of sun"
            * bool(self.wind_mw or self.solar_mw)
        )


@st.composite
def dispatches(draw: st.DrawFn, system: System, min_online: int = 2, *, moving_stores: bool = False) -> Floats:
    """A strategy for dispatches in MW, (N,). Each unit is off or within its limits; the RoCoF limit may be broken.

    Args:
        system: The island.
        min_online: The fewest units that run; all of them, if there are no more.
        moving_stores: Whether it goes on with each battery's output, within its power.
    """
    count = len(require_system(system).units)
    online = draw(st.permutations(range(count)))[: draw(st.integers(min(min_online, count), count))]
    dispatch_mw = np.zeros(count)
    for i in online:
        dispatch_mw[i] = max(draw(between(system.units[i].p_min_mw, system.units[i].p_max_mw)), system.p_min_mw[i])
    stores = system.batteries if moving_stores else ()
    return np.append(dispatch_mw, [draw(_store_output(-store.most_charge_mw, store.power_mw)) for store in stores])


def _store_output(low_mw: float, high_mw: float) -> st.SearchStrategy[float]:
    return st.just(0.0) | between(0, high_mw) | between(low_mw, 0).map(lambda mw: max(mw, low_mw))


@st.composite
def outages(draw: st.DrawFn, system: System, min_online: int = 2, *, moving_stores: bool = False) -> Outage:
    """A strategy for an `Outage`. Wind and sun serve up to a third of demand; the RoCoF limit may be broken.

    A system's plants have any wind and sun up to their capacity, of which any share is used.

    Args:
        system: The island.
        min_online: The fewest units that run before it.
        moving_stores: Whether its dispatch goes on with each battery's output.
    """
    dispatch_mw = draw(dispatches(system, max(min_online, 1), moving_stores=moving_stores))
    units_mw = dispatch_mw[system.unit_columns]
    lost = draw(st.sampled_from(np.flatnonzero(units_mw).tolist()))
    if not system.plants:
        return Outage(system, dispatch_mw, lost, float(units_mw.sum()) * draw(between(1, 1.5)))
    wind_mw, solar_mw = (system.plant_capacity_mw(source) * draw(between(0, 1)) for source in ("wind", "solar"))
    used_mw = (wind_mw + solar_mw) * draw(st.just(1.0) | between(0, 1))
    return Outage(system, dispatch_mw, lost, max(float(dispatch_mw.sum()) + used_mw, 0.0), wind_mw, solar_mw)


@st.composite
def scenarios(
    draw: st.DrawFn, system: System, min_hours: int = 1, max_hours: int = 6, *, restrictions: bool = False
) -> Scenario:
    """A strategy for a short `Scenario` from any initial state, with or without curtailment. Some cannot be served.

    Args:
        system: The island.
        min_hours: The shortest.
        max_hours: The longest.
        restrictions: Whether units may be out of service, and some wind may have to be taken.
    """
    hours, fleet_mw = draw(st.integers(min_hours, max_hours)), float(require_system(system).p_max_mw.sum())
    net_mw = fleet_mw * np.array([draw(between(0.25, 0.55)) for _ in range(hours)])
    wind_mw = fleet_mw * np.array([draw(between(0, 0.25)) for _ in range(hours)])
    wind_mw = wind_mw.clip(max=system.plant_capacity_mw("wind") or None)
    solar_mw = np.zeros(hours)
    if capacity_mw := system.plant_capacity_mw("solar"):
        solar_mw += [capacity_mw * draw(between(0, 1)) for _ in range(hours)]
    initial_mw = draw(dispatches(system, len(system.units) // 2))
    ages = np.array([draw(st.sampled_from([5, 3, 2, 1])) for _ in system.units])
    available = must_take_mw = None
    if restrictions:
        available = np.array([[draw(st.integers(0, 7)) < 7 for _ in system.units] for _ in range(hours)])
        must_take_mw = wind_mw * draw(st.sampled_from([0, 0.5, 1]))
    return Scenario(
        "random/day",
        system,
        net_mw + wind_mw + solar_mw,
        wind_mw,
        solar_mw,
        initial_hours=np.where(initial_mw > 0, ages, -ages),
        initial_mw=initial_mw,
        curtailment=draw(st.booleans()),
        origin="synthetic",
        available=available,
        must_take_mw=must_take_mw,
        initial_level_mwh=[store.energy_mwh * draw(st.just(0.5) | between(0, 1)) for store in system.batteries],
    )


@st.composite
def schedules(draw: st.DrawFn, scenario: Scenario) -> Floats:
    """A strategy for schedules in MW, (hours, N + batteries), that keep limits, ramps, minimum times and levels.

    They need not meet demand or the RoCoF limit.

    Args:
        scenario: The day.
    """
    system = require_scenario(scenario).system
    status, last_mw = scenario.initial_hours.copy(), scenario.initial_mw.copy()
    schedule_mw = np.zeros((scenario.hours, len(system.column_names)))
    grid, level_mwh = pack(system).grid, scenario.first_level_mwh.copy()
    for output_mw, available in zip(schedule_mw, scenario.in_service, strict=True):
        for i, unit in enumerate(pack(system).units):
            held_on = not may_stop(unit, status[i], last_mw[i], available[i])
            if held_on or (may_run(unit, status[i], available[i]) and draw(st.booleans())):
                low_mw = max(unit["p_min_mw"], last_mw[i] - unit["ramp_down_mw_per_h"])
                high_mw = min(unit["p_max_mw"], last_mw[i] + most_rise_mw(unit, last_mw[i]))
                output_mw[i] = low_mw + (high_mw - low_mw) * draw(between(0, 1))
        for k, i in enumerate(range(len(output_mw))[system.battery_columns]):
            output_mw[i] = draw(_store_output(*battery_range_mw(grid, k, level_mwh[k])))
        move_on(status, last_mw, output_mw)
        move_levels(grid, level_mwh, output_mw)
    return schedule_mw
