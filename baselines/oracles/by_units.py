"""The oracle for large fleets, and wherever ramps bind: the compact model with cuts on each outage's UFLS."""

import numpy as np

from fcuc_bench.baselines.mip.backend import Answer, optimise
from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.formulations.tobit_headroom import headroom_rows
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Fleet, compact_model, of_survivors
from fcuc_bench.baselines.oracles.cuts import refine
from fcuc_bench.baselines.oracles.tangents import tangents
from fcuc_bench.baselines.oracles.target import Target
from fcuc_bench.baselines.settings import Search
from fcuc_bench.baselines.solution import Best
from fcuc_bench.frequency import ufls_of
from fcuc_bench.kernels.commitments import survivors_of
from fcuc_bench.scoring import levels_of, rooms_of
from fcuc_bench.support.arrays import Bools, Floats

_BOUND_SHARE = 0.4
_MISSED_MW = 0.01
# A unit that is off joins in at this fraction, with half its range as headroom, to give it slopes too.
_TRACE = 0.02


def dispatch_commitment(target: Target, online: Bools, search: Search) -> Floats:
    """The best dispatch of a day's commitment, with its ramps."""
    return refine(target, np.arange(len(online)), online, search.at_least(5.0), ramps=True).dispatch_mw


def search_units(target: Target, search: Search, best: Best) -> tuple[Best, Bools | None]:
    """The bound comes from the rows that are sure to hold. Tangents across sets then only guide the search.

    Also returns the last commitment tried.
    """
    model, fleet = compact_model(target.scenario, target.shifts)
    ufls_mw = safe_floor(model, target, fleet)
    model.pay(target.ufls_eur_per_mw_h * ufls_mw)
    answer = _solve_from(model, fleet, best, search.share(_BOUND_SHARE))
    best, last = best.merge(Best(bound_eur=answer.bound)), None
    seen: set[bytes] = set()
    while answer.values is not None and (online := answer[fleet.on] > 0.5).tobytes() not in seen:
        seen.add((last := online).tobytes())
        schedule_mw = dispatch_commitment(target, online, search)
        best = best.merge(target.candidate(schedule_mw))
        if best.within(search.gap) or search.left_s <= 0:
            break
        add_tangents(model, target, fleet, ufls_mw, fleet.schedule_mw(answer.values), answer[ufls_mw])
        add_tangents(model, target, fleet, ufls_mw, schedule_mw, np.zeros(online.shape))
        if target.preventive and best.schedule_mw is None:
            # Tangents alone close in slowly, so keep these units and add one in each hour that still sheds.
            model.add(fleet.on >= 1, where=online)
            model.add((fleet.on * ~online).sum(1) >= 1, where=shedding_hours(target, schedule_mw))
        answer = _solve_from(model, fleet, best, search.share(0.5 if search.left_s > 10 else 0.9))
    return best, last


def shedding_hours(target: Target, schedule_mw: Floats) -> Bools:
    return np.asarray(_ufls_mw(target, schedule_mw).any(axis=1))


def _ufls_mw(target: Target, schedule_mw: Floats) -> Floats:
    scenario, system = target.scenario, target.scenario.system
    level_mwh = levels_of(scenario, schedule_mw)[:-1]
    return ufls_of(system, schedule_mw, scenario.demand_mw, level_mwh)[:, : len(system.units)]


def _solve_from(model: Model, fleet: Fleet, best: Best, search: Search) -> Answer:
    if best.schedule_mw is None:
        return optimise(model, search)
    hint = optimise(model.fixed(fleet.on, best.schedule_mw[:, : fleet.on.shape[1]] > 0), search.share(0.3))
    return optimise(model, search, hint)


def safe_floor(model: Model, target: Target, fleet: Fleet) -> Expr:
    """A variable for each outage's UFLS, which is at least the `headroom` estimate."""
    return headroom_rows(
        model, target.scenario.system, target.safe_estimator, fleet, target.scenario.demand_mw, target.margin_mw
    )


def add_tangents(
    model: Model, target: Target, fleet: Fleet, ufls_mw: Expr, schedule_mw: Floats, planned_mw: Floats
) -> None:
    """In each hour, cut at the outage whose UFLS the plan misses most, and apply it to every outage."""
    system, demand_mw = target.scenario.system, target.scenario.demand_mw
    missed_mw = _ufls_mw(target, schedule_mw) - planned_mw
    hour = np.flatnonzero(missed_mw.max(axis=1) > (0 if target.preventive else _MISSED_MW))
    if not len(hour):
        return
    room_mw, schedule_mw = rooms_of(target.scenario, schedule_mw)[hour], schedule_mw[:, : len(system.units)]
    survivors = survivors_of(schedule_mw[hour] > 0)[np.arange(len(hour)), missed_mw[hour].argmax(axis=1)]
    spare_mw = _TRACE * (system.p_max_mw - system.p_min_mw) / 2
    headroom_mw = np.where(survivors, system.p_max_mw - schedule_mw[hour], spare_mw)
    planes = tangents(system, np.where(survivors, 1.0, _TRACE), headroom_mw, room_mw, demand_mw[hour], joint=True)
    on, output_mw = fleet.on[hour], fleet.output_mw[hour]
    helps_mw = planes.per_copy_mw * on + planes.per_headroom * (system.p_max_mw * on - output_mw)
    rest_mw = planes.constant_mw.clip(0) + (planes.per_room * fleet.batteries.room_mw[hour]).sum(1)
    critical_mw = of_survivors(model, helps_mw) + rest_mw[:, None]
    model.add(ufls_mw[hour] >= output_mw + target.margin_mw * on - critical_mw)
