"""The annealer's moves. Each changes a vector of outputs in place, within its ranges, and keeps its sum."""

from typing import NamedTuple

import numpy as np

from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.jit import kernel

_SOME_MW = 1e-9
# The chances that more than two take part in a shift, and that it follows the last ones.
_SEVERAL, _DRIFT = 0.4, 0.15
# Of a unit's range.
_FIRST_RETREAT = 0.04


class Ranges(NamedTuple):
    low_mw: Floats
    high_mw: Floats


class Hop(NamedTuple):
    """By unit: what its outage may shed, how far it retreats if that is more, and its appetite for others' power."""

    allowed_mw: Floats
    retreat_mw: Floats
    appetite: Floats


@kernel
def shift(ranges: Ranges, drift_mw: Floats, size_mw: float, rng: np.random.Generator, output_mw: Floats) -> bool:
    """Move up to so much power from some to others. Says whether any could move."""
    way, kind = np.zeros(len(output_mw)), rng.random()
    drifts = kind > 1 - _DRIFT
    for sign in (1.0, -1.0):
        edge_mw = ranges.high_mw if sign > 0 else ranges.low_mw
        several, chosen, met, total = kind < _SEVERAL and rng.random() < 0.7, 0, 0, 0.0
        for i in range(len(way)):
            if sign * (edge_mw[i] - output_mw[i]) > _SOME_MW and way[i] == 0:
                met += 1
                chosen = i if rng.random() * met < 1 else chosen
                part = max(sign * drift_mw[i], 0.0) if drifts else several * max(rng.random() - 0.6, 0.0) / 0.4
                way[i], total = sign * part, total + part
        if not met:
            return False
        part = 1e-6 if drifts else 1.0
        way[chosen] += sign * part
        for i in range(len(way)):
            if sign * way[i] > 0:
                way[i] /= total + part
                size_mw = min(size_mw, (edge_mw[i] - output_mw[i]) / way[i])
    for i in range(len(way)):
        output_mw[i] += size_mw * way[i]
    return True


@kernel
def begin_hop(ranges: Ranges, shed_mw: Floats, rng: np.random.Generator, hop: Hop, output_mw: Floats) -> None:
    """Aim at other steps: one unit's outage is to shed less, another's may shed anything, and the rest no more."""
    low_mw, high_mw = ranges
    falling, rising, shedders, rising_mw = -1, -1, 0, 0.0
    for i in range(len(hop.appetite)):
        hop.allowed_mw[i], hop.appetite[i] = shed_mw[i], 1.0
        hop.retreat_mw[i] = _FIRST_RETREAT * (high_mw[i] - low_mw[i])
        if shed_mw[i] > 0 and output_mw[i] > low_mw[i] + _SOME_MW:
            shedders += 1
            falling = i if rng.random() * shedders < 1 else falling
    falling = -1 if rng.random() < 0.2 else falling
    for i in range(len(hop.appetite) if falling < 0 or rng.random() < 0.5 else 0):
        if i != falling and output_mw[i] < high_mw[i] - _SOME_MW:
            rising_mw += high_mw[i] - low_mw[i]
            rising = i if rng.random() * rising_mw < high_mw[i] - low_mw[i] else rising
    if rising >= 0:
        hop.allowed_mw[rising], hop.appetite[rising] = np.inf, 0.0
        moved_mw = (high_mw[rising] - output_mw[rising]) * min(1.2 * rng.random(), 1.0)
        output_mw[rising] += moved_mw
        if falling >= 0:
            own_mw = min(moved_mw, output_mw[falling] - low_mw[falling]) * rng.random()
            output_mw[falling] -= own_mw
            moved_mw -= own_mw
        left_mw = _spread(low_mw, hop.appetite, moved_mw, output_mw)
        output_mw[rising] -= left_mw
    if falling >= 0:
        hop.allowed_mw[falling], hop.appetite[falling] = shed_mw[falling] - 1e-6, 0.1
        moved_mw = (output_mw[falling] - low_mw[falling]) * 0.3 * rng.random()
        output_mw[falling] -= moved_mw
        left_mw = _spread(high_mw, hop.appetite, moved_mw, output_mw)
        output_mw[falling] += left_mw


@kernel
def repair_hop(ranges: Ranges, shed_mw: Floats, hop: Hop, output_mw: Floats) -> bool:
    """Units whose outages shed too much hand power to the others. Says whether that is another dispatch to try."""
    takers, moved_mw = hop.appetite.copy(), 0.0
    for i in range(len(takers)):
        if shed_mw[i] > hop.allowed_mw[i] + _SOME_MW:
            own_mw = min(hop.retreat_mw[i], output_mw[i] - ranges.low_mw[i])
            output_mw[i] -= own_mw
            moved_mw += own_mw
            takers[i] = 0.0
            hop.appetite[i] *= 0.3
            hop.retreat_mw[i] *= 1.2
        elif hop.appetite[i] < 1:
            hop.retreat_mw[i] *= 0.6
    return moved_mw > _SOME_MW and _spread(ranges.high_mw, takers, moved_mw, output_mw) < _SOME_MW


@kernel
def _spread(edge_mw: Floats, appetite: Floats, moved_mw: float, output_mw: Floats) -> float:
    """Move units toward an edge, by their appetite and their room. Returns the MW that found no place."""
    room_mw = 0.0
    for i in range(len(appetite)):
        room_mw += appetite[i] * abs(edge_mw[i] - output_mw[i])
    share = moved_mw / max(room_mw, 1e-12)
    for i in range(len(appetite)):
        step_mw = min(share * appetite[i], 1.0) * (edge_mw[i] - output_mw[i])
        output_mw[i] += step_mw
        moved_mw -= abs(step_mw)
    return moved_mw
