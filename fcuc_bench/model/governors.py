"""Governors as linear systems: the stability of their loop with the rotors, and their form as digital filters."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.processes import one_blas_thread

# Linear stability of the loop that governors form with the rotors.

# Every loop must stay stable when each governor's a2 grows by this factor. For one unit alone, that is
# the Routh ratio a1 (M + k b1) / (a2 k) >= MARGIN.
MARGIN = 1.5
_EXHAUSTIVE_UNITS = 10


class Loop(NamedTuple):
    """One unit's rotor and governor, k (1 + b1 s) / (1 + a1 s + a2 s^2)."""

    inertia_mw_s_per_hz: float
    gain_mw_per_hz: float
    b1_s: float
    a1_s: float
    a2_s2: float


def routh_ratio(loop: Loop) -> float:
    """How far one unit's own loop is from instability; 1 is the edge."""
    inertia, gain, b1, a1, a2 = loop
    return a1 * (inertia + gain * b1) / (a2 * gain) if a2 * gain > 0 else np.inf


def poles(loops: Sequence[Loop], a2_factor: float = 1.0) -> NDArray[np.complex128]:
    """Closed-loop poles, in 1/s, of these units running together with no load damping."""
    inertia = sum(loop.inertia_mw_s_per_hz for loop in loops)
    matrix = np.zeros((1 + 2 * len(loops),) * 2)
    for i, (_, gain, b1, a1, a2) in enumerate(loops):
        x, rate = 1 + 2 * i, 2 + 2 * i
        if a2 > 1e-9 * a1 * a1:
            matrix[x, rate] = 1
            matrix[rate, [0, x, rate]] = np.array([1, -1, -a1]) / (a2 * a2_factor)
            matrix[0, [x, rate]] = -gain * np.array([1, b1]) / inertia
        else:
            matrix[x, [0, x]] = 1 / a1, -1 / a1
            matrix[rate, rate] = -1 / a1
            matrix[0, [0, x]] -= gain * np.array([b1 / a1, 1 - b1 / a1]) / inertia
    return np.linalg.eigvals(matrix).astype(np.complex128)


def find_instability(names: Sequence[str], loops: Sequence[Loop]) -> str | None:
    """Say which units form a loop that lacks the margin, if any do."""
    advice = "Lower gain_pu or a2_s2, or raise inertia_s, a1_s or b1_s"
    for name, loop in zip(names, loops, strict=True):
        if routh_ratio(loop) < MARGIN:
            return (
                f"unit '{name}': the frequency loop is unstable or too close to it: a1 (M + k b1) / (a2 k) "
                f"is {routh_ratio(loop):.2f}, and must be at least {MARGIN}. {advice}"
            )
    # Such governors are passive, and any sum of passive governors is stable with any rotor.
    if all(loop.a2_s2 * MARGIN <= loop.a1_s * loop.b1_s for loop in loops):
        return None
    with one_blas_thread():
        for group in _groups(len(loops)):
            if poles([loops[i] for i in group], MARGIN).real.max() > 1e-9:
                members = ", ".join(f"'{names[i]}'" for i in group)
                return f"units {members}: together their frequency loop is unstable or too close to it. {advice}"
    return None


def _groups(count: int) -> Iterator[tuple[int, ...]]:
    sizes = range(2, count + 1) if count <= _EXHAUSTIVE_UNITS else (2, count - 1, count)
    for size in sizes:
        yield from combinations(range(count), size)


# Governors and lags as digital filters, exact for input that is linear in each step.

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
