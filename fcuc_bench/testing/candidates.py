"""The dispatches on which an estimator is checked: usual ones, some for each commitment, and random ones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.sampling import draw_points, random_dispatches, with_moving_stores
from fcuc_bench.model import System
from fcuc_bench.physics.frequency import survivor_inertia

# However short a search is, it has room for every commitment of 12 units.
_LEAST_COMMITMENT_BUDGET = 2**12
# These three are multiples of `max_examples`.
_USUAL_FACTOR = 5
_COMMITMENT_FACTOR = 20
_SWEEP_FACTOR = 20
_DRAWN_OUTAGES_PER_UNIT = 5000
# Wind and sun add up to this share of the units' output, or the plants' capacity if that is more.
_MOST_RENEWABLE_RATIO = 0.5


class Candidates(NamedTuple):
    """Dispatches, a row each, and the demand that goes with each."""

    dispatch_mw: Floats
    demand_mw: Floats


def candidate_batches(
    system: System, max_examples: int, within_rocof_limit: bool, moving_stores: bool, rng: np.random.Generator
) -> Iterator[Candidates]:
    """Yield the dispatches that do not depend on the estimator, with those that matter most first."""

    def completed(units_mw: Floats) -> Candidates:
        dispatch_mw = with_moving_stores(system, units_mw, rng) if moving_stores else units_mw
        return Candidates(dispatch_mw, _demand_mw(system, dispatch_mw, rng.random(len(dispatch_mw))))

    usual_mw = _usual_dispatches(system, rng)
    if len(usual_mw):
        yield completed(usual_mw[: _USUAL_FACTOR * max_examples])

    online = _commitments(system, usual_mw > 0, max_examples)
    # At the least outputs, every outage that can keep the RoCoF limit keeps it. The most outputs need most shedding.
    least_mw = system.p_min_mw * online
    most_mw = system.p_max_mw * online
    if within_rocof_limit:
        # It stays just inside the limit, so that rounding cannot leave the outage out.
        rocof_cap_mw = (1 - 1e-9) * system.limits.rocof_hz_per_s * survivor_inertia(system, online)
        most_mw = rocof_cap_mw.clip(least_mw, most_mw)
    yield completed(least_mw)
    yield completed(most_mw)
    yield completed(rng.uniform(least_mw, most_mw))

    yield completed(random_dispatches(system, _SWEEP_FACTOR * max_examples, rng))


def covers_every_commitment(system: System, max_examples: int) -> bool:
    return bool(2 ** len(system.units) <= _commitment_budget(max_examples))


def cube_dimensions(system: System, moving_stores: bool) -> int:
    """The number of coordinates that `candidate_at` reads."""
    return 2 + len(system.column_names if moving_stores else system.units)


def candidate_at(system: System, point: Floats) -> Candidates:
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
    return Candidates(dispatch_mw, _demand_mw(system, dispatch_mw, renewable_share))


def _demand_mw(system: System, dispatch_mw: Floats, renewable_share: Floats) -> Floats:
    units_mw = dispatch_mw[:, system.unit_columns].sum(axis=1)
    plants_mw = system.plant_capacity_mw("wind") + system.plant_capacity_mw("solar")
    renewable_mw = renewable_share * np.maximum(_MOST_RENEWABLE_RATIO * units_mw, plants_mw)
    return np.asarray((dispatch_mw.sum(axis=1) + renewable_mw).clip(0))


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


def _commitments(system: System, usual: Bools, max_examples: int) -> Bools:
    """Return distinct commitments: the usual ones, commonest first, and then all others or else their neighbours."""
    count = len(system.units)
    budget = _commitment_budget(max_examples)
    usual, frequency = np.unique(usual, axis=0, return_counts=True)
    usual = usual[np.argsort(-frequency, kind="stable")]
    if covers_every_commitment(system, max_examples):
        others = (np.arange(2**count)[:, None] >> np.arange(count)) % 2 == 1
    else:
        # Minimum times and start costs keep a real schedule a unit away from a priority list. Neighbours repeat, so
        # several times the budget are made.
        commonest = usual[: 4 * budget // count]
        others = (commonest[:, None, :] ^ np.eye(count, dtype=np.bool_)).reshape(-1, count)
    online = np.vstack([usual, others])
    # A unit can run alone only where a store's inertia keeps RoCoF finite after its loss.
    online = online[online.sum(axis=1) >= (1 if system.store_inertia_mw_s_per_hz else 2)]
    first_rows = np.sort(np.unique(online, axis=0, return_index=True)[1])
    return np.asarray(online[first_rows[:budget]])
