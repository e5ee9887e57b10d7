"""The oracle where tangents do not apply: under the relays, and where plants or stores take part in events.

Under the relays the score has steps, since a little more output can open a whole block of customers. So the search is
by simulated annealing, and its schedule is the best known, not proven.

1. A MIP with an optimistic cost gives the bound and a first schedule.
2. *Candidates*, each a commitment and a dispatch for one hour, *race*: all are annealed a little, and each hour's most
   promising ones ever longer. A MIP joins the best into a day. On a small fleet every commitment is a candidate. With a
   large fleet, ramps or batteries, rounds of such races search near the best schedule, which is called the *guide*.
3. Under the relays, each hour steps back from their edges, so that its cost does not rest on numerical error.
"""

import dataclasses
from collections import deque
from collections.abc import Iterator
from functools import partial, reduce

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.formulations.guides import guide_problem, headroom_plan, headroom_problem
from fcuc_bench.baselines.formulations.standard import NO_RESERVE
from fcuc_bench.baselines.oracles.bounds import SCOPE_NOTE, checked_solution, is_small_fleet
from fcuc_bench.baselines.oracles.racing import (
    Annealer,
    Candidates,
    RaceRound,
    battery_options_mw,
    candidates_from_commitments,
    candidates_from_schedule,
    join_into_day,
    leading_rows,
    score_schedule,
)
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Budget
from fcuc_bench.baselines.solution import Incumbent, Solution, is_proven
from fcuc_bench.baselines.solver.dispatch.annealing import Cooling
from fcuc_bench.baselines.solver.dispatch.local_search import typical_dispatches
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import explain_infeasible, quick_route, route
from fcuc_bench.baselines.solver.search.commitments import bound_and_regrets, choose_commitments
from fcuc_bench.baselines.solver.search.neighbourhood import Position, neighbours_of_day, search_neighbourhoods
from fcuc_bench.errors import count_with_noun
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import all_class_counts, commitments_from_counts, ordered_classes
from fcuc_bench.physics.relays import simulate_relays, simulator_setup
from fcuc_bench.physics.stages import PAST_LIMITS
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.scoring.score import hour_cost_eur, schedule_as_hours, settle_schedule

_BOUND_NOTES = {
    "optimal": f"{SCOPE_NOTE} It counts the `headroom` estimate of UFLS, whose assumptions are tested, not proved.",
    "relays": f"{SCOPE_NOTE} It is the least operation cost, and counts no shedding.",
}
# A longer time limit than the default buys more trials, up to this many times as many.
_MOST_EFFORT = 10
# Relays shed far more than is needed, so the first plans are made at these multiples of the UFLS price.
_FIRST_PRICE_FACTORS = 3, 10

# A `Cooling` is a number of trials and a first temperature. With no trials, a dispatch is only simulated.
_SIMULATE_ONLY = Cooling(0, 0.0)
_QUICK_POLISH = Cooling(250, 0.01)
_THOROUGH_POLISH = Cooling(600, 0.005)
_FULL_RACE = [
    RaceRound(64, Cooling(50, 0.02)),
    RaceRound(24, Cooling(150, 0.02), borrows=True),
    RaceRound(10, Cooling(300, 0.03), borrows=True),
    RaceRound(5, Cooling(500, 0.03), borrows=True),
    RaceRound(3, Cooling(700, 0.03), borrows=True),
    RaceRound(2, Cooling(500, 0.01), borrows=True),
]
# The indices of the `typical_dispatches` that every commitment tries before that race.
_TYPICAL_STARTS = 3, 0, 4

_NEIGHBOURS_PER_HOUR = 75
_NEIGHBOUR_RACE = [RaceRound(20, Cooling(10, 0.01), borrows=True), RaceRound(8, Cooling(60, 0.01), borrows=True)]
# There is a round near the guide for each of these. It is how far a battery may move, as a share of its power.
_BATTERY_STEPS = 0.5, 0.25, 0.5, 0.12, 0.25, 0.06, 0.12, 0.03
# The MIP picks from the candidates of this many rounds.
_ROUNDS_REMEMBERED = 4
# The range of the share of a start-up's cost that one hour's candidate is charged in the ranking.
_START_SHARES = 0.05, 0.25

# An hour is clear of the relays' edges if it opens the same blocks when it is rounded and replayed in fine steps.
_REPLAY_DECIMALS = 3
_REPLAY_STEP_S = 0.001
# Another integrator's timers may be a step off, which is as if the loss were off by this share.
_LOSS_ERROR = 6e-4
# To clear an hour, it is annealed with each loss varied by ever larger shares.
_CLEARANCES = 0.0008, 0.0015, 0.003, 0.006, 0.012, 0.025
_CLEARING_TRIALS = 80


def solve_stepped(scenario: Scenario, seed: int, budget: Budget) -> Solution:
    """Return the best schedule that annealing finds for a day, with a bound that is true but loose."""
    system = scenario.system
    if system.shedding == "relays":
        optimistic = Problem(scenario, NO_RESERVE, schedules_storage=system.can_shift)
        first = route(optimistic, budget.share(0.1).at_least(2.0).no_tighter_than(5e-3))
    else:
        optimistic = headroom_problem(scenario)
        first = route(optimistic, budget.share(0.4).at_least(2.0).no_tighter_than(1e-5))
    if first.best.schedule_mw is None:
        cause = explain_infeasible(optimistic, first, budget) if first.best.bound_eur == np.inf else ""
        return first.best.solution(message=cause)

    effort = float(np.clip(budget.limit_s / DEFAULT_TIME_LIMIT_S, 1, _MOST_EFFORT))
    annealer = Annealer(scenario, np.random.default_rng(seed), effort)
    best = _search(annealer, score_schedule(scenario, first.best.schedule_mw), budget.share(0.93))
    hours_on_edges = 0
    if system.shedding == "relays":
        best, hours_on_edges = _step_back_from_edges(annealer, best, budget.at_least(5.0))
    best = best.merge(Incumbent(bound_eur=first.best.bound_eur))

    message = _BOUND_NOTES[system.shedding]
    if not is_proven(best.cost_eur, best.bound_eur):
        message = f"This is the best schedule known, and is not proven. {message}"
    if hours_on_edges:
        message += f" In {count_with_noun(hours_on_edges, 'hour')} it lies on a relay's edge."
    ufls_mw = system.events.total(settle_schedule(scenario, _schedule_mw(best)).ufls_mw)
    return checked_solution(scenario, best, ufls_mw, message)


def _schedule_mw(best: Incumbent) -> Floats:
    """Return the best schedule. There always is one, since the search begins with a valid schedule."""
    assert best.schedule_mw is not None
    return best.schedule_mw


def _can_race_all(scenario: Scenario) -> bool:
    """True if the commitments are few enough to race them all, and no ramp links the hours."""
    return is_small_fleet(scenario) and not scenario.system.ramps_can_bind


def _search(annealer: Annealer, best: Incumbent, budget: Budget) -> Incumbent:
    """Improve on `best` by one race of all commitments if the hours are independent, and otherwise in rounds."""
    scenario = annealer.scenario
    system = scenario.system
    if _can_race_all(scenario) and not system.can_shift:
        best = best.merge(_race_all_commitments(annealer, _schedule_mw(best), _FULL_RACE, budget.share(0.85)))
        return _polish(annealer, best, _THOROUGH_POLISH, budget)

    for plan_mw in _first_plans(scenario, best, budget):
        best = best.merge(_polish(annealer, score_schedule(scenario, plan_mw), _QUICK_POLISH, budget.share(0.07)))
    best = _search_in_rounds(annealer, best, budget)
    # The batteries' plan is hard to leave, so any time that is left goes to a start in which they are idle.
    if system.can_shift and budget.left_s > 0.5 * budget.limit_s:
        idle = score_schedule(scenario, priority_schedule(scenario).schedule_mw)
        if idle.schedule_mw is not None:
            best = best.merge(_search_in_rounds(annealer, idle, budget))
    return best


def _first_plans(scenario: Scenario, best: Incumbent, budget: Budget) -> Iterator[Floats | None]:
    """Yield schedules from which the rounds could start, or None for a MIP that found none.

    The rounds stay near their start. Where that matters most, it is planned with a model of the relays.
    """
    system = scenario.system
    if system.shedding != "relays":
        yield best.schedule_mw
    elif system.relays and (system.converters_take_part or not is_small_fleet(scenario)):
        yield quick_route(guide_problem(scenario), budget.share(0.4).no_tighter_than(1e-3)).schedule_mw
    else:
        for price_factor in _FIRST_PRICE_FACTORS:
            yield headroom_plan(scenario, price_factor, budget.share(0.1).no_tighter_than(3e-3))


def _race_all_commitments(annealer: Annealer, guide_mw: Floats, rounds: list[RaceRound], budget: Budget) -> Incumbent:
    """Race every commitment in every hour, with the batteries as in the guide, and return the cheapest day of them."""
    scenario = annealer.scenario
    system = scenario.system
    classes = ordered_classes(scenario)
    commitments = commitments_from_counts(classes, all_class_counts(classes))
    hour, index = np.divmod(np.arange(scenario.hours * len(commitments)), len(commitments))
    candidates = candidates_from_commitments(
        scenario, guide_mw, hour, commitments[index], guide_mw[hour, system.battery_columns]
    )

    def rank_by_regret(raced: Candidates) -> Ints:
        """Rank by what the cheapest day through a candidate costs above the cheapest of all, start-ups included."""
        priced = raced.commitments
        regret_eur = np.full(len(priced.hour), np.inf)
        if not priced.unserved_hours(scenario.hours):
            has_cost = np.isfinite(priced.cost_eur)
            regret_eur[has_cost] = bound_and_regrets(scenario, classes, priced[has_cost], budget.share(0.03)).regret_eur
        return priced.rank(regret_eur)

    # If time runs out, the candidates that were never simulated are those that burn the most fuel.
    rows = np.argsort(rank_by_regret(_at_fuel_cost(system, candidates)), kind="stable")
    annealer.improve(candidates, rows, _SIMULATE_ONLY, budget.share(0.2))
    typical_budget = budget.share(0.2)
    units_mw = candidates.dispatch_mw[rows, system.unit_columns]
    typical_mw = typical_dispatches(system, candidates.boxes.take(rows), units_mw)
    for start in _TYPICAL_STARTS:
        annealer.improve(candidates, rows, _SIMULATE_ONLY, typical_budget, typical_mw[:, start])
    annealer.race(candidates, rounds, rank_by_regret, budget.share(0.95))

    candidates = candidates.take(np.flatnonzero(np.isfinite(candidates.cost_eur)))
    picked = choose_commitments(scenario, classes, candidates.commitments, budget.at_least(2.0)).picked
    return Incumbent() if picked is None else score_schedule(scenario, candidates.dispatch_mw[picked])


def _at_fuel_cost(system: System, candidates: Candidates) -> Candidates:
    """Return the candidates with their running costs alone, by which to rank them before any is simulated."""
    no_ufls_mw = np.zeros((len(candidates.hour), 0))
    fuel_eur = hour_cost_eur(system, candidates.dispatch_mw[:, system.unit_columns], no_ufls_mw)
    return dataclasses.replace(candidates, cost_eur=fuel_eur)


def _search_in_rounds(annealer: Annealer, best: Incumbent, budget: Budget) -> Incumbent:
    """Improve on `best` by a neighbourhood search, each round of which races the neighbours and joins the winners."""
    scenario = annealer.scenario
    units = scenario.system.unit_columns
    if _can_race_all(scenario):
        best = best.merge(_race_all_commitments(annealer, _schedule_mw(best), _FULL_RACE[:2], budget.share(0.3)))
    recent_winners: deque[Candidates] = deque(maxlen=_ROUNDS_REMEMBERED)

    def race_and_join(battery_step: float, position: Position) -> Position:
        recent_winners.append(_race_neighbours(annealer, _schedule_mw(position.best), battery_step, budget.share(0.25)))
        day_mw = join_into_day(scenario, reduce(Candidates.merge, recent_winners), budget.share(0.2).at_least(1.0))
        day = _polish(annealer, score_schedule(scenario, day_mw), _QUICK_POLISH, budget.share(0.2))
        cheaper = position.best.merge(day)
        return Position(_schedule_mw(cheaper)[:, units] > 0, cheaper.cost_eur, cheaper)

    # No round begins in the last tenth of the time limit, which is for the polish.
    rounds_budget = dataclasses.replace(budget, deadline=budget.deadline - 0.1 * budget.limit_s)
    if rounds_budget.left_s > 0:
        rounds = [partial(race_and_join, battery_step) for battery_step in _BATTERY_STEPS]
        # The rounds are random, so one that gains nothing does not end the search.
        guide = _schedule_mw(best)[:, units] > 0
        best = search_neighbourhoods(rounds, guide, best, rounds_budget, patience=len(rounds))
    return _polish(annealer, best, _THOROUGH_POLISH, budget)


def _race_neighbours(annealer: Annealer, guide_mw: Floats, battery_step: float, budget: Budget) -> Candidates:
    """Race the guide's neighbours and return each hour's best. They switch or swap units, and may move a battery."""
    scenario = annealer.scenario
    system = scenario.system
    options_mw = battery_options_mw(scenario, guide_mw, battery_step)
    hour, online = neighbours_of_day(guide_mw[:, system.unit_columns] > 0)
    neighbour, option = np.indices((len(hour), options_mw.shape[1])).reshape(2, -1)
    hour = hour[neighbour]
    candidates = candidates_from_commitments(scenario, guide_mw, hour, online[neighbour], options_mw[hour, option])

    # Each round favours other units, and does so in all hours alike, so that whole runs can move.
    cold_start_eur = [unit.start_eur[-1] for unit in system.units]
    start_eur = annealer.rng.uniform(*_START_SHARES, len(system.units)) * cold_start_eur
    rank = partial(_rank_near_guide, scenario, guide_mw, start_eur)
    rows = leading_rows(rank(_at_fuel_cost(system, candidates)), _NEIGHBOURS_PER_HOUR * annealer.effort)
    start_mw = guide_mw[candidates.hour[rows], system.unit_columns]
    annealer.improve(candidates, rows, _SIMULATE_ONLY, budget.share(0.2), start_mw)
    annealer.race(candidates, _NEIGHBOUR_RACE, rank, budget)
    is_winner = (rank(candidates) < _NEIGHBOUR_RACE[0].per_hour) & np.isfinite(candidates.cost_eur)
    return candidates.take(np.flatnonzero(is_winner))


def _rank_near_guide(scenario: Scenario, guide_mw: Floats, start_eur: Floats, candidates: Candidates) -> Ints:
    """Return each candidate's place within its hour, from 0. Those with the guide's own commitment come first.

    The others are ranked by their cost, plus `start_eur` for each unit that they start, plus the stored energy used.
    """
    system = scenario.system
    commitments = candidates.commitments
    guide = guide_mw[:, system.unit_columns] > 0
    on_before = np.vstack([scenario.initial_hours > 0, guide[:-1]])
    on_after = np.vstack([guide[1:], guide[-1]])
    needs_start = commitments.online & ~(guide | on_before | on_after)[candidates.hour]
    median_eur_per_mwh = np.median([unit.block_eur_per_mwh[-1] for unit in system.units])
    discharge_mw = candidates.dispatch_mw[:, system.battery_columns].sum(axis=1)
    ranked_eur = candidates.cost_eur + needs_start @ start_eur + median_eur_per_mwh * discharge_mw
    is_guide = (commitments.online == guide[candidates.hour]).all(axis=1)
    return commitments.rank(np.where(is_guide, -np.inf, ranked_eur))


def _polish(annealer: Annealer, best: Incumbent, cooling: Cooling, budget: Budget) -> Incumbent:
    """Anneal each hour of a schedule, if there is one. The even hours move and then the odd ones, so ramps hold."""
    if best.schedule_mw is None:
        return best
    scenario = annealer.scenario
    schedule_mw = best.schedule_mw.copy()
    for first_hour, time_share in ((0, 0.5), (1, 1.0)):
        candidates = candidates_from_schedule(scenario, schedule_mw, np.arange(first_hour, scenario.hours, 2))
        annealer.improve(candidates, np.arange(len(candidates.hour)), cooling, budget.share(time_share))
        schedule_mw[candidates.hour] = candidates.dispatch_mw
    return best.merge(score_schedule(scenario, schedule_mw))


def _step_back_from_edges(annealer: Annealer, best: Incumbent, budget: Budget) -> tuple[Incumbent, int]:
    """Bring each hour as near to the relays' edges as is safe. Also return how many hours still lie on an edge."""
    scenario = annealer.scenario
    hours_on_edges = 0
    for t in range(scenario.hours):
        schedule_mw = _schedule_mw(best)
        is_on_edge = _is_on_edge(scenario, schedule_mw, t)
        # An hour that is already clear tries only the least clearance, which may bring it nearer and make it cheaper.
        for clearance in _CLEARANCES if is_on_edge else _CLEARANCES[:1]:
            candidate = candidates_from_schedule(scenario, schedule_mw, np.array([t]))
            annealer.improve(candidate, np.arange(1), Cooling(_CLEARING_TRIALS, 0.0, clearance), budget)
            trial_mw = schedule_mw.copy()
            trial_mw[t] = candidate.dispatch_mw[0]
            trial = score_schedule(scenario, trial_mw)
            if trial.schedule_mw is not None and not _is_on_edge(scenario, trial.schedule_mw, t):
                best = trial if is_on_edge else best.merge(trial)
                is_on_edge = False
                break
        hours_on_edges += is_on_edge
    return best, hours_on_edges


def _is_on_edge(scenario: Scenario, schedule_mw: Floats, t: int) -> bool:
    """True if hour `t` opens other blocks when rounded and replayed in fine steps, with its losses a little off."""
    system = scenario.system

    def opened_blocks(outputs_mw: Floats, step_s: float | None, loss_factor: float) -> Bools:
        """Return which stages act in each of the hour's events. A `step_s` of None is the scorer's step."""
        hour = schedule_as_hours(scenario, outputs_mw).take([t])
        events = simulate_relays(system, *hour, simulator_setup(system, step_s)._replace(loss_factor=loss_factor))
        # In a blackout it does not matter which blocks had opened.
        acted = (events.action_s < np.inf) | events.blackout[..., None]
        # Passing the frequency limits is recorded among the relays' stages, but sheds nothing.
        return np.delete(acted, PAST_LIMITS, axis=-1)

    as_scored = opened_blocks(schedule_mw, None, 1.0)
    rounded_mw = schedule_mw.round(_REPLAY_DECIMALS)
    loss_factors = (1 - _LOSS_ERROR, 1 + _LOSS_ERROR)
    return any((opened_blocks(rounded_mw, _REPLAY_STEP_S, factor) != as_scored).any() for factor in loss_factors)
