"""The oracle where cutting planes do not serve: under the relays, and where plants or stores take part in events."""

import dataclasses
from collections.abc import Iterator
from functools import partial, reduce

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints, widened
from fcuc_bench.baselines.formulations.guides import guide_problem, headroom_plan, headroom_problem
from fcuc_bench.baselines.formulations.standard import NO_RESERVE
from fcuc_bench.baselines.oracles.bounds import SCOPE, checked_solution, is_small
from fcuc_bench.baselines.oracles.racing import (
    Annealer,
    Candidates,
    RaceRound,
    battery_options_mw,
    linked_day,
    other_hours,
    own_hours,
    scored,
)
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Budget
from fcuc_bench.baselines.solution import Incumbent, Solution, is_proven
from fcuc_bench.baselines.solver.dispatch.annealing import Cooling
from fcuc_bench.baselines.solver.dispatch.local_search import typical_dispatches
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import explain_infeasible, quick_route, route
from fcuc_bench.baselines.solver.search.commitments import Commitments, choose_commitments, relax
from fcuc_bench.baselines.solver.search.neighbourhood import neighbours
from fcuc_bench.errors import counted
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import all_counts, first_in_order, ordered_classes
from fcuc_bench.physics.relays import setup_of, whole_events
from fcuc_bench.physics.stages import PAST_LIMITS
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.scoring.score import hour_cost_eur, hours_of, keep_ledger

# Keep a schedule from living off the simulator's errors, or off its own last decimals.

_FINE_STEP_S = 0.001
_DECIMALS = 3
# Another integrator's timers may be a step off, which is as if the loss were off by this share.
_DOUBT = 6e-4
_CLEARANCES = 0.0008, 0.0015, 0.003, 0.006, 0.012, 0.025
_TRIALS = 80


def cleared_of_edges(annealer: Annealer, best: Incumbent, budget: Budget) -> tuple[Incumbent, int]:
    """Bring each hour as near to the relays' edges as is safe. Also returns how many could not be cleared of them."""
    scenario, edgy_hours = annealer.scenario, 0
    for t in range(scenario.hours):
        assert best.schedule_mw is not None
        trial_mw, is_clear = best.schedule_mw.copy(), not _on_an_edge(scenario, best.schedule_mw, t)
        for clearance in _CLEARANCES[: 1 if is_clear else None]:
            own = own_hours(scenario, best.schedule_mw, np.array([t]))
            annealer.improve(own, np.arange(1), Cooling(_TRIALS, 0.0, clearance), budget)
            trial_mw[t] = own.dispatch_mw[0]
            trial = scored(scenario, trial_mw)
            if trial.schedule_mw is not None and not _on_an_edge(scenario, trial.schedule_mw, t):
                best, is_clear = best.merge(trial) if is_clear else trial, True
                break
        edgy_hours += not is_clear
    return best, edgy_hours


def _on_an_edge(scenario: Scenario, schedule_mw: Floats, t: int) -> bool:
    """Whether this hour opens other blocks once it is rounded, and replayed in fine steps."""
    system = scenario.system

    def opened(own_mw: Floats, step_s: float | None, loss_factor: float) -> Bools:
        hour = hours_of(scenario, own_mw).take([t])
        events = whole_events(system, *hour, setup_of(system, step_s)._replace(loss_factor=loss_factor))
        # In a blackout it no longer matters which blocks had opened.
        acted = (events.acts_s < np.inf) | events.blackout[..., None]
        return np.delete(acted, PAST_LIMITS, axis=-1)

    as_scored, rounded_mw = opened(schedule_mw, None, 1.0), schedule_mw.round(_DECIMALS)
    return any((opened(rounded_mw, _FINE_STEP_S, 1 + doubt) != as_scored).any() for doubt in (-_DOUBT, _DOUBT))


# The oracle where cutting planes do not serve: under the relays, and where plants or stores take part in events.
# Candidate hours race under simulated annealing, and a MIP makes a day of them. A small fleet tries every commitment.
# Where the fleet is large, or ramps or batteries link the hours, rounds of the same search move on from a MIP's plan.

_BEST_KNOWN = "This is the best schedule known, and is not proven."
_BOUNDS = {
    "optimal": f"{SCOPE} It counts the `headroom` estimate of UFLS, whose assumptions are tested, not proved.",
    "relays": f"{SCOPE} It is the least operation cost, and counts no shedding.",
}
_MOST_EFFORT = 10
_NEAR_PER_HOUR = 75
_ALL_HEATS = [
    RaceRound(64, Cooling(50, 0.02)),
    RaceRound(24, Cooling(150, 0.02), borrows=True),
    RaceRound(10, Cooling(300, 0.03), borrows=True),
    RaceRound(5, Cooling(500, 0.03), borrows=True),
    RaceRound(3, Cooling(700, 0.03), borrows=True),
    RaceRound(2, Cooling(500, 0.01), borrows=True),
]
_NEAR_HEATS = [RaceRound(20, Cooling(10, 0.01), borrows=True), RaceRound(8, Cooling(60, 0.01), borrows=True)]
# For each round near the best schedule, the batteries' step.
_BATTERY_STEPS = 0.5, 0.25, 0.5, 0.12, 0.25, 0.06, 0.12, 0.03
_ROUNDS_KEPT = 4
# Which of `typical_dispatches` every commitment tries.
_TYPICAL = 3, 0, 4
_QUICK, _THOROUGH = Cooling(250, 0.01), Cooling(600, 0.005)
# Relays cut far more than is needed, so the plans to start from are made at these multiples of the price.
_GUIDE_PRICE_FACTORS = 3, 10
# The range of the share of a start that one hour's candidate pays.
_START_SHARES = 0.05, 0.25


def solve_stepped(scenario: Scenario, seed: int, budget: Budget) -> Solution:
    system = scenario.system
    by_relays = system.shedding == "relays"
    if by_relays:
        floor = Problem(scenario, NO_RESERVE, schedules_storage=system.can_shift)
        cheapest = route(floor, budget.share(0.1).at_least(2.0).no_tighter_than(5e-3))
    else:
        floor = headroom_problem(scenario)
        cheapest = route(floor, budget.share(0.4).at_least(2.0).no_tighter_than(1e-5))
    if cheapest.best.schedule_mw is None:
        why = explain_infeasible(floor, cheapest, budget) if cheapest.best.bound_eur == np.inf else ""
        return cheapest.best.solution(message=why)
    effort = float(np.clip(budget.limit_s / DEFAULT_TIME_LIMIT_S, 1, _MOST_EFFORT))
    annealer = Annealer(scenario, np.random.default_rng(seed), effort)
    best = _searched(annealer, scored(scenario, cheapest.best.schedule_mw), budget.share(0.93))
    best, edgy_hours = cleared_of_edges(annealer, best, budget.at_least(5.0)) if by_relays else (best, 0)
    weak = f" In {counted(edgy_hours, 'hour')} it lies on a relay's edge." * bool(edgy_hours)
    best = best.merge(Incumbent(bound_eur=cheapest.best.bound_eur))
    assert best.schedule_mw is not None
    ufls_mw = system.events.total(keep_ledger(scenario, best.schedule_mw).ufls_mw)
    unproven = f"{_BEST_KNOWN} " * (not is_proven(best.cost_eur, best.bound_eur))
    return checked_solution(scenario, best, ufls_mw, unproven + _BOUNDS[system.shedding] + weak)


def _searched(annealer: Annealer, best: Incumbent, budget: Budget) -> Incumbent:
    scenario, system = annealer.scenario, annealer.scenario.system
    tries_all = is_small(scenario) and not system.ramps_can_bind
    if tries_all and not system.can_shift:
        best = best.merge(_among_all(annealer, best, _ALL_HEATS, budget.share(0.85)))
        return _polished(annealer, best, _THOROUGH, budget)
    for plan_mw in _first_plans(scenario, best, budget):
        best = best.merge(_polished(annealer, scored(scenario, plan_mw), _QUICK, budget.share(0.07)))
    found = _in_rounds(annealer, best, tries_all, budget)
    # The batteries' plan is hard to leave, so any time that is left goes to a start in which they are idle.
    if system.can_shift and budget.left_s > 0.5 * budget.limit_s:
        idle = scored(scenario, widened(priority_schedule(scenario).schedule_mw, len(system.column_names)))
        found = found if idle.schedule_mw is None else found.merge(_in_rounds(annealer, idle, tries_all, budget))
    return found


def _in_rounds(annealer: Annealer, best: Incumbent, tries_all: bool, budget: Budget) -> Incumbent:
    scenario = annealer.scenario
    if tries_all:
        best = best.merge(_among_all(annealer, best, _ALL_HEATS[:2], budget.share(0.3)))
    tried: list[Candidates] = []
    for step in _BATTERY_STEPS:
        if budget.left_s > 0.1 * budget.limit_s:
            tried = [*tried[1 - _ROUNDS_KEPT :], _nearby(annealer, best, step, budget.share(0.25))]
            found = scored(
                scenario, linked_day(scenario, reduce(Candidates.joined, tried), budget.share(0.2).at_least(1.0))
            )
            best = best.merge(_polished(annealer, found, _QUICK, budget.share(0.2)))
    return _polished(annealer, best, _THOROUGH, budget)


def _first_plans(scenario: Scenario, best: Incumbent, budget: Budget) -> Iterator[Floats | None]:
    """The search stays near its start. Where that matters most, it is planned with a model of the relays."""
    system = scenario.system
    if system.shedding != "relays":
        yield best.schedule_mw
    elif system.relays and (system.converters_take_part or not is_small(scenario)):
        yield quick_route(guide_problem(scenario), budget.share(0.4).no_tighter_than(1e-3)).schedule_mw
    else:
        for factor in _GUIDE_PRICE_FACTORS:
            yield headroom_plan(scenario, factor, budget.share(0.1).no_tighter_than(3e-3))


def _among_all(annealer: Annealer, best: Incumbent, heats: list[RaceRound], budget: Budget) -> Incumbent:
    """Every commitment, with the batteries as in the best schedule."""
    scenario, classes, guide_mw = annealer.scenario, ordered_classes(annealer.scenario), best.schedule_mw
    assert guide_mw is not None
    sets, system = first_in_order(classes, all_counts(classes)), scenario.system
    hour, index = np.divmod(np.arange(scenario.hours * len(sets)), len(sets))
    own = other_hours(scenario, guide_mw, hour, sets[index], guide_mw[hour, system.battery_columns])

    def places(columns: Commitments) -> Ints:
        """By regret, which counts the starts too."""
        known, regret_eur = np.isfinite(columns.cost_eur), np.full(len(columns.hour), np.inf)
        if not columns.unserved_hours(scenario.hours):
            regret_eur[known] = relax(scenario, classes, columns[known], budget.share(0.03)).regret_eur
        return columns.rank(regret_eur)

    fuel_eur = hour_cost_eur(system, own.dispatch_mw[:, system.unit_columns], np.zeros((len(own.hour), 0)))
    place = places(dataclasses.replace(own.commitments, cost_eur=fuel_eur))
    order = np.argsort(place, kind="stable")
    annealer.improve(own, order, Cooling(0, 0.0), budget.share(0.2))
    _try_typical(annealer, own, order, budget.share(0.2))
    annealer.race(own, heats, lambda raced: places(raced.commitments), budget.share(0.95))
    own = own.take(np.flatnonzero(np.isfinite(own.cost_eur)))
    picked = choose_commitments(scenario, classes, own.commitments, budget.at_least(2.0)).picked
    return Incumbent() if picked is None else scored(scenario, own.dispatch_mw[picked])


def _try_typical(annealer: Annealer, own: Candidates, rows: Ints, budget: Budget) -> None:
    system = annealer.scenario.system
    starts_mw = typical_dispatches(system, own.boxes.take(rows), own.dispatch_mw[rows, system.unit_columns])
    for kind in _TYPICAL:
        annealer.improve(own, rows, Cooling(0, 0.0), budget, starts_mw[:, kind])


def _nearby(annealer: Annealer, best: Incumbent, step: float, budget: Budget) -> Candidates:
    """Each hour may switch a unit or swap two, and move a battery by a step."""
    scenario, system, guide_mw = annealer.scenario, annealer.scenario.system, best.schedule_mw
    assert guide_mw is not None
    ran, options_mw = guide_mw[:, system.unit_columns] > 0, battery_options_mw(scenario, guide_mw, step)
    sets = [neighbours(ran, t) for t in range(scenario.hours)]
    hour, online = np.arange(scenario.hours).repeat(list(map(len, sets))), np.vstack(sets)
    row, option = np.indices((len(hour), options_mw.shape[1])).reshape(2, -1)
    own = other_hours(scenario, guide_mw, hour[row], online[row], options_mw[hour[row], option])
    # Each round favours other units, and does so in all hours alike, so that whole runs can move.
    start_eur = annealer.rng.uniform(*_START_SHARES, len(system.units)) * [unit.start_eur[-1] for unit in system.units]
    places = partial(_places_near, scenario, guide_mw, start_eur)
    fuel_eur = hour_cost_eur(system, own.dispatch_mw[:, system.unit_columns], np.zeros((len(own.hour), 0)))
    place = places(dataclasses.replace(own, cost_eur=fuel_eur))
    order = np.argsort(place, kind="stable")[: np.count_nonzero(place < _NEAR_PER_HOUR * annealer.effort)]
    annealer.improve(own, order, Cooling(0, 0.0), budget.share(0.2), guide_mw[own.hour[order], system.unit_columns])
    annealer.race(own, _NEAR_HEATS, places, budget)
    kept = (places(own) < _NEAR_HEATS[0].kept) & np.isfinite(own.cost_eur)
    return own.take(np.flatnonzero(kept))


def _places_near(scenario: Scenario, guide_mw: Floats, start_eur: Floats, own: Candidates) -> Ints:
    """The guide's own commitment comes first. Others pay for the starts that they need, and for stored energy."""
    system, columns = scenario.system, own.commitments
    ran = guide_mw[:, system.unit_columns] > 0
    warm = ran | np.vstack([scenario.initial_hours > 0, ran[:-1]]) | np.vstack([ran[1:], ran[-1]])
    usual_eur_per_mwh = np.median([unit.block_eur_per_mwh[-1] for unit in system.units])
    given_mw = own.dispatch_mw[:, system.battery_columns].sum(axis=1)
    promise_eur = own.cost_eur + (columns.online & ~warm[own.hour]) @ start_eur + usual_eur_per_mwh * given_mw
    return columns.rank(np.where((columns.online == ran[own.hour]).all(axis=1), -np.inf, promise_eur))


def _polished(annealer: Annealer, best: Incumbent, cooling: Cooling, budget: Budget) -> Incumbent:
    """Every other hour moves at once, so that ramps hold."""
    if best.schedule_mw is None:
        return best
    scenario, schedule_mw = annealer.scenario, best.schedule_mw.copy()
    for first, share in ((0, 0.5), (1, 1.0)):
        own = own_hours(scenario, schedule_mw, np.arange(first, scenario.hours, 2))
        annealer.improve(own, np.arange(len(own.hour)), cooling, budget.share(share))
        schedule_mw[own.hour] = own.dispatch_mw
    return best.merge(scored(scenario, schedule_mw))
