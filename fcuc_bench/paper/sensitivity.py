"""How the sample day's simulated UFLS moves with the choices that the paper does not publish."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.formulations.tobit import formulation
from fcuc_bench.baselines.problem import Problem
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.estimation.library import load_estimator
from fcuc_bench.frequency import ACCURACY_MW, optimal_ufls
from fcuc_bench.paper.study import CASES, Result, Study
from fcuc_bench.support.arrays import Floats

CORRECTIVE_CASES = "Case II", "Case III"
_TIE_BREAKS = 30
_NUDGE_EUR_PER_MWH = 1e-4


class Reading(NamedTuple):
    """A figure for each corrective case: the day's UFLS, and the published line's worst overshoot of it."""

    rule: str
    ufls_mw: list[float]
    overshoot_mw: float


def readings(study: Study) -> Iterator[Reading]:
    results = [study.sample[case] for case in CORRECTIVE_CASES]
    limits = results[0].scenario.system.limits
    low_hz, sustained_s = limits.sustained_hz, limits.sustained_s

    def reading(rule: str, schedules_mw: list[Floats], step_mw: float = 0.0, **changes: float) -> Reading:
        day = results[0].scenario
        system = dataclasses.replace(day.system, limits=dataclasses.replace(limits, **changes))
        ufls_mw = optimal_ufls(system, np.vstack(schedules_mw), np.tile(day.demand_mw, len(schedules_mw)))
        ufls_mw = step_mw * np.ceil((ufls_mw - ACCURACY_MW) / step_mw).clip(0) if step_mw else ufls_mw
        overshoot_mw = load_estimator(day.system, "published").estimate(np.vstack(schedules_mw)) - ufls_mw
        return Reading(rule, ufls_mw.reshape(len(schedules_mw), -1).sum(axis=1).tolist(), float(overshoot_mw.max()))

    own_mw = [result.schedule_mw for result in results]
    yield reading(f"Ours: below {low_hz:g} Hz for {sustained_s:g} s at most", own_mw)
    corners_mw = [_worst_corner(r, CASES[c][1]) for c, r in zip(CORRECTIVE_CASES, results, strict=True)]
    yield reading("Ours, with tied dispatches at their worst corner", corners_mw)
    yield reading(
        f"Below {low_hz:g} Hz for {sustained_s / 2:g} s at most", own_mw, sustained_s=max(sustained_s / 2, 0.1)
    )
    yield reading(f"Never below {low_hz:g} Hz", own_mw, lowest_hz=low_hz)
    yield reading(f"Never below {low_hz:g} Hz, at those corners", corners_mw, lowest_hz=low_hz)
    higher_hz = low_hz + (results[0].scenario.system.nominal_hz - low_hz) / 20
    yield reading(f"Never below {higher_hz:g} Hz", own_mw, lowest_hz=higher_hz, sustained_hz=higher_hz)
    yield reading("Ours, shed in steps of 1 MW", own_mw, 1.0)
    yield reading(f"Never below {low_hz:g} Hz, shed in steps of 0.5 MW", own_mw, 0.5, lowest_hz=low_hz)


def _worst_corner(result: Result, price: float) -> Floats:
    """We fill blocks of equal price by equal shares, where a solver returns a corner. Try many corners in each hour."""
    day, rng, hours = result.scenario, np.random.default_rng(0), np.arange(result.scenario.hours)
    worst_mw, most_mw = result.schedule_mw.copy(), result.optimal_mw.sum(axis=1)
    line = load_estimator(day.system, "published")
    for _ in range(_TIE_BREAKS):
        units = [
            dataclasses.replace(unit, block_eur_per_mwh=tuple(np.add(unit.block_eur_per_mwh, nudge).tolist()))
            for unit, nudge in zip(
                day.system.units, rng.uniform(0, _NUDGE_EUR_PER_MWH, len(day.system.units)), strict=True
            )
        ]
        nudged = dataclasses.replace(day, system=dataclasses.replace(day.system, units=tuple(units)))
        corner_mw = (
            Problem(nudged, formulation(nudged, Settings(estimator=line)), price).price(hours, worst_mw > 0).dispatch_mw
        )
        ufls_mw = optimal_ufls(day.system, corner_mw, day.demand_mw).sum(axis=1)
        worst_mw[ufls_mw > most_mw], most_mw = corner_mw[ufls_mw > most_mw], np.maximum(most_mw, ufls_mw)
    return worst_mw
