"""What the oracle and the preventive method minimise, and what is known of it before any search."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from fcuc_bench.baselines.mip.curves import Curves
from fcuc_bench.baselines.mip.ranges import fill, output_ranges, survivor_capacity_mw
from fcuc_bench.baselines.mip.refinement import Refined
from fcuc_bench.baselines.mip.symmetry import first_runs_first
from fcuc_bench.baselines.oracles.cuts import refine
from fcuc_bench.baselines.settings import Search
from fcuc_bench.baselines.solution import DECIMALS, Best
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.estimation.library import load_estimator
from fcuc_bench.frequency import relief_mw, ufls_of
from fcuc_bench.kernels.hour import running_costs_eur
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import keep_ledger
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.support.clock import untimed
from fcuc_bench.support.files import home
from fcuc_bench.system import System

# Cutting planes approach a limit from outside, so a plan that may never shed aims this far inside it.
PREVENTIVE_MARGIN_MW = 0.002
_PREVENTIVE_PRICE_FACTOR = 1e3


@dataclass(frozen=True, eq=False)
class Target:
    """The score; or if `preventive`, operation cost among the schedules that never shed."""

    scenario: Scenario
    preventive: bool = False

    @property
    def shifts(self) -> bool:
        """Whether the batteries move. All that is said below of fixed sets is for idle ones."""
        return self.scenario.system.can_shift and not self.preventive

    @property
    def safe_estimator(self) -> HeadroomTobit:
        return _safe_estimator(self.scenario.system, home())

    @property
    def margin_mw(self) -> float:
        return PREVENTIVE_MARGIN_MW if self.preventive else 0.0

    @property
    def ufls_eur_per_mw_h(self) -> Floats:
        system = self.scenario.system
        if not self.preventive:
            return system.ufls_eur_per_mw_h()
        dearest_eur = max(unit.block_eur_per_mwh[-1] + unit.start_eur[-1] / unit.p_max_mw for unit in system.units)
        return np.full(len(system.units), _PREVENTIVE_PRICE_FACTOR * max(dearest_eur, 1.0))

    def least_ufls(self, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Curves:
        """No outage sheds less than its survivors lack in capacity, or than its unavoidable UFLS."""
        scenario = self.scenario
        generation_mw = scenario.net_demand_mw[hour].clip(low_mw.sum(axis=1), high_mw.sum(axis=1))
        lack_mw = (generation_mw - relief_mw(scenario.system, scenario.demand_mw[hour]))[
            :, None
        ] - survivor_capacity_mw(scenario, online)
        beyond_mw = high_mw + online * 2 * self.margin_mw
        critical_mw = beyond_mw - ufls_of(
            scenario.system, beyond_mw, scenario.demand_mw[hour], scenario.first_level_mwh, limited=False
        )
        intercept_mw = np.stack([(lack_mw + self.margin_mw).clip(0), self.margin_mw - critical_mw], axis=-1)
        return Curves(np.zeros_like(intercept_mw) + np.array([0.0, 1.0]), intercept_mw * online[..., None])

    def least_cost_eur(self, hour: Ints, online: Bools) -> Floats:
        """A lower bound on the cost of each row's set in its hour."""
        low_mw, high_mw, fits = output_ranges(self.scenario, hour, online, tolerant=not self.preventive)
        hour, low_mw, high_mw = hour[fits], low_mw[fits], high_mw[fits]
        curves = self.least_ufls(hour, online[fits], low_mw, high_mw)
        dispatch_mw = fill(
            self.scenario, self.scenario.net_demand_mw[hour], low_mw, high_mw, curves, self.ufls_eur_per_mw_h
        )
        cost_eur = np.full(len(online), np.inf)
        cost_eur[fits] = self.cost_eur(dispatch_mw, curves.at(dispatch_mw))
        return cost_eur

    def refine(self, hour: Ints, online: Bools, search: Search) -> Refined:
        return refine(self, hour, online, search)

    def cost_eur(self, dispatch_mw: Floats, ufls_mw: Floats) -> Floats:
        running_eur = running_costs_eur(pack(self.scenario.system).units, np.ascontiguousarray(dispatch_mw))
        if self.preventive:
            return np.where(ufls_mw.sum(axis=1) > 1e-5, np.inf, running_eur)
        return np.asarray(running_eur + ufls_mw @ self.ufls_eur_per_mw_h)

    def simulated_cost_eur(self, hour: Ints, dispatch_mw: Floats) -> Floats:
        scenario = self.scenario
        ufls_mw = ufls_of(scenario.system, dispatch_mw, scenario.demand_mw[hour], scenario.first_level_mwh)
        return self.cost_eur(dispatch_mw, ufls_mw)

    def candidate(self, schedule_mw: Floats) -> Best:
        schedule_mw = first_runs_first(self.scenario, schedule_mw.round(DECIMALS))
        ledger = keep_ledger(self.scenario, schedule_mw)
        allowed = ledger.clean and not (self.preventive and ledger.ufls_mw.any())
        return Best(schedule_mw, ledger.total_eur) if allowed else Best()


@lru_cache(maxsize=16)
def _safe_estimator(system: System, _home: Path) -> HeadroomTobit:
    with untimed():
        estimator = load_estimator(system, "headroom")
    assert isinstance(estimator, HeadroomTobit)
    return estimator
