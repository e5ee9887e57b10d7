"""An attempt is one method on one scenario with one seed: the unit of work that a worker performs.

A method is either a planner, which returns a whole day's schedule, or a policy, which acts once an hour. A formulation,
which is a rule on one hour for our solver, counts as a planner. No method is shown the real day in advance.

The track says what happens under forecast error. On the `hourly` one, methods act hour by hour on the real day, and a
planner plans again in each. On the `two_stage` one, they hand in one plan for the forecast. The others have no error.
"""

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
from fcuc_bench.baselines.policies.mpc import for_one_hour, replanning
from fcuc_bench.baselines.policies.outlook import expected_score_eur
from fcuc_bench.baselines.policies.playing import Episode, Policy, play, play_forecast
from fcuc_bench.baselines.policies.two_stage import mean_score_eur
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import DECIMALS, FALLBACK_NOTE, Solution, Status
from fcuc_bench.baselines.solve import run_method, scored_solution
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.benchmark.options import DAY_AHEAD, track_of
from fcuc_bench.benchmark.shipping import PackedMethod, unpack_method
from fcuc_bench.benchmark.user_code import Sources
from fcuc_bench.envs.observation import clipping_note
from fcuc_bench.errors import InputError, escape_unprintable, unknown_name_error
from fcuc_bench.model import Scenario
from fcuc_bench.model.scenario import as_forecast
from fcuc_bench.scoring.score import as_schedule

# The expected score of a method that has no schedule, which is worse than that of any schedule.
FAILED_EUR = 1e15
# The expected score of a plan is its mean over this many drawn days.
_DRAWN_DAYS = 100
_GRACE_S = 10.0
_LONGEST_TIMEOUT_S = 1e6
# A planner that asks its scenario for one of these was written as a rule on one hour.
_ATTRIBUTES_OF_AN_HOUR = "on", "output_mw", "events", "require", "variables", "shed", "pay"


@dataclass(frozen=True)
class Attempt:
    """One method on one scenario with one seed.

    Attributes:
        scenario: The day, of which the method sees only the forecast.
        method: A built-in method's name, or a user's method, packed so that only the worker loads it.
        settings: The method's options, with the only seed that it gets.
        track: The track's name.
        real_seed: On the hourly track, the seed that draws the real day.
        trips: On the hourly track, True if units fail.
        expected_score_only: If True, the objective is the expected score under forecast error, as tuning needs.
    """

    scenario: Scenario
    method: str | PackedMethod
    settings: Settings
    track: str = DAY_AHEAD
    real_seed: int = 0
    trips: bool = False
    expected_score_only: bool = False

    @property
    def timeout_s(self) -> float:
        """The time after which the method is taken to hang. A policy has its time limit for each 24 hours."""
        is_built_in_policy = isinstance(self.method, str) and entry_of(self.method).policy
        days = max(self.scenario.hours / 24, 1) if track_of(self.track).hourly or is_built_in_policy else 1
        limit_s = self.settings.time_limit or DEFAULT_TIME_LIMIT_S
        return min(2 * limit_s * days + _GRACE_S, _LONGEST_TIMEOUT_S)

    @property
    def process_key(self) -> str:
        """Attempts share a process only if they share this: all built-in methods do, and each user's has its own."""
        return "" if isinstance(self.method, str) else self.method.token


class Failure(NamedTuple):
    """The result of an attempt that gave no solution. `status` is "error" or "timeout"."""

    status: str
    message: str
    solve_time_s: float = 0.0


@dataclass(frozen=True, eq=False)
class CheckedSolution(Solution):
    """A solution whose fields are known to be well formed.

    `actions` are those that a policy took, a row an hour. `sources` are the files that a user's method used.
    """

    actions: Floats | None = None
    sources: Sources | None = None


def perform(attempt: Attempt) -> Solution:
    """Run the attempt's method in this process, and return its solution. An error of the method is raised."""
    track = track_of(attempt.track)
    forecast = as_forecast(attempt.scenario)
    method = _planner_or_policy(attempt)
    notes = [] if isinstance(attempt.method, str) else [attempt.method.note]
    # A method that draws from the global generators must not depend on what ran before it.
    random.seed(attempt.settings.seed)
    np.random.seed(attempt.settings.seed % 2**32)  # noqa: NPY002
    if isinstance(method, Policy):
        solution = _run_policy(method, attempt, notes)
    else:
        solution = _run_planner(method, forecast, attempt.settings, track.two_stage)
        if not isinstance(method, str):
            solution = _check_solution(solution, forecast, notes)
    if not attempt.expected_score_only:
        return solution
    if solution.schedule is None:
        return Solution("no-solution", objective_eur=FAILED_EUR)
    if track.hourly:
        return Solution("feasible", objective_eur=solution.objective_eur)
    return Solution("feasible", objective_eur=mean_score_eur(attempt.scenario, solution.schedule, _DRAWN_DAYS))


def _planner_or_policy(attempt: Attempt) -> Any:
    """Return the attempt's method in the form that its track needs: a `Policy`, or else a planner or its name."""
    settings = attempt.settings
    track = track_of(attempt.track)
    method = attempt.method if isinstance(attempt.method, str) else unpack_method(attempt.method.payload)
    if isinstance(method, str) and entry_of(method).policy and not track.two_stage:
        method = policy_of(method, settings)
    elif isinstance(method, Policy) and settings.margin_sigmas is not None:
        method = replace(method, margin_sigmas=settings.margin_sigmas)
    if track.hourly and not isinstance(method, Policy):
        return _replanning_policy(method, for_one_hour(settings))
    return method


def _replanning_policy(planner: Any, settings: Settings) -> Policy:
    """Return the policy that runs a planner again in every hour."""

    def plan(ahead: Scenario, forecast_error: bool) -> tuple[Floats | None, str]:
        """Return a schedule for the hours `ahead`, and its message. Any margin for error is in the settings."""
        solution = _run_planner(planner, ahead, settings, two_stage=False)
        return solution.schedule, str(solution.message or "")

    return replanning(plan)


def _run_policy(policy: Policy, attempt: Attempt, notes: list[str]) -> Solution:
    """Play a policy through the day. On the hourly track, the objective is its expected score if that is wanted."""
    hourly = track_of(attempt.track).hourly
    forecast = as_forecast(attempt.scenario)
    started = working_time_s()
    episode = _play_episode(policy, attempt)
    notes = [*notes, episode.note, clipping_note([forecast])]
    if f"In {forecast.hours} of {forecast.hours} hours: It {FALLBACK_NOTE}" in episode.note:
        return CheckedSolution("no-solution", message="It found no schedule in any hour.")
    if hourly and attempt.expected_score_only:
        expected_eur = expected_score_eur(attempt.scenario, policy, episode, attempt.real_seed, attempt.trips)
        return Solution("feasible", episode.schedule_mw, expected_eur)
    if isinstance(attempt.method, str) and not hourly:
        solution = scored_solution(forecast, episode.schedule_mw)
    else:
        solution = Solution("feasible", episode.schedule_mw)
    solution = replace(solution, solve_time_s=working_time_s() - started)
    return replace(_check_solution(solution, forecast, notes), actions=np.array(episode.actions, dtype=np.float64))


def _play_episode(policy: Policy, attempt: Attempt) -> Episode:
    """Play the real day on the hourly track, and the forecast on any other.

    For a two-stage plan, a policy that keeps a margin for forecast error plays the forecast with that margin.
    """
    track = track_of(attempt.track)
    if track.hourly:
        return play(policy, attempt.scenario, attempt.real_seed, forecast_error=True, trips=attempt.trips)
    forecast = as_forecast(attempt.scenario)
    if track.two_stage and policy.keeps_margin:
        return play_forecast(policy, forecast)
    return play(policy, forecast, attempt.settings.seed)


def _run_planner(planner: Any, scenario: Scenario, settings: Settings, two_stage: bool) -> Solution:
    """Plan a day with a built-in method's name, a formulation, or a user's function."""
    if isinstance(planner, str | RuleMethod):
        return run_method(scenario, planner, settings, two_stage)
    started = working_time_s()
    result = _call_users_planner(planner, scenario, settings)
    if result is None:
        result = Solution("no-solution", message="The method returned None.")
    solution = result if isinstance(result, Solution) else Solution("feasible", result)
    return replace(solution, solve_time_s=working_time_s() - started)


def _call_users_planner(planner: Any, scenario: Scenario, settings: Settings) -> Any:
    """Call the function, with the keywords `seed` and `margin_sigmas` if it has them."""
    parameters = inspect.signature(planner).parameters
    offered = {"seed": settings.seed, "margin_sigmas": settings.margin_sigmas}
    keywords = {name: value for name, value in offered.items() if name in parameters and value is not None}
    try:
        return planner(scenario, **keywords)
    except AttributeError as error:
        if error.obj is scenario and error.name in _ATTRIBUTES_OF_AN_HOUR:
            raise InputError(
                "This looks like a rule on one hour. Make it a method with fb.formulation(rule)."
            ) from error
        raise


def _check_solution(solution: Solution, scenario: Scenario, notes: list[str]) -> CheckedSolution:
    """Return the solution with a rounded schedule, plain figures and the notes in its message, or raise."""
    schedule_mw = None if solution.schedule is None else as_schedule(scenario, solution.schedule).round(DECIMALS)
    if not isinstance(solution.status, str) or solution.status not in get_args(Status):
        raise unknown_name_error("status of a Solution", solution.status, get_args(Status))
    objective_eur = _finite_figure(solution, "objective_eur", notes)
    bound_eur = _finite_figure(solution, "bound_eur", notes)
    estimated_mw = _finite_figure(solution, "estimated_ufls_mw", notes)
    message = escape_unprintable(" ".join(str(text) for text in (solution.message, *notes) if text))
    return CheckedSolution(
        solution.status, schedule_mw, objective_eur, bound_eur, estimated_mw, solution.solve_time_s, message
    )


def _finite_figure(solution: Solution, field: str, notes: list[str]) -> float | None:
    """Return a figure that a method reported as a float. If it is not finite, add a note and return None."""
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
