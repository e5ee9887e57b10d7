"""Standard and corrective unit commitment for any system. Chooses the formulation."""

import dataclasses

import numpy as np

from fcuc_bench.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.mip.backend import Answer, optimise
from fcuc_bench.baselines.mip.compact import corrective_model, has_compact_form
from fcuc_bench.baselines.mip.diagnosis import explain, first_hours
from fcuc_bench.baselines.mip.dispatch import compact_model, cost_floor_eur
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.mip.ramped import solve_ramped
from fcuc_bench.baselines.mip.sets import Columns, can_enumerate, choose_sets, price_all
from fcuc_bench.baselines.mip.symmetry import ordered_classes, single_units
from fcuc_bench.baselines.neighbours import neighbours
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Search
from fcuc_bench.baselines.solution import Best, Solution
from fcuc_bench.commitments import Classes
from fcuc_bench.priority import priority_schedule

_NEARBY_PER_HOUR = 10
_HEURISTIC_NOTE = (
    "This fleet has too many sets to price them all, and the estimator has no compact form. The schedule is "
    "the best near standard unit commitment's, and the bound leaves out reserve and UFLS."
)


def solve_corrective(problem: Problem, search: Search) -> Solution:
    best = search_corrective(problem, search)
    if best.schedule_mw is not None:
        exact = has_compact_form(problem) or best.within(OPTIMAL_GAP) or _is_small(problem)
        return best.solution(float(problem.estimate_mw(best.schedule_mw).sum()), "" if exact else _HEURISTIC_NOTE)
    return best.solution(message=explain_infeasible(problem, search) if best.bound_eur == np.inf else "")


def search_corrective(problem: Problem, search: Search) -> Best:
    scenario = problem.scenario
    classes, best = ordered_classes(scenario), Best(bound_eur=cost_floor_eur(scenario))
    if can_enumerate(scenario, classes):
        share = 0.3 if scenario.system.ramps_can_bind else 1.0
        columns = _price_all(problem, classes)
        choice = choose_sets(scenario, classes, columns, search.share(share))
        best = best.merge(Best(bound_eur=choice.bound_eur))
        if choice.picked is not None:
            best = best.merge(_dispatched(problem, columns.online[choice.picked]))
        if best.within(max(search.gap, OPTIMAL_GAP)):
            return best
    best = best.merge(_warm_start(problem))
    if can_enumerate(scenario, classes) and not scenario.system.ramps_can_bind:
        return best
    search.require_continuous()
    if _is_small(problem):
        return best.merge(solve_ramped(problem, _price_all(problem, single_units(scenario)), search, best))
    search = search.no_tighter_than(OPTIMAL_GAP / 2)
    return (_solve_compact if has_compact_form(problem) else _search_nearby)(problem, search, best)


def explain_infeasible(problem: Problem, search: Search) -> str:
    scenario = problem.scenario
    if can_enumerate(scenario, classes := ordered_classes(scenario)):
        unserved = _price_all(problem, classes).unserved_hours(scenario.hours)
    else:
        firm_mw = scenario.system.p_max_mw.sum() - (scenario.system.p_max_mw.max() if problem.estimator is None else 0)
        unserved = np.flatnonzero(scenario.net_demand_mw > firm_mw).tolist()

    def infeasible(hours: int) -> bool:
        margins_mw = problem.reserve_margin_mw[:hours], problem.range_margin_mw[:hours]
        shorter = Problem(first_hours(scenario, hours), problem.estimator, problem.ufls_eur_per_mw_h, *margins_mw)
        return search_corrective(shorter, search.at_least(5).no_tighter_than(0.99)).bound_eur == np.inf

    rule = "no set of units within the RoCoF limit holds the reserve for every outage"
    return explain(scenario, unserved, rule, infeasible)


def _is_small(problem: Problem) -> bool:
    return can_enumerate(problem.scenario, single_units(problem.scenario))


def _price_all(problem: Problem, classes: Classes) -> Columns:
    def cost_eur(hour: Ints, online: Bools) -> Floats:
        return problem.price(hour, online).cost_eur

    return price_all(problem.scenario, classes, cost_eur)


def _dispatched(problem: Problem, online: Bools) -> Best:
    """A commitment with each hour at its own best dispatch, if that breaks no ramp."""
    priced = problem.price(np.arange(len(online)), online)
    return problem.candidate(priced.dispatch_mw) if np.isfinite(priced.cost_eur).all() else Best()


def _warm_start(problem: Problem) -> Best:
    """Static reserve meets the corrective rule too, so the priority list gives a schedule at once."""
    start = priority_schedule(problem.scenario)
    best = _dispatched(problem, start.schedule_mw > 0) if start.valid else Best()
    plain = not (problem.reserve_margin_mw.any() or problem.range_margin_mw.any())
    return best.merge(problem.candidate(start.schedule_mw)) if start.holds_reserve and plain else best


def _solve_compact(problem: Problem, search: Search, best: Best) -> Best:
    model, fleet = corrective_model(problem)

    def candidate(answer: Answer) -> Best:
        if answer.values is None:
            return Best()
        online = answer[fleet.on] > 0.5
        # The merit order comes first, since it breaks ties in the documented way.
        tied, own = _dispatched(problem, online), problem.candidate(answer[fleet.output_mw] * online)
        return tied if tied.cost_eur <= own.cost_eur + 0.01 else own

    hint = Answer()
    if best.schedule_mw is not None:
        hint = optimise(model.fixed(fleet.on, best.schedule_mw > 0), search.share(0.3))
    answer = optimise(model, search, hint)
    return best.merge(candidate(hint)).merge(candidate(answer)).merge(Best(bound_eur=answer.bound))


def _search_nearby(problem: Problem, search: Search, best: Best) -> Best:
    """Start from standard unit commitment, and re-solve over the sets near the best schedule so far."""
    scenario = problem.scenario
    relaxed = optimise(compact_model(scenario)[0], search.share(0.15).no_tighter_than(1e-3))
    standard = search_corrective(dataclasses.replace(problem, estimator=None), search.share(0.5))
    best = best.merge(Best(bound_eur=relaxed.bound))
    if standard.schedule_mw is not None:
        best = best.merge(problem.candidate(standard.schedule_mw))
    while best.schedule_mw is not None and search.left_s > 0:
        own = best.schedule_mw > 0
        sets = [neighbours(own, t) for t in range(scenario.hours)]
        hour, online = np.arange(scenario.hours).repeat(list(map(len, sets))), np.vstack(sets)
        columns = Columns(hour, online, problem.price(hour, online).cost_eur)
        close = (online != own[hour]).sum(axis=1) <= 1
        keep = (close | (columns.rank(columns.cost_eur) < _NEARBY_PER_HOUR)) & np.isfinite(columns.cost_eur)
        found = solve_ramped(problem, columns[keep], search, best)
        if found.cost_eur > best.cost_eur - 0.01:
            break
        best = Best(found.schedule_mw, found.cost_eur, best.bound_eur)
    return best
