"""One method on one scenario with one seed: the unit of work, wherever it runs."""

import inspect
import math
import random
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np

from fcuc_bench.baselines.catalogue import entry_of
from fcuc_bench.baselines.policies.playing import Policy, play
from fcuc_bench.baselines.rule.method import RuleMethod
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution, Status
from fcuc_bench.baselines.solve import run_method, solution_of
from fcuc_bench.benchmark.evidence import Evidence
from fcuc_bench.benchmark.shipping import Parcel, unpack_method
from fcuc_bench.benchmark.tracks import DAY_AHEAD, track_of
from fcuc_bench.envs.observation import clipping_note
from fcuc_bench.errors import InputError, printable, unknown_name
from fcuc_bench.scenario import Scenario, as_forecast
from fcuc_bench.scoring import as_schedule
from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.clock import working_time_s

_GRACE_S = 10.0


@dataclass(frozen=True)
class Task:
    """`method` is a built-in method's name, or a user's, pickled so that only the worker loads it.

    On the hourly track, `real_seed` and `trips` decide the real day. The method gets only the seed in `settings`.
    """

    scenario: Scenario
    method: str | Parcel
    settings: Settings
    track: str = DAY_AHEAD
    real_seed: int = 0
    trips: bool = False

    @property
    def timeout_s(self) -> float:
        """When the method is taken to hang."""
        days = max(self.scenario.hours / 24, 1) if self.is_policy else 1
        return min(2 * (self.settings.time_limit or DEFAULT_TIME_LIMIT_S) * days + _GRACE_S, 1e6)

    @property
    def is_policy(self) -> bool:
        """Whether it is known to be one, so that its time limit is for 24 hours."""
        return track_of(self.track).hourly or (isinstance(self.method, str) and entry_of(self.method).policy)

    @property
    def family(self) -> str:
        """Tasks share a process only within a family: the built-in methods, or one method of a user's."""
        return "" if isinstance(self.method, str) else repr((self.method.identity, self.method.folders))


class Failure(NamedTuple):
    """`status` is "error" or "timeout"."""

    status: str
    message: str
    solve_time_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Played(Solution):
    """`actions` are those that a policy took, a row an hour. `evidence` is what a user's method read."""

    actions: Floats | None = None
    evidence: Evidence | None = None


def perform(task: Task) -> Solution:
    seed, track = task.settings.seed, track_of(task.track)
    scenario = as_forecast(task.scenario)
    if not isinstance(task.method, str):
        method, notes = unpack_method(task.method.payload), [task.method.note]
    elif entry_of(task.method).policy and not track.two_stage:
        method, notes = entry_of(task.method).module.policy(task.settings), []
    else:
        return run_method(scenario, task.method, task.settings, track.two_stage)
    # A method that draws from the global generators must not depend on what ran before it.
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    started, actions = working_time_s(), None
    if isinstance(method, Policy):
        episode = (
            play(method, task.scenario, task.real_seed, True, task.trips)
            if track.hourly
            else play(method, scenario, seed)
        )
        result: Any = episode.schedule_mw
        actions, notes = np.array(episode.actions, dtype=np.float64), [*notes, episode.note, clipping_note([scenario])]
    elif isinstance(method, RuleMethod):
        result = run_method(scenario, method, task.settings)
        started = working_time_s() - result.solve_time_s
    else:
        result = _plan(method, scenario, seed)
    time_s = working_time_s() - started
    if isinstance(task.method, str) and not track.hourly:
        result = solution_of(scenario, result)
    elif result is None:
        result = Solution("no-solution", message="The method returned None.")
    own = result if isinstance(result, Solution) else Solution("feasible", result)
    schedule_mw = None if own.schedule is None else as_schedule(scenario, own.schedule).round(DECIMALS)
    if not isinstance(own.status, str) or own.status not in get_args(Status):
        raise unknown_name("status of a Solution", own.status, get_args(Status))
    objective_eur = _figure(own, "objective_eur", notes)
    bound_eur = _figure(own, "bound_eur", notes)
    estimated_mw = _figure(own, "estimated_ufls_mw", notes)
    message = printable(" ".join(str(text) for text in (own.message, *notes) if text))
    return Played(own.status, schedule_mw, objective_eur, bound_eur, estimated_mw, time_s, message, actions)


def _plan(method: Any, scenario: Scenario, seed: int) -> Any:
    try:
        return method(scenario, **({"seed": seed} if "seed" in inspect.signature(method).parameters else {}))
    except AttributeError as error:
        if error.obj is scenario and error.name in ("on", "output_mw", "events", "require", "variables", "shed", "pay"):
            raise InputError(
                "This looks like a rule on one hour. Make it a method with fb.formulation(rule)."
            ) from error
        raise


def _figure(solution: Solution, field: str, notes: list[str]) -> float | None:
    """A figure that a method reported, as a plain finite number or None."""
    value = getattr(solution, field)
    if getattr(value, "shape", None) == ():
        value = value.item()
    if value is None:
        return None
    if not isinstance(value, Real):
        raise InputError(f"The Solution's {field} is {value!r:.60}; it must be a number or None.")
    if math.isfinite(value):
        return float(value)
    notes.append(f"Its {field} was {value}, and is left empty.")
    return None
