"""Rows for the stores that shift energy: their power, their level, and their room to answer an outage."""

from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.milp.expression import Expr, as_expr
from fcuc_bench.baselines.milp.model import Model
from fcuc_bench.devices.store import BACKING_H, buy_back_eur
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario


class Batteries(NamedTuple):
    """By row and battery: its output, which is negative while it charges, and what it can add after an outage."""

    output_mw: Expr
    room_mw: Expr


def idle_batteries(scenario: Scenario, rows: int) -> Batteries:
    room_mw = np.tile(scenario.idle_room_mw, (rows, 1))
    return Batteries(as_expr(0 * room_mw), as_expr(room_mw))


def add_batteries(model: Model, scenario: Scenario) -> Batteries:
    """Batteries that move through the day. Pays for the energy that is bought back."""
    system, shape = scenario.system, (scenario.hours, len(scenario.system.batteries))
    power_mw, most_charge_mw, energy_mwh, efficiency = map(
        system.battery_column, ("power_mw", "most_charge_mw", "energy_mwh", "efficiency")
    )
    charge_mw = model.variables("charge", most_charge_mw, shape)
    discharge_mw = model.variables("discharge", power_mw, shape)
    # Doing both at once would burn energy, which a schedule cannot ask for.
    gives = model.variables("gives", 1, shape, integer=True)
    model.add("charge_limit", charge_mw <= most_charge_mw * (1 - gives))
    model.add("discharge_limit", discharge_mw <= power_mw * gives)
    after_mwh, output_mw = model.variables("level", energy_mwh, shape), discharge_mw - charge_mw
    before_mwh = after_mwh.earlier(1) + np.outer(np.arange(scenario.hours) == 0, scenario.first_level_mwh)
    model.add("energy_balance", after_mwh == before_mwh + efficiency * charge_mw - discharge_mw)
    short_mwh = model.variables("bought", scenario.due_level_mwh, shape[1:])
    model.add("final_level", short_mwh >= scenario.due_level_mwh - after_mwh[-1])
    model.pay([buy_back_eur(pack(system).grid, k, 1.0) for k in range(shape[1])] * short_mwh)
    # A battery that runs itself nearly empty has no room, rather than less than none.
    room_mw = model.variables("room", power_mw + most_charge_mw, shape)
    responds = model.variables("responds", 1, shape, integer=True)
    model.add("room_limit", room_mw <= (power_mw + most_charge_mw) * responds)
    model.add("room_power", room_mw + output_mw <= power_mw)
    model.add("room_before", room_mw + output_mw <= before_mwh * (1 / BACKING_H))
    model.add("room_after", room_mw + output_mw <= after_mwh * (1 / BACKING_H) + power_mw * (1 - responds))
    model.add("room_charging", room_mw - charge_mw <= after_mwh * (1 / BACKING_H))
    return Batteries(output_mw, room_mw)
