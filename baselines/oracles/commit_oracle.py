"""`commit-oracle`: the best return that any policy can get in Commit-v0.

There a policy chooses only each hour's *commitment*, the units that are online, and the environment dispatches them.
So every commitment is priced by playing it in the environment's own kernel. On a small fleet whose hours no ramp or
battery links, the cheapest day of them is found exactly. Elsewhere a neighbourhood search gives the best one known.

A `state.Past` is what the hours so far have left: the units' status and outputs, and the stores' levels. It has a row
for each history that is being followed.
"""

import dataclasses
from functools import partial
from itertools import repeat

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.formulations.standard import NO_RESERVE
from fcuc_bench.baselines.oracles.bounds import REFUTED, bound_note, checked_solution, has_tangents
from fcuc_bench.baselines.oracles.oracle import solve as solve_oracle
from fcuc_bench.baselines.oracles.simulated import SimulatorDispatcher
from fcuc_bench.baselines.policies.playing import play, replaying
from fcuc_bench.baselines.policies.simple import priority_list_policy
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import Incumbent, Solution
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.commitments import can_enumerate, choose_commitments, price_all
from fcuc_bench.baselines.solver.search.neighbourhood import Position, neighbours, search_neighbourhoods
from fcuc_bench.envs import state
from fcuc_bench.envs.transition import advance_past, play_candidates, unit_masks
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import ordered_classes
from fcuc_bench.model.unit import start_costs_eur
from fcuc_bench.physics.records import pack

# A unit that has been on for this long owes no start-up and is free to stop.
_LONG_AGO_H = 1000
_FORBIDDEN_EUR = 1e9
# The path search plays each commitment after this many histories, or else after one from each band of stored energy.
_PREDECESSORS = 3
_ENERGY_BANDS = 12


def solve(scenario: Scenario, settings: Settings, budget: Budget, oracle: Solution | None = None) -> Solution:
    """Return the schedule of the best commitments found. `oracle` is the oracle's solution, if it is already known."""
    system = scenario.system
    classes = ordered_classes(scenario)
    guides = []
    if can_enumerate(scenario, classes) and not system.ramps_can_bind:
        commitments = price_all(scenario, classes, partial(_hour_costs_eur, scenario))
        choice = choose_commitments(scenario, classes, commitments, budget.share(0.3 if system.can_shift else 1.0))
        if choice.picked is not None:
            online = commitments.online[choice.picked]
            if not system.can_shift:
                best = _replay(scenario, online).merge(Incumbent(bound_eur=choice.bound_eur))
                return best.solution(message="The bound is for policies that cause no violation.")
            guides.append(online)

    oracle = oracle or solve_oracle(scenario, settings, budget.share(0.6))
    if oracle.bound_eur is None:
        return oracle
    if oracle.schedule is not None:
        guides.insert(0, oracle.schedule[:, system.unit_columns] > 0)
    priority_online = play(priority_list_policy(settings), scenario).schedule_mw[:, system.unit_columns] > 0
    guides.append(priority_online)

    best = _replay(scenario, priority_online).merge(Incumbent(bound_eur=oracle.bound_eur))
    for guide in guides:
        best = search_neighbourhoods(repeat(partial(_move_to_cheapest_path, scenario, guides[0])), guide, best, budget)
    if best.schedule_mw is None:
        return best.solution(message="No commitment that was tried is free of violations under Commit-v0's dispatch.")
    note = bound_note(scenario) if has_tangents(system) and REFUTED not in oracle.message else oracle.message
    return checked_solution(scenario, best, None, f"The best known commitment, with the oracle's bound. {note}")


def _replay(scenario: Scenario, online: Bools) -> Incumbent:
    """Play a day's commitments in Commit-v0. Return the schedule and its score, or nothing if it has a violation."""
    score_problem = Problem(scenario, dataclasses.replace(NO_RESERVE, dispatcher=SimulatorDispatcher()))
    return score_problem.as_incumbent(play(replaying(online), scenario).schedule_mw)


def _play_hour(scenario: Scenario, t: int, past: state.Past, online: Bools) -> tuple[Floats, Floats]:
    """Play each commitment in hour `t` after its row of `past`, which is advanced in place.

    Returns each one's whole cost, and the part of it that is the penalty for violations.
    """
    units, grid = pack(scenario.system)
    outcome = state.new_hour_results(len(online), state.hour_results_shape(scenario.system))
    hours_left = scenario.hours - t
    play_candidates(units, grid, past, online.astype(np.float64), state.hour_data_of(scenario, t), hours_left, outcome)
    advance_past(grid, past, outcome.dispatch_mw)
    return -outcome.totals[:, state.REWARD], outcome.totals[:, state.PENALTY]


def _stored_value_eur(scenario: Scenario, t: int, past: state.Past) -> Floats:
    """Return the worth of the energy that each row has added to its stores by the end of hour `t`.

    It is priced at the units' median cost of fuel, and at nothing after the last hour.
    """
    if t == scenario.hours - 1:
        return np.zeros(len(past.store_mwh))
    eur_per_mwh = np.median([unit.block_eur_per_mwh[0] for unit in scenario.system.units])
    return np.asarray(eur_per_mwh * (past.store_mwh[:, state.LEVEL] - scenario.first_level_mwh).sum(axis=1))


def _hour_costs_eur(scenario: Scenario, hour: Ints, online: Bools) -> Floats:
    """Return what the environment charges for each commitment in its hour, or infinity if it causes a violation.

    Start-ups are left out, and the stores begin each hour at their first levels.
    """
    cost_eur = np.empty(len(hour))
    for t in np.unique(hour):
        commitments = online[hour == t]
        store_mwh = state.initial_past(scenario).store_mwh.repeat(len(commitments), axis=0)
        past = state.Past(np.where(commitments, _LONG_AGO_H, -1), np.zeros(commitments.shape), store_mwh)
        played_eur, penalty_eur = _play_hour(scenario, t, past, commitments)
        # A guide that gains nothing by charging, and pays well for each MWh taken, seldom runs a battery empty.
        drawn_eur = -2 * _stored_value_eur(scenario, t, past).clip(max=0)
        cost_eur[hour == t] = np.where(penalty_eur > 0, np.inf, played_eur + drawn_eur)
    return np.where(scenario.allows(hour, online), cost_eur, np.inf)


def _move_to_cheapest_path(scenario: Scenario, anchor: Bools, position: Position) -> Position:
    """Move to the cheapest day that is made of the guide's neighbours and of `anchor`'s commitments.

    This is a Viterbi search. After each hour, each commitment keeps only the cheapest history that ends in it; with
    batteries, one for each band of stored energy. A history's cost includes its penalties.
    """
    band_width_mwh = max(scenario.system.battery_column("energy_mwh").sum() / _ENERGY_BANDS, 1e-9)
    # These have a row for each history.
    past = state.initial_past(scenario)
    paths = np.zeros((1, 0, len(scenario.system.units)), np.bool_)
    total_eur = np.zeros(1)
    band = np.zeros(1, np.int64)
    for t in range(scenario.hours):
        commitments = np.unique(np.vstack([neighbours(position.guide, t), anchor[t]]), axis=0)
        predecessors = _best_predecessors(_entry_costs_eur(scenario, t, past, total_eur, commitments), band)
        commitment = np.arange(len(commitments)).repeat(predecessors.shape[1])
        parent = predecessors.ravel()

        past = past.take(parent)
        played_eur, _ = _play_hour(scenario, t, past, commitments[commitment])
        total_eur = total_eur[parent] + played_eur
        band = (past.store_mwh[:, state.LEVEL].sum(axis=1) / band_width_mwh).round().astype(np.int64)

        cheapest_first = np.argsort(total_eur - _stored_value_eur(scenario, t, past), kind="stable")
        group = commitment * (_ENERGY_BANDS + 1) + band
        _, first_of_group = np.unique(group[cheapest_first], return_index=True)
        survivors = cheapest_first[first_of_group]
        past = past.take(survivors)
        paths = np.concatenate([paths[parent[survivors]], commitments[commitment[survivors], None]], axis=1)
        total_eur = total_eur[survivors]
        band = band[survivors]
    online = paths[total_eur.argmin()]
    return Position(online, float(total_eur.min()), position.best.merge(_replay(scenario, online)))


def _entry_costs_eur(scenario: Scenario, t: int, past: state.Past, total_eur: Floats, commitments: Bools) -> Floats:
    """Return the cost of entering each commitment in hour `t` from each history, (commitments, histories).

    That is the history's cost less what it has stored, plus the start-ups, or a huge sum if a switch is not allowed.
    """
    units = pack(scenario.system).units
    histories = len(total_eur)
    in_service = scenario.in_service[[t] * histories]
    masks = unit_masks(units[None], np.zeros(histories, np.int64), past.status, past.last_mw, in_service)
    may_be_off, may_be_on = np.moveaxis(masks.reshape(histories, -1, 2), -1, 0)
    on_eur = np.where(may_be_on, start_costs_eur(units, past.status), _FORBIDDEN_EUR)
    off_eur = np.where(may_be_off, 0.0, _FORBIDDEN_EUR)
    history_eur = total_eur - _stored_value_eur(scenario, t - 1, past)
    return np.asarray(history_eur + commitments @ on_eur.T + ~commitments @ off_eur.T)


def _best_predecessors(entry_eur: Floats, band: Ints) -> Ints:
    """Return, for each commitment, the histories in each energy band from which it is cheapest to enter."""
    bands = np.unique(band)
    per_band = _PREDECESSORS if len(bands) == 1 else 1
    histories_by_band = [np.flatnonzero(band == value) for value in bands]
    return np.hstack([rows[entry_eur[:, rows].argsort(axis=1)[:, :per_band]] for rows in histories_by_band])
