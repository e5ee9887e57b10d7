"""Constraints on when units run: switching logic, minimum up and down times, and start-up costs.

Arrays are (hours, units). In the equations, u, v and w are 1 if a unit is on, starts or stops. A scenario's
`initial_hours` is how long each unit has been on (positive) or off (negative) before the first hour.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.baselines.solver.milp.model import Expr, Model
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario

_MAX_REBATES = 50_000_000


class Switching(NamedTuple):
    """The variables u, v and w, by hour and unit."""

    on: Expr
    start: Expr
    stop: Expr


def add_commitment(model: Model, scenario: Scenario) -> Switching:
    """Add the variables u, v and w, every constraint on them alone, and the start-up costs.

    Units that must run are held on, and those out of service off. A system that has no other inertia keeps a unit on.
    """
    switching = add_switching_variables(model, scenario)
    add_switching_logic(model, scenario, switching)
    add_minimum_up_time_constraints(model, scenario, switching)
    add_minimum_down_time_constraints(model, scenario, switching)
    model.add("held", switching.on == scenario.held_on, where=scenario.held_on | ~scenario.in_service)
    if scenario.system.needs_machine:
        model.add("some_inertia", switching.on.sum(1) >= 1, where=scenario.demand_mw > 0)
    add_start_up_costs(model, scenario, switching)
    return switching


def add_switching_variables(model: Model, scenario: Scenario) -> Switching:
    """Add u, v and w. Only u is an integer, since the constraints then leave v and w no fractional values."""
    shape = (scenario.hours, len(scenario.system.units))
    return Switching(
        on=model.variables("on", 1, shape, integer=True),
        start=model.variables("start", 1, shape),
        stop=model.variables("stop", 1, shape),
    )


def add_switching_logic(model: Model, scenario: Scenario, switching: Switching) -> None:
    """Add u[t] - u[t-1] = v[t] - w[t], where u[-1] is the initial state."""
    on, start, stop = switching
    initially_on = np.outer(np.arange(scenario.hours) == 0, scenario.initial_hours > 0)
    model.add("switching", on - on.earlier(1) - initially_on == start - stop)


def add_minimum_up_time_constraints(model: Model, scenario: Scenario, switching: Switching) -> None:
    """Add sum(v over the last min_up_h hours) <= u[t].

    An outage ends a run however short it was, so the sum reaches back no further than the last hour out of service.
    """
    hour = np.arange(scenario.hours)[:, None]
    last_outage = np.maximum.accumulate(np.where(scenario.in_service, -np.inf, hour))
    window_h = np.minimum(scenario.system.column("min_up_h"), (hour - last_outage).clip(1))
    model.add("min_up", _count_in_window(switching.start, scenario.initial_hours, window_h) <= switching.on)


def add_minimum_down_time_constraints(model: Model, scenario: Scenario, switching: Switching) -> None:
    """Add sum(w over the last min_down_h hours) <= 1 - u[t]."""
    window_h = scenario.system.column("min_down_h")
    model.add("min_down", _count_in_window(switching.stop, -scenario.initial_hours, window_h) <= 1 - switching.on)


def _count_in_window(switches: Expr, initial_age_h: Ints, window_h: Floats) -> Expr:
    """Return the number of starts (or stops) in the `window_h` hours that end with each hour.

    A unit whose `initial_age_h` is positive switched that long before the first hour, and that switch counts too.
    """
    hours = switches.shape[0]
    lags = np.arange(min(int(window_h.max()), hours))
    initial_switch = (initial_age_h > 0) & (initial_age_h + np.arange(hours)[:, None] < window_h)
    window_h = np.broadcast_to(window_h, switches.shape)[:, None]
    return (switches.earlier(lags) * (lags[:, None] < window_h)).sum(1) + initial_switch


def add_start_up_costs(model: Model, scenario: Scenario, switching: Switching) -> None:
    """Add start-up costs that rise with the time off: the cold price, less a rebate for a recent stop.

    The variable m[t, a] matches the start in hour t with the stop a hours before. Each is matched at most once:

        cost = cold price * v[t] - sum over a of rebate[t, a] * m[t, a]
        sum over a of m[t, a] <= v[t]
        sum over a of m[t + a, a] <= w[t]
    """
    rebate_eur = warm_start_rebates_eur(scenario)
    cold_start_eur = [unit.start_eur[-1] for unit in scenario.system.units]
    match = model.variables("warm", rebate_eur > 0, rebate_eur.shape)
    model.add_cost(cold_start_eur * switching.start - (rebate_eur * match).sum(1))
    model.add("warm_start", match.sum(1) <= switching.start)

    lags = np.arange(rebate_eur.shape[1])
    restart_hour = np.arange(scenario.hours)[:, None] + lags + 1
    within_day = (restart_hour < scenario.hours)[..., None]
    matches_by_stop = match[restart_hour.clip(max=scenario.hours - 1), lags] * within_day
    model.add("warm_stop", matches_by_stop.sum(1) <= switching.stop)


def warm_start_rebates_eur(scenario: Scenario) -> Floats:
    """Return what a start saves on the cold price: [t, k, i] is for unit i's start in hour t, k + 1 hours after a stop.

    It is 0 where no such start is possible. A stop before the day is listed as if it were in hour -1, but earns the
    rebate of its true age.
    """
    units = scenario.system.units
    longest_lag_h = min(max(unit.start_steps_h[-1] for unit in units), scenario.hours)
    if scenario.hours * longest_lag_h * len(units) > _MAX_REBATES:
        raise InputError(
            f"{scenario.name}: start costs that step over {longest_lag_h:,} hours need a shorter scenario."
        )
    hour = np.arange(scenario.hours)[:, None, None]
    lag_h = np.arange(1, longest_lag_h + 1)[:, None]
    since_initial_stop_h = np.where(scenario.initial_hours < 0, hour - scenario.initial_hours, 0)
    time_off_h = np.where(lag_h <= hour, lag_h, since_initial_stop_h * (lag_h == hour + 1))
    rebate_eur = np.zeros(time_off_h.shape)
    for i, unit in enumerate(units):
        step = (np.searchsorted(unit.start_steps_h, time_off_h[..., i], side="right") - 1).clip(0)
        may_start = time_off_h[..., i] >= unit.min_down_h
        rebate_eur[..., i] = (unit.start_eur[-1] - np.take(unit.start_eur, step)) * may_start
    return rebate_eur
