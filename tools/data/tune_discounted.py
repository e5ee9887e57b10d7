"""Find the two weights of `discounted` on validation days, and store them.

python -m tools.data.tune_discounted [SUITE ...]

It tries a grid, with known data and under forecast error. There it tries three margins too, and
tools/data/tune_margins.py then finds the margin by the rule for all methods.
"""

import argparse
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

import fcuc_bench as fb
from fcuc_bench._util.files import read_document, write_document
from fcuc_bench.baselines.policies import discounted
from fcuc_bench.baselines.policies.discounted import Weights
from fcuc_bench.baselines.policies.margins import ANY_SYSTEM
from fcuc_bench.envs.vector import DayVectorEnv
from fcuc_bench.model.system import with_known_dynamics
from fcuc_bench.scenarios.generator import SUITE
from fcuc_bench.scenarios.registry import splits_of
from fcuc_bench.scenarios.systems import BUILT_IN

GRID = [Weights(*pair) for pair in product((0.3, 0.5, 0.7, 0.8, 0.9), (0.1, 0.3, 0.6, 1.0))]
MARGINS_SIGMAS = 0.0, 1.0, 2.0
_SEEDS = 3
# These have boards under both rules.
_ALSO_RELAYS = "la-palma", "lanzarote-fuerteventura"


def mean_cost(days: list[fb.Scenario], envs: DayVectorEnv, weights: Weights, seeds: int) -> float:
    """Per MW of peak demand."""
    costs_eur = np.zeros(len(days))
    for seed in range(seeds):
        observations, _ = envs.reset(seed=seed)
        while not envs.all_played:
            observations, rewards, *_ = envs.step(weights.choose(observations, envs.action_masks()))
            costs_eur -= rewards
    return float(np.mean(costs_eur / [day.system.scale_mw for day in days]))


def best_weights(days: list[fb.Scenario], forecast_error: bool) -> Weights:
    costs = []
    for margin_sigmas in MARGINS_SIGMAS[: None if forecast_error else 1]:
        trips = forecast_error and days[0].system.hourly_trips
        options: dict[str, Any] = {"forecast_error": forecast_error, "trips": trips, "margin_sigmas": margin_sigmas}
        envs = gym.make_vec("fcuc_bench/Fleet-v0", len(days), scenario=days, each_day_once=True, threads=1, **options)
        assert isinstance(envs, DayVectorEnv)
        seeds = _SEEDS if forecast_error and days[0].hours == 24 else 1
        costs.append([mean_cost(days, envs, weights, seeds) for weights in GRID])
    return GRID[int(np.min(costs, axis=0).argmin())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=[SUITE, *BUILT_IN])
    for suite in (own for own in parser.parse_args().suites if "validation" in splits_of(own).values()):
        for shedding in (None, *["relays"] * (suite in _ALSO_RELAYS)):
            days = fb.load_suite(suite, "validation", shedding=shedding)
            # No board under the other rule has forecast error.
            cases = (False,) if shedding else (False, True)
            found = {discounted.case_of(error): best_weights(days, error) for error in cases}
            print(suite, days[0].system.shedding, found, flush=True)
            stored = read_document(discounted.PATH, *discounted.FORMAT) if discounted.PATH.exists() else {}
            key = ANY_SYSTEM if suite == SUITE else with_known_dynamics(days[0].system).content_hash
            stored[key] = {"system": suite, "shedding": days[0].system.shedding, **found}
            write_document(discounted.PATH, *discounted.FORMAT, stored)


if __name__ == "__main__":
    main()
