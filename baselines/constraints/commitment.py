"""Rows for on and off: switching logic, minimum times and start-up cost."""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario

_MAX_REBATES = 50_000_000


class Switching(NamedTuple):
    """The paper's u, v and w by hour and unit."""

    on: Expr
    start: Expr
    stop: Expr


def add_commitment(model: Model, scenario: Scenario) -> Switching:
    switching = switching_variables(model, scenario)
    switching_logic(model, scenario, switching)
    minimum_up_time(model, scenario, switching)
    minimum_down_time(model, scenario, switching)
    model.add("held", switching.on == scenario.held_on, where=scenario.held_on | ~scenario.in_service)
    if scenario.system.needs_machine:
        model.add("some_inertia", switching.on.sum(1) >= 1, where=scenario.demand_mw > 0)
    start_up_cost(model, scenario, switching)
    return switching


def switching_variables(model: Model, scenario: Scenario) -> Switching:
    shape = scenario.hours, len(scenario.system.units)
    return Switching(*(model.variables(part, 1, shape, integer=part == "on") for part in Switching._fields))


def switching_logic(model: Model, scenario: Scenario, switching: Switching) -> None:
    on, start, stop = switching
    initially = np.outer(np.arange(scenario.hours) == 0, scenario.initial_hours > 0)
    model.add("switching", on - on.earlier(1) - initially == start - stop)


def minimum_up_time(model: Model, scenario: Scenario, switching: Switching) -> None:
    """An hour out of service ends a run, however young."""
    hour = np.arange(scenario.hours)[:, None]
    last_out = np.maximum.accumulate(np.where(scenario.in_service, -np.inf, hour))
    minimum_h = np.minimum(scenario.system.column("min_up_h"), (hour - last_out).clip(1))
    model.add("min_up", _recent(switching.start, scenario.initial_hours, minimum_h) <= switching.on)


def minimum_down_time(model: Model, scenario: Scenario, switching: Switching) -> None:
    minimum_h = scenario.system.column("min_down_h")
    model.add("min_down", _recent(switching.stop, -scenario.initial_hours, minimum_h) <= 1 - switching.on)


def _recent(events: Expr, initial_age_h: Ints, window_h: Floats) -> Expr:
    """How many events lie in the window that ends at each hour, counting the one before the first hour."""
    hours = events.shape[0]
    lags = np.arange(min(int(window_h.max()), hours))
    before = (initial_age_h > 0) & (initial_age_h + np.arange(hours)[:, None] < window_h)
    window_h = np.broadcast_to(window_h, events.shape)[:, None]
    return (events.earlier(lags) * (lags[:, None] < window_h)).sum(1) + before


def rebates_eur(scenario: Scenario) -> Floats:
    """What a start saves on the cold price, by hour, hours back to its stop (from 1) and unit; 0 where it cannot be.

    A stop before the first hour is counted as just before it, but earns what its true age does.
    """
    units, hour = scenario.system.units, np.arange(scenario.hours)[:, None, None]
    back = np.arange(1, min(max(unit.start_steps_h[-1] for unit in units), scenario.hours) + 1)[:, None]
    if scenario.hours * len(back) * len(units) > _MAX_REBATES:
        raise InputError(f"{scenario.name}: start costs that step over {len(back):,} hours need a shorter scenario.")
    initial_h = np.where(scenario.initial_hours < 0, hour - scenario.initial_hours, 0)
    age_h = np.where(back <= hour, back, initial_h * (back == hour + 1))
    saving_eur = np.zeros(age_h.shape)
    for i, unit in enumerate(units):
        step = (np.searchsorted(unit.start_steps_h, age_h[..., i], side="right") - 1).clip(0)
        saving_eur[..., i] = (unit.start_eur[-1] - np.take(unit.start_eur, step)) * (age_h[..., i] >= unit.min_down_h)
    return saving_eur


def start_up_cost(model: Model, scenario: Scenario, switching: Switching) -> None:
    """Each start pays the cold price, less a rebate if it is matched with a recent stop."""
    rebate_eur = rebates_eur(scenario)
    match, ages = model.variables("warm", rebate_eur > 0, rebate_eur.shape), np.arange(rebate_eur.shape[1])
    model.pay([unit.start_eur[-1] for unit in scenario.system.units] * switching.start - (rebate_eur * match).sum(1))
    model.add("warm_start", match.sum(1) <= switching.start)
    restart_at = np.arange(scenario.hours)[:, None] + ages + 1
    of_each_stop = match[restart_at.clip(max=scenario.hours - 1), ages] * (restart_at < scenario.hours)[..., None]
    model.add("warm_stop", of_each_stop.sum(1) <= switching.stop)
