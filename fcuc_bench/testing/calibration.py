"""Lower a UFLS estimator until a search finds no overshoot: no outage on which it exceeds optimal UFLS."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats, as_seed
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import BatchedEstimator, as_batched_estimator
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.estimation.sampling import draw_points, random_dispatches
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import as_demand, as_dispatch, initial_rocof, optimal_ufls
from fcuc_bench.testing.check import worst_overshoot

_CLEAN_SEARCHES = 3
_MOST_SEARCHES = 30
_SAMPLED_OUTAGES = 20_000
_SCALES = np.linspace(1, 0.05, 20)
# The next search may well find a slightly larger overshoot than the last.
_OFFSET_SAFETY_FACTOR = 1.05


@dataclass(frozen=True)
class Calibrated:
    """An estimator that `calibrate` has lowered. `estimate(dispatch_mw)` gives max(0, scale x original - offset) in MW.

    Attributes:
        system: The island.
        original: The estimator as it was. Its estimate is first capped at the lost power.
        scale: From 0.05 to 1.
        offset_mw: What is then taken off.
        evidence: What was tried. It is no certificate.
    """

    system: System
    original: BatchedEstimator = dataclasses.field(repr=False)
    scale: float
    offset_mw: float
    evidence: str = ""

    def estimate(self, dispatch_mw: ArrayLike, demand_mw: ArrayLike | None = None) -> Floats:
        """MW of UFLS for each unit's outage; (N,) or (batch, N). Demand is by default the sum of the dispatch."""
        dispatch = as_dispatch(self.system, dispatch_mw)
        rows = np.atleast_2d(dispatch)
        demand = as_demand(self.system, rows.sum(axis=1) if demand_mw is None else demand_mw, len(rows))
        capped_mw = np.where(rows > 0, np.minimum(self.original(rows, demand), rows), 0.0)
        return (self.scale * capped_mw - self.offset_mw).clip(0).reshape(dispatch.shape)


def calibrate(
    system: System,
    estimator: EstimatorLike,
    *,
    max_examples: int = 1000,
    within_rocof_limit: bool = False,
    seed: int = 0,
) -> Calibrated:
    """Scale and lower an estimator until three searches find no overshoot. Another search may still find one.

    Of the ways to do that, it takes the one that keeps most UFLS on the validation split.

    Args:
        system: The island.
        estimator: An `Estimator`.
        max_examples: The size of each search, as in `check_estimator`.
        within_rocof_limit: Whether to leave out the outages that break the RoCoF limit.
        seed: Decides the searches.

    Returns:
        A `Calibrated` estimator.
    """
    seed = as_seed(seed)
    capped = Calibrated(require_system(system), as_batched_estimator(system, estimator), scale=1.0, offset_mw=0.0)

    def estimates_and_truths_mw(dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        """Return the capped estimate and the optimal UFLS of each outage that is not left out, (2, outages)."""
        included = dispatch_mw > 0
        if within_rocof_limit:
            included &= ~(initial_rocof(system, dispatch_mw) > system.limits.rocof_hz_per_s)
        estimate_mw = capped.estimate(dispatch_mw, demand_mw)
        pairs_mw = np.array([estimate_mw[included], optimal_ufls(system, dispatch_mw, demand_mw)[included]])
        if np.isnan(pairs_mw).any():
            raise InputError("The estimate is not a number for some outages, and lowering it cannot mend that.")
        return pairs_mw

    validation = draw_points(system, "validation", _SAMPLED_OUTAGES, seed)
    validation_mw = estimates_and_truths_mw(validation.dispatch_mw, validation.demand_mw)
    validation_estimate_mw, validation_truth_mw = validation_mw
    random_mw = random_dispatches(system, _SAMPLED_OUTAGES // 4, np.random.default_rng([seed, 2]))
    known_mw = np.hstack([validation_mw, estimates_and_truths_mw(random_mw, random_mw.sum(axis=1))])
    clean_searches = 0
    for search in range(1, _MOST_SEARCHES + 1):
        # Each scale gets the offset that removes every known overshoot. The pair that keeps most UFLS is tried.
        estimate_mw, truth_mw = known_mw
        offsets_mw = _OFFSET_SAFETY_FACTOR * (np.outer(_SCALES, estimate_mw) - truth_mw).max(axis=1, initial=0.0)
        kept_mw = (np.outer(_SCALES, validation_estimate_mw) - offsets_mw[:, None]).clip(0).sum(axis=1)
        best = kept_mw.argmax()
        lowered = dataclasses.replace(capped, scale=float(_SCALES[best]), offset_mw=float(offsets_mw[best]))
        overshoot = worst_overshoot(
            system,
            lowered,
            max_examples=max_examples,
            within_rocof_limit=within_rocof_limit,
            seed=seed + clean_searches,
        )
        if overshoot:
            outage = overshoot.outage
            new_mw = estimates_and_truths_mw(outage.dispatch_mw[None], np.array([outage.demand_mw]))
            known_mw = np.hstack([known_mw, new_mw])
            clean_searches = 0
            continue
        clean_searches += 1
        if clean_searches == _CLEAN_SEARCHES:
            share = kept_mw[best] / max(validation_truth_mw.sum(), 1e-12)
            scope = " within the RoCoF limit" if within_rocof_limit else ""
            evidence = (
                f"The last {clean_searches} of {search} searches found no overshoot{scope}. "
                f"That is evidence, not a certificate. It keeps {share:.0%} of optimal UFLS on the validation split."
            )
            return dataclasses.replace(lowered, evidence=evidence)
    raise InputError(
        f"After {_MOST_SEARCHES} searches, the estimator still overshoots. Does it give the same answer twice?"
    )
