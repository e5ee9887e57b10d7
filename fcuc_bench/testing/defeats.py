"""Search for a valid hour in which one loss defeats the relays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, as_megawatts, as_seed
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.estimation.sampling import LOWEST_LOAD
from fcuc_bench.model import System, require_system
from fcuc_bench.model.store import battery_range_mw
from fcuc_bench.physics.frequency import Hours, figures_of, survivor_inertia
from fcuc_bench.physics.outages import simulate_events
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.relays import HELD, PAST_LIMIT, whole_events
from fcuc_bench.testing.steering import require_examples, steer

if TYPE_CHECKING:
    import pandas as pd


# Valid hours of an island as the points of a unit cube, so that a search can draw them and move among them.

_NOISE_MW = 1e-6
_MOST_SPARE_UNITS = 3
# Where a system has no plants, wind and sun serve up to this share of demand.
_MOST_RENEWABLE_SHARE = 1 / 3


class _Point(NamedTuple):
    """By row. Units go online in the order of their `rank`, until the hour is valid, and then `spare` ones follow."""

    demand: Floats
    wind: Floats
    solar: Floats
    curtailed: Floats
    spare: Floats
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

    def at(self, points: Floats) -> tuple[Hours, Bools]:
        """An hour for each row of `points`, and whether it is valid."""
        system, count = self.system, len(self.system.units)
        by_column = np.split(points[:, 5:], np.cumsum([count, count, len(system.batteries)]), axis=1)
        point = _Point._make([*points[:, :5].T, *by_column])
        hours, units_mw = self._without_units(point)
        turn = (point.rank - 2 * system.column("must_run")).argsort(axis=1, kind="stable").argsort(axis=1)
        spare = (point.spare**3 * (_MOST_SPARE_UNITS + 1)).astype(np.int64)
        valid = np.zeros(len(points), np.bool_)
        for online in range(count + 1):
            if not len(rows := np.flatnonzero(spare >= 0)):
                break
            trial = hours.take(rows)
            trial.dispatch_mw[:, system.unit_columns] = _shared(
                system, turn[rows] < online, point.loading[rows], units_mw[rows]
            )
            # Units that cannot go low enough push out wind and sun, and then raise demand.
            trial.series_mw[:, 0] = np.maximum(trial.series_mw[:, 0], trial.dispatch_mw.sum(axis=1))
            holds = self.hold(trial)
            hours.dispatch_mw[rows[holds]] = trial.dispatch_mw[holds]
            hours.series_mw[rows[holds]] = trial.series_mw[holds]
            valid[rows[holds]] = True
            spare[rows[holds]] -= 1
        return hours, valid

    def hold(self, hours: Hours) -> Bools:
        system, (demand_mw, wind_mw, solar_mw) = self.system, hours.series_mw.T
        units_mw, left_mw = hours.dispatch_mw[:, system.unit_columns], demand_mw - hours.dispatch_mw.sum(axis=1)
        online = units_mw > 0
        within = (units_mw >= system.p_min_mw * online) & (units_mw <= _most_mw(system, online) + _NOISE_MW)
        holds = (within & (online | ~(system.column("must_run") > 0))).all(axis=1)
        holds &= online.any(axis=1) | bool(system.store_inertia_mw_s_per_hz)
        holds &= (left_mw >= -_NOISE_MW) & (left_mw <= wind_mw + solar_mw + _NOISE_MW)
        holds &= (demand_mw >= self.least_demand_mw - _NOISE_MW) & (demand_mw <= self.most_demand_mw + _NOISE_MW)
        if self.static_reserve and holds.any():
            events = figures_of(system, hours)
            headroom_mw = (system.p_max_mw * online - units_mw) @ ~system.events.trips.T
            reserve_mw = headroom_mw + events.battery_room_mw + events.plant_room_mw + events.pumping_mw
            holds &= ~(events.loss_mw > reserve_mw + _NOISE_MW).any(axis=1)
        return np.asarray(holds)

    def _without_units(self, point: _Point) -> tuple[Hours, Floats]:
        """The hours with every unit off, and what the units are to make."""
        system = self.system
        demand_mw = self.least_demand_mw + point.demand * (self.most_demand_mw - self.least_demand_mw)
        if system.plants:
            wind_mw = point.wind * system.plant_capacity_mw("wind")
            solar_mw = point.solar * system.plant_capacity_mw("solar")
        else:
            wind_mw = point.wind * _MOST_RENEWABLE_SHARE * demand_mw
            solar_mw = np.zeros_like(demand_mw)
        level_mwh = (1 - point.battery_level) * system.battery_column("energy_mwh")
        dispatch_mw = np.zeros((len(demand_mw), len(system.column_names)))
        batteries_mw, grid = dispatch_mw[:, system.battery_columns], pack(system).grid
        for row, k in np.ndindex(level_mwh.shape):
            low_mw, high_mw = battery_range_mw(grid, k, level_mwh.item(row, k))
            batteries_mw[row, k] = np.interp(point.battery_output[row, k], [0.1, 0.5, 0.9], [low_mw, 0, high_mw])
        used_mw = (wind_mw + solar_mw) * (2 - 2 * point.curtailed).clip(max=1)
        hours = Hours(dispatch_mw, np.column_stack([demand_mw, wind_mw, solar_mw]), level_mwh)
        return hours, demand_mw - used_mw - batteries_mw.sum(axis=1)


def _most_mw(system: System, online: Bools) -> Floats:
    return np.minimum(system.p_max_mw, system.limits.rocof_hz_per_s * survivor_inertia(system, online)) * online


def _shared(system: System, online: Bools, loading: Floats, total_mw: Floats) -> Floats:
    """Outputs near these loadings that sum to the total, or come nearest to it."""
    low_mw = system.p_min_mw * online
    high_mw = np.maximum(_most_mw(system, online), low_mw)
    output_mw = low_mw + (1.4 * loading - 0.2).clip(0, 1) * (high_mw - low_mw)
    short_mw = (total_mw - output_mw.sum(axis=1))[:, None]
    room_mw = np.where(short_mw > 0, high_mw, low_mw) - output_mw
    share = (np.abs(short_mw) / np.abs(room_mw.sum(axis=1, keepdims=True)).clip(_NOISE_MW)).clip(max=1)
    return np.asarray((output_mw + share * room_mw).clip(low_mw, high_mw))


Side = Literal["any", "low", "high"]
# By hour and event. Its whole part is the grade, and its fraction grows as frequency strays further.
Harm = Callable[[Hours], Floats]
_SWEEP_FACTOR = 200
_CLIMBERS = 100
_CLIMBS = 40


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
    harm = harm_of(system, side, unless)
    require_examples(max_examples)
    drawn = steer(space.dimensions, lambda point: _worst_by_row(space, harm, point[None]).item(), max_examples, seed)
    rng = np.random.default_rng(as_seed(seed))
    points = np.vstack([drawn, rng.random((_SWEEP_FACTOR * max_examples, space.dimensions))])
    if not space.at(points)[1].any():
        raise InputError(
            f"No valid hour of {system.name} was found with a demand from {space.least_demand_mw:g} to "
            f"{space.most_demand_mw:g} MW{' and static reserve' * static_reserve}. Give another demand_mw"
            f"{', or static_reserve=False' * static_reserve}."
        )
    found = defeats(space, harm, points, rng)
    return described(system, harm, _shrunk(space, harm, found.take([0]))) if len(found.dispatch_mw) else None


def valid_hours(system: System, static_reserve: bool, demand_mw: tuple[float, float] | None) -> ValidHours:
    span_mw = as_megawatts(
        (LOWEST_LOAD * system.scale_mw, system.scale_mw) if demand_mw is None else demand_mw, "demand_mw"
    )
    if span_mw.shape != (2,) or span_mw[0] > span_mw[1]:
        raise InputError(f"demand_mw is {demand_mw}; give the least and the most, as in (20, 25).")
    return ValidHours(system, float(span_mw[0]), float(span_mw[1]), bool(static_reserve))


def harm_of(system: System, side: Side = "any", unless: System | None = None) -> Harm:
    if side not in ("any", "low", "high"):
        raise unknown_name("side", side, ("any", "low", "high"))
    if unless is not None:
        same = require_system(unless).column_names == system.column_names and unless.events.names == system.events.names
        if not same:
            raise InputError(f"unless: {unless.name} is no variant of {system.name}. It needs the same devices.")
    nominal_hz, over_hz = system.nominal_hz, system.protection.on(system).over_hz

    def harm(hours: Hours) -> Floats:
        events = whole_events(system, *hours)
        fall = (nominal_hz - events.lowest_hz) / (nominal_hz - system.limits.sustained_hz)
        rise = (events.highest_hz - nominal_hz) / (over_hz - nominal_hz)
        grade = events.grade
        if side != "any":
            grade *= (events.blackout & (rise >= 1)) == (side == "high")
        stray = {"any": np.maximum(fall, rise), "low": fall, "high": rise}[side]
        if unless is not None:
            other = whole_events(unless, *hours).grade
            grade *= grade > other
            stray = stray * ((grade > HELD) | (other == HELD))
        return np.asarray(grade + stray / (1 + stray))

    return harm


def defeats(space: ValidHours, harm: Harm, points: Floats, rng: np.random.Generator) -> Hours:
    """Climb from the worst of these points. Returns the hours that are not held, worst first."""
    worst = _worst_by_row(space, harm, points)
    best = np.argsort(-worst, kind="stable")[:_CLIMBERS]
    points, worst = points[best], worst[best]
    for reach in np.geomspace(0.5, 0.02, _CLIMBS):
        trial = (points + rng.normal(0, reach, points.shape) * (rng.random(points.shape) < 0.3)).clip(0, 1)
        trial_worst = _worst_by_row(space, harm, trial)
        worse = trial_worst > worst
        points[worse], worst[worse] = trial[worse], trial_worst[worse]
    order = np.argsort(-worst, kind="stable")
    return space.at(points[order[worst[order] >= PAST_LIMIT]])[0]


def _worst_by_row(space: ValidHours, harm: Harm, points: Floats) -> Floats:
    hours, valid = space.at(points)
    worst = np.full(len(points), -1.0)
    worst[valid] = harm(hours.take(np.flatnonzero(valid))).max(axis=1)
    return worst


def _shrunk(space: ValidHours, harm: Harm, hour: Hours) -> Hours:
    """Take every simpler hour that is valid and fails as badly."""
    grade = int(harm(hour).max())
    for _ in range(4 * space.dimensions):
        for trial in _simpler(space.system, hour):
            differs = any((new != old).any() for new, old in zip(trial, hour, strict=True))
            if differs and space.hold(trial)[0] and harm(trial).max() >= grade:
                hour = trial
                break
        else:
            break
    return hour


def _simpler(system: System, hour: Hours) -> Iterator[Hours]:
    """With a unit off or a battery idle, with no sun or no wind, or with fewer digits."""
    (dispatch_mw,), ((demand_mw, *weather_mw),), _ = hour

    def balanced(row_mw: Floats, new_weather_mw: list[float], digits: int = 6) -> Hours:
        """Demand takes up what the change adds or removes."""
        used_mw = min(round(demand_mw - dispatch_mw.sum(), digits), sum(new_weather_mw))
        return hour._replace(
            dispatch_mw=row_mw[None], series_mw=np.array([[round(row_mw.sum() + used_mw, 9), *new_weather_mw]])
        )

    columns = np.arange(len(dispatch_mw))
    for i in np.flatnonzero(dispatch_mw):
        yield balanced(np.where(columns == i, 0.0, dispatch_mw), weather_mw)
    yield balanced(dispatch_mw, [weather_mw[0], 0.0])
    yield balanced(dispatch_mw, [0.0, weather_mw[1]])
    for digits in range(4):
        for i in np.flatnonzero(dispatch_mw != dispatch_mw.round(digits)):
            for rounded in (np.round, np.trunc):
                own_mw = rounded(dispatch_mw[i] * 10**digits) / 10**digits
                if abs(own_mw) <= abs(dispatch_mw[i]) or i in columns[system.unit_columns]:
                    yield balanced(np.where(columns == i, own_mw, dispatch_mw), weather_mw)
        yield balanced(dispatch_mw, [round(mw, digits) for mw in weather_mw], digits)


def described(system: System, harm: Harm, hour: Hours) -> Defeat:
    """Return the most harmful event of one hour as a `Defeat`."""
    event, events = int(harm(hour).argmax()), whole_events(system, *hour)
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
