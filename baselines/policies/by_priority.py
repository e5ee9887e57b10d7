"""`priority-list`: the cheapest units first, until the hour is secure."""

import numpy as np

from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.observation import Observation, decode_observation
from fcuc_bench.scenario import first_hours
from fcuc_bench.scenarios.priority_list import LOOK_AHEAD_H, priority_schedule
from fcuc_bench.support.arrays import Bools
from fcuc_bench.system import System


def policy(settings: Settings) -> Policy:
    return Policy(_by_the_list)


def _by_the_list(observation: Observation, system: System) -> Bools:
    ahead = first_hours(decode_observation(system, observation), 1 + LOOK_AHEAD_H)
    return np.asarray(priority_schedule(ahead).schedule_mw[0] > 0)
