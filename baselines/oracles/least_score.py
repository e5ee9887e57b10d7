"""`oracle`: the least score over commitment and dispatch."""

import numpy as np

from fcuc_bench.baselines.mip.diagnosis import explain
from fcuc_bench.baselines.mip.formulations.tobit_headroom import PricedHeadroom
from fcuc_bench.baselines.mip.output import cost_floor_eur
from fcuc_bench.baselines.mip.polish import polished
from fcuc_bench.baselines.mip.refinement import SetResult, search_sets
from fcuc_bench.baselines.mip.sets import choose_sets, price_all
from fcuc_bench.baselines.mip.shifting import can_walk, search_shifts, without_ramps
from fcuc_bench.baselines.mip.symmetry import ordered_classes
from fcuc_bench.baselines.oracles.bounds import bound_note, checked_solution, is_small, lasting_scenario, tangents_bound
from fcuc_bench.baselines.oracles.by_units import dispatch_commitment, search_units
from fcuc_bench.baselines.oracles.target import Target
from fcuc_bench.baselines.oracles.with_battery import Simulated
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Search, Settings
from fcuc_bench.baselines.solution import Best, Solution
from fcuc_bench.estimation.probes import clipping_can_help
from fcuc_bench.scenario import Scenario, first_hours
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.scoring import keep_ledger

_GAP = 1e-5
# A bound that takes a store to last cannot close, so the slow searches are spared once it is this near.
_LASTING_GAP = 2e-3


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    return conclude(target := Target(scenario), search_oracle(target, search), search)


def conclude(target: Target, found: SetResult, search: Search, note: str = "") -> Solution:
    scenario, best = target.scenario, found.best
    if best.schedule_mw is not None:
        ufls_mw = float(keep_ledger(scenario, best.schedule_mw).ufls_mw.sum())
        return checked_solution(scenario, best, ufls_mw, f"{bound_note(scenario)} {note}".strip())
    if best.bound_eur < np.inf:
        return best.solution()

    def infeasible(hours: int) -> bool:
        shorter = Target(first_hours(scenario, hours), target.preventive)
        return search_oracle(shorter, search.at_least(5).no_tighter_than(0.99)).best.bound_eur == np.inf

    rule = "every set of units has an outage that needs load shedding, however it is dispatched"
    return best.solution(message=explain(scenario, found.unserved, rule, infeasible, target.shifts))


def search_oracle(target: Target, search: Search) -> SetResult:
    """The best schedule with the raw bound, the last commitment tried, and the hours that no set can serve."""
    scenario, search = target.scenario, search.no_tighter_than(_GAP)
    best, online, ramps = Best(bound_eur=cost_floor_eur(scenario)), None, scenario.system.ramps_can_bind
    small, trusted = can_walk(scenario) if target.shifts else is_small(scenario), tangents_bound(scenario)
    if lasting := lasting_scenario(scenario):
        eased, online, unserved = search_oracle(Target(lasting, target.preventive), search.share(0.5))
        best = best.merge(eased.rescored(target.candidate))
        if best.within(max(search.gap, OPTIMAL_GAP)):
            return SetResult(best, online, unserved)
    if small:
        found, online, unserved = _search_small(target, search.share(1.0 if trusted and not ramps else 0.5))
        best = best.merge(found if trusted else Best(found.schedule_mw, found.cost_eur, _floor_eur(target, search)))
        if best.within(max(search.gap, OPTIMAL_GAP)):
            return SetResult(best, online, unserved)
        if ramps and online is not None:
            best = best.merge(target.candidate(dispatch_commitment(target, online, search)))
    if (start := priority_schedule(scenario)).valid:
        best = best.merge(target.candidate(start.schedule_mw))
    if lasting and best.within(_LASTING_GAP):
        return SetResult(best, online, [])
    if ramps or not (trusted and small):
        search.require_continuous()
        best, last = search_units(target, search.share(0.8 if small else 1.0).no_tighter_than(OPTIMAL_GAP), best)
        online = online if last is None else last
    if small and not trusted and not target.shifts and best.schedule_mw is not None:
        # Tangents may have cut off the best dispatch.
        schedule_mw = polished(scenario, target.simulated_cost_eur, best.schedule_mw, search, starts=6, rounds=30)
        best = best.merge(target.candidate(schedule_mw))
    return SetResult(best, online, [])


def _search_small(target: Target, search: Search) -> SetResult:
    """Every set of units, against the simulator. Ramps are left out of the bound."""
    if not target.shifts:
        return search_sets(target, ordered_classes(target.scenario), search)
    found = search_shifts(Simulated(Target(without_ramps(target.scenario)), target.safe_estimator), search)
    online = None if found.schedule_mw is None else found.schedule_mw[:, : len(target.scenario.system.units)] > 0
    return SetResult(found.rescored(target.candidate), online, [])


def _floor_eur(target: Target, search: Search) -> float:
    """A bound from the UFLS that each set is sure to need, which needs no concavity."""
    scenario = target.scenario
    if target.shifts:
        safe = PricedHeadroom(without_ramps(scenario), shifts=True, estimator=target.safe_estimator)
        return search_shifts(safe, search.share(0.3)).bound_eur
    if clipping_can_help(scenario.system):
        return -np.inf
    classes = ordered_classes(scenario)
    return choose_sets(
        scenario, classes, price_all(scenario, classes, target.least_cost_eur), search.share(0.3)
    ).bound_eur
