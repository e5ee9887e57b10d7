"""Solve any formulation on any system, by the search that suits the fleet."""

import dataclasses

import numpy as np

from fcuc_bench.baselines.mip.backend import Answer, optimise
from fcuc_bench.baselines.mip.diagnosis import explain
from fcuc_bench.baselines.mip.nearby import search_nearby
from fcuc_bench.baselines.mip.output import cost_floor_eur
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.mip.ramped import solve_ramped
from fcuc_bench.baselines.mip.refinement import search_sets
from fcuc_bench.baselines.mip.sets import can_enumerate, price_all
from fcuc_bench.baselines.mip.shifting import can_walk, search_shifts, without_ramps
from fcuc_bench.baselines.mip.symmetry import single_units
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Search
from fcuc_bench.baselines.solution import Best, Solution
from fcuc_bench.scenario import first_hours
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.support.arrays import Bools, Floats, widened

_HEURISTIC_NOTE = (
    "This fleet has too many sets to price them all, and the rule has no compact form. The schedule is "
    "the best near standard unit commitment's, and the bound leaves out reserve and UFLS."
)


def with_margin(problem: Problem, sigmas: float) -> Problem:
    """A violation costs far more than short reserve does, so the range of output gets the wider margin."""
    return dataclasses.replace(problem, range_sigmas=sigmas, reserve_sigmas=sigmas / 4)


def search_with_margin(problem: Problem, search: Search, sigmas: float) -> tuple[Best, float]:
    """Where the margin cannot be had, it is halved, and then dropped. Returns also the one that was kept."""
    for kept in dict.fromkeys((sigmas, sigmas / 2, 0.0)):
        own = search if kept == sigmas else search.at_least(search.limit_s / 2)
        if (best := search_problem(with_margin(problem, kept), own)).schedule_mw is not None:
            break
    return best, kept


def schedule_at_any_rate(problem: Problem, search: Search, sigmas: float) -> tuple[Floats, str]:
    """For a policy, which must act: the MIP's schedule or else the priority list's, and a note if it fell short."""
    (best, kept), day = search_with_margin(problem, search, sigmas), problem.scenario
    if best.schedule_mw is None:
        plan_mw, note = priority_schedule(day).schedule_mw, "Its MIP found no schedule, so it took the priority list's."
    else:
        plan_mw, note = best.schedule_mw, f"Its MIP could keep a margin of only {kept:g}." * (kept < sigmas)
    return widened(plan_mw, len(day.system.column_names)), note


def solve_problem(problem: Problem, search: Search, margin_sigmas: float | None = None) -> Solution:
    (best, kept), note = search_with_margin(problem, search, margin_sigmas or 0.0), problem.note
    if margin_sigmas and best.schedule_mw is not None:
        note += f" It keeps a margin of {kept:g} standard deviations"
        note += "." if kept == margin_sigmas else f", as it found no schedule with {margin_sigmas:g}."
    if best.schedule_mw is not None:
        exact = problem.compact or best.within(OPTIMAL_GAP) or _is_small(problem)
        message = f"{'' if exact else _HEURISTIC_NOTE} {note.strip()}".strip()
        return best.solution(float(problem.estimate_mw(best.schedule_mw).sum()), message)
    if best.bound_eur < np.inf:
        return best.solution()
    return best.solution(message=f"{explain_infeasible(problem, search)}\n{note}".strip())


def search_problem(problem: Problem, search: Search) -> Best:
    scenario, ramps = problem.scenario, problem.scenario.system.ramps_can_bind
    best = Best(bound_eur=cost_floor_eur(scenario))
    if problem.shifts:
        return _search_with_batteries(problem, search, best)
    if listed := can_enumerate(scenario, problem.classes):
        best = best.merge(search_sets(problem, problem.classes, search.share(0.3 if ramps else 1.0)).best)
        if best.within(max(search.gap, OPTIMAL_GAP)):
            return best
    best = best.merge(_warm_start(problem, search))
    if listed and not ramps:
        return best
    search.require_continuous()
    if _is_small(problem):
        columns = price_all(scenario, single_units(scenario), problem.least_cost_eur)
        return best.merge(solve_ramped(problem, columns, search, best))
    search = search.no_tighter_than(OPTIMAL_GAP / 2)
    return _solve_compact(problem, search, best) if problem.compact else search_nearby(problem, search, best)


def _search_with_batteries(problem: Problem, search: Search, best: Best) -> Best:
    scenario, ramps = problem.scenario, problem.scenario.system.ramps_can_bind
    if can_walk(scenario):
        found = search_shifts(
            dataclasses.replace(problem, scenario=without_ramps(scenario)), search.share(0.3 if ramps else 1.0)
        )
        best = best.merge(found.rescored(problem.candidate))
        if best.within(max(search.gap, OPTIMAL_GAP)) or (best.schedule_mw is not None and not ramps):
            return best
    search.require_continuous()
    if not problem.range_sigmas:
        best = best.merge(problem.candidate(priority_schedule(scenario).schedule_mw))
    return _solve_compact(problem, search.no_tighter_than(OPTIMAL_GAP / 2), best)


def explain_infeasible(problem: Problem, search: Search) -> str:
    scenario = problem.scenario
    if problem.shifts:
        unserved = []
    elif can_enumerate(scenario, problem.classes):
        unserved = search_sets(problem, problem.classes, search.at_least(5).no_tighter_than(0.99)).unserved
    else:
        unserved = np.flatnonzero(scenario.net_demand_mw > problem.firm_mw).tolist()

    def infeasible(hours: int) -> bool:
        shorter = dataclasses.replace(problem, scenario=first_hours(scenario, hours))
        return search_problem(shorter, search.at_least(5).no_tighter_than(0.99)).bound_eur == np.inf

    return explain(scenario, unserved, problem.unmet, infeasible, problem.shifts)


def _is_small(problem: Problem) -> bool:
    return can_enumerate(problem.scenario, single_units(problem.scenario))


def _dispatched(problem: Problem, online: Bools, search: Search) -> Best:
    """A commitment with each hour at its own best dispatch, if that breaks no ramp."""
    found = problem.refine(np.arange(len(online)), online, search.at_least(5))
    return problem.candidate(found.dispatch_mw) if np.isfinite(found.bound_eur).all() else Best()


def _warm_start(problem: Problem, search: Search) -> Best:
    """The priority list holds static reserve, which meets most rules, so it gives a schedule at once."""
    start = priority_schedule(problem.scenario)
    best = _dispatched(problem, start.schedule_mw > 0, search) if start.valid else Best()
    return best if problem.range_sigmas else best.merge(problem.candidate(start.schedule_mw))


def _solve_compact(problem: Problem, search: Search, best: Best) -> Best:
    model, fleet, *_ = problem.compact_model()

    def candidate(answer: Answer) -> Best:
        if answer.values is None:
            return Best()
        # The merit order comes first, since it breaks ties in the documented way.
        tied = Best() if problem.shifts else _dispatched(problem, answer[fleet.on] > 0.5, search)
        own = problem.candidate(fleet.schedule_mw(answer.values))
        return tied if tied.cost_eur <= own.cost_eur + 0.01 else own

    hint = Answer()
    if best.schedule_mw is not None:
        hint = optimise(model.fixed(fleet.on, best.schedule_mw[:, : fleet.on.shape[1]] > 0), search.share(0.3))
    answer = optimise(model, search, hint)
    return best.merge(candidate(hint)).merge(candidate(answer)).merge(Best(bound_eur=answer.bound))
