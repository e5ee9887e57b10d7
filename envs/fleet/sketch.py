"""A quick estimate of what a commitment would cost in each span, and an exact check of the coming hour.

A simulation of every candidate would make a step many times slower. So the critical loss is estimated from sums over
the survivors, as prompt + sqrt(inertia x strength). A unit's part in both fades with its headroom.
"""

import math
from typing import NamedTuple

import numpy as np

from fcuc_bench.devices.unit import (
    hours_held,
    most_fall_mw,
    most_rise_mw,
    rocof_cap_mw,
    running_cost_eur,
    start_cost_eur,
)
from fcuc_bench.envs.fleet import situation as of
from fcuc_bench.envs.fleet.situation import Situation
from fcuc_bench.envs.secure import shortfall_mw
from fcuc_bench.kernels.dispatch import output_range
from fcuc_bench.kernels.hour import PENALTY_EUR
from fcuc_bench.kernels.lanes import WIDTH, any_above, if_above, larger, load, root, smaller, splat, store
from fcuc_bench.support.arrays import Floats, Ints
from fcuc_bench.support.jit import inlined, kernel

# Rows of a sketch, by span. COST includes UFLS. ROOM_UP and ROOM_DOWN are negative where the load is out of reach.
ROWS = 5
COST, UFLS, ROOM_UP, ROOM_DOWN, SCALARS = range(ROWS)
# Entries of its row SCALARS. The first three are what `shortfall_mw` takes.
LOW, HIGH, EXCESS, SHORTFALL, LATER, START, RISK, STUCK = range(WIDTH)
# The share of the load's relief at the sustained limit that is there in time for the first swing.
_RELIEF_IN_TIME = 0.85
# A governor is free with this many times the headroom that its share of a critical loss would take.
_AMPLE = 1.8


class Scratch(NamedTuple):
    """By unit, or by unit and span. `online` lists the units that run."""

    online: Ints
    low_mw: Floats
    high_mw: Floats
    kink_mw: Floats
    output_mw: Floats
    top_mw: Floats
    strength: Floats
    prompt_mw: Floats


@kernel
def new_scratch(count: int) -> Scratch:
    flat, wide = np.empty((3, count)), np.empty((4, count, WIDTH))
    return Scratch(np.empty(count, np.int64), flat[0], flat[1], flat[2], wide[0], wide[1], wide[2], wide[3])


@inlined
def sketch(s: Situation, on: Floats, scratch: Scratch, out: Floats) -> None:
    units, traits, g, online = s.units, s.plant.traits, s.grid[0], scratch.online
    out[SCALARS, EXCESS] = output_range(units, s.grid, on, s.last_mw, scratch.low_mw, scratch.high_mw)
    count, inertia, strength, prompt_mw, start_eur = 0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(units)):
        if on[i]:
            online[count], count = i, count + 1
            inertia, strength = inertia + units[i].inertia_mw_s_per_hz, strength + traits[i].strength
            prompt_mw += traits[i].prompt_mw
            start_eur += start_cost_eur(units[i], -s.status[i]) if s.status[i] < 0 else 0.0
    relief_mw = g.damping_per_hz * g.steady_drop_hz * s.now[of.DEMAND]
    fast_mw, lasting_mw = s.now[of.FAST_ROOM] + _RELIEF_IN_TIME * relief_mw, s.now[of.LASTING_ROOM] + relief_mw
    first, low_mw, high_mw, cost_eur = load(s.spans, of.IS_FIRST), splat(0.0), splat(0.0), splat(0.0)
    out[SCALARS, LOW] = out[SCALARS, HIGH] = 0.0
    for k in range(count):
        i = online[k]
        unit, serving, low, high = units[i], load(s.serving, i), scratch.low_mw[i], scratch.high_mw[i]
        later_mw = max(min(unit.p_max_mw, rocof_cap_mw(s.grid, unit, inertia)), unit.p_min_mw)
        least_eur = running_cost_eur(unit, low) if low > unit.p_min_mw else traits[i].least_eur
        store(scratch.output_mw, i, serving * if_above(first, 0.0, low, unit.p_min_mw))
        store(scratch.top_mw, i, serving * if_above(first, 0.0, high, later_mw))
        low_mw, high_mw = low_mw + load(scratch.output_mw, i), high_mw + load(scratch.top_mw, i)
        cost_eur = cost_eur + serving * if_above(first, 0.0, least_eur, traits[i].least_eur)
        others = (inertia + g.store_inertia - unit.inertia_mw_s_per_hz) * (strength - traits[i].strength)
        scratch.kink_mw[i] = math.sqrt(max(others, 0.0)) + prompt_mw - traits[i].prompt_mw + fast_mw
        out[SCALARS, LOW] += low
        out[SCALARS, HIGH] += high
    rest_mw = load(s.spans, of.LOAD) - low_mw
    store(out, ROOM_DOWN, rest_mw)
    store(out, ROOM_UP, high_mw - load(s.spans, of.LOAD))
    cost_eur = cost_eur + larger(rest_mw, 0.0 - load(s.spans, of.SURPLUS_USED)) * if_above(
        rest_mw, 0.0, 0.0, load(s.spans, of.SURPLUS_PRICE)
    )
    for piece in s.plant.pieces:
        i = piece.unit
        if not on[i]:
            continue
        end_mw = piece.end_mw if piece.above else min(piece.end_mw, scratch.kink_mw[i])
        output_mw = load(scratch.output_mw, i)
        taken_mw = larger(smaller(smaller(load(scratch.top_mw, i), end_mw) - output_mw, rest_mw), 0.0)
        store(scratch.output_mw, i, output_mw + taken_mw)
        cost_eur, rest_mw = cost_eur + taken_mw * piece.eur_per_mwh, rest_mw - taken_mw
        if not any_above(rest_mw, 0.0):
            break
    _price_ufls(s, scratch, count, inertia + g.store_inertia, strength, fast_mw, lasting_mw, out)
    store(out, COST, cost_eur + larger(rest_mw, 0.0) * load(s.spans, of.SHORT_PRICE) + load(out, UFLS))
    out[SCALARS, START], out[SCALARS, SHORTFALL] = start_eur, shortfall_mw(out[SCALARS], s.now)
    up_mw, down_mw = out[SCALARS, HIGH] - s.now[of.EXPECTED_LEAST], s.now[of.EXPECTED_MOST] - out[SCALARS, LOW]
    out[SCALARS, RISK] = _risk_eur(g.fixed_penalty_eur, up_mw, s.now[of.LEAST_STD])
    out[SCALARS, RISK] += _risk_eur(g.fixed_penalty_eur, down_mw, s.now[of.MOST_STD])
    out[SCALARS, LATER], out[SCALARS, STUCK] = _later_mw(s, on, scratch) if s.plant.summary[0].memory_h else (0.0, 0.0)


@inlined
def _price_ufls(
    s: Situation,
    scratch: Scratch,
    count: int,
    inertia: float,
    free_strength: float,
    fast_mw: float,
    lasting_mw: float,
    out: Floats,
) -> None:
    """No outage is ridden through beyond the survivors' headroom."""
    strength, prompt_mw, headroom_mw, ufls_eur = splat(0.0), splat(fast_mw), splat(lasting_mw), splat(0.0)
    mw_a_strength = _AMPLE * math.sqrt(inertia / max(free_strength, 1e-12))
    for k in range(count):
        i = scratch.online[k]
        own, own_mw = s.plant.traits[i], load(s.serving, i) * s.units[i].p_max_mw - load(scratch.output_mw, i)
        share = smaller(larger(own_mw - own.prompt_mw, 0.0) * (1 / max(own.strength * mw_a_strength, 1e-12)), 1.0)
        store(scratch.strength, i, share * (2.0 - share) * own.strength)
        store(scratch.prompt_mw, i, smaller(own_mw, own.prompt_mw))
        store(scratch.top_mw, i, own_mw)
        strength, prompt_mw = strength + load(scratch.strength, i), prompt_mw + load(scratch.prompt_mw, i)
        headroom_mw = headroom_mw + own_mw
    for k in range(count):
        i = scratch.online[k]
        others = larger((strength - load(scratch.strength, i)) * (inertia - s.units[i].inertia_mw_s_per_hz), 0.0)
        critical_mw = smaller(
            root(others) + prompt_mw - load(scratch.prompt_mw, i), headroom_mw - load(scratch.top_mw, i)
        )
        ufls_eur = ufls_eur + larger(load(scratch.output_mw, i) - critical_mw, 0.0) * s.units[i].ufls_eur_per_mw_h
    store(out, UFLS, ufls_eur)


@inlined
def _risk_eur(fixed_eur: float, spare_mw: float, std_mw: float) -> float:
    """About what the penalty is expected to be, if a normal error may use up what is spare."""
    if std_mw <= 0 or spare_mw > 6 * std_mw:
        return 0.0
    return 0.5 * math.erfc(spare_mw / std_mw / math.sqrt(2)) * (fixed_eur + PENALTY_EUR * std_mw / 3)


@inlined
def _later_mw(s: Situation, on: Floats, scratch: Scratch) -> tuple[float, float]:
    """How far some later hour is put out of reach by minimum times and ramps; and the MW that cannot stop next hour."""
    worst_mw = stuck_mw = 0.0
    for ahead in range(1, min(s.plant.summary[0].memory_h + 1, len(s.net_mw))):
        least_mw = most_mw = 0.0
        for i in range(len(on)):
            unit, status = s.units[i], s.status[i]
            if not s.available[ahead, i]:
                continue
            if not s.plant.traits[i].slow:
                least_mw, most_mw = least_mw + unit.must_run * unit.p_min_mw, most_mw + unit.p_max_mw
            elif on[i]:
                output_mw = scratch.output_mw[i, 0]
                most_mw += min(unit.p_max_mw, output_mw + ahead * most_rise_mw(unit, unit.p_min_mw))
                fall_mw = min(most_fall_mw(unit, unit.p_min_mw), unit.p_max_mw)
                too_high = output_mw - (ahead - 1) * fall_mw > most_fall_mw(unit, 0.0) + 1e-6
                if too_high or unit.must_run or hours_held(unit, max(status, 0) + ahead) > 0:
                    least_mw += max(unit.p_min_mw, output_mw - ahead * fall_mw)
                    stuck_mw += unit.p_max_mw * (ahead == 1)
            else:
                running_h = ahead - 1 - hours_held(unit, min(status, 0) - 1)
                rise_mw = running_h * min(most_rise_mw(unit, unit.p_min_mw), unit.p_max_mw)
                most_mw += min(unit.p_max_mw, most_rise_mw(unit, 0.0) + rise_mw) if running_h >= 0 else 0.0
        needs_mw = s.needs_mw
        short_mw = needs_mw[ahead, 0] + needs_mw[ahead, 2] - most_mw
        over_mw = least_mw - max(needs_mw[ahead, 1] - needs_mw[ahead, 3], 0.0)
        worst_mw += max(short_mw, over_mw, 0.0)
    return worst_mw, stuck_mw
