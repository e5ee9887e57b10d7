"""Find the two weights of the policy `discounted` on validation days, and store them.

    python -m tools.data.tune_discounted [SUITE ...]

It tries a grid of weights, once with known data and once under forecast error. Under forecast error it tries three
reserve margins too, but stores only the weights: `tools.data.tune_margins` finds the margin, as for every method.
"""

import argparse
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

import fcuc_bench as fb
from fcuc_bench._util.files import read_document, write_document
from fcuc_bench.baselines.policies.margins import ANY_SYSTEM
from fcuc_bench.baselines.policies.simple import DISCOUNTS_FORMAT, DISCOUNTS_PATH, Discounts, discounts_case
from fcuc_bench.envs.vector import DayVectorEnv
from fcuc_bench.model.system import with_known_dynamics
from fcuc_bench.scenarios.generator import GENERATED_SUITE
from fcuc_bench.scenarios.registry import splits_of
from fcuc_bench.scenarios.systems import BUILT_IN

GRID = [Discounts(*pair) for pair in product((0.3, 0.5, 0.7, 0.8, 0.9), (0.1, 0.3, 0.6, 1.0))]
MARGINS_SIGMAS = 0.0, 1.0, 2.0
_SEED_COUNT = 3
# These have boards under both shedding rules.
_ALSO_RELAYS = "la-palma", "lanzarote-fuerteventura"


def mean_cost_eur_per_mw(days: list[fb.Scenario], envs: DayVectorEnv, weights: Discounts, seed_count: int) -> float:
    """Play the days with these weights. Return the mean of their costs per MW of peak demand, summed over the seeds."""
    costs_eur = np.zeros(len(days))
    for seed in range(seed_count):
        observations, _ = envs.reset(seed=seed)
        while not envs.all_played:
            observations, rewards, *_ = envs.step(weights.choose(observations, envs.action_masks()))
            costs_eur -= rewards
    return float(np.mean(costs_eur / [day.system.scale_mw for day in days]))


def best_weights(days: list[fb.Scenario], forecast_error: bool) -> Discounts:
    """Return the weights of the grid that cost least on these days, each at its best margin."""
    margins_sigmas = MARGINS_SIGMAS if forecast_error else (0.0,)
    trips = forecast_error and days[0].system.hourly_trips
    seed_count = _SEED_COUNT if forecast_error and days[0].hours == 24 else 1
    costs = []
    for margin_sigmas in margins_sigmas:
        options: dict[str, Any] = {"forecast_error": forecast_error, "trips": trips, "margin_sigmas": margin_sigmas}
        envs = gym.make_vec("fcuc_bench/Fleet-v0", len(days), scenario=days, each_day_once=True, threads=1, **options)
        assert isinstance(envs, DayVectorEnv)
        costs.append([mean_cost_eur_per_mw(days, envs, weights, seed_count) for weights in GRID])
    return GRID[int(np.min(costs, axis=0).argmin())]


def tune_and_store(suite: str, shedding: str | None) -> None:
    """Tune the weights for a suite, and put them in the shipped file. `shedding` is None for the system's rule."""
    days = fb.load_suite(suite, "validation", shedding=shedding)
    system = days[0].system
    # Only the boards under the system's shedding rule have forecast error.
    forecast_errors = (False,) if shedding else (False, True)
    weights = {discounts_case(error): best_weights(days, error) for error in forecast_errors}
    print(suite, system.shedding, weights, flush=True)
    stored = read_document(DISCOUNTS_PATH, *DISCOUNTS_FORMAT) if DISCOUNTS_PATH.exists() else {}
    # The weights of the generated islands serve any system that has none.
    key = ANY_SYSTEM if suite == GENERATED_SUITE else with_known_dynamics(system).content_hash
    stored[key] = {"system": suite, "shedding": system.shedding, **weights}
    write_document(DISCOUNTS_PATH, *DISCOUNTS_FORMAT, stored)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=[GENERATED_SUITE, *BUILT_IN])
    for suite in parser.parse_args().suites:
        if "validation" not in splits_of(suite).values():
            continue
        tune_and_store(suite, None)
        if suite in _ALSO_RELAYS:
            tune_and_store(suite, "relays")


if __name__ == "__main__":
    main()
