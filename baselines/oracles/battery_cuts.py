"""The oracle's dispatch beside one battery: the `headroom` estimate, and the simulator's cuts on the units' outages."""

import numpy as np

from fcuc_bench.baselines.dispatch.headroom_lp import Cuts, solve_lps
from fcuc_bench.baselines.milp.cuts import cutting_planes
from fcuc_bench.baselines.oracles.tangents import outages_of
from fcuc_bench.baselines.problem import DispatchRequest, DispatchResult, Problem
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import hour_cost_eur
from fcuc_bench.support.arrays import Floats, Ints, widened

_ROUNDS = 15
_CLOSE_MW = 0.0005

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

    cutting_planes(solve, cut, _ROUNDS * exact)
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
    missed = (ufls_mw - widened(found.ufls_mw, len(system.events)))[row, event] > _CLOSE_MW
    missed &= (problem.event_prices[event] > 0) & (event < len(system.units))
    if missed.any():
        planes, keys = outages.tangents_near(system, missed, rng), _keys(problem.scenario, request)
        cuts = np.column_stack([event[missed], planes.constant_mw, planes.per_headroom, planes.per_room])
        for own, cut in zip(row[missed][planes.smooth], cuts[planes.smooth], strict=True):
            pool.setdefault(keys[own], []).append(cut)
    return hour_cost_eur(system, found.dispatch_mw, ufls_mw), np.unique(row[missed])
