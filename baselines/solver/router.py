"""Solve a problem by the searches that its fleet and its formulation allow.

`route` has three stages:

1. Enumeration, on a small fleet: price every commitment in every hour, and find the cheapest day. Ramps are left out.
2. A warm start from the priority list.
3. A MIP that links the hours, if ramps can bind or the fleet is too large to enumerate.

Each stage gives an `Incumbent`: the cheapest schedule so far, and a lower bound, which is infinite if the day is proven
infeasible. `solve_problem` turns the last one into a `Solution`. The oracles and `learned` have searches of their own,
which they build from these stages and `polish`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, pad_columns
from fcuc_bench.baselines.constraints.generation import cost_floor_eur
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Budget
from fcuc_bench.baselines.solution import FALLBACK_NOTE, REDUCED_MARGIN_NOTE, UNITS_ALONE_NOTE, Incumbent, Solution
from fcuc_bench.baselines.solver.dispatch.local_search import Cost, polish_schedule
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.battery import can_search_battery, search_battery, without_ramps
from fcuc_bench.baselines.solver.search.commitments import can_enumerate, price_all
from fcuc_bench.baselines.solver.search.compact import (
    dispatch_each_hour,
    search_by_turns,
    search_compact,
    search_ramped,
)
from fcuc_bench.baselines.solver.search.diagnosis import infeasibility_message
from fcuc_bench.baselines.solver.search.enumeration import SearchResult, search_commitments
from fcuc_bench.baselines.solver.search.neighbourhood import search_nearby
from fcuc_bench.io.tables import abridged_list
from fcuc_bench.model.commitments import single_unit_classes
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.scenarios.priority_list import priority_schedule

# The share of the remaining time that enumeration gets, if a search that links the hours must follow it.
ENUMERATION_SHARE = 0.4

_HEURISTIC_NOTE = (
    "This fleet has too many commitments to price them all, and the formulation has no compact form. The schedule is "
    "the best near standard unit commitment's, and the bound leaves out reserve and UFLS."
)
_MORE_TIME = "The search was cut short, so a longer time limit may help."

# `route`, or a method's own search.
Search = Callable[[Problem, Budget], SearchResult]


def route(problem: Problem, budget: Budget) -> SearchResult:
    """Run the stages that the problem needs, and return the best schedule and bound."""
    best = Incumbent(bound_eur=cost_floor_eur(problem.scenario))
    needs_linking = not enumeration_suffices(problem)
    if is_enumerable(problem):
        found = enumerate_commitments(problem, budget.share(ENUMERATION_SHARE if needs_linking else 1.0))
        best = best.merge(found.best)
        if is_finished(best, budget):
            return found._replace(best=best)
        needs_linking |= problem.schedules_storage and best.schedule_mw is None
    best = best.merge(_warm_start(problem, budget))
    if needs_linking:
        best = _link_hours(problem, budget, best)
    return SearchResult(best)


def quick_route(problem: Problem, budget: Budget) -> Incumbent:
    """Return a good schedule for a caller that needs no bound, by a faster search than `route` where there is one."""
    if not is_enumerable(problem) and _can_take_turns(problem):
        best = search_by_turns(problem, budget.share(0.8))
        if best.schedule_mw is not None:
            return best
    return route(problem, budget).best


def enumerate_commitments(problem: Problem, budget: Budget) -> SearchResult:
    """Search all commitments, with ramps left out. The bound also holds with ramps, but there may be no schedule."""
    if not problem.schedules_storage:
        return search_commitments(problem, budget)
    unramped = search_battery(dataclasses.replace(problem, scenario=without_ramps(problem.scenario)), budget)
    units = problem.scenario.system.unit_columns
    online = None if unramped.schedule_mw is None else unramped.schedule_mw[:, units] > 0
    return SearchResult(unramped.rescored(problem.as_incumbent), online)


def _warm_start(problem: Problem, budget: Budget) -> Incumbent:
    """Return the priority list's commitment at its best dispatch. Its static reserve meets most formulations."""
    priority = priority_schedule(problem.scenario)
    best = Incumbent()
    if priority.valid and not problem.schedules_storage:
        best = dispatch_each_hour(problem, priority.schedule_mw > 0, budget)
    if problem.range_sigmas:
        # The dispatcher checks the margin, but `candidate` does not.
        return best
    return best.merge(problem.as_incumbent(priority.schedule_mw))


def _link_hours(problem: Problem, budget: Budget, best: Incumbent) -> Incumbent:
    """Improve on `best` with a MIP that commits and dispatches the whole day, with its ramps and batteries."""
    budget.require_continuous()
    if _can_enumerate_with_ramps(problem) and not problem.schedules_storage:
        commitments = price_all(problem.scenario, single_unit_classes(problem.scenario), problem.least_cost_eur)
        return best.merge(search_ramped(problem, commitments, budget, best))
    if _can_take_turns(problem):
        best = best.merge(search_by_turns(problem, budget.share(0.7)))
    search = search_compact if problem.formulation.compact else search_nearby
    return search(problem, budget.no_tighter_than(OPTIMAL_GAP / 2), best)


def polish(
    problem: Problem, cost_eur: Cost, schedule_mw: Floats, budget: Budget, *, starts: int, rounds: int = 30
) -> Incumbent:
    """Improve a schedule's dispatch by a local search from several `starts` in each hour, with the same commitment.

    `cost_eur(hour, dispatch_mw)` gives the costs of a batch of dispatches.
    """
    return problem.as_incumbent(
        polish_schedule(problem.scenario, cost_eur, schedule_mw, budget, starts=starts, rounds=rounds)
    )


def is_finished(best: Incumbent, budget: Budget) -> bool:
    """True if the schedule is proven to be within the gap that was asked for, or the day is proven infeasible."""
    return best.is_within_gap(max(budget.gap, OPTIMAL_GAP))


def is_enumerable(problem: Problem) -> bool:
    """True if `enumerate_commitments` can take this problem."""
    if not problem.schedules_storage:
        return can_enumerate(problem.scenario, problem.classes)
    programs = problem.programs
    # The search over a battery's levels needs a convex cost that sees the battery only through its room.
    suits_battery_search = not programs or (programs.convex and not programs.sees_battery_output)
    return suits_battery_search and can_search_battery(problem.scenario, problem.classes)


def enumeration_suffices(problem: Problem) -> bool:
    """True if a MIP that links the hours could add nothing to enumeration."""
    if not is_enumerable(problem) or problem.scenario.system.ramps_can_bind:
        return False
    # The search over a battery's levels only approaches the edge of a user's hard constraint.
    return not (problem.schedules_storage and problem.programs)


def _can_enumerate_with_ramps(problem: Problem) -> bool:
    """True if the commitments are few enough to list even when equal units are told apart, as ramps require."""
    return can_enumerate(problem.scenario, single_unit_classes(problem.scenario))


def _can_take_turns(problem: Problem) -> bool:
    """True if a search can alternate between choosing the commitments and moving the batteries."""
    return bool(problem.schedules_storage and problem.programs and can_enumerate(problem.scenario, problem.classes))


def solve_problem(problem: Problem, budget: Budget, margin_sigmas: float | None = None) -> Solution:
    """Solve a problem, with a margin for forecast error of so many standard deviations, or as much of it as can be."""
    if not margin_sigmas:
        return as_solution(problem, route(problem, budget), budget)
    problem, found, timed_out = _route_with_margin(problem, budget, margin_sigmas)
    kept_sigmas = problem.range_sigmas
    if kept_sigmas == margin_sigmas:
        note = f"It keeps a margin of {kept_sigmas:g} standard deviations."
    else:
        note = (
            f"It {REDUCED_MARGIN_NOTE} {kept_sigmas:g} standard deviations, as it found no schedule with "
            f"{margin_sigmas:g}."
        )
    if timed_out:
        note = f"{note} {_MORE_TIME}"
    return as_solution(problem, found, budget, margin_note=note)


def schedule_with_fallback(problem: Problem, budget: Budget, sigmas: float) -> tuple[Floats, str]:
    """Return a schedule for a policy, which must act: the MIP's, or else the priority list's.

    Also returns a note, which is empty unless the MIP found no schedule with the whole margin of `sigmas`.
    """
    problem, found, timed_out = _route_with_margin(problem, budget, sigmas)
    schedule_mw = found.best.schedule_mw
    note = ""
    if schedule_mw is None:
        schedule_mw = priority_schedule(problem.scenario).schedule_mw
        note = f"Its MIP {FALLBACK_NOTE}."
    elif problem.range_sigmas < sigmas:
        note = f"Its MIP {REDUCED_MARGIN_NOTE} {problem.range_sigmas:g}."
    if timed_out:
        note = f"{note} {_MORE_TIME}"
    return pad_columns(schedule_mw, len(problem.scenario.system.column_names)), note


class _MarginOutcome(NamedTuple):
    """The problem with the margin that was kept, and what was found for it.

    `timed_out` is True if a wider margin was given up before it was proven infeasible.
    """

    problem: Problem
    found: SearchResult
    timed_out: bool


def _route_with_margin(problem: Problem, budget: Budget, sigmas: float) -> _MarginOutcome:
    """Solve with a margin of `sigmas`. While that gives no schedule, halve the margin once, and then drop it."""
    timed_out = False
    for tried_sigmas in (sigmas, sigmas / 2, 0.0) if sigmas else (0.0,):
        if sigmas:
            # A violation costs far more than short reserve does, so the range of output gets the wider margin.
            problem = dataclasses.replace(problem, range_sigmas=tried_sigmas, reserve_sigmas=tried_sigmas / 4)
        found = route(problem, budget if tried_sigmas == sigmas else budget.at_least(budget.limit_s / 2))
        if found.best.schedule_mw is not None:
            break
        timed_out |= found.best.bound_eur < np.inf
    return _MarginOutcome(problem, found, timed_out)


def as_solution(
    problem: Problem, found: SearchResult, budget: Budget, search: Search = route, margin_note: str = ""
) -> Solution:
    """Return what `search` found as a `Solution`, whose message has the formulation's notes or says why it failed."""
    best = found.best
    offset_eur = float(problem.least_extra_eur.sum())
    if best.schedule_mw is None:
        message = ""
        if best.bound_eur == np.inf:
            message = f"{explain_infeasible(problem, found, budget, search)}\n{formulation_note(problem)}".strip()
        return best.solution(message=message, offset_eur=offset_eur)
    notes = [formulation_note(problem), margin_note]
    if not (problem.formulation.compact or best.is_within_gap(OPTIMAL_GAP) or _can_enumerate_with_ramps(problem)):
        notes.insert(0, _HEURISTIC_NOTE)
    return best.solution(problem.evaluate(best.schedule_mw).ufls_mw, " ".join(filter(None, notes)), offset_eur)


def formulation_note(problem: Problem) -> str:
    """Return the formulation's note, and a warning if it adds no constraints or ignores some events or plants."""
    formulation = problem.formulation
    system = problem.scenario.system
    if problem.programs and problem.programs.is_empty:
        return f"The rule '{formulation.name}' adds nothing: it never calls hour.require, cone, shed or pay."
    sees_events = problem.programs.sees_events if problem.programs else formulation.sees_events
    other_events = [event.name for event in system.events.other_events]
    responding_plants = [plant.name for plant in system.plants if plant.droop_pu]
    ignored = list(dict.fromkeys(other_events + responding_plants))
    if sees_events or not ignored:
        return formulation.note
    return f"{formulation.note} {UNITS_ALONE_NOTE}, and ignores {abridged_list(ignored)}.".strip()


def explain_infeasible(problem: Problem, found: SearchResult, budget: Budget, search: Search = route) -> str:
    """Return which hours of an infeasible day cannot be served, and why.

    If no single hour is known to fail, `search` is run on ever shorter days to find the first one that does.
    """
    scenario = problem.scenario
    unserved_hours = found.unserved
    if not (problem.schedules_storage or is_enumerable(problem)):
        unserved_hours = np.flatnonzero(scenario.net_demand_mw > problem.formulation.firm_mw(scenario)).tolist()

    def is_infeasible(hours: int) -> bool:
        shorter = dataclasses.replace(problem, scenario=first_hours(scenario, hours))
        return search(shorter, budget.at_least(5).no_tighter_than(0.99)).best.bound_eur == np.inf

    return infeasibility_message(
        scenario, unserved_hours, problem.formulation.infeasible_reason, is_infeasible, problem.schedules_storage
    )
