"""A scenario: a system, its hourly series and the state in which it starts."""

import dataclasses
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats, Ints, as_megawatts, frozen
from fcuc_bench._util.hashing import digest, later_keys
from fcuc_bench.errors import InputError
from fcuc_bench.model.base_day import BaseDay, as_base_day
from fcuc_bench.model.device import UNIT_TOLERANCE_MW
from fcuc_bench.model.forecast import draw_outcome, draw_trips, seed_word
from fcuc_bench.model.plant import series_above_capacity
from fcuc_bench.model.records import pack_devices, pack_forecast_error
from fcuc_bench.model.store import room_up_mw
from fcuc_bench.model.system import System, require_system, with_shedding, with_ufls_price

MAX_HOURS = 8784
_COLD_HOURS = 24
_HOURLY = "demand_mw", "wind_mw", "solar_mw", "available", "must_take_mw", "actual_mw"
_ARRAYS = (*_HOURLY, "initial_hours", "initial_mw", "initial_level_mwh", "final_level_mwh", "base_day")
# The fields of format 1. Never add to these.
_FIRST_KEYS = (
    "name",
    "system",
    "demand_mw",
    "wind_mw",
    "solar_mw",
    "initial_hours",
    "initial_mw",
    "curtailment",
    "origin",
)


class DynamicsDraw(NamedTuple):
    """Identifies the hidden dynamics of a real day. The scorer draws their values from this and the day's series.

    Attributes:
        seed: The seed of the draw.
        dynamics_error: The size of the errors, or None for the system's own.
    """

    seed: int = 0
    dynamics_error: float | None = None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenario:
    """One day, or any run of 1 to 8,784 hours, to schedule. Its series are the forecast.

    Besides its arguments, a method may read `hours`; the least and the most to generate, `net_demand_mw` and
    `most_generation_mw`, both (hours,); and who may run and who must, `in_service` and `held_on`, both (hours, N).
    `content_hash` changes with anything that can change a score, but not with the name or with `dynamics_draw`.

    Args:
        name: Any name. To register it, use the form `SUITE/LABEL`.
        system: The island.
        demand_mw: Demand, (hours,).
        wind_mw: The wind power available, (hours,). By default none. It is capped, with a warning, at the capacity of
            the system's wind plants, if there are any.
        solar_mw: The same for solar.
        initial_hours: For how long each unit has been on (positive) or off (negative), (N,). By default, 24 h off.
        initial_mw: Each unit's output in the hour before the first, (N,). By default its minimum, if it is on.
        curtailment: Whether wind and solar may be turned down.
        origin: What kind of data it is, such as `synthetic`. Reports show it.
        available: False where a unit is out of service, (hours, N).
        must_take_mw: The part of wind and solar that may not be turned down, (hours,).
        initial_level_mwh: Each battery's level as the day begins. By default half full.
        final_level_mwh: The level due at the end, by default the same. What is short of it is bought back.
        actual_mw: What really happened, if that is known: demand, wind and solar, (hours, 3).
        dynamics_draw: Which wrong dynamics a real day had. `realise` and an environment's `realised_scenario` set it,
            and `score` uses it by default. `bench` and the environments make their own draws.
        base_day: The day whose draws this one keeps. A sweep sets it, and so does a cap on wind or solar.
    """

    name: str
    system: System
    demand_mw: Floats
    wind_mw: Floats
    solar_mw: Floats
    initial_hours: Ints
    initial_mw: Floats
    curtailment: bool
    origin: str
    available: Bools | None = None
    must_take_mw: Floats | None = None
    initial_level_mwh: Floats | None = None
    final_level_mwh: Floats | None = None
    actual_mw: Floats | None = None
    dynamics_draw: DynamicsDraw | None = None
    base_day: BaseDay | None = None

    def __init__(
        self,
        name: str,
        system: System,
        demand_mw: ArrayLike,
        wind_mw: ArrayLike | None = None,
        solar_mw: ArrayLike | None = None,
        *,
        initial_hours: ArrayLike | None = None,
        initial_mw: ArrayLike | None = None,
        curtailment: bool = True,
        origin: str = "user",
        available: ArrayLike | None = None,
        must_take_mw: ArrayLike | None = None,
        initial_level_mwh: ArrayLike | None = None,
        final_level_mwh: ArrayLike | None = None,
        actual_mw: ArrayLike | None = None,
        dynamics_draw: DynamicsDraw | None = None,
        base_day: BaseDay | None = None,
    ) -> None:
        require_system(system)
        if not isinstance(dynamics_draw, DynamicsDraw | None):
            raise InputError(f"{name}: dynamics_draw is {dynamics_draw!r:.60}. Take it from a day that realise gives.")
        demand = as_megawatts(demand_mw, f"{name}: demand_mw")
        if demand.ndim != 1 or not 1 <= len(demand) <= MAX_HOURS:
            raise InputError(f"{name}: demand_mw needs one value an hour, for 1 to {MAX_HOURS} hours.")
        hours, output = _initial_state(name, system, initial_hours, initial_mw)
        vars(self).update(
            name=name,
            system=system,
            demand_mw=frozen(demand),
            wind_mw=_series(wind_mw, f"{name}: wind_mw", len(demand)),
            solar_mw=_series(solar_mw, f"{name}: solar_mw", len(demand)),
            initial_hours=frozen(hours),
            initial_mw=frozen(output),
            curtailment=bool(curtailment),
            origin=origin,
            dynamics_draw=dynamics_draw,
            available=_availability(available, name, (len(demand), len(system.units))),
        )
        vars(self)["must_take_mw"] = _must_take(self, must_take_mw)
        vars(self)["initial_level_mwh"] = _levels(self, initial_level_mwh, "initial_level_mwh", system.half_full_mwh)
        vars(self)["final_level_mwh"] = _levels(self, final_level_mwh, "final_level_mwh", self.first_level_mwh)
        vars(self)["actual_mw"] = _actuals(self, actual_mw)
        base = _checked_base(self, base_day)
        vars(self).update(_capped_series(self))
        vars(self)["base_day"] = None if _is_own_base(self, base) else base
        _check_wind(self)

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}, {self.system.name}, {self.hours} h, {self.origin})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.content_hash == other.content_hash

    def __hash__(self) -> int:
        return hash(self.content_hash)

    @property
    def hours(self) -> int:
        return len(self.demand_mw)

    @property
    def series_mw(self) -> Floats:
        """Demand, wind and solar as the columns of one (hours, 3) array."""
        return np.column_stack([self.demand_mw, self.wind_mw, self.solar_mw])

    @property
    def base(self) -> BaseDay:
        """`base_day`, or the day's own series if it has none."""
        return self.base_day or BaseDay(self.series_mw, self.actual_mw, self.system.forecast_error)

    @cached_property
    def net_demand_mw(self) -> Floats:
        """The least that the units must generate; negative when wind and sun exceed demand."""
        return frozen(self.demand_mw - self.wind_mw - self.solar_mw)

    @property
    def most_generation_mw(self) -> Floats:
        """The most that the units may generate: demand, less the wind and sun that cannot be curtailed."""
        return np.maximum(self.demand_mw - self.uncurtailable_mw, self.net_demand_mw)

    @cached_property
    def uncurtailable_mw(self) -> Floats:
        """Each hour's wind and sun may not be curtailed below this. It is infinite on a day that allows none."""
        unused_mw = np.full(self.hours, 0.0 if self.curtailment else np.inf)
        return frozen(unused_mw if self.must_take_mw is None else self.must_take_mw)

    @property
    def first_level_mwh(self) -> Floats:
        """`initial_level_mwh`, as an array on every day."""
        return self.system.half_full_mwh if self.initial_level_mwh is None else self.initial_level_mwh

    @property
    def due_level_mwh(self) -> Floats:
        """`final_level_mwh`, as an array on every day."""
        return self.first_level_mwh if self.final_level_mwh is None else self.final_level_mwh

    @cached_property
    def idle_room_mw(self) -> Floats:
        """What each battery can add after an outage, if it stays at its first level."""
        _, grid = pack_devices(self.system)
        return frozen(np.array([room_up_mw(grid, k, mwh, 0.0) for k, mwh in enumerate(self.first_level_mwh)]))

    @cached_property
    def in_service(self) -> Bools:
        """`available`, as an array on every day."""
        everyone = np.ones((self.hours, len(self.system.units)), np.bool_)
        return frozen(everyone if self.available is None else self.available)

    @cached_property
    def held_on(self) -> Bools:
        """By hour and unit, where a must-run unit has to be on: whenever it is in service and has rested."""
        held = np.zeros(self.in_service.shape, np.bool_)
        for i in np.flatnonzero(self.system.column("must_run")):
            off_h = max(-int(self.initial_hours[i]), 0)
            for t, in_service in enumerate(self.in_service[:, i]):
                held[t, i] = in_service and not 0 < off_h < self.system.units[i].min_down_h
                off_h = 0 if held[t, i] else off_h + 1
        return frozen(held)

    def allows(self, hour: Ints, online: Bools) -> Bools:
        """Whether each row's set, in its hour, has every unit that must run and none that is out of service."""
        if self.available is None and not self.held_on.any():
            return np.ones(len(hour), np.bool_)
        return np.asarray(np.where(online, self.in_service[hour], ~self.held_on[hour]).all(axis=1))

    def arrays(self) -> dict[str, list[Any]]:
        """The series and the initial state, as stored formats hold them."""
        return {key: value.tolist() for key in _ARRAYS if (value := getattr(self, key)) is not None}

    @cached_property
    def content_hash(self) -> str:
        """Changes with anything that can change a score, but not with the name or with `dynamics_draw`."""
        return hash_on_system(self, self.system)

    @cached_property
    def error_key(self) -> int:
        """Gives each day its own forecast errors for a seed, whatever fleet serves it and however it is scaled."""
        return int(digest(self.base.series_mw.tolist())[:15], 16)

    def realise(self, seed: int, trips: bool = False, *, forecast_error: bool = True) -> "Scenario":
        """The day that really happened, if this one was its forecast.

        Args:
            seed: Decides the errors, unless the scenario has actuals, the trips and any wrong dynamics.
            trips: Whether units also fail and are repaired.
            forecast_error: Whether the series differ from the forecast.
        """
        units, grid = pack_devices(self.system)
        keys = self.error_key, seed_word(seed)
        base = self.base
        real = self.series_mw
        base_real = base.series_mw.copy()
        if forecast_error and self.actual_mw is not None and base.actual_mw is not None:
            real = self.actual_mw
            base_real = base.actual_mw
        elif forecast_error:
            draw_outcome(grid, self.series_mw, *keys, real)
            draw_outcome(pack_forecast_error(base.forecast_error), base.series_mw.copy(), *keys, base_real)
        return dataclasses.replace(
            self,
            name=f"{self.name}@{seed}",
            demand_mw=real[:, 0],
            wind_mw=real[:, 1],
            solar_mw=real[:, 2],
            available=self.in_service & ~draw_trips(units, *keys, self.hours) if trips else self.available,
            must_take_mw=np.minimum(self.uncurtailable_mw, real[:, 1] + real[:, 2]),
            actual_mw=None,
            dynamics_draw=DynamicsDraw(int(seed)),
            base_day=BaseDay(base_real, None, base.forecast_error),
        )


def hash_on_system(scenario: Scenario, system: System) -> str:
    """Return the `content_hash` of a day's series and state together with this system."""
    content = [system.content_hash, scenario.series_mw.tolist()]
    content += [scenario.initial_hours.tolist(), scenario.initial_mw.tolist(), scenario.curtailment]
    # References are filed under this hash and planned for the dynamics on file, so one serves every draw.
    if later := later_keys(scenario, (*_FIRST_KEYS, "dynamics_draw")):
        content.append(later)
    return digest(content)


def as_forecast(scenario: Scenario) -> Scenario:
    """What a method may see of it."""
    if scenario.actual_mw is None and scenario.dynamics_draw is None:
        return scenario
    return dataclasses.replace(scenario, actual_mw=None, dynamics_draw=None)


def first_hours(scenario: Scenario, hours: int) -> Scenario:
    hourly = {key: value[:hours] for key in _HOURLY if (value := getattr(scenario, key)) is not None}
    if base := scenario.base_day:
        actual_mw = None if base.actual_mw is None else base.actual_mw[:hours]
        hourly["base_day"] = base._replace(series_mw=base.series_mw[:hours], actual_mw=actual_mw)
    return dataclasses.replace(scenario, **hourly)


def at_ufls_price(scenario: Scenario, ufls_eur_per_mw: float) -> Scenario:
    system = with_ufls_price(scenario.system, ufls_eur_per_mw)
    return scenario if system is scenario.system else dataclasses.replace(scenario, system=system)


def varied(scenario: Scenario, system: System | None = None, shedding: str | None = None) -> Scenario:
    """The same day on a variant of its island, or under another shedding rule."""
    own = require_scenario(scenario).system
    variant = with_shedding(own if system is None else require_system(system), shedding)
    if variant is own:
        return scenario
    if variant.unit_names != own.unit_names:
        raise InputError(
            f"{variant.name} is no variant of {own.name}, whose day {scenario.name} is. It needs the same units in the "
            f"same order: {', '.join(own.unit_names)}."
        )
    return dataclasses.replace(scenario, system=variant, initial_mw=initial_mw_on(scenario, variant))


def initial_mw_on(scenario: Scenario, variant: System) -> Floats:
    """Return the day's initial outputs, within the limits that its units have on a variant of its island."""
    if variant.fleet_hash == scenario.system.fleet_hash:
        return scenario.initial_mw
    return np.asarray(scenario.initial_mw.clip(variant.p_min_mw, variant.p_max_mw) * (scenario.initial_hours > 0))


def require_scenario(value: object) -> Scenario:
    if not isinstance(value, Scenario):
        raise InputError(f"A Scenario is needed, not {value!r:.60}. Get one from load_scenario(NAME).")
    return value


def _series(values: ArrayLike | None, what: str, hours: int) -> Floats:
    series = np.zeros(hours) if values is None else as_megawatts(values, what)
    if series.shape != (hours,):
        raise InputError(f"{what} has shape {series.shape}, but demand_mw has {hours} hours.")
    return frozen(series)


def _availability(values: ArrayLike | None, name: str, shape: tuple[int, int]) -> Bools | None:
    if values is None:
        return None
    flags = as_megawatts(values, f"{name}: available")
    if flags.shape != shape or not np.isin(flags, (0, 1)).all():
        raise InputError(f"{name}: available needs True or False for each of {shape[0]} hours and {shape[1]} units.")
    return None if flags.all() else frozen(flags > 0)


def _must_take(scenario: Scenario, values: ArrayLike | None) -> Floats | None:
    taken_mw, there_mw = (
        _series(values, f"{scenario.name}: must_take_mw", scenario.hours),
        scenario.wind_mw + scenario.solar_mw,
    )
    for t in np.flatnonzero(taken_mw > there_mw + 1e-6):
        raise InputError(
            f"{scenario.name}: must_take_mw is {taken_mw[t]:g} in hour {t + 1}, above its {there_mw[t]:g} MW of wind "
            "and solar."
        )
    return taken_mw if scenario.curtailment and taken_mw.any() else None


def _actuals(scenario: Scenario, values: ArrayLike | None) -> Floats | None:
    if values is None:
        return None
    actual_mw = as_megawatts(values, f"{scenario.name}: actual_mw")
    if actual_mw.shape != (scenario.hours, 3):
        raise InputError(f"{scenario.name}: actual_mw needs demand, wind and solar for each of {scenario.hours} hours.")
    return frozen(actual_mw)


def _checked_base(scenario: Scenario, given: BaseDay | None) -> BaseDay:
    """Return the base day of a scenario that is yet to be capped. It has actuals exactly if the scenario has."""
    base = None if given is None else as_base_day(given, f"{scenario.name}: base_day")
    # A copy with another number of hours is another day.
    if base is None or base.series_mw.shape != (scenario.hours, 3):
        return scenario.base
    if scenario.actual_mw is None:
        return base._replace(actual_mw=None)
    return base._replace(actual_mw=base.series_mw) if base.actual_mw is None else base


def _is_own_base(scenario: Scenario, base: BaseDay) -> bool:
    return (
        base.forecast_error == scenario.system.forecast_error
        and np.array_equal(base.series_mw, scenario.series_mw)
        and (base.actual_mw is None or np.array_equal(base.actual_mw, np.asarray(scenario.actual_mw)))
    )


def _capped_series(scenario: Scenario) -> dict[str, Floats]:
    """Return the scenario's series within its plants' capacity, by field, and warn of any that were above it."""
    system = scenario.system
    if not system.plants:
        return {}
    _, wind_mw, solar_mw = np.minimum(scenario.series_mw, system.series_capacity_mw).T.copy()
    capped = {"wind_mw": wind_mw, "solar_mw": solar_mw}
    given_mw = scenario.series_mw
    if scenario.must_take_mw is not None and not np.array_equal(given_mw[:, 1:].T, [wind_mw, solar_mw]):
        capped["must_take_mw"] = np.minimum(scenario.must_take_mw, wind_mw + solar_mw)
    if scenario.actual_mw is not None:
        capped["actual_mw"] = np.minimum(scenario.actual_mw, system.series_capacity_mw)
        given_mw = np.maximum(given_mw, scenario.actual_mw)
    # The text names the suite and not the day, so that it is shown once for all its days.
    suite = scenario.name.partition("/")[0]
    for source in series_above_capacity(system, given_mw):
        warnings.warn(
            f"{suite}: {source} is above the {system.plant_capacity_mw(source):g} MW capacity of the {source} plants "
            f"of {system.name}, and is capped at that. If the series is right, raise their capacity_mw or count.",
            stacklevel=3,
        )
    return {key: frozen(values_mw) for key, values_mw in capped.items()}


def _check_wind(scenario: Scenario) -> None:
    if capacity_mw := scenario.system.forecast_error.wind_capacity_mw:
        wind_mw = np.maximum(scenario.wind_mw, 0 if scenario.actual_mw is None else scenario.actual_mw[:, 1])
        for t in np.flatnonzero(wind_mw > 1.001 * capacity_mw):
            raise InputError(
                f"{scenario.name}: wind is {wind_mw[t]:g} MW in hour {t + 1}, above the system's wind_capacity_mw of "
                f"{capacity_mw:g}."
            )


def _levels(scenario: Scenario, values: ArrayLike | None, key: str, usual_mwh: Floats) -> Floats | None:
    if values is None:
        return None
    level_mwh = scenario.system.checked_levels(values, f"{scenario.name}: {key}")[0]
    return None if (level_mwh == usual_mwh).all() else frozen(level_mwh)


def _initial_state(
    name: str, system: System, hours: ArrayLike | None, output_mw: ArrayLike | None
) -> tuple[Ints, Floats]:
    shape = system.p_min_mw.shape
    output = None if output_mw is None else as_megawatts(output_mw, f"{name}: initial_mw", below_mw=UNIT_TOLERANCE_MW)
    if hours is None:
        hours = np.where(np.zeros(shape) if output is None else output > UNIT_TOLERANCE_MW, _COLD_HOURS, -_COLD_HOURS)
    counts = np.array(hours, dtype=np.float64)
    whole = np.isfinite(counts) & (counts == np.round(counts)) & (counts != 0)
    if counts.shape != shape or not whole.all():
        raise InputError(
            f"{name}: initial_hours needs a whole number for each of the {shape[0]} units, "
            "positive for hours on and negative for hours off."
        )
    on = counts > 0
    output = system.p_min_mw * on if output is None else output
    if output.shape != shape:
        raise InputError(f"{name}: initial_mw has shape {output.shape}, but there are {shape[0]} units.")
    within_mw = output.clip(system.p_min_mw * on, system.p_max_mw * on)
    stray_mw = np.abs(output - within_mw)
    for i in np.flatnonzero(stray_mw > UNIT_TOLERANCE_MW + 1e-9):
        allowed = "within its limits, as it is on" if on[i] else "0, as it is off"
        raise InputError(f"{name}: initial_mw of {system.unit_names[i]} is {output[i]:g}, not {allowed}.")
    # Less than a millionth stays as it is, since stored days are hashed with it.
    return counts.astype(np.int64), np.where(stray_mw > 1e-6, within_mw, output)
