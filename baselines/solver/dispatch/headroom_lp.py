"""A kernel for the cheapest dispatch of fixed commitments, where each outage's UFLS is convex in the dispatch.

With p a unit's output, h = Pmax - p its headroom, and s[l] the UFLS after the outage of unit l, the linear program is

    minimise    fuel(p) + price @ s
    subject to  sum(p) >= generation,    low <= p <= high,    s >= 0
                s[l] >= p[l] - offset[k] - sum over the survivors of min(free[k], pinned[k] + h)    for each estimate k
                s[l] >= p[l] - constant - per_headroom @ h - per_room * room                        for each cut on l

The estimates are those of a `HeadroomTobit`, and the room is the power that batteries can add. A day has thousands of
these programs, each far quicker to solve than to hand to a solver. The dual simplex method takes in one violated
constraint at a time, so its cost is a lower bound even if it stops early.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._jit.vectors import copy_into, dot, sum_of
from fcuc_bench._util.arrays import Floats, Ints, Records
from fcuc_bench.baselines.solver.dispatch.simplex import TOLERANCE, Basis, new_basis, pivot
from fcuc_bench.baselines.solver.problem import DispatchRequest, DispatchResult
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import unit_classes
from fcuc_bench.model.unit import MAX_BLOCKS, running_cost_eur
from fcuc_bench.physics.records import pack


class Cuts(NamedTuple):
    """Cuts on the UFLS of the unit `lost`. Program r has those from `spans[r, 0]` up to `spans[r, 1]`."""

    spans: Ints
    lost: Ints
    constant_mw: Floats
    per_headroom: Floats
    per_room: Floats


class _Estimates(NamedTuple):
    """K estimates. The credits are (K, units). The offsets are (hours, K), and rise by `per_room` for a MW of room."""

    free_mw: Floats
    pinned_mw: Floats
    offsets_mw: Floats
    per_room: Floats


class _Lp(NamedTuple):
    """The program in one `row` of a request. Its arrays by unit have only the units that are `online`.

    `owner` is each cost block's unit, as an index among those, and `offsets_mw` includes the room's credit.
    """

    row: int
    online: Ints
    low_mw: Floats
    owner: Ints
    width_mw: Floats
    generation_mw: float
    room_mw: float
    offsets_mw: Floats


class _Workspace(NamedTuple):
    """The arrays that the simplex method writes. It allocates none, which spares its loop Numba's reference counts.

    `weights` is the violated constraint, and `slopes` how its UFLS rises with each unit's output. `limit_slopes` has
    how each active constraint's limit moves with generation (row 0) and with room (row 1).
    """

    output_mw: Floats
    weights: Floats
    slopes: Floats
    limit_slopes: Floats


def solve_dispatch_lps(
    scenario: Scenario,
    request: DispatchRequest,
    price: Floats,
    estimator: HeadroomTobit | None = None,
    cuts: Cuts | None = None,
) -> DispatchResult:
    """Solve the program for each row of the request. `price` is in EUR for a MW of UFLS after each unit's outage."""
    rows, units = request.low_mw.shape
    no_values = np.zeros(0)
    no_rows = np.zeros((0, units))
    if estimator:
        free_mw, pinned_mw = estimator.credits_mw()
        estimates = _Estimates(free_mw, pinned_mw, estimator.offsets_mw(scenario.demand_mw), estimator.per_room)
    else:
        estimates = _Estimates(no_rows, no_rows, np.zeros((scenario.hours, 0)), no_values)
    cuts = cuts or Cuts(np.zeros((rows, 2), np.int64), np.zeros(0, np.int64), no_values, no_rows, no_values)
    result = DispatchResult(
        np.empty(rows), np.empty(rows), np.empty(rows), np.zeros((rows, units)), np.zeros((rows, units))
    )
    _solve_each(pack(scenario.system).units, request, estimates, cuts, price, result)
    return result


def share_among_equal_units(scenario: Scenario, dispatch_mw: Floats) -> Floats:
    """Give equal units that run the same output, in place, and return the array. By convexity that costs no more."""
    for members in unit_classes(scenario.system):
        running = dispatch_mw[:, members] > 0
        mean_mw = dispatch_mw[:, members].sum(axis=1, keepdims=True) / running.sum(axis=1, keepdims=True).clip(1)
        dispatch_mw[:, members] = mean_mw * running
    return dispatch_mw


@kernel
def _solve_each(
    units: Records, request: DispatchRequest, estimates: _Estimates, cuts: Cuts, price: Floats, result: DispatchResult
) -> None:
    """Solve each program, and write its row of `result`.

    The variables are the MW taken of each cost block, and then the UFLS of each unit that is online.
    """
    max_size = len(units) * (MAX_BLOCKS + 1)
    owner = np.empty(max_size, np.int64)
    width_mw = np.empty(max_size)
    costs = np.empty(max_size)
    for row in range(len(request.hour)):
        online = np.flatnonzero(request.high_mw[row] > 0)
        blocks, at_low_eur = _list_blocks(
            units, request.low_mw[row], request.high_mw[row], online, owner, width_mw, costs
        )
        size = blocks + len(online)
        costs[blocks:size] = price[online]
        low_mw = request.low_mw[row][online]
        room_mw = request.room_mw[row]
        offsets_mw = estimates.offsets_mw[request.hour[row]] + estimates.per_room * room_mw
        lp = _Lp(
            row, online, low_mw, owner[:blocks], width_mw[:blocks], request.generation_mw[row], room_mw, offsets_mw
        )
        basis = new_basis(costs[:size])
        workspace = _Workspace(np.empty(len(online)), np.empty(size), np.empty(len(online)), np.zeros((2, size)))
        _dual_simplex(units, lp, estimates, cuts, basis, workspace)
        result.cost_eur[row] = at_low_eur + dot(costs[:size], basis.values)
        result.per_generation[row] = dot(workspace.limit_slopes[0], basis.duals)
        result.per_room[row] = dot(workspace.limit_slopes[1], basis.duals)
        for j in range(len(online)):
            result.dispatch_mw[row, online[j]] = workspace.output_mw[j]
            result.ufls_mw[row, online[j]] = basis.values[blocks + j]


@kernel
def _list_blocks(
    units: Records, low_mw: Floats, high_mw: Floats, online: Ints, owner: Ints, width_mw: Floats, eur_per_mw: Floats
) -> tuple[int, float]:
    """Write each cost block's owner, width and price, from low to high. Return their number, and the cost at low."""
    count = 0
    at_low_eur = 0.0
    for j in range(len(online)):
        i = online[j]
        unit = units[i]
        at_low_eur += running_cost_eur(unit, low_mw[i])
        for b in range(unit.blocks):
            begin_mw = max(unit.block_end_mw[b - 1] if b else 0.0, low_mw[i])
            end_mw = min(unit.block_end_mw[b], high_mw[i])
            if end_mw - begin_mw > TOLERANCE:
                owner[count] = j
                width_mw[count] = end_mw - begin_mw
                eur_per_mw[count] = unit.block_eur_per_mwh[b]
                count += 1
    return count, at_low_eur


@kernel
def _dual_simplex(
    units: Records, lp: _Lp, estimates: _Estimates, cuts: Cuts, basis: Basis, workspace: _Workspace
) -> None:
    """Pivot until nothing is violated. The balance and the bounds are checked first, then estimates, and then cuts."""
    output_mw, weights, slopes, limit_slopes = workspace
    blocks = len(lp.owner)
    ufls_mw = basis.values[blocks:]
    for _ in range(50 * len(weights) + 50):
        copy_into(lp.low_mw, output_mw)
        for b in range(blocks):
            output_mw[lp.owner[b]] += basis.values[b]
        violation, is_balance = _range_violation(
            basis.values, lp.width_mw, lp.generation_mw - sum_of(output_mw), weights
        )
        room_credit = 0.0
        if violation <= TOLERANCE:
            is_balance = False
            violation, lost, k = _estimate_violation(units, lp, estimates, output_mw, ufls_mw, slopes)
            if violation > TOLERANCE:
                room_credit = estimates.per_room[k]
            else:
                violation, lost, room_credit = _cut_violation(units, lp, cuts, output_mw, ufls_mw, slopes)
            if violation <= TOLERANCE:
                return
            weights.fill(0.0)
            weights[blocks + lost] = 1.0
            for b in range(blocks):
                weights[b] = -slopes[lp.owner[b]]
        replaced = pivot(basis, weights, violation)
        if replaced < 0:
            return
        limit_slopes[0, replaced] = 1.0 if is_balance else 0.0
        limit_slopes[1, replaced] = -room_credit


@kernel
def _range_violation(values: Floats, width_mw: Floats, short_mw: float, weights: Floats) -> tuple[float, bool]:
    """Return the largest violation of the balance or of a variable's bound, and whether it is the balance's.

    That constraint's `weights` are written.
    """
    largest = short_mw
    worst = -1
    sign = 1.0
    for k in range(len(values)):
        if -values[k] > largest:
            largest = -values[k]
            worst = k
            sign = 1.0
        if k < len(width_mw) and values[k] - width_mw[k] > largest:
            largest = values[k] - width_mw[k]
            worst = k
            sign = -1.0
    weights.fill(0.0)
    if worst < 0:
        weights[: len(width_mw)] = sign
    else:
        weights[worst] = sign
    return largest, worst < 0


@kernel
def _estimate_violation(
    units: Records, lp: _Lp, estimates: _Estimates, output_mw: Floats, ufls_mw: Floats, slopes: Floats
) -> tuple[float, int, int]:
    """Return the most by which an estimate exceeds a UFLS variable, the lost unit among those online, and the estimate.

    If that is positive, `slopes` gets how that estimate rises with each online unit's output.
    """
    online = lp.online
    free_mw = estimates.free_mw
    pinned_mw = estimates.pinned_mw
    largest = 0.0
    worst_estimate = 0
    worst_lost = 0
    for k in range(len(lp.offsets_mw)):
        # The survivors' credit is that of all units less the lost one's, so one pass finds the worst outage.
        total_credit_mw = lp.offsets_mw[k]
        max_need_mw = -np.inf
        lost = 0
        for j in range(len(online)):
            i = online[j]
            credit_mw = min(free_mw[k, i], pinned_mw[k, i] + units[i].p_max_mw - output_mw[j])
            total_credit_mw += credit_mw
            need_mw = output_mw[j] + credit_mw - ufls_mw[j]
            if need_mw > max_need_mw:
                max_need_mw = need_mw
                lost = j
        if max_need_mw - total_credit_mw > largest:
            largest = max_need_mw - total_credit_mw
            worst_estimate = k
            worst_lost = lost
    if largest > 0:
        for j in range(len(online)):
            i = online[j]
            is_pinned = pinned_mw[worst_estimate, i] + units[i].p_max_mw - output_mw[j] <= free_mw[worst_estimate, i]
            slopes[j] = 1.0 if j == worst_lost or is_pinned else 0.0
    return largest, worst_lost, worst_estimate


@kernel
def _cut_violation(
    units: Records, lp: _Lp, cuts: Cuts, output_mw: Floats, ufls_mw: Floats, slopes: Floats
) -> tuple[float, int, float]:
    """Return the largest violation of a program's cuts, the lost unit among those online, and that cut's `per_room`.

    If there is one, `slopes` gets how that cut rises with each online unit's output.
    """
    online = lp.online
    largest = 0.0
    worst_cut = -1
    worst_lost = 0
    for c in range(cuts.spans[lp.row, 0], cuts.spans[lp.row, 1]):
        violation = -cuts.constant_mw[c] - cuts.per_room[c] * lp.room_mw
        lost = 0
        for j in range(len(online)):
            violation -= cuts.per_headroom[c, online[j]] * (units[online[j]].p_max_mw - output_mw[j])
            if online[j] == cuts.lost[c]:
                lost = j
        violation += output_mw[lost] - ufls_mw[lost]
        if violation > largest:
            largest = violation
            worst_cut = c
            worst_lost = lost
    if worst_cut < 0:
        return 0.0, 0, 0.0
    for j in range(len(online)):
        slopes[j] = 1.0 if j == worst_lost else cuts.per_headroom[worst_cut, online[j]]
    return largest, worst_lost, cuts.per_room[worst_cut]
