"""Unit commitment solved by trying every commitment, with none of the package's MIP code."""

from itertools import product

import numpy as np
from scipy.optimize import linprog

from tests.support.rules import Outage


def switching_cost(day, online):
    """Start-up cost of a commitment, or infinity if it breaks a minimum time."""
    cost = 0.0
    for i, (unit, hours) in enumerate(zip(day.system.units, day.initial_hours, strict=True)):
        was_on, age = hours > 0, abs(hours)
        for t, on in enumerate(np.asarray(online)[:, i]):
            if not _available(day, t, i):
                if on:
                    return np.inf
            elif (on != was_on and age < (unit.min_up_h if was_on else unit.min_down_h)) or (
                unit.must_run and not on and (was_on or age >= unit.min_down_h)
            ):
                return np.inf
            if on and not was_on:
                steps = zip(unit.start_after_h or range(1, 99), unit.start_eur, strict=False)
                cost += max([eur for after_h, eur in steps if age >= after_h], default=unit.start_eur[0])
            was_on, age = on, age * (on == was_on) + 1
    return cost


def _available(day, t, i):
    return day.available is None or day.available[t, i]


def _outage(day, t, on, lost, p, ufls, one):
    units, others = day.system.units, [j for j in range(len(on)) if on[j] and j != lost]
    headroom = {j: units[j].p_max_mw * one - p[j] for j in others}
    inertia, gain = (
        sum(getattr(units[j], key) * units[j].rating_mva for j in others) for key in ("inertia_s", "gain_pu")
    )
    return Outage(
        day.system, others, day.demand_mw[t], inertia, gain, one, p[lost], sum(headroom.values()), ufls[lost], headroom
    )


def _dispatch_cost(day, plan, rule, price, ramps):
    """`plan` has (hour, who runs, which of the rule's alternatives each outage takes).

    A linear form is a weight for each variable (output, fuel and estimate), and last a constant.
    """
    system, count = day.system, len(day.system.units)
    forms = np.eye(3 * count * len(plan) + 1)
    one, variables = forms[-1], forms[:-1].reshape(len(plan), 3, count, -1)
    rows, cost = [], 0 * one
    for k, (t, on, taken) in enumerate(plan):
        p, fuel, ufls = variables[k]
        net_mw = day.demand_mw[t] - day.wind_mw[t] - day.solar_mw[t]
        most_mw = day.demand_mw[t] - (0 if day.must_take_mw is None else day.must_take_mw[t])
        rows += [sum(p) - net_mw * one, (most_mw if day.curtailment else net_mw) * one - sum(p)]
        for i, unit in enumerate(system.units):
            rows += [p[i] - unit.p_min_mw * on[i] * one, unit.p_max_mw * on[i] * one - p[i]]
            if ramps:
                rise = p[i] - (day.initial_mw[i] * one if k == 0 else variables[k - 1, 0, i])
                was_on = day.initial_hours[i] > 0 if k == 0 else plan[k - 1][1][i]
                up = (None if was_on else unit.start_ramp_mw) or unit.ramp_up_mw_per_h or 1e3
                down = (None if on[i] else unit.stop_ramp_mw) or unit.ramp_down_mw_per_h or 1e3
                rows += [up * one - rise, (down if _available(day, t, i) else 1e3) * one + rise]
            if not on[i]:
                continue
            outage = _outage(day, t, on, i, p, ufls, one)
            rows += [
                system.limits.rocof_hz_per_s * 2 * outage.inertia / system.nominal_hz * one - p[i],
                *rule(outage)[taken[i]],
            ]
            blocks, base = len(unit.block_eur_per_mwh), unit.no_load_eur_per_h
            edges = [0, *unit.break_mw, unit.p_max_mw] if unit.break_mw else np.linspace(0, unit.p_max_mw, blocks + 1)
            for block, marginal in enumerate(unit.block_eur_per_mwh):
                rows.append(fuel[i] - marginal * p[i] + (marginal * edges[block] - base) * one)
                base += marginal * (edges[block + 1] - edges[block])
            cost = cost + fuel[i] + price * unit.outages_per_year / 8760 * ufls[i]
    result = linprog(cost[:-1], -np.array(rows)[:, :-1], np.array(rows)[:, -1])
    return result.fun if result.status == 0 else np.inf


def brute_force_rule(day, rule, price=0.0, choices=None):
    """The least cost under one of `rules`. `choices(on)` may list the alternatives that are worth trying."""
    p_max_mw, options = day.system.p_max_mw, []
    count, zeros = len(p_max_mw), np.zeros((len(p_max_mw), 1))
    alternatives = len(rule(_outage(day, 0, [True] * count, 0, zeros, zeros, np.ones(1))))
    for t in range(day.hours):
        steps = {
            (t, on, taken)
            for on in product([False, True], repeat=count)
            if p_max_mw @ on >= day.net_demand_mw[t] and sum(on) != 1
            for taken in (choices(on) if choices else product(*(range(alternatives if runs else 1) for runs in on)))
        }
        priced = [(_dispatch_cost(day, [step], rule, price, ramps=False), step) for step in sorted(steps)]
        options.append([option for option in priced if option[0] < np.inf])
    plans = []
    for choice in product(*options):
        plan = [step for _, step in choice]
        starts = switching_cost(day, [on for _, on, _ in plan])
        plans.append((starts + sum(cost for cost, _ in choice), starts, plan))
    best = np.inf
    for floor, starts, plan in sorted(plans):
        if floor >= best - 1e-6 or floor == np.inf:
            break
        best = min(best, starts + _dispatch_cost(day, plan, rule, price, ramps=True))
    return best


def brute_force(day, hinge=lambda *_: (0, 0), price=0.0):
    """The corrective problem. `hinge(demand, survivors, inertia)` gives the estimate's threshold and slope."""

    def rule(o):
        threshold, slope = hinge(o.demand, o.survivors, 2 * o.inertia / day.system.nominal_hz)
        excess = slope * (o.p - threshold * o.one)
        return [[o.ufls - excess, o.reserve - o.p], [o.ufls - excess, o.reserve + excess - o.p]]

    def choices(on):
        """The largest units are the first whose outage needs credit."""
        p_max_mw = day.system.p_max_mw
        return [tuple((np.array(on) & (p_max_mw >= size)).astype(int)) for size in [*p_max_mw, np.inf]]

    return brute_force_rule(day, rule, price, choices)
