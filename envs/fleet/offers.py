"""Step Fleet-v0's episodes, and make each hour's "offer": the candidate commitments, their mask, and the observation.

An observation has `FEATURES` entries for each of the 24 candidates, and then the island's features. Power is measured
in typical units, and cost in hours of such a unit at full load. Three of a candidate's features have an entry for each
of the eight spans into which the next 24 hours are divided. The docstring of `FleetEnv` defines every feature.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._jit.lanes import WIDTH
from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.envs.fleet.candidates import CANDIDATES, Pool, pick_candidates, search_commitments
from fcuc_bench.envs.fleet.estimates import (
    COST_EUR,
    FLOOR_EUR,
    ROOM_DOWN_MW,
    ROOM_UP_MW,
    SPAN_HOURS,
    UFLS_EUR,
    Situation,
    situation_of,
)
from fcuc_bench.envs.fleet.islands import PackedIslands
from fcuc_bench.envs.observation import WINDOW_H, Observation
from fcuc_bench.envs.state import DUE, LEVEL, Days, HourResults, State
from fcuc_bench.envs.transition import RANDOM_DAY, begin_episode, is_over, play_row
from fcuc_bench.errors import InputError
from fcuc_bench.model.unit import hours_held, start_cost_eur
from fcuc_bench.scoring.feasibility import SLACK_MW

# Where each of a candidate's features begins.
ALLOWED, START, UFLS, RISK, STARTED, STOPPED, WARM_RESTART, COLD_RESTART, HELD_ON, HELD_OFF, STUCK, COST = range(12)
ROOM_UP = COST + WIDTH
ROOM_DOWN = ROOM_UP + WIDTH
FEATURES = ROOM_DOWN + WIDTH
# Where each of the island's features begins. `NET_DEMAND` is the net demand of each of the next 24 hours.
HOURS_LEFT, UNIT_SIZE, UFLS_PRICE, NET_STD, STORE_ROOM, STORE_SURPLUS, TRIPS, SECURE, NET_DEMAND = range(9)
OBSERVATION_SIZE = CANDIDATES * FEATURES + NET_DEMAND + WINDOW_H
# Every entry is clipped to within this of 0.
FEATURE_LIMIT = 20.0
# `HELD_ON` and `HELD_OFF` count hours in multiples of this.
_TYPICAL_HOLD_H = 8
# `COLD_RESTART` is the cost of a start after this many hours off.
_COLD_AFTER_H = 12

_CANDIDATE_FEATURES: dict[str, int | slice] = {
    "allowed": ALLOWED,
    "start": START,
    "ufls": UFLS,
    "risk": RISK,
    "started": STARTED,
    "stopped": STOPPED,
    "warm_restart": WARM_RESTART,
    "cold_restart": COLD_RESTART,
    "held_on": HELD_ON,
    "held_off": HELD_OFF,
    "stuck": STUCK,
    "cost": slice(COST, ROOM_UP),
    "room_up": slice(ROOM_UP, ROOM_DOWN),
    "room_down": slice(ROOM_DOWN, FEATURES),
}
_ISLAND_FEATURES: dict[str, int | slice] = {
    "hours_left": HOURS_LEFT,
    "unit_size": UNIT_SIZE,
    "ufls_price": UFLS_PRICE,
    "net_std": NET_STD,
    "store_room": STORE_ROOM,
    "store_surplus": STORE_SURPLUS,
    "trips": TRIPS,
    "secure": SECURE,
    "net_demand": slice(NET_DEMAND, None),
}


class Offers(NamedTuple):
    """The present offer of each row. A row is one of the episodes that are played side by side."""

    on: Bools  # By row, candidate and unit: whether it runs.
    allowed: Bools  # By row and candidate: the mask.
    secure: Bools  # By row and candidate: whether it can serve the forecast with its margins.
    last_was_secure: Bools  # By row: whether the candidate that was played last was secure.


def new_offers(rows: int, unit_count: int) -> Offers:
    """Return blank offers, for kernels to fill in."""
    return Offers(
        on=np.zeros((rows, CANDIDATES, unit_count), np.bool_),
        allowed=np.zeros((rows, CANDIDATES), np.bool_),
        secure=np.zeros((rows, CANDIDATES), np.bool_),
        last_was_secure=np.zeros(rows, np.bool_),
    )


@kernel
def step_fleet_rows(
    days: Days,
    islands: PackedIslands,
    state: State,
    offers: Offers,
    first: int,
    end: int,
    actions: Ints,
    results: HourResults,
    observations: Observation,
) -> None:
    """Play the chosen candidate in each row from `first` up to `end`, and make its next offer.

    A row whose day is over ignores its action, and begins a new day.
    """
    for row in range(first, end):
        if is_over(days, state, row):
            offers.last_was_secure[row] = True
            begin_episode(days, state, row, RANDOM_DAY)
        else:
            offers.last_was_secure[row] = offers.secure[row, actions[row]]
            unit_count = days.table[state.progress[row].day].unit_count
            commitment = offers.on[row, actions[row], :unit_count].astype(np.float64)
            play_row(days, state, row, commitment, results)
        _make_offer(days, islands, state, offers, row, observations[row])


@kernel
def make_first_offer(
    days: Days, islands: PackedIslands, state: State, offers: Offers, row: int, observations: Observation
) -> None:
    """Write the offer and the observation of a row whose day has just begun."""
    offers.last_was_secure[row] = True
    _make_offer(days, islands, state, offers, row, observations[row])


@compiled_separately
def _make_offer(days: Days, islands: PackedIslands, state: State, offers: Offers, row: int, out: Observation) -> None:
    """Search for a row's candidates, write them into `offers`, and write its observation into `out`.

    After a day's last hour the observation is all zeros, and any action is allowed.
    """
    out.fill(0.0)
    offers.on[row].fill(False)
    offers.allowed[row].fill(True)
    offers.secure[row].fill(True)
    if is_over(days, state, row):
        return
    situation = situation_of(days, islands, state, row)
    pool = search_commitments(situation)
    pool_rows = np.empty(CANDIDATES, np.int64)
    pick_candidates(pool, pool_rows, offers.allowed[row])
    for k in range(CANDIDATES):
        offers.secure[row, k] = pool.estimates[pool_rows[k]].shortfall_mw <= SLACK_MW
        for i in range(len(situation.units)):
            offers.on[row, k, i] = pool.on[pool_rows[k], i] > 0
        if k == 0 or offers.allowed[row, k]:
            _write_candidate_features(situation, pool, pool_rows[k], out[k * FEATURES :])
            out[k * FEATURES + ALLOWED] = offers.allowed[row, k]

    island_features = out[CANDIDATES * FEATURES :]
    _write_island_features(situation, state.store_mwh[row], island_features)
    island_features[TRIPS] = state.tripped.shape[1] > 0
    island_features[SECURE] = offers.secure[row, offers.allowed[row].argmax()]
    for entry in range(OBSERVATION_SIZE):
        out[entry] = min(max(out[entry], -FEATURE_LIMIT), FEATURE_LIMIT)


@inlined
def _write_candidate_features(situation: Situation, pool: Pool, pool_row: int, out: Observation) -> None:
    """Write the features of a commitment in the pool, but for `ALLOWED`, at the start of `out`, which is zero."""
    summary = situation.island.summary[0]
    per_mw = 1 / summary.unit_mw
    per_eur = 1 / summary.unit_eur
    on = pool.on[pool_row]
    estimate = pool.estimates[pool_row]
    by_span = pool.span_estimates[pool_row]
    out[START] = estimate.start_eur * per_eur
    out[UFLS] = by_span[UFLS_EUR, 0] * per_eur
    out[RISK] = estimate.risk_eur * per_eur
    out[STUCK] = estimate.stuck_mw * per_mw
    for i in range(len(on)):
        unit = situation.units[i]
        size = unit.p_max_mw * per_mw
        if on[i] and situation.status[i] < 0:
            out[STARTED] += size
            out[HELD_ON] += size * hours_held(unit, 1) / _TYPICAL_HOLD_H
        elif not on[i] and situation.status[i] > 0:
            out[STOPPED] += size
            out[HELD_OFF] += size * hours_held(unit, -1) / _TYPICAL_HOLD_H
            out[WARM_RESTART] += start_cost_eur(unit, unit.min_down_h) * per_eur
            out[COLD_RESTART] += start_cost_eur(unit, _COLD_AFTER_H) * per_eur
    for span in range(WIDTH):
        if situation.spans[SPAN_HOURS, span]:
            hidden_eur = 0.0 if summary.shows_ufls else by_span[UFLS_EUR, span]
            out[COST + span] = (by_span[COST_EUR, span] - hidden_eur - situation.spans[FLOOR_EUR, span]) * per_eur
            out[ROOM_UP + span] = by_span[ROOM_UP_MW, span] * per_mw
            out[ROOM_DOWN + span] = by_span[ROOM_DOWN_MW, span] * per_mw


@inlined
def _write_island_features(situation: Situation, store_mwh: Floats, out: Observation) -> None:
    """Write the island's features, but for `TRIPS` and `SECURE`, into `out`, which is zero."""
    unit_mw = situation.island.summary[0].unit_mw
    unit_eur = situation.island.summary[0].unit_eur
    peak_mw = situation.grid[0].scale_mw
    out[HOURS_LEFT] = len(situation.net_demand_mw) / WINDOW_H
    out[UNIT_SIZE] = unit_mw / peak_mw
    for unit in situation.units:
        out[UFLS_PRICE] += unit.ufls_eur_per_mw_h * unit_mw / unit_eur / len(situation.units)
    # This margin is one standard deviation.
    out[NET_STD] = situation.expected_needs.margin_up_mw / unit_mw
    out[STORE_ROOM] = situation.store_room_mw / unit_mw
    for k in range(situation.grid[0].batteries):
        out[STORE_SURPLUS] += (store_mwh[LEVEL, k] - store_mwh[DUE, k]) / unit_mw
    for ahead in range(len(situation.net_demand_mw)):
        out[NET_DEMAND + ahead] = situation.net_demand_mw[ahead] / peak_mw


def split_observation(observation: ArrayLike) -> tuple[dict[str, Observation], dict[str, Observation]]:
    """Name the parts of an observation of Fleet-v0. `FleetEnv` says what each means.

    Args:
        observation: One of shape (872,), or a batch of shape (..., 872).

    Returns:
        The candidates' features, each of shape (..., 24), or (..., 24, 8) if it is by span; and the island's, each of
        shape (...), but for `net_demand`, which is (..., 24).
    """
    try:
        values = np.asarray(observation, np.float32)
    except (TypeError, ValueError):
        raise InputError("An observation is an array of numbers: the first item that reset and step return.") from None
    if values.shape[-1:] != (OBSERVATION_SIZE,):
        raise InputError(
            f"An observation of Fleet-v0 has {OBSERVATION_SIZE} entries; got {values.shape}. A policy is played "
            'in Commit-v0 unless it is marked as fb.policy(act, "fleet").'
        )
    candidates, island = np.split(values, [CANDIDATES * FEATURES], axis=-1)
    candidates = candidates.reshape(*candidates.shape[:-1], CANDIDATES, FEATURES)
    candidate_features = {name: candidates[..., index] for name, index in _CANDIDATE_FEATURES.items()}
    island_features = {name: island[..., index] for name, index in _ISLAND_FEATURES.items()}
    return candidate_features, island_features
