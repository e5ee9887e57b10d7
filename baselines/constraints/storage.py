"""Constraints on batteries: their power, their level of energy, and their room to answer an outage.

A battery's room is the power that it can add after an outage, and keep up for `BACKING_H` hours. Arrays are (hours,
batteries). A "state" is one array with the rooms, discharging and charging side by side, (hours, 3 * batteries).
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, pad_columns
from fcuc_bench.baselines.solver.milp.model import Expr, Model, as_expr
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.store import BACKING_H, buy_back_eur, dropped_share
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.score import schedule_battery_room_mw


class Batteries(NamedTuple):
    """The batteries in a model, as variables or as constants. None of the three is ever negative."""

    room_mw: Expr
    discharge_mw: Expr
    charge_mw: Expr

    @property
    def output_mw(self) -> Expr:
        return self.discharge_mw - self.charge_mw


def add_batteries(model: Model, scenario: Scenario) -> Batteries:
    """Add batteries that charge and discharge through the day, and the cost of buying back what they lack at its end.

    level[t] = level[t-1] + efficiency * charge[t] - discharge[t]
    bought  >= due level - level[last]
    """
    system = scenario.system
    shape = (scenario.hours, len(system.batteries))
    power_mw = system.battery_column("power_mw")
    max_charge_mw = system.battery_column("most_charge_mw")
    charge_mw = model.variables("charge", max_charge_mw, shape)
    discharge_mw = model.variables("discharge", power_mw, shape)
    # Doing both at once would burn energy, which a schedule cannot ask for.
    discharges = model.variables("gives", 1, shape, integer=True)
    model.add("charge_limit", charge_mw <= max_charge_mw * (1 - discharges))
    model.add("discharge_limit", discharge_mw <= power_mw * discharges)

    after_mwh = model.variables("level", system.battery_column("energy_mwh"), shape)
    before_mwh = after_mwh.earlier(1) + np.outer(np.arange(scenario.hours) == 0, scenario.first_level_mwh)
    model.add(
        "energy_balance", after_mwh == before_mwh + system.battery_column("efficiency") * charge_mw - discharge_mw
    )
    bought_mwh = model.variables("bought", scenario.due_level_mwh, shape[1:])
    model.add("final_level", bought_mwh >= scenario.due_level_mwh - after_mwh[-1])
    buy_back_eur_per_mwh = [buy_back_eur(pack(system).grid, k, 1.0) for k in range(len(system.batteries))]
    model.add_cost(buy_back_eur_per_mwh * bought_mwh)

    room_mw = _add_room(model, system, discharge_mw, charge_mw, before_mwh, after_mwh)
    return Batteries(room_mw, discharge_mw, charge_mw)


def _add_room(
    model: Model, system: System, discharge_mw: Expr, charge_mw: Expr, before_mwh: Expr, after_mwh: Expr
) -> Expr:
    """Add and return each battery's room, which its power and its levels before and after the hour limit.

    room <= max(0, min(power, level before / BACKING_H, level after / BACKING_H) - output)
    """
    power_mw = system.battery_column("power_mw")
    max_room_mw = power_mw + system.battery_column("most_charge_mw")
    room_mw = model.variables("room", max_room_mw, charge_mw.shape)
    # This binary takes the max with 0: a battery that runs itself nearly empty has no room, rather than less than none.
    responds = model.variables("responds", 1, charge_mw.shape, integer=True)
    # Pumps that the relays drop do not vary their load, so they add no room.
    interruptible_mw = charge_mw * [not dropped_share(system, store) for store in system.batteries]
    output_mw = discharge_mw - interruptible_mw
    model.add("room_limit", room_mw <= max_room_mw * responds)
    model.add("room_power", room_mw + output_mw <= power_mw)
    model.add("room_before", room_mw + output_mw <= before_mwh * (1 / BACKING_H))
    model.add("room_after", room_mw + output_mw <= after_mwh * (1 / BACKING_H) + power_mw * (1 - responds))
    model.add("room_charging", room_mw - interruptible_mw <= after_mwh * (1 / BACKING_H))
    return room_mw


def batteries_from_state(state_mw: Floats | Expr) -> Batteries:
    """Split a state into its rooms, discharging and charging."""
    count = state_mw.shape[1] // 3
    state = as_expr(state_mw)
    return Batteries(state[:, :count], state[:, count : 2 * count], state[:, 2 * count :])


def battery_state_mw(output_mw: Floats, room_mw: Floats) -> Floats:
    """Return the state of batteries with these outputs, which are negative while they charge, and these rooms."""
    return np.column_stack([room_mw, output_mw.clip(0), -output_mw.clip(max=0)])


def idle_state_mw(scenario: Scenario, hours: int) -> Floats:
    """Return the state of batteries that stay at their first level for so many hours."""
    room_mw = np.tile(scenario.idle_room_mw, (hours, 1))
    return battery_state_mw(np.zeros_like(room_mw), room_mw)


def scheduled_state_mw(scenario: Scenario, schedule_mw: Floats) -> Floats:
    """Return the state of the batteries in a schedule. If it has no columns for them, they are idle."""
    output_mw = pad_columns(schedule_mw, len(scenario.system.column_names))[:, scenario.system.battery_columns]
    return battery_state_mw(output_mw, schedule_battery_room_mw(scenario, schedule_mw))
