"""Searches by a MIP of the whole day, which are needed where ramp limits or batteries link the hours.

- `search_compact` solves the compact model, with a binary for each unit and hour. It takes a fleet of any size.
- `search_ramped` solves a model that picks one of the listed commitments in each hour, and also dispatches it. It takes
  any formulation.
- `search_by_turns` chooses the commitments and the batteries' outputs by turns. It is for a small fleet whose
  formulation the search over a battery's levels cannot take, and it proves nothing.

A formulation is a method's own constraints on reserve and load shedding. Each search returns an `Incumbent`: the best
schedule that it has, and a lower bound if it proves one.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.constraints import add_dispatch_constraints, commitment_model
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.hour import add_formulation
from fcuc_bench.baselines.solver.milp.backend import SolverResult, optimise
from fcuc_bench.baselines.solver.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.commitments import Commitments, bound_and_regrets, choice_model, solve_by_regret
from fcuc_bench.baselines.solver.search.enumeration import search_commitments
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import single_unit_classes
from fcuc_bench.model.store import advance_levels, battery_range_mw
from fcuc_bench.physics.records import pack

_MAX_TURNS = 3
# The gap to which each turn is solved, and the least gain for which another is taken.
_TURN_GAP = 1e-3


class CompactModel(NamedTuple):
    """A compact model. `ufls_mw` is the estimate in its objective, by hour and event, and `note` is for the user."""

    model: Model
    fleet: Fleet
    ufls_mw: Expr
    note: str = ""


def compact_model(problem: Problem) -> CompactModel:
    """Return unit commitment with the formulation's constraints, and with any margins for forecast error."""
    scenario = problem.scenario
    model, fleet = commitment_model(scenario, problem.schedules_storage)
    ufls_mw = add_formulation(problem, model, fleet).ufls_mw
    batteries_mw = fleet.batteries.output_mw.sum(1)
    max_supply_mw = (scenario.system.p_max_mw * fleet.on).sum(1) + batteries_mw
    min_supply_mw = (scenario.system.p_min_mw * fleet.on).sum(1) + batteries_mw
    # The online units must be able to move up and down by the margin. The second limit on their Pmin allows for it.
    has_margin = problem.range_margin_mw > 0
    model.add("margin_up", max_supply_mw >= scenario.net_demand_mw + problem.range_margin_mw, where=has_margin)
    model.add("margin_down", min_supply_mw <= problem.max_total_p_min_mw, where=has_margin)
    return CompactModel(model, fleet, ufls_mw)


def search_compact(problem: Problem, budget: Budget, best: Incumbent) -> Incumbent:
    """Solve the compact model, starting from the best schedule so far."""
    model, fleet, *_ = compact_model(problem)

    def schedule_in(result: SolverResult) -> Incumbent:
        """Return the better of the MIP's own dispatch and the hourly dispatch of its commitments."""
        if result.values is None:
            return Incumbent()
        by_hour = (
            Incumbent() if problem.schedules_storage else dispatch_each_hour(problem, result[fleet.on] > 0.5, budget)
        )
        by_mip = problem.as_incumbent(fleet.schedule_mw(result.values))
        # The hourly dispatch is preferred, since it breaks ties in the documented way.
        return by_hour if by_hour.cost_eur <= by_mip.cost_eur + 0.01 else by_mip

    hint = solve_with_best_commitments(best, problem, model, fleet, budget)
    result = optimise_with_cuts(model, budget, hint)
    return best.merge(schedule_in(hint)).merge(schedule_in(result)).merge(Incumbent(bound_eur=result.bound))


def solve_with_best_commitments(
    best: Incumbent, problem: Problem, model: Model, fleet: Fleet, budget: Budget
) -> SolverResult:
    """Solve a model with the commitments of the best schedule so far, which gives the solver a start."""
    if best.schedule_mw is None:
        return SolverResult()
    online = best.schedule_mw[:, problem.scenario.system.unit_columns] > 0
    return optimise_with_cuts(model.with_fixed(fleet.on, online), budget.share(0.3))


def dispatch_each_hour(problem: Problem, online: Bools, budget: Budget) -> Incumbent:
    """Dispatch each hour's commitment on its own. There is no schedule if an hour fails or a ramp limit is broken."""
    found = problem.dispatch(np.arange(len(online)), online, budget.at_least(5))
    return problem.as_incumbent(found.dispatch_mw) if np.isfinite(found.bound_eur).all() else Incumbent()


def search_ramped(problem: Problem, columns: Commitments, budget: Budget, known: Incumbent) -> Incumbent:
    """Find the best schedule whose commitments are among `columns`, a list of hours with a priced commitment each.

    The bound holds only for such schedules. A column's regret is the least that using it adds to that bound, so the MIP
    leaves out those whose regret shows that they cannot beat the `known` schedule. The caller keeps that one.
    """
    scenario = problem.scenario
    if columns.unserved_hours(scenario.hours):
        return Incumbent(bound_eur=np.inf)
    best = Incumbent()

    def solve(included: Bools, budget: Budget) -> SolverResult:
        """Solve over some of the columns, and keep the schedule if it is the best so far."""
        nonlocal best
        model, fleet = _ramped_model(problem, columns[included])
        result = optimise_with_cuts(model, budget)
        if result.values is not None:
            best = best.merge(problem.as_incumbent(result[fleet.output_mw] * (result[fleet.on] > 0.5)))
        return result

    lagrangian = bound_and_regrets(scenario, single_unit_classes(scenario), columns, budget.share(0.5))
    _, _, bound_eur = solve_by_regret(lagrangian, solve, budget, known.cost_eur)
    return best.merge(Incumbent(bound_eur=bound_eur))


def _ramped_model(problem: Problem, columns: Commitments) -> tuple[Model, Fleet]:
    """Return the model that picks one listed commitment an hour, and dispatches them within the ramp limits."""
    # `switching` has the units' on, start and stop variables. `chosen.value(x)` is x of each hour's chosen column.
    model, switching, chosen = choice_model(problem.scenario, columns)
    fleet = add_dispatch_constraints(model, problem.scenario, switching)
    stated = add_formulation(problem, model, fleet, chosen)
    # `other_eur` is any cost that the formulation adds besides that of UFLS.
    # A commitment's least cost and its ranges of output also hold under ramps, and they keep the relaxation tight.
    cost_eur = fleet.cost_eur.sum(1) + (problem.event_prices * stated.ufls_mw).sum(1) + stated.other_eur
    model.add("least_cost", cost_eur >= chosen.value(columns.cost_eur) - 1e-6)
    prices = problem.price(columns.hour, columns.online)
    model.add("floor", fleet.output_mw >= chosen.value(prices.floor_mw))
    model.add("cap", fleet.output_mw <= chosen.value(prices.cap_mw))
    return model, fleet


def search_by_turns(problem: Problem, budget: Budget) -> Incumbent:
    """Take turns from two starts: with the batteries idle, and then as the linear relaxation has them."""
    compact = compact_model(problem)
    budget = budget.no_tighter_than(_TURN_GAP)
    best = _take_turns(problem, compact, None, budget, Incumbent())
    relaxed_values = optimise(compact.model.as_lp(None), budget.share(0.5)).values
    if relaxed_values is None:
        return best
    return _take_turns(problem, compact, relaxed_values, budget, best)


def _take_turns(
    problem: Problem, compact: CompactModel, values: Floats | None, budget: Budget, best: Incumbent
) -> Incumbent:
    """Search the commitments with the batteries fixed, then move the batteries with those fixed, while that gains.

    The batteries begin as in `values`, a solution of the compact model, or idle if that is None.
    """
    assert problem.programs
    fleet = compact.fleet
    for _ in range(_MAX_TURNS):
        if budget.left_s <= 0:
            break
        batteries_mw = _feasible_battery_outputs_mw(problem.scenario, fleet, values)
        search = search_commitments(problem.with_batteries_held(batteries_mw), budget.share(0.5))
        if search.online is None:
            break
        # The bound is dropped, since it holds only for these outputs of the batteries.
        found = Incumbent(search.best.schedule_mw, search.best.cost_eur)
        model = compact.model.with_fixed(fleet.on, search.online)
        if not problem.programs.convex:
            # With a formulation's own integers the model is slow, and its relaxation moves the batteries as well.
            model = model.as_lp(None)
        values = optimise_with_cuts(model, budget.share(0.4).at_least(0.5)).values
        if values is not None:
            found = found.merge(problem.as_incumbent(fleet.schedule_mw(values)))
        has_gained = found.cost_eur < best.cost_eur * (1 - _TURN_GAP)
        best = best.merge(found)
        if not has_gained or values is None:
            break
    return best


def _feasible_battery_outputs_mw(scenario: Scenario, fleet: Fleet, values: Floats | None) -> Floats:
    """Return the batteries' outputs in a solution, or zeros for None, cut to what their levels allow.

    The cut is needed because a relaxed model may charge and discharge at once.
    """
    output_mw = np.zeros(fleet.batteries.output_mw.shape)
    if values is None:
        return output_mw
    level_mwh = scenario.first_level_mwh.copy()
    grid = pack(scenario.system).grid
    for t, wanted_mw in enumerate(fleet.batteries.output_mw.value(values)):
        output_mw[t] = [np.clip(mw, *battery_range_mw(grid, k, level_mwh[k])) for k, mw in enumerate(wanted_mw)]
        advance_levels(grid, level_mwh, output_mw[t])
    return output_mw
