"""The best dispatch of fixed sets of units against the simulator, by cutting planes.

If the critical loss is concave in the survivors' headroom, each outage's UFLS is convex in the dispatch,
and every tangent is a valid cut.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fcuc_bench.baselines.mip.backend import optimise
from fcuc_bench.baselines.mip.expression import as_expr
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import output_blocks, power_balance, ramp_limits
from fcuc_bench.baselines.mip.ranges import output_ranges
from fcuc_bench.baselines.mip.refinement import Refined
from fcuc_bench.baselines.oracles.tangents import tangents
from fcuc_bench.baselines.settings import Search
from fcuc_bench.frequency import critical_loss_mw
from fcuc_bench.kernels.commitments import survivors_of
from fcuc_bench.support.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from fcuc_bench.baselines.oracles.target import Target

_ROUNDS = 40
_CLOSE_MW = 0.002
_JITTER_MW = 0.01


class _Cuts(NamedTuple):
    """ufls[row, lost] >= output[row, lost] - constant_mw - slope @ headroom[row]"""

    row: Ints
    lost: Ints
    constant_mw: Floats
    slope: Floats


def refine(target: "Target", hour: Ints, online: Bools, search: Search, *, ramps: bool = False) -> Refined:
    """Rows are independent, unless `ramps` says that they are the hours of the day, in order."""
    system, rng = target.scenario.system, np.random.default_rng(0)
    cuts = _Cuts(hour[:0], hour[:0], np.empty(0), np.empty((0, online.shape[1])))
    best = Refined(np.zeros(online.shape), np.full(len(hour), -np.inf))
    best_eur, rows = np.full(len(hour), np.inf), np.arange(len(hour))
    for _ in range(_ROUNDS):
        if not len(rows) or (solved := _solve(target, hour, online, rows, cuts, search, ramps)) is None:
            break
        dispatch_mw, planned_mw = solved
        place, lost = online[rows].nonzero()
        survivors = survivors_of(online[rows])[place, lost].astype(np.float64)
        headroom_mw = (system.p_max_mw - dispatch_mw[place]).clip(0) * survivors
        demand_mw, ufls_mw = target.scenario.demand_mw[hour[rows[place]]], np.zeros(dispatch_mw.shape)
        critical_mw = critical_loss_mw(system, survivors, demand_mw, headroom_mw)
        ufls_mw[place, lost] = (dispatch_mw[place, lost] + target.margin_mw / 2 - critical_mw).clip(0)
        best.bound_eur[rows], cost_eur = (
            target.cost_eur(dispatch_mw, planned_mw),
            target.cost_eur(dispatch_mw, ufls_mw),
        )
        better = np.full(len(rows), cost_eur.sum() <= best_eur.sum()) if ramps else cost_eur <= best_eur[rows]
        best.dispatch_mw[rows[better]], best_eur[rows[better]] = dispatch_mw[better], cost_eur[better]
        missed = (ufls_mw - planned_mw)[place, lost] > (1e-6 if target.preventive else _CLOSE_MW)
        missed &= np.isfinite(best.bound_eur[rows[place]])
        if not missed.any():
            break
        # Solutions land on kinks, so each tangent is taken a little to one side.
        nearby_mw = headroom_mw[missed] + rng.uniform(0, _JITTER_MW, headroom_mw[missed].shape)
        planes = tangents(system, survivors[missed], nearby_mw, demand_mw[missed], joint=False)
        new = _Cuts(rows[place[missed]], lost[missed], planes.constant_mw - target.margin_mw, planes.per_headroom)
        cuts = _Cuts._make(np.concatenate([old, part[planes.smooth]]) for old, part in zip(cuts, new, strict=True))
        rows = rows if ramps else np.unique(new.row)
    return Refined(
        best.dispatch_mw, np.where(np.isfinite(best_eur), np.minimum(best.bound_eur, best_eur), best.bound_eur)
    )


def _solve(
    target: "Target", hour: Ints, online: Bools, rows: Ints, cuts: _Cuts, search: Search, ramps: bool
) -> tuple[Floats, Floats] | None:
    """The dispatch of these rows at least cost under the cuts so far, and the UFLS that the cuts allow."""
    scenario, system, hour, online = target.scenario, target.scenario.system, hour[rows], online[rows]
    low_mw, high_mw, _ = output_ranges(scenario, hour, online)
    model = Model()
    fleet = output_blocks(model, system, as_expr(online))
    reach_mw = low_mw.sum(axis=1), high_mw.sum(axis=1)
    power_balance(
        model, fleet, *(mw[hour].clip(*reach_mw) for mw in (scenario.net_demand_mw, scenario.most_generation_mw))
    )
    model.add(fleet.output_mw <= high_mw, where=online & (high_mw < system.p_max_mw))
    if ramps:
        ramp_limits(model, scenario, fleet)
    least = target.least_ufls(hour, online, low_mw, high_mw)
    ufls_mw = model.variables(np.where(online, np.inf, 0), online.shape) + least.intercept_mw[..., 0]
    model.pay(target.ufls_eur_per_mw_h * ufls_mw)
    unavoidable_mw = fleet.output_mw + least.intercept_mw[..., 1]
    model.add(ufls_mw >= unavoidable_mw, where=high_mw + least.intercept_mw[..., 1] > 0)
    own = np.isin(cuts.row, rows)
    row, lost = np.searchsorted(rows, cuts.row[own]), cuts.lost[own]
    critical_mw = (cuts.slope[own] * (system.p_max_mw - fleet.output_mw[row])).sum(1) + cuts.constant_mw[own]
    model.add(ufls_mw[row, lost] >= fleet.output_mw[row, lost] - critical_mw)
    answer = optimise(model, search)
    return None if answer.values is None else (answer[fleet.output_mw], answer[ufls_mw])
