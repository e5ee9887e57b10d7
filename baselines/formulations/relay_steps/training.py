"""The events that the steps are fitted to: near good dispatches of training days, and near the model's own."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.constraints.storage import battery_state_mw, given_batteries
from fcuc_bench.baselines.formulations.guides import headroom_plan
from fcuc_bench.baselines.formulations.relay_steps.steps import Samples, Steps, features, fit_steps
from fcuc_bench.baselines.formulations.standard import NO_RESERVE
from fcuc_bench.baselines.oracles.racing import Annealer, Candidates, other_hours
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.annealing import Cooling
from fcuc_bench.baselines.solver.dispatch.rule_lp import dispatch_by_rule
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Model, as_expr
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.neighbourhood import neighbours
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import battery_room_mw, charged_mw

_PRICE_FACTORS = 1, 3, 10
_NEIGHBOURS = 3
_COOLING = Cooling(40, 0.02)
# Each dispatch is tried as it is, and shaken by these shares of the units' ranges.
_FIRST_SHAKES, _LATER_SHAKES = (0, 0.03, 0.1, 0.1, 0.3), (0, 0.02)
_ROUNDS = 2


def train_steps(system: System, days: Sequence[Scenario], note: str) -> Steps:
    """`days` are under the relays."""
    rng = np.random.default_rng(0)
    tried = [(day, own) for k, day in enumerate(days) if (own := _good_hours(day, k, rng))]
    if not tried:
        raise InputError(f"relay-steps cannot be fitted to {system.name}: no training day has a valid schedule.")
    parts = [_samples(day, own, own.dispatch_mw, _FIRST_SHAKES, rng) for day, own in tried]
    steps = fit_steps(system, _joined(parts), None)
    for _ in range(_ROUNDS):
        parts += [_samples(day, own, _own_choice(day, own, steps), _LATER_SHAKES, rng) for day, own in tried]
        steps = fit_steps(system, _joined(parts), steps)
    return dataclasses.replace(steps, note=note)


def _good_hours(day: Scenario, turn: int, rng: np.random.Generator) -> Candidates | None:
    """A MIP's commitments and a few near them, each annealed a little."""
    budget = Settings().start_budget()
    if (
        plan_mw := headroom_plan(day, _PRICE_FACTORS[turn % len(_PRICE_FACTORS)], budget.no_tighter_than(0.01))
    ) is None:
        return None
    ran = plan_mw[:, day.system.unit_columns] > 0
    sets = [np.vstack([ran[t], rng.permutation(neighbours(ran, t))]) for t in range(day.hours)]
    hour = np.arange(day.hours).repeat(list(map(len, sets)))
    own = other_hours(day, plan_mw, hour, np.vstack(sets), plan_mw[hour, day.system.battery_columns])
    own = own.take(np.flatnonzero(own.commitments.rank(np.arange(len(own.hour), dtype=np.float64)) <= _NEIGHBOURS))
    Annealer(day, rng, 1.0).improve(own, np.arange(len(own.hour)), _COOLING, budget)
    return own


def _own_choice(day: Scenario, own: Candidates, steps: Steps) -> Floats:
    """The model's dispatch of the same hours, which shows where it is too bold."""
    problem = Problem(day, steps.method.formulation(day, Settings()))
    dispatch_mw, batteries_mw = own.dispatch_mw.copy(), _batteries_mw(day.system, own.dispatch_mw, own.level_mwh)
    dispatch_mw[:, day.system.unit_columns] = dispatch_by_rule(problem, own.hour, own.boxes, batteries_mw)
    return dispatch_mw


def _samples(
    day: Scenario, own: Candidates, dispatch_mw: Floats, shakes: Sequence[float], rng: np.random.Generator
) -> Samples:
    system, rows = day.system, np.arange(len(own.hour)).repeat(len(shakes))
    own, dispatch_mw = own.take(rows), dispatch_mw[rows]
    range_mw, units = own.boxes.high_mw - own.boxes.low_mw, system.unit_columns
    noise_mw = rng.normal(size=range_mw.shape) * np.resize(shakes, len(rows))[:, None] * range_mw
    total_mw = dispatch_mw[:, units].sum(axis=1).clip(own.boxes.least_mw, own.boxes.most_mw)
    same_total = own.boxes._replace(least_mw=total_mw, most_mw=total_mw)
    dispatch_mw[:, units] = same_total.nearest(dispatch_mw[:, units] + noise_mw)
    hour, demand_mw = as_rule_sees(day, own.hour, dispatch_mw, own.level_mwh), day.demand_mw[own.hour]
    seen = features(hour)
    loss_mw, shed_mw = (
        hour.events.loss_mw.constant,
        charged_mw(system, dispatch_mw, day.series_mw[own.hour], own.level_mwh),
    )
    has_inertia = hour.events.inertia_mw_s_per_hz.constant > 0
    row, event = np.nonzero((loss_mw > 0) & has_inertia & (demand_mw > 0)[:, None])
    return Samples(event, seen[row, event], loss_mw[row, event], shed_mw[row, event] / demand_mw[row])


def as_rule_sees(day: Scenario, hour: Ints, dispatch_mw: Floats, level_mwh: Floats) -> Hour:
    """With numbers in the place of its variables."""
    system, units_mw = day.system, dispatch_mw[:, day.system.unit_columns]
    batteries = given_batteries(_batteries_mw(system, dispatch_mw, level_mwh))
    fleet = Fleet(as_expr(units_mw > 0), as_expr(units_mw), as_expr(0.0), hour, batteries)
    return Hour(Problem(day, NO_RESERVE), Model(), fleet, slice(None), None)


def _batteries_mw(system: System, dispatch_mw: Floats, level_mwh: Floats) -> Floats:
    return battery_state_mw(dispatch_mw[:, system.battery_columns], battery_room_mw(system, dispatch_mw, level_mwh))


def _joined(parts: list[Samples]) -> Samples:
    return Samples._make(map(np.concatenate, zip(*parts, strict=True)))
