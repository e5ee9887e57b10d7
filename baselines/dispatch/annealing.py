"""Simulated annealing of a fixed commitment's dispatch, with the simulator in the loop.

Under the relays the cost has steps, and the cheapest dispatch lies on their edges. So each is judged at a slightly
larger and a slightly smaller loss, and pays for the worse of the two and for their difference.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.dispatch.moves import Hop, Ranges, begin_hop, repair_hop, shift
from fcuc_bench.baselines.dispatch.ranges import Boxes
from fcuc_bench.devices.unit import running_cost_eur
from fcuc_bench.kernels.hour import charge_events
from fcuc_bench.kernels.vectors import copy_into, dot
from fcuc_bench.support.arrays import Floats, Records
from fcuc_bench.support.jit import kernel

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
