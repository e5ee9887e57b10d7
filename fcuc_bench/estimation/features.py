"""The four features of an outage that published models read."""

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.frequency import as_dispatch
from fcuc_bench.support.arrays import Floats
from fcuc_bench.system import System

FEATURES = "inertia_mw_s", "gain_mw", "lost_mw", "reserve_mw"


def unit_shares(system: System) -> tuple[Floats, Floats]:
    """What each unit adds to H and to K: its inertia constant and its governor's gain, times its rating."""
    return system.inertia_mw_s_per_hz * system.nominal_hz / 2, system.gain_mw_per_hz * system.nominal_hz


def over_survivors(by_unit: Floats) -> Floats:
    """For each lost unit, the sum over all the others. Units lie along the last axis."""
    return np.asarray(by_unit.sum(axis=-1, keepdims=True) - by_unit)


def outage_features(system: System, dispatch_mw: ArrayLike) -> Floats:
    """The four features of each unit's outage that published models read. Stores are in none of them.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, (N,) or (batch, N).

    Returns:
        (N, 4) or (batch, N, 4): H, K, p and R. p is the lost power in MW. The others are sums over the survivors: H of
        inertia constant times rating, in MW s; K of governor gain times rating, in MW; and R of headroom, in MW.
    """
    lost_mw = as_dispatch(system, dispatch_mw)[..., system.unit_columns]
    inertia, gain, reserve = (
        over_survivors(own * (lost_mw > 0)) for own in (*unit_shares(system), system.p_max_mw - lost_mw)
    )
    return np.stack([inertia, gain, lost_mw, reserve], axis=-1)
