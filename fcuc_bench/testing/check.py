"""Search for an outage on which an estimator exceeds the simulated optimal UFLS."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fcuc_bench._util.arrays import Floats, as_seed, widened
from fcuc_bench.estimation.calling import Batched, wrapped
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import initial_rocof, lost_mw, optimal_ufls
from fcuc_bench.testing.candidates import (
    Candidates,
    candidate_at,
    candidate_batches,
    covers_every_commitment,
    cube_dimensions,
)
from fcuc_bench.testing.steering import require_examples, steer
from fcuc_bench.testing.strategies import Outage

# A check stops after the first batch with an overshoot, which saves most of a slow estimator's time.
_BATCH_ROWS = 500
_CLIMBERS = 100
_CLIMBS = 60


class Overshoot(AssertionError):
    """An `AssertionError` for an estimate that is above optimal UFLS, or is not a number.

    Args:
        outage: The `Outage` that shows it.
        estimate_mw: What the estimator gave.
        optimal_mw: What the simulator gives.
    """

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
    """What a check that passed has seen. An estimator that is always 0 passes too, so look at these.

    Attributes:
        examples: How many dispatches were tried.
        positive_share: The share of them with any estimate above 0.
        closest_mw: The least margin by which such an estimate stayed below optimal UFLS; infinite if there was none.
        commitments: How many different sets of online units the dispatches had.
        every_commitment: Whether those were all that can occur.
    """

    examples: int
    positive_share: float
    closest_mw: float
    commitments: int
    every_commitment: bool


def check_estimator(
    system: System,
    estimator: EstimatorLike,
    *,
    max_examples: int = 1000,
    tolerance_mw: float = 0.001,
    within_rocof_limit: bool = False,
    seed: int = 0,
    moving_stores: bool = False,
) -> CheckReport:
    """Search for an outage whose estimate is above optimal UFLS, and raise it, made simple, as an `Overshoot`.

    Usual dispatches come first. Then each commitment is tried at its least outputs, at its most and in between: every
    commitment on a fleet of up to 12 units, and on a larger one the usual commitments and their neighbours. A blind
    sweep follows. Last, Hypothesis draws dispatches, and steers toward the smallest margin. Passing is evidence, not
    proof.

    Args:
        system: The island.
        estimator: An `Estimator`.
        max_examples: How many dispatches Hypothesis draws. There are up to 5 times as many usual ones, 20 times as
            many in the sweep, and up to 20 times as many commitments, or 4,096 if that is more.
        tolerance_mw: An overshoot up to this is allowed.
        within_rocof_limit: Whether to leave out the outages that break the RoCoF limit.
        seed: Decides the search.
        moving_stores: Whether each dispatch goes on with the batteries' outputs. Otherwise they are idle.

    Returns:
        A `CheckReport`, if it finds none.
    """
    judge = _Judge(require_system(system), wrapped(system, estimator), within_rocof_limit)
    margins_mw = []
    commitments: set[bytes] = set()
    for (dispatch_mw, demand_mw), least_mw in _search(judge, max_examples, as_seed(seed), moving_stores):
        row = int(least_mw.argmin())
        if least_mw[row] < -tolerance_mw:
            raise judge.worst_outage(*_simplified(judge, dispatch_mw[row], float(demand_mw[row]), tolerance_mw))
        margins_mw.append(least_mw)
        commitments.update(online.tobytes() for online in dispatch_mw[:, system.unit_columns] > 0)
    least_mw = np.concatenate(margins_mw)
    return CheckReport(
        examples=len(least_mw),
        positive_share=float(np.isfinite(least_mw).mean()),
        closest_mw=float(least_mw.min()),
        commitments=len(commitments),
        every_commitment=covers_every_commitment(system, max_examples),
    )


def worst_overshoot(
    system: System,
    estimator: EstimatorLike,
    *,
    max_examples: int = 1000,
    within_rocof_limit: bool = False,
    seed: int = 0,
) -> Overshoot | None:
    """Run the search of `check_estimator`, and then climb from its worst cases.

    Args:
        system: The island.
        estimator: An `Estimator`.
        max_examples: The size of the search, as in `check_estimator`.
        within_rocof_limit: Whether to leave out the outages that break the RoCoF limit.
        seed: Decides the search.

    Returns:
        The largest `Overshoot` found, or None. It is not raised.
    """
    judge = _Judge(require_system(system), wrapped(system, estimator), within_rocof_limit)
    seed = as_seed(seed)
    batches, margins_mw = zip(*_search(judge, max_examples, seed, moving_stores=False), strict=True)
    least_mw = np.concatenate(margins_mw)
    worst = np.argsort(least_mw, kind="stable")[:_CLIMBERS]
    least_mw = least_mw[worst]
    dispatch_mw = np.concatenate([batch.dispatch_mw for batch in batches])[worst]
    demand_mw = np.concatenate([batch.demand_mw for batch in batches])[worst]
    demand_ratio = demand_mw / dispatch_mw.sum(axis=1)

    rng = np.random.default_rng([seed, 1])
    for reach in np.geomspace(0.5, 0.01, _CLIMBS):
        moves = rng.random(dispatch_mw.shape) < 0.5
        step_mw = rng.normal(0, reach, dispatch_mw.shape) * (system.p_max_mw - system.p_min_mw) * moves
        trial_mw = (dispatch_mw + step_mw).clip(system.p_min_mw, system.p_max_mw) * (dispatch_mw > 0)
        trial_demand_mw = demand_ratio * trial_mw.sum(axis=1)
        trial_least_mw = judge.margins_mw(trial_mw, trial_demand_mw).min(axis=1)
        worse = trial_least_mw < least_mw
        dispatch_mw[worse] = trial_mw[worse]
        demand_mw[worse] = trial_demand_mw[worse]
        least_mw[worse] = trial_least_mw[worse]
    row = int(least_mw.argmin())
    return judge.worst_outage(dispatch_mw[row], float(demand_mw[row])) if least_mw[row] < -1e-9 else None


@dataclass(frozen=True)
class _Judge:
    system: System
    estimate: Batched
    within_rocof_limit: bool

    def margins_mw(self, dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        """Optimal UFLS less the estimate; infinite where there is no estimate, or the outage does not count."""
        estimate_mw = self.estimate(dispatch_mw, demand_mw)
        counts = (lost_mw(self.system, dispatch_mw) > 0) & ~(estimate_mw <= 0)
        if self.within_rocof_limit:
            counts &= initial_rocof(self.system, dispatch_mw) <= self.system.limits.rocof_hz_per_s
        margin_mw = optimal_ufls(self.system, dispatch_mw, demand_mw) - estimate_mw
        return np.where(counts, np.where(np.isnan(margin_mw), -np.inf, margin_mw), np.inf)

    def least_margin_mw(self, dispatch_mw: Floats, demand_mw: float) -> float:
        return float(self.margins_mw(dispatch_mw[None], np.array([demand_mw])).min())

    def worst_outage(self, dispatch_mw: Floats, demand_mw: float) -> Overshoot:
        batch = dispatch_mw[None], np.array([demand_mw])
        lost = int(self.margins_mw(*batch).argmin())
        values_mw = float(self.estimate(*batch)[0, lost]), float(optimal_ufls(self.system, *batch)[0, lost])
        return Overshoot(Outage(self.system, dispatch_mw, lost, demand_mw), *values_mw)


def _search(judge: _Judge, max_examples: int, seed: int, moving_stores: bool) -> Iterator[tuple[Candidates, Floats]]:
    """Yield batches of dispatches, with the least margin of each dispatch. None is estimated before it is asked for."""
    require_examples(max_examples)
    system = judge.system
    rng = np.random.default_rng(seed)
    for dispatch_mw, demand_mw in candidate_batches(system, max_examples, judge.within_rocof_limit, moving_stores, rng):
        for first in range(0, len(dispatch_mw), _BATCH_ROWS):
            rows = slice(first, first + _BATCH_ROWS)
            batch = Candidates(dispatch_mw[rows], demand_mw[rows])
            yield batch, judge.margins_mw(*batch).min(axis=1)

    steered = []

    def overshoot_mw(point: Floats) -> float:
        candidate = candidate_at(system, point)
        least_mw = judge.margins_mw(*candidate).min(axis=1)
        steered.append((candidate, least_mw))
        # Hypothesis steers by finite numbers only.
        return -float(np.clip(least_mw[0], -1e9, system.p_max_mw.max()))

    steer(cube_dimensions(system, moving_stores), overshoot_mw, max_examples, seed)
    yield from steered


def _simplified(judge: _Judge, dispatch_mw: Floats, demand_mw: float, tolerance_mw: float) -> tuple[Floats, float]:
    """Return a dispatch and a demand that still overshoot, after every simplification that keeps them so."""
    while True:
        for trial_mw, trial_demand_mw in _simpler(judge.system, dispatch_mw, demand_mw):
            if judge.least_margin_mw(trial_mw, trial_demand_mw) < -tolerance_mw:
                dispatch_mw = trial_mw
                demand_mw = trial_demand_mw
                break
        else:
            return dispatch_mw, demand_mw


def _simpler(system: System, dispatch_mw: Floats, demand_mw: float) -> Iterator[tuple[Floats, float]]:
    """Yield the hour with no wind and sun, with one unit off or battery idle, or with one unit at its minimum."""
    renewable_mw = demand_mw - dispatch_mw.sum()
    if renewable_mw > 1e-9 and dispatch_mw.sum() > 0:
        yield dispatch_mw, float(dispatch_mw.sum())
    for simpler_mw in (np.zeros_like(dispatch_mw), widened(system.p_min_mw, len(dispatch_mw))):
        for i in np.flatnonzero(np.abs(dispatch_mw) > simpler_mw):
            trial_mw = dispatch_mw.copy()
            trial_mw[i] = simpler_mw[i]
            if np.count_nonzero(trial_mw[system.unit_columns]) > 1:
                yield trial_mw, max(float(trial_mw.sum() + renewable_mw), 0.0)
