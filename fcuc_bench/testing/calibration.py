"""Lower any estimator until a search finds no overshoot."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats, as_seed
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import Wrapped, wrapped
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.estimation.sampling import draw_points, random_dispatches
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import as_demand, as_dispatch, initial_rocof, optimal_ufls
from fcuc_bench.testing.check import worst_overshoot

_CLEAN_SEARCHES = 3
_MOST_SEARCHES = 30
_SAMPLE = 20_000
_SCALES = np.linspace(1, 0.05, 20)
# The next search may well find a little more than the last.
_SPARE = 1.05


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
    original: Wrapped = dataclasses.field(repr=False)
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
    seed, plain = as_seed(seed), Calibrated(require_system(system), wrapped(system, estimator), 1.0, 0.0)

    def pairs_mw(dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        """The capped estimate and the truth of each outage that counts."""
        counts = (dispatch_mw > 0) & ~(
            within_rocof_limit & (initial_rocof(system, dispatch_mw) > system.limits.rocof_hz_per_s)
        )
        pairs = np.array(
            [plain.estimate(dispatch_mw, demand_mw)[counts], optimal_ufls(system, dispatch_mw, demand_mw)[counts]]
        )
        if np.isnan(pairs).any():
            raise InputError("The estimate is not a number for some outages, and lowering it cannot mend that.")
        return pairs

    typical_mw = pairs_mw(*draw_points(system, "validation", _SAMPLE, seed)[:2])
    anywhere_mw = random_dispatches(system, _SAMPLE // 4, np.random.default_rng([seed, 2]))
    known_mw, clean = np.hstack([typical_mw, pairs_mw(anywhere_mw, anywhere_mw.sum(axis=1))]), 0
    for search in range(1, _MOST_SEARCHES + 1):
        offsets_mw = np.array([_SPARE * (scale * known_mw[0] - known_mw[1]).max(initial=0.0) for scale in _SCALES])
        best = int(
            np.argmax(
                [
                    (scale * typical_mw[0] - offset).clip(0).sum()
                    for scale, offset in zip(_SCALES, offsets_mw, strict=True)
                ]
            )
        )
        lowered = dataclasses.replace(plain, scale=float(_SCALES[best]), offset_mw=float(offsets_mw[best]))
        found = worst_overshoot(
            system, lowered, max_examples=max_examples, within_rocof_limit=within_rocof_limit, seed=seed + clean
        )
        if found:
            known_mw, clean = (
                np.hstack([known_mw, pairs_mw(found.outage.dispatch_mw[None], np.array([found.outage.demand_mw]))]),
                0,
            )
        elif (clean := clean + 1) == _CLEAN_SEARCHES:
            kept = (lowered.scale * typical_mw[0] - lowered.offset_mw).clip(0).sum() / max(typical_mw[1].sum(), 1e-12)
            scope = " within the RoCoF limit" if within_rocof_limit else ""
            evidence = (
                f"The last {clean} of {search} searches found no overshoot{scope}. "
                f"That is evidence, not a certificate. It keeps {kept:.0%} of optimal UFLS on the validation split."
            )
            return dataclasses.replace(lowered, evidence=evidence)
    raise InputError(
        f"After {_MOST_SEARCHES} searches, the estimator still overshoots. Does it give the same answer twice?"
    )
