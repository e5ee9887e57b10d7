"""The oracles' dispatcher: cutting planes, with the simulator of optimal UFLS in the loop."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints, widened
from fcuc_bench._util.clock import untimed
from fcuc_bench._util.files import home
from fcuc_bench.baselines.constraints.generation import output_blocks, power_balance
from fcuc_bench.baselines.constraints.ramping import ramp_limits
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.headroom_lp import Cuts, solve_lps
from fcuc_bench.baselines.solver.dispatch.ranges import BatteryRanges, Curves, fill, output_ranges, survivor_capacity_mw
from fcuc_bench.baselines.solver.milp.backend import optimise
from fcuc_bench.baselines.solver.milp.cuts import cutting_planes
from fcuc_bench.baselines.solver.milp.model import Model, as_expr
from fcuc_bench.baselines.solver.problem import Dispatched, DispatchRequest, DispatchResult, Evaluation, Priced, Problem
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.estimation.library import load_estimator
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import as_hours, critical_loss_mw, relief_mw
from fcuc_bench.physics.optimal_ufls import optimal_mw, unavoidable_mw
from fcuc_bench.scoring.hour import OPERATION
from fcuc_bench.scoring.score import Ledger, buy_back_of, hour_cost_eur, least_ufls_of, levels_of, rooms_of

# Tangent planes of the simulated critical loss, by finite differences.

_STEP = 2e-3
# Slopes to the left and right that differ by more than this mean a kink, where their mix may be no tangent.
_KINK = 0.03
_JITTER_MW = 0.01


class Tangents(NamedTuple):
    """critical loss <= constant_mw + per_copy_mw @ copies + per_headroom @ headroom_mw + per_room @ room_mw"""

    constant_mw: Floats
    per_copy_mw: Floats
    per_headroom: Floats
    per_room: Floats
    smooth: Bools


def tangents(
    system: System, copies: Floats, headroom_mw: Floats, room_mw: Floats, demand_mw: Floats, *, joint: bool
) -> Tangents:
    """The slopes in headroom and in the batteries' room, and if `joint`, also in how many of each unit there are."""
    point = np.column_stack([copies, np.where(copies > 0, headroom_mw.clip(_STEP), 0.0), room_mw.clip(_STEP)])
    row, axis = (np.column_stack([copies * joint, copies, np.ones(room_mw.shape)]) > 0).nonzero()
    shift, parts = np.eye(point.shape[1])[axis] * _STEP, [copies.shape[1], 2 * copies.shape[1]]
    trials, rows = np.vstack([point, point[row] + shift, point[row] - shift]), np.r_[: len(point), row, row]
    trial_copies, trial_headroom_mw, trial_room_mw = np.split(trials, parts, axis=1)
    values_mw = critical_loss_mw(system, trial_copies, demand_mw[rows], trial_headroom_mw, room_mw=trial_room_mw)
    centre_mw, right_mw, left_mw = np.split(values_mw, [len(point), len(point) + len(row)])
    slope, bend = np.zeros((2, *point.shape))
    slope[row, axis] = ((right_mw - left_mw) / (2 * _STEP)).clip(0)
    bend[row, axis] = np.abs(right_mw + left_mw - 2 * centre_mw[row]) / _STEP
    per_copy_mw, per_headroom, per_room = np.split(slope, parts, axis=1)
    smooth = bend[:, copies.shape[1] :].max(axis=1) <= _KINK
    return Tangents(centre_mw - (slope * point).sum(axis=1), per_copy_mw, per_headroom, per_room, smooth)


class Outages(NamedTuple):
    """A row for each outage of some dispatches: who survives, with what headroom and room, at what demand."""

    survivors: Floats
    headroom_mw: Floats
    room_mw: Floats
    demand_mw: Floats

    def critical_mw(self, system: System) -> Floats:
        return critical_loss_mw(system, self.survivors, self.demand_mw, self.headroom_mw, room_mw=self.room_mw)

    def tangents_near(self, system: System, chosen: Bools, rng: np.random.Generator) -> Tangents:
        """Solutions land on kinks, so each tangent is taken a little to one side."""
        survivors, *spare_mw, demand_mw = (part[chosen] for part in self)
        headroom_mw, room_mw = (mw + rng.uniform(0, _JITTER_MW, mw.shape) for mw in spare_mw)
        return tangents(system, survivors, headroom_mw, room_mw, demand_mw, joint=False)


def outages_of(
    system: System, online: Bools, dispatch_mw: Floats, room_mw: Floats, demand_mw: Floats
) -> tuple[Ints, Ints, Outages]:
    """For every event that loses power: its row, which event it is, and what it leaves."""
    row, event = system.events.loss_mw(online.astype(np.float64), demand_mw).nonzero()
    survivors = (online[row] & ~system.events.trips[event]).astype(np.float64)
    headroom_mw = (system.p_max_mw - dispatch_mw[row]).clip(0) * survivors
    return row, event, Outages(survivors, headroom_mw, room_mw[row], demand_mw[row])


# The oracle's dispatch beside one battery: the `headroom` estimate, and the simulator's cuts on the units' outages.

_BATTERY_ROUNDS = 15
_BATTERY_CLOSE_MW = 0.0005

# The cuts of each commitment and demand so far, a row each: the unit lost, then the terms of `Cuts`.
Pool = dict[tuple[bytes, float], list[Floats]]


def dispatch_beside_battery(
    problem: Problem, estimator: HeadroomTobit, request: DispatchRequest, exact: bool
) -> DispatchResult:
    """If `exact`, cuts are added until the cost is the simulator's, and the dispatch is the best that was met."""
    pool: Pool = problem.memo.setdefault("cuts", {})
    result = _under_cuts(problem, estimator, pool, request)
    rows, rng = np.arange(len(request.hour)), np.random.default_rng(len(pool))
    best_eur = np.full(len(rows), np.inf)

    def solve() -> DispatchResult:
        if np.isinf(best_eur).all():
            return result
        found = _under_cuts(problem, estimator, pool, request.take(rows))
        result.cost_eur[rows], result.per_generation[rows], result.per_room[rows] = found[:3]
        return found

    def cut(found: DispatchResult) -> bool:
        nonlocal rows
        cost_eur, missed = _simulate(problem, pool, request.take(rows), found, rng)
        better = cost_eur < best_eur[rows]
        result.dispatch_mw[rows[better]], best_eur[rows[better]] = found.dispatch_mw[better], cost_eur[better]
        rows = rows[missed]
        return len(rows) > 0

    cutting_planes(solve, cut, _BATTERY_ROUNDS * exact)
    return result._replace(cost_eur=np.minimum(result.cost_eur, best_eur))


def _keys(scenario: Scenario, request: DispatchRequest) -> list[tuple[bytes, float]]:
    damping = scenario.demand_mw[request.hour] * scenario.system.damping_pu
    return list(zip(map(bytes, request.high_mw > 0), damping.tolist(), strict=True))


def _under_cuts(problem: Problem, estimator: HeadroomTobit, pool: Pool, request: DispatchRequest) -> DispatchResult:
    ends = np.cumsum([0, *map(len, pool.values())]).tolist()
    span = {key: ends[k : k + 2] for k, key in enumerate(pool)}
    spans = np.array([span.get(key, (0, 0)) for key in _keys(problem.scenario, request)], np.int64).reshape(-1, 2)
    rows = np.reshape([cut for cuts in pool.values() for cut in cuts], (-1, request.low_mw.shape[1] + 3))
    cuts = Cuts(spans, rows[:, 0].astype(np.int64), rows[:, 1].copy(), rows[:, 2:-1].copy(), rows[:, -1].copy())
    return solve_lps(problem.scenario, request, problem.unit_prices, estimator, cuts)


def _simulate(
    problem: Problem, pool: Pool, request: DispatchRequest, found: DispatchResult, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Each row's true cost, and the rows in which the plan missed some UFLS. Those get cuts."""
    system, online, demand_mw = problem.scenario.system, request.high_mw > 0, problem.scenario.demand_mw[request.hour]
    row, event, outages = outages_of(system, online, found.dispatch_mw, request.room_mw[:, None], demand_mw)
    loss_mw = system.events.loss_mw(found.dispatch_mw, demand_mw)
    ufls_mw = np.zeros(loss_mw.shape)
    ufls_mw[row, event] = (loss_mw[row, event] - outages.critical_mw(system)).clip(0)
    missed = (ufls_mw - widened(found.ufls_mw, len(system.events)))[row, event] > _BATTERY_CLOSE_MW
    missed &= (problem.event_prices[event] > 0) & (event < len(system.units))
    if missed.any():
        planes, keys = outages.tangents_near(system, missed, rng), _keys(problem.scenario, request)
        cuts = np.column_stack([event[missed], planes.constant_mw, planes.per_headroom, planes.per_room])
        for own, cut in zip(row[missed][planes.smooth], cuts[planes.smooth], strict=True):
            pool.setdefault(keys[own], []).append(cut)
    return hour_cost_eur(system, found.dispatch_mw, ufls_mw), np.unique(row[missed])


# The best dispatch of fixed commitments against the simulator, by cutting planes. If the critical loss is concave in
# the survivors' headroom, each event's UFLS is convex in the dispatch, and every tangent is a valid cut.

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


# The oracles' dispatcher: the simulator of optimal UFLS is in the loop.

# Cutting planes approach a limit from outside, so a plan that may never shed aims this far inside it.
PREVENTIVE_MARGIN_MW = 0.002


@dataclass(frozen=True)
class Simulated:
    """The score; or if `preventive`, operation cost among the schedules that never shed."""

    preventive: bool = False

    def price(self, problem: Problem, hour: Ints, online: Bools) -> Priced:
        scenario = problem.scenario
        low_mw, high_mw, fits = output_ranges(scenario, hour, online, tolerant=not self.preventive)
        priced = Priced(np.full(len(hour), np.inf), np.zeros(online.shape), low_mw, high_mw)
        hour, low_mw, high_mw = hour[fits], low_mw[fits], high_mw[fits]
        curves = self.least_ufls(scenario, hour, online[fits], low_mw, high_mw)
        dispatch_mw = fill(scenario, scenario.net_demand_mw[hour], low_mw, high_mw, curves, problem.unit_prices)
        priced.cost_eur[fits] = self.cost_eur(problem, dispatch_mw, curves.at(dispatch_mw))
        return priced

    def dispatch(self, problem: Problem, hour: Ints, online: Bools, budget: Budget) -> Dispatched:
        return dispatch_by_cuts(self, problem, hour, online, budget)

    def evaluate(self, problem: Problem, schedule_mw: Floats, ledger: Ledger) -> Evaluation:
        if not self.preventive:
            return Evaluation(ledger.total_eur, float(ledger.ufls_mw.sum()))
        ufls_mw = float(least_ufls_of(problem.scenario, schedule_mw).sum())
        return Evaluation(np.inf if ufls_mw else float(ledger.cost_eur[:, OPERATION].sum()), ufls_mw)

    def battery_ranges(self, problem: Problem, hour: Ints, online: Bools) -> BatteryRanges:
        return problem.ranges_beside_battery(hour, online)

    def dispatch_at(self, problem: Problem, request: DispatchRequest, exact: bool) -> DispatchResult:
        return dispatch_beside_battery(problem, safe_estimator(problem.scenario.system), request, exact)

    @property
    def margin_mw(self) -> float:
        return PREVENTIVE_MARGIN_MW if self.preventive else 0.0

    def least_ufls(self, scenario: Scenario, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Curves:
        """No unit's outage sheds less than its survivors lack in capacity, or than its unavoidable UFLS."""
        system, demand_mw = scenario.system, scenario.demand_mw[hour]
        generation_mw = scenario.net_demand_mw[hour].clip(low_mw.sum(axis=1), high_mw.sum(axis=1))
        lack_mw = (generation_mw - relief_mw(system, demand_mw))[:, None] - survivor_capacity_mw(scenario, online)
        beyond_mw = high_mw + online * 2 * self.margin_mw
        shed_mw = unavoidable_mw(system, *as_hours(system, beyond_mw, demand_mw, scenario.first_level_mwh))
        critical_mw = beyond_mw - system.events.of_units(shed_mw)
        intercept_mw = np.stack([(lack_mw + self.margin_mw).clip(0), self.margin_mw - critical_mw], axis=-1)
        return Curves(np.zeros_like(intercept_mw) + np.array([0.0, 1.0]), intercept_mw * online[..., None])

    def cost_eur(self, problem: Problem, dispatch_mw: Floats, ufls_mw: Floats) -> Floats:
        """The UFLS is by event, or only for the units' own."""
        if self.preventive:
            running_eur = hour_cost_eur(problem.scenario.system, dispatch_mw, 0 * ufls_mw)
            return np.where(ufls_mw.sum(axis=1) > 1e-5, np.inf, running_eur)
        return hour_cost_eur(problem.scenario.system, dispatch_mw, ufls_mw)

    def simulated_cost_eur(self, problem: Problem, hour: Ints, dispatch_mw: Floats) -> Floats:
        scenario = problem.scenario
        hours = as_hours(scenario.system, dispatch_mw, scenario.demand_mw[hour], scenario.first_level_mwh)
        return self.cost_eur(problem, dispatch_mw, optimal_mw(scenario.system, *hours))


def safe_estimator(system: System) -> HeadroomTobit:
    return _safe_estimator(system, home())


@lru_cache(maxsize=16)
def _safe_estimator(system: System, _home: Path) -> HeadroomTobit:
    with untimed():
        estimator = load_estimator(system, "headroom")
    assert isinstance(estimator, HeadroomTobit)
    return estimator
