"""Fit the survivors' credits so that the estimate can never exceed the optimal UFLS.

The estimate is max(0, loss - sum of credits). It is safe for a set of survivors if their credits sum to
their critical loss with unlimited headroom, or to the largest loss that they can meet. A linear program
finds the least credits that are safe for every set.

Where clipping a governor can help, unlimited headroom is not the best case. Only the nadir and the steady
state count then, since no clipping can improve those. Stores are simulated too, and share one credit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcuc_bench.estimation.credits import CreditProgram, certified_demand_mw, demand_steps_mw
from fcuc_bench.estimation.estimators import CertifiedTobit
from fcuc_bench.estimation.probes import TRIALS, clipping_can_help
from fcuc_bench.frequency import ACCURACY_MW, critical_loss_mw
from fcuc_bench.kernels.commitments import Classes, unit_classes
from fcuc_bench.support.arrays import Floats
from fcuc_bench.system import System, require_system

MAX_SETS = 2_000_000
_CHUNK = 100_000


def certify(system: System) -> CertifiedTobit:
    """Make the `certified` estimator, which never overshoots. The same system always gets the same one.

    Args:
        system: The island.

    Returns:
        A `CertifiedTobit`.
    """
    return certify_for(require_system(system), system.battery_column("power_mw"))


def certify_for(system: System, room_mw: Floats) -> CertifiedTobit:
    """It holds while no battery has more room than this."""
    cautious = clipping_can_help(system)
    classes = unit_classes(
        system, lambda u: (u.p_max_mw, u.rating_mva, u.inertia_s, u.gain_pu, u.b1_s, u.a1_s, u.a2_s2)
    )
    most_demand_mw = certified_demand_mw(system)
    critical = partial(_critical_mw, system, classes, room_mw, cautious)
    counts = _survivor_sets(system, classes, critical)
    if counts is None:
        return _steady_state_certificate(system, most_demand_mw, float(room_mw.sum()))
    demands_mw = demand_steps_mw(system, len(counts))
    sizes, p_max_mw = np.array([len(c) for c in classes]), system.p_max_mw[[c[0] for c in classes]]
    largest_mw = np.where(counts < sizes, p_max_mw, 0.0).max(axis=1)
    # A step of demand gets the credit of its lower end, and must cover the critical loss at its upper end.
    critical_mw = np.column_stack([critical(counts, d) for d in demands_mw[1:]])
    needed_mw = np.minimum(critical_mw + ACCURACY_MW, largest_mw[:, None])
    weights = _weights(system, classes, counts, needed_mw)
    # Credit per MW of demand is weighed at a typical demand, a sixth of the range.
    members_of = np.column_stack([counts, np.ones(len(counts))]) if system.active_stores else counts
    cost = np.append(weights @ members_of / weights.sum(), demands_mw[-2] / 6 + 1e-6)
    solution = CreditProgram(members_of, demands_mw[:-1], needed_mw).solve(cost)
    credit_mw = np.zeros(len(system.units))
    for members, credit in zip(classes, solution, strict=False):
        credit_mw[members] = credit
    assumptions = [
        "Every output is within its unit's limits.",
        f"The simulator's error is at most {ACCURACY_MW} MW.",
    ]
    if not cautious:
        assumptions.append(f"Less headroom never lowers UFLS (no such case in {TRIALS:,} trials on this system).")
    if system.damping_pu:
        assumptions.append("More load damping never lowers the critical loss.")
    coverage = (
        f"Every set of survivors: {len(counts):,} classes of sets were simulated, and each other set holds "
        "one of them whose credits already cover the largest unit."
    )
    if cautious:
        coverage += " Less headroom can lower UFLS on this system, so only the nadir and the steady state count."
    store_mw = float(solution[len(classes) : -1].sum())
    return CertifiedTobit(
        system, tuple(credit_mw.tolist()), float(solution[-1]), most_demand_mw, coverage, tuple(assumptions), store_mw
    )


def _critical_mw(
    system: System, classes: Classes, room_mw: Floats, cautious: bool, counts: Floats, demand_mw: float
) -> Floats:
    parts = []
    for chunk in np.array_split(counts, len(counts) // _CHUNK + 1):
        copies = np.zeros((len(chunk), len(system.units)))
        copies[:, [members[0] for members in classes]] = chunk
        parts.append(critical_loss_mw(system, copies, demand_mw, room_mw=room_mw, lasting_dips=cautious))
    return np.concatenate(parts)


def _survivor_sets(system: System, classes: Classes, critical_mw: Callable[[Floats, float], Floats]) -> Floats | None:
    """Counts by class of every set, but for supersets of one that rides through the largest unit's loss."""
    growing: NDArray[Any] = np.zeros((1, len(classes)), np.float32)
    finished = []
    for c in sorted(range(len(classes)), key=lambda c: -system.inertia_mw_s_per_hz[classes[c][0]]):
        grown = [growing]
        for count in range(1, len(classes[c]) + 1):
            sets = grown[-1].copy()
            sets[:, c] = count
            strong = critical_mw(sets, 0.0) >= system.p_max_mw.max()
            finished.append(sets[strong])
            grown.append(sets[~strong])
            if sum(map(len, [*grown, *finished])) > MAX_SETS:
                return None
        growing = np.concatenate(grown)
    # With no survivor the island goes dark, unless a store has inertia.
    return np.concatenate([growing[0 if system.store_inertia_mw_s_per_hz else 1 :], *finished])


def _weights(system: System, classes: Classes, counts: Floats, needed_mw: Floats) -> Floats:
    """Credit matters where a set can shed under the RoCoF limit, in proportion to how much it can."""
    first = [members[0] for members in classes]
    absent = counts < [len(members) for members in classes]
    cap_mw = system.limits.rocof_hz_per_s * (
        counts @ system.inertia_mw_s_per_hz[first] + system.store_inertia_mw_s_per_hz
    )
    loss_mw = np.minimum(system.p_max_mw[first], cap_mw[:, None]) * absent
    return np.asarray(np.maximum(loss_mw - needed_mw[:, :1], 0.0).sum(axis=1) + 1e-6)


def _steady_state_certificate(system: System, most_demand_mw: float, room_mw: float) -> CertifiedTobit:
    """No survivors can hold more than their governors, the batteries and load damping give at the sustained limit."""
    drop_hz = system.nominal_hz - system.limits.sustained_hz
    return CertifiedTobit(
        system,
        tuple(np.minimum(system.gain_mw_per_hz * drop_hz, system.p_max_mw - system.p_min_mw).tolist()),
        system.damping_pu * drop_hz / system.nominal_hz,
        most_demand_mw,
        f"Every set of survivors, by the steady state alone, as there are over {MAX_SETS:,} classes of "
        "sets. The estimate is safe, but leaves out most UFLS.",
        ("Every output is within its unit's limits.",),
        room_mw,
    )
