"""The hours that the annealing oracle tries, and the day that it makes of them."""

from itertools import product

import numpy as np

from fcuc_bench.baselines.constraints.day import add_dispatch
from fcuc_bench.baselines.dispatch.curves import no_curves
from fcuc_bench.baselines.dispatch.ranges import SLACK_MW, Boxes, boxes_between, fill, sound_ranges
from fcuc_bench.baselines.milp.backend import optimise
from fcuc_bench.baselines.oracles.racing import Candidates
from fcuc_bench.baselines.search.commitments import choice_model
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import DECIMALS, Incumbent
from fcuc_bench.devices.store import battery_range_mw, level_after_mwh, output_between_mw
from fcuc_bench.frequency import battery_room_mw
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import keep_ledger, levels_of
from fcuc_bench.support.arrays import Bools, Floats, Ints, widened

# What it is guessed to cost, in units of the dearest fuel, to move a MW off a candidate's dispatch.
_UNIT_DETOUR, _BATTERY_DETOUR = 0.15, 1.0
_GAP = 2e-4


def scored(scenario: Scenario, schedule_mw: Floats | None) -> Incumbent:
    """A schedule at its score, if it is valid."""
    if schedule_mw is None:
        return Incumbent()
    schedule_mw = widened(schedule_mw, len(scenario.system.column_names)).round(DECIMALS)
    ledger = keep_ledger(scenario, schedule_mw)
    return Incumbent(schedule_mw, ledger.total_eur) if ledger.clean else Incumbent()


def own_hours(scenario: Scenario, schedule_mw: Floats, hour: Ints) -> Candidates:
    """These hours of a schedule, free to move while the hours beside them stay."""
    boxes, level_mwh = boxes_between(scenario, schedule_mw, hour), levels_of(scenario, schedule_mw)[hour]
    return Candidates(hour, boxes, level_mwh, schedule_mw[hour], np.full(len(hour), np.inf))


def other_hours(scenario: Scenario, guide_mw: Floats, hour: Ints, online: Bools, batteries_mw: Floats) -> Candidates:
    """Those of these commitments that can serve their hour beside these batteries, each in merit order.

    The levels are the guide's, and so are the hours that decide whether a unit starts or stops.
    """
    system, ran = scenario.system, guide_mw[:, scenario.system.unit_columns] > 0
    low_mw, high_mw, fits = sound_ranges(scenario, hour, online)
    if system.ramps_can_bind:
        starts = ~np.vstack([scenario.initial_hours > 0, ran])[hour]
        stops = ~np.vstack([ran, np.ones(ran.shape[1], np.bool_)])[hour + 1]
        high_mw = np.where(starts, np.minimum(high_mw, system.start_ramp_mw), high_mw)
        high_mw = np.where(stops, np.minimum(high_mw, system.stop_ramp_mw), high_mw)
    least_mw = scenario.net_demand_mw[hour] - batteries_mw.sum(axis=1)
    most_mw = scenario.most_generation_mw[hour] - batteries_mw.sum(axis=1)
    fits &= (high_mw.sum(axis=1) >= least_mw - SLACK_MW) & (low_mw.sum(axis=1) <= most_mw + SLACK_MW)
    boxes, hour = Boxes(low_mw, high_mw, least_mw, most_mw).take(np.flatnonzero(fits)), hour[fits]
    no_prices = np.zeros(len(system.units))
    units_mw = fill(scenario, boxes.least_mw, boxes.low_mw, boxes.high_mw, no_curves(online[fits]), no_prices)
    dispatch_mw = np.column_stack([units_mw, batteries_mw[fits]])
    return Candidates(hour, boxes, levels_of(scenario, guide_mw)[hour], dispatch_mw, np.full(len(hour), np.inf))


def battery_options_mw(scenario: Scenario, guide_mw: Floats, step: float) -> Floats:
    """By hour, option and battery: the guide's outputs, and those that leave one battery a step fuller or emptier.

    A step is a share of an hour at its power. It is in energy, so that steps in different hours cancel exactly.
    """
    system, level_mwh = scenario.system, levels_of(scenario, guide_mw)
    grid, own_mw = pack(system).grid, guide_mw[:, system.battery_columns]
    options_mw = np.repeat(own_mw[:, None], 1 + 2 * len(system.batteries), axis=1)
    for t, k in product(range(scenario.hours), range(len(system.batteries))):
        battery, after_mwh = system.batteries[k], level_after_mwh(grid, k, level_mwh[t, k], own_mw[t, k])
        step_mwh = step * min(max(battery.power_mw, battery.most_charge_mw), battery.energy_mwh)
        least_mw, most_mw = battery_range_mw(grid, k, 0.0)[0], battery_range_mw(grid, k, battery.energy_mwh)[1]
        for option, change_mwh in enumerate((-step_mwh, step_mwh), 1 + 2 * k):
            output_mw = output_between_mw(grid, k, level_mwh[t, k], after_mwh + change_mwh)
            options_mw[t, option, k] = np.clip(output_mw, least_mw, most_mw)
    return options_mw


def linked_day(scenario: Scenario, own: Candidates, budget: Budget) -> Floats | None:
    """A MIP picks one for each hour. Where ramps or levels do not allow its dispatch, it pays to move off that."""
    system = scenario.system
    if own.commitments.unserved_hours(scenario.hours):
        return None
    model, switching, chosen = choice_model(scenario, own.commitments)
    fleet = add_dispatch(model, scenario, switching, system.can_shift)
    model.pay(own.cost_eur * chosen.weight)
    model.pay(-fleet.cost_eur)
    dearest_eur = max(float(pack(system).grid["dearest_eur_per_mwh"][0]), 1.0)
    for output_mw, columns, detour in (
        (fleet.output_mw, system.unit_columns, _UNIT_DETOUR),
        (fleet.batteries.output_mw, system.battery_columns, _BATTERY_DETOUR / system.battery_column("efficiency")),
    ):
        if output_mw.shape[1]:
            above_mw, below_mw = (model.variables(name, np.inf, output_mw.shape) for name in ("above", "below"))
            model.add("detour", output_mw == chosen.value(own.dispatch_mw[:, columns]) + above_mw - below_mw)
            model.pay(detour * dearest_eur * (above_mw + below_mw))
    if system.can_shift:
        lacking_mw = model.variables("lacking", np.inf, fleet.batteries.room_mw.shape)
        counted_mw = battery_room_mw(system, own.dispatch_mw, own.level_mwh)
        model.add("room_counted_on", fleet.batteries.room_mw + lacking_mw >= chosen.value(counted_mw))
        model.pay(_BATTERY_DETOUR * dearest_eur * lacking_mw)
    result = optimise(model, budget.no_tighter_than(_GAP))
    return None if result.values is None else fleet.schedule_mw(result.values)
