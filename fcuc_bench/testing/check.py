"""Search for an outage on which an estimator exceeds the simulated optimal UFLS."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fcuc_bench.estimation.calling import Batched, wrapped
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.estimation.operating_points import random_dispatches, with_moving_stores
from fcuc_bench.frequency import initial_rocof, lost_mw, optimal_ufls
from fcuc_bench.support.arrays import Floats, as_seed, widened
from fcuc_bench.system import System, require_system
from fcuc_bench.testing.steering import steer
from fcuc_bench.testing.strategies import Outage, outages

_SWEEP_FACTOR = 20
_CLIMBERS, _CLIMBS = 100, 60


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
    moving_stores: bool = False,
) -> CheckReport:
    """Search for an outage whose estimate is above optimal UFLS, and raise it, made simple, as an `Overshoot`.

    Hypothesis draws dispatches within the units' limits, and steers toward the smallest margin. A blind sweep of 20
    times as many follows. Passing is evidence, not proof.

    Args:
        system: The island.
        estimator: An `Estimator`.
        max_examples: How many dispatches Hypothesis draws.
        tolerance_mw: An overshoot up to this is allowed.
        within_rocof_limit: Whether to leave out the outages that break the RoCoF limit.
        seed: Decides the search.
        moving_stores: Whether each dispatch goes on with the batteries' outputs. Otherwise they are idle.

    Returns:
        A `CheckReport`, if it finds none.
    """
    judge, margins_mw, seed = (
        _Judge(require_system(system), wrapped(system, estimator), within_rocof_limit),
        [],
        as_seed(seed),
    )

    def check(dispatch_mw: Floats, demand_mw: float) -> float:
        margin_mw = judge.least_margin_mw(dispatch_mw, demand_mw)
        if margin_mw < -tolerance_mw:
            raise judge.worst_outage(dispatch_mw, demand_mw)
        margins_mw.append(margin_mw)
        return margin_mw

    try:
        _steer(system, check, max_examples, seed, moving_stores)
    except Overshoot as found:
        raise Overshoot(found.outage, found.estimate_mw, found.optimal_mw) from None
    sweep_mw, demand_mw = _sweep(system, max_examples, rng := np.random.default_rng(seed))
    sweep_mw = with_moving_stores(system, sweep_mw, rng) if moving_stores else sweep_mw
    least_mw = judge.margins_mw(sweep_mw, demand_mw).min(axis=1)
    if least_mw[row := int(least_mw.argmin())] < -tolerance_mw:
        simplest_mw = _shrunk(
            system, sweep_mw[row], lambda mw: judge.least_margin_mw(mw, demand_mw[row]) < -tolerance_mw
        )
        raise judge.worst_outage(simplest_mw, float(demand_mw[row]))
    least_mw = np.append(least_mw, margins_mw)
    return CheckReport(len(least_mw), float(np.isfinite(least_mw).mean()), float(least_mw.min()))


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
        max_examples: How many dispatches Hypothesis draws.
        within_rocof_limit: Whether to leave out the outages that break the RoCoF limit.
        seed: Decides the search.

    Returns:
        The largest `Overshoot` found, or None. It is not raised.
    """
    judge, tried = _Judge(require_system(system), wrapped(system, estimator), within_rocof_limit), []

    def note(dispatch_mw: Floats, demand_mw: float) -> float:
        tried.append((dispatch_mw, demand_mw))
        return judge.least_margin_mw(dispatch_mw, demand_mw)

    _steer(system, note, max_examples, as_seed(seed))
    swept = _sweep(system, max_examples, rng := np.random.default_rng(seed))
    dispatch_mw, demand_mw = (
        np.concatenate([own, more]) for own, more in zip(swept, zip(*tried, strict=True), strict=True)
    )
    least_mw = judge.margins_mw(dispatch_mw, demand_mw).min(axis=1)
    worst = np.argsort(least_mw, kind="stable")[:_CLIMBERS]
    dispatch_mw, share, least_mw = (
        dispatch_mw[worst],
        demand_mw[worst] / dispatch_mw[worst].sum(axis=1),
        least_mw[worst],
    )
    for reach in np.geomspace(0.5, 0.01, _CLIMBS):
        step_mw = (
            rng.normal(0, reach, dispatch_mw.shape)
            * (system.p_max_mw - system.p_min_mw)
            * (rng.random(dispatch_mw.shape) < 0.5)
        )
        trial_mw = (dispatch_mw + step_mw).clip(system.p_min_mw, system.p_max_mw) * (dispatch_mw > 0)
        trial_least_mw = judge.margins_mw(trial_mw, share * trial_mw.sum(axis=1)).min(axis=1)
        worse = trial_least_mw < least_mw
        dispatch_mw[worse], least_mw[worse] = trial_mw[worse], trial_least_mw[worse]
    row = int(least_mw.argmin())
    return (
        judge.worst_outage(dispatch_mw[row], float(share[row] * dispatch_mw[row].sum()))
        if least_mw[row] < -1e-9
        else None
    )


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


def _steer(
    system: System,
    margin_mw: Callable[[Floats, float], float],
    max_examples: int,
    seed: int,
    moving_stores: bool = False,
) -> None:
    """Let Hypothesis draw dispatches, toward the smallest margin."""

    def minus_margin_mw(case: Outage) -> float:
        return -float(np.clip(margin_mw(case.dispatch_mw, case.demand_mw), -1e9, system.p_max_mw.max()))

    steer(outages(system, moving_stores=moving_stores), minus_margin_mw, max_examples, seed)


def _sweep(system: System, max_examples: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Steering can pass a rare corner by, and batches are cheap, so a wide blind sweep follows it."""
    dispatch_mw = random_dispatches(system, _SWEEP_FACTOR * max_examples, rng)
    return dispatch_mw, dispatch_mw.sum(axis=1) * rng.uniform(1, 1.5, len(dispatch_mw))


def _shrunk(system: System, dispatch_mw: Floats, fails: Callable[[Floats], bool]) -> Floats:
    """Turn each unit off, or else down to its minimum, wherever the dispatch then still fails."""
    for simpler_mw in (0 * dispatch_mw, widened(system.p_min_mw, len(dispatch_mw))):
        for i in np.flatnonzero(dispatch_mw):
            trial_mw = np.where(np.arange(len(dispatch_mw)) == i, simpler_mw, dispatch_mw)
            if np.count_nonzero(trial_mw[system.unit_columns]) > 1 and fails(trial_mw):
                dispatch_mw = trial_mw
    return dispatch_mw
