"""The best dispatch of a fixed set, where each outage's UFLS is convex in it.

That is a small linear program. There are thousands of them in a day, each far quicker to solve than to hand to a
solver, so a kernel solves them.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats, Ints, Records
from fcuc_bench.baselines.solver.dispatch.simplex import TOLERANCE, new_basis, pivot
from fcuc_bench.baselines.solver.problem import DispatchRequest, DispatchResult
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import unit_classes
from fcuc_bench.model.unit import MAX_BLOCKS, running_cost_eur
from fcuc_bench.physics.records import pack


class Cuts(NamedTuple):
    """ufls[lost] >= output[lost] - constant_mw - per_headroom @ headroom - per_room * room

    Each program has the cuts from the first to the second of its row in `spans`.
    """

    spans: Ints
    lost: Ints
    constant_mw: Floats
    per_headroom: Floats
    per_room: Floats


def solve_lps(
    scenario: Scenario,
    request: DispatchRequest,
    price: Floats,
    estimator: HeadroomTobit | None = None,
    cuts: Cuts | None = None,
) -> DispatchResult:
    """Fuel, plus `price` times the UFLS that the estimator and the cuts ask for."""
    system, (rows, count) = scenario.system, request.low_mw.shape
    free_mw = pinned_mw = np.zeros((0, count))
    per_room, offsets_mw = np.zeros(0), np.zeros((scenario.hours, 0))
    if estimator:
        (free_mw, pinned_mw), per_room = estimator.credits_mw(), estimator.per_room
        offsets_mw = estimator.offsets_mw(scenario.demand_mw)
    cuts = cuts or Cuts(np.zeros((rows, 2), np.int64), np.zeros(0, np.int64), per_room[:0], free_mw[:0], per_room[:0])
    result = DispatchResult(
        np.empty(rows), np.empty(rows), np.empty(rows), np.zeros((rows, count)), np.zeros((rows, count))
    )
    _solve_each(pack(system).units, request, free_mw, pinned_mw, offsets_mw, per_room, cuts, price, result)
    return result


def shared_equally(scenario: Scenario, dispatch_mw: Floats) -> Floats:
    """Equal units share equally, which by convexity is no dearer."""
    for members in unit_classes(scenario.system):
        running = dispatch_mw[:, members] > 0
        mean_mw = dispatch_mw[:, members].sum(axis=1, keepdims=True) / running.sum(axis=1, keepdims=True).clip(1)
        dispatch_mw[:, members] = mean_mw * running
    return dispatch_mw


@kernel
def _solve_each(
    units: Records,
    request: DispatchRequest,
    free_mw: Floats,
    pinned_mw: Floats,
    offsets_mw: Floats,
    per_room: Floats,
    cuts: Cuts,
    price: Floats,
    result: DispatchResult,
) -> None:
    """The variables are the MW taken of each cost block above Pmin, and then each online unit's UFLS.

    The dual simplex method takes in the most broken row each time, so its cost is a lower bound even if it stops early.
    """
    most = len(units) * (MAX_BLOCKS + 1)
    owner, width_mw, costs = np.empty(most, np.int64), np.empty(most), np.empty(most)
    for row in range(len(request.hour)):
        online, blocks, base_eur = np.flatnonzero(request.high_mw[row] > 0), 0, 0.0
        for j in range(len(online)):
            unit, low, high = units[online[j]], request.low_mw[row, online[j]], request.high_mw[row, online[j]]
            base_eur += running_cost_eur(unit, low)
            for block in range(unit.blocks):
                width = min(unit.block_end_mw[block], high) - max(unit.block_end_mw[block - 1] if block else 0.0, low)
                if width > TOLERANCE:
                    owner[blocks], width_mw[blocks], costs[blocks] = j, width, unit.block_eur_per_mwh[block]
                    blocks += 1
        size, floor_mw, room_mw = blocks + len(online), request.low_mw[row][online], request.room_mw[row]
        costs[blocks:size] = price[online]
        basis, output_mw = new_basis(costs[:size]), floor_mw.copy()
        weights, by_unit = np.empty(size), np.empty(len(online))
        own_offsets_mw = offsets_mw[request.hour[row]] + per_room * room_mw
        # How the limit of each row in the basis moves with generation and with room.
        moves = np.zeros((2, size))
        for _ in range(50 * size + 50):
            output_mw[:] = floor_mw
            for b in range(blocks):
                output_mw[owner[b]] += basis.values[b]
            broken, balance = _broken_range(
                basis.values, width_mw[:blocks], request.generation_mw[row] - output_mw.sum(), weights
            )
            eased = 0.0
            if broken <= TOLERANCE:
                ufls_mw, balance = basis.values[blocks:], False
                broken, lost, which = _broken_estimate(
                    units, online, output_mw, ufls_mw, free_mw, pinned_mw, own_offsets_mw, by_unit
                )
                if broken > TOLERANCE:
                    eased = per_room[which]
                else:
                    broken, lost, eased = _broken_cut(units, online, output_mw, ufls_mw, cuts, row, room_mw, by_unit)
                if broken <= TOLERANCE:
                    break
                weights.fill(0.0)
                weights[blocks + lost] = 1.0
                for b in range(blocks):
                    weights[b] = -by_unit[owner[b]]
            place = pivot(basis, weights, broken)
            if place < 0:
                break
            moves[0, place], moves[1, place] = balance, -eased
        result.cost_eur[row] = base_eur + (costs[:size] * basis.values).sum()
        result.per_generation[row] = (moves[0] * basis.duals).sum()
        result.per_room[row] = (moves[1] * basis.duals).sum()
        for j in range(len(online)):
            result.dispatch_mw[row, online[j]], result.ufls_mw[row, online[j]] = output_mw[j], basis.values[blocks + j]


@kernel
def _broken_range(values: Floats, width_mw: Floats, short_mw: float, weights: Floats) -> tuple[float, bool]:
    """The most by which balance or a variable's range is broken, and whether it is balance. `weights` mends it."""
    broken, which, sign = short_mw, -1, 1.0
    for k in range(len(values)):
        if -values[k] > broken:
            broken, which, sign = -values[k], k, 1.0
        if k < len(width_mw) and values[k] - width_mw[k] > broken:
            broken, which, sign = values[k] - width_mw[k], k, -1.0
    weights.fill(0.0)
    if which < 0:
        weights[: len(width_mw)] = sign
    else:
        weights[which] = sign
    return broken, which < 0


@kernel
def _broken_estimate(
    units: Records,
    online: Ints,
    output_mw: Floats,
    ufls_mw: Floats,
    free_mw: Floats,
    pinned_mw: Floats,
    offsets_mw: Floats,
    slopes: Floats,
) -> tuple[float, int, int]:
    """The most by which an estimate exceeds its variable, its outage, and which it is. `slopes` gets its rise."""
    broken, which, lost = 0.0, 0, 0
    for k in range(len(offsets_mw)):
        total_mw, most_mw, worst = offsets_mw[k], -np.inf, 0
        for j in range(len(online)):
            i = online[j]
            credit_mw = min(free_mw[k, i], pinned_mw[k, i] + units[i].p_max_mw - output_mw[j])
            total_mw += credit_mw
            if output_mw[j] + credit_mw - ufls_mw[j] > most_mw:
                most_mw, worst = output_mw[j] + credit_mw - ufls_mw[j], j
        if most_mw - total_mw > broken:
            broken, which, lost = most_mw - total_mw, k, worst
    for j in range(len(online) if broken > 0 else 0):
        i = online[j]
        slopes[j] = j == lost or pinned_mw[which, i] + units[i].p_max_mw - output_mw[j] <= free_mw[which, i]
    return broken, lost, which


@kernel
def _broken_cut(
    units: Records,
    online: Ints,
    output_mw: Floats,
    ufls_mw: Floats,
    cuts: Cuts,
    row: int,
    room_mw: float,
    slopes: Floats,
) -> tuple[float, int, float]:
    """The same for the cuts. The last figure is the cut's slope in room."""
    broken, which, lost = 0.0, -1, 0
    for c in range(cuts.spans[row, 0], cuts.spans[row, 1]):
        excess_mw, own = -cuts.constant_mw[c] - cuts.per_room[c] * room_mw, 0
        for j in range(len(online)):
            excess_mw -= cuts.per_headroom[c, online[j]] * (units[online[j]].p_max_mw - output_mw[j])
            if online[j] == cuts.lost[c]:
                own = j
        excess_mw += output_mw[own] - ufls_mw[own]
        if excess_mw > broken:
            broken, which, lost = excess_mw, c, own
    if which < 0:
        return 0.0, 0, 0.0
    for j in range(len(online)):
        slopes[j] = 1.0 if j == lost else cuts.per_headroom[which, online[j]]
    return broken, lost, cuts.per_room[which]
