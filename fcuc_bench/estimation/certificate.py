"""Fit the survivors' credits so that the estimate can never exceed the optimal UFLS."""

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
from fcuc_bench.model.commitments import Classes, unit_classes
from fcuc_bench.physics.frequency import ACCURACY_MW, critical_loss_mw

# The linear program behind both certificates: the least credits that cover every simulated case.

_SIMULATIONS = 2_000_000
_DEMAND_RANGE = 2.0
_ROWS_A_ROUND = 200


def certified_demand_mw(system: System) -> float:
    """The largest demand that a certificate covers."""
    return _DEMAND_RANGE * max(float(system.p_max_mw.sum()), system.scale_mw)


def demand_steps_mw(system: System, cases: int) -> Floats:
    """The edges of the steps in which demand is covered. With no load damping, one step does."""
    steps = int(np.clip(_SIMULATIONS // cases, 2, 128)) if system.damping_pu else 1
    return np.linspace(0, certified_demand_mw(system), steps + 1)


@dataclass
class CreditProgram:
    """For each case and step of demand: counts @ credits + the credit per MW * `demands_mw` >= `needed_mw`.

    Rows enter the program as they are broken. Those that held one solution are there for the next.
    """

    counts: Floats
    demands_mw: Floats
    needed_mw: Floats
    rows: list[tuple[int, int]] = field(default_factory=list)

    def solve(self, cost: Floats) -> Floats:
        """The credits, and last the credit per MW of demand, at the least `cost`."""
        solution = np.zeros(len(cost))
        while True:
            if self.rows:
                case, step = np.array(self.rows).T
                matrix = np.column_stack([self.counts[case], self.demands_mw[step]])
                result = linprog(cost, A_ub=-matrix, b_ub=-self.needed_mw[case, step])
                solution = np.asarray(result.x).clip(0)
            lack_mw = self.needed_mw - (self.counts @ solution[:-1])[:, None] - solution[-1] * self.demands_mw
            worst_mw, steps = lack_mw.max(axis=1), lack_mw.argmax(axis=1)
            if worst_mw.max() <= 1e-6:
                self.rows = [row for row in self.rows if lack_mw[row] > -1e-6]
                # Rounding up also clears what the solver's tolerance left.
                return np.append(np.ceil((solution[:-1] + 1e-6) * 1e5) / 1e5, solution[-1])
            broken = np.flatnonzero(worst_mw > 1e-6)
            broken = broken[np.argsort(-worst_mw[broken], kind="stable")[:_ROWS_A_ROUND]]
            self.rows += zip(broken.tolist(), steps[broken].tolist(), strict=True)


# Fit the survivors' credits so that the estimate can never exceed the optimal UFLS. The estimate is max(0, loss - sum
# of credits). It is safe for a set of survivors if their credits sum to their critical loss with unlimited headroom, or
# to the largest loss that they can meet. A linear program finds the least credits that are safe for every set. Where
# clipping a governor can help, unlimited headroom is not the best case. Only the nadir and the steady state count then,
# since no clipping can improve those. Stores are simulated too, and share one credit.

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
