"""`commit-oracle`: the best return that any policy can get in Commit-v0."""

import dataclasses

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.formulations.standard import NO_RESERVE
from fcuc_bench.baselines.oracles.bounds import REFUTED, bound_note, checked_solution, has_tangents
from fcuc_bench.baselines.oracles.oracle import solve as solve_oracle
from fcuc_bench.baselines.oracles.simulated import SimulatorDispatcher
from fcuc_bench.baselines.policies import priority_list
from fcuc_bench.baselines.policies.playing import play, replaying
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import Incumbent, Solution
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.commitments import can_enumerate, choose_commitments, price_all
from fcuc_bench.baselines.solver.search.neighbourhood import neighbours
from fcuc_bench.envs import state as at
from fcuc_bench.envs.transition import move_past, play_candidates, unit_masks
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import ordered_classes
from fcuc_bench.model.unit import start_costs_eur
from fcuc_bench.physics.records import pack

_LONG_AGO_H = 1000
_PREDECESSORS = 3
_BANDS = 12


def solve(scenario: Scenario, settings: Settings, budget: Budget, oracle: Solution | None = None) -> Solution:
    """Exact for a small fleet whose hours no ramp or battery links; elsewhere a search under the oracle's bound."""
    classes = ordered_classes(scenario)
    system, guides = scenario.system, []
    if can_enumerate(scenario, classes) and not system.ramps_can_bind:
        columns = price_all(scenario, classes, lambda hour, online: _hour_costs_eur(scenario, hour, online))
        choice = choose_commitments(scenario, classes, columns, budget.share(0.3 if system.can_shift else 1.0))
        if choice.picked is not None:
            guides.append(columns.online[choice.picked])
            if not system.can_shift:
                best = _replayed(scenario, guides[0]).merge(Incumbent(bound_eur=choice.bound_eur))
                return best.solution(message="The bound is for policies that cause no violation.")
    oracle = oracle or solve_oracle(scenario, settings, budget.share(0.6))
    if oracle.bound_eur is None:
        return oracle
    listed = play(priority_list.policy(settings), scenario).schedule_mw[:, system.unit_columns] > 0
    best = _replayed(scenario, listed).merge(Incumbent(bound_eur=oracle.bound_eur))
    guides = [*([] if oracle.schedule is None else [oracle.schedule[:, system.unit_columns] > 0]), *guides, listed]
    for guide in guides:
        own_eur = np.inf
        while True:
            guide, cost_eur = _best_nearby(scenario, guide, guides[0])
            best = best.merge(_replayed(scenario, guide))
            if cost_eur > own_eur - 0.01 or budget.left_s <= 0:
                break
            own_eur = cost_eur
    if best.schedule_mw is None:
        return best.solution(message="No commitment that was tried is free of violations under Commit-v0's dispatch.")
    by_tangents = has_tangents(system) and REFUTED not in oracle.message
    note = bound_note(scenario) if by_tangents else oracle.message
    return checked_solution(scenario, best, None, f"The best known commitment, with the oracle's bound. {note}")


def _play(scenario: Scenario, t: int, past: at.Past, online: Bools) -> tuple[Floats, Floats]:
    """Each row's cost and penalty in this hour. Its `past` moves on."""
    outcome, (units, grid) = at.new_outcome(len(online), at.outcome_shape(scenario.system)), pack(scenario.system)
    play_candidates(units, grid, past, online.astype(np.float64), at.hour_of(scenario, t), scenario.hours - t, outcome)
    move_past(grid, past, outcome.dispatch_mw)
    return -outcome.totals[:, at.REWARD], outcome.totals[:, at.PENALTY]


def _stored_eur(scenario: Scenario, t: int, past: at.Past) -> Floats:
    """What each row's batteries are worth after this hour, at a middling price of fuel. After the last, nothing."""
    price = np.median([unit.block_eur_per_mwh[0] for unit in scenario.system.units]) * (t < scenario.hours - 1)
    return np.asarray(price * (past.store_mwh[:, at.LEVEL] - scenario.first_level_mwh).sum(axis=1))


def _hour_costs_eur(scenario: Scenario, hour: Ints, online: Bools) -> Floats:
    """What the environment charges for each set in its hour, start-ups aside, from the first levels."""
    cost_eur = np.empty(len(hour))
    for t in np.unique(hour):
        sets = online[hour == t]
        store_mwh = at.past_of(scenario).store_mwh.repeat(len(sets), axis=0)
        past = at.Past(np.where(sets, _LONG_AGO_H, -1), np.zeros(sets.shape), store_mwh)
        own_eur, penalty_eur = _play(scenario, t, past, sets)
        # A guide that gains nothing by charging, and pays well for each MWh taken, seldom runs a battery empty.
        cost_eur[hour == t] = np.where(
            penalty_eur > 0, np.inf, own_eur - 2 * _stored_eur(scenario, t, past).clip(max=0)
        )
    return np.where(scenario.allows(hour, online), cost_eur, np.inf)


def _replayed(scenario: Scenario, online: Bools) -> Incumbent:
    scored = Problem(scenario, dataclasses.replace(NO_RESERVE, dispatcher=SimulatorDispatcher()))
    return scored.candidate(play(replaying(online), scenario).schedule_mw)


def _best_nearby(scenario: Scenario, guide: Bools, anchor: Bools) -> tuple[Bools, float]:
    """A Viterbi search over the sets near `guide`, in which each set keeps its cheapest history.

    With batteries, it keeps one for each band of the energy in store.
    """
    units, past = pack(scenario.system).units, at.past_of(scenario)
    total_eur, history = np.zeros(1), np.zeros((1, 0, len(units)), np.bool_)
    band, band_mwh = np.zeros(1, np.int64), max(scenario.system.battery_column("energy_mwh").sum() / _BANDS, 1e-9)
    for t in range(scenario.hours):
        sets = np.unique(np.vstack([neighbours(guide, t), anchor[t]]), axis=0)
        may = unit_masks(units[None], 0 * band, past.status, past.last_mw, scenario.in_service[[t] * len(band)])
        may = may.reshape(len(band), -1, 2)
        on_eur = np.where(may[..., 1], start_costs_eur(units, past.status), 1e9)
        reach_eur = total_eur - _stored_eur(scenario, t - 1, past) + sets @ on_eur.T + ~sets @ (~may[..., 0] * 1e9).T
        each = _PREDECESSORS if band.min() == band.max() else 1
        before = np.hstack([own[reach_eur[:, own].argsort(axis=1)[:, :each]] for own in _places(band)])
        which, parent = np.arange(len(sets)).repeat(before.shape[1]), before.ravel()
        past = past.take(parent)
        total_eur = total_eur[parent] + _play(scenario, t, past, sets[which])[0]
        band = (past.store_mwh[:, at.LEVEL].sum(axis=1) / band_mwh).round().astype(np.int64)
        order = np.argsort(total_eur - _stored_eur(scenario, t, past), kind="stable")
        kept = order[np.unique((which * (_BANDS + 1) + band)[order], return_index=True)[1]]
        past, total_eur, band = past.take(kept), total_eur[kept], band[kept]
        history = np.concatenate([history[parent[kept]], sets[which[kept], None]], axis=1)
    return history[total_eur.argmin()], float(total_eur.min())


def _places(band: Ints) -> list[Ints]:
    return [np.flatnonzero(band == value) for value in np.unique(band)]
