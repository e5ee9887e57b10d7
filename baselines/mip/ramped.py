"""Sets with ramps: the MIP picks a set an hour and also dispatches it, so that hours are linked.

It takes any estimator, and is exact over the sets that it is given.
"""

import numpy as np

from fcuc_bench.arrays import Bools
from fcuc_bench.baselines.mip.backend import Answer, optimise
from fcuc_bench.baselines.mip.curves import Curves
from fcuc_bench.baselines.mip.dispatch import Fleet, add_dispatch, of_survivors
from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.problem import Problem, output_ranges
from fcuc_bench.baselines.mip.sets import Columns, relax, set_model, widen
from fcuc_bench.baselines.mip.symmetry import single_units
from fcuc_bench.baselines.settings import Search
from fcuc_bench.baselines.solution import Best


def solve_ramped(problem: Problem, columns: Columns, search: Search, known: Best) -> Best:
    """The best schedule over these sets, with a bound that holds only if they are all the sets there are."""
    scenario, found = problem.scenario, [Best()]
    if columns.unserved_hours(scenario.hours):
        return Best(bound_eur=np.inf)

    def solve(kept: Bools, search: Search) -> Answer:
        model, fleet = ramped_model(problem, columns[kept])
        answer = optimise(model, search)
        if answer.values is not None:
            found.append(problem.candidate(answer[fleet.output_mw] * (answer[fleet.on] > 0.5)))
        return answer

    relaxation = relax(scenario, single_units(scenario), columns, search.share(0.5))
    bound_eur = widen(relaxation, solve, search, known.cost_eur)[2]
    return min(found, key=lambda best: best.cost_eur).merge(Best(bound_eur=bound_eur))


def ramped_model(problem: Problem, columns: Columns) -> tuple[Model, Fleet]:
    scenario = problem.scenario
    model, switching, weight = set_model(scenario, columns)
    fleet = add_dispatch(model, scenario, switching)
    curves = problem.curves(columns.online, scenario.demand_mw[columns.hour])
    exposed = curves.at(output_ranges(scenario, columns.hour, columns.online)[1]) > 0
    ufls_eur = estimated_ufls(model, problem, columns, curves, exposed, weight, fleet)
    model.add(
        fleet.cost_eur.sum(1) + ufls_eur.sum(1)
        >= (columns.cost_eur * weight).sum_by(columns.hour, scenario.hours) - 1e-6
    )
    floor_mw = problem.price(columns.hour, columns.online).floor_mw
    model.add(fleet.output_mw >= (floor_mw * weight[:, None]).sum_by(columns.hour, scenario.hours))
    reserve_under_curtailment(model, problem, columns, curves, exposed, weight, fleet)
    return model, fleet


def estimated_ufls(
    model: Model, problem: Problem, columns: Columns, curves: Curves, exposed: Bools, weight: Expr, fleet: Fleet
) -> Expr:
    """The estimate lies above every piece of the chosen set's curve. Pays for it, and returns its cost."""
    ufls_mw = model.variables(np.inf, fleet.on.shape)
    column, lost = (exposed & (problem.ufls_eur_per_mw_h > 0)).nonzero()
    hour, slope, intercept_mw = (columns.hour[column], curves.slope[column, lost], curves.intercept_mw[column, lost])
    big_mw = (slope * problem.scenario.system.p_max_mw[lost, None] + intercept_mw).clip(0)
    line_mw = slope * fleet.output_mw[hour, lost, None] + intercept_mw
    model.add(ufls_mw[hour, lost, None] >= line_mw - big_mw * (1 - weight[column, None]), where=big_mw > 0)
    model.pay(problem.ufls_eur_per_mw_h * ufls_mw)
    return problem.ufls_eur_per_mw_h * ufls_mw


def reserve_under_curtailment(
    model: Model, problem: Problem, columns: Columns, curves: Curves, exposed: Bools, weight: Expr, fleet: Fleet
) -> None:
    """A ramp may force more generation than the floors were made for, and then the rule must hold anew.

    Either the survivors can carry it all, or one piece of the estimate, picked by `credits`, covers the rest.
    """
    scenario, system = problem.scenario, problem.scenario.system
    free = scenario.most_generation_mw > scenario.net_demand_mw
    exposed = exposed & free[columns.hour, None]
    may_credit = (weight[:, None] * exposed).sum_by(columns.hour, scenario.hours)
    shape = (*fleet.on.shape, curves.slope.shape[-1])
    credits = model.variables(np.expand_dims(may_credit.weights.any(axis=-1), -1), shape, integer=True)
    model.add(credits.sum(-1) <= may_credit, where=free[:, None])
    carried_mw = model.name(fleet.output_mw.sum(1))[:, None] + problem.reserve_margin_mw[:, None]
    lack_mw = carried_mw - of_survivors(model, system.p_max_mw * fleet.on)
    big_mw = system.p_max_mw + problem.reserve_margin_mw[:, None]
    idle_mw = problem.reserve_margin_mw[:, None] * (1 - fleet.on)
    model.add(lack_mw <= big_mw * credits.sum(-1) + idle_mw, where=free[:, None])
    column, lost = exposed.nonzero()
    hour, slope, intercept_mw = (columns.hour[column], curves.slope[column, lost], curves.intercept_mw[column, lost])
    line_mw = slope * fleet.output_mw[hour, lost, None] + intercept_mw
    relief_mw = (big_mw[hour, lost, None] - intercept_mw.clip(max=0)) * (2 - weight[column, None] - credits[hour, lost])
    model.add(lack_mw[hour, lost, None] <= line_mw + relief_mw)
