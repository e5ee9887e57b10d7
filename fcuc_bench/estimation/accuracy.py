"""Measure how an estimator of UFLS compares with the simulator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats
from fcuc_bench.errors import InputError
from fcuc_bench.estimation import sampling
from fcuc_bench.estimation.calling import as_batched_estimator
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import as_dispatch, lost_mw, optimal_ufls, unavoidable_ufls

HEADER = "Positive estimates", "Overshoots", "Worst, MW", "Unavoidable captured", "Optimal captured"
_CANDIDATES = 100_000
_SAMPLE_SIZE = 2000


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
        """Return the figures as a table's row, in the order of `HEADER`."""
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
    batch_mw = feasible_sample(system, seed) if dispatch_mw is None else np.atleast_2d(as_dispatch(system, dispatch_mw))
    demand_mw = batch_mw.sum(axis=1).clip(0)
    is_outage = lost_mw(system, batch_mw) > 0
    return compare_with_simulation(
        as_batched_estimator(system, estimator)(batch_mw, demand_mw)[is_outage].clip(0),
        optimal_ufls(system, batch_mw, demand_mw)[is_outage],
        unavoidable_ufls(system, batch_mw, demand_mw)[is_outage],
    )


def compare_with_simulation(estimate_mw: Floats, optimal_mw: Floats, unavoidable_mw: Floats) -> Accuracy:
    """Return the accuracy of estimates against the simulated UFLS. Each array has an entry for each outage."""
    if np.isnan(estimate_mw).any():
        raise InputError(f"The estimate is not a number for {np.isnan(estimate_mw).sum():,} of the outages.")

    def captured_share(true_mw: Floats) -> float:
        return float(np.minimum(estimate_mw, true_mw).sum() / true_mw.sum()) if true_mw.any() else 1.0

    positive_count = int(np.count_nonzero(estimate_mw > 0))
    return Accuracy(
        outages=len(estimate_mw),
        positive_estimates=positive_count,
        overshoot_share=int(np.count_nonzero(estimate_mw > optimal_mw + 1e-9)) / max(positive_count, 1),
        worst_overshoot_mw=float((estimate_mw - optimal_mw).max(initial=0.0)),
        captured_unavoidable=captured_share(unavoidable_mw),
        captured_optimal=captured_share(optimal_mw),
    )


def feasible_sample(system: System, seed: int) -> Floats:
    """Return random dispatches from a fine grid that keep the RoCoF limit and static reserve."""
    rng = np.random.default_rng([seed, 1])
    levels_mw = sampling.output_levels(system, sampling.default_step_mw(system) / 10)
    candidates_mw = sampling.grid_points(system, levels_mw, _CANDIDATES, rng)
    feasible_mw = candidates_mw[sampling.is_feasible_point(system, candidates_mw)]
    if not len(feasible_mw):
        raise InputError(f"{system.name}: found no feasible dispatch to measure on. Pass dispatch_mw.")
    return rng.permutation(feasible_mw)[:_SAMPLE_SIZE]
