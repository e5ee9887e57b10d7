"""Rows for output: limits, fuel cost, balance, the RoCoF limit, static reserve and ramps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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


class Compact(NamedTuple):
    """A whole problem with one binary a unit and hour. `ufls_mw` is the estimate that it pays for."""

    model: Model
    fleet: Fleet
    ufls_mw: Expr
    note: str = ""


def compact_model(scenario: Scenario) -> tuple[Model, Fleet]:
    """Unit commitment with the RoCoF limit, but as yet no rule on reserve or UFLS."""
    model = Model()
    return model, add_dispatch(model, scenario, add_commitment(model, scenario))


def add_dispatch(model: Model, scenario: Scenario, switching: Switching) -> Fleet:
    fleet = output_blocks(model, scenario.system, switching.on)
    power_balance(model, fleet, scenario.net_demand_mw, scenario.most_generation_mw)
    rocof_limit(model, scenario.system, fleet)
    ramp_limits(model, scenario, fleet)
    start_and_stop_limits(model, scenario.system, fleet, switching)
    return fleet


def output_blocks(model: Model, system: System, on: Expr, hour: Ints | None = None) -> Fleet:
    """Output is Pmin plus what is taken of each cost block above it. Pays the running cost."""
    blocks = max(len(unit.block_eur_per_mwh) for unit in system.units)
    price, below_mw, above_mw = np.zeros((3, len(system.units), blocks))
    for i, unit in enumerate(system.units):
        count = len(unit.block_eur_per_mwh)
        edges_mw = np.linspace(0, unit.p_max_mw, count + 1)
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
    fleet = Fleet(on, system.p_min_mw * on + taken_mw.sum(-1), cost_eur, hour)
    model.pay(fleet.cost_eur)
    return fleet


def power_balance(model: Model, fleet: Fleet, least_mw: Floats, most_mw: Floats) -> Expr:
    """Returns each row's generation."""
    curtailed_mw = model.variables(most_mw - least_mw, least_mw.shape, label="curtailed")
    model.add(fleet.output_mw.sum(1) == least_mw + curtailed_mw)
    return least_mw + curtailed_mw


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


def rocof_limit(model: Model, system: System, fleet: Fleet) -> None:
    inertia = of_survivors(model, system.inertia_mw_s_per_hz * fleet.on)
    model.add(fleet.output_mw <= system.limits.rocof_hz_per_s * inertia)


def static_reserve(
    model: Model, system: System, fleet: Fleet, total_mw: Expr, margin_mw: Floats, applies: ArrayLike = True
) -> None:
    """Capacity exceeds generation and a margin by the largest unit online. A ladder of sizes keeps the bound tight."""
    sizes_mw, rung = np.unique(system.p_max_mw, return_inverse=True)
    reaches = model.variables(1, (fleet.on.shape[0], len(sizes_mw)))
    model.add(reaches[:, rung] >= fleet.on, where=applies)
    model.add(reaches[:, :-1] >= reaches[:, 1:])
    largest_mw = (np.diff(sizes_mw, prepend=0.0) * reaches).sum(1)
    model.add((system.p_max_mw * fleet.on).sum(1) - largest_mw >= total_mw + margin_mw * reaches[:, 0])


def ramp_limits(model: Model, scenario: Scenario, fleet: Fleet) -> None:
    """A unit that is off counts as 0 MW, so ramps also limit the first and the last hour of a run."""
    system, first = scenario.system, np.arange(scenario.hours) == 0
    rise_mw = fleet.output_mw - fleet.output_mw.earlier(1) - np.outer(first, scenario.initial_mw)
    model.add(rise_mw <= system.ramp_up_mw_per_h, where=system.ramp_up_mw_per_h < system.p_max_mw)
    model.add(rise_mw >= -system.ramp_down_mw_per_h, where=system.ramp_down_mw_per_h < system.p_max_mw)


def start_and_stop_limits(model: Model, system: System, fleet: Fleet, switching: Switching) -> None:
    """The ramp limits imply these, but not for fractional commitments, so they tighten the bound."""
    up_mw, down_mw = system.p_max_mw - system.ramp_up_mw_per_h, system.p_max_mw - system.ramp_down_mw_per_h
    starting_mw, stopping_mw = up_mw * switching.start, down_mw * switching.stop.earlier(-1)
    headroom_mw, brief = system.p_max_mw * fleet.on - fleet.output_mw, system.column("min_up_h") == 1
    model.add(headroom_mw >= starting_mw + stopping_mw, where=~brief & (up_mw + down_mw > 0))
    model.add(headroom_mw >= starting_mw, where=brief & (up_mw > 0))
    model.add(headroom_mw >= stopping_mw, where=brief & (down_mw > 0))


def cost_floor_eur(scenario: Scenario) -> float:
    """A bound that needs no solver: each MWh at its unit's best average cost, the cheapest units first."""
    system, best = scenario.system, []
    for unit in system.units:
        block_mw = unit.p_max_mw / len(unit.block_eur_per_mwh)
        total_eur = unit.no_load_eur_per_h + block_mw * np.cumsum(unit.block_eur_per_mwh)
        best.append((total_eur / (block_mw * np.arange(1, len(total_eur) + 1))).min())
    order = np.argsort(best)
    supply_mw, cost_eur = system.p_max_mw[order], (system.p_max_mw * best)[order]
    return float(np.interp(scenario.net_demand_mw, np.cumsum([0, *supply_mw]), np.cumsum([0, *cost_eur])).sum())
