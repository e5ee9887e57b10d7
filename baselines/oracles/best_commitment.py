"""`commit-oracle`: the best return that any policy can get in Commit-v0."""

import numpy as np

from fcuc_bench.baselines.mip.neighbours import neighbours
from fcuc_bench.baselines.mip.sets import can_enumerate, choose_sets, price_all
from fcuc_bench.baselines.mip.symmetry import ordered_classes
from fcuc_bench.baselines.oracles import least_score
from fcuc_bench.baselines.oracles.bounds import REFUTED, bound_note, checked_solution
from fcuc_bench.baselines.oracles.target import Target
from fcuc_bench.baselines.policies import by_priority
from fcuc_bench.baselines.policies.playing import play, replaying
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import Best, Solution
from fcuc_bench.envs import types as at
from fcuc_bench.envs.transition import play_candidates, unit_masks
from fcuc_bench.kernels.hour import move_on, start_costs_eur
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

_LONG_AGO_H = 1000
_PREDECESSORS = 3


def solve(scenario: Scenario, settings: Settings, search: Search, oracle: Solution | None = None) -> Solution:
    """Exact where ramps cannot bind and the sets can be priced; elsewhere a search under the oracle's bound."""
    classes = ordered_classes(scenario)
    if can_enumerate(scenario, classes) and not scenario.system.ramps_can_bind:
        columns = price_all(scenario, classes, lambda hour, online: _hour_costs_eur(scenario, hour, online))
        choice = choose_sets(scenario, classes, columns, search)
        if choice.picked is not None:
            best = _replayed(scenario, columns.online[choice.picked]).merge(Best(bound_eur=choice.bound_eur))
            return best.solution(message="The bound is for policies that cause no violation.")
    oracle = oracle or least_score.solve(scenario, settings, search.share(0.6))
    if oracle.bound_eur is None:
        return oracle
    listed = play(by_priority.policy(settings), scenario).schedule_mw > 0
    best = _replayed(scenario, listed).merge(Best(bound_eur=oracle.bound_eur))
    guides = [listed] if oracle.schedule is None else [oracle.schedule > 0, listed]
    for guide in guides:
        own_eur = np.inf
        while True:
            guide, cost_eur = _best_nearby(scenario, guide, guides[0])
            best = best.merge(_replayed(scenario, guide))
            if cost_eur > own_eur - 0.01 or search.left_s <= 0:
                break
            own_eur = cost_eur
    if best.schedule_mw is None:
        return best.solution(message="No commitment that was tried is free of violations under Commit-v0's dispatch.")
    note = oracle.message if REFUTED in oracle.message else bound_note(scenario)
    return checked_solution(scenario, best, None, f"The best known commitment, with the oracle's bound. {note}")


def _play(scenario: Scenario, t: int, status: Ints, last_mw: Floats, online: Bools) -> at.Outcome:
    outcome = at.new_outcome(*online.shape)
    actions = online.astype(np.float64)
    play_candidates(*pack(scenario.system), status, last_mw, actions, at.hour_of(scenario, t), outcome)
    return outcome


def _hour_costs_eur(scenario: Scenario, hour: Ints, online: Bools) -> Floats:
    """What the environment charges for each set in its hour, start-ups aside."""
    cost_eur = np.empty(len(hour))
    for t in np.unique(hour):
        sets = online[hour == t]
        totals = _play(scenario, t, np.where(sets, _LONG_AGO_H, -1), np.zeros(sets.shape), sets).totals
        cost_eur[hour == t] = np.where(totals[:, at.PENALTY] > 0, np.inf, -totals[:, at.REWARD])
    return np.where(scenario.allows(hour, online), cost_eur, np.inf)


def _replayed(scenario: Scenario, online: Bools) -> Best:
    return Target(scenario).candidate(play(replaying(online), scenario).schedule_mw)


def _best_nearby(scenario: Scenario, guide: Bools, anchor: Bools) -> tuple[Bools, float]:
    """A Viterbi search over the sets near `guide`, in which each set keeps its cheapest history."""
    units = pack(scenario.system).units
    status, last_mw = np.array([scenario.initial_hours]), np.array([scenario.initial_mw])
    total_eur, history = np.zeros(1), np.zeros((1, 0, len(units)), np.bool_)
    for t in range(scenario.hours):
        sets = np.unique(np.vstack([neighbours(guide, t), anchor[t]]), axis=0)
        may = unit_masks(units, status, last_mw, scenario.in_service[[t] * len(status)]).reshape(len(status), -1, 2)
        on_eur = np.where(may[..., 1], start_costs_eur(units, status), 1e9)
        reach_eur = total_eur + sets @ on_eur.T + ~sets @ (~may[..., 0] * 1e9).T
        before = reach_eur.argsort(axis=1)[:, :_PREDECESSORS]
        tried = sets.repeat(before.shape[1], axis=0)
        outcome = _play(scenario, t, status[before.ravel()], last_mw[before.ravel()], tried)
        cost_eur = total_eur[before.ravel()] - outcome.totals[:, at.REWARD]
        kept = np.arange(len(sets)) * before.shape[1] + cost_eur.reshape(before.shape).argmin(axis=1)
        parent = before.ravel()[kept]
        status, last_mw, total_eur = status[parent], last_mw[parent], cost_eur[kept]
        history = np.concatenate([history[parent], sets[:, None]], axis=1)
        move_on(status.reshape(-1), last_mw.reshape(-1), outcome.dispatch_mw[kept].reshape(-1))
    return history[total_eur.argmin()], float(total_eur.min())
