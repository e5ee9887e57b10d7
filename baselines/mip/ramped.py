"""Sets with ramps: the MIP picks a set an hour and also dispatches it, so that hours are linked.

It takes any formulation, and is exact over the sets that it is given.
"""

import numpy as np

from fcuc_bench.baselines.mip.backend import Answer, optimise
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Fleet, add_dispatch
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.mip.sets import Columns, relax, set_model, widen
from fcuc_bench.baselines.mip.symmetry import single_units
from fcuc_bench.baselines.settings import Search
from fcuc_bench.baselines.solution import Best
from fcuc_bench.support.arrays import Bools


def solve_ramped(problem: Problem, columns: Columns, search: Search, known: Best) -> Best:
    """The best schedule over these sets, with a bound that holds only if they are all the sets there are."""
    scenario, found = problem.scenario, [Best()]
    if columns.unserved_hours(scenario.hours):
        return Best(bound_eur=np.inf)

    def solve(kept: Bools, search: Search) -> Answer:
        nonlocal problem
        while True:
            model, fleet = ramped_model(problem, columns[kept])
            if (answer := optimise(model, search)).values is None:
                return answer
            schedule_mw = answer[fleet.output_mw] * (answer[fleet.on] > 0.5)
            found.append(problem.candidate(schedule_mw))
            if (tighter := problem.tightened(schedule_mw)) is None:
                return answer
            problem = tighter

    relaxation = relax(scenario, single_units(scenario), columns, search.share(0.5))
    bound_eur = widen(relaxation, solve, search, known.cost_eur)[2]
    return min(found, key=lambda best: best.cost_eur).merge(Best(bound_eur=bound_eur))


def ramped_model(problem: Problem, columns: Columns) -> tuple[Model, Fleet]:
    """A set's cost and ranges with no ramps also hold with them, and stating so keeps the relaxation tight."""
    model, switching, chosen = set_model(problem.scenario, columns)
    fleet = add_dispatch(model, problem.scenario, switching)
    ufls_eur = problem.ufls_eur_per_mw_h * problem.set_rows(model, fleet, chosen)
    model.pay(ufls_eur)
    model.add(fleet.cost_eur.sum(1) + ufls_eur.sum(1) >= chosen.value(columns.cost_eur) - 1e-6)
    priced = problem.price(columns.hour, columns.online)
    model.add(fleet.output_mw >= chosen.value(priced.floor_mw))
    model.add(fleet.output_mw <= chosen.value(priced.cap_mw))
    return model, fleet
