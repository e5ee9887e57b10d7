"""Search for an outage on which an estimator exceeds the simulated optimal UFLS."""

from collections.abc import Callable
from dataclasses import dataclass

import hypothesis
import numpy as np

from fcuc_bench.estimation.calling import wrapped
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.estimation.operating_points import random_dispatches
from fcuc_bench.frequency import initial_rocof, optimal_ufls
from fcuc_bench.support.arrays import Floats, as_seed
from fcuc_bench.system import System, require_system
from fcuc_bench.testing.strategies import Outage, outages

_SWEEP_FACTOR = 20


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
    """`positive_share` is of the dispatches tried: a check that met no positive estimate shows little.

    `closest_mw` is the least margin by which a positive estimate stayed below the optimum, if there was one.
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
    estimate, margins_mw, seed = wrapped(require_system(system), estimator), [], as_seed(seed)

    def margins(dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        """Optimal UFLS less the estimate; infinite where there is no estimate, or the outage does not count."""
        estimate_mw = estimate(dispatch_mw, demand_mw)
        counts = (dispatch_mw > 0) & ~(estimate_mw <= 0)
        if within_rocof_limit:
            counts &= initial_rocof(system, dispatch_mw) <= system.limits.rocof_hz_per_s
        margin_mw = optimal_ufls(system, dispatch_mw, demand_mw) - estimate_mw
        return np.where(counts, np.where(np.isnan(margin_mw), -np.inf, margin_mw), np.inf)

    def check(dispatch_mw: Floats, demand_mw: float) -> float:
        batch = dispatch_mw[None], np.array([demand_mw])
        margin_mw = margins(*batch)[0]
        if margin_mw[lost := int(margin_mw.argmin())] < -tolerance_mw:
            values_mw = float(estimate(*batch)[0, lost]), float(optimal_ufls(system, *batch)[0, lost])
            raise Overshoot(Outage(system, dispatch_mw, lost, demand_mw), *values_mw)
        return float(margin_mw[lost])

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
        margins_mw.append(check(case.dispatch_mw, case.demand_mw))
        hypothesis.target(-min(margins_mw[-1], float(system.p_max_mw.max())), label="minus the least margin, MW")

    try:
        never_overshoots()
    except Overshoot as found:
        raise Overshoot(found.outage, found.estimate_mw, found.optimal_mw) from None
    # Steering can pass a rare corner by, and batches are cheap, so a wide blind sweep follows.
    rng = np.random.default_rng(seed)
    sweep_mw = random_dispatches(system, _SWEEP_FACTOR * max_examples, rng)
    demand_mw = sweep_mw.sum(axis=1) * rng.uniform(1, 1.5, len(sweep_mw))
    least_mw = margins(sweep_mw, demand_mw).min(axis=1)
    if least_mw[row := int(least_mw.argmin())] < -tolerance_mw:

        def fails(trial_mw: Floats) -> bool:
            return bool(margins(trial_mw[None], demand_mw[[row]]).min() < -tolerance_mw)

        check(_shrunk(system, sweep_mw[row], fails), float(demand_mw[row]))
    least_mw = np.append(least_mw, margins_mw)
    return CheckReport(len(least_mw), float(np.isfinite(least_mw).mean()), float(least_mw.min()))


def _shrunk(system: System, dispatch_mw: Floats, fails: Callable[[Floats], bool]) -> Floats:
    """Turn each unit off, or else down to its minimum, wherever the dispatch then still fails."""
    for simpler_mw in (0 * system.p_min_mw, system.p_min_mw):
        for i in np.flatnonzero(dispatch_mw):
            trial_mw = np.where(np.arange(len(dispatch_mw)) == i, simpler_mw, dispatch_mw)
            if np.count_nonzero(trial_mw) > 1 and fails(trial_mw):
                dispatch_mw = trial_mw
    return dispatch_mw
