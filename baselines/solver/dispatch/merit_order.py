"""Dispatch by merit order: the fast path for formulations whose dispatch needs no solver.

Once the commitment is fixed, such a formulation only narrows each unit's range of output, and estimates the UFLS
after each unit's outage by a convex curve of that unit's output. Loading the cheapest MW first is then optimal.

The functions here take a batch of commitments: row r of `online`, (rows, units), is a commitment for hour `hour[r]`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.headroom_lp import solve_dispatch_lps
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, BatteryRanges, Curves, merit_order_dispatch, no_curves
from fcuc_bench.baselines.solver.problem import (
    RULE_TOLERANCE_MW,
    DispatchedCommitments,
    DispatchRequest,
    DispatchResult,
    Evaluation,
    PricedCommitments,
    Problem,
)
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import Ledger


class Narrowed(NamedTuple):
    """What a formulation leaves of each commitment: each unit's range of output, and its curve of estimated UFLS.

    `possible` is False for a commitment that cannot keep the formulation, whatever its ranges say.
    """

    low_mw: Floats
    high_mw: Floats
    curves: Curves
    possible: Bools

    @property
    def is_feasible(self) -> Bools:
        """True for each commitment that is possible and leaves every unit some output."""
        return np.asarray(self.possible & (self.low_mw <= self.high_mw + SLACK_MW).all(axis=1))


# narrow(problem, hour, online, low_mw, high_mw) applies a formulation to the given ranges. The result must be exact at
# the least generation that those ranges and the hour allow. It must exclude no dispatch with more, as a ramp may
# force that.
Narrow = Callable[[Problem, Ints, Bools, Floats, Floats], Narrowed]


def _keep_ranges(problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
    return Narrowed(low_mw, high_mw, no_curves(online), np.ones(len(hour), np.bool_))


@dataclass(frozen=True)
class MeritOrder:
    """A dispatcher for the formulation that `narrow` states. The default narrows nothing, so only fuel counts."""

    narrow: Narrow = _keep_ranges

    def price(self, problem: Problem, hour: Ints, online: Bools) -> PricedCommitments:
        """Return each commitment's exact cost, with its dispatch and ranges. The cost is infinite if it has none."""
        scenario = problem.scenario
        low_mw, high_mw, fits = problem.ranges(hour, online)
        priced = PricedCommitments(np.full(len(hour), np.inf), np.zeros(online.shape), low_mw, high_mw)
        hour = hour[fits]
        narrowed = self.narrow(problem, hour, online[fits], low_mw[fits], high_mw[fits])
        low_mw, high_mw, curves, _ = narrowed
        net_demand_mw = scenario.net_demand_mw[hour]
        feasible = narrowed.is_feasible
        feasible &= high_mw.sum(axis=1) >= net_demand_mw - SLACK_MW
        feasible &= low_mw.sum(axis=1) <= scenario.most_generation_mw[hour] + SLACK_MW
        dispatch_mw = merit_order_dispatch(scenario, net_demand_mw, low_mw, high_mw, curves, problem.unit_prices)
        running_eur = running_costs_eur(pack(scenario.system).units, dispatch_mw)
        ufls_eur = curves.evaluate(dispatch_mw) @ problem.unit_prices
        priced.cost_eur[fits] = np.where(feasible, running_eur + ufls_eur, np.inf)
        priced.dispatch_mw[fits] = dispatch_mw
        priced.floor_mw[fits] = low_mw
        priced.cap_mw[fits] = high_mw
        return priced

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> DispatchedCommitments:
        """Return each commitment's best dispatch and its cost, which `price` has found already."""
        priced = self.price(problem, hour, online)
        return DispatchedCommitments(priced.dispatch_mw, priced.cost_eur)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        """Return a schedule's operation cost, from the scorer's `ledger`, plus the cost of its estimated UFLS.

        That is infinite if it breaks the formulation: if narrowing leaves nothing of a tiny range around its outputs.
        """
        output_mw = np.ascontiguousarray(schedule_mw[:, problem.scenario.system.unit_columns])
        online = output_mw > 0
        tolerance_mw = RULE_TOLERANCE_MW * online
        hour = np.arange(len(online))
        narrowed = self.narrow(problem, hour, online, output_mw - tolerance_mw, output_mw + tolerance_mw)
        if not narrowed.is_feasible.all():
            return Evaluation(np.inf)
        return problem.evaluate_estimate(ledger, narrowed.curves.evaluate(output_mw))

    def battery_ranges(self, problem: Problem, hour: Ints, online: Bools) -> BatteryRanges:
        """Return each unit's range, and the range of their total, when a battery may charge or discharge beside them.

        This and `dispatch_at` ignore `narrow`.
        """
        return problem.ranges_beside_battery(hour, online)

    def dispatch_at(self, problem: Problem, request: DispatchRequest, exact: bool) -> DispatchResult:
        """Return the least fuel cost at each requested generation, how it rises with a MW more, and the dispatch.

        A linear program gives that slope. The merit order gives the dispatch, as it breaks ties in the documented way.
        The result is always exact, even where the caller would accept a lower bound (`exact` is False).
        """
        scenario = problem.scenario
        prices = problem.unit_prices
        curves = no_curves(request.high_mw > 0)
        dispatch_mw = merit_order_dispatch(
            scenario, request.generation_mw, request.low_mw, request.high_mw, curves, prices
        )
        return solve_dispatch_lps(scenario, request, prices)._replace(dispatch_mw=dispatch_mw)
