"""Unit commitment solved by trying every commitment, with none of the package's MIP code.

A "rule" is one of `rules.py`, which also explains linear forms. Each plan's dispatch is a linear program.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from tests.support.rules import Outage

_NO_LIMIT_MW = 1e3


class _Step(NamedTuple):
    """One hour of a plan: which units run, and which of the rule's alternatives each one's outage takes."""

    hour: int
    online: tuple
    alternatives: tuple


def brute_force(day, hinge=lambda *_: (0, 0), price=0.0):
    """Return the optimum of the corrective problem, which with the default hinge is static reserve.

    `hinge(demand_mw, survivors, inertia_mw_s_per_hz)` gives the threshold and the slope of the estimate of UFLS.
    """

    def rule(outage):
        threshold_mw, slope = hinge(outage.demand, outage.survivors, 2 * outage.inertia / day.system.nominal_hz)
        excess = slope * (outage.p - threshold_mw * outage.one)
        by_reserve_alone = [outage.ufls - excess, outage.reserve - outage.p]
        with_estimate = [outage.ufls - excess, outage.reserve + excess - outage.p]
        return [by_reserve_alone, with_estimate]

    def choices(online):
        """The largest units are the first whose outage needs the estimate."""
        p_max_mw = day.system.p_max_mw
        return [tuple((np.array(online) & (p_max_mw >= size_mw)).astype(int)) for size_mw in [*p_max_mw, np.inf]]

    return brute_force_rule(day, rule, price, choices)


def brute_force_rule(day, rule, price=0.0, choices=None):
    """Return the least cost under a rule, or infinity. `choices(online)` may list the alternatives worth trying."""
    plans = []
    for priced_steps in product(*(_feasible_steps(day, t, rule, price, choices) for t in range(day.hours))):
        plan = [step for _, step in priced_steps]
        starts_eur = switching_cost(day, [step.online for step in plan])
        without_ramps_eur = starts_eur + sum(cost_eur for cost_eur, _ in priced_steps)
        plans.append((without_ramps_eur, starts_eur, plan))
    best_eur = np.inf
    for without_ramps_eur, starts_eur, plan in sorted(plans):
        if without_ramps_eur >= best_eur - 1e-6 or without_ramps_eur == np.inf:
            break
        best_eur = min(best_eur, starts_eur + _dispatch_cost(day, plan, rule, price, ramps=True))
    return best_eur


def switching_cost(day, online):
    """Return the start-up cost of commitments, (hours, units), or infinity if they break a rule on when a unit runs."""
    cost_eur = 0.0
    for i, (unit, initial_h) in enumerate(zip(day.system.units, day.initial_hours, strict=True)):
        was_on = initial_h > 0
        in_state_h = abs(initial_h)
        for t, on in enumerate(np.asarray(online)[:, i]):
            if _available(day, t, i):
                switches_early = on != was_on and in_state_h < (unit.min_up_h if was_on else unit.min_down_h)
                must_run = unit.must_run and (was_on or in_state_h >= unit.min_down_h)
                if switches_early or (must_run and not on):
                    return np.inf
            elif on:
                return np.inf
            if on and not was_on:
                tiers = zip(unit.start_after_h or range(1, 99), unit.start_eur, strict=False)
                cost_eur += max([eur for after_h, eur in tiers if in_state_h >= after_h], default=unit.start_eur[0])
            in_state_h = in_state_h + 1 if on == was_on else 1
            was_on = on
    return cost_eur


def _available(day, t, i):
    return day.available is None or day.available[t, i]


def _feasible_steps(day, t, rule, price, choices):
    """Return (cost with no ramps, step) for every way to serve hour t."""
    p_max_mw = day.system.p_max_mw
    zeros = np.zeros((len(p_max_mw), 1))
    alternative_count = len(rule(_outage(day, 0, [True] * len(p_max_mw), 0, zeros, zeros, np.ones(1))))
    steps = set()
    for online in product([False, True], repeat=len(p_max_mw)):
        if p_max_mw @ online >= day.net_demand_mw[t] and sum(online) != 1:
            every_choice = product(*(range(alternative_count if on else 1) for on in online))
            steps |= {_Step(t, online, choice) for choice in (choices(online) if choices else every_choice)}
    priced_steps = [(_dispatch_cost(day, [step], rule, price, ramps=False), step) for step in sorted(steps)]
    return [(cost_eur, step) for cost_eur, step in priced_steps if cost_eur < np.inf]


def _outage(day, t, online, lost, output, ufls, one):
    """Return the loss of a unit in hour t. `output` and `ufls` have a linear form for each unit."""
    units = day.system.units
    survivors = [j for j in range(len(online)) if online[j] and j != lost]
    headroom = {j: units[j].p_max_mw * one - output[j] for j in survivors}
    return Outage(
        system=day.system,
        survivors=survivors,
        demand=day.demand_mw[t],
        inertia=sum(units[j].inertia_s * units[j].rating_mva for j in survivors),
        gain=sum(units[j].gain_pu * units[j].rating_mva for j in survivors),
        one=one,
        p=output[lost],
        reserve=sum(headroom.values()),
        ufls=ufls[lost],
        headroom=headroom,
    )


def _dispatch_cost(day, plan, rule, price, ramps):
    """Return the least cost of fuel and UFLS over a plan's steps, or infinity. With `ramps`, the plan is the whole day.

    The variables are each unit's output, fuel cost and estimate in each step. No constraint may be negative.
    """
    system = day.system
    forms = np.eye(3 * len(system.units) * len(plan) + 1)
    one = forms[-1]
    variables = forms[:-1].reshape(len(plan), 3, len(system.units), -1)
    constraints = []
    cost = 0 * one
    last_output = np.outer(day.initial_mw, one)
    last_online = np.asarray(day.initial_hours) > 0
    for (t, online, alternatives), (output, fuel, ufls) in zip(plan, variables, strict=True):
        net_mw = day.demand_mw[t] - day.wind_mw[t] - day.solar_mw[t]
        most_mw = day.demand_mw[t] - (0 if day.must_take_mw is None else day.must_take_mw[t])
        constraints += [sum(output) - net_mw * one, (most_mw if day.curtailment else net_mw) * one - sum(output)]
        for i, unit in enumerate(system.units):
            constraints += [output[i] - unit.p_min_mw * online[i] * one, unit.p_max_mw * online[i] * one - output[i]]
            if ramps:
                rise = output[i] - last_output[i]
                up_mw = (None if last_online[i] else unit.start_ramp_mw) or unit.ramp_up_mw_per_h or _NO_LIMIT_MW
                down_mw = (None if online[i] else unit.stop_ramp_mw) or unit.ramp_down_mw_per_h or _NO_LIMIT_MW
                constraints += [up_mw * one - rise, (down_mw if _available(day, t, i) else _NO_LIMIT_MW) * one + rise]
            if online[i]:
                outage = _outage(day, t, online, i, output, ufls, one)
                rocof_cap_mw = system.limits.rocof_hz_per_s * 2 * outage.inertia / system.nominal_hz
                constraints += [rocof_cap_mw * one - output[i], *rule(outage)[alternatives[i]]]
                constraints += [fuel[i] - line for line in _cost_lines(unit, output[i], one)]
                cost = cost + fuel[i] + price * unit.outages_per_year / 8760 * ufls[i]
        last_output = output
        last_online = online
    matrix = np.array(constraints)
    result = linprog(cost[:-1], -matrix[:, :-1], matrix[:, -1])
    return result.fun if result.status == 0 else np.inf


def _cost_lines(unit, output, one):
    """Yield a linear form for each block of a running unit's cost. The cost is the highest of them."""
    block_count = len(unit.block_eur_per_mwh)
    edges_mw = [0, *unit.break_mw, unit.p_max_mw] if unit.break_mw else np.linspace(0, unit.p_max_mw, block_count + 1)
    at_edge_eur = unit.no_load_eur_per_h
    for block, eur_per_mwh in enumerate(unit.block_eur_per_mwh):
        yield at_edge_eur * one + eur_per_mwh * (output - edges_mw[block] * one)
        at_edge_eur += eur_per_mwh * (edges_mw[block + 1] - edges_mw[block])
