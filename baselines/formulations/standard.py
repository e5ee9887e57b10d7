"""`standard`: static N-1 reserve, Case I of Sarvarizadeh and others. It is the corrective rule with no estimate."""

import dataclasses

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import total_output_mw
from fcuc_bench.baselines.constraints.reserve import static_reserve
from fcuc_bench.baselines.formulations.corrective import corrective
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.solver.dispatch.ranges import no_curves
from fcuc_bench.baselines.solver.dispatch.rule_lp import from_rule
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation, Problem
from fcuc_bench.model import Scenario

NO_RESERVE = Formulation(rule=lambda hour: None, dispatcher=MeritOrder(), sees_events=True)


def no_reserve(scenario: Scenario, settings: Settings) -> Formulation:
    return NO_RESERVE


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    if scenario.system.has_other_events:
        return from_rule(any_event, "standard", unmet="no set of units holds reserve for every event")
    plain = corrective(lambda online, demand_mw: no_curves(online), _rule, firm_mw=_firm_mw)
    return dataclasses.replace(plain, firm_mw=_fleets_firm_mw)


def any_event(hour: Hour) -> None:
    """The rule in general. The rest of this file is its speed-up, for where only units trip."""
    events = hour.events
    reserve_mw = events.headroom_mw + events.room_mw + events.pumping_mw
    hour.require(reserve_mw >= events.loss_mw + hour.margin_mw * events.happens, name="reserve")


def _rule(hour: Hour) -> None:
    static_reserve(hour.model, hour.system, hour.fleet, total_output_mw(hour.model, hour.fleet), hour.margin_mw)


def _firm_mw(problem: Problem, hour: Ints, online: Bools) -> Floats:
    capacity_mw = online * problem.scenario.system.p_max_mw
    margin_mw = problem.reserve_margin_mw[hour] * online.any(axis=1)
    return np.asarray(capacity_mw.sum(axis=1) - capacity_mw.max(axis=1) - margin_mw)


def _fleets_firm_mw(scenario: Scenario) -> float:
    return float(np.sort(scenario.system.p_max_mw)[:-1].sum() + scenario.idle_room_mw.sum())
