"""Seeded searches of a system for the shapes of the critical loss that safe bounds lean on.

Each can fail where fast governors run beside slow ones. Clipping a fast one deepens the dip, the slow ones wind
up further, and frequency is back above the sustained limit sooner. A battery counts as one more survivor,
whose headroom is its room.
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
from fcuc_bench.physics.frequency import critical_loss_mw, most_room_mw

TRIALS = 10_000
SLOPE_TRIALS = 30_000
_BATCH = 1000
_NOTICEABLE_MW = 0.003
_LINES, _POINTS = 10_000, 7
_Found = TypeVar("_Found")


class _Sample(NamedTuple):
    """Random survivors, their critical loss with free governors, and the largest loss that they can meet."""

    survivors: Bools
    demand_mw: Floats
    free_mw: Floats
    largest_mw: Floats


def _remembered(probe: Callable[[System], _Found]) -> Callable[[System], _Found]:
    """Prices play no part, so a system is probed once for all of them."""
    found: dict[tuple[str, float], _Found] = {}

    @wraps(probe)
    def once(system: System) -> _Found:
        if (key := (system.dynamics_hash, system.scale_mw)) not in found:
            found[key] = probe(system)
        return found[key]

    return once


@_remembered
def emptying_can_help(system: System) -> bool:
    """Whether some survivors hold a larger loss if a store runs out than if it lasts."""
    rng, lasting = np.random.default_rng(0), with_lasting_stores(system)
    with untimed():
        return lasting is not system and any(_lasts_worse(system, lasting, rng) for _ in range(TRIALS // _BATCH // 2))


@_remembered
def clipping_can_help(system: System) -> bool:
    """Whether some survivors hold a larger loss with some of them clipped than with none."""
    rng = np.random.default_rng(0)
    with untimed():
        return any(_helps_in_a_batch(system, rng) for _ in range(TRIALS // _BATCH))


@_remembered
def deepest_dent_mw(system: System) -> float:
    """How far the critical loss is seen to sag below a chord between two headrooms. If it is concave, never."""
    rng = np.random.default_rng(0)
    with untimed():
        return max(_dent_in_a_batch(system, rng) for _ in range(_LINES // _BATCH))


@_remembered
def worst_slip_mw(system: System) -> float:
    """How far more headroom is seen to lower the critical loss, or to raise it by more than itself."""
    rng = np.random.default_rng(0)
    with untimed():
        return max(_slip_in_a_batch(system, rng) for _ in range(SLOPE_TRIALS // _BATCH))


def is_dented(system: System) -> bool:
    return deepest_dent_mw(system) > _NOTICEABLE_MW


def bounding_system(system: System) -> System:
    """A system that sheds no more than this one, and whose critical loss is more likely to be concave.

    Near the point where a store runs out, a MW of headroom also makes it last longer, and is worth more than a MW.
    """
    return system if emptying_can_help(system) else with_lasting_stores(system)


def _lasts_worse(system: System, lasting: System, rng: np.random.Generator) -> bool:
    drawn = _draw_survivors(lasting, rng)
    spare_mw = _draw_headroom_mw(system, drawn, 0.6, rng)
    own_mw = np.minimum(_critical_mw(system, drawn, spare_mw), drawn.largest_mw)
    return bool((own_mw > _critical_mw(lasting, drawn, spare_mw) + _NOTICEABLE_MW).any())


def _draw_survivors(system: System, rng: np.random.Generator) -> _Sample:
    count = len(system.units)
    sizes = np.ceil((count - 1) * rng.random((_BATCH, 1)) ** 2)
    survivors = rng.random((_BATCH, count)).argsort(axis=1) < sizes
    demand_mw = 2 * system.scale_mw * rng.random(_BATCH) ** 2
    free_mw = critical_loss_mw(system, survivors, demand_mw, room_mw=most_room_mw(system))
    return _Sample(survivors, demand_mw, free_mw, (system.p_max_mw * ~survivors).max(axis=1))


def _critical_mw(system: System, drawn: _Sample, spare_mw: Floats) -> Floats:
    headroom_mw, room_mw = np.split(spare_mw, [len(system.units)], axis=1)
    return critical_loss_mw(system, drawn.survivors, drawn.demand_mw, headroom_mw, room_mw=room_mw)


def _range_mw(system: System, drawn: _Sample) -> Floats:
    rooms_mw = np.tile(most_room_mw(system), (len(drawn.survivors), 1))
    return np.column_stack([(system.p_max_mw - system.p_min_mw) * drawn.survivors, rooms_mw])


def _draw_headroom_mw(system: System, drawn: _Sample, clipped_share: float, rng: np.random.Generator) -> Floats:
    range_mw = _range_mw(system, drawn)
    clipped_mw = np.minimum(range_mw, 1.5 * drawn.free_mw[:, None]) * rng.random(range_mw.shape)
    return np.where(rng.random(range_mw.shape) < clipped_share, clipped_mw, range_mw)


def _helps_in_a_batch(system: System, rng: np.random.Generator) -> bool:
    drawn = _draw_survivors(system, rng)
    if system.batteries and rng.random() < 0.5:
        # A certificate may be for less room than the most.
        most_mw = most_room_mw(system) * rng.random()
        drawn = drawn._replace(free_mw=critical_loss_mw(system, drawn.survivors, drawn.demand_mw, room_mw=most_mw))
    else:
        most_mw = most_room_mw(system)
    # Survivors that ride through the loss of any other unit have nothing to gain.
    if not (exposed := drawn.free_mw < drawn.largest_mw).any():
        return False
    drawn = _Sample._make(part[exposed] for part in drawn)
    spare_mw = np.minimum(_draw_headroom_mw(system, drawn, 0.4, rng), np.r_[system.p_max_mw, most_mw])
    return bool((_critical_mw(system, drawn, spare_mw) > drawn.free_mw + _NOTICEABLE_MW).any())


def _dent_in_a_batch(system: System, rng: np.random.Generator) -> float:
    drawn = _draw_survivors(system, rng)
    start_mw, end_mw = (_draw_headroom_mw(system, drawn, 0.8, rng) for _ in range(2))
    # Long lines pass over small dents, and slanting ones over those that only one unit makes.
    moving = (rng.random(start_mw.shape) < 0.5) | (rng.random((_BATCH, 1)) < 0.4)
    step_mw = (end_mw - start_mw) * moving * rng.uniform(0.15, 1.3, (_BATCH, 1)).clip(max=1) / (_POINTS - 1)
    largest_mw = drawn.largest_mw
    if system.active_stores:
        # A store lets a lone light unit hold losses that the RoCoF limit rules out, and what it does there is moot.
        inertia = drawn.survivors @ system.inertia_mw_s_per_hz + system.store_inertia_mw_s_per_hz
        largest_mw = np.minimum(largest_mw, system.limits.rocof_hz_per_s * inertia)
    values_mw = [np.minimum(_critical_mw(system, drawn, start_mw + k * step_mw), largest_mw) for k in range(_POINTS)]
    return max(
        float((((c - b) * values_mw[a] + (b - a) * values_mw[c]) / (c - a) - values_mw[b]).max())
        for a, b, c in combinations(range(_POINTS), 3)
    )


def _slip_in_a_batch(system: System, rng: np.random.Generator) -> float:
    """Compare random headrooms with the same after some units lose all or part of theirs, and after some are freed."""
    drawn = _draw_survivors(system, rng)
    own_mw = _draw_headroom_mw(system, drawn, 0.8, rng)
    chosen = rng.random(own_mw.shape) < rng.random((_BATCH, 1))
    less_mw = np.where(chosen, own_mw * rng.uniform(-1, 1, (_BATCH, 1)).clip(0), own_mw)
    more_mw = np.where(chosen, own_mw, _range_mw(system, drawn))
    less, own, more = (_critical_mw(system, drawn, h) for h in (less_mw, own_mw, more_mw))
    # No loss is above the largest unit, so what happens beyond it does not matter.
    capped = np.minimum(own, drawn.largest_mw)
    too_steep_mw = capped - less - (own_mw - less_mw).sum(axis=1)
    return float(np.max([too_steep_mw, np.minimum(less, drawn.largest_mw) - own, capped - more]))
