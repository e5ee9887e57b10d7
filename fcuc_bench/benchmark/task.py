"""One method on one scenario with one seed: the unit of work, wherever it runs."""

import inspect
import pickle
import random
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcuc_bench.arrays import Floats
from fcuc_bench.baselines.policy import Policy, play
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution
from fcuc_bench.kernels.jit import working_time_s
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import as_schedule

_GRACE_S = 10.0


@dataclass(frozen=True)
class Task:
    """`method` is a built-in method's name, or a user's, pickled so that only the worker loads it."""

    scenario: Scenario
    method: str | bytes
    settings: Settings
    forecast_error: bool

    @property
    def timeout_s(self) -> float:
        """When the method is taken to hang."""
        return min(2 * (self.settings.time_limit or DEFAULT_TIME_LIMIT_S) + _GRACE_S, 1e6)


class Failure(NamedTuple):
    """`status` is "error" or "timeout"."""

    status: str
    message: str
    solve_time_s: float = 0.0


def perform(task: Task) -> Solution:
    seed, scenario = task.settings.seed, task.scenario
    # A method that draws from the global generators must not depend on what ran before it.
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if isinstance(task.method, str):
        from fcuc_bench.baselines.methods import policy_of, run_method

        if not task.forecast_error:
            return run_method(scenario, task.method, task.settings)
        method = policy_of(task.method, task.settings)
    else:
        method = pickle.loads(task.method)
    started = working_time_s()
    if isinstance(method, Policy):
        result = play(method, scenario, seed, task.forecast_error).schedule_mw
    else:
        result = method(scenario, **({"seed": seed} if "seed" in inspect.signature(method).parameters else {}))
    time_s = working_time_s() - started
    if result is None:
        result = Solution("no-solution", message="The method returned None.")
    own = result if isinstance(result, Solution) else Solution("feasible", result)
    schedule_mw: Floats | None = None if own.schedule is None else as_schedule(scenario, own.schedule).round(DECIMALS)
    return Solution(**{**vars(own), "schedule": schedule_mw, "solve_time_s": time_s})
