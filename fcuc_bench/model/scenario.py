"""`Scenario`: a system with its hourly demand, wind and solar, and the state in which it starts.

A scenario is immutable and is checked when it is made. Its series are a forecast, from which `realise` draws a real
day. An optional field that says no more than its default is stored as None, so that it does not change the hash. N is
the number of units.

A real day may also have *wrong dynamics*: inertias, governor gains and relay blocks that differ at random from the
system's. A *sweep* makes variants of a day, such as with more sun, which keep the random draws of their *base day*.
"""

import dataclasses
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats, Ints, as_megawatts, read_only
from fcuc_bench._util.hashing import digest, non_default_fields
from fcuc_bench.errors import InputError
from fcuc_bench.model.device import UNIT_TOLERANCE_MW
from fcuc_bench.model.forecast import BaseDay, as_base_day, as_kernel_seed, draw_outcome, draw_trips
from fcuc_bench.model.plant import series_above_capacity
from fcuc_bench.model.records import pack_devices, pack_forecast_error
from fcuc_bench.model.store import room_up_mw
from fcuc_bench.model.system import System, require_system, with_shedding, with_ufls_price

MAX_HOURS = 8784
_DEFAULT_INITIAL_HOURS = 24
_HOURLY_FIELDS = "demand_mw", "wind_mw", "solar_mw", "available", "must_take_mw", "actual_mw"
_ARRAY_FIELDS = (*_HOURLY_FIELDS, "initial_hours", "initial_mw", "initial_level_mwh", "final_level_mwh", "base_day")
# The fields of the first file format. A later field is hashed only if it is set, so never add to these.
_FORMAT_1_FIELDS = (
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
        dynamics_error: The size of the errors, or None for the system's `dynamics_error`.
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
        status, last_mw = _checked_initial_state(name, system, initial_hours, initial_mw)

        # The class is frozen, so its fields are set through its dictionary. Each check reads the fields set before it.
        fields = vars(self)
        fields["name"] = name
        fields["system"] = system
        fields["demand_mw"] = read_only(demand)
        fields["wind_mw"] = _checked_series(self, wind_mw, "wind_mw")
        fields["solar_mw"] = _checked_series(self, solar_mw, "solar_mw")
        fields["initial_hours"] = read_only(status)
        fields["initial_mw"] = read_only(last_mw)
        fields["curtailment"] = bool(curtailment)
        fields["origin"] = origin
        fields["dynamics_draw"] = dynamics_draw
        fields["available"] = _checked_availability(self, available)
        fields["must_take_mw"] = _checked_must_take(self, must_take_mw)
        fields["initial_level_mwh"] = _checked_levels(
            self, initial_level_mwh, "initial_level_mwh", system.half_full_mwh
        )
        fields["final_level_mwh"] = _checked_levels(self, final_level_mwh, "final_level_mwh", self.first_level_mwh)
        fields["actual_mw"] = _checked_actuals(self, actual_mw)
        base = _checked_base(self, base_day)
        fields.update(_capped_series(self))
        fields["base_day"] = None if _equals_base(self, base) else base
        _check_wind_capacity(self)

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
        """Demand, wind and solar as the columns of a new (hours, 3) array."""
        return np.column_stack([self.demand_mw, self.wind_mw, self.solar_mw])

    @property
    def base(self) -> BaseDay:
        """The day that seeds this one's draws: `base_day`, or this day itself if it has none."""
        return self.base_day or BaseDay(self.series_mw, self.actual_mw, self.system.forecast_error)

    @cached_property
    def net_demand_mw(self) -> Floats:
        """The least that the units must generate. It is negative when wind and solar exceed demand."""
        return read_only(self.demand_mw - self.wind_mw - self.solar_mw)

    @property
    def most_generation_mw(self) -> Floats:
        """The most that the units may generate: demand, less the wind and solar that cannot be curtailed."""
        return np.maximum(self.demand_mw - self.uncurtailable_mw, self.net_demand_mw)

    @cached_property
    def uncurtailable_mw(self) -> Floats:
        """The wind and solar of each hour that may not be curtailed. It is infinite where all must be taken."""
        if self.must_take_mw is not None:
            return read_only(self.must_take_mw)
        return read_only(np.full(self.hours, 0.0 if self.curtailment else np.inf))

    @property
    def first_level_mwh(self) -> Floats:
        """Each battery's level as the day begins: `initial_level_mwh`, with its default filled in."""
        return self.system.half_full_mwh if self.initial_level_mwh is None else self.initial_level_mwh

    @property
    def due_level_mwh(self) -> Floats:
        """Each battery's level that is due at the end: `final_level_mwh`, with its default filled in."""
        return self.first_level_mwh if self.final_level_mwh is None else self.final_level_mwh

    @cached_property
    def idle_room_mw(self) -> Floats:
        """The power that each battery can add after an outage, if it stays idle at its first level."""
        _, grid = pack_devices(self.system)
        rooms_mw = [room_up_mw(grid, k, level_mwh, 0.0) for k, level_mwh in enumerate(self.first_level_mwh)]
        return read_only(np.array(rooms_mw))

    @cached_property
    def in_service(self) -> Bools:
        """True where a unit is in service, (hours, N): `available`, with its default filled in."""
        if self.available is not None:
            return read_only(self.available)
        return read_only(np.ones((self.hours, len(self.system.units)), np.bool_))

    @cached_property
    def held_on(self) -> Bools:
        """True where a must-run unit has to be on, (hours, N): it is in service, and has kept its minimum down time."""
        held_on = np.zeros(self.in_service.shape, np.bool_)
        for i in np.flatnonzero(self.system.column("must_run")):
            hours_off = max(-int(self.initial_hours[i]), 0)
            for t, in_service in enumerate(self.in_service[:, i]):
                must_stay_off = 0 < hours_off < self.system.units[i].min_down_h
                held_on[t, i] = in_service and not must_stay_off
                hours_off = 0 if held_on[t, i] else hours_off + 1
        return read_only(held_on)

    def allows(self, hour: Ints, online: Bools) -> Bools:
        """Return which commitments have every unit that must run, and none that is out of service.

        `online` holds the commitments, (rows, N), and `hour` the hour of each, (rows,).
        """
        if self.available is None and not self.held_on.any():
            return np.ones(len(hour), np.bool_)
        return np.asarray(np.where(online, self.in_service[hour], ~self.held_on[hour]).all(axis=1))

    def arrays(self) -> dict[str, list[Any]]:
        """Return the series and the initial state as lists, by field, as files store them. None is left out."""
        arrays = {field: getattr(self, field) for field in _ARRAY_FIELDS}
        return {field: array.tolist() for field, array in arrays.items() if array is not None}

    @cached_property
    def content_hash(self) -> str:
        """A hash of all that can change a score, without the name and `dynamics_draw`."""
        return hash_on_system(self, self.system)

    @cached_property
    def error_key(self) -> int:
        """A hash of the base day's series. With a seed it decides the draws, whatever the fleet or the scaling."""
        return int(digest(self.base.series_mw.tolist())[:15], 16)

    def realise(self, seed: int, trips: bool = False, *, forecast_error: bool = True) -> "Scenario":
        """Return the day that really happened, if this one was its forecast.

        Args:
            seed: Decides the trips and any wrong dynamics. It decides the errors too, unless the scenario has actuals.
            trips: Whether units also fail and are repaired.
            forecast_error: Whether the series differ from the forecast.
        """
        units, grid = pack_devices(self.system)
        kernel_seed = as_kernel_seed(seed)
        # The base day's real series are drawn too, since they seed the wrong dynamics.
        base = self.base
        real_mw = self.series_mw
        base_real_mw = base.series_mw.copy()
        if forecast_error and self.actual_mw is not None and base.actual_mw is not None:
            real_mw = self.actual_mw
            base_real_mw = base.actual_mw
        elif forecast_error:
            draw_outcome(grid, self.series_mw, self.error_key, kernel_seed, real_mw)
            base_grid = pack_forecast_error(base.forecast_error)
            draw_outcome(base_grid, base.series_mw.copy(), self.error_key, kernel_seed, base_real_mw)
        available = self.available
        if trips:
            available = self.in_service & ~draw_trips(units, self.error_key, kernel_seed, self.hours)
        demand_mw, wind_mw, solar_mw = real_mw.T
        return dataclasses.replace(
            self,
            name=f"{self.name}@{seed}",
            demand_mw=demand_mw,
            wind_mw=wind_mw,
            solar_mw=solar_mw,
            available=available,
            must_take_mw=np.minimum(self.uncurtailable_mw, wind_mw + solar_mw),
            actual_mw=None,
            dynamics_draw=DynamicsDraw(int(seed)),
            base_day=BaseDay(base_real_mw, None, base.forecast_error),
        )


def require_scenario(value: object) -> Scenario:
    """Return the value if it is a `Scenario`, and otherwise raise `InputError`."""
    if not isinstance(value, Scenario):
        raise InputError(f"A Scenario is needed, not {value!r:.60}. Get one from load_scenario(NAME).")
    return value


def hash_on_system(scenario: Scenario, system: System) -> str:
    """Return the `content_hash` of a day's series and state together with this system."""
    content = [
        system.content_hash,
        scenario.series_mw.tolist(),
        scenario.initial_hours.tolist(),
        scenario.initial_mw.tolist(),
        scenario.curtailment,
    ]
    # References are stored under this hash and planned for the dynamics on file, so one serves every draw.
    if later_fields := non_default_fields(scenario, (*_FORMAT_1_FIELDS, "dynamics_draw")):
        content.append(later_fields)
    return digest(content)


def as_forecast(scenario: Scenario) -> Scenario:
    """Return the scenario as a method may see it, without its actuals and its draw of the dynamics."""
    if scenario.actual_mw is None and scenario.dynamics_draw is None:
        return scenario
    return dataclasses.replace(scenario, actual_mw=None, dynamics_draw=None)


def first_hours(scenario: Scenario, hours: int) -> Scenario:
    """Return the scenario cut short after this many hours."""
    arrays = {field: getattr(scenario, field) for field in _HOURLY_FIELDS}
    changes = {field: array[:hours] for field, array in arrays.items() if array is not None}
    if base := scenario.base_day:
        actual_mw = None if base.actual_mw is None else base.actual_mw[:hours]
        changes["base_day"] = base._replace(series_mw=base.series_mw[:hours], actual_mw=actual_mw)
    return dataclasses.replace(scenario, **changes)


def at_ufls_price(scenario: Scenario, ufls_eur_per_mw: float) -> Scenario:
    """Return the same day with this price of shed load."""
    system = with_ufls_price(scenario.system, ufls_eur_per_mw)
    return scenario if system is scenario.system else dataclasses.replace(scenario, system=system)


def scenario_variant(scenario: Scenario, system: System | None = None, shedding: str | None = None) -> Scenario:
    """Return the day on a variant of its island, or scored by `optimal` UFLS or by the `relays`. None is no change."""
    original = require_scenario(scenario).system
    variant = original if system is None else require_system(system)
    variant = with_shedding(variant, shedding)
    if variant is original:
        return scenario
    if variant.unit_names != original.unit_names:
        raise InputError(
            f"{variant.name} is no variant of {original.name}, whose day {scenario.name} is. It needs the same units "
            f"in the same order: {', '.join(original.unit_names)}."
        )
    return dataclasses.replace(scenario, system=variant, initial_mw=initial_mw_on_variant(scenario, variant))


def initial_mw_on_variant(scenario: Scenario, variant: System) -> Floats:
    """Return the day's initial outputs, within the limits that its units have on a variant of its island."""
    if variant.fleet_hash == scenario.system.fleet_hash:
        return scenario.initial_mw
    clipped_mw = scenario.initial_mw.clip(variant.p_min_mw, variant.p_max_mw)
    return np.where(scenario.initial_hours > 0, clipped_mw, 0.0)


def _checked_initial_state(
    name: str, system: System, initial_hours: ArrayLike | None, initial_mw: ArrayLike | None
) -> tuple[Ints, Floats]:
    """Return each unit's hours on or off and its last output. Either may be left out, and follows from the other."""
    unit_count = len(system.units)
    output_mw = None
    if initial_mw is not None:
        output_mw = as_megawatts(initial_mw, f"{name}: initial_mw", below_mw=UNIT_TOLERANCE_MW)
    if initial_hours is None:
        has_output = np.zeros(unit_count, np.bool_) if output_mw is None else output_mw > UNIT_TOLERANCE_MW
        initial_hours = np.where(has_output, _DEFAULT_INITIAL_HOURS, -_DEFAULT_INITIAL_HOURS)

    status = np.array(initial_hours, dtype=np.float64)
    is_valid = np.isfinite(status) & (status == np.round(status)) & (status != 0)
    if status.shape != (unit_count,) or not is_valid.all():
        raise InputError(
            f"{name}: initial_hours needs a whole number for each of the {unit_count} units, "
            "positive for hours on and negative for hours off."
        )

    online = status > 0
    if output_mw is None:
        output_mw = system.p_min_mw * online
    if output_mw.shape != (unit_count,):
        raise InputError(f"{name}: initial_mw has shape {output_mw.shape}, but there are {unit_count} units.")
    clipped_mw = output_mw.clip(system.p_min_mw * online, system.p_max_mw * online)
    excess_mw = np.abs(output_mw - clipped_mw)
    out_of_range = excess_mw > UNIT_TOLERANCE_MW + 1e-9
    if out_of_range.any():
        i = out_of_range.argmax()
        allowed = "within its limits, as it is on" if online[i] else "0, as it is off"
        raise InputError(f"{name}: initial_mw of {system.unit_names[i]} is {output_mw[i]:g}, not {allowed}.")
    # An excess of under a millionth is not clipped, since stored days are hashed with it.
    return status.astype(np.int64), np.where(excess_mw > 1e-6, clipped_mw, output_mw)


def _checked_series(scenario: Scenario, values: ArrayLike | None, field: str) -> Floats:
    """Return an hourly series of MW as a read-only array. None means zeros."""
    what = f"{scenario.name}: {field}"
    series_mw = np.zeros(scenario.hours) if values is None else as_megawatts(values, what)
    if series_mw.shape != (scenario.hours,):
        raise InputError(f"{what} has shape {series_mw.shape}, but demand_mw has {scenario.hours} hours.")
    return read_only(series_mw)


def _checked_availability(scenario: Scenario, values: ArrayLike | None) -> Bools | None:
    """Return `available` as booleans, or None if every unit is always in service."""
    if values is None:
        return None
    what = f"{scenario.name}: available"
    unit_count = len(scenario.system.units)
    flags = as_megawatts(values, what)
    if flags.shape != (scenario.hours, unit_count) or not np.isin(flags, (0, 1)).all():
        raise InputError(f"{what} needs True or False for each of {scenario.hours} hours and {unit_count} units.")
    return None if flags.all() else read_only(flags > 0)


def _checked_must_take(scenario: Scenario, values: ArrayLike | None) -> Floats | None:
    """Return `must_take_mw` as an array, or None if it is all zero or the day allows no curtailment anyway."""
    must_take_mw = _checked_series(scenario, values, "must_take_mw")
    renewable_mw = scenario.wind_mw + scenario.solar_mw
    too_high = must_take_mw > renewable_mw + 1e-6
    if too_high.any():
        t = too_high.argmax()
        raise InputError(
            f"{scenario.name}: must_take_mw is {must_take_mw[t]:g} in hour {t + 1}, above its {renewable_mw[t]:g} MW "
            "of wind and solar."
        )
    return must_take_mw if scenario.curtailment and must_take_mw.any() else None


def _checked_levels(scenario: Scenario, values: ArrayLike | None, field: str, default_mwh: Floats) -> Floats | None:
    """Return the batteries' levels as an array, or None if they are the default."""
    if values is None:
        return None
    level_mwh = scenario.system.checked_levels(values, f"{scenario.name}: {field}")[0]
    return None if (level_mwh == default_mwh).all() else read_only(level_mwh)


def _checked_actuals(scenario: Scenario, values: ArrayLike | None) -> Floats | None:
    """Return `actual_mw` as an array (hours, 3), if it is given."""
    if values is None:
        return None
    actual_mw = as_megawatts(values, f"{scenario.name}: actual_mw")
    if actual_mw.shape != (scenario.hours, 3):
        raise InputError(f"{scenario.name}: actual_mw needs demand, wind and solar for each of {scenario.hours} hours.")
    return read_only(actual_mw)


def _checked_base(scenario: Scenario, given: BaseDay | None) -> BaseDay:
    """Return the base day of a scenario that is yet to be capped. It has actuals exactly if the scenario has."""
    base = None if given is None else as_base_day(given, f"{scenario.name}: base_day")
    # A copy with another number of hours is another day.
    if base is None or base.series_mw.shape != (scenario.hours, 3):
        return scenario.base
    if scenario.actual_mw is None:
        return base._replace(actual_mw=None)
    # The base's actuals only seed draws, so its forecast will do for them.
    return base._replace(actual_mw=base.series_mw) if base.actual_mw is None else base


def _equals_base(scenario: Scenario, base: BaseDay) -> bool:
    """True if the scenario has the same series, actuals and forecast error as this base day."""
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
    given_mw = scenario.series_mw
    _, wind_mw, solar_mw = np.minimum(given_mw, system.series_capacity_mw).T.copy()
    capped = {"wind_mw": wind_mw, "solar_mw": solar_mw}
    forecast_changed = not np.array_equal(given_mw[:, 1:].T, [wind_mw, solar_mw])
    if scenario.must_take_mw is not None and forecast_changed:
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
    return {field: read_only(values_mw) for field, values_mw in capped.items()}


def _check_wind_capacity(scenario: Scenario) -> None:
    """Raise `InputError` if the forecast or actual wind is above the forecast error's `wind_capacity_mw`."""
    capacity_mw = scenario.system.forecast_error.wind_capacity_mw
    if not capacity_mw:
        return
    wind_mw = scenario.wind_mw
    if scenario.actual_mw is not None:
        wind_mw = np.maximum(wind_mw, scenario.actual_mw[:, 1])
    too_high = wind_mw > 1.001 * capacity_mw
    if too_high.any():
        t = too_high.argmax()
        raise InputError(
            f"{scenario.name}: wind is {wind_mw[t]:g} MW in hour {t + 1}, above the system's wind_capacity_mw of "
            f"{capacity_mw:g}."
        )
