"""Environment steps a second beside rl4uc's, in one run: make speed

python -m tools.speed.env_speed growth           # the time of a step of Fleet-v0, by the size of the fleet
python -m tools.speed.env_speed stores           # with each store, beside none
python -m tools.speed.env_speed relays           # under the relays, beside the paper's rule
python -m tools.speed.env_speed beside FOLDER    # beside another checkout
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import fcuc_bench as fb
from tools.speed.peak_memory import peak_mb

Run = Callable[[], tuple[int, float]]

OPTIONS: dict[str, Any] = {"split": "train", "forecast_error": True}
ROUNDS, BATCH = 5, 256
RNG = np.random.default_rng(0)


def commitments(*shape: int) -> np.typing.NDArray[np.int8]:
    """Five to eight of La Palma's units online, drawn anew for every step."""
    return (RNG.random((*shape, 11)).argsort(axis=-1) < RNG.integers(5, 9, (*shape, 1))).astype(np.int8)


def rl4uc(steps: int) -> Run:
    """Random actions end its episodes early, so the time of its resets is left out."""
    from rl4uc.environment import make_env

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


def actions_for(name: str, space: gym.Space[Any], *shape: int) -> Any:
    """In Dispatch-v0, the set points are random, and nothing is curtailed."""
    if name == "Commit":
        return commitments(*shape)
    actions = RNG.uniform(-1, 1, (*shape, gym.spaces.flatdim(space))).astype(np.float32)
    actions[..., :11], actions[..., 22] = commitments(*shape) - 0.5, -1
    return actions


def single(steps: int, name: str = "Commit", suite: str = "la-palma") -> Run:
    env = gym.make(f"fcuc_bench/{name}-v0", suite=suite, **OPTIONS)
    actions = actions_for(name, env.action_space, steps)

    def run() -> tuple[int, float]:
        started = time.perf_counter()
        env.reset()
        for action in actions:
            if env.step(action)[2]:
                env.reset()
        return steps, time.perf_counter() - started

    return run


def vector(days: int, name: str = "Commit", suite: str = "la-palma") -> Run:
    envs = gym.make_vec(f"fcuc_bench/{name}-v0", BATCH, suite=suite, **OPTIONS)
    actions = actions_for(name, envs.single_action_space, 25 * days, BATCH)
    envs.reset(seed=0)

    def run() -> tuple[int, float]:
        started = time.perf_counter()
        for action in actions:
            envs.step(action)
        # The 25th call of each day only resets, so it takes time but does not count.
        return 24 * days * BATCH, time.perf_counter() - started

    return run


def fleet(days: int, count: int = BATCH, **options: Any) -> Run:
    """Random allowed actions. The time includes the search for candidates, the masks and the drawing of actions."""
    envs: Any = gym.make_vec("fcuc_bench/Fleet-v0", count, **options)
    envs.reset(seed=0)

    def run() -> tuple[int, float]:
        started = time.perf_counter()
        for _ in range(25 * days):
            masks = envs.action_masks()
            envs.step((RNG.random(masks.shape) * masks).argmax(axis=1))
        return 24 * days * count, time.perf_counter() - started

    return run


def growth() -> None:
    # Imported here, since `beside` runs this file on releases that lack them.
    from fcuc_bench.scenarios import IslandRanges, generate_island

    runs = {}
    for count in (5, 10, 20, 40, 70, 100):
        days = [generate_island(seed, 1, IslandRanges(units=(count, count)))[0] for seed in range(16)]
        runs[count] = fleet(1, 64, scenario=days, forecast_error=True, threads=1)
    rates = np.array([[np.divide(*run()) for run in runs.values()] for _ in range(ROUNDS + 1)])[1:]
    for count, own in zip(runs, rates.T, strict=True):
        print(
            f"{count:>3} units {np.median(1e3 / own):6.2f} ms a step on one core {np.median(rates[:, 1] / own):6.1f} x"
        )


def four_runs(suite: str, steps: int = 8000, days: int = 4) -> dict[str, Run]:
    forms = (single, steps, "one"), (vector, days, str(BATCH))
    return {
        f"{name}-v0, {count}": make(size, name, suite)
        for name, (make, size, count) in product(("Commit", "Dispatch"), forms)
    }


def show_ratios(title: str, rates: Any) -> None:
    """`rates` is by round, side and run. The first side is the yardstick."""
    for k, name in enumerate(four_runs("la-palma")):
        ratios = np.median(rates[:, 1:, k] / rates[:, :1, k], axis=0)
        print(
            f"{name:<18}{np.median(rates[:, 0, k]):>10,.0f} steps/s; {title}:", *(f"{ratio:.2f} x" for ratio in ratios)
        )


def stores() -> None:
    sides = [four_runs(suite) for suite in ("la-palma", "la-palma-ultracap", "la-palma-battery")]
    rates = np.array([[[np.divide(*run()) for run in runs.values()] for runs in sides] for _ in range(ROUNDS + 1)])
    show_ratios("with the ultracapacitor and the battery", rates[1:])


def relays() -> None:
    ideal = four_runs("la-palma")
    OPTIONS["shedding"] = "relays"
    sides = ideal, four_runs("la-palma")
    rates = np.array([[[np.divide(*run()) for run in runs.values()] for runs in sides] for _ in range(ROUNDS + 1)])
    show_ratios("under the relays", rates[1:])


def beside(folder: Path) -> None:
    """Each checkout has a process of its own. They take short turns, so that a busy moment slows both alike."""
    command, pipe = [sys.executable, "-u", __file__, "turns"], subprocess.PIPE
    sides = [
        subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | {"PYTHONPATH": str(root.resolve())})
        for root in (folder, Path(__file__).parents[2])
    ]

    def rate(side: subprocess.Popen[bytes], k: int) -> float:
        assert side.stdin and side.stdout
        os.write(side.stdin.fileno(), f"{k}\n".encode())
        return float(side.stdout.readline())

    rates = np.array([[[rate(side, k) for side in sides] for k in range(4)] for _ in range(16 * ROUNDS + 1)])
    for side in sides:
        side.communicate()
    show_ratios("this checkout", rates[1:].swapaxes(1, 2))


def take_turns() -> None:
    runs = list(four_runs("la-palma", steps=1000, days=1).values())
    for line in sys.stdin:
        print(np.divide(*runs[int(line)]()))


def beside_rl4uc() -> None:
    runs = {"rl4uc, 10 units": rl4uc(2000), "One environment": single(25_000), f"{BATCH} environments": vector(16)}
    runs[f"Fleet-v0, {BATCH}"] = fleet(2, suite="la-palma", **OPTIONS)
    for run in runs.values():
        run()
    before_mb = peak_mb()
    # Rounds take turns, so that a busy moment slows all alike.
    rates = np.array([[np.divide(*run()) for run in runs.values()] for _ in range(ROUNDS)])
    print(f"fcuc-bench {fb.__version__}; medians of {ROUNDS} rounds")
    for name, own in zip(runs, rates.T, strict=True):
        print(f"{name:<18}{statistics.median(own):>10,.0f} steps/s {statistics.median(own / rates[:, 0]):>7.1f} x")
    steps = sum(run()[0] for run in list(runs.values())[1:3] for _ in range(9))
    print(f"Peak memory grew by {peak_mb() - before_mb:.1f} MB over those and {steps:,} more steps.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", nargs="?", choices=["rl4uc", "growth", "stores", "relays", "beside", "turns"], default="rl4uc"
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.part == "beside":
        beside(args.folder)
    else:
        {"rl4uc": beside_rl4uc, "growth": growth, "stores": stores, "relays": relays, "turns": take_turns}[args.part]()
