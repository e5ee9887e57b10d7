"""The linear program behind both certificates: the least credits that cover every simulated case."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linprog

from fcuc_bench.support.arrays import Floats
from fcuc_bench.system import System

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
