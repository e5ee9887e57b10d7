"""`tobit-headroom`: our safe estimate of UFLS that sees headroom is priced, in the place of any constraint on reserve.

The estimate never exceeds optimal UFLS. It is the largest of a few "planes", the last of which is the steady state.
With h_i the headroom of survivor i, each plane of an event is

    loss - Σ_i min(free_i, pinned_i + h_i) - offset - room of batteries and plants - pumping that the relays drop

A unit's credit is `free` if its governor has all the headroom that it can use, and `pinned` if it gives inertia alone.
"""

from dataclasses import dataclass

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.headroom_lp import share_among_equal_units, solve_dispatch_lps
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.solver.dispatch.ranges import BatteryRanges
from fcuc_bench.baselines.solver.dispatch.rule_lp import formulation_from_rule
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Expr
from fcuc_bench.baselines.solver.problem import (
    DispatchedCommitments,
    DispatchRequest,
    DispatchResult,
    Evaluation,
    Formulation,
    PricedCommitments,
    Problem,
)
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.scoring.score import Ledger, schedule_levels_mwh


def headroom_formulation(estimator: HeadroomTobit) -> Formulation:
    """Return the formulation that prices this estimate. It has a fast path where only units trip."""

    def rule(hour: Hour) -> None:
        hour.shed(add_headroom_estimate(hour, estimator))

    note = estimator.coverage.partition(" It is safe")[0] if estimator.is_fall_back else ""
    if estimator.system.has_other_events:
        return formulation_from_rule(rule, "tobit-headroom", note)
    return Formulation(rule=rule, dispatcher=HeadroomLp(estimator), note=note)


def add_headroom_estimate(hour: Hour, estimator: HeadroomTobit, spare_mw: float = 0.0) -> Expr:
    """Return a new variable for each event that is at least every plane. Pricing it makes it equal to the estimate.

    The survivors must have `spare_mw` more than the steady state needs.
    """
    events = hour.events
    ufls_mw = hour.variables(len(events), name="estimate")
    free_mw, pinned_mw = estimator.credits_mw()
    # By plane, with axes that broadcast against the hours and events.
    offsets_mw = estimator.offsets_mw(np.atleast_1d(hour.demand_mw)).T.reshape(-1, *np.shape(hour.demand_mw), 1)
    loss_shares = estimator.loss_shares(hour.problem.scenario.series_mw[hour.index])
    for k, loss_share in enumerate(loss_shares):
        credit_mw = _survivors_credit_mw(hour, free_mw[k], pinned_mw[k])
        is_steady_state = k == len(loss_shares) - 1
        lost_mw = loss_share * events.loss_mw + (spare_mw if is_steady_state else 0.0) * events.happens
        room_mw = estimator.per_room[k] * events.battery_room_mw + events.plant_room_mw + events.pumping_mw
        plane_mw = lost_mw - credit_mw - offsets_mw[k] - room_mw
        hour.require(ufls_mw >= plane_mw, where=loss_share > 0, name="headroom_estimate")
    return ufls_mw


def _survivors_credit_mw(hour: Hour, free_mw: Floats, pinned_mw: Floats) -> Expr:
    """Return, by event, an expression that can be at most the survivors' sum of min(free, pinned + headroom)."""
    system = hour.system
    headroom_mw = system.p_max_mw * hour.on - hour.output_mw
    if_pinned_mw = pinned_mw * hour.on + headroom_mw
    always_free = pinned_mw >= free_mw
    always_pinned = ~always_free & (pinned_mw + (system.p_max_mw - system.p_min_mw) <= free_mw)
    # Only a unit whose credit has a kink within its range needs a variable.
    kinked = ~always_free & ~always_pinned
    credit_mw = hour.variables(len(free_mw), free_mw * kinked, name="credit")
    hour.require(credit_mw <= free_mw * hour.on, where=kinked, name="credit_free")
    hour.require(credit_mw <= if_pinned_mw, where=kinked, name="credit_pinned")
    credit_mw += always_free * free_mw * hour.on + always_pinned * if_pinned_mw
    tripped_mw = (credit_mw[..., None, :] * ~hour.events.survives).sum(-1).compressed()
    return hour.model.add_sum_variable("online", credit_mw.sum(-1))[..., None] - tripped_mw


@dataclass(frozen=True)
class HeadroomLp:
    """The fast path: a dispatcher whose kernel solves each commitment's linear program, as it knows their shape.

    Row r of `online` is a commitment for hour `hour[r]`.
    """

    estimator: HeadroomTobit

    def price(self, problem: Problem, hour: Ints, online: Bools) -> PricedCommitments:
        """Return each commitment's exact cost and dispatch, with the batteries idle."""
        scenario = problem.scenario
        priced = MeritOrder().price(problem, hour, online)
        feasible = np.flatnonzero(np.isfinite(priced.cost_eur))
        room_mw = np.full(len(hour), scenario.idle_room_mw.sum())
        request = DispatchRequest(hour, priced.floor_mw, priced.cap_mw, scenario.net_demand_mw[hour], room_mw)
        result = self.dispatch_at(problem, request.take(feasible), exact=True)
        priced.cost_eur[feasible] = result.cost_eur
        priced.dispatch_mw[feasible] = result.dispatch_mw
        return priced

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> DispatchedCommitments:
        """Return each commitment's best dispatch and its cost, which `price` has found already."""
        priced = self.price(problem, hour, online)
        return DispatchedCommitments(priced.dispatch_mw, priced.cost_eur)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        """Return a schedule's operation cost plus the price of the estimator's own answer for it."""
        scenario = problem.scenario
        level_mwh = schedule_levels_mwh(scenario, schedule_mw)[:-1]
        ufls_mw = self.estimator.estimate(schedule_mw, scenario.demand_mw, level_mwh=level_mwh)
        return problem.evaluate_estimate(ledger, ufls_mw[:, scenario.system.unit_columns])

    def battery_ranges(self, problem: Problem, hour: Ints, online: Bools) -> BatteryRanges:
        """Return the ranges of the units and of a battery that moves. A price narrows none of them."""
        return problem.ranges_beside_battery(hour, online)

    def dispatch_at(self, problem: Problem, request: DispatchRequest, exact: bool) -> DispatchResult:
        """Return the least cost at each requested generation and battery room. Equal units share equally."""
        result = solve_dispatch_lps(problem.scenario, request, problem.unit_prices, self.estimator)
        return result._replace(dispatch_mw=share_among_equal_units(problem.scenario, result.dispatch_mw))
