"""Commitments that differ little from a given one."""

import numpy as np

from fcuc_bench.support.arrays import Bools


def neighbours(online: Bools, hour: int) -> Bools:
    """An hour's set, those of the hours beside it, and its own with one unit switched or two swapped."""
    own, flips = online[hour], np.eye(online.shape[1], dtype=np.bool_)
    swaps = (flips[own, None] | flips[None, ~own]).reshape(-1, len(own))
    return np.unique(np.vstack([online[max(hour - 1, 0) : hour + 2], own ^ flips, own ^ swaps]), axis=0)
