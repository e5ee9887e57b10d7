"""How little Fleet-v0's short list of candidates loses: the best return that a beam search finds, beside commit-oracle.

    python -m tools.results.fleet_reach [SUITE ...] [--split test] [--width 24]

The search knows commit-oracle's schedule, and keeps the histories nearest to it as well as the cheapest. Its
actions are then played in the environment, with the mask checked.
"""

import argparse

import gymnasium as gym
import numpy as np

import fcuc_bench as fb
from fcuc_bench.baselines.oracles.references import cache_reference, stored_reference
from fcuc_bench.envs import FleetEnv
from fcuc_bench.envs.fleet.fleet_env import FleetEpisodes
from fcuc_bench.envs.options import EnvOptions
from fcuc_bench.envs.state import REWARD
from fcuc_bench.model.unit import start_costs_eur
from fcuc_bench.scenarios.systems import ISLANDS

_HISTORIES_PER_COMMITMENT = 2


def best_actions(day: fb.Scenario, guide: np.typing.NDArray[np.bool_], width: int) -> list[int]:
    """Return the cheapest actions that a beam search finds. `guide` is a good commitment, (hours, units)."""
    beam_size = 4 * width
    run = FleetEpisodes(EnvOptions(num_envs=beam_size, scenario=day, margin_sigmas=0.0))
    observations = run.new_observations()
    size_mw = day.system.p_max_mw
    run.restart(0, 0, observations)
    total_eur = np.zeros(1)
    history = np.zeros((1, 0), np.int64)
    for t in range(day.hours):
        parent, action = run.offers.allowed[: len(total_eur)].nonzero()
        on = run.offers.on[parent, action]
        reach_eur = total_eur[parent] + (start_costs_eur(run.days.units[0], run.state.status)[parent] * on).sum(axis=1)
        tried = _promising(on, reach_eur, (on != guide[t]) @ size_mw, beam_size)
        for part in (*run.state, *run.offers):
            part[: len(tried)] = part[parent[tried]]
        results = run.new_results()
        run.step(0, len(tried), action[tried], results, observations)
        total_eur = total_eur[parent[tried]] - results.totals[: len(tried), REWARD]
        history = np.column_stack([history[parent[tried]], action[tried]])
    return history[total_eur.argmin()].tolist()  # type: ignore[no-any-return]


def _promising(
    on: np.typing.NDArray[np.bool_], cost_eur: np.ndarray, distance_mw: np.ndarray, beam_size: int
) -> np.ndarray:
    """Return the indices to keep: of each commitment's cheapest histories, half by cost and half by distance."""
    commitments = np.unique(on, axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort([cost_eur, commitments])
    rank_in_commitment = np.arange(len(order)) - np.searchsorted(commitments[order], commitments[order])
    rows = order[rank_in_commitment < _HISTORIES_PER_COMMITMENT]
    by_cost = rows[cost_eur[rows].argsort()]
    by_distance = rows[np.lexsort([cost_eur[rows], distance_mw[rows]])]
    return np.union1d(by_cost[: beam_size // 2], by_distance[: beam_size // 2])


def played_eur(day: fb.Scenario, actions: list[int]) -> float:
    """Play the actions in Fleet-v0, checking that each is allowed, and return the score."""
    env = gym.make("fcuc_bench/Fleet-v0", scenario=day)
    assert isinstance(env, FleetEnv)
    env.reset()
    for action in actions:
        assert env.action_masks()[action]
        env.step(action)
    return fb.score(day, env.schedule_mw).total_cost_eur


def search_and_oracle_eur(day: fb.Scenario, width: int) -> tuple[float, float]:
    """Return the score that the beam search reaches on a day, and that of commit-oracle."""
    best = stored_reference(day, "commit-oracle") or cache_reference(
        day, "commit-oracle", fb.solve(day, "commit-oracle"), 60
    )
    assert best.schedule is not None
    assert best.objective_eur is not None
    guide = best.schedule[:, day.system.unit_columns] > 0
    return played_eur(day, best_actions(day, guide, width)), best.objective_eur


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=ISLANDS)
    parser.add_argument("--split", default="test")
    parser.add_argument("--width", type=int, default=24)
    args = parser.parse_args()
    for suite in args.suites:
        days = fb.load_suite(suite, args.split)
        found_eur, best_eur = np.array([search_and_oracle_eur(day, args.width) for day in days]).T
        worst_pct = 100 * (found_eur / best_eur.clip(1)).max() - 100
        print(
            f"{suite:<26}{100 * found_eur.sum() / best_eur.sum() - 100:6.3f} %; worst day {worst_pct:.2f} %", flush=True
        )
