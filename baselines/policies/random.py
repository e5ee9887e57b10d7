"""`random`: a random commitment that can serve the coming hour."""

import numpy as np

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.policies.playing import AddNote, Policy
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.observation import Observation, decode_observation
from fcuc_bench.model import System
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.priority_list import VIOLATION_WEIGHT, shortfall

_DRAWS = 2000


def policy(settings: Settings) -> Policy:
    return Policy(_at_random)


def _at_random(
    observation: Observation, system: System, mask: Bools, rng: np.random.Generator, add_note: AddNote
) -> Bools:
    """The first random commitment that can serve the forecast. Each draws its own share of units online."""
    day = decode_observation(system, observation)
    may_stop, may_run = mask.reshape(-1, 2).T
    last_mw, least_mw, most_mw = day.initial_mw.copy(), day.net_demand_mw[0], day.most_generation_mw[0]
    for _ in range(_DRAWS):
        online = ((rng.random(len(system.units)) < rng.random()) & may_run) | ~may_stop
        if shortfall(*pack(system), online.astype(np.float64), last_mw, least_mw, most_mw) < 1e-5 * VIOLATION_WEIGHT:
            break
    else:
        add_note(f"None of {_DRAWS:,} random commitments could serve the forecast, so it took the last.")
    return np.asarray(online)
