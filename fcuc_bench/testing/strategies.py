"""Draw test cases with Hypothesis: systems, dispatches, outages, days and schedules, all valid by construction.

Under `@st.composite`, a function's first argument `draw` takes one value from a strategy, and callers leave it out.
`steer`, at the end, has Hypothesis draw the points of a search.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import hypothesis
import numpy as np
from hypothesis import strategies as st

from fcuc_bench._util.arrays import Floats, as_seed
from fcuc_bench.errors import InputError
from fcuc_bench.model import Limits, Plant, Relay, Scenario, Store, System, Unit, require_system
from fcuc_bench.model.governors import STABILITY_MARGIN
from fcuc_bench.model.scenario import require_scenario
from fcuc_bench.model.store import advance_levels, battery_range_mw
from fcuc_bench.model.unit import advance_unit_state, allowed_rise_mw, may_run, may_stop
from fcuc_bench.physics.frequency import initial_rocof
from fcuc_bench.physics.records import pack

_GRID_STEPS = 1000
_BITS_PER_COORDINATE = 8
_SOURCES: tuple[Literal["wind", "solar"], ...] = "wind", "solar"


def between(low: float, high: float) -> st.SearchStrategy[float]:
    """Draw numbers on a fine grid, which shrink toward `low` and print short."""
    return st.integers(0, _GRID_STEPS).map(lambda step: min(round(low + (high - low) * step / _GRID_STEPS, 6), high))


@st.composite
def _dynamics(draw: st.DrawFn, passive: bool, fast: bool) -> dict[str, float]:
    """Draw a unit's inertia and governor, (1 + b1 s) / (1 + a1 s + a2 s^2), with a2 small enough to be stable.

    Passive governors are stable beside any others. The rest are stable beside their copies, by Routh's rule.
    """
    inertia_s = draw(between(1.5, 7))
    gain_pu = draw(between(10, 25))
    a1_s = draw(between(2, 26))
    if fast and draw(st.booleans()):
        a1_s = draw(between(0.2, 2))
    b1_s = round(a1_s * draw(between(0, 0.25)), 4)
    most_a2 = a1_s * (b1_s + (0 if passive else 2 * inertia_s / gain_pu)) / (STABILITY_MARGIN * 1.01)
    a2_s2 = most_a2 * draw(between(0, 1))
    return {"inertia_s": inertia_s, "gain_pu": gain_pu, "a1_s": a1_s, "b1_s": b1_s, "a2_s2": a2_s2}


@st.composite
def _units(draw: st.DrawFn, dynamics: dict[str, float], ramps: bool, minimum_times: bool) -> Unit:
    p_max_mw = round(draw(between(3, 12)), 2)
    p_min_mw = round(p_max_mw * draw(between(0.15, 0.6)), 2)
    extras: dict[str, Any] = dict(dynamics)
    if minimum_times:
        extras |= {field: draw(st.integers(1, 3)) for field in ("min_up_h", "min_down_h")}
    if ramps:
        extras |= {f"ramp_{way}_mw_per_h": max(draw(between(p_min_mw, p_max_mw)), p_min_mw) for way in ("up", "down")}
    return Unit(
        name="G",
        p_min_mw=p_min_mw,
        p_max_mw=p_max_mw,
        rating_mva=round(p_max_mw * draw(between(1.2, 1.5)), 2),
        no_load_eur_per_h=draw(between(20, 300)),
        block_eur_per_mwh=tuple(accumulate([draw(between(60, 120)), *draw(st.lists(between(0, 10), max_size=2))])),
        start_eur=tuple(accumulate([draw(between(0, 600)), *draw(st.lists(between(0, 200), max_size=3))])),
        **extras,
    )


@st.composite
def _with_real_rules(draw: st.DrawFn, unit: Unit, ramps: bool) -> Unit:
    """Give a unit uneven cost blocks and start steps, at times must-run, and with `ramps` four different ramps."""
    break_count = len(unit.block_eur_per_mwh) - 1
    tenths = draw(st.lists(st.integers(1, 9), min_size=break_count, max_size=break_count, unique=True))
    changes: dict[str, Any] = {
        "break_mw": [unit.p_max_mw * tenth / 10 for tenth in sorted(tenths)],
        "no_load_eur_per_h": draw(st.sampled_from([unit.no_load_eur_per_h, -50 * unit.p_min_mw])),
        "start_after_h": list(accumulate(draw(st.sampled_from([1, 2, 3, 60])) for _ in unit.start_eur)),
        "must_run": draw(st.integers(0, 7)) == 7,
    }
    if ramps:
        changes |= {f"{way}_ramp_mw": draw(between(unit.p_min_mw, unit.p_max_mw)) for way in ("start", "stop")}
        changes |= {f"ramp_{way}_mw_per_h": draw(between(0.5 * unit.p_min_mw, unit.p_max_mw)) for way in ("up", "down")}
    return dataclasses.replace(unit, **changes)


@st.composite
def _stores(draw: st.DrawFn, name: str) -> Store:
    """Draw a battery, or at times an ultracapacitor, or a flywheel with inertia."""
    power_mw = draw(between(0.5, 3))
    shifts_energy = draw(st.integers(0, 3)) < 3
    deadband_hz = draw(between(0, 0.3))
    inertia = draw(st.sampled_from([0.0, 0.0, 0.5]))
    return Store(
        name=name,
        power_mw=power_mw,
        charge_mw=draw(st.sampled_from([None, round(power_mw / 2, 3)])),
        energy_mwh=power_mw * (draw(between(0.5, 3)) if shifts_energy else draw(between(3, 20)) / 3600),
        efficiency=draw(st.sampled_from([0.9, 1.0, 0.7])),
        deadband_hz=deadband_hz,
        full_response_hz=deadband_hz + draw(between(0.3, 1.3)),
        lag_s=draw(between(0.05, 0.4)),
        shifts_energy=shifts_energy,
        inertia_mw_s_per_hz=inertia,
        synchronous=bool(inertia),
    )


@st.composite
def _plants(draw: st.DrawFn, source: Literal["wind", "solar"]) -> Plant:
    droop_pu = draw(st.sampled_from([0.05, 0.1, None]))
    return Plant(
        name=source.title(),
        source=source,
        capacity_mw=draw(between(1, 6)),
        count=draw(st.integers(1, 3)),
        outages_per_year=draw(st.sampled_from([4.0, 0.0])),
        droop_pu=droop_pu,
        deadband_hz=draw(between(0, 0.3)),
        lag_s=draw(between(0.1, 1)),
        raises_output=bool(droop_pu) and not draw(st.booleans()),
    )


@st.composite
def _with_tripping_stores(draw: st.DrawFn, system: System) -> System:
    """Let every store trip, and at times add a relay stage that drops a battery's charging."""
    stores = tuple(
        dataclasses.replace(store, count=draw(st.integers(1, 2)), outages_per_year=3.0) for store in system.stores
    )
    pumps = tuple(
        Relay(
            block=f"pumps of {store.name}",
            store=store.name,
            charge_pct=draw(st.sampled_from([100, 50])),
            frequency_hz=system.nominal_hz - 0.4,
            delay_s=0.1,
            breaker_s=0.1,
        )
        for store in system.batteries
        if draw(st.integers(0, 2)) == 2
    )
    return dataclasses.replace(system, stores=stores, relays=pumps + system.relays)


@st.composite
def systems(
    draw: st.DrawFn,
    min_units: int = 3,
    max_units: int = 6,
    *,
    damping: bool | None = None,
    ramps: bool = False,
    minimum_times: bool = True,
    fast_governors: bool = False,
    real_rules: bool = False,
    stores: bool = False,
    tripping_stores: bool = False,
    plants: bool = False,
) -> System:
    """A strategy for a stable `System` of 50 or 60 Hz, with units of 3 to 12 MW, some of them equal.

    Args:
        min_units: The fewest units.
        max_units: The most.
        damping: Whether there is load damping. By default, some have it.
        ramps: Whether units have ramps.
        minimum_times: Whether they have minimum up and down times, of up to 3 h.
        fast_governors: Whether some governors have an a1 of 0.2 to 2 s, where more headroom need not help. Otherwise
            a1 is from 2 to 26 s.
        real_rules: Whether units have uneven blocks and start steps, may be must-run, and start and stop by their own
            ramps.
        stores: Whether there are one or two stores of any kind.
        tripping_stores: The same, but they trip, and some are pumps that the relays drop.
        plants: Whether there is a wind farm, and perhaps a solar park. Most respond, and half of them trip.
    """
    common_dynamics = None if draw(st.booleans()) else draw(_dynamics(passive=False, fast=fast_governors))
    units: list[Unit] = []
    for number in range(1, draw(st.integers(min_units, max_units)) + 1):
        if units and draw(st.integers(0, 3)) == 3:
            unit = units[-1]
        else:
            dynamics = common_dynamics or draw(_dynamics(passive=True, fast=fast_governors))
            unit = draw(_units(dynamics, ramps, minimum_times))
            if real_rules:
                unit = draw(_with_real_rules(unit, ramps))
        units.append(dataclasses.replace(unit, name=f"G{number}"))
    nominal_hz = draw(st.sampled_from([50.0, 60.0]))
    drop_hz = draw(between(1, 2.5))
    limits = Limits(
        rocof_hz_per_s=draw(between(2, 6)),
        lowest_hz=nominal_hz - drop_hz - draw(between(0.2, 1.5)),
        sustained_hz=nominal_hz - drop_hz,
        sustained_s=draw(st.sampled_from([2.0, 1.0, 3.0])),
    )
    relays = tuple(
        Relay(block=str(k), demand_pct=15, frequency_hz=nominal_hz - drop_hz * k / 2, delay_s=0.2, breaker_s=0.1)
        for k in (1, 2, 3)
    )
    damped = draw(st.booleans()) if damping is None else damping
    damping_pu = draw(between(0.5, 2)) if damped else 0.0
    store_count = 1 + draw(st.integers(0, 3)) // 3 if stores or tripping_stores else 0
    drawn_stores = tuple(draw(_stores(f"S{k + 1}")) for k in range(store_count))
    plant_count = draw(st.integers(1, 2)) if plants else 0
    system = System(
        name="random",
        nominal_hz=nominal_hz,
        limits=limits,
        units=tuple(units),
        relays=relays,
        damping_pu=damping_pu,
        stores=drawn_stores,
        plants=tuple(draw(_plants(source)) for source in _SOURCES[:plant_count]),
    )
    if tripping_stores:
        system = draw(_with_tripping_stores(system))
    hypothesis.note(_SystemRecipe(system))
    return system


class _SystemRecipe(NamedTuple):
    """Prints the code that builds a drawn system, for a failing test's report. A system's repr is only a summary."""

    system: System

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(f"The drawn system is System(**{dataclasses.asdict(self.system)!r})")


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
        text = (
            f"{names[self.lost]} is lost at {self.lost_mw:.3f} MW (RoCoF {self.rocof_hz_per_s:.3f} Hz/s) "
            f"from {online} MW, with a demand of {self.demand_mw:.3f} MW"
        )
        if self.wind_mw or self.solar_mw:
            text += f", {self.wind_mw:.3f} MW of wind and {self.solar_mw:.3f} MW of sun"
        return text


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
    hours = draw(st.integers(min_hours, max_hours))
    fleet_mw = float(require_system(system).p_max_mw.sum())
    net_mw = fleet_mw * np.array([draw(between(0.25, 0.55)) for _ in range(hours)])
    wind_mw = fleet_mw * np.array([draw(between(0, 0.25)) for _ in range(hours)])
    wind_mw = wind_mw.clip(max=system.plant_capacity_mw("wind") or None)
    solar_mw = np.zeros(hours)
    if capacity_mw := system.plant_capacity_mw("solar"):
        solar_mw += [capacity_mw * draw(between(0, 1)) for _ in range(hours)]
    initial_mw = draw(dispatches(system, len(system.units) // 2))
    hours_in_state = np.array([draw(st.sampled_from([5, 3, 2, 1])) for _ in system.units])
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
        initial_hours=np.where(initial_mw > 0, hours_in_state, -hours_in_state),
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
    status = scenario.initial_hours.copy()  # Hours online, or minus the hours offline.
    last_mw = scenario.initial_mw.copy()
    schedule_mw = np.zeros((scenario.hours, len(system.column_names)))
    grid = pack(system).grid
    level_mwh = scenario.first_level_mwh.copy()
    for output_mw, available in zip(schedule_mw, scenario.in_service, strict=True):
        for i, unit in enumerate(pack(system).units):
            must_stay_on = not may_stop(unit, status[i], last_mw[i], available[i])
            if must_stay_on or (may_run(unit, status[i], available[i]) and draw(st.booleans())):
                low_mw = max(unit["p_min_mw"], last_mw[i] - unit["ramp_down_mw_per_h"])
                high_mw = min(unit["p_max_mw"], last_mw[i] + allowed_rise_mw(unit, last_mw[i]))
                output_mw[i] = low_mw + (high_mw - low_mw) * draw(between(0, 1))
        for k, i in enumerate(range(len(output_mw))[system.battery_columns]):
            output_mw[i] = draw(_store_output(*battery_range_mw(grid, k, level_mwh[k])))
        advance_unit_state(status, last_mw, output_mw)
        advance_levels(grid, level_mwh, output_mw)
    return schedule_mw


def require_examples(max_examples: int) -> None:
    if not isinstance(max_examples, int | np.integer) or max_examples < 1:
        raise InputError(f"max_examples is {max_examples!r}; it must be a whole number, 1 or more.")


def steer(dimensions: int, value: Callable[[Floats], float], max_examples: int, seed: int) -> Floats:
    """Have Hypothesis maximise `value` over `max_examples` points of the unit cube, and return them, a row each.

    Hypothesis draws only the coordinates' bits. Into draws of numbers it mixes the constants of every local module
    that is loaded, and caches them in a folder `.hypothesis`, so a seed would not decide the points.
    """
    points = []
    bit_count = dimensions * _BITS_PER_COORDINATE

    # The settings that bear on the search are all stated, since the others come from the user's profile.
    @hypothesis.seed(as_seed(seed))
    @hypothesis.settings(
        max_examples=int(max_examples),
        phases=[hypothesis.Phase.generate, hypothesis.Phase.target],
        backend="hypothesis",
        verbosity=hypothesis.Verbosity.quiet,
        deadline=None,
        database=None,
        derandomize=False,
        report_multiple_bugs=False,
        print_blob=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(st.lists(st.booleans(), min_size=bit_count, max_size=bit_count))
    def steered(bits: list[bool]) -> None:
        point = np.packbits(bits) / (2**_BITS_PER_COORDINATE - 1)
        points.append(point)
        hypothesis.target(value(point))

    steered()
    return np.array(points)
