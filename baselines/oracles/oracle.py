"""`oracle`: the schedule with the least score, found with the simulator in the loop, and a lower bound on that score.

Under optimal UFLS, a fixed commitment's shedding is convex in its dispatch, so tangents of the simulator lead to the
best dispatch and bound it from below. This file builds a search over commitments on that. Where tangents do not apply,
as under the relays, `stepped.py` anneals instead.
"""

import dataclasses
from functools import partial
from typing import cast

import numpy as np

from fcuc_bench.baselines.constraints.generation import cost_floor_eur
from fcuc_bench.baselines.formulations.tobit_headroom import headroom_formulation
from fcuc_bench.baselines.oracles.bounds import (
    bound_note,
    checked_solution,
    has_tangents,
    is_small_fleet,
    lasting_scenario,
    tangents_prove_bound,
)
from fcuc_bench.baselines.oracles.outer_approximation import add_safe_ufls, search_by_tangents
from fcuc_bench.baselines.oracles.simulated import SimulatorDispatcher, safe_estimator
from fcuc_bench.baselines.oracles.stepped import solve_stepped
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import Incumbent, Solution
from fcuc_bench.baselines.solver.problem import Formulation, Problem
from fcuc_bench.baselines.solver.router import (
    ENUMERATION_SHARE,
    enumerate_commitments,
    enumeration_suffices,
    explain_infeasible,
    is_enumerable,
    is_finished,
    polish,
)
from fcuc_bench.baselines.solver.search.battery import search_battery, without_ramps
from fcuc_bench.baselines.solver.search.commitments import choose_commitments, price_all
from fcuc_bench.baselines.solver.search.enumeration import SearchResult
from fcuc_bench.estimation.probes import clipping_can_help
from fcuc_bench.model import Scenario
from fcuc_bench.scenarios.priority_list import priority_schedule

_TIGHTEST_GAP = 1e-5
# A bound that gives a store unlimited energy cannot close, so the slow stages are skipped once it is this near.
_LASTING_GAP = 2e-3
# The preventive problem prices a MW of UFLS at this many times the most expensive MW of generation.
_PREVENTIVE_PRICE_FACTOR = 1e3


def solve(scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    """Return the best schedule that the oracle finds for a day, with its bound."""
    if not has_tangents(scenario.system):
        return solve_stepped(scenario, settings.seed, budget)
    problem = oracle_problem(scenario)
    return oracle_solution(problem, search_oracle(problem, budget), budget)


def oracle_problem(scenario: Scenario, preventive: bool = False) -> Problem:
    """Return the problem of the least score, or if `preventive`, of the least operation cost with no shedding."""
    system = scenario.system
    dispatcher = SimulatorDispatcher(preventive)
    formulation = Formulation(
        rule=partial(add_safe_ufls, dispatcher),
        dispatcher=dispatcher,
        infeasible_reason="every set of units has an outage that needs load shedding, however it is dispatched",
        sees_events=True,
    )
    if not preventive:
        return Problem(scenario, formulation, schedules_storage=system.can_shift)
    highest_eur_per_mw = max(unit.block_eur_per_mwh[-1] + unit.start_eur[-1] / unit.p_max_mw for unit in system.units)
    return Problem(scenario, formulation, ufls_eur_per_mw_h=_PREVENTIVE_PRICE_FACTOR * max(highest_eur_per_mw, 1.0))


def search_oracle(problem: Problem, budget: Budget) -> SearchResult:
    """Search an `oracle_problem`. Return the best schedule and its unchecked bound, and the last commitment tried."""
    scenario = problem.scenario
    dispatcher = cast(SimulatorDispatcher, problem.formulation.dispatcher)
    budget = budget.no_tighter_than(_TIGHTEST_GAP)
    trusts_tangents = tangents_prove_bound(scenario)
    found = SearchResult(Incumbent(bound_eur=cost_floor_eur(scenario)))

    # If a store can run out, the same day with one that lasts is easier, and its bound holds here too.
    lasting_day = lasting_scenario(scenario)
    if lasting_day is not None:
        relaxed = search_oracle(oracle_problem(lasting_day, dispatcher.preventive), budget.share(0.5))
        found = relaxed._replace(best=found.best.merge(relaxed.best.rescored(problem.as_incumbent)))
        if is_finished(found.best, budget):
            return found

    needs_linking = not (enumeration_suffices(problem) and trusts_tangents)
    if is_enumerable(problem):
        enumerated = enumerate_commitments(problem, budget.share(ENUMERATION_SHARE if needs_linking else 1.0))
        best = enumerated.best
        if not trusts_tangents:
            best = dataclasses.replace(best, bound_eur=_bound_without_tangents_eur(problem, budget.share(0.3)))
        found = enumerated._replace(best=found.best.merge(best))
        if is_finished(found.best, budget):
            return found
        needs_linking |= problem.schedules_storage and found.best.schedule_mw is None

    best = found.best.merge(problem.as_incumbent(priority_schedule(scenario).schedule_mw))
    online = found.online
    if lasting_day is not None and best.is_within_gap(max(_LASTING_GAP, budget.gap)):
        return SearchResult(best, online)

    if needs_linking:
        budget.require_continuous()
        best, online = search_by_tangents(dispatcher, problem, budget, best, online)

    # Tangents that are not trusted may have cut off the best dispatch.
    if best.schedule_mw is not None and is_small_fleet(scenario) and not (trusts_tangents or problem.schedules_storage):
        cost_eur = partial(dispatcher.simulated_cost_eur, problem)
        best = best.merge(polish(problem, cost_eur, best.schedule_mw, budget, starts=6))
    return SearchResult(best, online)


def _bound_without_tangents_eur(problem: Problem, budget: Budget) -> float:
    """Return a lower bound that counts only the UFLS that each commitment is sure to need, convex or not."""
    scenario = problem.scenario
    if problem.schedules_storage:
        formulation = headroom_formulation(safe_estimator(scenario.system))
        return search_battery(Problem(without_ramps(scenario), formulation, schedules_storage=True), budget).bound_eur
    if clipping_can_help(scenario.system):
        # The optimistic costs assume that more headroom never raises UFLS, which fails on this system.
        return -np.inf
    commitments = price_all(scenario, problem.classes, problem.least_cost_eur)
    return choose_commitments(scenario, problem.classes, commitments, budget).bound_eur


def oracle_solution(problem: Problem, found: SearchResult, budget: Budget, note: str = "") -> Solution:
    """Return what `search_oracle` found as a `Solution`, which says what its bound assumes or why it is infeasible."""
    best = found.best
    if best.schedule_mw is not None:
        ufls_mw = problem.evaluate(best.schedule_mw).ufls_mw
        return checked_solution(problem.scenario, best, ufls_mw, f"{bound_note(problem.scenario)} {note}".strip())
    if best.bound_eur == np.inf:
        return best.solution(message=explain_infeasible(problem, found, budget, search_oracle))
    return best.solution()
