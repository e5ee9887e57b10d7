"""Solve any problem, by the searches that its fleet and its formulation allow.

The stages are: an easier problem, if there is one; the search of all commitments, on a small fleet; a warm start; a
search that links the hours, where ramps bind or the fleet is large; and a local polish. Each may end the search.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, widened
from fcuc_bench.baselines.constraints.generation import cost_floor_eur
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Budget
from fcuc_bench.baselines.solution import LESS_MARGIN, STAND_IN, UNITS_ALONE, Incumbent, Solution
from fcuc_bench.baselines.solver.dispatch.local_search import polished
from fcuc_bench.baselines.solver.problem import Problem, Relaxation
from fcuc_bench.baselines.solver.search.battery import can_search_battery, search_battery, without_ramps
from fcuc_bench.baselines.solver.search.commitments import can_enumerate, price_all
from fcuc_bench.baselines.solver.search.compact import dispatched, search_by_turns, search_compact, search_ramped
from fcuc_bench.baselines.solver.search.diagnosis import explain
from fcuc_bench.baselines.solver.search.enumeration import Outcome, search_commitments
from fcuc_bench.baselines.solver.search.neighbourhood import search_nearby
from fcuc_bench.io.tables import some
from fcuc_bench.model.commitments import single_units
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.scenarios.priority_list import priority_schedule

_HEURISTIC_NOTE = (
    "This fleet has too many sets to price them all, and the rule has no compact form. The schedule is "
    "the best near standard unit commitment's, and the bound leaves out reserve and UFLS."
)
_MORE_TIME = "The search was cut short, so a longer time limit may help."
# Of the time that is left, for the search of all commitments where another search must follow it.
_FIRST_SHARE = 0.4
_BEFORE_POLISH = 0.85
_FIRST_ROUNDS, _LAST_ROUNDS = 3, 30


def route(problem: Problem, budget: Budget) -> Outcome:
    formulation, gap = problem.formulation, max(budget.gap, OPTIMAL_GAP)
    found = Outcome(Incumbent(bound_eur=cost_floor_eur(problem.scenario)))
    if formulation.easier:
        found = _after_easier(problem, formulation.easier, budget, found.best)
        if found.best.within(gap):
            return found
    searching = budget.share(_BEFORE_POLISH) if formulation.guesses else budget
    needs_linking = not _enumeration_suffices(problem)
    if is_enumerable(problem):
        found = _after_enumeration(problem, searching, _FIRST_SHARE if needs_linking else 1.0, found.best)
        if found.best.within(gap):
            return found
        needs_linking |= problem.schedules_storage and found.best.schedule_mw is None
    best, online = found.best.merge(_warm_start(problem, budget)), found.online
    if formulation.easier and best.within(max(formulation.easier.enough_gap, gap)):
        return Outcome(best, online)
    if needs_linking:
        searching.require_continuous()
        best, online = _linked(problem, searching, best, online)
    if formulation.polish and best.schedule_mw is not None:
        best = best.merge(_polished(problem, best.schedule_mw, budget, formulation.polish.starts, _LAST_ROUNDS))
    return Outcome(best, online)


def _enumeration_suffices(problem: Problem) -> bool:
    """Whether no other search could add to it."""
    if not is_enumerable(problem) or problem.scenario.system.ramps_can_bind:
        return False
    if problem.schedules_storage and problem.programs:
        # The battery's search only approaches the edge of a user's hard rule.
        return False
    return problem.formulation.proves or problem.formulation.guesses


def is_enumerable(problem: Problem) -> bool:
    if not problem.schedules_storage:
        return can_enumerate(problem.scenario, problem.classes)
    programs = problem.programs
    by_room_alone = not programs or (programs.convex and not programs.sees_battery_output)
    return by_room_alone and can_search_battery(problem.scenario, problem.classes)


def _after_easier(problem: Problem, easier: Relaxation, budget: Budget, best: Incumbent) -> Outcome:
    found = route(easier.problem(problem), budget.share(easier.share).no_tighter_than(easier.gap))
    best = best.merge(found.best.rescored(problem.candidate))
    if problem.formulation.guesses:
        # Dear guesses are spared for every commitment that a good first schedule rules out.
        for start_mw in (found.best.schedule_mw, priority_schedule(problem.scenario).schedule_mw):
            if start_mw is not None and not best.within(OPTIMAL_GAP):
                best = best.merge(problem.candidate(start_mw))
                best = best.merge(_polished(problem, start_mw, budget.share(0.1), 1, _FIRST_ROUNDS))
        return Outcome(best, None, found.unserved)
    return found._replace(best=best)


def _after_enumeration(problem: Problem, whole: Budget, share: float, best: Incumbent) -> Outcome:
    """Ramps are left out, so the bound holds with them too."""
    budget = whole.share(share)
    if problem.schedules_storage:
        free = search_battery(dataclasses.replace(problem, scenario=without_ramps(problem.scenario)), budget)
        online = None if free.schedule_mw is None else free.schedule_mw[:, problem.scenario.system.unit_columns] > 0
        found = Outcome(free.rescored(problem.candidate), online)
    else:
        found = search_commitments(problem, budget, best.cost_eur)
    if not problem.formulation.proves:
        bound_eur = problem.formulation.weak_bound(problem, whole.share(0.3))
        found = found._replace(best=dataclasses.replace(found.best, bound_eur=bound_eur))
    return found._replace(best=best.merge(found.best))


def _warm_start(problem: Problem, budget: Budget) -> Incumbent:
    """The priority list holds static reserve, which meets most rules, so it gives a schedule at once."""
    start, best = priority_schedule(problem.scenario), Incumbent()
    if start.valid and not problem.schedules_storage and not problem.formulation.own_search:
        best = dispatched(problem, start.schedule_mw > 0, budget)
    return best if problem.range_sigmas else best.merge(problem.candidate(start.schedule_mw))


def _linked(problem: Problem, budget: Budget, best: Incumbent, online: Bools | None) -> tuple[Incumbent, Bools | None]:
    formulation = problem.formulation
    if formulation.own_search:
        return formulation.own_search(problem, budget, best, online)
    if _is_listable(problem) and not problem.schedules_storage:
        listed = price_all(problem.scenario, single_units(problem.scenario), problem.least_cost_eur)
        return best.merge(search_ramped(problem, listed, budget, best)), online
    if _can_take_turns(problem):
        best = best.merge(search_by_turns(problem, budget.share(0.7)))
    search = search_compact if formulation.compact else search_nearby
    return search(problem, budget.no_tighter_than(OPTIMAL_GAP / 2), best), online


def quick_route(problem: Problem, budget: Budget) -> Incumbent:
    """For a plan that needs no bound."""
    best = (
        search_by_turns(problem, budget.share(0.8))
        if not is_enumerable(problem) and _can_take_turns(problem)
        else Incumbent()
    )
    return best if best.schedule_mw is not None else route(problem, budget).best


def _can_take_turns(problem: Problem) -> bool:
    return bool(problem.schedules_storage and problem.programs and can_enumerate(problem.scenario, problem.classes))


def _is_listable(problem: Problem) -> bool:
    """Under ramps, equal units are no longer interchangeable."""
    return can_enumerate(problem.scenario, single_units(problem.scenario))


def _polished(problem: Problem, schedule_mw: Floats, budget: Budget, starts: int, rounds: int) -> Incumbent:
    assert problem.formulation.polish
    cost_eur = partial(problem.formulation.polish.cost_eur, problem)
    return problem.candidate(polished(problem.scenario, cost_eur, schedule_mw, budget, starts=starts, rounds=rounds))


class _Kept(NamedTuple):
    """`for_want_of_time`: a wider margin was given up before it was proven impossible."""

    problem: Problem
    found: Outcome
    for_want_of_time: bool


def _route_with_margin(problem: Problem, budget: Budget, sigmas: float) -> _Kept:
    """Where the margin cannot be had, it is halved, and then dropped."""
    for_want_of_time = False
    for kept in dict.fromkeys((sigmas, sigmas / 2, 0.0)):
        # A violation costs far more than short reserve does, so the range of output gets the wider margin.
        own = dataclasses.replace(problem, range_sigmas=kept, reserve_sigmas=kept / 4) if sigmas else problem
        found = route(own, budget if kept == sigmas else budget.at_least(budget.limit_s / 2))
        if found.best.schedule_mw is not None:
            break
        for_want_of_time |= found.best.bound_eur < np.inf
    return _Kept(own, found, for_want_of_time)


def solve_problem(problem: Problem, budget: Budget, margin_sigmas: float | None = None) -> Solution:
    problem, found, for_want_of_time = _route_with_margin(problem, budget, margin_sigmas or 0.0)
    best, notes = found.best, [note_of(problem)]
    offset_eur = float(problem.least_extra_eur.sum())
    if best.schedule_mw is None:
        why = f"{explain_infeasible(problem, found, budget)}\n{notes[0]}" if best.bound_eur == np.inf else ""
        return best.solution(message=why.strip(), offset_eur=offset_eur)
    if not (problem.formulation.compact or best.within(OPTIMAL_GAP) or _is_listable(problem)):
        notes.insert(0, _HEURISTIC_NOTE)
    if margin_sigmas:
        keeps = "keeps a margin of" if problem.range_sigmas == margin_sigmas else LESS_MARGIN
        short = f", as it found no schedule with {margin_sigmas:g}" * (problem.range_sigmas < margin_sigmas)
        notes.append(f"It {keeps} {problem.range_sigmas:g} standard deviations{short}.")
        notes.append(_MORE_TIME * for_want_of_time)
    return best.solution(problem.evaluate(best.schedule_mw).ufls_mw, " ".join(filter(None, notes)), offset_eur)


def note_of(problem: Problem) -> str:
    formulation, system = problem.formulation, problem.scenario.system
    sees_events = problem.programs.sees_events if problem.programs else formulation.sees_events
    if problem.programs and problem.programs.is_empty:
        return f"The rule '{formulation.name}' adds nothing: it never calls hour.require, cone, shed or pay."
    responding = [plant.name for plant in system.plants if plant.droop_pu]
    ignored = list(dict.fromkeys([*(event.name for event in system.events.others), *responding]))
    if not ignored or sees_events:
        return formulation.note
    return f"{formulation.note} {UNITS_ALONE}, and ignores {some(ignored)}.".strip()


def schedule_at_any_rate(problem: Problem, budget: Budget, sigmas: float) -> tuple[Floats, str]:
    """For a policy, which must act: the MIP's schedule or else the priority list's, and a note if it fell short."""
    problem, found, for_want_of_time = _route_with_margin(problem, budget, sigmas)
    plan_mw, kept = found.best.schedule_mw, problem.range_sigmas
    note = f"Its MIP {LESS_MARGIN} {kept:g}." * (kept < sigmas)
    if plan_mw is None:
        plan_mw = priority_schedule(problem.scenario).schedule_mw
        note = f"Its MIP {STAND_IN}."
    if for_want_of_time:
        note = f"{note} {_MORE_TIME}"
    return widened(plan_mw, len(problem.scenario.system.column_names)), note


def explain_infeasible(problem: Problem, found: Outcome, budget: Budget) -> str:
    scenario, formulation, unserved = problem.scenario, problem.formulation, found.unserved
    if not (problem.schedules_storage or is_enumerable(problem)):
        unserved = np.flatnonzero(scenario.net_demand_mw > formulation.firm_mw(scenario)).tolist()

    def infeasible(hours: int) -> bool:
        shorter = dataclasses.replace(problem, scenario=first_hours(scenario, hours))
        return route(shorter, budget.at_least(5).no_tighter_than(0.99)).best.bound_eur == np.inf

    return explain(scenario, unserved, formulation.unmet, infeasible, problem.schedules_storage)
