"""Seeded searches of a system for counterexamples to what the certificates and the oracle's bounds assume.

The *critical loss* is the largest loss that some survivors ride through with no shedding. It is assumed to be concave
in their headroom, and to rise by 0 to 1 MW for each MW of it. That can fail where fast governors run beside slow ones:
*clipping* a fast one at its headroom deepens the dip, the slow ones wind up further, and frequency recovers sooner.
A battery counts as one more survivor, so arrays of headroom are (trials, units + batteries).
"""

from collections.abc import Callable
from functools import wraps
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench._util.clock import untimed
from fcuc_bench.model import System
from fcuc_bench.model.system import with_lasting_stores
from fcuc_bench.physics.frequency import critical_loss_mw, most_battery_room_mw

TRIALS = 10_000
SLOPE_TRIALS = 30_000
_BATCH = 1000
_TOLERANCE_MW = 0.003
_POINTS_PER_LINE = 7
_Result = TypeVar("_Result")


def _probe(search: Callable[[System, np.random.Generator], _Result]) -> Callable[[System], _Result]:
    """Give a search its seeded generator, and run it off the clock, once for all systems with the same dynamics."""
    results: dict[tuple[str, float], _Result] = {}

    @wraps(search)
    def cached_search(system: System) -> _Result:
        key = system.dynamics_hash, system.scale_mw
        if key not in results:
            with untimed():
                results[key] = search(system, np.random.default_rng(0))
        return results[key]

    return cached_search


@_probe
def clipping_can_help(system: System, rng: np.random.Generator) -> bool:
    """True if some survivors ride through a larger loss with less headroom than with unlimited headroom."""
    for _ in range(TRIALS // _BATCH):
        trials = _draw_trials(system, rng)
        room_mw = most_battery_room_mw(system)
        if system.batteries and rng.random() < 0.5:
            # A certificate may be for less room than the most.
            room_mw = room_mw * rng.random()
            unclipped_mw = critical_loss_mw(system, trials.survivors, trials.demand_mw, room_mw=room_mw)
            trials = trials._replace(unclipped_mw=unclipped_mw)
        # Survivors that ride through the loss of any other unit have nothing to gain.
        can_shed = trials.unclipped_mw < trials.largest_loss_mw
        if not can_shed.any():
            continue
        trials = _Trials._make(column[can_shed] for column in trials)
        headroom_mw = np.minimum(_draw_headroom_mw(system, trials, 0.4, rng), np.r_[system.p_max_mw, room_mw])
        if (_critical_mw(system, trials, headroom_mw) > trials.unclipped_mw + _TOLERANCE_MW).any():
            return True
    return False


@_probe
def slope_violation_mw(system: System, rng: np.random.Generator) -> float:
    """Return the most by which more headroom is seen to lower the critical loss, or to raise it by more than itself."""
    violations_mw = []
    for _ in range(SLOPE_TRIALS // _BATCH):
        trials = _draw_trials(system, rng)
        headroom_mw = _draw_headroom_mw(system, trials, 0.8, rng)
        # For `less_mw`, some survivors lose all or part of their headroom. For `more_mw`, the others get their range.
        is_cut = rng.random(headroom_mw.shape) < rng.random((_BATCH, 1))
        less_mw = np.where(is_cut, headroom_mw * rng.uniform(-1, 1, (_BATCH, 1)).clip(0), headroom_mw)
        more_mw = np.where(is_cut, headroom_mw, _full_range_mw(system, trials))
        critical_mw = _critical_mw(system, trials, headroom_mw)
        with_less_mw = _critical_mw(system, trials, less_mw)
        # No loss is above the largest unit, so what happens beyond it does not matter.
        capped_mw = np.minimum(critical_mw, trials.largest_loss_mw)
        too_steep_mw = capped_mw - with_less_mw - (headroom_mw - less_mw).sum(axis=1)
        less_helps_mw = np.minimum(with_less_mw, trials.largest_loss_mw) - critical_mw
        more_harms_mw = capped_mw - _critical_mw(system, trials, more_mw)
        violations_mw.append(float(np.max([too_steep_mw, less_helps_mw, more_harms_mw])))
    return max(violations_mw)


@_probe
def concavity_violation_mw(system: System, rng: np.random.Generator) -> float:
    """Return the most by which the critical loss is seen to sag below a chord. It is 0 if the loss is concave."""
    sags_mw = []
    for _ in range(TRIALS // _BATCH):
        trials = _draw_trials(system, rng)
        start_mw = _draw_headroom_mw(system, trials, 0.8, rng)
        end_mw = _draw_headroom_mw(system, trials, 0.8, rng)
        # Long lines pass over small sags, and slanting ones over those that only one unit makes, so both vary.
        is_moving = (rng.random(start_mw.shape) < 0.5) | (rng.random((_BATCH, 1)) < 0.4)
        length = rng.uniform(0.15, 1.3, (_BATCH, 1)).clip(max=1)
        step_mw = (end_mw - start_mw) * is_moving * length / (_POINTS_PER_LINE - 1)
        cap_mw = trials.largest_loss_mw
        if system.active_stores:
            # A store lets a lone light unit ride through losses that the RoCoF limit rules out anyway.
            inertia = trials.survivors @ system.inertia_mw_s_per_hz + system.store_inertia_mw_s_per_hz
            cap_mw = np.minimum(cap_mw, system.limits.rocof_hz_per_s * inertia)
        line_mw = [
            np.minimum(_critical_mw(system, trials, start_mw + k * step_mw), cap_mw) for k in range(_POINTS_PER_LINE)
        ]
        for i, j, k in combinations(range(_POINTS_PER_LINE), 3):
            chord_mw = ((k - j) * line_mw[i] + (j - i) * line_mw[k]) / (k - i)
            sags_mw.append(float((chord_mw - line_mw[j]).max()))
    return max(sags_mw)


def violates_concavity(system: System) -> bool:
    """True if the critical loss is seen not to be concave in headroom."""
    return concavity_violation_mw(system) > _TOLERANCE_MW


def bounding_system(system: System) -> System:
    """Return the system with stores that never run out, unless running out is seen to lower UFLS.

    That system sheds no more, and its critical loss is more likely to be concave: near the point where a store runs
    out, a MW of headroom also makes it last longer, and is worth more than a MW.
    """
    return system if _emptying_can_help(system) else with_lasting_stores(system)


@_probe
def _emptying_can_help(system: System, rng: np.random.Generator) -> bool:
    """True if some survivors ride through a larger loss if a store runs out than if it lasts."""
    lasting_system = with_lasting_stores(system)
    if lasting_system is system:
        return False
    for _ in range(TRIALS // _BATCH // 2):
        trials = _draw_trials(lasting_system, rng)
        headroom_mw = _draw_headroom_mw(system, trials, 0.6, rng)
        critical_mw = np.minimum(_critical_mw(system, trials, headroom_mw), trials.largest_loss_mw)
        if (critical_mw > _critical_mw(lasting_system, trials, headroom_mw) + _TOLERANCE_MW).any():
            return True
    return False


class _Trials(NamedTuple):
    """Random sets of survivors and demands, a row each."""

    survivors: Bools
    demand_mw: Floats
    unclipped_mw: Floats  # The critical loss with unlimited headroom.
    largest_loss_mw: Floats  # The largest unit that is not a survivor.


def _draw_trials(system: System, rng: np.random.Generator) -> _Trials:
    unit_count = len(system.units)
    survivor_counts = np.ceil((unit_count - 1) * rng.random((_BATCH, 1)) ** 2)
    survivors = rng.random((_BATCH, unit_count)).argsort(axis=1) < survivor_counts
    demand_mw = 2 * system.scale_mw * rng.random(_BATCH) ** 2
    unclipped_mw = critical_loss_mw(system, survivors, demand_mw, room_mw=most_battery_room_mw(system))
    return _Trials(survivors, demand_mw, unclipped_mw, (system.p_max_mw * ~survivors).max(axis=1))


def _draw_headroom_mw(system: System, trials: _Trials, clipped_share: float, rng: np.random.Generator) -> Floats:
    """Give about `clipped_share` of the survivors a small random headroom, and the others their whole range."""
    range_mw = _full_range_mw(system, trials)
    clipped_mw = np.minimum(range_mw, 1.5 * trials.unclipped_mw[:, None]) * rng.random(range_mw.shape)
    return np.where(rng.random(range_mw.shape) < clipped_share, clipped_mw, range_mw)


def _full_range_mw(system: System, trials: _Trials) -> Floats:
    room_mw = np.tile(most_battery_room_mw(system), (len(trials.survivors), 1))
    return np.column_stack([(system.p_max_mw - system.p_min_mw) * trials.survivors, room_mw])


def _critical_mw(system: System, trials: _Trials, headroom_mw: Floats) -> Floats:
    unit_headroom_mw, room_mw = np.split(headroom_mw, [len(system.units)], axis=1)
    return critical_loss_mw(system, trials.survivors, trials.demand_mw, unit_headroom_mw, room_mw=room_mw)
