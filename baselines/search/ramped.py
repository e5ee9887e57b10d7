"""Listed commitments with ramps: the MIP picks one an hour and also dispatches it, so that hours are linked.

It takes any formulation, and is exact over the commitments that it is given.
"""

import numpy as np

from fcuc_bench.baselines.constraints.day import add_dispatch
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.milp.backend import SolverResult
from fcuc_bench.baselines.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.milp.model import Model
from fcuc_bench.baselines.problem import Problem
from fcuc_bench.baselines.rule.hour import state_rule
from fcuc_bench.baselines.search.commitments import Commitments, choice_model, relax, widen
from fcuc_bench.baselines.search.symmetry import single_units
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.support.arrays import Bools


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
