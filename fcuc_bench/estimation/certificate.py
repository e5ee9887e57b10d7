"""Fit the `certified` estimator, max(0, lost power - sum of credits), so that it never exceeds optimal UFLS.

The *critical loss* of a set of survivors is the largest loss that they ride through with no shedding. A linear program
finds the least credits c of the units, and d of load damping, such that for every set S and every demand

    sum of c over S + d * demand >= min(critical loss of S with unlimited headroom, the largest unit outside S).

Stores are simulated too, and share one credit. Units with equal dynamics form a *class*, so a set is a count for each
class. Where less headroom can lower UFLS, only the nadir and the steady state count, since it cannot improve those.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from fcuc_bench._util.arrays import Floats
from fcuc_bench.estimation.estimators import CertifiedTobit
from fcuc_bench.estimation.probes import TRIALS, clipping_can_help
from fcuc_bench.model import System, require_system
from fcuc_bench.model.commitments import UnitClasses, unit_classes
from fcuc_bench.physics.frequency import ACCURACY_MW, critical_loss_mw

MAX_SETS = 2_000_000
ASSUMES_OUTPUT_LIMITS = "Every output is within its unit's limits."
ASSUMES_DAMPING_HELPS = "More load damping never lowers the critical loss."
_SIMULATION_BUDGET = 2_000_000
_SETS_PER_CHUNK = 100_000
_CONSTRAINTS_PER_ROUND = 200


def certify(system: System) -> CertifiedTobit:
    """Make the `certified` estimator, which never overshoots. The same system always gets the same one.

    Args:
        system: The island.

    Returns:
        A `CertifiedTobit`.
    """
    return certify_for_room(require_system(system), system.battery_column("power_mw"))


def certify_for_room(system: System, room_mw: Floats) -> CertifiedTobit:
    """Return a certificate that holds while no battery can add more than its `room_mw`."""
    clipping_helps = clipping_can_help(system)
    classes = unit_classes(
        system,
        lambda unit: (unit.p_max_mw, unit.rating_mva, unit.inertia_s, unit.gain_pu, unit.b1_s, unit.a1_s, unit.a2_s2),
    )
    simulate = partial(_critical_losses_mw, system, classes, room_mw, clipping_helps)
    counts = _survivor_sets(system, classes, simulate)
    if counts is None:
        return _steady_state_certificate(system, float(room_mw.sum()))

    edges_mw = demand_edges_mw(system, len(counts))
    critical_mw = np.column_stack([simulate(counts, demand_mw) for demand_mw in edges_mw[1:]])
    needed_mw = np.minimum(critical_mw + ACCURACY_MW, largest_absent_mw(system, classes, counts))
    weights = _set_weights(system, classes, counts, needed_mw)
    # The stores are one more member of every set.
    member_counts = np.column_stack([counts, np.ones(len(counts))]) if system.active_stores else counts
    # The credit per MW of demand is weighed at a typical demand, a sixth of the range.
    cost = np.append(weights @ member_counts / weights.sum(), edges_mw[-2] / 6 + 1e-6)
    solution = CreditProgram(member_counts, edges_mw[:-1], needed_mw).solve(cost)
    credit_mw = np.zeros(len(system.units))
    for members, class_credit_mw in zip(classes, solution, strict=False):
        credit_mw[members] = class_credit_mw

    coverage = (
        f"Every set of survivors: {len(counts):,} classes of sets were simulated, and each other set holds "
        "one of them whose credits already cover the largest unit."
    )
    assumptions = [ASSUMES_OUTPUT_LIMITS, f"The simulator's error is at most {ACCURACY_MW} MW."]
    if clipping_helps:
        coverage += " Less headroom can lower UFLS on this system, so only the nadir and the steady state count."
    else:
        assumptions.append(f"Less headroom never lowers UFLS (no such case in {TRIALS:,} trials on this system).")
    if system.damping_pu:
        assumptions.append(ASSUMES_DAMPING_HELPS)
    return CertifiedTobit(
        system,
        credit_mw=tuple(credit_mw.tolist()),
        credit_per_demand=float(solution[-1]),
        most_demand_mw=certified_demand_mw(system),
        coverage=coverage,
        assumptions=tuple(assumptions),
        store_credit_mw=float(solution[len(classes) : -1].sum()),
    )


@dataclass
class CreditProgram:
    """The linear program: counts[case] @ credits + d * demands_mw[step] >= needed_mw[case, step], for all of both.

    `demands_mw` is the lower end of each step of demand, and `needed_mw` is simulated at the upper end, so the whole
    step is covered. A constraint is added once it is violated, and those that bind are kept for the next `solve`.
    """

    counts: Floats
    demands_mw: Floats
    needed_mw: Floats
    active: list[tuple[int, int]] = field(default_factory=list)

    def solve(self, cost: Floats) -> Floats:
        """Return the credits, followed by d, that minimise `cost` @ solution."""
        solution = np.zeros(len(cost))
        while True:
            if self.active:
                case, step = np.array(self.active).T
                matrix = np.column_stack([self.counts[case], self.demands_mw[step]])
                result = linprog(cost, A_ub=-matrix, b_ub=-self.needed_mw[case, step])
                solution = np.asarray(result.x).clip(0)
            violation_mw = self.needed_mw - (self.counts @ solution[:-1])[:, None] - solution[-1] * self.demands_mw
            worst_mw = violation_mw.max(axis=1)
            if worst_mw.max() <= 1e-6:
                self.active = [constraint for constraint in self.active if violation_mw[constraint] > -1e-6]
                # Rounding up also clears what the solver's tolerance left.
                return np.append(np.ceil((solution[:-1] + 1e-6) * 1e5) / 1e5, solution[-1])
            violated = np.flatnonzero(worst_mw > 1e-6)
            violated = violated[np.argsort(-worst_mw[violated], kind="stable")[:_CONSTRAINTS_PER_ROUND]]
            self.active += zip(violated.tolist(), violation_mw[violated].argmax(axis=1).tolist(), strict=True)


def certified_demand_mw(system: System) -> float:
    """Return the largest demand that a certificate covers: twice the larger of capacity and peak demand."""
    return 2.0 * max(float(system.p_max_mw.sum()), system.scale_mw)


def demand_edges_mw(system: System, case_count: int) -> Floats:
    """Return the edges of the steps in which demand is covered. With no load damping, one step does."""
    step_count = int(np.clip(_SIMULATION_BUDGET // case_count, 2, 128)) if system.damping_pu else 1
    return np.linspace(0, certified_demand_mw(system), step_count + 1)


def largest_absent_mw(system: System, classes: UnitClasses, counts: Floats) -> Floats:
    """Return the Pmax of the largest unit outside each set, (sets, 1). The set meets no larger unit's loss."""
    has_absent_unit = counts < [len(members) for members in classes]
    p_max_mw = system.p_max_mw[[members[0] for members in classes]]
    return np.asarray((has_absent_unit * p_max_mw).max(axis=1, keepdims=True))


def classes_by_inertia(system: System, classes: UnitClasses) -> list[int]:
    """Return the classes' indices, from the most inertia to the least."""
    return sorted(range(len(classes)), key=lambda c: -system.inertia_mw_s_per_hz[classes[c][0]])


def _critical_losses_mw(
    system: System, classes: UnitClasses, room_mw: Floats, lasting_dips: bool, counts: Floats, demand_mw: float
) -> Floats:
    """Simulate the critical loss of each set with unlimited headroom. A class's first unit stands for its members."""
    parts = []
    for chunk in np.array_split(counts, len(counts) // _SETS_PER_CHUNK + 1):
        copies = np.zeros((len(chunk), len(system.units)))
        copies[:, [members[0] for members in classes]] = chunk
        parts.append(critical_loss_mw(system, copies, demand_mw, room_mw=room_mw, lasting_dips=lasting_dips))
    return np.concatenate(parts)


def _survivor_sets(system: System, classes: UnitClasses, simulate: Callable[[Floats, float], Floats]) -> Floats | None:
    """Return the sets that need a constraint, as counts (sets, classes), or None if there are over `MAX_SETS`.

    A set that rides through the largest unit's loss grows no further, as its credits cover its supersets too.
    """
    growing: NDArray[Any] = np.zeros((1, len(classes)), np.float32)
    finished = []
    for c in classes_by_inertia(system, classes):
        grown = [growing]
        for count in range(1, len(classes[c]) + 1):
            counts = grown[-1].copy()
            counts[:, c] = count
            rides_through = simulate(counts, 0.0) >= system.p_max_mw.max()
            finished.append(counts[rides_through])
            grown.append(counts[~rides_through])
            if sum(map(len, [*grown, *finished])) > MAX_SETS:
                return None
        growing = np.concatenate(grown)
    # The first set is empty, which is a blackout unless a store has inertia.
    return np.concatenate([growing if system.store_inertia_mw_s_per_hz else growing[1:], *finished])


def _set_weights(system: System, classes: UnitClasses, counts: Floats, needed_mw: Floats) -> Floats:
    """Return each set's weight in the cost: the MW that it can be made to shed by losses within the RoCoF limit."""
    first_units = [members[0] for members in classes]
    has_absent_unit = counts < [len(members) for members in classes]
    inertia = counts @ system.inertia_mw_s_per_hz[first_units] + system.store_inertia_mw_s_per_hz
    rocof_cap_mw = system.limits.rocof_hz_per_s * inertia
    loss_mw = np.minimum(system.p_max_mw[first_units], rocof_cap_mw[:, None]) * has_absent_unit
    return np.asarray(np.maximum(loss_mw - needed_mw[:, :1], 0.0).sum(axis=1) + 1e-6)


def _steady_state_certificate(system: System, room_mw: float) -> CertifiedTobit:
    """Credit each governor, the batteries and load damping with all that they give at the sustained limit."""
    drop_hz = system.nominal_hz - system.limits.sustained_hz
    return CertifiedTobit(
        system,
        credit_mw=tuple(np.minimum(system.gain_mw_per_hz * drop_hz, system.p_max_mw - system.p_min_mw).tolist()),
        credit_per_demand=system.damping_pu * drop_hz / system.nominal_hz,
        most_demand_mw=certified_demand_mw(system),
        coverage=f"Every set of survivors, by the steady state alone, as there are over {MAX_SETS:,} classes of "
        "sets. The estimate is safe, but leaves out most UFLS.",
        assumptions=(ASSUMES_OUTPUT_LIMITS,),
        store_credit_mw=room_mw,
    )
