"""`mpc`: re-solve the corrective MIP every hour from the observation, and apply the plan's first hour."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from fcuc_bench.baselines.formulations import tobit
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import AddNote, Policy
from fcuc_bench.baselines.problem import Problem
from fcuc_bench.baselines.router import schedule_at_any_rate
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solve import prepared, problem_of
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.envs.observation import Observation, decode_observation
from fcuc_bench.estimation.library import default_estimator, load_estimator
from fcuc_bench.scenario import first_hours
from fcuc_bench.system import System

HORIZON_H = 12
_GAP = 1e-3


def prepare(system: System, settings: Settings) -> Settings:
    """Only the estimator that sees headroom knows what a battery's room is worth, or any event but a unit's."""
    if settings.estimator is not None:
        return settings
    needs_room = system.can_shift or system.has_other_events
    estimator = load_estimator(system, "headroom") if needs_room else default_estimator(system)
    return dataclasses.replace(settings, estimator=estimator)


def policy(settings: Settings) -> Policy:
    """The time limit is for 24 hours of solves."""
    time_limit_s = (settings.time_limit or DEFAULT_TIME_LIMIT_S) / 24
    hourly = dataclasses.replace(settings, time_limit=time_limit_s, gap=_GAP if settings.gap is None else settings.gap)
    # What is learned of a user's estimator in one hour serves the next.
    problems: dict[System, Problem] = {}

    def act(observation: Observation, system: System, forecast_error: bool, add_note: AddNote) -> NDArray[np.float32]:
        ahead = first_hours(decode_observation(system, observation, use_errors=True), HORIZON_H)
        if system not in problems:
            problems[system] = problem_of(tobit, ahead, prepared("mpc", system, settings))
        problem = dataclasses.replace(problems[system], scenario=ahead)
        sigmas = margin_sigmas(settings, system, "hourly", "mpc") * forecast_error
        plan_mw, note = schedule_at_any_rate(problem, hourly.start_budget(), sigmas)
        add_note(note)
        return np.asarray(schedule_to_actions(ahead, plan_mw)[0])

    return Policy(act, "dispatch")
