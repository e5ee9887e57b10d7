"""Whether less headroom can ever mean less shedding on a system.

It can where fast governors run beside slow ones. Clipping a fast one deepens the dip, the slow ones wind up
further, and frequency is back above the sustained limit sooner. The tight certificate and the oracle's best
bound both assume that this does not happen.
"""

from functools import lru_cache

import numpy as np

from fcuc_bench.frequency import critical_loss_mw
from fcuc_bench.system import System

TRIALS = 10_000
_BATCH = 1000
_NOTICEABLE_MW = 0.003


@lru_cache(maxsize=16)
def clipping_can_help(system: System) -> bool:
    """A seeded search for survivors that hold a larger loss with some of them clipped than with none."""
    rng = np.random.default_rng(0)
    return any(_helps_in_a_batch(system, rng) for _ in range(TRIALS // _BATCH))


def _helps_in_a_batch(system: System, rng: np.random.Generator) -> bool:
    count = len(system.units)
    sizes = np.ceil((count - 1) * rng.random((_BATCH, 1)) ** 2)
    survivors = rng.random((_BATCH, count)).argsort(axis=1) < sizes
    demand_mw = 2 * system.scale_mw * rng.random(_BATCH) ** 2
    free_mw = critical_loss_mw(system, survivors, demand_mw)
    # Survivors that ride through the loss of any other unit have nothing to gain.
    exposed = free_mw < (system.p_max_mw * ~survivors).max(axis=1)
    if not exposed.any():
        return False
    survivors, demand_mw, free_mw = survivors[exposed], demand_mw[exposed], free_mw[exposed]
    range_mw = (system.p_max_mw - system.p_min_mw) * survivors
    clipped_mw = np.minimum(range_mw, 1.5 * free_mw[:, None]) * rng.random(range_mw.shape)
    headroom_mw = np.where(rng.random(range_mw.shape) < 0.4, clipped_mw, range_mw)
    return bool((critical_loss_mw(system, survivors, demand_mw, headroom_mw) > free_mw + _NOTICEABLE_MW).any())
