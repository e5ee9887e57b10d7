"""Valid hours of an island as the points of a unit cube, so that a search can draw them and move among them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcuc_bench.devices.store import battery_range_mw
from fcuc_bench.frequency import Hours, figures_of, survivor_inertia
from fcuc_bench.kernels.layout import pack
from fcuc_bench.support.arrays import Bools, Floats
from fcuc_bench.system import System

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
