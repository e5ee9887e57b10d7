"""`oracle`, the least score over commitment and dispatch, and `preventive`, the cheapest with no UFLS."""

from fcuc_bench.baselines.mip.diagnosis import explain, first_hours
from fcuc_bench.baselines.mip.dispatch import cost_floor_eur
from fcuc_bench.baselines.mip.sets import can_enumerate
from fcuc_bench.baselines.mip.symmetry import ordered_classes
from fcuc_bench.baselines.oracles.by_sets import search_sets
from fcuc_bench.baselines.oracles.by_units import dispatch_commitment, reinforced, search_units
from fcuc_bench.baselines.oracles.target import PREVENTIVE_MARGIN_MW, Target
from fcuc_bench.baselines.settings import OPTIMAL_GAP, Search
from fcuc_bench.baselines.solution import Best, Solution
from fcuc_bench.estimation.headroom import clipping_can_help
from fcuc_bench.priority import priority_schedule
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import keep_ledger

ASSUMPTION = (
    "The bound is for schedules with no violation that do not lean on the scorer's tolerances. It assumes that more "
    "headroom never raises UFLS, and that the critical loss is concave in headroom; both are tested, not proved."
)
_CAUTIOUS = "More headroom can raise UFLS on this system, so the bound counts only the nadir and the steady state."
_GAP = 1e-5


def bound_note(scenario: Scenario) -> str:
    return _CAUTIOUS if clipping_can_help(scenario.system) else ASSUMPTION


def standing(scenario: Scenario, best: Best) -> Best:
    """A schedule below the bound shows that an assumption failed, and then only the fuel's floor stands."""
    refuted = best.bound_eur > best.cost_eur * (1 + OPTIMAL_GAP)
    return Best(best.schedule_mw, best.cost_eur, cost_floor_eur(scenario)) if refuted else best


def solve_oracle(target: Target, search: Search) -> Solution:
    best, unserved = search_oracle(target, search)
    if best.schedule_mw is not None:
        margin = f" It also keeps {PREVENTIVE_MARGIN_MW} MW clear of shedding." if target.preventive else ""
        ufls_mw = float(keep_ledger(target.scenario, best.schedule_mw).ufls_mw.sum())
        return standing(target.scenario, best).solution(ufls_mw, bound_note(target.scenario) + margin)
    if best.bound_eur < float("inf"):
        hours = ", ".join(str(t + 1) for t in unserved)
        return best.solution(message=f"The best plan found still sheds load in hours {hours}." if hours else "")

    def infeasible(hours: int) -> bool:
        shorter = Target(first_hours(target.scenario, hours), target.preventive)
        return search_oracle(shorter, search.at_least(5).no_tighter_than(0.99))[0].bound_eur == float("inf")

    rule = "every set of units has an outage that needs load shedding, however it is dispatched"
    return best.solution(message=explain(target.scenario, unserved, rule, infeasible))


def search_oracle(target: Target, search: Search) -> tuple[Best, list[int]]:
    """The best schedule and bound, and the hours, from 0, for which none was found."""
    scenario, search = target.scenario, search.no_tighter_than(_GAP)
    best, ramps = Best(bound_eur=cost_floor_eur(scenario)), scenario.system.ramps_can_bind
    cautious = clipping_can_help(scenario.system)
    if small := can_enumerate(scenario, ordered_classes(scenario)):
        found, online, unserved = search_sets(target, search.share(0.5 if ramps or cautious else 1.0))
        best = best.merge(Best(found.schedule_mw, found.cost_eur) if cautious else found)
        if best.within(max(search.gap, OPTIMAL_GAP)):
            return best, unserved
        if ramps and online is not None:
            best = best.merge(target.candidate(dispatch_commitment(target, online, search)))
        if target.preventive and online is not None and best.schedule_mw is None and best.bound_eur < float("inf"):
            # Cutting planes can stall a hair short of no shedding.
            best = best.merge(reinforced(target, dispatch_commitment(target, online, search), search.at_least(5.0)))
    if (start := priority_schedule(scenario)).valid:
        best = best.merge(target.candidate(start.schedule_mw))
    if small and not ramps and not cautious:
        return best, []
    search.require_continuous()
    best, shedding = search_units(target, search.no_tighter_than(OPTIMAL_GAP), best)
    return best, shedding if best.schedule_mw is None else []
