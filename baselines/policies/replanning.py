"""Make a policy of a planner: plan the coming hours again in every hour, and apply the plan's first."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fcuc_bench.baselines.policies.playing import AddNote, Policy
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import STAND_IN
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.envs.observation import Observation, decode_observation
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.scenarios.priority_list import priority_schedule

HORIZON_H = 12
_GAP = 1e-3

# From the hours ahead and whether they are uncertain, to a schedule or None, and a note.
Planner = Callable[[Scenario, bool], tuple[ArrayLike | None, str]]


def for_one_hour(settings: Settings) -> Settings:
    """The time limit is for 24 hours of solves."""
    time_limit_s = (settings.time_limit or DEFAULT_TIME_LIMIT_S) / 24
    return dataclasses.replace(settings, time_limit=time_limit_s, gap=_GAP if settings.gap is None else settings.gap)


def replanning(plan: Planner) -> Policy:
    def act(observation: Observation, system: System, forecast_error: bool, add_note: AddNote) -> NDArray[np.float32]:
        ahead = first_hours(decode_observation(system, observation, use_errors=True), HORIZON_H)
        plan_mw, note = plan(ahead, forecast_error)
        if plan_mw is None:
            plan_mw, note = priority_schedule(ahead).schedule_mw, f"It {STAND_IN}."
        add_note(note)
        return np.asarray(schedule_to_actions(ahead, plan_mw)[0])

    return Policy(act, "dispatch")
