"""Governors as linear systems: the stability of their loop with the rotors, and their form as digital filters.

A governor answers a drop in frequency with the power G(s) = k (1 + b1 s) / (1 + a1 s + a2 s²) for each Hz. The rotors
close the loop through the swing equation, M d(drop)/dt = loss - the governors' power, where M is their inertia.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.processes import one_blas_thread

# Every loop must stay stable when each governor's a2 grows by this factor.
STABILITY_MARGIN = 1.5
# No simulation takes shorter steps than this, and traces are given in these steps.
FINEST_STEP_S = 0.002
_MAX_UNITS_FOR_ALL_GROUPS = 10


class Loop(NamedTuple):
    """One unit's rotor and governor: M, k, b1, a1 and a2."""

    inertia_mw_s_per_hz: float
    gain_mw_per_hz: float
    b1_s: float
    a1_s: float
    a2_s2: float


def find_instability(names: Sequence[str], loops: Sequence[Loop]) -> str | None:
    """Return a message that names units whose loop is not stable by `STABILITY_MARGIN`, or None if all are."""
    advice = "Lower gain_pu or a2_s2, or raise inertia_s, a1_s or b1_s"
    for name, loop in zip(names, loops, strict=True):
        if routh_ratio(loop) < STABILITY_MARGIN:
            return (
                f"unit '{name}': the frequency loop is unstable or too close to it: a1 (M + k b1) / (a2 k) "
                f"is {routh_ratio(loop):.2f}, and must be at least {STABILITY_MARGIN}. {advice}"
            )
    # A governor with a2 <= a1 b1 is passive, and any sum of passive governors is stable with any rotor.
    if all(loop.a2_s2 * STABILITY_MARGIN <= loop.a1_s * loop.b1_s for loop in loops):
        return None
    with one_blas_thread():
        for group in _groups_to_check(len(loops)):
            if poles([loops[i] for i in group], STABILITY_MARGIN).real.max() > 1e-9:
                members = ", ".join(f"'{names[i]}'" for i in group)
                return f"units {members}: together their frequency loop is unstable or too close to it. {advice}"
    return None


def _groups_to_check(unit_count: int) -> Iterator[tuple[int, ...]]:
    """Yield every group of two or more units. In a large fleet, yield only the pairs, all but one, and all."""
    sizes = range(2, unit_count + 1) if unit_count <= _MAX_UNITS_FOR_ALL_GROUPS else (2, unit_count - 1, unit_count)
    for size in sizes:
        yield from combinations(range(unit_count), size)


def routh_ratio(loop: Loop) -> float:
    """Return a1 (M + k b1) / (a2 k). By Routh's criterion, a unit that runs alone is stable if this is above 1."""
    inertia, gain, b1, a1, a2 = loop
    return a1 * (inertia + gain * b1) / (a2 * gain) if a2 * gain > 0 else np.inf


def poles(loops: Sequence[Loop], a2_factor: float = 1.0) -> NDArray[np.complex128]:
    """Return the closed-loop poles, in 1/s, of these units running together, with no load damping and each a2 scaled.

    They are the eigenvalues of the state matrix. State 0 is the drop in frequency. Each governor adds two: the drop
    filtered by 1 / (1 + a1 s + a2 s²), and the rate of change of that.
    """
    inertia = sum(loop.inertia_mw_s_per_hz for loop in loops)
    state_count = 1 + 2 * len(loops)
    matrix = np.zeros((state_count, state_count))
    for i, loop in enumerate(loops):
        _, gain, b1, a1, a2 = loop
        filtered = 1 + 2 * i
        rate = filtered + 1
        if _is_second_order(loop):
            matrix[filtered, rate] = 1
            matrix[rate, [0, filtered, rate]] = np.array([1, -1, -a1]) / (a2 * a2_factor)
            matrix[0, [filtered, rate]] = -gain * np.array([1, b1]) / inertia
        else:
            matrix[filtered, [0, filtered]] = [1 / a1, -1 / a1]
            # The second state is unused, and just decays.
            matrix[rate, rate] = -1 / a1
            matrix[0, [0, filtered]] -= gain * np.array([b1 / a1, 1 - b1 / a1]) / inertia
    return np.linalg.eigvals(matrix).astype(np.complex128)


def _is_second_order(loop: Loop) -> bool:
    """True unless a2 is negligible."""
    return loop.a2_s2 > 1e-9 * loop.a1_s * loop.a1_s


def lag_filter(lag_s: float, step_s: float) -> tuple[float, float, float]:
    """Return (n0, n1, d1) of the filter y[t] = n0 x[t] + n1 x[t-1] + d1 y[t-1] for the lag 1 / (1 + lag_s s).

    It is exact if the input x is linear within each step.
    """
    decay = math.exp(-step_s / lag_s) if lag_s else 0.0
    mean_decay = (1 - decay) * lag_s / step_s
    return 1 - mean_decay, mean_decay - decay, decay


def governor_filter(loop: Loop, step_s: float) -> Floats:
    """Return (n0, n1, n2, d1, d2) of the filter y[t] = n0 x[t] + n1 x[t-1] + n2 x[t-2] + d1 y[t-1] + d2 y[t-2].

    It is G(s) with a first-order hold, so it is exact if the input x is linear within each step.
    """
    from scipy.linalg import expm

    # The state-space form, with two states z: dz/dt = dynamics @ (z, x), and y = k (output @ z + feedthrough x).
    _, gain, b1, a1, a2 = loop
    if _is_second_order(loop):
        dynamics = [[0, 1, 0], [-1 / a2, -a1 / a2, 1 / a2]]
        output = np.array([1, b1])
        feedthrough = 0.0
    else:
        dynamics = [[-1 / a1, 0, 1 / a1], [0, -1, 0]]
        output = np.array([1 - b1 / a1, 0])
        feedthrough = b1 / a1

    # With x and its rise as two more states, one step is z[t] = transition @ z[t-1] + from_new x[t] + from_old x[t-1].
    augmented = np.zeros((4, 4))
    augmented[:2, :3] = np.array(dynamics) * step_s
    augmented[2, 3] = 1
    one_step = expm(augmented)
    transition = one_step[:2, :2]
    from_new = one_step[:2, 3]
    from_old = one_step[:2, 2] - from_new

    # Eliminate z with the inverse of (qI - transition), which is (qI + minus_adjugate) / (q² - trace q + determinant).
    trace = np.trace(transition)
    determinant = np.linalg.det(transition)
    minus_adjugate = transition - trace * np.eye(2)
    numerator = np.array([from_new, from_old + minus_adjugate @ from_new, minus_adjugate @ from_old]) @ output
    numerator += feedthrough * np.array([1, -trace, determinant])
    return np.array([*(gain * numerator), trace, -determinant])
