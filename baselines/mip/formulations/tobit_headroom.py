"""`tobit-headroom`: the safe estimate that sees headroom is priced, in the place of any rule on reserve.

The estimate is convex in the dispatch, so a fixed set's best dispatch is a small linear program. There are
thousands of them in a day, each far quicker to solve than to hand to a solver, so a kernel solves them.
"""

from dataclasses import dataclass

import numpy as np

from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Fleet, of_survivors
from fcuc_bench.baselines.mip.problem import Priced, Problem
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.kernels.commitments import unit_classes
from fcuc_bench.kernels.hour import running_cost_eur
from fcuc_bench.kernels.jit import kernel
from fcuc_bench.kernels.layout import pack
from fcuc_bench.kernels.simplex import TOLERANCE, new_basis, pivot
from fcuc_bench.support.arrays import Bools, Floats, Ints, Records
from fcuc_bench.system import MAX_BLOCKS, System


@dataclass(frozen=True, eq=False, kw_only=True)
class PricedHeadroom(Problem):
    estimator: HeadroomTobit

    @property
    def note(self) -> str:
        return self.estimator.coverage.partition(" It is safe")[0] if self.estimator.is_fall_back else ""

    def price(self, hour: Ints, online: Bools) -> Priced:
        priced, scenario, system = super().price(hour, online), self.scenario, self.scenario.system
        rows = np.flatnonzero(np.isfinite(priced.cost_eur))
        hour, online, offsets_mw = hour[rows], online[rows], self.estimator.offsets_mw(scenario.demand_mw)
        ranges_mw = (
            priced.floor_mw[rows],
            priced.cap_mw[rows],
            scenario.net_demand_mw[hour],
            scenario.most_generation_mw[hour],
        )
        dispatch_mw, credits_mw = priced.dispatch_mw[rows], self.estimator.credits_mw()
        priced.cost_eur[rows] = _best_dispatches(
            pack(system).units, *ranges_mw, *credits_mw, offsets_mw[hour], self.ufls_eur_per_mw_h, dispatch_mw
        )
        # Equal units share equally, which by convexity is no dearer.
        for members in unit_classes(system):
            running = online[:, members]
            mean_mw = dispatch_mw[:, members].sum(axis=1, keepdims=True) / running.sum(axis=1, keepdims=True).clip(1)
            dispatch_mw[:, members] = mean_mw * running
        priced.dispatch_mw[rows] = dispatch_mw
        return priced

    def estimate_mw(self, schedule_mw: Floats) -> Floats:
        return self.estimator.estimate(schedule_mw, self.scenario.demand_mw)

    def unit_rows(self, model: Model, fleet: Fleet) -> Expr:
        return headroom_rows(model, self.scenario.system, self.estimator, fleet, self.scenario.demand_mw)


def headroom_rows(
    model: Model, system: System, estimator: HeadroomTobit, fleet: Fleet, demand_mw: Floats, spare_mw: float = 0.0
) -> Expr:
    """A variable for each hour and outage that is at least the estimate. Whoever pays for it makes the two equal.

    The survivors must have `spare_mw` more than the steady state needs.
    """
    ufls_mw, headroom_mw = model.variables(np.inf, fleet.on.shape), system.p_max_mw * fleet.on - fleet.output_mw
    range_mw = system.p_max_mw - system.p_min_mw
    offsets_mw = estimator.offsets_mw(demand_mw).T
    for k, (free_mw, pinned_mw) in enumerate(zip(*estimator.credits_mw(), strict=True)):
        # Only a unit whose credit has a kink within its range needs a variable.
        never_pinned, never_free = pinned_mw >= free_mw, pinned_mw + range_mw <= free_mw
        kinked, when_pinned_mw = ~never_pinned & ~never_free, pinned_mw * fleet.on + headroom_mw
        credit_mw = model.variables(free_mw * kinked, fleet.on.shape)
        model.add(credit_mw <= free_mw * fleet.on, where=kinked)
        model.add(credit_mw <= when_pinned_mw, where=kinked)
        credit_mw += never_pinned * free_mw * fleet.on + (never_free & ~never_pinned) * when_pinned_mw
        lost_mw = fleet.output_mw + spare_mw * (k == len(offsets_mw) - 1) * fleet.on
        model.add(ufls_mw >= lost_mw - of_survivors(model, credit_mw) - offsets_mw[k, :, None])
    return ufls_mw


@kernel
def _best_dispatches(
    units: Records,
    low_mw: Floats,
    high_mw: Floats,
    least_mw: Floats,
    most_mw: Floats,
    free_mw: Floats,
    pinned_mw: Floats,
    offsets_mw: Floats,
    price: Floats,
    dispatch_mw: Floats,
) -> Floats:
    """Each row's least cost, with its dispatch put in `dispatch_mw`.

    The variables are the MW taken of each cost block above Pmin, and then each online unit's estimate. The dual
    simplex method takes in the most broken row each time, so its cost is a lower bound even if it stops early.
    """
    cost_eur, room = np.empty(len(low_mw)), len(units) * (MAX_BLOCKS + 1)
    owner, width_mw, costs = np.empty(room, np.int64), np.empty(room), np.empty(room)
    for row in range(len(low_mw)):
        online, blocks, base_eur = np.flatnonzero(high_mw[row] > 0), 0, 0.0
        for j in range(len(online)):
            unit, low, high = units[online[j]], low_mw[row, online[j]], high_mw[row, online[j]]
            base_eur += running_cost_eur(unit, low)
            for block in range(unit.blocks):
                width = min(unit.block_end_mw[block], high) - max(unit.block_end_mw[block - 1] if block else 0.0, low)
                if width > TOLERANCE:
                    owner[blocks], width_mw[blocks], costs[blocks] = j, width, unit.block_eur_per_mwh[block]
                    blocks += 1
        size, floor_mw = blocks + len(online), low_mw[row][online]
        costs[blocks:size] = price[online]
        basis, output_mw = new_basis(costs[:size]), floor_mw.copy()
        weights, by_unit = np.empty(size), np.empty(len(online))
        for _ in range(50 * size + 50):
            output_mw[:] = floor_mw
            for b in range(blocks):
                output_mw[owner[b]] += basis.values[b]
            weights.fill(0.0)
            broken = _broken_range(
                basis.values, width_mw[:blocks], output_mw.sum(), least_mw[row], most_mw[row], weights
            )
            if broken <= TOLERANCE:
                ufls_mw = basis.values[blocks:]
                broken, lost = _broken_estimate(
                    units, online, output_mw, ufls_mw, free_mw, pinned_mw, offsets_mw[row], by_unit
                )
                weights.fill(0.0)
                if broken <= TOLERANCE:
                    break
                weights[blocks + lost] = 1.0
                for b in range(blocks):
                    weights[b] = -by_unit[owner[b]]
            if not pivot(basis, weights, broken):
                break
        cost_eur[row] = base_eur + (costs[:size] * basis.values).sum()
        for j in range(len(online)):
            dispatch_mw[row, online[j]] = output_mw[j]
    return cost_eur


@kernel
def _broken_range(
    values: Floats, width_mw: Floats, total_mw: float, least_mw: float, most_mw: float, weights: Floats
) -> float:
    """The most by which balance or a variable's range is broken. `weights` gets the way to mend it."""
    broken, which, sign = least_mw - total_mw, -1, 1.0
    if total_mw - most_mw > broken:
        broken, sign = total_mw - most_mw, -1.0
    for k in range(len(values)):
        if -values[k] > broken:
            broken, which, sign = -values[k], k, 1.0
        if k < len(width_mw) and values[k] - width_mw[k] > broken:
            broken, which, sign = values[k] - width_mw[k], k, -1.0
    if which < 0:
        weights[: len(width_mw)] = sign
    else:
        weights[which] = sign
    return broken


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
) -> tuple[float, int]:
    """The most by which an estimate exceeds its variable, and whose it is. `slopes` gets its rise with each output."""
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
    for j in range(len(online)):
        i = online[j]
        slopes[j] = j == lost or pinned_mw[which, i] + units[i].p_max_mw - output_mw[j] <= free_mw[which, i]
    return broken, lost
