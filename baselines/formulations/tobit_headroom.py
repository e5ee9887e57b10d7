"""`tobit-headroom`: the safe estimate that sees headroom is priced, in the place of any rule on reserve."""

from dataclasses import dataclass

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.headroom_lp import shared_equally, solve_lps
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.solver.dispatch.ranges import BatteryRanges
from fcuc_bench.baselines.solver.dispatch.rule_lp import from_rule
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Expr
from fcuc_bench.baselines.solver.problem import (
    Dispatched,
    DispatchRequest,
    DispatchResult,
    Evaluation,
    Formulation,
    Priced,
    Problem,
)
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.scoring.score import Ledger, levels_of


def priced_headroom(estimator: HeadroomTobit) -> Formulation:
    def rule(hour: Hour) -> None:
        hour.shed(headroom_rows(hour, estimator))

    note = estimator.coverage.partition(" It is safe")[0] if estimator.is_fall_back else ""
    if estimator.system.has_other_events:
        return from_rule(rule, "tobit-headroom", note)
    return Formulation(rule=rule, dispatcher=HeadroomLp(estimator), note=note)


@dataclass(frozen=True)
class HeadroomLp:
    """The speed-up: a kernel that knows the shape of these rows, where only units trip."""

    estimator: HeadroomTobit

    def price(self, problem: Problem, hour: Ints, online: Bools) -> Priced:
        priced, scenario = MeritOrder().price(problem, hour, online), problem.scenario
        rows = np.flatnonzero(np.isfinite(priced.cost_eur))
        room_mw = np.full(len(hour), scenario.idle_room_mw.sum())
        request = DispatchRequest(hour, priced.floor_mw, priced.cap_mw, scenario.net_demand_mw[hour], room_mw)
        result = self.dispatch_at(problem, request.take(rows), exact=True)
        priced.cost_eur[rows], priced.dispatch_mw[rows] = result.cost_eur, result.dispatch_mw
        return priced

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        priced = self.price(problem, hour, online)
        return Dispatched(priced.dispatch_mw, priced.cost_eur)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        scenario = problem.scenario
        level_mwh = levels_of(scenario, schedule_mw)[:-1]
        ufls_mw = self.estimator.estimate(schedule_mw, scenario.demand_mw, level_mwh=level_mwh)
        return problem.planned(ledger, ufls_mw[:, scenario.system.unit_columns])

    def battery_ranges(self, problem: Problem, hour: Ints, online: Bools) -> BatteryRanges:
        return problem.ranges_beside_battery(hour, online)

    def dispatch_at(self, problem: Problem, request: DispatchRequest, exact: bool) -> DispatchResult:
        result = solve_lps(problem.scenario, request, problem.unit_prices, self.estimator)
        return result._replace(dispatch_mw=shared_equally(problem.scenario, result.dispatch_mw))


def headroom_rows(hour: Hour, estimator: HeadroomTobit, spare_mw: float = 0.0) -> Expr:
    """A variable for each event that is at least the estimate. Whoever pays for it makes the two equal.

    The survivors must have `spare_mw` more than the steady state needs.
    """
    system, events = hour.system, hour.events
    ufls_mw = hour.variables(len(events), name="estimate")
    headroom_mw = system.p_max_mw * hour.on - hour.output_mw
    range_mw = system.p_max_mw - system.p_min_mw
    offsets_mw = estimator.offsets_mw(np.atleast_1d(hour.demand_mw)).T.reshape(-1, *np.shape(hour.demand_mw), 1)
    shares = estimator.loss_shares(hour.problem.scenario.series_mw[hour.index])
    for k, (free_mw, pinned_mw) in enumerate(zip(*estimator.credits_mw(), strict=True)):
        # Only a unit whose credit has a kink within its range needs a variable.
        never_pinned, never_free = pinned_mw >= free_mw, pinned_mw + range_mw <= free_mw
        kinked, when_pinned_mw = ~never_pinned & ~never_free, pinned_mw * hour.on + headroom_mw
        credit_mw = hour.variables(len(free_mw), free_mw * kinked, name="credit")
        hour.require(credit_mw <= free_mw * hour.on, where=kinked, name="credit_free")
        hour.require(credit_mw <= when_pinned_mw, where=kinked, name="credit_pinned")
        credit_mw += never_pinned * free_mw * hour.on + (never_free & ~never_pinned) * when_pinned_mw
        tripped_mw = (credit_mw[..., None, :] * ~events.survives).sum(-1).compressed()
        credit_mw = hour.model.short("online", credit_mw.sum(-1))[..., None] - tripped_mw
        lost_mw = shares[k] * events.loss_mw + spare_mw * (k == len(shares) - 1) * events.happens
        room_mw = estimator.per_room[k] * events.battery_room_mw + events.plant_room_mw + events.pumping_mw
        hour.require(
            ufls_mw >= lost_mw - credit_mw - offsets_mw[k] - room_mw, where=shares[k] > 0, name="headroom_estimate"
        )
    return ufls_mw
