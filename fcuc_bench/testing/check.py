"""Search for an overshoot: an outage on which an estimator exceeds the simulated optimal UFLS.

An outage's margin is optimal UFLS less the estimate, so an overshoot has a negative margin. A commitment is the set of
units that are online. Arrays have a row for each dispatch, and a column for each unit and then each moving battery.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, as_seed, pad_columns
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import Batched, as_batched_estimator
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.estimation.sampling import draw_points, random_dispatches, with_moving_stores
from fcuc_bench.model import System, require_system
from fcuc_bench.physics.frequency import initial_rocof, lost_mw, optimal_ufls, survivor_inertia
from fcuc_bench.testing.strategies import Outage, require_examples, steer

# A check stops after the first batch with an overshoot, which saves most of a slow estimator's time.
_BATCH_ROWS = 500
_CLIMB_STARTS = 100
_CLIMB_STEPS = 60
# However short a search is, it has room for every commitment of 12 units.
_LEAST_COMMITMENT_BUDGET = 2**12
# These three are multiples of `max_examples`.
_USUAL_FACTOR = 5
_COMMITMENT_FACTOR = 20
_SWEEP_FACTOR = 20
_DRAWN_OUTAGES_PER_UNIT = 5000
# Wind and sun add up to this share of the units' output, or the plants' capacity if that is more.
_MOST_RENEWABLE_RATIO = 0.5


class Overshoot(AssertionError):
    """An `AssertionError` for an estimate that is above optimal UFLS, or is not a number.

    Args:
        outage: The `Outage` that shows it.
        estimate_mw: What the estimator gave.
        optimal_mw: What the simulator gives.
    """

    def __init__(self, outage: Outage, estimate_mw: float, optimal_mw: float) -> None:
        super().__init__(outage, estimate_mw, optimal_mw)
        self.outage = outage
        self.estimate_mw = estimate_mw
        self.optimal_mw = optimal_mw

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
    checker = _Checker(require_system(system), as_batched_estimator(system, estimator), within_rocof_limit)
    margins_mw = []
    commitments: set[bytes] = set()
    for (dispatch_mw, demand_mw), least_mw in _search(checker, max_examples, as_seed(seed), moving_stores):
        row = int(least_mw.argmin())
        if least_mw[row] < -tolerance_mw:
            raise checker.overshoot(*_simplify(checker, dispatch_mw[row], float(demand_mw[row]), tolerance_mw))
        margins_mw.append(least_mw)
        commitments.update(online.tobytes() for online in dispatch_mw[:, system.unit_columns] > 0)
    least_mw = np.concatenate(margins_mw)
    return CheckReport(
        examples=len(least_mw),
        positive_share=float(np.isfinite(least_mw).mean()),
        closest_mw=float(least_mw.min()),
        commitments=len(commitments),
        every_commitment=2 ** len(system.units) <= _commitment_budget(max_examples),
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
    checker = _Checker(require_system(system), as_batched_estimator(system, estimator), within_rocof_limit)
    seed = as_seed(seed)
    batches, margins_mw = zip(*_search(checker, max_examples, seed, moving_stores=False), strict=True)
    least_mw = np.concatenate(margins_mw)
    worst = np.argsort(least_mw, kind="stable")[:_CLIMB_STARTS]
    least_mw = least_mw[worst]
    dispatch_mw = np.concatenate([batch.dispatch_mw for batch in batches])[worst]
    demand_mw = np.concatenate([batch.demand_mw for batch in batches])[worst]
    demand_ratio = demand_mw / dispatch_mw.sum(axis=1)

    # Move the online units' outputs by ever smaller random steps, and keep each move that lowers the margin.
    rng = np.random.default_rng([seed, 1])
    for step_size in np.geomspace(0.5, 0.01, _CLIMB_STEPS):
        moves = rng.random(dispatch_mw.shape) < 0.5
        step_mw = rng.normal(0, step_size, dispatch_mw.shape) * (system.p_max_mw - system.p_min_mw) * moves
        trial_mw = (dispatch_mw + step_mw).clip(system.p_min_mw, system.p_max_mw) * (dispatch_mw > 0)
        trial_demand_mw = demand_ratio * trial_mw.sum(axis=1)
        trial_least_mw = checker.margins_mw(trial_mw, trial_demand_mw).min(axis=1)
        worse = trial_least_mw < least_mw
        dispatch_mw[worse] = trial_mw[worse]
        demand_mw[worse] = trial_demand_mw[worse]
        least_mw[worse] = trial_least_mw[worse]
    row = int(least_mw.argmin())
    return checker.overshoot(dispatch_mw[row], float(demand_mw[row])) if least_mw[row] < -1e-9 else None


class _Batch(NamedTuple):
    dispatch_mw: Floats
    demand_mw: Floats


@dataclass(frozen=True)
class _Checker:
    """Compares one estimator with the simulator."""

    system: System
    estimate: Batched
    within_rocof_limit: bool

    def margins_mw(self, dispatch_mw: Floats, demand_mw: Floats) -> Floats:
        """Return each outage's margin: inf if it is left out or its estimate is 0 or less, -inf if that is NaN."""
        estimate_mw = self.estimate(dispatch_mw, demand_mw)
        included = (lost_mw(self.system, dispatch_mw) > 0) & ~(estimate_mw <= 0)
        if self.within_rocof_limit:
            included &= initial_rocof(self.system, dispatch_mw) <= self.system.limits.rocof_hz_per_s
        margin_mw = optimal_ufls(self.system, dispatch_mw, demand_mw) - estimate_mw
        return np.where(included, np.where(np.isnan(margin_mw), -np.inf, margin_mw), np.inf)

    def overshoot(self, dispatch_mw: Floats, demand_mw: float) -> Overshoot:
        """Return the outage of one dispatch that has the least margin."""
        batch = _Batch(dispatch_mw[None], np.array([demand_mw]))
        lost = int(self.margins_mw(*batch).argmin())
        estimate_mw = float(self.estimate(*batch)[0, lost])
        optimal_mw = float(optimal_ufls(self.system, *batch)[0, lost])
        return Overshoot(Outage(self.system, dispatch_mw, lost, demand_mw), estimate_mw, optimal_mw)


def _search(checker: _Checker, max_examples: int, seed: int, moving_stores: bool) -> Iterator[tuple[_Batch, Floats]]:
    """Yield batches of dispatches, with the least margin of each dispatch. Those that Hypothesis draws come last."""
    require_examples(max_examples)
    system = checker.system
    rng = np.random.default_rng(seed)
    for units_mw in _candidate_dispatches(system, max_examples, checker.within_rocof_limit, rng):
        dispatch_mw = with_moving_stores(system, units_mw, rng) if moving_stores else units_mw
        demand_mw = _demand_mw(system, dispatch_mw, rng.random(len(dispatch_mw)))
        for first in range(0, len(dispatch_mw), _BATCH_ROWS):
            rows = slice(first, first + _BATCH_ROWS)
            batch = _Batch(dispatch_mw[rows], demand_mw[rows])
            yield batch, checker.margins_mw(*batch).min(axis=1)

    steered = []

    def overshoot_mw(point: Floats) -> float:
        batch = _decode_point(system, point)
        least_mw = checker.margins_mw(*batch).min(axis=1)
        steered.append((batch, least_mw))
        # Hypothesis steers by finite numbers only.
        return -float(np.clip(least_mw[0], -1e9, system.p_max_mw.max()))

    dimensions = 2 + len(system.column_names if moving_stores else system.units)
    steer(dimensions, overshoot_mw, max_examples, seed)
    yield from steered


def _candidate_dispatches(
    system: System, max_examples: int, within_rocof_limit: bool, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield arrays of the units' outputs: usual dispatches, then three for each commitment, then random ones."""
    usual_mw = _usual_dispatches(system, rng)
    if len(usual_mw):
        yield usual_mw[: _USUAL_FACTOR * max_examples]

    online = _commitments(system, usual_mw > 0, _commitment_budget(max_examples))
    # At the least outputs, every outage that can keep the RoCoF limit keeps it. The most outputs need most shedding.
    least_mw = system.p_min_mw * online
    most_mw = system.p_max_mw * online
    if within_rocof_limit:
        # It stays just inside the limit, so that rounding cannot leave the outage out.
        rocof_cap_mw = (1 - 1e-9) * system.limits.rocof_hz_per_s * survivor_inertia(system, online)
        most_mw = rocof_cap_mw.clip(least_mw, most_mw)
    yield least_mw
    yield most_mw
    yield rng.uniform(least_mw, most_mw)

    yield random_dispatches(system, _SWEEP_FACTOR * max_examples, rng)


def _usual_dispatches(system: System, rng: np.random.Generator) -> Floats:
    """Return dispatches like an operator's, from noisy priority lists over the island's range of demand."""
    try:
        points = draw_points(system, "train", _DRAWN_OUTAGES_PER_UNIT * len(system.units), int(rng.integers(2**62)))
    except InputError:
        # An island that can never keep the RoCoF limit has no usual dispatch, but can still be checked.
        return np.empty((0, len(system.units)))
    return points.dispatch_mw[points.scheduled]


def _commitment_budget(max_examples: int) -> int:
    return max(_LEAST_COMMITMENT_BUDGET, _COMMITMENT_FACTOR * max_examples)


def _commitments(system: System, usual: Bools, budget: int) -> Bools:
    """Return up to `budget` commitments: the usual ones, commonest first, then all others or else their neighbours."""
    unit_count = len(system.units)
    usual, occurrences = np.unique(usual, axis=0, return_counts=True)
    usual = usual[np.argsort(-occurrences, kind="stable")]
    if 2**unit_count <= budget:
        others = (np.arange(2**unit_count)[:, None] >> np.arange(unit_count)) % 2 == 1
    else:
        # Minimum times and start costs keep a real schedule a unit away from a priority list. Neighbours repeat, so
        # several times the budget are made.
        commonest = usual[: 4 * budget // unit_count]
        others = (commonest[:, None, :] ^ np.eye(unit_count, dtype=np.bool_)).reshape(-1, unit_count)
    online = np.vstack([usual, others])
    # A unit can run alone only where a store's inertia keeps RoCoF finite after its loss.
    online = online[online.sum(axis=1) >= (1 if system.store_inertia_mw_s_per_hz else 2)]
    _, first_rows = np.unique(online, axis=0, return_index=True)
    return np.asarray(online[np.sort(first_rows)[:budget]])


def _decode_point(system: System, point: Floats) -> _Batch:
    """Return the one dispatch that a point of the unit cube stands for.

    The coordinates are the share of wind and sun, a threshold, and then one for each unit and each moving battery.
    A unit runs if its coordinate passes the threshold, and the further it does, the more it makes. At least two run.
    """
    renewable_share = point[:1]
    threshold = 0.9 * point[1]
    units, batteries = np.split(point[2:], [len(system.units)])
    online = units > threshold
    online[np.argsort(-units, kind="stable")[:2]] = True
    # The ends of each range get a share of their own, since estimators often fail at a limit.
    loading = np.interp((units - threshold) / (1 - threshold), [0.15, 0.85], [0, 1])
    outputs_mw = list(online * (system.p_min_mw + loading * (system.p_max_mw - system.p_min_mw)))
    for store, coordinate in zip(system.batteries, batteries, strict=False):
        outputs_mw.append(np.interp(coordinate, [0.1, 0.4, 0.6, 0.9], [-store.most_charge_mw, 0, 0, store.power_mw]))
    dispatch_mw = np.array([outputs_mw])
    return _Batch(dispatch_mw, _demand_mw(system, dispatch_mw, renewable_share))


def _demand_mw(system: System, dispatch_mw: Floats, renewable_share: Floats) -> Floats:
    """Return the demand that each dispatch serves together with this share of the most wind and sun."""
    units_mw = dispatch_mw[:, system.unit_columns].sum(axis=1)
    plants_mw = system.plant_capacity_mw("wind") + system.plant_capacity_mw("solar")
    renewable_mw = renewable_share * np.maximum(_MOST_RENEWABLE_RATIO * units_mw, plants_mw)
    return np.asarray((dispatch_mw.sum(axis=1) + renewable_mw).clip(0))


def _simplify(checker: _Checker, dispatch_mw: Floats, demand_mw: float, tolerance_mw: float) -> tuple[Floats, float]:
    """Simplify one dispatch and its demand, step by step, for as long as the estimator still overshoots on them."""
    while True:
        for trial_mw, trial_demand_mw in _simpler_hours(checker.system, dispatch_mw, demand_mw):
            if checker.margins_mw(trial_mw[None], np.array([trial_demand_mw])).min() < -tolerance_mw:
                dispatch_mw = trial_mw
                demand_mw = trial_demand_mw
                break
        else:
            return dispatch_mw, demand_mw


def _simpler_hours(system: System, dispatch_mw: Floats, demand_mw: float) -> Iterator[tuple[Floats, float]]:
    """Yield the hour with no wind and sun, with one unit off or battery idle, or with one unit at its minimum."""
    renewable_mw = demand_mw - dispatch_mw.sum()
    if renewable_mw > 1e-9 and dispatch_mw.sum() > 0:
        yield dispatch_mw, float(dispatch_mw.sum())
    for simpler_mw in (np.zeros_like(dispatch_mw), pad_columns(system.p_min_mw, len(dispatch_mw))):
        for i in np.flatnonzero(np.abs(dispatch_mw) > simpler_mw):
            trial_mw = dispatch_mw.copy()
            trial_mw[i] = simpler_mw[i]
            if np.count_nonzero(trial_mw[system.unit_columns]) > 1:
                yield trial_mw, max(float(trial_mw.sum() + renewable_mw), 0.0)
