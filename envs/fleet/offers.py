"""What an agent is offered in each step: the candidates, their mask, and the observation that describes them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._jit.lanes import WIDTH
from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.envs import state as at
from fcuc_bench.envs.fleet import estimates as by
from fcuc_bench.envs.fleet import estimates as of
from fcuc_bench.envs.fleet.candidates import CANDIDATES, pick, search
from fcuc_bench.envs.fleet.estimates import Situation, situation_of
from fcuc_bench.envs.fleet.islands import Plants
from fcuc_bench.envs.observation import WINDOW_H, Observation
from fcuc_bench.envs.transition import begin, is_over, island_of, play_row
from fcuc_bench.errors import InputError
from fcuc_bench.model.unit import hours_held, start_cost_eur
from fcuc_bench.scoring.feasibility import SLACK_MW

# A candidate's features. FleetEnv says what each is.
ALLOWED, START, UFLS, RISK, STARTED, STOPPED, WARM_RESTART, COLD_RESTART, HELD_ON, HELD_OFF, STUCK, COST = range(12)
ROOM_UP, ROOM_DOWN, FEATURES = COST + WIDTH, COST + 2 * WIDTH, COST + 3 * WIDTH
# The island's features, which follow those of all the candidates.
HOURS_LEFT, SIZE, UFLS_PRICE, NET_STD, STORE_ROOM, STORE_SURPLUS, TRIPS, SECURE, NET = range(9)
ISLAND_FEATURES = NET + WINDOW_H
OBSERVATION_SIZE = CANDIDATES * FEATURES + ISLAND_FEATURES
LIMIT = 20.0
_USUAL_HOLD_H = 8


class Offers(NamedTuple):
    """By row: each candidate's units, and whether it is allowed and secure. `taken` is of the last action."""

    on: Bools
    allowed: Bools
    secure: Bools
    taken: Bools


def new_offers(rows: int, units: int) -> Offers:
    shapes = (rows, CANDIDATES, units), (rows, CANDIDATES), (rows, CANDIDATES), (rows,)
    return Offers._make(np.zeros(shape, np.bool_) for shape in shapes)


@kernel
def first_offer(days: at.Days, plants: Plants, state: at.State, offers: Offers, row: int, out: Observation) -> None:
    """For a row whose day has just begun."""
    offers.taken[row] = True
    _offer(days, plants, state, offers, row, out)


@compiled_separately
def _offer(days: at.Days, plants: Plants, state: at.State, offers: Offers, row: int, out: Observation) -> None:
    """After a day's last hour the observation is all zeros, and any action will do."""
    out[row].fill(0.0)
    offers.on[row].fill(False)
    offers.allowed[row].fill(True)
    offers.secure[row].fill(True)
    if is_over(days, state, row):
        return
    s, rows = situation_of(days, plants, state, row), np.empty(CANDIDATES, np.int64)
    pool = search(s)
    pick(pool, rows, offers.allowed[row])
    for k in range(CANDIDATES):
        offers.secure[row, k] = pool.sketches[rows[k], by.SCALARS, by.SHORTFALL] <= SLACK_MW
        for i in range(len(s.units)):
            offers.on[row, k, i] = pool.on[rows[k], i] > 0
        if k == 0 or offers.allowed[row, k]:
            _describe(s, pool.on[rows[k]], pool.sketches[rows[k]], out[row, k * FEATURES :])
            out[row, k * FEATURES + ALLOWED] = offers.allowed[row, k]
    _describe_island(s, state.store_mwh[row], out[row, CANDIDATES * FEATURES :])
    out[row, CANDIDATES * FEATURES + TRIPS] = state.tripped.shape[1] > 0
    out[row, CANDIDATES * FEATURES + SECURE] = offers.secure[row, offers.allowed[row].argmax()]
    for place in range(OBSERVATION_SIZE):
        out[row, place] = min(max(out[row, place], -LIMIT), LIMIT)


@inlined
def _describe(s: Situation, on: Floats, sketched: Floats, out: Observation) -> None:
    per_mw, per_eur = 1 / s.plant.summary[0].unit_mw, 1 / s.plant.summary[0].unit_eur
    out[START], out[RISK] = sketched[by.SCALARS, by.START] * per_eur, sketched[by.SCALARS, by.RISK] * per_eur
    out[UFLS], out[STUCK] = sketched[by.UFLS, 0] * per_eur, sketched[by.SCALARS, by.STUCK] * per_mw
    for i in range(len(on)):
        unit = s.units[i]
        if on[i] and s.status[i] < 0:
            out[STARTED] += unit.p_max_mw * per_mw
            out[HELD_ON] += unit.p_max_mw * per_mw * hours_held(unit, 1) / _USUAL_HOLD_H
        elif not on[i] and s.status[i] > 0:
            out[STOPPED] += unit.p_max_mw * per_mw
            out[HELD_OFF] += unit.p_max_mw * per_mw * hours_held(unit, -1) / _USUAL_HOLD_H
            out[WARM_RESTART] += start_cost_eur(unit, unit.min_down_h) * per_eur
            out[COLD_RESTART] += start_cost_eur(unit, WINDOW_H // 2) * per_eur
    for span in range(WIDTH):
        if s.spans[of.HOURS, span]:
            hidden_eur = 0.0 if s.plant.summary[0].shows_ufls else sketched[by.UFLS, span]
            out[COST + span] = (sketched[by.COST, span] - hidden_eur - s.spans[of.FLOOR, span]) * per_eur
            out[ROOM_UP + span] = sketched[by.ROOM_UP, span] * per_mw
            out[ROOM_DOWN + span] = sketched[by.ROOM_DOWN, span] * per_mw


@inlined
def _describe_island(s: Situation, store_mwh: Floats, out: Observation) -> None:
    unit_mw, unit_eur, peak_mw = s.plant.summary[0].unit_mw, s.plant.summary[0].unit_eur, s.grid[0].scale_mw
    out[HOURS_LEFT], out[SIZE] = len(s.net_mw) / WINDOW_H, unit_mw / peak_mw
    for unit in s.units:
        out[UFLS_PRICE] += unit.ufls_eur_per_mw_h * unit_mw / unit_eur / len(s.units)
    out[NET_STD], out[STORE_ROOM] = s.now[of.LEAST_STD] / unit_mw, s.now[of.FAST_ROOM] / unit_mw
    for k in range(s.grid[0].batteries):
        out[STORE_SURPLUS] += (store_mwh[at.LEVEL, k] - store_mwh[at.DUE, k]) / unit_mw
    for ahead in range(len(s.net_mw)):
        out[NET + ahead] = s.net_mw[ahead] / peak_mw


@kernel
def step_offers(
    days: at.Days,
    plants: Plants,
    state: at.State,
    offers: Offers,
    drawable: int,
    errors: bool,
    first: int,
    end: int,
    actions: Ints,
    outcome: at.Outcome,
    observations: Observation,
) -> None:
    """Step rows `first` to `end`, each by the candidate that it chose. A row whose day is over begins a new one."""
    for row in range(first, end):
        if is_over(days, state, row):
            # The action is ignored, so `info` is that of a reset.
            offers.taken[row] = True
            begin(days, state, drawable, errors, row, np.int64(-1))  # type: ignore[arg-type]
        else:
            offers.taken[row] = offers.secure[row, actions[row]]
            count = len(island_of(days, state, row)[0])
            play_row(days, state, row, offers.on[row, actions[row], :count].astype(np.float64), outcome)
        _offer(days, plants, state, offers, row, observations)


# Fleet-v0's observation, by name.

_OWN: dict[str, int | slice] = {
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
_ISLAND: dict[str, int | slice] = {
    "hours_left": HOURS_LEFT,
    "unit_size": SIZE,
    "ufls_price": UFLS_PRICE,
    "net_std": NET_STD,
    "store_room": STORE_ROOM,
    "store_surplus": STORE_SURPLUS,
    "trips": TRIPS,
    "secure": SECURE,
    "net_demand": slice(NET, None),
}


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
    own, island = np.split(values, [CANDIDATES * FEATURES], axis=-1)
    own = own.reshape(*own.shape[:-1], CANDIDATES, FEATURES)
    return {name: own[..., at] for name, at in _OWN.items()}, {name: island[..., at] for name, at in _ISLAND.items()}
