"""The units' outputs, their running costs and the power balance.

Arrays are (periods, units). A period is an hour of the day, but a model that dispatches fixed commitments may list any
hours, and the same hour many times. In the equations, u is 1 if a unit is on, and p is its output.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.baselines.constraints.storage import Batteries, add_batteries, batteries_from_state, idle_state_mw
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.model import Scenario


class Fleet(NamedTuple):
    """The units in a model: whether each runs, its output and its running cost. `hour` is each period's, from 0."""

    on: Expr
    output_mw: Expr
    cost_eur: Expr
    hour: Ints
    batteries: Batteries

    @property
    def room_mw(self) -> Expr:
        """The power that all batteries together can add after an outage, by period."""
        return self.batteries.room_mw.sum(1)

    def schedule_mw(self, values: Floats) -> Floats:
        """Return the schedule in a solution. It has columns for the batteries only if the model schedules them."""
        units_mw: Floats = self.output_mw.value(values).clip(0) * (self.on.value(values) > 0.5)
        if self.batteries.output_mw.is_constant:
            return units_mw
        return np.column_stack([units_mw, self.batteries.output_mw.value(values)])


def add_output_variables(
    model: Model, scenario: Scenario, on: Expr, hour: Ints | None = None, *, schedules_storage: bool = False
) -> Fleet:
    """Add the outputs, as the MW x[b] taken from each cost block b above Pmin, and add their cost to the objective.

        p    = Pmin * u + sum(x[b]),    0 <= x[b] <= width[b] * u
        cost = (cost at Pmin) * u + sum(price[b] * x[b])

    `on` holds variables, or the constants of fixed commitments. The batteries are idle unless `schedules_storage`,
    for which the periods must be the hours of the day.
    """
    system = scenario.system
    if hour is None:
        hour = np.arange(on.shape[0])
    blocks = max(len(unit.block_eur_per_mwh) for unit in system.units)
    eur_per_mwh, width_below_min_mw, width_mw = np.zeros((3, len(system.units), blocks))
    for i, unit in enumerate(system.units):
        count = len(unit.block_eur_per_mwh)
        eur_per_mwh[i, :count] = unit.block_eur_per_mwh
        width_below_min_mw[i, :count] = np.diff(unit.block_edges_mw.clip(max=unit.p_min_mw))
        width_mw[i, :count] = np.diff(unit.block_edges_mw.clip(min=unit.p_min_mw))

    is_fixed = on.is_constant
    upper_mw = width_mw * on.constant[..., None] if is_fixed else width_mw
    block_mw = model.variables("block", upper_mw, (*on.shape, blocks))
    model.add("block_limit", block_mw <= width_mw * on[..., None], where=(width_mw > 0) & (not is_fixed))
    at_minimum_eur = system.column("no_load_eur_per_h") + (eur_per_mwh * width_below_min_mw).sum(axis=1)
    cost_eur = at_minimum_eur * on + (eur_per_mwh * block_mw).sum(-1)

    if schedules_storage:
        batteries = add_batteries(model, scenario)
    else:
        batteries = batteries_from_state(idle_state_mw(scenario, len(hour)))
    model.add_cost(cost_eur)
    return Fleet(on, system.p_min_mw * on + block_mw.sum(-1), cost_eur, hour, batteries)


def add_power_balance(model: Model, fleet: Fleet, net_demand_mw: Floats, max_generation_mw: Floats) -> Expr:
    """Add sum(p) = net demand + curtailment - the batteries' output, and return the right-hand side.

    Net demand plus curtailment may be at most `max_generation_mw`.
    """
    curtailed_mw = model.variables("curtailed", max_generation_mw - net_demand_mw, net_demand_mw.shape)
    generation_mw = net_demand_mw + curtailed_mw - fleet.batteries.output_mw.sum(1)
    model.add("balance", fleet.output_mw.sum(1) == generation_mw)
    return generation_mw


def add_balance_of_hours(model: Model, scenario: Scenario, fleet: Fleet) -> Expr:
    """Add the power balance of the fleet's hours, and return their generation as an expression with tight bounds."""
    return add_power_balance(model, fleet, scenario.net_demand_mw[fleet.hour], scenario.most_generation_mw[fleet.hour])


def add_total_output(model: Model, fleet: Fleet) -> Expr:
    """Add and return a variable for sum(p) in each period."""
    return model.add_sum_variable("generation", fleet.output_mw.sum(1))


def min_generation_mw(scenario: Scenario) -> Floats:
    """Return what the units must generate in each hour even if the batteries discharge at full power."""
    return np.asarray(scenario.net_demand_mw - scenario.system.battery_column("power_mw").sum())


def cost_floor_eur(scenario: Scenario) -> float:
    """Return a lower bound on the day's cost that needs no solver.

    Each unit is priced at its lowest average cost, and each hour is served by the cheapest units first.
    """
    system = scenario.system
    lowest_eur_per_mwh = []
    for unit in system.units:
        edges_mw = unit.block_edges_mw
        at_edges_eur = unit.no_load_eur_per_h + np.cumsum([0, *np.diff(edges_mw) * unit.block_eur_per_mwh])
        outputs_mw = edges_mw.clip(unit.p_min_mw)
        lowest_eur_per_mwh.append((np.interp(outputs_mw, edges_mw, at_edges_eur) / outputs_mw).min())
    order = np.argsort(lowest_eur_per_mwh)
    supply_mw = np.cumsum([0, *system.p_max_mw[order]])
    supply_eur = np.cumsum([0, *(system.p_max_mw * lowest_eur_per_mwh)[order]])
    return float(np.interp(min_generation_mw(scenario), supply_mw, supply_eur).sum())
