"""Dispatch by merit order, for rules that only narrow each unit's range and put a convex price on its output."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.headroom_lp import solve_lps
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, BatteryRanges, Curves, fill, no_curves
from fcuc_bench.baselines.solver.problem import Dispatched, DispatchRequest, DispatchResult, Evaluation, Priced, Problem
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import Ledger


class Narrowed(NamedTuple):
    """A rule as it bears on fixed commitments, a row each: each unit's range, its estimate, and whether it will do."""

    low_mw: Floats
    high_mw: Floats
    curves: Curves
    possible: Bools


# From the hours, commitments and ranges before the rule. The result must hold at any generation that the hour
# allows, since a ramp may force more than is needed.
Narrow = Callable[[Problem, Ints, Bools, Floats, Floats], Narrowed]
# From a schedule to its estimate by hour and lost unit, and by how much it breaks the rule.
Check = Callable[[Problem, Floats], tuple[Floats, Floats]]


def _as_they_are(problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
    return Narrowed(low_mw, high_mw, no_curves(online), np.ones(len(hour), np.bool_))


def _no_rule(problem: Problem, schedule_mw: Floats) -> tuple[Floats, Floats]:
    return (nothing_mw := 0 * schedule_mw[:, problem.scenario.system.unit_columns]), nothing_mw


@dataclass(frozen=True)
class MeritOrder:
    """As it stands, it is for no rule at all. Beside a battery, the units may make `firm_mw` more than its room."""

    narrow: Narrow = _as_they_are
    check: Check = _no_rule
    firm_mw: Callable[[Problem, Ints, Bools], Floats] | None = None

    def price(self, problem: Problem, hour: Ints, online: Bools) -> Priced:
        scenario, prices = problem.scenario, problem.unit_prices
        low_mw, high_mw, fits = problem.ranges(hour, online)
        priced = Priced(np.full(len(hour), np.inf), np.zeros(online.shape), low_mw, high_mw)
        hour = hour[fits]
        low_mw, high_mw, curves, possible = self.narrow(problem, hour, online[fits], low_mw[fits], high_mw[fits])
        possible = possible & (low_mw <= high_mw + SLACK_MW).all(axis=1)
        possible &= high_mw.sum(axis=1) >= scenario.net_demand_mw[hour] - SLACK_MW
        possible &= low_mw.sum(axis=1) <= scenario.most_generation_mw[hour] + SLACK_MW
        dispatch_mw = fill(scenario, scenario.net_demand_mw[hour], low_mw, high_mw, curves, prices)
        cost_eur = running_costs_eur(pack(scenario.system).units, dispatch_mw)
        priced.cost_eur[fits] = np.where(possible, cost_eur + curves.at(dispatch_mw) @ prices, np.inf)
        priced.dispatch_mw[fits] = dispatch_mw
        priced.floor_mw[fits] = low_mw
        priced.cap_mw[fits] = high_mw
        return priced

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        priced = self.price(problem, hour, online)
        return Dispatched(priced.dispatch_mw, priced.cost_eur)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        return problem.planned(ledger, *self.check(problem, schedule_mw))

    def battery_ranges(self, problem: Problem, hour: Ints, online: Bools) -> BatteryRanges:
        ranges = problem.ranges_beside_battery(hour, online)
        return ranges._replace(firm_mw=self.firm_mw(problem, hour, online)) if self.firm_mw else ranges

    def dispatch_at(self, problem: Problem, request: DispatchRequest, exact: bool) -> DispatchResult:
        """The merit order gives the dispatch, since it breaks ties in the documented way."""
        scenario, prices, curves = problem.scenario, problem.unit_prices, no_curves(request.high_mw > 0)
        dispatch_mw = fill(scenario, request.generation_mw, request.low_mw, request.high_mw, curves, prices)
        return solve_lps(scenario, request, prices)._replace(dispatch_mw=dispatch_mw)
