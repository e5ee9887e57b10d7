"""The MIPs that link the hours: with a binary for each unit and hour, or for each listed commitment and hour."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.constraints import add_dispatch, commitment_model
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.hour import state_rule
from fcuc_bench.baselines.solver.milp.backend import SolverResult, optimise
from fcuc_bench.baselines.solver.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.commitments import Commitments, choice_model, relax, widen
from fcuc_bench.baselines.solver.search.enumeration import search_commitments
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import single_units
from fcuc_bench.model.store import battery_range_mw, move_levels
from fcuc_bench.physics.records import pack

# The compact model, with one binary for each unit and hour. It takes a fleet of any size.


class Compact(NamedTuple):
    """`ufls_mw` is the estimate that the model pays for, by hour and event."""

    model: Model
    fleet: Fleet
    ufls_mw: Expr
    note: str = ""


def compact_model(problem: Problem) -> Compact:
    scenario, system = problem.scenario, problem.scenario.system
    model, fleet = commitment_model(scenario, problem.schedules_storage)
    stated = state_rule(problem, model, fleet)
    stores_mw, needed = fleet.batteries.output_mw.sum(1), problem.range_margin_mw > 0
    most_mw = (system.p_max_mw * fleet.on).sum(1) + stores_mw
    least_mw = (system.p_min_mw * fleet.on).sum(1) + stores_mw
    model.add("margin_up", most_mw >= scenario.net_demand_mw + problem.range_margin_mw, needed)
    model.add("margin_down", least_mw <= problem.lowest_top_mw, needed)
    return Compact(model, fleet, stated.ufls_mw)


def search_compact(problem: Problem, budget: Budget, best: Incumbent) -> Incumbent:
    model, fleet, *_ = compact_model(problem)

    def candidate(result: SolverResult) -> Incumbent:
        if result.values is None:
            return Incumbent()
        # The dispatcher comes first, since it breaks ties in the documented way.
        tied = Incumbent() if problem.schedules_storage else dispatched(problem, result[fleet.on] > 0.5, budget)
        own = problem.candidate(fleet.schedule_mw(result.values))
        return tied if tied.cost_eur <= own.cost_eur + 0.01 else own

    hint = hint_from(best, problem, model, fleet, budget)
    result = optimise_with_cuts(model, budget, hint)
    return best.merge(candidate(hint)).merge(candidate(result)).merge(Incumbent(bound_eur=result.bound))


def hint_from(best: Incumbent, problem: Problem, model: Model, fleet: Fleet, budget: Budget) -> SolverResult:
    """The model's solution with the commitment of the best schedule so far."""
    if best.schedule_mw is None:
        return SolverResult()
    online = best.schedule_mw[:, problem.scenario.system.unit_columns] > 0
    return optimise_with_cuts(model.fixed(fleet.on, online), budget.share(0.3))


def dispatched(problem: Problem, online: Bools, budget: Budget) -> Incumbent:
    """A commitment with each hour at its own best dispatch, if that breaks no ramp."""
    found = problem.dispatch(np.arange(len(online)), online, budget.at_least(5))
    return problem.candidate(found.dispatch_mw) if np.isfinite(found.bound_eur).all() else Incumbent()


# Listed commitments with ramps: the MIP picks one an hour and also dispatches it, so that hours are linked. It takes
# any formulation, and is exact over the commitments that it is given.


def search_ramped(problem: Problem, listed: Commitments, budget: Budget, known: Incumbent) -> Incumbent:
    """The best schedule over these commitments, with a bound that holds only if they are all that there are."""
    scenario, found = problem.scenario, [Incumbent()]
    if listed.unserved_hours(scenario.hours):
        return Incumbent(bound_eur=np.inf)

    def solve(kept: Bools, budget: Budget) -> SolverResult:
        model, fleet = _ramped_model(problem, listed[kept])
        if (result := optimise_with_cuts(model, budget)).values is not None:
            found.append(problem.candidate(result[fleet.output_mw] * (result[fleet.on] > 0.5)))
        return result

    relaxation = relax(scenario, single_units(scenario), listed, budget.share(0.5))
    bound_eur = widen(relaxation, solve, budget, known.cost_eur)[2]
    return min(found, key=lambda best: best.cost_eur).merge(Incumbent(bound_eur=bound_eur))


def _ramped_model(problem: Problem, listed: Commitments) -> tuple[Model, Fleet]:
    """A commitment's cost and ranges with no ramps also hold with them, and stating so keeps the relaxation tight."""
    model, switching, chosen = choice_model(problem.scenario, listed)
    fleet = add_dispatch(model, problem.scenario, switching)
    stated = state_rule(problem, model, fleet, chosen)
    cost_eur = fleet.cost_eur.sum(1) + (problem.event_prices * stated.ufls_mw).sum(1) + stated.other_eur
    model.add("least_cost", cost_eur >= chosen.value(listed.cost_eur) - 1e-6)
    priced = problem.price(listed.hour, listed.online)
    model.add("floor", fleet.output_mw >= chosen.value(priced.floor_mw))
    model.add("cap", fleet.output_mw <= chosen.value(priced.cap_mw))
    return model, fleet


# A search by turns, for a small fleet whose rule the search of levels cannot take. It proves nothing. With the
# batteries held to a plan, every commitment is priced. With the best of them fixed, a MIP moves the batteries.

_TURNS = 3
_GAP = 1e-3


def search_by_turns(problem: Problem, budget: Budget) -> Incumbent:
    """The batteries begin idle, and then once more as the relaxed model has them."""
    scenario, (model, fleet, *_) = problem.scenario, compact_model(problem)
    budget, best = budget.no_tighter_than(_GAP), Incumbent()
    assert problem.programs
    for relaxed in (False, True):
        values = optimise(model.linear(None), budget.share(0.5)).values if relaxed else None
        for _ in range(_TURNS):
            if budget.left_s <= 0 or (relaxed and values is None):
                break
            held = search_commitments(problem.holding(_within_levels_mw(scenario, fleet, values)), budget.share(0.5))
            found = Incumbent(held.best.schedule_mw, held.best.cost_eur)
            if held.online is None:
                break
            # With a rule's own integers this model is slow, and its relaxation moves the batteries as well.
            fixed = model.fixed(fleet.on, held.online)
            fixed = fixed if problem.programs.convex else fixed.linear(None)
            if (values := optimise_with_cuts(fixed, budget.share(0.4).at_least(0.5)).values) is not None:
                found = found.merge(problem.candidate(fleet.schedule_mw(values)))
            gains, best = found.cost_eur < best.cost_eur * (1 - _GAP), best.merge(found)
            if not gains or values is None:
                break
    return best


def _within_levels_mw(scenario: Scenario, fleet: Fleet, values: Floats | None) -> Floats:
    """A relaxed model may charge and give at once, so its batteries' outputs are cut to what the levels allow."""
    plan_mw, level_mwh = np.zeros(fleet.batteries.output_mw.shape), scenario.first_level_mwh.copy()
    grid = pack(scenario.system).grid
    for t, wanted_mw in enumerate(() if values is None else fleet.batteries.output_mw.value(values)):
        plan_mw[t] = [np.clip(mw, *battery_range_mw(grid, k, level_mwh[k])) for k, mw in enumerate(wanted_mw)]
        move_levels(grid, level_mwh, plan_mw[t])
    return plan_mw
