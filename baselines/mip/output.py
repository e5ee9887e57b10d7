"""Rows for output: limits, fuel cost, balance, the RoCoF limit, static reserve and ramps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.baselines.mip.batteries import Batteries, add_batteries, idle_batteries
from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.switching import Switching, add_commitment
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Floats, Ints
from fcuc_bench.system import System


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


class Compact(NamedTuple):
    """A whole problem with one binary a unit and hour. `ufls_mw` is the estimate that it pays for."""

    model: Model
    fleet: Fleet
    ufls_mw: Expr
    note: str = ""


def compact_model(scenario: Scenario, shifts: bool = False) -> tuple[Model, Fleet]:
    """Unit commitment with the RoCoF limit, but as yet no rule on reserve or UFLS."""
    model = Model()
    return model, add_dispatch(model, scenario, add_commitment(model, scenario), shifts)


def add_dispatch(model: Model, scenario: Scenario, switching: Switching, shifts: bool = False) -> Fleet:
    fleet = output_blocks(model, scenario, switching.on, shifts=shifts)
    power_balance(model, fleet, scenario.net_demand_mw, scenario.most_generation_mw)
    rocof_limit(model, scenario, fleet)
    running_ramps(model, scenario, fleet, switching)
    start_and_stop_limits(model, scenario, fleet, switching)
    return fleet


def output_blocks(
    model: Model, scenario: Scenario, on: Expr, hour: Ints | None = None, *, shifts: bool = False
) -> Fleet:
    """Output is Pmin plus what is taken of each cost block above it. Pays the running cost.

    The batteries are idle, unless it `shifts` energy, for which the rows must be the hours of the day.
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
    taken_mw = model.variables(
        above_mw * (1 if switchable else on.constant[..., None]), (*on.shape, blocks), label="block"
    )
    model.add(taken_mw <= above_mw * on[..., None], where=switchable & (above_mw > 0))
    at_minimum_eur = system.column("no_load_eur_per_h") + (price * below_mw).sum(axis=1)
    cost_eur, hour = at_minimum_eur * on + (price * taken_mw).sum(-1), np.arange(on.shape[0]) if hour is None else hour
    batteries = add_batteries(model, scenario) if shifts else idle_batteries(scenario, len(hour))
    fleet = Fleet(on, system.p_min_mw * on + taken_mw.sum(-1), cost_eur, hour, batteries)
    model.pay(fleet.cost_eur)
    return fleet


def power_balance(model: Model, fleet: Fleet, least_mw: Floats, most_mw: Floats) -> Expr:
    """Returns what the units generate in each row."""
    curtailed_mw = model.variables(most_mw - least_mw, least_mw.shape, label="curtailed")
    generation_mw = least_mw + curtailed_mw - fleet.batteries.output_mw.sum(1)
    model.add(fleet.output_mw.sum(1) == generation_mw)
    return generation_mw


def generation(model: Model, scenario: Scenario, fleet: Fleet) -> Expr:
    """Each row's generation, as an expression with tight bounds."""
    return power_balance(model, fleet, scenario.net_demand_mw[fleet.hour], scenario.most_generation_mw[fleet.hour])


def of_survivors(model: Model, by_unit: Expr) -> Expr:
    """For each hour and lost unit, the sum over all the other units."""
    return model.name(by_unit.sum(1))[:, None] - by_unit


def times_survivors(model: Model, fleet: Fleet, value: Expr, most: Floats, by_unit: Floats) -> Expr:
    """For each hour and lost unit where `most` is positive: a `value` from 0 to that, times a sum over the survivors.

    It is exact, through the value's product with each unit's binary.
    """
    hour, lost = most.nonzero()
    others = np.arange(most.shape[1]) != lost[:, None]
    top, factor, on = most[hour, lost, None], value[hour, lost, None], fleet.on[hour]
    if not on.weights.any():
        return value[hour, lost] * np.asarray((on.constant * others) @ by_unit)
    product = model.variables(top * others, others.shape)
    model.add(product <= top * on, where=others)
    model.add(product <= factor, where=others)
    model.add(product >= factor - top * (1 - on), where=others)
    return (by_unit * product).sum(1)


def rocof_limit(model: Model, scenario: Scenario, fleet: Fleet) -> None:
    """Survivors that carry the rest of the hour have some inertia, and where that is enough no row is needed."""
    system, rocof = scenario.system, scenario.system.limits.rocof_hz_per_s
    carried_mw = least_generation_mw(scenario)[fleet.hour, None] - system.p_max_mw
    can_bind = rocof * (system.inertia_mw_s_per_hz / system.p_max_mw).min() * carried_mw < system.p_max_mw
    if can_bind.any():
        inertia = of_survivors(model, system.inertia_mw_s_per_hz * fleet.on) + system.store_inertia_mw_s_per_hz
        model.add(fleet.output_mw <= rocof * inertia, can_bind)


def static_reserve(
    model: Model, system: System, fleet: Fleet, total_mw: Expr, margin_mw: Floats, applies: ArrayLike = True
) -> None:
    """Capacity and room exceed generation and a margin by the largest unit online. A ladder of sizes keeps it tight."""
    sizes_mw, rung = np.unique(system.p_max_mw, return_inverse=True)
    reaches = model.variables(1, (fleet.on.shape[0], len(sizes_mw)))
    model.add(reaches[:, rung] >= fleet.on, where=applies)
    model.add(reaches[:, :-1] >= reaches[:, 1:])
    largest_mw = (np.diff(sizes_mw, prepend=0.0) * reaches).sum(1)
    model.add((system.p_max_mw * fleet.on).sum(1) + fleet.room_mw - largest_mw >= total_mw + margin_mw * reaches[:, 0])


def ramp_limits(model: Model, scenario: Scenario, fleet: Fleet) -> None:
    """All four ramps, as the paper states them: by the commitment alone, in which a unit that is off makes 0 MW."""
    system, first = scenario.system, np.arange(scenario.hours) == 0
    rise_mw = fleet.output_mw - fleet.output_mw.earlier(1) - np.outer(first, scenario.initial_mw)
    was_on = fleet.on.earlier(1) + np.outer(first, scenario.initial_hours > 0)
    for change_mw, running_mw, switching_mw, stays, applies in (
        (rise_mw, system.ramp_up_mw_per_h, system.start_ramp_mw, was_on, True),
        (-1 * rise_mw, system.ramp_down_mw_per_h, system.stop_ramp_mw, fleet.on, scenario.in_service),
    ):
        can_bind = np.minimum(running_mw, switching_mw) < system.p_max_mw
        model.add(change_mw <= switching_mw + (running_mw - switching_mw) * stays, where=can_bind & applies)


def running_ramps(model: Model, scenario: Scenario, fleet: Fleet, switching: Switching) -> None:
    """The same ramps on the output above Pmin, which also holds fractional commitments to them (Damci-Kurt, 2016).

    A ramp as wide as the unit's range needs no row, but for a stop in the first hour.
    """
    system, first, (on, start, stop) = scenario.system, (np.arange(scenario.hours) == 0)[:, None], switching
    above_mw, initially = fleet.output_mw - system.p_min_mw * on, first * (scenario.initial_hours > 0)
    rise_mw = above_mw - above_mw.earlier(1) - initially * (scenario.initial_mw - system.p_min_mw)
    up_mw, down_mw, range_mw = system.ramp_up_mw_per_h, system.ramp_down_mw_per_h, system.p_max_mw - system.p_min_mw
    model.add(rise_mw <= up_mw * on + (system.start_ramp_mw - system.p_min_mw - up_mw) * start, where=up_mw < range_mw)
    most_fall_mw = down_mw * (on.earlier(1) + initially) + (system.stop_ramp_mw - system.p_min_mw - down_mw) * stop
    can_bind = (down_mw < range_mw) | (first & (scenario.initial_mw > system.stop_ramp_mw))
    model.add(-1 * rise_mw <= most_fall_mw, where=can_bind & scenario.in_service)


def start_and_stop_limits(model: Model, scenario: Scenario, fleet: Fleet, switching: Switching) -> None:
    """The first and the last hour of a run have their own ceilings, unless the stop is forced."""
    system = scenario.system
    up_mw, down_mw = system.p_max_mw - system.start_ramp_mw, system.p_max_mw - system.stop_ramp_mw
    starting_mw, stopping_mw = up_mw * switching.start, down_mw * (switching.stop * scenario.in_service).earlier(-1)
    headroom_mw, brief = system.p_max_mw * fleet.on - fleet.output_mw, system.column("min_up_h") == 1
    model.add(headroom_mw >= starting_mw + stopping_mw, where=~brief & (up_mw + down_mw > 0))
    model.add(headroom_mw >= starting_mw, where=brief & (up_mw > 0))
    model.add(headroom_mw >= stopping_mw, where=brief & (down_mw > 0))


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
