"""`priority-list`: the cheapest units first, until the hour is secure."""

import numpy as np

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.observation import Observation, decode_observation
from fcuc_bench.model import System
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.scenarios.priority_list import LOOK_AHEAD_H, priority_schedule


def policy(settings: Settings) -> Policy:
    def act(observation: Observation, system: System, forecast_error: bool) -> Bools:
        ahead = first_hours(decode_observation(system, observation), 1 + LOOK_AHEAD_H)
        sigmas = margin_sigmas(settings, system, "hourly", "priority-list") * forecast_error
        return np.asarray(priority_schedule(ahead, sigmas).schedule_mw[0] > 0)

    return Policy(act)
