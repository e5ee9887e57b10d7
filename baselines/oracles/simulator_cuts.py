"""The best dispatch of fixed commitments against the simulator, by cutting planes.

If the critical loss is concave in the survivors' headroom, each event's UFLS is convex in the dispatch, and every
tangent is a valid cut.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fcuc_bench.baselines.constraints.generation import output_blocks, power_balance
from fcuc_bench.baselines.constraints.ramping import ramp_limits
from fcuc_bench.baselines.dispatch.ranges import output_ranges
from fcuc_bench.baselines.milp.backend import optimise
from fcuc_bench.baselines.milp.cuts import cutting_planes
from fcuc_bench.baselines.milp.expression import as_expr
from fcuc_bench.baselines.milp.model import Model
from fcuc_bench.baselines.oracles.tangents import outages_of
from fcuc_bench.baselines.problem import Dispatched, Problem
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.scoring import buy_back_of, levels_of, rooms_of
from fcuc_bench.support.arrays import Bools, Floats, Ints, widened

if TYPE_CHECKING:
    from fcuc_bench.baselines.oracles.simulated import Simulated

_ROUNDS = 40
_CLOSE_MW = 0.002


class _Cuts(NamedTuple):
    """ufls[row, event] >= loss[row, event] - constant_mw - slope @ headroom[row] - per_room @ room[row]"""

    row: Ints
    event: Ints
    constant_mw: Floats
    slope: Floats
    per_room: Floats


def dispatch_by_cuts(
    simulated: "Simulated", problem: Problem, hour: Ints, online: Bools, budget: Budget, *, ramps: bool = False
) -> Dispatched:
    """Rows are independent, unless `ramps` says that they are the hours of the day. Only then may batteries move."""
    scenario, system, rng = problem.scenario, problem.scenario.system, np.random.default_rng(0)
    moves, batteries = ramps and problem.schedules_storage, len(system.batteries)
    cuts = _Cuts(hour[:0], hour[:0], np.empty(0), np.empty((0, len(system.units))), np.empty((0, batteries)))
    best_mw = np.zeros((len(hour), len(system.units) + moves * batteries))
    best_eur, bound_eur = np.full(len(hour), np.inf), np.full(len(hour), -np.inf)
    rows = np.arange(len(hour))

    def solve() -> tuple[Floats, Floats] | None:
        own = _Cuts._make(part[np.isin(cuts.row, rows)] for part in cuts)
        own = own._replace(row=np.searchsorted(rows, own.row))
        return _solve(simulated, problem, hour[rows], online[rows], own, budget, ramps) if len(rows) else None

    def cut(solved: tuple[Floats, Floats]) -> bool:
        nonlocal cuts, rows
        whole_mw, planned_mw = solved
        units_mw, demand_mw = whole_mw[:, system.unit_columns], scenario.demand_mw[hour[rows]]
        room_mw = rooms_of(scenario, whole_mw) if moves else np.tile(scenario.idle_room_mw, (len(rows), 1))
        place, event, outages = outages_of(system, online[rows], units_mw, room_mw, demand_mw)
        loss_mw, ufls_mw = system.events.loss_mw(units_mw, demand_mw), np.zeros(planned_mw.shape)
        ufls_mw[place, event] = (loss_mw[place, event] + simulated.margin_mw / 2 - outages.critical_mw(system)).clip(0)
        bound_eur[rows] = simulated.cost_eur(problem, units_mw, planned_mw)
        cost_eur = simulated.cost_eur(problem, units_mw, ufls_mw)
        cost_eur[-1] += buy_back_of(scenario, levels_of(scenario, whole_mw)[-1]) if moves else 0.0
        better = np.full(len(rows), cost_eur.sum() <= best_eur.sum()) if ramps else cost_eur <= best_eur[rows]
        best_mw[rows[better]], best_eur[rows[better]] = whole_mw[better], cost_eur[better]
        missed = (ufls_mw - planned_mw)[place, event] > (1e-6 if simulated.preventive else _CLOSE_MW)
        missed &= np.isfinite(bound_eur[rows[place]])
        if not missed.any():
            return False
        planes = outages.tangents_near(system, missed, rng)
        constant_mw = planes.constant_mw - simulated.margin_mw
        new = _Cuts(rows[place[missed]], event[missed], constant_mw, planes.per_headroom, planes.per_room)
        cuts = _Cuts._make(np.concatenate([old, part[planes.smooth]]) for old, part in zip(cuts, new, strict=True))
        rows = rows if ramps else np.unique(new.row)
        return True

    cutting_planes(solve, cut, _ROUNDS)
    return Dispatched(best_mw, np.minimum(bound_eur, best_eur))


def _solve(
    simulated: "Simulated", problem: Problem, hour: Ints, online: Bools, cuts: _Cuts, budget: Budget, ramps: bool
) -> tuple[Floats, Floats] | None:
    """The dispatch of these rows at least cost under the cuts so far, and the UFLS that the cuts allow."""
    scenario, system, events = problem.scenario, problem.scenario.system, problem.scenario.system.events
    low_mw, high_mw, _ = output_ranges(scenario, hour, online)
    model, moves = Model(), ramps and problem.schedules_storage
    fleet = output_blocks(model, scenario, as_expr(online), schedules_storage=moves)
    reach_mw = (-np.inf, np.inf) if moves else (low_mw.sum(axis=1), high_mw.sum(axis=1))
    power_balance(
        model, fleet, *(mw[hour].clip(*reach_mw) for mw in (scenario.net_demand_mw, scenario.most_generation_mw))
    )
    model.add("rocof", fleet.output_mw <= high_mw, where=online & (high_mw < system.p_max_mw))
    if ramps:
        ramp_limits(model, scenario, fleet)
    happens = events.loss_mw(online.astype(np.float64), scenario.demand_mw[hour]) > 0
    ufls_mw = model.variables("ufls", np.where(happens, np.inf, 0), happens.shape)
    if not moves:
        curves = simulated.least_ufls(scenario, hour, online, low_mw, high_mw)
        lack_mw, beyond_mw = np.moveaxis(curves.intercept_mw, -1, 0)
        ufls_mw += widened(lack_mw, len(events))
        own_mw = ufls_mw[:, system.unit_columns]
        model.add("unavoidable", own_mw >= fleet.output_mw + beyond_mw, where=high_mw + beyond_mw > 0)
    model.pay(problem.event_prices * ufls_mw)
    output_mw = fleet.output_mw[cuts.row]
    critical_mw = (cuts.slope * (system.p_max_mw - output_mw)).sum(1) + cuts.constant_mw
    critical_mw += (cuts.per_room * fleet.batteries.room_mw[cuts.row]).sum(1)
    of_demand_mw = events.infeed_share[cuts.event] * scenario.demand_mw[hour[cuts.row]]
    loss_mw = (output_mw * events.trips[cuts.event]).sum(1) + of_demand_mw
    model.add("tangent", ufls_mw[cuts.row, cuts.event] >= loss_mw - critical_mw)
    result = optimise(model, budget)
    return None if result.values is None else (fleet.schedule_mw(result.values), result[ufls_mw])
