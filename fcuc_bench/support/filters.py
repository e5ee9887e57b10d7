"""Governors and lags as digital filters, exact for input that is linear in each step."""

import math

import numpy as np

from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.stability import Loop

# No simulation takes shorter steps, and traces are given in these.
FINEST_STEP_S = 0.002


def lag_filter(lag_s: float, step_s: float) -> tuple[float, float, float]:
    """(n0, n1, d1), as in `governor_filter`."""
    carry = math.exp(-step_s / lag_s) if lag_s else 0.0
    mean = (1 - carry) * lag_s / step_s
    return 1 - mean, mean - carry, carry


def governor_filter(loop: Loop, step_s: float) -> Floats:
    """(n0, n1, n2, d1, d2) of y[k] = n0 x[k] + n1 x[k-1] + n2 x[k-2] + d1 y[k-1] + d2 y[k-2]."""
    from scipy.linalg import expm

    _, gain, b1, a1, a2 = loop
    if a2 > 1e-9 * a1 * a1:
        dynamics, output, direct = [[0, 1, 0], [-1 / a2, -a1 / a2, 1 / a2]], np.array([1, b1]), 0.0
    else:
        dynamics, output, direct = [[-1 / a1, 0, 1 / a1], [0, -1, 0]], np.array([1 - b1 / a1, 0]), b1 / a1
    augmented = np.zeros((4, 4))
    augmented[:2, :3] = np.array(dynamics) * step_s
    augmented[2, 3] = 1
    exact = expm(augmented)
    carry, from_new = exact[:2, :2], exact[:2, 3]
    from_old = exact[:2, 2] - from_new
    trace, determinant = np.trace(carry), np.linalg.det(carry)
    adjugate = carry - trace * np.eye(2)
    numerator = np.array([from_new, from_old + adjugate @ from_new, adjugate @ from_old]) @ output
    numerator += direct * np.array([1, -trace, determinant])
    return np.array([*(gain * numerator), trace, -determinant])
