"""Run every solve that the paper's tables and figures need."""

import dataclasses
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.progress import Progress
from fcuc_bench.baselines.formulations.tobit import formulation
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.estimation.estimators import over_survivors
from fcuc_bench.estimation.library import load_estimator
from fcuc_bench.estimation.pipeline import Fit, fit
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import ACCURACY_MW, optimal_ufls
from fcuc_bench.physics.outages import RelayResponse
from fcuc_bench.scoring.score import Score, outage_traces

# The optimum at many UFLS prices, from few solves.

_SAME_EUR = 0.05


class Point(NamedTuple):
    """A schedule's figures. `risk_mw` is its estimated UFLS times the chance of each outage."""

    operation_eur: float
    risk_mw: float
    estimated_mw: float
    simulated_mw: float

    def objective_eur(self, price: float) -> float:
        return self.operation_eur + price * self.risk_mw


def sweep(prices: Sequence[float], solve_at: Callable[[float], Point]) -> tuple[list[Point], int]:
    """An optimal point for each of the rising `prices`, and the number of solves.

    The optimum is concave in the price, so a schedule that is optimal at two prices is optimal between
    them. Where two ends differ, the next solve is where their objectives cross.
    """
    points = {end: solve_at(prices[end]) for end in (0, len(prices) - 1)}
    solves, gaps = len(points), [(0, len(prices) - 1)]
    while gaps:
        low, high = gaps.pop()
        if high - low < 2:
            continue
        left, right = points[low], points[high]
        if left.objective_eur(prices[high]) <= right.objective_eur(prices[high]) + _SAME_EUR:
            points |= dict.fromkeys(range(low + 1, high), left)
        elif right.objective_eur(prices[low]) <= left.objective_eur(prices[low]) + _SAME_EUR:
            points |= dict.fromkeys(range(low + 1, high), right)
        else:
            crossing = (right.operation_eur - left.operation_eur) / (left.risk_mw - right.risk_mw)
            middle = min(max(bisect_right(prices, crossing), low + 1), high - 1)
            points[middle], solves = solve_at(prices[middle]), solves + 1
            gaps += [(middle, high), (low, middle)]
    return [points[index] for index in range(len(prices))], solves


SAMPLE_DAY = "paper/summer-d4"
SAMPLE_HOUR = 21
# Each case's method, and the UFLS price that it plans with.
CASES = {"Case I": ("standard", 0.0), "Case II": ("tobit", 0.0), "Case III": ("tobit", 100_000.0)}
PRICES_EUR_PER_MW = np.arange(0, 1_000_001, 10_000)


@dataclass(frozen=True, eq=False)
class Result:
    scenario: Scenario
    solution: Solution
    schedule_mw: Floats
    score: Score

    @cached_property
    def estimate_mw(self) -> Floats:
        """The published line on each hour and outage."""
        return fb.load_estimator(self.scenario.system, "published").estimate(self.schedule_mw)

    @cached_property
    def optimal_mw(self) -> Floats:
        return fb.optimal_ufls(self.scenario.system, self.schedule_mw, self.scenario.demand_mw)

    @cached_property
    def relays(self) -> RelayResponse:
        return outage_traces(self.scenario, self.schedule_mw)

    @property
    def outages_below_limit(self) -> int:
        return int((self.relays.lowest_hz < self.scenario.system.limits.sustained_hz).sum())

    @property
    def reserve_mw(self) -> Floats:
        """The survivors' headroom, for each hour and outage."""
        return over_survivors((self.scenario.system.p_max_mw - self.schedule_mw) * (self.schedule_mw > 0))


@dataclass(frozen=True, eq=False)
class Study:
    """`days` maps each case to its result on each day; `sweep` has a point for each price."""

    fit: Fit
    sample: dict[str, Result]
    days: dict[str, list[Result]]
    sweep: list[Point]
    sweep_solves: int

    def operation_eur(self, case: str) -> Floats:
        return np.array([result.score.operation_cost_eur for result in self.days[case]])


def run_case(scenario: Scenario, method: str, price: float) -> Result:
    solution = fb.solve(scenario, method, ufls_cost=price)
    if solution.status != "optimal" or solution.schedule is None:
        raise fb.InputError(f"{scenario.name}: {method} ended as {solution.status}. {solution.message}")
    return Result(scenario, solution, solution.schedule, fb.score(scenario, solution.schedule))


def on_variant(day: Scenario, variant: System | None) -> Scenario:
    """One of the paper's days on another system. If that has no published line, it gets the paper's."""
    if variant is None:
        return day
    system = (
        variant if variant.published_tobit else dataclasses.replace(variant, published_tobit=day.system.published_tobit)
    )
    return dataclasses.replace(day, system=system, initial_hours=None, initial_mw=None)  # type: ignore[arg-type]


def run_study(progress: Progress, variant: System | None = None) -> Study:
    day, *scenarios = (on_variant(own, variant) for own in (fb.load_scenario(SAMPLE_DAY), *fb.load_suite("paper")))
    days: dict[str, list[Result]] = {case: [] for case in CASES}
    for done, scenario in enumerate(scenarios):
        progress("Three cases on each day", done, len(scenarios))
        for case, settings in CASES.items():
            days[case].append(run_case(scenario, *settings))
    sample = {case: results[scenarios.index(day)] for case, results in days.items()}

    def solve_at(price: float) -> Point:
        progress("Sweep of the UFLS price", int(price // 10_000), len(PRICES_EUR_PER_MW))
        result = run_case(day, "tobit", price)
        risk_mw = float((result.estimate_mw @ day.system.ufls_eur_per_mw_h(1.0)).sum())
        return Point(
            result.score.operation_cost_eur, risk_mw, float(result.estimate_mw.sum()), result.score.simulated_ufls_mw
        )

    points, solves = sweep(PRICES_EUR_PER_MW.tolist(), solve_at)
    return Study(fit(day.system, progress=progress), sample, days, points, solves)


# How the sample day's simulated UFLS moves with the choices that the paper does not publish.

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
