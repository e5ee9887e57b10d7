"""Search the commitments near the present one, and pick the candidates that Fleet-v0 offers.

`search_commitments` fills a "pool" with commitments, each one switch of a unit away from an earlier one, and estimates
each. `pick_candidates` then takes the cheapest of those that are secure: that can serve the coming hour with their
margins. Cost is measured over four "horizons", the next 1, 3, 6 and 24 hours, which take turns.

Units that are nearly alike are of one "kind". They start in a fixed order and stop against it, so that the pool has no
commitments that only swap twins.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._jit.lanes import WIDTH
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs.fleet.estimates import (
    COST_EUR,
    ESTIMATE,
    ESTIMATE_ROWS,
    SHORTAGE_PRICE,
    SPAN_HOURS,
    SPAN_STARTS_H,
    Scratch,
    Situation,
    estimate_commitment,
    new_scratch,
)
from fcuc_bench.envs.secure import ranks_in_class
from fcuc_bench.model.forecast import mix
from fcuc_bench.model.unit import may_run, may_stop
from fcuc_bench.scoring.feasibility import SLACK_MW

CANDIDATES = 24
# The horizons, as numbers of the spans into which the next 24 hours are divided.
_HORIZON_SPANS = (1, 3, 5, 8)
_HORIZONS = len(_HORIZON_SPANS)
_HOURLY_DISCOUNT = 0.95
# How many commitments a search may estimate, and how many more for each kind of unit.
_BASE_BUDGET = 64
_BUDGET_PER_KIND = 8
# While nothing secure is found, it may estimate this many times as many.
_INSECURE_BUDGET_FACTOR = 4
# In `Pool.insecurity`, a MW of shortfall in the coming hour counts for this many in later hours.
_COMING_HOUR_WEIGHT = 1e6


class Pool(NamedTuple):
    """The commitments that have been tried, one a row. Only the first `size[0]` rows are filled."""

    on: Floats  # By row and unit: 1 if it runs.
    estimates: Records
    span_estimates: Floats
    horizon_cost_eur: Floats  # By horizon and row: the discounted cost of starting the commitment and holding it.
    insecurity: Floats  # By row: its weighted shortfall in the coming hour and in later ones.
    keys: Ints  # By row: its hash. Switching a unit changes it by an exclusive or with that unit's key.
    slots: Ints  # A hash table of the rows but the first, with linear probing. An empty slot is 0.
    size: Ints


class _Switches(NamedTuple):
    """By unit: whether it may switch, its hash key, and the units of its kind that start before and after it, or -1."""

    is_free: Bools
    keys: Ints
    before: Ints
    after: Ints


@kernel
def search_commitments(situation: Situation) -> Pool:
    """Return a pool of commitments. Row 0 keeps the present one, as far as minimum times, ramps and outages allow.

    The search is best first. It tries all switches from the least insecure commitment until one is secure, and from
    then on from the cheapest, by each horizon in turn.
    """
    unit_count = len(situation.units)
    budget = _BASE_BUDGET + _BUDGET_PER_KIND * situation.island.summary[0].kind_count
    capacity = _INSECURE_BUDGET_FACTOR * budget + 3 * unit_count
    pool = _new_pool(capacity, unit_count)
    scratch = new_scratch(unit_count)
    switches = _find_switches(situation, pool.on[0])
    _add_next_row(situation, pool, scratch, mix(0, 0))
    _follow_priority_list(situation, pool, scratch, switches)

    is_unexpanded = np.ones(capacity, np.bool_)
    has_secure = False
    row = 0
    turn = 0
    # Expanding a row adds at most one row for each unit.
    while row >= 0 and pool.size[0] < (budget if has_secure else capacity - unit_count):
        is_unexpanded[row] = False
        for i in range(unit_count):
            if _may_switch(switches, pool.on, row, i):
                _try_switch(situation, pool, scratch, switches, row, i)
        has_secure = has_secure or pool.insecurity[: pool.size[0]].min() <= _COMING_HOUR_WEIGHT * SLACK_MW
        ranking = pool.horizon_cost_eur[turn % _HORIZONS] if has_secure else pool.insecurity
        row = _lowest_row(ranking, is_unexpanded, pool.size[0])
        turn += 1
    return pool


@kernel
def pick_candidates(pool: Pool, rows: Ints, allowed: Bools) -> None:
    """Write each candidate's row of the pool into `rows`, and into `allowed` whether the mask allows it.

    The mask allows the commitments of least shortfall, and of those, the ones that leave later hours most within reach.
    Candidate 0 is row 0, allowed or not. The others are the cheapest by each horizon in turn, or row 0 if none is left.
    """
    size = pool.size[0]
    estimates = pool.estimates
    least_shortfall_mw = np.inf
    for row in range(size):
        least_shortfall_mw = min(least_shortfall_mw, estimates[row].shortfall_mw)
    least_later_mw = np.inf
    for row in range(size):
        if estimates[row].shortfall_mw <= least_shortfall_mw:
            least_later_mw = min(least_later_mw, estimates[row].later_shortfall_mw)
    is_eligible = np.empty(size, np.bool_)
    for row in range(size):
        is_most_secure = estimates[row].shortfall_mw <= least_shortfall_mw
        is_eligible[row] = is_most_secure and estimates[row].later_shortfall_mw <= least_later_mw + SLACK_MW

    rows[0] = 0
    allowed[0] = is_eligible[0]
    is_eligible[0] = False
    for k in range(1, CANDIDATES):
        row = _lowest_row(pool.horizon_cost_eur[(k - 1) % _HORIZONS], is_eligible, size)
        rows[k] = max(row, 0)
        allowed[k] = row >= 0
        is_eligible[rows[k]] = False


@inlined
def _lowest_row(values: Floats, is_eligible: Bools, size: int) -> int:
    """Return the eligible row with the lowest value among the first `size`, or -1 if there is none."""
    best_row = -1
    lowest = np.inf
    for row in range(size):
        if is_eligible[row] and values[row] < lowest:
            best_row = row
            lowest = values[row]
    return best_row


@inlined
def _new_pool(capacity: int, unit_count: int) -> Pool:
    """Return an empty pool with room for `capacity` commitments."""
    return Pool(
        on=np.empty((capacity, unit_count)),
        estimates=np.empty(capacity, ESTIMATE),
        span_estimates=np.empty((capacity, ESTIMATE_ROWS, WIDTH)),
        horizon_cost_eur=np.empty((_HORIZONS, capacity)),
        insecurity=np.empty(capacity),
        keys=np.empty(capacity, np.int64),
        slots=np.zeros(4 * capacity, np.int64),
        size=np.zeros(1, np.int64),
    )


@kernel
def _find_switches(situation: Situation, on: Floats) -> _Switches:
    """Return how the units may switch. Write into `on` the present commitment, after any forced switches."""
    units = situation.units
    status = situation.status
    available = situation.available[0]
    kinds = situation.island.traits["kind"].copy()
    ranks = ranks_in_class(units, kinds, status, situation.last_mw, available)
    switches = _Switches(
        is_free=np.empty(len(units), np.bool_),
        keys=np.empty(len(units), np.int64),
        before=np.full(len(units), -1),
        after=np.full(len(units), -1),
    )
    for i in range(len(units)):
        can_run = may_run(units[i], status[i], available[i])
        can_stop = may_stop(units[i], status[i], situation.last_mw[i], available[i])
        on[i] = not can_stop or (can_run and status[i] > 0)
        switches.is_free[i] = can_run and can_stop
        switches.keys[i] = mix(i, 1)
        for j in range(len(units)):
            if kinds[j] == kinds[i] and ranks[j] == ranks[i] + 1:
                switches.after[i] = j
                switches.before[j] = i
    return switches


@inlined
def _may_switch(switches: _Switches, on: Floats, row: int, i: int) -> bool:
    """True if unit i is free, and in this row's commitment is the next of its kind to start, or to stop."""
    if on[row, i]:
        return bool(switches.is_free[i] and (switches.after[i] < 0 or not on[row, switches.after[i]]))
    return bool(switches.is_free[i] and (switches.before[i] < 0 or on[row, switches.before[i]]))


@inlined
def _follow_priority_list(situation: Situation, pool: Pool, scratch: Scratch, switches: _Switches) -> None:
    """Add two chains of commitments from row 0, since a large fleet may need many switches in one hour.

    One starts the cheapest units until two typical units are spare. The other stops the most expensive, for as long as
    any capacity is spare or the least output is too high.
    """
    priority_list = situation.island.priority_list
    needed_mw = situation.needs.least_mw + situation.needs.margin_up_mw
    row = 0
    for i in priority_list:
        if pool.estimates[row].most_mw > needed_mw + 2 * situation.island.summary[0].unit_mw:
            break
        if switches.is_free[i] and not pool.on[row, i]:
            row = _switch_next_of_kind(situation, pool, scratch, switches, switches.before, row, i)
    row = 0
    for i in priority_list[::-1]:
        estimate = pool.estimates[row]
        if estimate.most_mw <= needed_mw and estimate.least_mw <= situation.needs.most_mw:
            break
        if switches.is_free[i] and pool.on[row, i]:
            row = _switch_next_of_kind(situation, pool, scratch, switches, switches.after, row, i)


@inlined
def _switch_next_of_kind(
    situation: Situation, pool: Pool, scratch: Scratch, switches: _Switches, neighbours: Ints, row: int, i: int
) -> int:
    """Switch unit i, or else the first unit along its chain of `neighbours` that may switch.

    Return the row of the commitment that this gives, or the same row if none may.
    """
    while neighbours[i] >= 0 and not _may_switch(switches, pool.on, row, i):
        i = neighbours[i]
    if _may_switch(switches, pool.on, row, i):
        return _try_switch(situation, pool, scratch, switches, row, i)
    return row


@kernel
def _try_switch(situation: Situation, pool: Pool, scratch: Scratch, switches: _Switches, parent: int, i: int) -> int:
    """Return the row of the commitment that differs from row `parent` in unit i. If it is new, it is added first."""
    key = pool.keys[parent] ^ switches.keys[i]
    slot = key % len(pool.slots)
    while pool.slots[slot] and pool.keys[pool.slots[slot]] != key:
        slot = (slot + 1) % len(pool.slots)
    is_new = not pool.slots[slot] and key != pool.keys[0]
    if is_new:
        row = pool.size[0]
        pool.slots[slot] = row
        for j in range(len(situation.units)):
            pool.on[row, j] = pool.on[parent, j]
        pool.on[row, i] = 1 - pool.on[row, i]
        _add_next_row(situation, pool, scratch, key)
    return int(pool.slots[slot])


@kernel
def _add_next_row(situation: Situation, pool: Pool, scratch: Scratch, key: int) -> None:
    """Estimate and rank the commitment that has been written into the next row of `pool.on`, and count that row in.

    One that is not secure only pays for the power that it lacks, since the way to a swap of two units leads through it.
    """
    row = pool.size[0]
    pool.size[0] += 1
    pool.keys[row] = key
    estimate = pool.estimates[row]
    by_span = pool.span_estimates[row]
    estimate_commitment(situation, pool.on[row], scratch, estimate, by_span)
    pool.insecurity[row] = _COMING_HOUR_WEIGHT * estimate.shortfall_mw + estimate.later_shortfall_mw

    needs = situation.needs
    shortage_mw = needs.least_mw + needs.margin_up_mw - estimate.most_mw
    surplus_mw = estimate.least_mw - needs.most_mw + needs.margin_down_mw
    lacking_mw = max(shortage_mw, surplus_mw, 0.0) + (estimate.excess_mw + estimate.later_shortfall_mw)
    cost_eur = estimate.start_eur + min(estimate.risk_eur, situation.island.summary[0].unit_eur)
    cost_eur += lacking_mw * situation.spans[SHORTAGE_PRICE, 0]
    span = 0
    for horizon in range(_HORIZONS):
        while span < _HORIZON_SPANS[horizon]:
            discount = _HOURLY_DISCOUNT ** SPAN_STARTS_H[span]
            cost_eur += by_span[COST_EUR, span] * situation.spans[SPAN_HOURS, span] * discount
            span += 1
        pool.horizon_cost_eur[horizon, row] = cost_eur
