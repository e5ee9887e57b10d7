"""Linear stability of the loop that governors form with the rotors."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench.support.blas import one_blas_thread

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
