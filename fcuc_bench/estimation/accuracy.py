"""How an estimator compares with the simulator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats
from fcuc_bench.errors import InputError
from fcuc_bench.estimation import sampling as points
from fcuc_bench.estimation.calling import wrapped
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import as_dispatch, lost_mw, optimal_ufls, unavoidable_ufls

HEADER = "Positive estimates", "Overshoots", "Worst, MW", "Unavoidable captured", "Optimal captured"
_CANDIDATES = 100_000
_DISPATCHES = 2000


@dataclass(frozen=True)
class Accuracy:
    """How an estimator compares with the simulator. An estimate captures UFLS only up to the true amount.

    Attributes:
        outages: How many were compared.
        positive_estimates: How many of them had an estimate above 0.
        overshoot_share: The share of those whose estimate is above optimal UFLS.
        worst_overshoot_mw: The most by which one is.
        captured_unavoidable: The share of all unavoidable UFLS that is captured.
        captured_optimal: The same for optimal UFLS.
    """

    outages: int
    positive_estimates: int
    overshoot_share: float
    worst_overshoot_mw: float
    captured_unavoidable: float
    captured_optimal: float

    def cells(self) -> list[str]:
        """The figures as text, under HEADER."""
        return [
            f"{self.positive_estimates:,} of {self.outages:,}",
            f"{self.overshoot_share:.0%}",
            f"{self.worst_overshoot_mw:.2f}",
            f"{self.captured_unavoidable:.0%}",
            f"{self.captured_optimal:.0%}",
        ]


def measure_accuracy(
    system: System, estimator: EstimatorLike, dispatch_mw: ArrayLike | None = None, *, seed: int = 0
) -> Accuracy:
    """Compare an estimator with the simulator, over every outage of some dispatches.

    Args:
        system: The island.
        estimator: An `Estimator`.
        dispatch_mw: MW, (batch, N). By default, 2,000 that hold static reserve and the RoCoF limit.
        seed: Decides those.

    Returns:
        An `Accuracy`.
    """
    require_system(system)
    rows = feasible_sample(system, seed) if dispatch_mw is None else np.atleast_2d(as_dispatch(system, dispatch_mw))
    demand_mw, online = rows.sum(axis=1).clip(0), lost_mw(system, rows) > 0
    estimate_mw = wrapped(system, estimator)(rows, demand_mw)[online].clip(0)
    return compare(estimate_mw, *(kind(system, rows, demand_mw)[online] for kind in (optimal_ufls, unavoidable_ufls)))


def compare(estimate_mw: Floats, optimal_mw: Floats, unavoidable_mw: Floats) -> Accuracy:
    if np.isnan(estimate_mw).any():
        raise InputError(f"The estimate is not a number for {np.isnan(estimate_mw).sum():,} of the outages.")

    def captured(true_mw: Floats) -> float:
        return float(np.minimum(estimate_mw, true_mw).sum() / true_mw.sum()) if true_mw.any() else 1.0

    positive = int(np.count_nonzero(estimate_mw > 0))
    return Accuracy(
        outages=len(estimate_mw),
        positive_estimates=positive,
        overshoot_share=int(np.count_nonzero(estimate_mw > optimal_mw + 1e-9)) / max(positive, 1),
        worst_overshoot_mw=float((estimate_mw - optimal_mw).max(initial=0.0)),
        captured_unavoidable=captured(unavoidable_mw),
        captured_optimal=captured(optimal_mw),
    )


def feasible_sample(system: System, seed: int) -> Floats:
    """Dispatches from a fine grid that keep the RoCoF limit and static reserve."""
    rng = np.random.default_rng([seed, 1])
    levels = points.output_levels(system, points.default_step_mw(system) / 10)
    candidates = points.grid_points(system, levels, _CANDIDATES, rng)
    if not (usable := points.feasible(system, candidates)).any():
        raise InputError(f"{system.name}: found no feasible dispatch to measure on. Pass dispatch_mw.")
    return rng.permutation(candidates[usable])[:_DISPATCHES]
