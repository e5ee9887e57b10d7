"""Environment steps a second beside rl4uc's, in one run: make speed"""

import resource
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from rl4uc.environment import make_env

import fcuc_bench as fb

Run = Callable[[], tuple[int, float]]

OPTIONS: dict[str, Any] = {"suite": "la-palma", "split": "train", "forecast_error": True}
ROUNDS, BATCH = 5, 256
RNG = np.random.default_rng(0)


def commitments(*shape: int) -> np.typing.NDArray[np.int8]:
    """Five to eight of La Palma's units online, drawn anew for every step."""
    return (RNG.random((*shape, 11)).argsort(axis=-1) < RNG.integers(5, 9, (*shape, 1))).astype(np.int8)


def rl4uc(steps: int) -> Run:
    """Random actions end its episodes early, so the time of its resets is left out."""
    env, actions = make_env(num_gen=10), RNG.integers(0, 2, (steps, 10))

    def run() -> tuple[int, float]:
        time_s, over = 0.0, True
        for action in actions:
            if over:
                env.reset()
            started = time.perf_counter()
            over = env.step(action)[2]
            time_s += time.perf_counter() - started
        return steps, time_s

    return run


def single(steps: int) -> Run:
    env, actions = gym.make("fcuc_bench/Commit-v0", **OPTIONS), commitments(steps)

    def run() -> tuple[int, float]:
        started = time.perf_counter()
        env.reset()
        for action in actions:
            if env.step(action)[2]:
                env.reset()
        return steps, time.perf_counter() - started

    return run


def vector(days: int) -> Run:
    envs, actions = gym.make_vec("fcuc_bench/Commit-v0", BATCH, **OPTIONS), commitments(25 * days, BATCH)
    envs.reset(seed=0)

    def run() -> tuple[int, float]:
        started = time.perf_counter()
        for action in actions:
            envs.step(action)
        # The 25th call of each day only resets, so it takes time but does not count.
        return 24 * days * BATCH, time.perf_counter() - started

    return run


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    warnings.simplefilter("ignore")
    runs = {"rl4uc, 10 units": rl4uc(2000), "One environment": single(25_000), f"{BATCH} environments": vector(16)}
    for run in runs.values():
        run()
    before_mb = peak_mb()
    # Rounds take turns, so that a busy moment slows all three alike.
    rates = np.array([[np.divide(*run()) for run in runs.values()] for _ in range(ROUNDS)])
    print(f"fcuc-bench {fb.__version__}; medians of {ROUNDS} rounds")
    for name, own in zip(runs, rates.T, strict=True):
        print(f"{name:<18}{statistics.median(own):>10,.0f} steps/s {statistics.median(own / rates[:, 0]):>7.1f} x")
    steps = sum(run()[0] for run in list(runs.values())[1:] for _ in range(9))
    print(f"Peak memory grew by {peak_mb() - before_mb:.1f} MB over those and {steps:,} more steps.")


if __name__ == "__main__":
    main()
