"""Search for a defeat: a valid hour in which one loss blacks the island out, or passes a frequency limit.

Each point of a unit cube stands for one hour (`ValidHours`), so that a search can draw hours and move among them. It
climbs toward the greatest harm. An event's harm is its grade (0 if it is held, 1 past a limit, 2 in a blackout) plus a
fraction that grows as frequency strays further. The columns of `Hours.series_mw` are demand, wind and sun.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, as_megawatts, as_seed
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.estimation.sampling import LOWEST_LOAD
from fcuc_bench.model import System, require_system
from fcuc_bench.model.store import battery_range_mw
from fcuc_bench.physics.frequency import Hours, figures_by_event, survivor_inertia
from fcuc_bench.physics.outages import simulate_events
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.relays import ENDS_PAST_LIMITS, ENDS_WITHIN_LIMITS, simulate_relays
from fcuc_bench.testing.strategies import require_examples, steer

if TYPE_CHECKING:
    import pandas as pd

Side = Literal["any", "low", "high"]
# Returns the harm of each event, (hours, events).
Harm = Callable[[Hours], Floats]

_SWEEP_FACTOR = 200
_CLIMB_STARTS = 100
_CLIMB_STEPS = 40
_TOLERANCE_MW = 1e-6
_MOST_SPARE_UNITS = 3
# Where a system has no plants, wind and sun serve up to this share of demand.
_MOST_RENEWABLE_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class Defeat:
    """An hour, and the loss in it that the relays do not hold. `replay()` is `simulate_events` of that hour.

    Attributes:
        system: The island.
        dispatch_mw: Each unit's output and then each battery's, (N + B,).
        demand_mw: The island's demand.
        wind_mw: The wind that is available.
        solar_mw: The same for the sun.
        level_mwh: Each battery's level, (B,).
        lost: The name of what trips.
        blackout: Whether the island blacks out. If not, frequency passes a limit.
        lowest_hz: The lowest frequency.
        highest_hz: The highest.
    """

    system: System
    dispatch_mw: Floats
    demand_mw: float
    wind_mw: float
    solar_mw: float
    level_mwh: Floats
    lost: str
    blackout: bool
    lowest_hz: float
    highest_hz: float

    def replay(self) -> "pd.DataFrame":
        return simulate_events(
            self.system, self.dispatch_mw, self.demand_mw, self.wind_mw, self.solar_mw, self.level_mwh
        )

    def __repr__(self) -> str:
        names = self.system.column_names
        online = ", ".join(f"{name} {mw:g}" for name, mw in zip(names, self.dispatch_mw, strict=True) if mw)
        weather = "".join(
            f", {mw:g} MW of {source}" for mw, source in ((self.wind_mw, "wind"), (self.solar_mw, "sun")) if mw
        )
        return (
            f"The loss of {self.lost} {'blacks the island out' if self.blackout else 'passes a limit'}, with frequency "
            f"from {self.lowest_hz:.2f} to {self.highest_hz:.2f} Hz. The hour has {self.demand_mw:g} MW of demand"
            f"{weather}, and {f'{online} MW' if online else 'no unit online'}."
        )


def worst_event(
    system: System,
    *,
    static_reserve: bool = True,
    demand_mw: tuple[float, float] | None = None,
    side: Side = "any",
    unless: System | None = None,
    max_examples: int = 200,
    seed: int = 0,
) -> Defeat | None:
    """Search for a valid hour in which one loss blacks the island out, or else passes a frequency limit.

    A valid hour keeps balance, the limits of output and the RoCoF limit. Plants have any wind and sun up to their
    capacity; with none, wind serves up to a third of demand. Hypothesis draws hours, and steers toward harm. A blind
    sweep of 200 times as many follows, and a climb from the worst. Finding nothing is evidence, not proof.

    Args:
        system: The island, with its relays.
        static_reserve: Whether the hour must also hold reserve for every loss, as `standard` does.
        demand_mw: The least and the most demand. By default, from 35 % of the system's peak up to the peak.
        side: `low` for a frequency that falls too far, `high` for one that rises too far, or `any`.
        unless: A variant of the island, such as one with other relays. An event counts only if it does better there.
        max_examples: How many hours Hypothesis draws.
        seed: Decides the search.

    Returns:
        A `Defeat`, with as few units and digits as will show it; or None.
    """
    space = valid_hours(require_system(system), static_reserve, demand_mw)
    harm = harm_function(system, side, unless)
    require_examples(max_examples)
    steered = steer(space.dimensions, lambda point: _worst_harm(space, harm, point[None]).item(), max_examples, seed)
    rng = np.random.default_rng(as_seed(seed))
    points = np.vstack([steered, rng.random((_SWEEP_FACTOR * max_examples, space.dimensions))])
    _, valid = space.decode(points)
    if not valid.any():
        span = f"a demand from {space.least_demand_mw:g} to {space.most_demand_mw:g} MW"
        problem = f"No valid hour of {system.name} was found with {span}"
        if static_reserve:
            raise InputError(f"{problem} and static reserve. Give another demand_mw, or static_reserve=False.")
        raise InputError(f"{problem}. Give another demand_mw.")
    defeats = find_defeats(space, harm, points, rng)
    if not len(defeats.dispatch_mw):
        return None
    return describe_defeat(system, harm, _simplify(space, harm, defeats.take([0])))


class _Coordinates(NamedTuple):
    """The coordinates of points, from 0 to 1. The last four have a column for each unit or battery."""

    demand: Floats
    wind: Floats
    solar: Floats
    curtailed: Floats
    spare_units: Floats
    rank: Floats
    loading: Floats
    battery_level: Floats
    battery_output: Floats


@dataclass(frozen=True)
class ValidHours:
    """The hours that keep balance, every limit of output and the RoCoF limit; and static reserve, if that is asked."""

    system: System
    least_demand_mw: float
    most_demand_mw: float
    static_reserve: bool

    @property
    def dimensions(self) -> int:
        return 5 + 2 * len(self.system.column_names)

    def decode(self, points: Floats) -> tuple[Hours, Bools]:
        """Return an hour for each row of `points`, and whether it is valid.

        Units go online in the order of their rank, must-run ones first, until the hour is valid. Spare ones follow.
        """
        system = self.system
        unit_count = len(system.units)
        by_device = np.split(points[:, 5:], np.cumsum([unit_count, unit_count, len(system.batteries)]), axis=1)
        coordinates = _Coordinates._make([*points[:, :5].T, *by_device])
        hours, net_demand_mw = self._hours_without_units(coordinates)
        position = (coordinates.rank - 2 * system.column("must_run")).argsort(axis=1, kind="stable").argsort(axis=1)
        spares_left = (coordinates.spare_units**3 * (_MOST_SPARE_UNITS + 1)).astype(np.int64)
        valid = np.zeros(len(points), np.bool_)
        for online_count in range(unit_count + 1):
            rows = np.flatnonzero(spares_left >= 0)
            if not len(rows):
                break
            trial = hours.take(rows)
            trial.dispatch_mw[:, system.unit_columns] = _share_output(
                system, position[rows] < online_count, coordinates.loading[rows], net_demand_mw[rows]
            )
            # Units that cannot go low enough push out wind and sun, and then raise demand.
            trial.series_mw[:, 0] = np.maximum(trial.series_mw[:, 0], trial.dispatch_mw.sum(axis=1))
            accepted = self.is_valid(trial)
            hours.dispatch_mw[rows[accepted]] = trial.dispatch_mw[accepted]
            hours.series_mw[rows[accepted]] = trial.series_mw[accepted]
            valid[rows[accepted]] = True
            spares_left[rows[accepted]] -= 1
        return hours, valid

    def is_valid(self, hours: Hours) -> Bools:
        system = self.system
        demand_mw, wind_mw, solar_mw = hours.series_mw.T
        units_mw = hours.dispatch_mw[:, system.unit_columns]
        renewable_mw = demand_mw - hours.dispatch_mw.sum(axis=1)
        online = units_mw > 0
        valid = (units_mw >= system.p_min_mw * online).all(axis=1)
        valid &= (units_mw <= _output_cap_mw(system, online) + _TOLERANCE_MW).all(axis=1)
        valid &= online[:, system.column("must_run") > 0].all(axis=1)
        valid &= online.any(axis=1) | bool(system.store_inertia_mw_s_per_hz)
        valid &= (renewable_mw >= -_TOLERANCE_MW) & (renewable_mw <= wind_mw + solar_mw + _TOLERANCE_MW)
        valid &= demand_mw >= self.least_demand_mw - _TOLERANCE_MW
        valid &= demand_mw <= self.most_demand_mw + _TOLERANCE_MW
        if self.static_reserve and valid.any():
            events = figures_by_event(system, hours)
            headroom_mw = (system.p_max_mw * online - units_mw) @ ~system.events.trips.T
            reserve_mw = headroom_mw + events.battery_room_mw + events.plant_room_mw + events.pumping_mw
            valid &= ~(events.loss_mw > reserve_mw + _TOLERANCE_MW).any(axis=1)
        return np.asarray(valid)

    def _hours_without_units(self, coordinates: _Coordinates) -> tuple[Hours, Floats]:
        """Return the hours with every unit off, and the MW that are left for the units to make."""
        system = self.system
        demand_mw = self.least_demand_mw + coordinates.demand * (self.most_demand_mw - self.least_demand_mw)
        if system.plants:
            wind_mw = coordinates.wind * system.plant_capacity_mw("wind")
            solar_mw = coordinates.solar * system.plant_capacity_mw("solar")
        else:
            wind_mw = coordinates.wind * _MOST_RENEWABLE_SHARE * demand_mw
            solar_mw = np.zeros_like(demand_mw)
        level_mwh = (1 - coordinates.battery_level) * system.battery_column("energy_mwh")
        dispatch_mw = np.zeros((len(demand_mw), len(system.column_names)))
        batteries_mw = dispatch_mw[:, system.battery_columns]  # A view, so writing to it fills the dispatch.
        grid = pack(system).grid
        for row, k in np.ndindex(level_mwh.shape):
            low_mw, high_mw = battery_range_mw(grid, k, level_mwh.item(row, k))
            batteries_mw[row, k] = np.interp(coordinates.battery_output[row, k], [0.1, 0.5, 0.9], [low_mw, 0, high_mw])
        renewable_mw = (wind_mw + solar_mw) * (2 - 2 * coordinates.curtailed).clip(max=1)
        hours = Hours(dispatch_mw, np.column_stack([demand_mw, wind_mw, solar_mw]), level_mwh)
        return hours, demand_mw - renewable_mw - batteries_mw.sum(axis=1)


def _output_cap_mw(system: System, online: Bools) -> Floats:
    """Return the most that each online unit may make, so that its loss keeps the RoCoF limit."""
    return np.minimum(system.p_max_mw, system.limits.rocof_hz_per_s * survivor_inertia(system, online)) * online


def _share_output(system: System, online: Bools, loading: Floats, total_mw: Floats) -> Floats:
    """Return outputs near these loadings that sum to the total, or come nearest to it."""
    low_mw = system.p_min_mw * online
    high_mw = np.maximum(_output_cap_mw(system, online), low_mw)
    output_mw = low_mw + (1.4 * loading - 0.2).clip(0, 1) * (high_mw - low_mw)
    short_mw = (total_mw - output_mw.sum(axis=1))[:, None]
    room_mw = np.where(short_mw > 0, high_mw, low_mw) - output_mw
    share = (np.abs(short_mw) / np.abs(room_mw.sum(axis=1, keepdims=True)).clip(_TOLERANCE_MW)).clip(max=1)
    return np.asarray((output_mw + share * room_mw).clip(low_mw, high_mw))


def valid_hours(system: System, static_reserve: bool, demand_mw: tuple[float, float] | None) -> ValidHours:
    """Return the valid hours with a demand in this range, by default from the island's lowest load to its peak."""
    usual_span_mw = (LOWEST_LOAD * system.scale_mw, system.scale_mw)
    span_mw = as_megawatts(usual_span_mw if demand_mw is None else demand_mw, "demand_mw")
    if span_mw.shape != (2,) or span_mw[0] > span_mw[1]:
        raise InputError(f"demand_mw is {demand_mw}; give the least and the most, as in (20, 25).")
    return ValidHours(system, float(span_mw[0]), float(span_mw[1]), bool(static_reserve))


def harm_function(system: System, side: Side, unless: System | None) -> Harm:
    """Return the measure of harm. An event is graded 0 if it fails on the other `side`, or as badly on `unless`."""
    if side not in ("any", "low", "high"):
        raise unknown_name_error("side", side, ("any", "low", "high"))
    if unless is not None:
        same = require_system(unless).column_names == system.column_names and unless.events.names == system.events.names
        if not same:
            raise InputError(f"unless: {unless.name} is no variant of {system.name}. It needs the same devices.")
    nominal_hz = system.nominal_hz
    over_hz = system.protection.settings_for(system).over_hz

    def harm(hours: Hours) -> Floats:
        events = simulate_relays(system, *hours)
        fall = (nominal_hz - events.lowest_hz) / (nominal_hz - system.limits.sustained_hz)
        rise = (events.highest_hz - nominal_hz) / (over_hz - nominal_hz)
        deviation = {"any": np.maximum(fall, rise), "low": fall, "high": rise}[side]
        grade = events.grade
        if side != "any":
            fails_high = events.blackout & (rise >= 1)
            grade[fails_high != (side == "high")] = ENDS_WITHIN_LIMITS
        if unless is not None:
            other_grade = simulate_relays(unless, *hours).grade
            grade[grade <= other_grade] = ENDS_WITHIN_LIMITS
            # The search must not climb toward events that fail on both islands.
            deviation = deviation * ((grade > ENDS_WITHIN_LIMITS) | (other_grade == ENDS_WITHIN_LIMITS))
        return np.asarray(grade + deviation / (1 + deviation))

    return harm


def find_defeats(space: ValidHours, harm: Harm, points: Floats, rng: np.random.Generator) -> Hours:
    """Climb from the most harmful of these points by random steps, and return the hours that fail, worst first."""
    harms = _worst_harm(space, harm, points)
    starts = np.argsort(-harms, kind="stable")[:_CLIMB_STARTS]
    points = points[starts]
    harms = harms[starts]
    for step_size in np.geomspace(0.5, 0.02, _CLIMB_STEPS):
        trial = (points + rng.normal(0, step_size, points.shape) * (rng.random(points.shape) < 0.3)).clip(0, 1)
        trial_harms = _worst_harm(space, harm, trial)
        worse = trial_harms > harms
        points[worse] = trial[worse]
        harms[worse] = trial_harms[worse]
    order = np.argsort(-harms, kind="stable")
    hours, _ = space.decode(points[order[harms[order] >= ENDS_PAST_LIMITS]])
    return hours


def _worst_harm(space: ValidHours, harm: Harm, points: Floats) -> Floats:
    """Return the harm of each point's worst event, or -1 if its hour is not valid."""
    hours, valid = space.decode(points)
    harms = np.full(len(points), -1.0)
    harms[valid] = harm(hours.take(np.flatnonzero(valid))).max(axis=1)
    return harms


def _simplify(space: ValidHours, harm: Harm, hour: Hours) -> Hours:
    """Simplify one hour, step by step, for as long as it stays valid and fails as badly."""
    grade = int(harm(hour).max())
    for _ in range(4 * space.dimensions):
        for trial in _simpler_hours(space.system, hour):
            differs = any((new != old).any() for new, old in zip(trial, hour, strict=True))
            if differs and space.is_valid(trial)[0] and harm(trial).max() >= grade:
                hour = trial
                break
        else:
            break
    return hour


def _simpler_hours(system: System, hour: Hours) -> Iterator[Hours]:
    """Yield the hour with a unit off or a battery idle, with no sun or no wind, or with fewer digits."""
    dispatch_mw = hour.dispatch_mw[0]
    demand_mw, wind_mw, solar_mw = hour.series_mw[0]

    def rebalance(new_mw: Floats, weather_mw: tuple[float, float] = (wind_mw, solar_mw), digits: int = 6) -> Hours:
        """Return the hour with this dispatch, wind and sun, and with the demand that balances them."""
        renewable_mw = min(round(demand_mw - dispatch_mw.sum(), digits), sum(weather_mw))
        new_demand_mw = round(new_mw.sum() + renewable_mw, 9)
        return hour._replace(dispatch_mw=new_mw[None], series_mw=np.array([[new_demand_mw, *weather_mw]]))

    columns = np.arange(len(dispatch_mw))
    for i in np.flatnonzero(dispatch_mw):
        yield rebalance(np.where(columns == i, 0.0, dispatch_mw))
    yield rebalance(dispatch_mw, (wind_mw, 0.0))
    yield rebalance(dispatch_mw, (0.0, solar_mw))
    for digits in range(4):
        for i in np.flatnonzero(dispatch_mw != dispatch_mw.round(digits)):
            for rounding in (np.round, np.trunc):
                rounded_mw = rounding(dispatch_mw[i] * 10**digits) / 10**digits
                # `is_valid` does not check a battery's range, so its output may only shrink.
                if abs(rounded_mw) <= abs(dispatch_mw[i]) or i in columns[system.unit_columns]:
                    yield rebalance(np.where(columns == i, rounded_mw, dispatch_mw))
        yield rebalance(dispatch_mw, (round(wind_mw, digits), round(solar_mw, digits)), digits)


def describe_defeat(system: System, harm: Harm, hour: Hours) -> Defeat:
    """Return the most harmful event of one hour as a `Defeat`."""
    event = int(harm(hour).argmax())
    events = simulate_relays(system, *hour)
    demand_mw, wind_mw, solar_mw = hour.series_mw[0].tolist()
    return Defeat(
        system=system,
        dispatch_mw=hour.dispatch_mw[0],
        demand_mw=demand_mw,
        wind_mw=wind_mw,
        solar_mw=solar_mw,
        level_mwh=hour.level_mwh[0],
        lost=system.events.names[event],
        blackout=bool(events.blackout[0, event]),
        lowest_hz=float(events.lowest_hz[0, event]),
        highest_hz=float(events.highest_hz[0, event]),
    )
