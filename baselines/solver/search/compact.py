"""The MIPs that link the hours: with a binary for each unit and hour, or for each listed commitment and hour."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.constraints.day import add_dispatch, commitment_model
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.hour import state_rule
from fcuc_bench.baselines.solver.milp.backend import SolverResult
from fcuc_bench.baselines.solver.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.commitments import Commitments, choice_model, relax, widen
from fcuc_bench.model.commitments import single_units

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
