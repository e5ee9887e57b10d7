"""Measure the environments' steps a second, each beside a yardstick in the same run.

    python -m tools.speed.env_speed                  # beside rl4uc; this is `make speed`
    python -m tools.speed.env_speed growth           # a step of Fleet-v0, by the size of the fleet
    python -m tools.speed.env_speed stores           # with each store, beside none
    python -m tools.speed.env_speed relays           # under the relays, beside the paper's shedding rule
    python -m tools.speed.env_speed beside FOLDER    # beside another checkout

A "workload" is a function that plays a fixed number of steps and times them. The workloads take turns in several
rounds, so that a busy moment slows all alike, and each figure is a median over the rounds.
"""

import argparse
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

# `beside` runs this module on other checkouts' packages, so it uses public names only.
import fcuc_bench as fb
from tools.speed.timing import PYTHON, THIS_CHECKOUT, checkout_environment, peak_memory_mb

ENV_OPTIONS: dict[str, Any] = {"split": "train", "forecast_error": True}
ROUNDS = 5
BATCH = 256
LA_PALMA_UNITS = 11
# A vector environment takes one more call each day, which only resets. That call is timed, but is not a step.
STEPS_PER_DAY = 24
CALLS_PER_DAY = 25
ONE_ISLAND_WORKLOADS = ("Commit-v0, one", f"Commit-v0, {BATCH}", "Dispatch-v0, one", f"Dispatch-v0, {BATCH}")
RNG = np.random.default_rng(0)
# The package is imported first, from PYTHONPATH. The tools then come from the checkout that is the argument.
_START_WORKER = (
    "import sys, fcuc_bench; sys.path.insert(0, sys.argv[1]); "
    "from tools.speed.env_speed import serve_requests; serve_requests()"
)


class Timing(NamedTuple):
    """The number of steps that a workload played, and the time that they took."""

    steps: int
    time_s: float

    @property
    def steps_per_s(self) -> float:
        return self.steps / self.time_s


Workload = Callable[[], Timing]


def random_commitments(*shape: int) -> NDArray[np.int8]:
    """Return commitments, (*shape, units), each with five to eight of La Palma's units online."""
    ranks = RNG.random((*shape, LA_PALMA_UNITS)).argsort(axis=-1)
    return (ranks < RNG.integers(5, 9, (*shape, 1))).astype(np.int8)


def random_actions(env_name: str, space: gym.Space[Any], *shape: int) -> NDArray[Any]:
    """Return actions with random commitments. In Dispatch-v0 they have random set points, and curtail nothing."""
    if env_name == "Commit-v0":
        return random_commitments(*shape)
    actions = RNG.uniform(-1, 1, (*shape, gym.spaces.flatdim(space))).astype(np.float32)
    actions[..., :LA_PALMA_UNITS] = random_commitments(*shape) - 0.5
    actions[..., 2 * LA_PALMA_UNITS] = -1
    return actions


def rl4uc_workload(steps: int) -> Workload:
    """Return a workload of rl4uc. Random actions end its episodes early, so the time of its resets is left out."""
    from rl4uc.environment import make_env

    env = make_env(num_gen=10)
    actions = RNG.integers(0, 2, (steps, 10))

    def run() -> Timing:
        time_s = 0.0
        terminated = True
        for action in actions:
            if terminated:
                env.reset()
            started = time.perf_counter()
            _, _, terminated, *_ = env.step(action)
            time_s += time.perf_counter() - started
        return Timing(steps, time_s)

    return run


def single_workload(env_name: str, suite: str, steps: int, **options: Any) -> Workload:
    """Return a workload of random actions in one environment, with the time of its resets."""
    env = gym.make(f"fcuc_bench/{env_name}", suite=suite, **ENV_OPTIONS, **options)
    actions = random_actions(env_name, env.action_space, steps)

    def run() -> Timing:
        started = time.perf_counter()
        env.reset()
        for action in actions:
            _, _, terminated, _, _ = env.step(action)
            if terminated:
                env.reset()
        return Timing(steps, time.perf_counter() - started)

    return run


def vector_workload(env_name: str, suite: str, days: int, **options: Any) -> Workload:
    """Return a workload of random actions in a vector of `BATCH` environments."""
    envs = gym.make_vec(f"fcuc_bench/{env_name}", BATCH, suite=suite, **ENV_OPTIONS, **options)
    actions = random_actions(env_name, envs.single_action_space, CALLS_PER_DAY * days, BATCH)
    envs.reset(seed=0)

    def run() -> Timing:
        started = time.perf_counter()
        for action in actions:
            envs.step(action)
        return Timing(STEPS_PER_DAY * days * BATCH, time.perf_counter() - started)

    return run


def fleet_workload(days: int, num_envs: int, **options: Any) -> Workload:
    """Return a workload of random allowed actions in Fleet-v0. Its time includes the masks and the random draws."""
    envs: Any = gym.make_vec("fcuc_bench/Fleet-v0", num_envs, **options)
    envs.reset(seed=0)

    def run() -> Timing:
        started = time.perf_counter()
        for _ in range(CALLS_PER_DAY * days):
            masks = envs.action_masks()
            envs.step((RNG.random(masks.shape) * masks).argmax(axis=1))
        return Timing(STEPS_PER_DAY * days * num_envs, time.perf_counter() - started)

    return run


def one_island_workloads(suite: str, steps: int = 8000, days: int = 4, **options: Any) -> list[Workload]:
    """Return the four workloads that `ONE_ISLAND_WORKLOADS` names, in that order."""
    workloads = []
    for env_name in ("Commit-v0", "Dispatch-v0"):
        workloads.append(single_workload(env_name, suite, steps, **options))
        workloads.append(vector_workload(env_name, suite, days, **options))
    return workloads


def measure_rates(workloads: Collection[Workload], rounds: int) -> NDArray[np.float64]:
    """Run the workloads in turn, and return their steps a second, (rounds, workloads)."""
    return np.array([[workload().steps_per_s for workload in workloads] for _ in range(rounds)])


def print_ratios(title: str, rates: NDArray[np.float64]) -> None:
    """Print the first variant's rates, and the others' over them. `rates` is (rounds, variants, workloads)."""
    for index, name in enumerate(ONE_ISLAND_WORKLOADS):
        ratios = np.median(rates[:, 1:, index] / rates[:, :1, index], axis=0)
        ratios_text = " ".join(f"{ratio:.2f} x" for ratio in ratios)
        print(f"{name:<18}{np.median(rates[:, 0, index]):>10,.0f} steps/s; {title}: {ratios_text}")


def compare_variants(title: str, variants: list[list[Workload]]) -> None:
    """Time several variants of the four workloads, after a round to warm up, and print their ratios to the first."""
    workloads = [workload for variant in variants for workload in variant]
    rates = measure_rates(workloads, ROUNDS + 1)[1:]
    print_ratios(title, rates.reshape(ROUNDS, len(variants), -1))


def compare_stores() -> None:
    suites = ("la-palma", "la-palma-ultracap", "la-palma-battery")
    compare_variants("with the ultracapacitor and the battery", [one_island_workloads(suite) for suite in suites])


def compare_shedding_rules() -> None:
    variants = [one_island_workloads("la-palma"), one_island_workloads("la-palma", shedding="relays")]
    compare_variants("under the relays", variants)


def compare_fleet_sizes() -> None:
    """Print the time of a step of Fleet-v0 on generated islands of each size, and its ratio to that with 10 units."""
    # Imported here, since `beside` may run this module on a release that lacks them.
    from fcuc_bench.scenarios import IslandRanges, generate_island

    sizes = (5, 10, 20, 40, 70, 100)
    workloads = []
    for size in sizes:
        days = [generate_island(seed, 1, IslandRanges(units=(size, size)))[0] for seed in range(16)]
        workloads.append(fleet_workload(days=1, num_envs=64, scenario=days, forecast_error=True, threads=1))
    steps_ms = 1e3 / measure_rates(workloads, ROUNDS + 1)[1:]
    for size, step_ms in zip(sizes, steps_ms.T, strict=True):
        ratio = np.median(step_ms / steps_ms[:, sizes.index(10)])
        print(f"{size:>3} units {np.median(step_ms):6.2f} ms a step on one core {ratio:6.1f} x")


def compare_with_checkout(folder: Path) -> None:
    """Print this checkout's rates over another's. Each has a worker process, and the two take short turns."""
    command = [*PYTHON, "-u", "-W", "ignore", "-c", _START_WORKER, str(THIS_CHECKOUT)]
    workers = [
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=checkout_environment(checkout))
        for checkout in (folder, THIS_CHECKOUT)
    ]
    rates = np.empty((16 * ROUNDS + 1, len(workers), len(ONE_ISLAND_WORKLOADS)))
    for round_rates in rates:
        for index in range(len(ONE_ISLAND_WORKLOADS)):
            round_rates[:, index] = [request_rate(worker, index) for worker in workers]
    for worker in workers:
        worker.communicate()
    print_ratios("this checkout", rates[1:])


def request_rate(worker: subprocess.Popen[bytes], index: int) -> float:
    """Have a worker run the workload with this index, and return its steps a second."""
    assert worker.stdin and worker.stdout
    os.write(worker.stdin.fileno(), f"{index}\n".encode())
    return float(worker.stdout.readline())


def serve_requests() -> None:
    """Act as a worker: for each index on the standard input, run that workload and print its steps a second."""
    workloads = one_island_workloads("la-palma", steps=1000, days=1)
    for line in sys.stdin:
        print(workloads[int(line)]().steps_per_s)


def compare_with_rl4uc() -> None:
    """Print the rates of Commit-v0 and Fleet-v0 beside rl4uc's, and how much the memory grows over many steps."""
    rl4uc = rl4uc_workload(steps=2000)
    single = single_workload("Commit-v0", "la-palma", steps=25_000)
    vector = vector_workload("Commit-v0", "la-palma", days=16)
    workloads = {
        "rl4uc, 10 units": rl4uc,
        "One environment": single,
        f"{BATCH} environments": vector,
        f"Fleet-v0, {BATCH}": fleet_workload(days=2, num_envs=BATCH, suite="la-palma", **ENV_OPTIONS),
    }
    measure_rates(workloads.values(), 1)  # Warms up.
    before_mb = peak_memory_mb()
    rates = measure_rates(workloads.values(), ROUNDS)
    print(f"fcuc-bench {fb.__version__}; medians of {ROUNDS} rounds")
    for name, rate in zip(workloads, rates.T, strict=True):
        print(f"{name:<18}{np.median(rate):>10,.0f} steps/s {np.median(rate / rates[:, 0]):>7.1f} x")
    steps = sum(workload().steps for workload in (single, vector) for _ in range(9))
    print(f"Peak memory grew by {peak_memory_mb() - before_mb:.1f} MB over those and {steps:,} more steps.")


def main() -> None:
    parts = {
        "rl4uc": compare_with_rl4uc,
        "growth": compare_fleet_sizes,
        "stores": compare_stores,
        "relays": compare_shedding_rules,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=[*parts, "beside"], default="rl4uc")
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.part == "beside":
        compare_with_checkout(args.folder)
    else:
        parts[args.part]()


if __name__ == "__main__":
    main()
