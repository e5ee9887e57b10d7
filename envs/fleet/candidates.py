"""Search the commitments near the present one, and pick those to offer."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.envs.fleet import estimates as of
from fcuc_bench.envs.fleet.estimates import (
    COST,
    EXCESS,
    HIGH,
    LATER,
    LOW,
    RISK,
    ROWS,
    SCALARS,
    SHORTFALL,
    SPAN_STARTS_H,
    START,
    Scratch,
    Situation,
    new_scratch,
    sketch,
)
from fcuc_bench.envs.secure import places_of
from fcuc_bench.model.forecast import mix
from fcuc_bench.model.unit import may_run, may_stop
from fcuc_bench.scoring.feasibility import SLACK_MW

CANDIDATES = 24
# A commitment is promising if it is cheap to start and to hold for one of these many spans.
_HORIZONS = (1, 3, 5, 8)
_URGENT = len(_HORIZONS)
# The sketches that a search may make, and how many more for each kind of unit.
_BUDGET, _BUDGET_A_KIND = 64, 8
# While nothing secure is found, it goes on for this many times as long.
_PERSISTENCE = 4
_MUCH = 1e6


class Pool(NamedTuple):
    """The commitments tried, a row each. `size` has how many, and `slots` is a hash table of their `keys`."""

    on: Floats
    sketches: Floats
    promise_eur: Floats
    keys: Ints
    slots: Ints
    size: Ints


class Moves(NamedTuple):
    """By unit: whether it may switch, a key for hashing, and its neighbours in the order of its kind, or -1."""

    free: Bools
    keys: Ints
    before: Ints
    after: Ints


@kernel
def search(s: Situation) -> Pool:
    """Best first, by each horizon in turn. Row 0 keeps the present commitment, as far as the rules allow."""
    count, budget = len(s.units), _BUDGET + _BUDGET_A_KIND * s.plant.summary[0].kinds
    most = _PERSISTENCE * budget + 3 * count
    on, sketches, promise_eur = np.empty((most, count)), np.empty((most, ROWS, 8)), np.empty((_URGENT + 1, most))
    pool = Pool(
        on, sketches, promise_eur, np.empty(most, np.int64), np.zeros(4 * most, np.int64), np.zeros(1, np.int64)
    )
    moves, scratch = _moves(s, on[0]), new_scratch(count)
    _judge(s, pool, scratch, mix(0, 0))
    _follow_the_list(s, pool, scratch, moves)
    open_rows, turn, row, secure = np.ones(most, np.bool_), 0, 0, False
    while row >= 0 and pool.size[0] < (budget if secure else most - count):
        open_rows[row] = False
        _try_each_switch(s, pool, scratch, moves, row)
        secure = secure or promise_eur[_URGENT, : pool.size[0]].min() <= _MUCH * SLACK_MW
        row, turn = _best(promise_eur, turn % _URGENT if secure else _URGENT, open_rows, pool.size[0]), turn + 1
    return pool


@kernel
def pick(pool: Pool, rows: Ints, allowed: Bools) -> None:
    """Fill in each candidate's row of the pool. Candidate 0 is row 0, and so is each that is left over.

    Those are allowed that are nearest to secure, and of them, those that leave the later hours most within reach.
    """
    size, scalars = pool.size[0], pool.sketches[:, SCALARS]
    nearest_mw, later_mw, open_rows = scalars[:size, SHORTFALL].min(), np.inf, np.empty(size, np.bool_)
    for row in range(size):
        later_mw = min(later_mw, scalars[row, LATER]) if scalars[row, SHORTFALL] <= nearest_mw else later_mw
    for row in range(size):
        open_rows[row] = scalars[row, SHORTFALL] <= nearest_mw and scalars[row, LATER] <= later_mw + SLACK_MW
    rows[0], allowed[0], open_rows[0] = 0, open_rows[0], False
    for k in range(1, CANDIDATES):
        row = _best(pool.promise_eur, (k - 1) % _URGENT, open_rows, size)
        rows[k], allowed[k] = max(row, 0), row >= 0
        open_rows[rows[k]] = False


@kernel
def _moves(s: Situation, kept: Floats) -> Moves:
    count, available = len(s.units), s.available[0]
    links, kinds, free = np.full((3, count), -1), s.plant.traits["kind"].copy(), np.empty(count, np.bool_)
    places = places_of(s.units, kinds, s.status, s.last_mw, available)
    for i in range(count):
        runs = may_run(s.units[i], s.status[i], available[i])
        stops = may_stop(s.units[i], s.status[i], s.last_mw[i], available[i])
        free[i], kept[i], links[0, i] = runs and stops, not stops or (runs and s.status[i] > 0), mix(i, 1)
        for j in range(count):
            if kinds[j] == kinds[i] and places[j] == places[i] + 1:
                links[2, i], links[1, j] = j, i
    return Moves(free, links[0], links[1], links[2])


@inlined
def _may_switch(moves: Moves, on: Floats, row: int, i: int) -> bool:
    """Of one kind, units start in their order and stop against it."""
    if on[row, i]:
        return bool(moves.free[i] and (moves.after[i] < 0 or not on[row, moves.after[i]]))
    return bool(moves.free[i] and (moves.before[i] < 0 or on[row, moves.before[i]]))


@inlined
def _try_each_switch(s: Situation, pool: Pool, scratch: Scratch, moves: Moves, row: int) -> None:
    for i in range(len(s.units)):
        if _may_switch(moves, pool.on, row, i):
            _try(s, pool, scratch, moves, row, i)


@inlined
def _follow_the_list(s: Situation, pool: Pool, scratch: Scratch, moves: Moves) -> None:
    """Start the cheapest units one by one, and stop the dearest. A large fleet may need many switches in one hour."""
    spare_mw = 2 * s.plant.summary[0].unit_mw
    for stopping in range(2):
        row = 0
        for place in range(len(s.units)):
            ample = pool.sketches[row, SCALARS, HIGH] > s.now[0] + s.now[2] + (0 if stopping else spare_mw)
            i = s.plant.order[-1 - place if stopping else place]
            if ample != stopping and (not stopping or pool.sketches[row, SCALARS, LOW] <= s.now[1]):
                break
            if moves.free[i] and pool.on[row, i] == stopping:
                while (moves.after if stopping else moves.before)[i] >= 0 and not _may_switch(moves, pool.on, row, i):
                    i = (moves.after if stopping else moves.before)[i]
                row = _try(s, pool, scratch, moves, row, i) if _may_switch(moves, pool.on, row, i) else row


@kernel
def _try(s: Situation, pool: Pool, scratch: Scratch, moves: Moves, parent: int, i: int) -> int:
    """The row of the commitment that differs from `parent` in unit i. It is sketched if it is new."""
    key, row = pool.keys[parent] ^ moves.keys[i], pool.size[0]
    slot = key % len(pool.slots)
    while pool.slots[slot] and pool.keys[pool.slots[slot]] != key:
        slot = (slot + 1) % len(pool.slots)
    if key == pool.keys[0] or pool.slots[slot]:
        row = pool.slots[slot]
    else:
        pool.slots[slot] = row
        for j in range(len(moves.free)):
            pool.on[row, j] = pool.on[parent, j]
        pool.on[row, i] = 1 - pool.on[row, i]
        _judge(s, pool, scratch, key)
    return int(row)


@kernel
def _judge(s: Situation, pool: Pool, scratch: Scratch, key: int) -> None:
    """Add the next row. What is not secure is only marked down, since the way to a swap leads through it."""
    row = pool.size[0]
    pool.keys[row], pool.size[0], own = key, row + 1, pool.sketches[row]
    sketch(s, pool.on[row], scratch, own)
    lacking_mw = max(s.now[0] + s.now[2] - own[SCALARS, HIGH], own[SCALARS, LOW] - s.now[1] + s.now[3], 0.0)
    lacking_mw += own[SCALARS, EXCESS] + own[SCALARS, LATER]
    total_eur = own[SCALARS, START] + min(own[SCALARS, RISK], s.plant.summary[0].unit_eur)
    total_eur, span = total_eur + lacking_mw * s.spans[of.SHORT_PRICE, 0], 0
    for k in range(_URGENT):
        while span < _HORIZONS[k]:
            total_eur += own[COST, span] * s.spans[of.HOURS, span] * 0.95 ** SPAN_STARTS_H[span]
            span += 1
        pool.promise_eur[k, row] = total_eur
    pool.promise_eur[_URGENT, row] = _MUCH * own[SCALARS, SHORTFALL] + own[SCALARS, LATER]


@inlined
def _best(promise_eur: Floats, horizon: int, open_rows: Bools, size: int) -> int:
    best, least_eur = -1, np.inf
    for row in range(size):
        if open_rows[row] and promise_eur[horizon, row] < least_eur:
            best, least_eur = row, promise_eur[horizon, row]
    return best
