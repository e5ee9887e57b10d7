"""`standard`, which is unit commitment with static N-1 reserve, and the control `no-reserve`.

`standard` is Case I of Sarvarizadeh, Sigrist, Rouco, Rajabdorri and Lobato, "A Corrective Frequency-Constrained Unit
Commitment with Data-driven Estimation of Optimal UFLS in Island Power Systems". `no-reserve` is the cheapest schedule
that keeps the RoCoF limit, which all formulations share. Neither plans for any UFLS.
"""

import dataclasses

import numpy as np

from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.solver.dispatch.rule_lp import formulation_from_rule
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation
from fcuc_bench.model import Scenario

NO_RESERVE = Formulation(rule=lambda hour: None, dispatcher=MeritOrder(), sees_events=True)


def no_reserve(scenario: Scenario, settings: Settings) -> Formulation:
    """Return the formulation that adds no constraint."""
    return NO_RESERVE


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    """Return the formulation with static reserve."""
    if scenario.system.has_other_events:
        return formulation_from_rule(
            add_reserve_constraints, "standard", infeasible_reason="no set of units holds reserve for every event"
        )
    infeasible_reason = "no set of units within the RoCoF limit holds the reserve for every outage"
    # The firm capacity lets a large fleet's infeasible hour be named without a search.
    return dataclasses.replace(
        formulation_from_rule(add_reserve_constraints, "standard", infeasible_reason=infeasible_reason),
        firm_mw=_firm_capacity_mw,
    )


def add_reserve_constraints(hour: Hour) -> None:
    """Require that what survives each event can make up its loss, with the margin for forecast error to spare:

    survivors' headroom + room of batteries and plants + pumping that the relays drop >= loss + margin
    """
    events = hour.events
    reserve_mw = events.headroom_mw + events.room_mw + events.pumping_mw
    hour.require(reserve_mw >= events.loss_mw + hour.margin_mw * events.happens, name="reserve")


def _firm_capacity_mw(scenario: Scenario) -> float:
    """Return the most net demand that can be served with reserve: all units but the largest, and idle batteries."""
    return float(np.sort(scenario.system.p_max_mw)[:-1].sum() + scenario.idle_room_mw.sum())
