"""One method on one scenario with one seed: the unit of work, wherever it runs."""

import inspect
import math
import random
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.clock import working_time_s
from fcuc_bench.baselines.catalogue import entry_of, policy_of
from fcuc_bench.baselines.policies.outlook import expected_score_eur
from fcuc_bench.baselines.policies.playing import Episode, Policy, play, play_forecast
from fcuc_bench.baselines.policies.replanning import for_one_hour, replanning
from fcuc_bench.baselines.policies.two_stage import mean_score_eur
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import DECIMALS, STAND_IN, Solution, Status
from fcuc_bench.baselines.solve import run_method, solution_of
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.benchmark.options import DAY_AHEAD, track_of
from fcuc_bench.benchmark.shipping import PackedMethod, unpack_method
from fcuc_bench.benchmark.user_code import Sources
from fcuc_bench.envs.observation import clipping_note
from fcuc_bench.errors import InputError, printable, unknown_name
from fcuc_bench.model import Scenario
from fcuc_bench.model.scenario import as_forecast
from fcuc_bench.scoring.score import as_schedule

_GRACE_S = 10.0
# In tuning a margin, a plan is tried on so many drawn days, and no plan is worse than any.
_TRIALS, FAILED_EUR = 100, 1e15


@dataclass(frozen=True)
class Task:
    """`method` is a built-in method's name, or a user's, pickled so that only the worker loads it.

    On the hourly track, `real_seed` and `trips` decide the real day. The method gets only the seed in `settings`.
    With `expectation`, the result has only the expected score under forecast error, as its objective.
    """

    scenario: Scenario
    method: str | PackedMethod
    settings: Settings
    track: str = DAY_AHEAD
    real_seed: int = 0
    trips: bool = False
    expectation: bool = False

    @property
    def timeout_s(self) -> float:
        """When the method is taken to hang."""
        days = max(self.scenario.hours / 24, 1) if self.is_policy else 1
        return min(2 * (self.settings.time_limit or DEFAULT_TIME_LIMIT_S) * days + _GRACE_S, 1e6)

    @property
    def is_policy(self) -> bool:
        """Whether it is known to be one, so that its time limit is for 24 hours."""
        return track_of(self.track).hourly or (isinstance(self.method, str) and bool(entry_of(self.method).policy))

    @property
    def family(self) -> str:
        """Tasks share a process only within a family: the built-in methods, or one method of a user's."""
        return "" if isinstance(self.method, str) else self.method.token


class Failure(NamedTuple):
    """`status` is "error" or "timeout"."""

    status: str
    message: str
    solve_time_s: float = 0.0


@dataclass(frozen=True, eq=False)
class Played(Solution):
    """`actions` are those that a policy took, a row an hour. `sources` are the files of a user's method."""

    actions: Floats | None = None
    sources: Sources | None = None


def perform(task: Task) -> Solution:
    settings, track, scenario = task.settings, track_of(task.track), as_forecast(task.scenario)
    method, notes = _method_of(task)
    # A method that draws from the global generators must not depend on what ran before it.
    random.seed(settings.seed)
    np.random.seed(settings.seed % 2**32)  # noqa: NPY002
    if not isinstance(method, Policy):
        result = _planned(method, scenario, settings, track.two_stage)
        solution = result if isinstance(method, str) else _checked(result, scenario, notes)
    else:
        started = working_time_s()
        episode = _episode(method, task)
        notes += [episode.note, clipping_note([scenario])]
        if f"In {scenario.hours} of {scenario.hours} hours: It {STAND_IN}" in episode.note:
            failed_eur = FAILED_EUR if task.expectation else None
            return Played("no-solution", objective_eur=failed_eur, message="It found no schedule in any hour.")
        if task.expectation and track.hourly:
            cost_eur = expected_score_eur(task.scenario, method, episode, task.real_seed, task.trips)
            return Solution("feasible", objective_eur=cost_eur)
        result = Solution("feasible", episode.schedule_mw)
        if isinstance(task.method, str) and not track.hourly:
            result = solution_of(scenario, episode.schedule_mw)
        result = replace(result, solve_time_s=working_time_s() - started)
        solution = replace(_checked(result, scenario, notes), actions=np.array(episode.actions, dtype=np.float64))
    if task.expectation:
        cost_eur = (
            FAILED_EUR if solution.schedule is None else mean_score_eur(task.scenario, solution.schedule, _TRIALS)
        )
        return Solution("feasible", objective_eur=cost_eur)
    return solution


def _method_of(task: Task) -> tuple[Any, list[str]]:
    """A policy, or else what plans the whole day; and any note on how it travelled."""
    settings, track = task.settings, track_of(task.track)
    method, notes = (
        (task.method, []) if isinstance(task.method, str) else (unpack_method(task.method.payload), [task.method.note])
    )
    if isinstance(method, str) and entry_of(method).policy and not track.two_stage:
        method = policy_of(method, settings)
    elif isinstance(method, Policy) and settings.margin_sigmas is not None:
        method = replace(method, margin_sigmas=settings.margin_sigmas)
    if track.hourly and not isinstance(method, Policy):
        return _replanning(method, for_one_hour(settings)), notes
    return method, notes


def _replanning(method: Any, settings: Settings) -> Policy:
    def plan(ahead: Scenario, forecast_error: bool) -> tuple[Floats | None, str]:
        solution = _planned(method, ahead, settings, False)
        return solution.schedule, str(solution.message or "")

    return replanning(plan)


def _episode(policy: Policy, task: Task) -> Episode:
    track, forecast = track_of(task.track), as_forecast(task.scenario)
    if track.hourly:
        return play(policy, task.scenario, task.real_seed, True, task.trips)
    if track.two_stage and policy.keeps_margin:
        return play_forecast(policy, forecast)
    return play(policy, forecast, task.settings.seed)


def _planned(method: Any, scenario: Scenario, settings: Settings, two_stage: bool) -> Solution:
    if isinstance(method, str | RuleMethod):
        return run_method(scenario, method, settings, two_stage)
    started = working_time_s()
    if (result := _call(method, scenario, settings)) is None:
        result = Solution("no-solution", message="The method returned None.")
    own = result if isinstance(result, Solution) else Solution("feasible", result)
    return replace(own, solve_time_s=working_time_s() - started)


def _checked(own: Solution, scenario: Scenario, notes: list[str]) -> Played:
    schedule_mw = None if own.schedule is None else as_schedule(scenario, own.schedule).round(DECIMALS)
    if not isinstance(own.status, str) or own.status not in get_args(Status):
        raise unknown_name("status of a Solution", own.status, get_args(Status))
    objective_eur = _figure(own, "objective_eur", notes)
    bound_eur = _figure(own, "bound_eur", notes)
    estimated_mw = _figure(own, "estimated_ufls_mw", notes)
    message = printable(" ".join(str(text) for text in (own.message, *notes) if text))
    return Played(own.status, schedule_mw, objective_eur, bound_eur, estimated_mw, own.solve_time_s, message)


def _call(method: Any, scenario: Scenario, settings: Settings) -> Any:
    offered, wanted = (
        {"seed": settings.seed, "margin_sigmas": settings.margin_sigmas},
        inspect.signature(method).parameters,
    )
    try:
        return method(scenario, **{key: own for key, own in offered.items() if key in wanted and own is not None})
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
