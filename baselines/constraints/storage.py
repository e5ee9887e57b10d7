"""Rows for the stores that shift energy: their power, their level, and their room to answer an outage."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, widened
from fcuc_bench.baselines.solver.milp.model import Expr, Model, as_expr
from fcuc_bench.model import Scenario
from fcuc_bench.model.store import BACKING_H, buy_back_eur, dropped_share
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import rooms_of


class Batteries(NamedTuple):
    """By row and battery: what it can add after an outage, what it gives, and what it takes."""

    room_mw: Expr
    discharge_mw: Expr
    charge_mw: Expr

    @property
    def output_mw(self) -> Expr:
        return self.discharge_mw - self.charge_mw


def battery_state_mw(output_mw: Floats, room_mw: Floats) -> Floats:
    """By row: the three parts of `Batteries` side by side."""
    return np.column_stack([room_mw, output_mw.clip(0), -output_mw.clip(max=0)])


def given_batteries(state_mw: Floats | Expr) -> Batteries:
    count = state_mw.shape[1] // 3
    return Batteries._make(as_expr(state_mw)[:, k * count : (k + 1) * count] for k in range(3))


def idle_state_mw(scenario: Scenario, rows: int) -> Floats:
    room_mw = np.tile(scenario.idle_room_mw, (rows, 1))
    return battery_state_mw(0 * room_mw, room_mw)


def scheduled_state_mw(scenario: Scenario, schedule_mw: Floats) -> Floats:
    output_mw = widened(schedule_mw, len(scenario.system.column_names))[:, scenario.system.battery_columns]
    return battery_state_mw(output_mw, rooms_of(scenario, schedule_mw))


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
    after_mwh = model.variables("level", energy_mwh, shape)
    before_mwh = after_mwh.earlier(1) + np.outer(np.arange(scenario.hours) == 0, scenario.first_level_mwh)
    model.add("energy_balance", after_mwh == before_mwh + efficiency * charge_mw - discharge_mw)
    short_mwh = model.variables("bought", scenario.due_level_mwh, shape[1:])
    model.add("final_level", short_mwh >= scenario.due_level_mwh - after_mwh[-1])
    model.pay([buy_back_eur(pack(system).grid, k, 1.0) for k in range(shape[1])] * short_mwh)
    # A battery that runs itself nearly empty has no room, rather than less than none.
    room_mw = model.variables("room", power_mw + most_charge_mw, shape)
    responds = model.variables("responds", 1, shape, integer=True)
    # Pumps that the relays drop do not vary their load, so they add no room.
    spared_mw = charge_mw * [not dropped_share(system, store) for store in system.batteries]
    output_mw = discharge_mw - spared_mw
    model.add("room_limit", room_mw <= (power_mw + most_charge_mw) * responds)
    model.add("room_power", room_mw + output_mw <= power_mw)
    model.add("room_before", room_mw + output_mw <= before_mwh * (1 / BACKING_H))
    model.add("room_after", room_mw + output_mw <= after_mwh * (1 / BACKING_H) + power_mw * (1 - responds))
    model.add("room_charging", room_mw - spared_mw <= after_mwh * (1 / BACKING_H))
    return Batteries(room_mw, discharge_mw, charge_mw)
