"""Rows for output: limits, fuel cost and balance."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.baselines.constraints.storage import Batteries, add_batteries, given_batteries, idle_state_mw
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.model import Scenario


class Fleet(NamedTuple):
    """By row and unit: whether it runs, its output and its running cost. `hour` is each row's hour, from 0."""

    on: Expr
    output_mw: Expr
    cost_eur: Expr
    hour: Ints
    batteries: Batteries

    @property
    def room_mw(self) -> Expr:
        return self.batteries.room_mw.sum(1)

    def schedule_mw(self, values: Floats) -> Floats:
        """The schedule in a solution. It has columns for the batteries only if they move."""
        units_mw = self.output_mw.value(values).clip(0) * (self.on.value(values) > 0.5)
        moves = self.batteries.output_mw.weights.any()
        return np.column_stack([units_mw, self.batteries.output_mw.value(values)]) if moves else units_mw


def output_blocks(
    model: Model, scenario: Scenario, on: Expr, hour: Ints | None = None, *, schedules_storage: bool = False
) -> Fleet:
    """Output is Pmin plus what is taken of each cost block above it. Pays the running cost.

    The batteries are idle, unless it `schedules_storage`, for which the rows must be the hours of the day.
    """
    system = scenario.system
    blocks = max(len(unit.block_eur_per_mwh) for unit in system.units)
    price, below_mw, above_mw = np.zeros((3, len(system.units), blocks))
    for i, unit in enumerate(system.units):
        count, edges_mw = len(unit.block_eur_per_mwh), unit.block_edges_mw
        price[i, :count] = unit.block_eur_per_mwh
        below_mw[i, :count] = np.diff(edges_mw.clip(max=unit.p_min_mw))
        above_mw[i, :count] = np.diff(edges_mw.clip(min=unit.p_min_mw))
    switchable = on.weights.any()
    taken_mw = model.variables("block", above_mw * (1 if switchable else on.constant[..., None]), (*on.shape, blocks))
    model.add("block_limit", taken_mw <= above_mw * on[..., None], where=switchable & (above_mw > 0))
    at_minimum_eur = system.column("no_load_eur_per_h") + (price * below_mw).sum(axis=1)
    cost_eur, hour = at_minimum_eur * on + (price * taken_mw).sum(-1), np.arange(on.shape[0]) if hour is None else hour
    batteries = (
        add_batteries(model, scenario) if schedules_storage else given_batteries(idle_state_mw(scenario, len(hour)))
    )
    fleet = Fleet(on, system.p_min_mw * on + taken_mw.sum(-1), cost_eur, hour, batteries)
    model.pay(fleet.cost_eur)
    return fleet


def power_balance(model: Model, fleet: Fleet, least_mw: Floats, most_mw: Floats) -> Expr:
    """Returns what the units generate in each row."""
    curtailed_mw = model.variables("curtailed", most_mw - least_mw, least_mw.shape)
    generation_mw = least_mw + curtailed_mw - fleet.batteries.output_mw.sum(1)
    model.add("balance", fleet.output_mw.sum(1) == generation_mw)
    return generation_mw


def generation(model: Model, scenario: Scenario, fleet: Fleet) -> Expr:
    """Each row's generation, as an expression with tight bounds."""
    return power_balance(model, fleet, scenario.net_demand_mw[fleet.hour], scenario.most_generation_mw[fleet.hour])


def total_output_mw(model: Model, fleet: Fleet) -> Expr:
    return model.short("generation", fleet.output_mw.sum(1))


def least_generation_mw(scenario: Scenario) -> Floats:
    """What is left for the units, if the batteries give all their power."""
    return np.asarray(scenario.net_demand_mw - scenario.system.battery_column("power_mw").sum())


def cost_floor_eur(scenario: Scenario) -> float:
    """A bound that needs no solver: each MWh at its unit's best average cost, the cheapest units first."""
    system, best = scenario.system, []
    for unit in system.units:
        edges_mw = unit.block_edges_mw
        total_eur = unit.no_load_eur_per_h + np.cumsum([0, *np.diff(edges_mw) * unit.block_eur_per_mwh])
        points_mw = edges_mw.clip(unit.p_min_mw)
        best.append((np.interp(points_mw, edges_mw, total_eur) / points_mw).min())
    order = np.argsort(best)
    supply_mw, cost_eur = system.p_max_mw[order], (system.p_max_mw * best)[order]
    return float(np.interp(least_generation_mw(scenario), np.cumsum([0, *supply_mw]), np.cumsum([0, *cost_eur])).sum())
