"""The oracles' dispatcher: the simulator of optimal UFLS is in the loop."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from fcuc_bench.baselines.dispatch.curves import Curves
from fcuc_bench.baselines.dispatch.ranges import BatteryRanges, fill, output_ranges, survivor_capacity_mw
from fcuc_bench.baselines.oracles.battery_cuts import dispatch_beside_battery
from fcuc_bench.baselines.oracles.simulator_cuts import dispatch_by_cuts
from fcuc_bench.baselines.problem import Dispatched, DispatchRequest, DispatchResult, Evaluation, Priced, Problem
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.estimation.library import load_estimator
from fcuc_bench.frequency import as_hours, relief_mw
from fcuc_bench.kernels.hour import OPERATION
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import Ledger, hour_cost_eur, least_ufls_of
from fcuc_bench.shedding.optimal import optimal_mw, unavoidable_mw
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.support.clock import untimed
from fcuc_bench.support.files import home
from fcuc_bench.system import System

# Cutting planes approach a limit from outside, so a plan that may never shed aims this far inside it.
PREVENTIVE_MARGIN_MW = 0.002


@dataclass(frozen=True)
class Simulated:
    """The score; or if `preventive`, operation cost among the schedules that never shed."""

    preventive: bool = False

    def price(self, problem: Problem, hour: Ints, online: Bools) -> Priced:
        scenario = problem.scenario
        low_mw, high_mw, fits = output_ranges(scenario, hour, online, tolerant=not self.preventive)
        priced = Priced(np.full(len(hour), np.inf), np.zeros(online.shape), low_mw, high_mw)
        hour, low_mw, high_mw = hour[fits], low_mw[fits], high_mw[fits]
        curves = self.least_ufls(scenario, hour, online[fits], low_mw, high_mw)
        dispatch_mw = fill(scenario, scenario.net_demand_mw[hour], low_mw, high_mw, curves, problem.unit_prices)
        priced.cost_eur[fits] = self.cost_eur(problem, dispatch_mw, curves.at(dispatch_mw))
        return priced

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        return dispatch_by_cuts(self, problem, hour, online, budget)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        if not self.preventive:
            return Evaluation(ledger.total_eur, float(ledger.ufls_mw.sum()))
        ufls_mw = float(least_ufls_of(problem.scenario, schedule_mw).sum())
        return Evaluation(np.inf if ufls_mw else float(ledger.cost_eur[:, OPERATION].sum()), ufls_mw)

    def battery_ranges(self, problem: Problem, hour: Ints, online: Bools) -> BatteryRanges:
        return problem.ranges_beside_battery(hour, online)

    def dispatch_at(self, problem: Problem, request: DispatchRequest, exact: bool) -> DispatchResult:
        return dispatch_beside_battery(problem, safe_estimator(problem.scenario.system), request, exact)

    @property
    def margin_mw(self) -> float:
        return PREVENTIVE_MARGIN_MW if self.preventive else 0.0

    def least_ufls(self, scenario: Scenario, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Curves:
        """No unit's outage sheds less than its survivors lack in capacity, or than its unavoidable UFLS."""
        system, demand_mw = scenario.system, scenario.demand_mw[hour]
        generation_mw = scenario.net_demand_mw[hour].clip(low_mw.sum(axis=1), high_mw.sum(axis=1))
        lack_mw = (generation_mw - relief_mw(system, demand_mw))[:, None] - survivor_capacity_mw(scenario, online)
        beyond_mw = high_mw + online * 2 * self.margin_mw
        shed_mw = unavoidable_mw(system, *as_hours(system, beyond_mw, demand_mw, scenario.first_level_mwh))
        critical_mw = beyond_mw - system.events.of_units(shed_mw)
        intercept_mw = np.stack([(lack_mw + self.margin_mw).clip(0), self.margin_mw - critical_mw], axis=-1)
        return Curves(np.zeros_like(intercept_mw) + np.array([0.0, 1.0]), intercept_mw * online[..., None])

    def cost_eur(self, problem: Problem, dispatch_mw: Floats, ufls_mw: Floats) -> Floats:
        """The UFLS is by event, or only for the units' own."""
        if self.preventive:
            running_eur = hour_cost_eur(problem.scenario.system, dispatch_mw, 0 * ufls_mw)
            return np.where(ufls_mw.sum(axis=1) > 1e-5, np.inf, running_eur)
        return hour_cost_eur(problem.scenario.system, dispatch_mw, ufls_mw)

    def simulated_cost_eur(self, problem: Problem, hour: Ints, dispatch_mw: Floats) -> Floats:
        scenario = problem.scenario
        hours = as_hours(scenario.system, dispatch_mw, scenario.demand_mw[hour], scenario.first_level_mwh)
        return self.cost_eur(problem, dispatch_mw, optimal_mw(scenario.system, *hours))


def safe_estimator(system: System) -> HeadroomTobit:
    return _safe_estimator(system, home())


@lru_cache(maxsize=16)
def _safe_estimator(system: System, _home: Path) -> HeadroomTobit:
    with untimed():
        estimator = load_estimator(system, "headroom")
    assert isinstance(estimator, HeadroomTobit)
    return estimator
