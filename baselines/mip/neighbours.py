"""Commitments that differ little from a given one."""

import numpy as np

from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools


def neighbours(online: Bools, hour: int) -> Bools:
    """An hour's set, those of the hours beside it, and its own with one unit switched or two swapped."""
    own, flips = online[hour], np.eye(online.shape[1], dtype=np.bool_)
    swaps = (flips[own, None] | flips[None, ~own]).reshape(-1, len(own))
    return np.unique(np.vstack([online[max(hour - 1, 0) : hour + 2], own ^ flips, own ^ swaps]), axis=0)


def with_one_more(scenario: Scenario, online: Bools, hours: Bools) -> Bools:
    """In each of these hours, also start the unit with no minimum times that adds most inertia a MW, if any."""
    system = scenario.system
    free = (system.column("min_up_h") == 1) & (system.column("min_down_h") == 1)
    merit = (free & scenario.in_service & ~online & hours[:, None]) * system.inertia_mw_s_per_hz / system.p_min_mw
    return np.asarray(online | ((merit > 0) & (np.arange(len(free)) == merit.argmax(axis=1, keepdims=True))))
