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
from fcuc_bench.baselines.oracles.tangents import outages_of
from fcuc_bench.baselines.settings import Search
from fcuc_bench.scoring import buy_back_of, levels_of, rooms_of
from fcuc_bench.support.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from fcuc_bench.baselines.oracles.target import Target

_ROUNDS = 40
_CLOSE_MW = 0.002


class _Cuts(NamedTuple):
    """ufls[row, lost] >= output[row, lost] - constant_mw - slope @ headroom[row] - per_room @ room[row]"""

    row: Ints
    lost: Ints
    constant_mw: Floats
    slope: Floats
    per_room: Floats


def refine(target: "Target", hour: Ints, online: Bools, search: Search, *, ramps: bool = False) -> Refined:
    """Rows are independent, unless `ramps` says that they are the hours of the day, in order.

    Only then do batteries move, if the target shifts energy.
    """
    scenario, system, rng = target.scenario, target.scenario.system, np.random.default_rng(0)
    shifts, count = ramps and target.shifts, online.shape[1]
    cuts = _Cuts(hour[:0], hour[:0], np.empty(0), np.empty((0, count)), np.empty((0, len(system.batteries))))
    best = Refined(np.zeros((len(hour), count + shifts * len(system.batteries))), np.full(len(hour), -np.inf))
    best_eur, rows = np.full(len(hour), np.inf), np.arange(len(hour))
    for _ in range(_ROUNDS):
        if not len(rows) or (solved := _solve(target, hour, online, rows, cuts, search, ramps)) is None:
            break
        (whole_mw, planned_mw), (place, lost) = solved, online[rows].nonzero()
        dispatch_mw = whole_mw[:, :count]
        room_mw = rooms_of(scenario, whole_mw) if shifts else np.tile(scenario.idle_room_mw, (len(rows), 1))
        outages = outages_of(system, online[rows], dispatch_mw, room_mw, scenario.demand_mw[hour[rows]])
        ufls_mw = np.zeros(dispatch_mw.shape)
        ufls_mw[place, lost] = (dispatch_mw[place, lost] + target.margin_mw / 2 - outages.critical_mw(system)).clip(0)
        best.bound_eur[rows], cost_eur = (
            target.cost_eur(dispatch_mw, planned_mw),
            target.cost_eur(dispatch_mw, ufls_mw),
        )
        cost_eur[-1] += buy_back_of(scenario, levels_of(scenario, whole_mw)[-1]) if shifts else 0.0
        better = np.full(len(rows), cost_eur.sum() <= best_eur.sum()) if ramps else cost_eur <= best_eur[rows]
        best.dispatch_mw[rows[better]], best_eur[rows[better]] = whole_mw[better], cost_eur[better]
        missed = (ufls_mw - planned_mw)[place, lost] > (1e-6 if target.preventive else _CLOSE_MW)
        missed &= np.isfinite(best.bound_eur[rows[place]])
        if not missed.any():
            break
        planes = outages.tangents_near(system, missed, rng)
        new = _Cuts(
            rows[place[missed]],
            lost[missed],
            planes.constant_mw - target.margin_mw,
            planes.per_headroom,
            planes.per_room,
        )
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
    model, shifts = Model(), ramps and target.shifts
    fleet = output_blocks(model, scenario, as_expr(online), shifts=shifts)
    reach_mw = (-np.inf, np.inf) if shifts else (low_mw.sum(axis=1), high_mw.sum(axis=1))
    power_balance(
        model, fleet, *(mw[hour].clip(*reach_mw) for mw in (scenario.net_demand_mw, scenario.most_generation_mw))
    )
    model.add(fleet.output_mw <= high_mw, where=online & (high_mw < system.p_max_mw))
    if ramps:
        ramp_limits(model, scenario, fleet)
    ufls_mw = model.variables(np.where(online, np.inf, 0), online.shape)
    if not shifts:
        lack_mw, unavoidable_mw = np.moveaxis(target.least_ufls(hour, online, low_mw, high_mw).intercept_mw, -1, 0)
        ufls_mw += lack_mw
        model.add(ufls_mw >= fleet.output_mw + unavoidable_mw, where=high_mw + unavoidable_mw > 0)
    model.pay(target.ufls_eur_per_mw_h * ufls_mw)
    own = np.isin(cuts.row, rows)
    row, lost = np.searchsorted(rows, cuts.row[own]), cuts.lost[own]
    critical_mw = (cuts.slope[own] * (system.p_max_mw - fleet.output_mw[row])).sum(1) + cuts.constant_mw[own]
    critical_mw += (cuts.per_room[own] * fleet.batteries.room_mw[row]).sum(1)
    model.add(ufls_mw[row, lost] >= fleet.output_mw[row, lost] - critical_mw)
    answer = optimise(model, search)
    return None if answer.values is None else (fleet.schedule_mw(answer.values), answer[ufls_mw])
