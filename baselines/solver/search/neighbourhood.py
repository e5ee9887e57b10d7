"""A search of the sets near a good commitment, for where they are too many to price. It proves nothing of the rule."""

from collections.abc import Callable

import numpy as np

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.constraints import commitment_model
from fcuc_bench.baselines.constraints.generation import total_output_mw
from fcuc_bench.baselines.constraints.reserve import static_reserve
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.commitments import Commitments
from fcuc_bench.baselines.solver.search.compact import search_ramped
from fcuc_bench.model import Scenario
from fcuc_bench.scenarios.priority_list import priority_schedule

_NEARBY_PER_HOUR = 10
_LAST_STEP_S = 5.0

# The best schedule that uses only these sets, given the best so far.
Among = Callable[[Commitments, Budget, Incumbent], Incumbent]


def search_nearby(problem: Problem, budget: Budget, best: Incumbent) -> Incumbent:
    """Start from standard unit commitment. The bound is that of no rule at all."""
    best = best.merge(
        Incumbent(
            bound_eur=optimise(commitment_model(problem.scenario)[0], budget.share(0.1).no_tighter_than(1e-3)).bound
        )
    )
    guide, best = standard_start(problem, budget.share(0.3), best)
    return improve(problem, lambda *args: search_ramped(problem, *args), guide, budget, best)


def standard_start(problem: Problem, budget: Budget, best: Incumbent) -> tuple[Bools, Incumbent]:
    """A commitment with static reserve, and the best schedule so far, which is now that one's if it is cheaper."""
    model, fleet = commitment_model(problem.scenario)
    static_reserve(model, problem.scenario.system, fleet, total_output_mw(model, fleet), problem.reserve_margin_mw)
    if (answer := optimise(model, budget.no_tighter_than(1e-3))).values is None:
        return priority_schedule(problem.scenario).schedule_mw > 0, best
    online = answer[fleet.on] > 0.5
    return online, best.merge(problem.candidate(answer[fleet.output_mw] * online))


def improve(problem: Problem, among: Among, guide: Bools, budget: Budget, best: Incumbent) -> Incumbent:
    """Solve over the sets near `guide`, then over those near that schedule, for as long as it gains."""
    own_eur, tries = np.inf, len(problem.scenario.system.units)
    while best.bound_eur < np.inf and (budget.left_s > 0 or best.schedule_mw is None) and tries:
        guide = repaired(problem.scenario, guide, lambda on: np.isinf(problem.least_cost_eur(np.arange(len(on)), on)))
        step = budget.at_least(_LAST_STEP_S) if best.schedule_mw is None else budget
        found = among(_nearby(problem, guide), step, Incumbent(cost_eur=own_eur))
        best = best.merge(Incumbent(found.schedule_mw, found.cost_eur))
        if found.schedule_mw is not None and found.cost_eur < own_eur - 0.01:
            guide, own_eur = found.schedule_mw > 0, found.cost_eur
        elif own_eur < np.inf or step.left_s <= 0:
            break
        else:
            # Each hour has a set that will do, but not with the ramps between them.
            guide, tries = with_one_more(problem.scenario, guide, np.ones(len(guide), np.bool_)), tries - 1
    return best


def repaired(scenario: Scenario, online: Bools, failing: Callable[[Bools], Bools]) -> Bools:
    """The one repair loop: start another unit in each failing hour, until none fails or none can be started."""
    while ((more := with_one_more(scenario, online, failing(online))) != online).any():
        online = more
    return online


def _nearby(problem: Problem, guide: Bools) -> Commitments:
    sets = [neighbours(guide, t) for t in range(len(guide))]
    hour, online = np.arange(len(guide)).repeat(list(map(len, sets))), np.vstack(sets)
    columns = Commitments(hour, online, problem.least_cost_eur(hour, online))
    close = (online != guide[hour]).sum(axis=1) <= 1
    return columns[(close | (columns.rank(columns.cost_eur) < _NEARBY_PER_HOUR)) & np.isfinite(columns.cost_eur)]


def neighbours(online: Bools, hour: int) -> Bools:
    """An hour's set, those of the hours beside it, and its own with one unit switched or two swapped."""
    own, flips = online[hour], np.eye(online.shape[1], dtype=np.bool_)
    swaps = (flips[own, None] | flips[None, ~own]).reshape(-1, len(own))
    return np.unique(np.vstack([online[max(hour - 1, 0) : hour + 2], own ^ flips, own ^ swaps]), axis=0)


def with_one_more(scenario: Scenario, online: Bools, hours: Bools) -> Bools:
    """In each of these hours, also start the unit with no minimum times that adds most inertia a MW, if any."""
    system = scenario.system
    free = (system.column("min_up_h") == 1) & (system.column("min_down_h") == 1)
    merit = (free & scenario.in_service & ~online & hours[:, None]) * system.inertia_mw_s_per_hz / system.p_min_mw
    return np.asarray(online | ((merit > 0) & (np.arange(len(free)) == merit.argmax(axis=1, keepdims=True))))
