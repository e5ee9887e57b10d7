"""Search for an outage on which an estimator exceeds the simulated optimal UFLS."""

from dataclasses import dataclass

import hypothesis
import numpy as np

from fcuc_bench.estimation.estimators import EstimatorLike, call_estimator
from fcuc_bench.frequency import initial_rocof, optimal_ufls
from fcuc_bench.system import System
from fcuc_bench.testing.strategies import Outage, outages


class Overshoot(AssertionError):
    """A shrunk counterexample: an estimate above the optimal UFLS, or one that is not a number."""

    def __init__(self, outage: Outage, estimate_mw: float, optimal_mw: float) -> None:
        super().__init__(outage, estimate_mw, optimal_mw)
        self.outage, self.estimate_mw, self.optimal_mw = outage, estimate_mw, optimal_mw

    def __str__(self) -> str:
        return (
            f"The estimate is {self.estimate_mw:.3f} MW, but the simulated optimal UFLS is only "
            f"{self.optimal_mw:.3f} MW, when {self.outage}."
        )


@dataclass(frozen=True)
class CheckReport:
    """A check that never met a positive estimate shows little, so look at `positive_share`.

    `closest_mw` is the least margin by which a positive estimate stayed below the optimum.
    """

    examples: int
    positive_share: float
    closest_mw: float


def check_estimator(
    system: System,
    estimator: EstimatorLike,
    *,
    max_examples: int = 1000,
    tolerance_mw: float = 0.001,
    within_rocof_limit: bool = False,
    seed: int = 0,
) -> CheckReport:
    """Raise Overshoot if an estimate exceeds the optimal UFLS by more than `tolerance_mw`.

    It tries dispatches within the units' limits, checks all their outages, and steers toward the smallest
    margin. With `within_rocof_limit`, outages above that limit do not count. Passing is evidence, not proof.
    """
    margins_mw: list[float] = []

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=max_examples,
        deadline=None,
        database=None,
        derandomize=False,
        report_multiple_bugs=False,
        print_blob=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(outages(system))
    def never_overshoots(case: Outage) -> None:
        dispatch_mw, demand_mw = case.dispatch_mw, case.demand_mw
        estimate_mw = call_estimator(estimator, dispatch_mw, demand_mw)
        optimal_mw = optimal_ufls(system, dispatch_mw, demand_mw)
        counts = dispatch_mw > 0
        if within_rocof_limit:
            counts &= initial_rocof(system, dispatch_mw) <= system.limits.rocof_hz_per_s
        margin_mw = np.where(counts & ~(estimate_mw <= 0), optimal_mw - estimate_mw, np.inf)
        lost = int(margin_mw.argmin())
        if not margin_mw[lost] >= -tolerance_mw:
            raise Overshoot(Outage(system, dispatch_mw, lost, demand_mw), estimate_mw[lost], optimal_mw[lost])
        margins_mw.append(float(margin_mw[lost]))
        hypothesis.target(-min(margins_mw[-1], float(system.p_max_mw.max())), label="minus the least margin, MW")

    try:
        never_overshoots()
    except Overshoot as found:
        raise Overshoot(found.outage, float(found.estimate_mw), float(found.optimal_mw)) from None
    return CheckReport(len(margins_mw), float(np.isfinite(margins_mw).mean()), min(margins_mw))
