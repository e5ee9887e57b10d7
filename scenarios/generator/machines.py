"""A made-up island's units, stores and limits."""

import math
from bisect import bisect_right
from itertools import accumulate
from random import Random
from typing import Any

from fcuc_bench.scenarios.generator.island_ranges import IslandRanges, Technology, draw, draw_whole
from fcuc_bench.system import Limits, Relay, Store, System, Unit

_SOURCE = "Synthetic: drawn by generate_island."
# Each stage's drop in Hz and its share of demand in %.
_RELAY_STAGES = (1.1, 7), (1.4, 12), (1.8, 15), (2.3, 18), (2.8, 20)


def draw_system(rng: Random, name: str, count: int, ranges: IslandRanges) -> System:
    """Islands buy their units in batches, so a fleet has a few models, and several units of each."""
    unit_mw, fuel_eur_per_mwh = draw(rng, *ranges.unit_mw), draw(rng, *ranges.fuel_eur_per_mwh)
    shares = list(accumulate(technology.weight * draw(rng, 0.1, 1) for technology in ranges.technologies))
    models = [
        _draw_model(rng, ranges.technologies[bisect_right(shares, rng.random() * shares[-1])], unit_mw)
        for _ in range(min(count, round(draw(rng, 1.3, 2.4) * math.sqrt(count))))
    ]
    owned = sorted([*range(len(models)), *(int(rng.random() * len(models)) for _ in range(count - len(models)))])
    spread = 0.01 * (rng.random() < 0.5)
    units = [
        _unit(number, fuel_eur_per_mwh * (1 + spread * rng.random()), **models[k]) for number, k in enumerate(owned, 1)
    ]
    peak_mw = round(sum(unit.p_max_mw for unit in units) / draw(rng, *ranges.capacity_over_peak), 2)
    nominal_hz = 50 if rng.random() < 0.8 else 60
    return System(
        name=name,
        nominal_hz=nominal_hz,
        limits=Limits(
            rocof_hz_per_s=round(draw(rng, *ranges.rocof_hz_per_s), 1),
            lowest_hz=round(nominal_hz - draw(rng, 2.5, 3.2), 1),
            sustained_hz=round(nominal_hz - draw(rng, 1.6, 2.3), 1),
            sustained_s=2,
        ),
        units=tuple(units),
        relays=tuple(
            Relay(block=str(k), demand_pct=pct, frequency_hz=nominal_hz - drop_hz, delay_s=0.2, breaker_s=0.1)
            for k, (drop_hz, pct) in enumerate(_RELAY_STAGES, 1)
        ),
        damping_pu=round(draw(rng, 0, 1.5), 1),
        ufls_eur_per_mw=round(draw(rng, *ranges.ufls_eur_per_mw), -3) or ranges.ufls_eur_per_mw[0],
        peak_demand_mw=peak_mw,
        stores=_draw_stores(rng, unit_mw, ranges),
        source=_SOURCE,
    )


def _draw_model(rng: Random, technology: Technology, unit_mw: float) -> dict[str, Any]:
    p_max_mw = max(round(unit_mw * draw(rng, *technology.size), 2), 0.02)
    p_min_mw = max(round(p_max_mw * draw(rng, *technology.least_share), 2), 0.01)
    lag_s, min_up_h = draw(rng, *technology.governor_s), draw_whole(rng, *technology.min_up_h)
    slow_mw = p_min_mw if rng.random() < 0.5 else round(p_min_mw * draw(rng, 1, 1.3), 2)
    ramp_mw = slow_mw if rng.random() < technology.ramp_chance else None
    return {
        "name": technology.name,
        "cost": draw(rng, *technology.cost),
        "no_load_share": draw(rng, *technology.no_load_share),
        "rise": draw(rng, 0.01, 0.2),
        "start_h": draw(rng, *technology.start_h),
        "warm_share": draw(rng, 0.2, 0.9),
        "cooling_h": draw_whole(rng, 2, 24),
        "p_min_mw": p_min_mw,
        "p_max_mw": p_max_mw,
        "rating_mva": round(p_max_mw * draw(rng, 1.2, 1.5), 2),
        "inertia_s": round(draw(rng, *technology.inertia_s), 2),
        "gain_pu": round(draw(rng, 17, 25), 1),
        "a1_s": round(lag_s, 2),
        "a2_s2": round(lag_s * min(draw(rng, 0.04, 0.6), lag_s / 10), 2),
        "b1_s": round(lag_s * draw(rng, 0.09, 0.17), 2),
        "min_up_h": min_up_h,
        "min_down_h": math.ceil(min_up_h * draw(rng, 0.5, 1)),
        "ramp_up_mw_per_h": ramp_mw,
        "ramp_down_mw_per_h": ramp_mw,
    }


def _unit(
    number: int,
    fuel_eur_per_mwh: float,
    *,
    name: str,
    cost: float,
    no_load_share: float,
    rise: float,
    start_h: float,
    warm_share: float,
    cooling_h: int,
    **fields: Any,
) -> Unit:
    """Each block costs `rise` more than the one before, and a start grows dearer for `cooling_h` hours."""
    full_eur = fuel_eur_per_mwh * cost * fields["p_max_mw"]
    middle_eur_per_mwh = fuel_eur_per_mwh * cost * (1 - no_load_share)
    warmth = [(1 - hours / (cooling_h - 1)) ** 2 for hours in range(cooling_h)]
    return Unit(
        name=f"{name}{number}",
        no_load_eur_per_h=round(full_eur * no_load_share, 2),
        block_eur_per_mwh=tuple(round(middle_eur_per_mwh * (1 + k * rise), 2) for k in (-1, 0, 1)),
        start_eur=tuple(round(full_eur * start_h * (1 - (1 - warm_share) * warm), 2) for warm in warmth),
        **fields,
    )


def _draw_stores(rng: Random, unit_mw: float, ranges: IslandRanges) -> tuple[Store, ...]:
    battery_mw, brief_mw = (max(round(unit_mw * draw(rng, 0.2, 1), 2), 0.01) for _ in range(2))
    battery = Store(name="Battery", power_mw=battery_mw, energy_mwh=round(battery_mw * draw(rng, 0.5, 4), 3))
    brief_mwh = round(brief_mw * draw(rng, 4, 15) / 3600, 7)
    brief = Store(name="Ultracapacitor", power_mw=brief_mw, energy_mwh=brief_mwh, shifts_energy=False)
    chances = (battery, ranges.battery_chance), (brief, ranges.ultracapacitor_chance)
    return tuple(store for store, chance in chances if rng.random() < chance)
