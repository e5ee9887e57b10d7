"""Simulated annealing of a fixed commitment's dispatch, with the simulator in the loop."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._jit.vectors import copy_into, dot
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes
from fcuc_bench.model.unit import running_cost_eur
from fcuc_bench.scoring.hour import charge_events

# The annealer's moves. Each changes a vector of outputs in place, within its ranges, and keeps its sum.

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


# Simulated annealing of a fixed commitment's dispatch, with the simulator in the loop. Under the relays the cost has
# steps, and the cheapest dispatch lies on their edges. So each is judged at a slightly larger and a slightly smaller
# loss, and pays for the worse of the two and for their difference.

# The heat and the longest usual shift fall to these shares of what they were.
_LAST_HEAT, _LAST_REACH = 0.01, 0.02
_SHORTEST_SHIFT = 0.05
# The chance that a shift may be of any length.
_LEAP = 0.2
# Good steps are narrow, and shifts seldom find them. So at first this share of the moves are hops, with repairs.
_HOP, _HOPS_UNTIL, _REPAIRS = 0.3, 0.7, 12
# A move that burns more fuel pays only if it spares a block, which is rare. So few of those are simulated.
_HOPE = 0.15
_DRAWS_A_TRIAL = 20


class Cooling(NamedTuple):
    """So many simulated `trials`, from a heat that is this share of the cost of shedding all demand once.

    Each loss is varied by the share `clearance`.
    """

    trials: int
    heat: float
    clearance: float = 0.0015


class _Hour(NamedTuple):
    units: Records
    grid: Records
    series_mw: Floats
    level_mwh: Floats
    clearance: float


@kernel
def anneal(
    units: Records,
    grid: Records,
    boxes: Boxes,
    series_mw: Floats,
    level_mwh: Floats,
    dispatch_mw: Floats,
    cooling: Cooling,
    rng: np.random.Generator,
) -> Floats:
    """Improve each row's dispatch in place, and return its cost. The boxes are the units', and batteries stay."""
    cost_eur, count = np.empty(len(dispatch_mw)), len(units)
    # What the units could still add to their sum is moved like one more unit's output.
    ranges, state_mw = Ranges(np.zeros(count + 1), np.empty(count + 1)), np.empty(count + 1)
    for row in range(len(dispatch_mw)):
        copy_into(boxes.low_mw[row], ranges.low_mw[:count])
        copy_into(boxes.high_mw[row], ranges.high_mw[:count])
        copy_into(dispatch_mw[row], state_mw[:count])
        ranges.high_mw[count] = boxes.most_mw[row] - boxes.least_mw[row]
        state_mw[count] = boxes.most_mw[row] - state_mw[:count].sum()
        hour = _Hour(units, grid, series_mw[row], level_mwh[row], cooling.clearance)
        cost_eur[row] = _cool(hour, ranges, state_mw, dispatch_mw[row], cooling, rng)
    return cost_eur


@kernel
def _cool(
    hour: _Hour, ranges: Ranges, state_mw: Floats, best_mw: Floats, cooling: Cooling, rng: np.random.Generator
) -> float:
    count, prices = len(hour.units), hour.grid[0].event_eur_per_mw_h
    trial_mw, moved_mw, drift_mw = best_mw.copy(), state_mw.copy(), np.zeros(count + 1)
    shed_mw, state_shed_mw = np.empty(hour.grid[0].events), np.zeros(hour.grid[0].events)
    hop = Hop(np.empty(count), np.empty(count), np.empty(count))
    widest_mw = (ranges.high_mw - ranges.low_mw)[:count].max()
    heat_eur = cooling.heat * hour.series_mw[0] * prices.max()
    best_eur = state_eur = ceiling_eur = np.inf
    state_ufls_eur, trials, repairs = 0.0, 0, 0
    for draw in range(_DRAWS_A_TRIAL * cooling.trials + 1):
        if draw and not repairs:
            progress = max(trials, draw / _DRAWS_A_TRIAL) / cooling.trials
            ceiling_eur = state_eur - heat_eur * _LAST_HEAT**progress * np.log(rng.random())
            reach_mw = widest_mw * (1.0 if rng.random() < _LEAP else 0.5 * _LAST_REACH**progress)
            copy_into(state_mw, moved_mw)
            if progress < _HOPS_UNTIL and rng.random() < _HOP:
                repairs = _REPAIRS
                begin_hop(ranges, state_shed_mw, rng, hop, moved_mw)
            elif not shift(ranges, drift_mw, reach_mw * _SHORTEST_SHIFT ** rng.random(), rng, moved_mw):
                continue
        copy_into(moved_mw, trial_mw[:count])
        fuel_eur = 0.0
        for i in range(count):
            fuel_eur += running_cost_eur(hour.units[i], trial_mw[i]) if trial_mw[i] > 0 else 0.0
        hopeless = fuel_eur >= ceiling_eur or (fuel_eur + state_ufls_eur >= ceiling_eur and rng.random() > _HOPE)
        if hopeless and not repairs:
            continue
        trial_eur = fuel_eur + _ufls_eur(hour, trial_mw, best_eur - fuel_eur, shed_mw)
        if trial_eur < best_eur:
            best_eur = trial_eur
            copy_into(trial_mw, best_mw)
        if trial_eur < ceiling_eur:
            state_eur, state_ufls_eur, ceiling_eur = trial_eur, trial_eur - fuel_eur, trial_eur
            for i in range(count + 1):
                drift_mw[i] = 0.7 * drift_mw[i] + moved_mw[i] - state_mw[i]
            copy_into(moved_mw, state_mw)
            copy_into(shed_mw, state_shed_mw)
        repairs = repairs - 1 if repairs and repair_hop(ranges, shed_mw, hop, moved_mw) else 0
        trials += 1
        if trials > cooling.trials:
            break
    return best_eur


@kernel
def _ufls_eur(hour: _Hour, dispatch_mw: Floats, record_eur: float, shed_mw: Floats) -> float:
    """The smaller loss is simulated only if the cost would be a record."""
    units, grid, series_mw, level_mwh, clearance = hour
    prices = grid[0].event_eur_per_mw_h
    charge_events(units, grid, dispatch_mw, level_mwh, series_mw, 1 + clearance, shed_mw)
    cost_eur = dot(shed_mw, prices)
    if grid[0].by_relays and cost_eur < record_eur:
        other_mw = np.empty(len(shed_mw))
        charge_events(units, grid, dispatch_mw, level_mwh, series_mw, 1 - clearance, other_mw)
        cost_eur = dot(np.maximum(shed_mw, other_mw) + np.abs(shed_mw - other_mw), prices)
    return cost_eur
