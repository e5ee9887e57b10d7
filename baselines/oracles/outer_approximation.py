"""The oracle for large fleets, and wherever ramps bind: the compact model with cuts on each outage's UFLS."""

import dataclasses

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.formulations.tobit_headroom import headroom_rows
from fcuc_bench.baselines.oracles.simulated import Simulated, dispatch_by_cuts, safe_estimator, tangents
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.backend import SolverResult, optimise
from fcuc_bench.baselines.solver.milp.cuts import cutting_planes
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import is_enumerable
from fcuc_bench.baselines.solver.search.compact import compact_model, hint_from
from fcuc_bench.estimation.library import shipped_estimate
from fcuc_bench.model import Scenario
from fcuc_bench.scoring.score import least_ufls_of, rooms_of

_BOUND_SHARE = 0.4
_BOUND_GAP = OPTIMAL_GAP / 5
_ROUNDS = 10_000
_MISSED_MW = 0.01
# A unit that is off joins in at this fraction, with half its range as headroom, to give it slopes too.
_TRACE = 0.02


def dispatch_commitment(simulated: Simulated, problem: Problem, online: Bools, budget: Budget) -> Floats:
    """The best dispatch of a day's commitment, with its ramps."""
    hour = np.arange(len(online))
    return dispatch_by_cuts(simulated, problem, hour, online, budget.at_least(5.0), ramps=True).dispatch_mw


def safe_floor(simulated: Simulated, hour: Hour) -> None:
    """The oracles' rule: rows that are sure to hold. Each event sheds at least the `headroom` estimate."""
    estimator = safe_estimator(hour.system)
    ufls_mw = headroom_rows(hour, estimator, simulated.margin_mw)
    if estimator.is_fall_back and (base := shipped_estimate(hour.system)):
        hour.require(ufls_mw >= headroom_rows(hour, base.estimator), where=base.covers, name="base_fleet")
    hour.shed(ufls_mw)


def search_by_tangents(
    simulated: Simulated, problem: Problem, budget: Budget, best: Incumbent, online: Bools | None
) -> tuple[Incumbent, Bools | None]:
    """The bound comes from the rule alone. Tangents across commitments then only guide the search.

    Also returns the last commitment tried.
    """
    scenario, is_small = problem.scenario, is_enumerable(problem)
    if scenario.system.ramps_can_bind and online is not None:
        best = best.merge(problem.candidate(dispatch_commitment(simulated, problem, online, budget)))
    for_bound = budget.no_tighter_than(_BOUND_GAP).gap
    budget = budget.share(0.8 if is_small else 1.0).no_tighter_than(OPTIMAL_GAP)
    model, fleet, ufls_mw, _ = compact_model(problem)
    seen: set[bytes] = set()

    def solve() -> SolverResult:
        nonlocal best
        own = budget.share(_BOUND_SHARE if not seen else 0.5 if budget.left_s > 10 else 0.9)
        own = own if seen else dataclasses.replace(own, gap=for_bound)
        result = optimise(model, own, hint_from(best, problem, model, fleet, own))
        best = best if seen else best.merge(Incumbent(bound_eur=result.bound))
        return result

    def cut(result: SolverResult) -> bool:
        nonlocal best, online
        if result.values is None or (picked := result[fleet.on] > 0.5).tobytes() in seen:
            return False
        seen.add((online := picked).tobytes())
        schedule_mw = dispatch_commitment(simulated, problem, picked, budget)
        best = best.merge(problem.candidate(schedule_mw))
        if best.within(budget.gap) or budget.left_s <= 0:
            return False
        _add_tangents(simulated, scenario, model, fleet, ufls_mw, fleet.schedule_mw(result.values), result[ufls_mw])
        _add_tangents(simulated, scenario, model, fleet, ufls_mw, schedule_mw, np.zeros(ufls_mw.shape))
        if simulated.preventive and best.schedule_mw is None:
            # Tangents alone close in slowly, so keep these units and add one in each hour that still sheds.
            model.add("kept", fleet.on >= 1, where=picked)
            model.add("one_more", (fleet.on * ~picked).sum(1) >= 1, where=shedding_hours(scenario, schedule_mw))
        return True

    cutting_planes(solve, cut, _ROUNDS)
    return best, online


def shedding_hours(scenario: Scenario, schedule_mw: Floats) -> Bools:
    return np.asarray(least_ufls_of(scenario, schedule_mw).any(axis=1))


def _add_tangents(
    simulated: Simulated,
    scenario: Scenario,
    model: Model,
    fleet: Fleet,
    ufls_mw: Expr,
    schedule_mw: Floats,
    planned_mw: Floats,
) -> None:
    """In each hour, cut at the event whose UFLS the plan misses most, and apply it to every event."""
    system, events = scenario.system, scenario.system.events
    missed_mw = least_ufls_of(scenario, schedule_mw) - planned_mw
    hour = np.flatnonzero(missed_mw.max(axis=1) > (0 if simulated.preventive else _MISSED_MW))
    if not len(hour):
        return
    room_mw, units_mw = rooms_of(scenario, schedule_mw)[hour], schedule_mw[hour, system.unit_columns]
    survivors = (units_mw > 0) & ~events.trips[missed_mw[hour].argmax(axis=1)]
    spare_mw = _TRACE * (system.p_max_mw - system.p_min_mw) / 2
    headroom_mw, demand_mw = np.where(survivors, system.p_max_mw - units_mw, spare_mw), scenario.demand_mw[hour]
    planes = tangents(system, np.where(survivors, 1.0, _TRACE), headroom_mw, room_mw, demand_mw, joint=True)
    on, output_mw = fleet.on[hour], fleet.output_mw[hour]
    helps_mw = planes.per_copy_mw * on + planes.per_headroom * (system.p_max_mw * on - output_mw)
    rest_mw = planes.constant_mw.clip(0) + (planes.per_room * fleet.batteries.room_mw[hour]).sum(1)
    critical_mw = model.short("help", helps_mw.sum(1)) + rest_mw
    # What a unit would have given is lost with it.
    gone_mw = ((output_mw + simulated.margin_mw * on + helps_mw)[:, None] * events.trips).sum(-1).compressed()
    of_demand_mw = np.multiply.outer(demand_mw, events.infeed_share) + simulated.margin_mw * (events.infeed_share > 0)
    model.add("tangent", ufls_mw[hour] >= gone_mw + of_demand_mw - critical_mw[:, None])
