"""The corrective unit commitment problem, and the best dispatch of one hour's fixed set of units.

With the set fixed, the RoCoF limit caps each output. Reserve after losing unit l is the survivors' capacity
less generation plus p_l, so the reserve rule asks for an estimate of at least generation less that
capacity, which is a floor on p_l. What remains is a merit-order fill.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fcuc_bench.arrays import Bools, Floats, Ints, Records
from fcuc_bench.baselines.mip.curves import CurveMaker, Curves, curve_maker
from fcuc_bench.baselines.mip.symmetry import first_runs_first
from fcuc_bench.baselines.solution import DECIMALS, Best
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.kernels.dispatch import merit_order, output_range
from fcuc_bench.kernels.hour import BALANCE_TOLERANCE_MW, OPERATION, UNIT_TOLERANCE_MW, running_costs_eur
from fcuc_bench.kernels.jit import kernel
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import keep_ledger

SLACK_MW = 1e-7
_MAX_ROUNDS = 100_000


class Priced(NamedTuple):
    """A row for each hour and set. Where the set cannot serve the hour, the cost is infinite."""

    cost_eur: Floats
    dispatch_mw: Floats
    floor_mw: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """With no estimator this is standard unit commitment. The two margins are for forecast error."""

    scenario: Scenario
    estimator: EstimatorLike | None
    ufls_eur_per_mw_h: Floats
    reserve_margin_mw: Floats
    range_margin_mw: Floats

    @cached_property
    def curves(self) -> CurveMaker:
        return curve_maker(self.scenario.system, self.estimator)

    @property
    def lowest_top_mw(self) -> Floats:
        """The most that the online units' minimum outputs may sum to."""
        scenario = self.scenario
        spare_mw = scenario.most_generation_mw - scenario.net_demand_mw
        return np.asarray(scenario.most_generation_mw - (self.range_margin_mw - spare_mw).clip(0))

    def price(self, hour: Ints, online: Bools) -> Priced:
        """The least running and estimated UFLS cost of each row's set in its hour, if ramps did not bind."""
        scenario = self.scenario
        low_mw, high_mw, fits = output_ranges(scenario, hour, online)
        fits &= high_mw.sum(axis=1) >= (scenario.net_demand_mw + self.range_margin_mw)[hour] - SLACK_MW
        fits &= low_mw.sum(axis=1) <= self.lowest_top_mw[hour] + SLACK_MW
        priced = Priced(np.full(len(hour), np.inf), np.zeros(online.shape), low_mw)
        hour, low_mw, high_mw = hour[fits], low_mw[fits], high_mw[fits]
        curves = self.curves(online[fits], scenario.demand_mw[hour])
        capacity_mw = survivor_capacity_mw(scenario, online[fits]) - self.reserve_margin_mw[hour, None]
        limits_mw = scenario.net_demand_mw[hour], scenario.most_generation_mw[hour]
        slope, intercept_mw = map(np.ascontiguousarray, curves)
        secure = _raise_floors(low_mw, high_mw, capacity_mw, slope, intercept_mw, *limits_mw)
        dispatch_mw = fill(scenario, hour, low_mw, high_mw, curves, self.ufls_eur_per_mw_h)
        cost_eur = running_costs_eur(pack(scenario.system).units, dispatch_mw)
        priced.cost_eur[fits] = np.where(secure, cost_eur + curves.at(dispatch_mw) @ self.ufls_eur_per_mw_h, np.inf)
        priced.dispatch_mw[fits], priced.floor_mw[fits] = dispatch_mw, low_mw
        return priced

    def estimate_mw(self, schedule_mw: Floats) -> Floats:
        return self.curves(schedule_mw > 0, self.scenario.demand_mw).at(schedule_mw)

    def candidate(self, schedule_mw: Floats) -> Best:
        """A schedule at its planned cost, if the scorer, which shares no code with the rows, finds it clean."""
        schedule_mw = first_runs_first(self.scenario, schedule_mw.round(DECIMALS))
        ledger = keep_ledger(self.scenario, schedule_mw)
        ufls_eur = (self.estimate_mw(schedule_mw) @ self.ufls_eur_per_mw_h).sum()
        return Best(schedule_mw, float(ledger.cost_eur[:, OPERATION].sum() + ufls_eur)) if ledger.clean else Best()


def corrective_problem(scenario: Scenario, estimator: EstimatorLike | None, ufls_cost: float | None) -> Problem:
    no_margin_mw = np.zeros(scenario.hours)
    return Problem(scenario, estimator, scenario.system.ufls_eur_per_mw_h(ufls_cost), no_margin_mw, no_margin_mw)


def survivor_capacity_mw(scenario: Scenario, online: Bools) -> Floats:
    own_mw = online * scenario.system.p_max_mw
    return np.asarray(own_mw.sum(axis=1, keepdims=True) - own_mw)


def output_ranges(
    scenario: Scenario, hour: Ints, online: Bools, *, tolerant: bool = False
) -> tuple[Floats, Floats, Bools]:
    """Each unit's least and most output within its limits and RoCoF cap, and whether the hour fits them.

    If `tolerant`, it fits whenever the scorer would pass a dispatch within those outputs.
    """
    low_mw, high_mw, excess_mw = _ranges(*pack(scenario.system), online.astype(np.float64))
    unit_mw, balance_mw = (UNIT_TOLERANCE_MW, BALANCE_TOLERANCE_MW + 1e-9) if tolerant else (SLACK_MW, SLACK_MW)
    fits = (excess_mw <= unit_mw) & (high_mw.sum(axis=1) >= scenario.net_demand_mw[hour] - balance_mw)
    return low_mw, high_mw, fits & (low_mw.sum(axis=1) <= scenario.most_generation_mw[hour] + balance_mw)


def fill(scenario: Scenario, hour: Ints, low_mw: Floats, high_mw: Floats, curves: Curves, price: Floats) -> Floats:
    """Each row's dispatch at least fuel cost plus `price` times its curves."""
    rise = np.diff(curves.slope, axis=-1, prepend=0.0)
    fall_mw = -np.diff(curves.intercept_mw, axis=-1, prepend=0.0)
    kink_mw = np.maximum.accumulate(np.divide(fall_mw, rise, out=np.zeros_like(rise), where=rise > 1e-6), axis=-1)
    units = pack(scenario.system).units
    return _fill(units, low_mw, high_mw, kink_mw, rise * price[:, None], scenario.net_demand_mw[hour])


@kernel
def _ranges(units: Records, grid: Records, online: Floats) -> tuple[Floats, Floats, Floats]:
    low_mw, high_mw, excess_mw = np.empty(online.shape), np.empty(online.shape), np.empty(len(online))
    for row in range(len(online)):
        excess_mw[row] = output_range(units, grid, online[row], excess_mw[:0], low_mw[row], high_mw[row])
    return low_mw, high_mw, excess_mw


@kernel
def _fill(
    units: Records, low_mw: Floats, high_mw: Floats, kink_mw: Floats, surcharge_eur: Floats, total_mw: Floats
) -> Floats:
    dispatch_mw = np.empty(low_mw.shape)
    for row in range(len(low_mw)):
        merit_order(units, low_mw[row], high_mw[row], kink_mw[row], surcharge_eur[row], total_mw[row], dispatch_mw[row])
    return dispatch_mw


@kernel
def _raise_floors(
    low_mw: Floats,
    high_mw: Floats,
    capacity_mw: Floats,
    slope: Floats,
    intercept_mw: Floats,
    least_mw: Floats,
    most_mw: Floats,
) -> Bools:
    """Raise `low_mw` until each outage's estimate covers what its survivors lack; say where that can be done.

    Higher floors may force more generation, with wind curtailed, and that raises the floors again.
    """
    secure = np.zeros(len(low_mw), np.bool_)
    for row in range(len(low_mw)):
        generation_mw = least_mw[row]
        for _ in range(_MAX_ROUNDS):
            floors_mw, in_range = 0.0, True
            for i in range(low_mw.shape[1]):
                lack_mw = generation_mw - capacity_mw[row, i]
                if high_mw[row, i] > 0 and lack_mw > SLACK_MW:
                    floor_mw = np.inf
                    for k in range(slope.shape[2]):
                        floor_mw = min(floor_mw, (lack_mw - intercept_mw[row, i, k]) / max(slope[row, i, k], 1e-12))
                    in_range &= floor_mw <= high_mw[row, i] + SLACK_MW
                    low_mw[row, i] = min(max(low_mw[row, i], floor_mw), high_mw[row, i])
                floors_mw += low_mw[row, i]
            if not in_range or floors_mw > most_mw[row] + SLACK_MW:
                break
            if floors_mw <= generation_mw + 1e-10:
                secure[row] = True
                break
            generation_mw = floors_mw
    return secure
