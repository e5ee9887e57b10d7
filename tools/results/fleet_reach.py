"""How little Fleet-v0's short list of candidates loses: the best return that a beam search finds, beside commit-oracle.

    python -m tools.results.fleet_reach [SUITE ...] [--split test] [--width 48]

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

_HISTORIES_A_SET = 2


def best_actions(day: fb.Scenario, guide: np.typing.NDArray[np.bool_], width: int) -> list[int]:
    most = 4 * width
    run = FleetEpisodes(EnvOptions(num_envs=most, scenario=day, margin_sigmas=0.0))
    seen, size_mw = run.new_observations(), day.system.p_max_mw
    run.restart(0, 0, seen)
    total_eur, history = np.zeros(1), np.zeros((1, 0), np.int64)
    for t in range(day.hours):
        parent, action = run.offers.allowed[: len(total_eur)].nonzero()
        on = run.offers.on[parent, action]
        reach_eur = total_eur[parent] + (start_costs_eur(run.days.units[0], run.state.status)[parent] * on).sum(axis=1)
        tried = _promising(on, reach_eur, (on != guide[t]) @ size_mw, most)
        for part in (*run.state, *run.offers):
            part[: len(tried)] = part[parent[tried]]
        results = run.new_results()
        run.step(0, len(tried), action[tried], results, seen)
        total_eur = total_eur[parent[tried]] - results.totals[: len(tried), REWARD]
        history = np.column_stack([history[parent[tried]], action[tried]])
    return history[total_eur.argmin()].tolist()  # type: ignore[no-any-return]


def _promising(on: np.typing.NDArray[np.bool_], cost_eur: np.ndarray, apart_mw: np.ndarray, most: int) -> np.ndarray:
    """The cheapest few histories of each set; of those, half by cost and half by their distance from the guide."""
    sets = np.unique(on, axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort([cost_eur, sets])
    rows = order[np.arange(len(order)) - np.searchsorted(sets[order], sets[order]) < _HISTORIES_A_SET]
    by_cost, by_distance = rows[cost_eur[rows].argsort()], rows[np.lexsort([cost_eur[rows], apart_mw[rows]])]
    return np.union1d(by_cost[: most // 2], by_distance[: most // 2])


def played_eur(day: fb.Scenario, actions: list[int]) -> float:
    env = gym.make("fcuc_bench/Fleet-v0", scenario=day)
    assert isinstance(env, FleetEnv)
    env.reset()
    for action in actions:
        assert env.action_masks()[action]
        env.step(action)
    return fb.score(day, env.schedule_mw).total_cost_eur


def both_eur(day: fb.Scenario, width: int) -> tuple[float, float]:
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
        found_eur, best_eur = np.array([both_eur(day, args.width) for day in fb.load_suite(suite, args.split)]).T
        worst_pct = 100 * (found_eur / best_eur.clip(1)).max() - 100
        print(
            f"{suite:<26}{100 * found_eur.sum() / best_eur.sum() - 100:6.3f} %; worst day {worst_pct:.2f} %", flush=True
        )
