"""Simulated annealing of a fixed commitment's dispatch, with the simulator in the loop.

Annealing moves at random. It accepts every move that lowers the cost, and one that raises it by d with the chance
exp(-d / temperature), while the temperature falls. There are two kinds of move, and both keep the sum of the outputs:

- A shift takes some power from one or more units to others.
- A hop aims at another pattern of shedding, in which one outage sheds less, another may shed anything, and the rest
  shed no more. It is followed by repairs, in which the units whose outages still shed too much give up power.

Under the relays the cost has steps, and the cheapest dispatch lies on their edges. To keep clear of an edge, a dispatch
is simulated at a slightly larger and a slightly smaller loss, and pays for the worse of them plus their difference.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._jit.vectors import copy_into, dot
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes
from fcuc_bench.model.unit import running_cost_eur
from fcuc_bench.physics.shedding_rules import charge_events

_NEGLIGIBLE_MW = 1e-9
# The temperature and the longest usual shift fall to these shares of their first values.
_FINAL_TEMPERATURE = 0.01
_FINAL_SHIFT = 0.02
# As a share of the longest.
_SHORTEST_SHIFT = 0.05
# The chances that a shift may have any length, that more than two units take part, and that it follows the last ones.
_LEAP_CHANCE = 0.2
_SEVERAL_CHANCE = 0.4
_DRIFT_CHANCE = 0.15
# Good steps of the cost are narrow, and shifts seldom find them. So until this share of the run, some moves are hops.
_HOPS_UNTIL = 0.7
_HOP_CHANCE = 0.3
_MAX_REPAIRS = 12
# What a unit gives up in its first repair, as a share of its range.
_FIRST_RETREAT = 0.04
# A move that burns more fuel pays only if it spares a block of load, which is rare. So it is simulated by this chance.
_LONG_SHOT_CHANCE = 0.15
_MAX_MOVES_PER_TRIAL = 20


class Cooling(NamedTuple):
    """The plan of an annealing run.

    Attributes:
        trials: How many dispatches are simulated.
        temperature: The first temperature, as a share of the cost of shedding all demand in one event.
        clearance: The share by which each loss is made larger and smaller.
    """

    trials: int
    temperature: float
    clearance: float = 0.0015


class _Conditions(NamedTuple):
    """What the simulator needs besides a dispatch. `series_mw` is the hour's demand, followed by its renewables."""

    units: Records
    grid: Records
    series_mw: Floats
    level_mwh: Floats
    clearance: float


class _OutputLimits(NamedTuple):
    """The range of each unit's output. A last entry is for the slack, which is what their sum could still rise by."""

    low_mw: Floats
    high_mw: Floats


class _Hop(NamedTuple):
    """By unit: what its outage may shed, what it gives up if that is exceeded, and its weight in taking up power."""

    allowed_shed_mw: Floats
    retreat_mw: Floats
    weight: Floats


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
    """Improve each row of `dispatch_mw` in place, and return its cost of fuel and UFLS.

    A row's box has the range of each unit's output and of their sum. The batteries' outputs, which follow, do not move.
    """
    count = len(units)
    cost_eur = np.empty(len(dispatch_mw))
    # The slack is moved like one more unit's output, which lets the sum of the true ones vary.
    limits = _OutputLimits(np.zeros(count + 1), np.empty(count + 1))
    state_mw = np.empty(count + 1)
    for row in range(len(dispatch_mw)):
        copy_into(boxes.low_mw[row], limits.low_mw[:count])
        copy_into(boxes.high_mw[row], limits.high_mw[:count])
        copy_into(dispatch_mw[row], state_mw[:count])
        limits.high_mw[count] = boxes.most_mw[row] - boxes.least_mw[row]
        state_mw[count] = boxes.most_mw[row] - state_mw[:count].sum()
        conditions = _Conditions(units, grid, series_mw[row], level_mwh[row], cooling.clearance)
        cost_eur[row] = _anneal_one(conditions, limits, state_mw, dispatch_mw[row], cooling, rng)
    return cost_eur


@kernel
def _anneal_one(
    conditions: _Conditions,
    limits: _OutputLimits,
    state_mw: Floats,
    best_mw: Floats,
    cooling: Cooling,
    rng: np.random.Generator,
) -> float:
    """Anneal from `state_mw`, write the best dispatch into `best_mw`, and return its cost.

    `state_mw` and `moved_mw` end with the slack, while `best_mw` and `trial_mw` end with the batteries' outputs.
    """
    count = len(conditions.units)
    grid = conditions.grid[0]
    trial_mw = best_mw.copy()
    moved_mw = state_mw.copy()
    # A fading sum of the accepted moves.
    drift_mw = np.zeros(count + 1)
    shed_mw = np.empty(grid.events)
    state_shed_mw = np.zeros(grid.events)
    hop = _Hop(np.empty(count), np.empty(count), np.empty(count))
    widest_mw = (limits.high_mw - limits.low_mw)[:count].max()
    first_temperature_eur = cooling.temperature * conditions.series_mw[0] * grid.event_eur_per_mw_h.max()
    best_eur = state_eur = accept_below_eur = np.inf
    state_ufls_eur = 0.0
    trials = 0
    repairs_left = 0
    for move in range(_MAX_MOVES_PER_TRIAL * cooling.trials + 1):
        # The first pass prices the start, and a repair goes on from its hop. Any other pass draws a new move.
        if move > 0 and not repairs_left:
            progress = max(trials, move / _MAX_MOVES_PER_TRIAL) / cooling.trials
            accept_below_eur = state_eur - first_temperature_eur * _FINAL_TEMPERATURE**progress * np.log(rng.random())
            longest_mw = widest_mw * (1.0 if rng.random() < _LEAP_CHANCE else 0.5 * _FINAL_SHIFT**progress)
            copy_into(state_mw, moved_mw)
            if progress < _HOPS_UNTIL and rng.random() < _HOP_CHANCE:
                repairs_left = _MAX_REPAIRS
                _begin_hop(limits, state_shed_mw, rng, hop, moved_mw)
            elif not _shift(limits, drift_mw, longest_mw * _SHORTEST_SHIFT ** rng.random(), rng, moved_mw):
                continue

        # Simulation is slow, so it is skipped where the fuel alone all but decides.
        copy_into(moved_mw, trial_mw[:count])
        fuel_eur = 0.0
        for i in range(count):
            fuel_eur += running_cost_eur(conditions.units[i], trial_mw[i]) if trial_mw[i] > 0 else 0.0
        needs_less_ufls = fuel_eur + state_ufls_eur >= accept_below_eur
        is_hopeless = fuel_eur >= accept_below_eur or (needs_less_ufls and rng.random() > _LONG_SHOT_CHANCE)
        if is_hopeless and not repairs_left:
            continue

        trial_eur = fuel_eur + _ufls_cost_eur(conditions, trial_mw, best_eur - fuel_eur, shed_mw)
        if trial_eur < best_eur:
            best_eur = trial_eur
            copy_into(trial_mw, best_mw)
        if trial_eur < accept_below_eur:
            state_eur = accept_below_eur = trial_eur
            state_ufls_eur = trial_eur - fuel_eur
            for i in range(count + 1):
                drift_mw[i] = 0.7 * drift_mw[i] + moved_mw[i] - state_mw[i]
            copy_into(moved_mw, state_mw)
            copy_into(shed_mw, state_shed_mw)
        if repairs_left and _repair_hop(limits, shed_mw, hop, moved_mw):
            repairs_left -= 1
        else:
            repairs_left = 0
        trials += 1
        if trials > cooling.trials:
            break
    return best_eur


@kernel
def _ufls_cost_eur(conditions: _Conditions, dispatch_mw: Floats, to_beat_eur: float, shed_mw: Floats) -> float:
    """Return the cost of UFLS, and write what each event sheds at the larger loss.

    The smaller loss can only add to the cost, so it is simulated only while the cost is below `to_beat_eur`.
    """
    units, grid, series_mw, level_mwh, clearance = conditions
    prices = grid[0].event_eur_per_mw_h
    charge_events(units, grid, dispatch_mw, level_mwh, series_mw, 1 + clearance, shed_mw)
    cost_eur = dot(shed_mw, prices)
    if grid[0].by_relays and cost_eur < to_beat_eur:
        smaller_shed_mw = np.empty(len(shed_mw))
        charge_events(units, grid, dispatch_mw, level_mwh, series_mw, 1 - clearance, smaller_shed_mw)
        cost_eur = dot(np.maximum(shed_mw, smaller_shed_mw) + np.abs(shed_mw - smaller_shed_mw), prices)
    return cost_eur


@kernel
def _shift(
    limits: _OutputLimits, drift_mw: Floats, size_mw: float, rng: np.random.Generator, output_mw: Floats
) -> bool:
    """Move up to `size_mw` from some random units to others, in place. Return False if none can rise or none fall."""
    direction = np.zeros(len(output_mw))
    kind = rng.random()
    follows_drift = kind > 1 - _DRIFT_CHANCE
    # First share out the rise, and then the fall among the other units.
    for sign in (1.0, -1.0):
        limit_mw = limits.high_mw if sign > 0 else limits.low_mw
        moves_several = kind < _SEVERAL_CHANCE and rng.random() < 0.7
        leader = 0
        candidates = 0
        total_weight = 0.0
        for i in range(len(direction)):
            if sign * (limit_mw[i] - output_mw[i]) > _NEGLIGIBLE_MW and direction[i] == 0:
                # Reservoir sampling: each candidate is as likely to end as the leader, which always takes part.
                candidates += 1
                if rng.random() * candidates < 1:
                    leader = i
                if follows_drift:
                    weight = max(sign * drift_mw[i], 0.0)
                else:
                    random_weight = max(rng.random() - 0.6, 0.0) / 0.4
                    weight = random_weight if moves_several else 0.0
                direction[i] = sign * weight
                total_weight += weight
        if not candidates:
            return False
        leader_weight = 1e-6 if follows_drift else 1.0
        direction[leader] += sign * leader_weight
        for i in range(len(direction)):
            if sign * direction[i] > 0:
                direction[i] /= total_weight + leader_weight
                size_mw = min(size_mw, (limit_mw[i] - output_mw[i]) / direction[i])
    for i in range(len(direction)):
        output_mw[i] += size_mw * direction[i]
    return True


@kernel
def _begin_hop(limits: _OutputLimits, shed_mw: Floats, rng: np.random.Generator, hop: _Hop, output_mw: Floats) -> None:
    """Write a new hop's aims, and make its first move in place. `shed_mw` is what each outage sheds before it."""
    low_mw, high_mw = limits
    for i in range(len(hop.weight)):
        hop.allowed_shed_mw[i] = shed_mw[i]
        hop.retreat_mw[i] = _FIRST_RETREAT * (high_mw[i] - low_mw[i])
        hop.weight[i] = 1.0
    falling, rising = _draw_hop_units(limits, shed_mw, rng, output_mw)
    if rising >= 0:
        hop.allowed_shed_mw[rising] = np.inf
        hop.weight[rising] = 0.0
        moved_mw = (high_mw[rising] - output_mw[rising]) * min(1.2 * rng.random(), 1.0)
        output_mw[rising] += moved_mw
        if falling >= 0:
            from_falling_mw = min(moved_mw, output_mw[falling] - low_mw[falling]) * rng.random()
            output_mw[falling] -= from_falling_mw
            moved_mw -= from_falling_mw
        unplaced_mw = _spread(low_mw, hop.weight, moved_mw, output_mw)
        output_mw[rising] -= unplaced_mw
    if falling >= 0:
        hop.allowed_shed_mw[falling] = shed_mw[falling] - 1e-6
        hop.weight[falling] = 0.1
        moved_mw = (output_mw[falling] - low_mw[falling]) * 0.3 * rng.random()
        output_mw[falling] -= moved_mw
        unplaced_mw = _spread(high_mw, hop.weight, moved_mw, output_mw)
        output_mw[falling] += unplaced_mw


@kernel
def _draw_hop_units(
    limits: _OutputLimits, shed_mw: Floats, rng: np.random.Generator, output_mw: Floats
) -> tuple[int, int]:
    """Return the unit whose outage is to shed less, and the one that rises and may shed anything. Either may be -1.

    The first is drawn evenly from those that shed and can fall, and the second in proportion to its range.
    """
    low_mw, high_mw = limits
    count = len(output_mw) - 1
    falling = -1
    candidates = 0
    for i in range(count):
        if shed_mw[i] > 0 and output_mw[i] > low_mw[i] + _NEGLIGIBLE_MW:
            candidates += 1
            if rng.random() * candidates < 1:
                falling = i
    if rng.random() < 0.2:
        falling = -1
    rising = -1
    if falling < 0 or rng.random() < 0.5:
        total_range_mw = 0.0
        for i in range(count):
            if i != falling and output_mw[i] < high_mw[i] - _NEGLIGIBLE_MW:
                total_range_mw += high_mw[i] - low_mw[i]
                if rng.random() * total_range_mw < high_mw[i] - low_mw[i]:
                    rising = i
    return falling, rising


@kernel
def _repair_hop(limits: _OutputLimits, shed_mw: Floats, hop: _Hop, output_mw: Floats) -> bool:
    """Move power, in place, from the units whose outages shed too much to the others. True if all found a place."""
    taking_weight = hop.weight.copy()
    moved_mw = 0.0
    for i in range(len(taking_weight)):
        if shed_mw[i] > hop.allowed_shed_mw[i] + _NEGLIGIBLE_MW:
            retreat_mw = min(hop.retreat_mw[i], output_mw[i] - limits.low_mw[i])
            output_mw[i] -= retreat_mw
            moved_mw += retreat_mw
            taking_weight[i] = 0.0
            hop.weight[i] *= 0.3
            hop.retreat_mw[i] *= 1.2
        elif hop.weight[i] < 1:
            hop.retreat_mw[i] *= 0.6
    return moved_mw > _NEGLIGIBLE_MW and _spread(limits.high_mw, taking_weight, moved_mw, output_mw) < _NEGLIGIBLE_MW


@kernel
def _spread(limit_mw: Floats, weight: Floats, moved_mw: float, output_mw: Floats) -> float:
    """Move the units by `moved_mw` in all toward these limits, each by its weight and its room. Return what is left."""
    room_mw = 0.0
    for i in range(len(weight)):
        room_mw += weight[i] * abs(limit_mw[i] - output_mw[i])
    share = moved_mw / max(room_mw, 1e-12)
    for i in range(len(weight)):
        step_mw = min(share * weight[i], 1.0) * (limit_mw[i] - output_mw[i])
        output_mw[i] += step_mw
        moved_mw -= abs(step_mw)
    return moved_mw
