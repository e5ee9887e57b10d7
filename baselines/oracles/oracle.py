"""`oracle`: the least score over commitment and dispatch."""

from functools import partial

import numpy as np

from fcuc_bench.baselines.formulations.tobit_headroom import priced_headroom
from fcuc_bench.baselines.oracles.bounds import (
    bound_note,
    checked_solution,
    has_tangents,
    is_small,
    lasting_scenario,
    tangents_bound,
)
from fcuc_bench.baselines.oracles.outer_approximation import safe_floor, search_by_tangents
from fcuc_bench.baselines.oracles.simulated import Simulated, safe_estimator
from fcuc_bench.baselines.oracles.stepped import solve_stepped
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.baselines.solver.problem import Formulation, Polish, Problem, Relaxation
from fcuc_bench.baselines.solver.router import explain_infeasible, route
from fcuc_bench.baselines.solver.search.battery import search_battery, without_ramps
from fcuc_bench.baselines.solver.search.commitments import choose_commitments, price_all
from fcuc_bench.baselines.solver.search.enumeration import Outcome
from fcuc_bench.estimation.probes import clipping_can_help
from fcuc_bench.model import Scenario

_GAP = 1e-5
# A bound that gives a store unlimited energy cannot close, so the slow searches are spared once it is this near.
_LASTING_GAP = 2e-3
_PREVENTIVE_PRICE_FACTOR = 1e3


def solve(scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    if not has_tangents(scenario.system):
        return solve_stepped(scenario, settings.seed, budget)
    return conclude(problem := oracle_problem(scenario), search_oracle(problem, budget), budget)


def oracle_problem(scenario: Scenario, preventive: bool = False) -> Problem:
    simulated, system, trusted = Simulated(preventive), scenario.system, tangents_bound(scenario)
    schedules_storage = system.can_shift and not preventive
    dearest_eur = max(unit.block_eur_per_mwh[-1] + unit.start_eur[-1] / unit.p_max_mw for unit in system.units)

    def with_lasting(problem: Problem) -> Problem:
        return oracle_problem(lasting_scenario(problem.scenario) or problem.scenario, preventive)

    # Tangents that are not trusted may have cut off the best dispatch.
    polishes = is_small(scenario) and not trusted and not schedules_storage
    formulation = Formulation(
        rule=partial(safe_floor, simulated),
        dispatcher=simulated,
        unmet="every set of units has an outage that needs load shedding, however it is dispatched",
        sees_events=True,
        ufls_eur_per_mw_h=_PREVENTIVE_PRICE_FACTOR * max(dearest_eur, 1.0) if preventive else None,
        easier=Relaxation(with_lasting, share=0.5, enough_gap=_LASTING_GAP) if lasting_scenario(scenario) else None,
        proves=trusted,
        weak_bound=_floor_eur,
        own_search=partial(search_by_tangents, simulated),
        polish=Polish(simulated.simulated_cost_eur, starts=6) if polishes else None,
    )
    return Problem(scenario, formulation, schedules_storage=schedules_storage)


def search_oracle(problem: Problem, budget: Budget) -> Outcome:
    """The best schedule with the raw bound, the last commitment tried, and the hours that none can serve."""
    return route(problem, budget.no_tighter_than(_GAP))


def conclude(problem: Problem, found: Outcome, budget: Budget, note: str = "") -> Solution:
    scenario, best = problem.scenario, found.best
    if best.schedule_mw is not None:
        ufls_mw = problem.evaluate(best.schedule_mw).ufls_mw
        return checked_solution(scenario, best, ufls_mw, f"{bound_note(scenario)} {note}".strip())
    return best.solution(message=explain_infeasible(problem, found, budget) if best.bound_eur == np.inf else "")


def _floor_eur(problem: Problem, budget: Budget) -> float:
    """A bound from the UFLS that each commitment is sure to need, which needs no concavity."""
    scenario, classes = problem.scenario, problem.classes
    if problem.schedules_storage:
        safe = priced_headroom(safe_estimator(scenario.system))
        return search_battery(Problem(without_ramps(scenario), safe, schedules_storage=True), budget).bound_eur
    if clipping_can_help(scenario.system):
        return -np.inf
    return choose_commitments(scenario, classes, price_all(scenario, classes, problem.least_cost_eur), budget).bound_eur
