"""The corrective problem solved by trying every commitment, with none of the package's MIP code."""

from itertools import product

import numpy as np
from scipy.optimize import linprog


def switching_cost(day, online):
    """Start-up cost of a commitment, or infinity if it breaks a minimum time."""
    cost = 0.0
    for unit, hours, states in zip(day.system.units, day.initial_hours, np.transpose(online), strict=True):
        was_on, age = hours > 0, abs(hours)
        for on in states:
            if on != was_on:
                if age < (unit.min_up_h if was_on else unit.min_down_h):
                    return np.inf
                cost += unit.start_eur[min(age, len(unit.start_eur)) - 1] if on else 0
                was_on, age = on, 0
            age += 1
    return cost


def _dispatch_cost(day, plan, hinge, price, ramps):
    """`plan` has (hour, who runs, whose outage takes credit). Variables: output, fuel and estimate."""
    system, count = day.system, len(day.system.units)
    ids = np.arange(3 * count * len(plan)).reshape(len(plan), 3, count)
    rows, limits, cost, bounds = [], [], np.zeros(ids.size), [(0, None)] * ids.size

    def at_most(limit, *terms):
        row = np.zeros(ids.size)
        for weight, variables in terms:
            row[variables] += weight
        rows.append(row)
        limits.append(limit)

    for k, (t, on, credited) in enumerate(plan):
        p, fuel, estimate = ids[k]
        net_mw = day.demand_mw[t] - day.wind_mw[t] - day.solar_mw[t]
        at_most(-net_mw, (-1, p))
        at_most(day.demand_mw[t] if day.curtailment else net_mw, (1, p))
        for i, unit in enumerate(system.units):
            bounds[p[i]] = (unit.p_min_mw * on[i], unit.p_max_mw * on[i])
            if ramps:
                last = (day.initial_mw[i], []) if k == 0 else (0, ids[k - 1, 0, i])
                at_most((unit.ramp_up_mw_per_h or 1e3) + last[0], (1, p[i]), (-1, last[1]))
                at_most((unit.ramp_down_mw_per_h or 1e3) - last[0], (-1, p[i]), (1, last[1]))
            if not on[i]:
                continue
            others = [j for j in range(count) if on[j] and j != i]
            inertia = (
                sum(2 * system.units[j].inertia_s * system.units[j].rating_mva for j in others) / system.nominal_hz
            )
            at_most(system.limits.rocof_hz_per_s * inertia, (1, p[i]))
            width, base = unit.p_max_mw / len(unit.block_eur_per_mwh), unit.no_load_eur_per_h
            for block, marginal in enumerate(unit.block_eur_per_mwh):
                at_most(marginal * block * width - base, (marginal, p[i]), (-1, fuel[i]))
                base += marginal * width
            threshold, slope = hinge(t, others, max(inertia, 1e-9))
            at_most(slope * threshold, (slope, p[i]), (-1, estimate[i]))
            credit = slope * credited[i]
            at_most(system.p_max_mw[others].sum() - credit * threshold, (1, p), (-credit, p[i]))
            cost[fuel[i]], cost[estimate[i]] = 1, price * unit.outages_per_year / 8760
    result = linprog(cost, np.array(rows), limits, bounds=bounds)
    return result.fun if result.status == 0 else np.inf


def brute_force(day, hinge=lambda *_: (0, 0), price=0.0):
    """`hinge(hour, survivors, inertia)` gives the estimate's threshold and slope."""
    p_max_mw, options = day.system.p_max_mw, []
    for t in range(day.hours):
        # The largest units are the first whose outage needs credit.
        steps = {
            (t, on, tuple(np.array(on) & (p_max_mw >= size)))
            for on in product([False, True], repeat=len(p_max_mw))
            for size in [*p_max_mw, np.inf]
            if p_max_mw @ on >= day.net_demand_mw[t]
        }
        priced = [(_dispatch_cost(day, [step], hinge, price, ramps=False), step) for step in sorted(steps)]
        options.append([option for option in priced if option[0] < np.inf])
    plans = []
    for choice in product(*options):
        plan = [step for _, step in choice]
        starts = switching_cost(day, [on for _, on, _ in plan])
        plans.append((starts + sum(cost for cost, _ in choice), starts, plan))
    best = np.inf
    for floor, starts, plan in sorted(plans):
        if floor >= best - 1e-6:
            break
        best = min(best, starts + _dispatch_cost(day, plan, hinge, price, ramps=True))
    return best
