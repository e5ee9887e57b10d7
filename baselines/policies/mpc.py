"""Model predictive control: in every hour, plan the next 12 hours again and apply only the plan's first.

`replanning` makes such a policy of any planner. The method `mpc` plans with the corrective MIP, and keeps a margin for
forecast error. The forecast that it plans on is corrected by what the last hour's errors say of the next ones.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import AddNote, Policy
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import FALLBACK_NOTE
from fcuc_bench.baselines.solve import prepare_settings, problem_of
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import schedule_with_fallback
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.envs.observation import Observation, decode_observation
from fcuc_bench.estimation.library import default_estimator, load_estimator
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.scenarios.priority_list import priority_schedule

_HORIZON_H = 12
_DEFAULT_GAP = 1e-3

# Takes the hours ahead and whether they have forecast error. Returns a schedule or None, and a note.
Planner = Callable[[Scenario, bool], tuple[ArrayLike | None, str]]


def prepare(system: System, settings: Settings) -> Settings:
    """Return the settings with an estimator of UFLS added, if they have none."""
    if settings.estimator is not None:
        return settings
    # Only the headroom estimator values a battery's spare power, or knows events other than a unit's outage.
    needs_headroom = system.can_shift or system.has_other_events
    estimator = load_estimator(system, "headroom") if needs_headroom else default_estimator(system)
    return dataclasses.replace(settings, estimator=estimator)


def policy(settings: Settings) -> Policy:
    """Return `mpc`, which solves its MIP again in every hour, and applies the plan's first hour."""
    hourly_settings = for_one_hour(settings)
    # A system's problem is kept, so that what is learned of a user's estimator in one hour serves the next.
    problems: dict[System, Problem] = {}

    def plan(ahead: Scenario, forecast_error: bool) -> tuple[Floats, str]:
        system = ahead.system
        if system not in problems:
            problems[system] = problem_of(METHODS["tobit"], ahead, prepare_settings("mpc", system, settings))
        problem = dataclasses.replace(problems[system], scenario=ahead)
        sigmas = margin_sigmas(settings, system, "hourly", "mpc") if forecast_error else 0.0
        return schedule_with_fallback(problem, hourly_settings.start_budget(), sigmas)

    return replanning(plan)


def for_one_hour(settings: Settings) -> Settings:
    """Return the settings of one hour's solve, which gets a 24th of the time limit."""
    time_limit_s = (settings.time_limit or DEFAULT_TIME_LIMIT_S) / 24
    gap = _DEFAULT_GAP if settings.gap is None else settings.gap
    return dataclasses.replace(settings, time_limit=time_limit_s, gap=gap)


def replanning(plan: Planner) -> Policy:
    """Return a policy that calls `plan` every hour, and follows the priority list if that finds no schedule."""

    def act(observation: Observation, system: System, forecast_error: bool, add_note: AddNote) -> NDArray[np.float32]:
        ahead = first_hours(decode_observation(system, observation, use_errors=True), _HORIZON_H)
        plan_mw, note = plan(ahead, forecast_error)
        if plan_mw is None:
            plan_mw = priority_schedule(ahead).schedule_mw
            note = f"It {FALLBACK_NOTE}."
        add_note(note)
        return np.asarray(schedule_to_actions(ahead, plan_mw)[0])

    return Policy(act, "dispatch")
