"""Neighbourhood search, for when the commitments are too many to price them all.

A *commitment* is the units that are online in one hour, and a *guide* is a day of them, (hours, units). Each round
finds the best day that is made of the guide's `neighbours`, and that day is the next round's guide.

`search_neighbourhoods` is that loop, for every method that searches in this way. `search_nearby` uses it for any
formulation, with a MIP as the round. Nothing here proves a schedule optimal.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Ints
from fcuc_bench.baselines.constraints import commitment_model
from fcuc_bench.baselines.constraints.generation import add_total_output
from fcuc_bench.baselines.constraints.reserve import add_static_reserve_constraints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.commitments import Commitments
from fcuc_bench.baselines.solver.search.compact import search_ramped
from fcuc_bench.model import Scenario
from fcuc_bench.scenarios.priority_list import priority_schedule

_LEAST_GAIN_EUR = 0.01
_CHEAPEST_NEIGHBOURS_PER_HOUR = 10
# While there is no schedule, a round gets this long even after the time limit.
_FIRST_SCHEDULE_S = 5.0


class Position(NamedTuple):
    """Where a search stands: its guide, what the last round found that to cost, and the best valid schedule so far."""

    guide: Bools
    guide_eur: float
    best: Incumbent


# Searches near a position's guide, and returns the next position.
Round = Callable[[Position], Position]
# Returns the best schedule that uses only the given commitments. The `Incumbent` has the cost to beat.
BestAmong = Callable[[Commitments, Budget, Incumbent], Incumbent]


def search_neighbourhoods(
    rounds: Iterable[Round], guide: Bools, best: Incumbent, budget: Budget, patience: int = 1
) -> Incumbent:
    """Run the rounds in turn, each from where the last one ended, and return the best schedule.

    The first round always runs. The search stops when time is up, or when `patience` rounds have gained nothing.
    """
    position = Position(guide, np.inf, best)
    for search_round in rounds:
        previous_eur = position.guide_eur
        position = search_round(position)
        if position.guide_eur >= previous_eur - _LEAST_GAIN_EUR:
            patience -= 1
        if patience == 0 or budget.left_s <= 0:
            break
    return position.best


def neighbours(online: Bools, hour: int) -> Bools:
    """Return the distinct commitments near one hour of a day's `online`, (neighbours, units).

    They are that hour's own, those of the hours before and after it, and its own with one unit switched or two swapped.
    """
    commitment = online[hour]
    switches = np.eye(len(commitment), dtype=np.bool_)
    swaps = (switches[commitment, None] | switches[None, ~commitment]).reshape(-1, len(commitment))
    adjacent = online[max(hour - 1, 0) : hour + 2]
    return np.unique(np.vstack([adjacent, commitment ^ switches, commitment ^ swaps]), axis=0)


def neighbours_of_day(guide: Bools) -> tuple[Ints, Bools]:
    """Return the `neighbours` of every hour as one batch: the hour of each, in order, and the commitments."""
    by_hour = [neighbours(guide, t) for t in range(len(guide))]
    return np.arange(len(guide)).repeat([len(commitments) for commitments in by_hour]), np.vstack(by_hour)


def search_nearby(problem: Problem, budget: Budget, best: Incumbent) -> Incumbent:
    """Improve on `best` near standard unit commitment. The bound leaves out the formulation's constraints."""
    unconstrained_model, _ = commitment_model(problem.scenario)
    bound_eur = optimise(unconstrained_model, budget.share(0.1).no_tighter_than(1e-3)).bound
    best = best.merge(Incumbent(bound_eur=bound_eur))
    guide, best = standard_guide(problem, budget.share(0.3), best)
    return search_from_guide(problem, partial(search_ramped, problem), guide, budget, best)


def standard_guide(problem: Problem, budget: Budget, best: Incumbent) -> tuple[Bools, Incumbent]:
    """Return the commitment of standard unit commitment, and the cheaper of its schedule and `best`.

    If that MIP finds nothing in time, the guide is the priority list's.
    """
    model, fleet = commitment_model(problem.scenario)
    add_static_reserve_constraints(
        model, problem.scenario.system, fleet, add_total_output(model, fleet), problem.reserve_margin_mw
    )
    result = optimise(model, budget.no_tighter_than(1e-3))
    if result.values is None:
        return priority_schedule(problem.scenario).schedule_mw > 0, best
    online = result[fleet.on] > 0.5
    return online, best.merge(problem.as_incumbent(result[fleet.output_mw] * online))


def search_from_guide(
    problem: Problem, best_among: BestAmong, guide: Bools, budget: Budget, best: Incumbent
) -> Incumbent:
    """Improve on `best` by rounds in which `best_among` picks from the guide's neighbours, for as long as they gain."""
    is_infeasible = best.bound_eur == np.inf
    if is_infeasible or (budget.left_s <= 0 and best.schedule_mw is not None):
        return best
    rounds = repeat(partial(_pick_from_neighbours, problem, best_among, budget))
    return search_neighbourhoods(rounds, guide, best, budget)


def _pick_from_neighbours(problem: Problem, best_among: BestAmong, budget: Budget, position: Position) -> Position:
    """Move to the best schedule among the guide's neighbours, or stay if there is none.

    Only the first guide may be infeasible. Units are added to it until its neighbours give a schedule.
    """
    scenario = problem.scenario
    guide = position.guide

    def unserved_hours(online: Bools) -> Bools:
        return np.asarray(np.isinf(problem.least_cost_eur(np.arange(len(online)), online)))

    for _ in scenario.system.units:
        guide = start_units_where_failing(scenario, guide, unserved_hours)
        round_budget = budget.at_least(_FIRST_SCHEDULE_S) if position.best.schedule_mw is None else budget
        found = best_among(_priced_neighbours(problem, guide), round_budget, Incumbent(cost_eur=position.guide_eur))
        if found.schedule_mw is not None:
            # Its bound holds only among these neighbours, and is dropped.
            best = position.best.merge(Incumbent(found.schedule_mw, found.cost_eur))
            return Position(found.schedule_mw > 0, found.cost_eur, best)
        if position.guide_eur < np.inf or round_budget.left_s <= 0:
            break
        # Each hour has a commitment that can serve it, but not with the ramps between them.
        guide = _start_one_more_unit(scenario, guide, np.ones(len(guide), np.bool_))
    return position


def _priced_neighbours(problem: Problem, guide: Bools) -> Commitments:
    """Return the feasible neighbours that are within one switch of the guide, or among their hour's cheapest."""
    hour, online = neighbours_of_day(guide)
    commitments = Commitments(hour, online, problem.least_cost_eur(hour, online))
    is_close = (online != guide[hour]).sum(axis=1) <= 1
    is_cheap = commitments.rank(commitments.cost_eur) < _CHEAPEST_NEIGHBOURS_PER_HOUR
    return commitments[(is_close | is_cheap) & np.isfinite(commitments.cost_eur)]


def start_units_where_failing(scenario: Scenario, online: Bools, failing_hours: Callable[[Bools], Bools]) -> Bools:
    """Start one more unit in each of a day's `failing_hours`, until none fails or no more units can start."""
    while True:
        with_more = _start_one_more_unit(scenario, online, failing_hours(online))
        if (with_more == online).all():
            return online
        online = with_more


def _start_one_more_unit(scenario: Scenario, online: Bools, in_hours: Bools) -> Bools:
    """In each of these hours, start the unit with no minimum times that has the most inertia per MW of Pmin, if any."""
    system = scenario.system
    is_flexible = (system.column("min_up_h") == 1) & (system.column("min_down_h") == 1)
    can_start = is_flexible & scenario.in_service & ~online & in_hours[:, None]
    merit = can_start * system.inertia_mw_s_per_hz / system.p_min_mw
    is_best = np.arange(len(system.units)) == merit.argmax(axis=1, keepdims=True)
    return np.asarray(online | (is_best & (merit > 0)))
