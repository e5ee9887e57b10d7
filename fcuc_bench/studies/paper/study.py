"""Run every solve that the paper's tables and figures need.

The paper compares three cases on 28 days of La Palma, and shows one sample day in detail. On that day it also sweeps
the price of UFLS. We add how the day's simulated UFLS moves with the settings that the paper does not publish.
"""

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
from fcuc_bench.estimation.estimators import total_of_survivors
from fcuc_bench.estimation.library import load_estimator
from fcuc_bench.estimation.pipeline import Fit, fit
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import ACCURACY_MW, optimal_ufls
from fcuc_bench.physics.outages import RelayResponse
from fcuc_bench.scoring.score import Score, outage_traces

SAMPLE_DAY = "paper/summer-d4"
SAMPLE_HOUR = 21
# Each case's method, and the UFLS price that it plans with.
CASES = {"Case I": ("standard", 0.0), "Case II": ("tobit", 0.0), "Case III": ("tobit", 100_000.0)}
CORRECTIVE_CASES = "Case II", "Case III"
PRICES_EUR_PER_MW = np.arange(0, 1_000_001, 10_000)
_COST_TOLERANCE_EUR = 0.05
_TIE_BREAKS = 30
_NUDGE_EUR_PER_MWH = 1e-4


class SweepPoint(NamedTuple):
    """The figures of the best schedule at one price. `risk_mw` is its estimated UFLS times the outages' chances."""

    operation_eur: float
    risk_mw: float
    estimated_mw: float
    simulated_mw: float

    def objective_eur(self, price: float) -> float:
        return self.operation_eur + price * self.risk_mw


class Sensitivity(NamedTuple):
    """The sample day under one assumption: each corrective case's UFLS, and the published line's worst overshoot."""

    assumption: str
    ufls_mw: list[float]
    overshoot_mw: float


@dataclass(frozen=True, eq=False)
class CaseResult:
    """One case's schedule for one day, with its score. Arrays are by hour and lost unit."""

    scenario: Scenario
    solution: Solution
    schedule_mw: Floats
    score: Score

    @cached_property
    def estimate_mw(self) -> Floats:
        """The UFLS that the paper's published line estimates."""
        return fb.load_estimator(self.scenario.system, "published").estimate(self.schedule_mw)

    @cached_property
    def optimal_mw(self) -> Floats:
        """The simulated optimal UFLS."""
        return fb.optimal_ufls(self.scenario.system, self.schedule_mw, self.scenario.demand_mw)

    @cached_property
    def relays(self) -> RelayResponse:
        """The frequency after every outage, under the relays."""
        return outage_traces(self.scenario, self.schedule_mw)

    @property
    def outages_below_limit(self) -> int:
        """How many outages take frequency below the sustained limit, under the relays."""
        return int((self.relays.lowest_hz < self.scenario.system.limits.sustained_hz).sum())

    @property
    def reserve_mw(self) -> Floats:
        """The headroom of the units that survive."""
        return total_of_survivors((self.scenario.system.p_max_mw - self.schedule_mw) * (self.schedule_mw > 0))


@dataclass(frozen=True, eq=False)
class Study:
    """All the runs: the refitted line, each case on the `sample` day and on all `days`, and the price sweep."""

    fit: Fit
    sample: dict[str, CaseResult]
    days: dict[str, list[CaseResult]]
    sweep: list[SweepPoint]
    sweep_solves: int

    def operation_eur(self, case: str) -> Floats:
        return np.array([result.score.operation_cost_eur for result in self.days[case]])


def run_study(progress: Progress, variant: System | None = None) -> Study:
    """Solve the three cases on every day, sweep the price on the sample day, and fit the line again."""
    sample_day = on_variant(fb.load_scenario(SAMPLE_DAY), variant)
    scenarios = [on_variant(day, variant) for day in fb.load_suite("paper")]
    days: dict[str, list[CaseResult]] = {case: [] for case in CASES}
    for done, scenario in enumerate(scenarios):
        progress("Three cases on each day", done, len(scenarios))
        for case, (method, price) in CASES.items():
            days[case].append(_run_case(scenario, method, price))
    sample = {case: results[scenarios.index(sample_day)] for case, results in days.items()}

    def solve_at(price: float) -> SweepPoint:
        progress("Sweep of the UFLS price", int(price // 10_000), len(PRICES_EUR_PER_MW))
        result = _run_case(sample_day, "tobit", price)
        risk_mw = float((result.estimate_mw @ sample_day.system.ufls_eur_per_mw_h(1.0)).sum())
        estimated_mw = float(result.estimate_mw.sum())
        return SweepPoint(result.score.operation_cost_eur, risk_mw, estimated_mw, result.score.simulated_ufls_mw)

    points, solve_count = sweep(PRICES_EUR_PER_MW.tolist(), solve_at)
    return Study(fit(sample_day.system, progress=progress), sample, days, points, solve_count)


def on_variant(day: Scenario, variant: System | None) -> Scenario:
    """Return one of the paper's days on another system. If that has no published line, it gets the paper's."""
    if variant is None:
        return day
    if not variant.published_tobit:
        variant = dataclasses.replace(variant, published_tobit=day.system.published_tobit)
    return dataclasses.replace(day, system=variant, initial_hours=None, initial_mw=None)  # type: ignore[arg-type]


def _run_case(scenario: Scenario, method: str, price: float) -> CaseResult:
    """Solve and score a day. Anything short of a proven optimum stops the study."""
    solution = fb.solve(scenario, method, ufls_cost=price)
    if solution.status != "optimal" or solution.schedule is None:
        raise fb.InputError(f"{scenario.name}: {method} ended as {solution.status}. {solution.message}")
    return CaseResult(scenario, solution, solution.schedule, fb.score(scenario, solution.schedule))


def sweep(prices: Sequence[float], solve_at: Callable[[float], SweepPoint]) -> tuple[list[SweepPoint], int]:
    """Return an optimal point for each of the rising `prices`, and how many solves that took.

    The optimum is concave in the price, so a schedule that is optimal at two prices is optimal between
    them. Where two ends differ, the next solve is where their objectives cross.
    """
    points = {end: solve_at(prices[end]) for end in (0, len(prices) - 1)}
    solve_count = len(points)
    open_intervals = [(0, len(prices) - 1)]
    while open_intervals:
        low, high = open_intervals.pop()
        if high - low < 2:
            continue
        left = points[low]
        right = points[high]
        if left.objective_eur(prices[high]) <= right.objective_eur(prices[high]) + _COST_TOLERANCE_EUR:
            points |= dict.fromkeys(range(low + 1, high), left)
        elif right.objective_eur(prices[low]) <= left.objective_eur(prices[low]) + _COST_TOLERANCE_EUR:
            points |= dict.fromkeys(range(low + 1, high), right)
        else:
            crossing_price = (right.operation_eur - left.operation_eur) / (left.risk_mw - right.risk_mw)
            middle = min(max(bisect_right(prices, crossing_price), low + 1), high - 1)
            points[middle] = solve_at(prices[middle])
            solve_count += 1
            open_intervals += [(middle, high), (low, middle)]
    return [points[index] for index in range(len(prices))], solve_count


def sensitivities(study: Study) -> Iterator[Sensitivity]:
    """Yield the sample day's simulated UFLS under other frequency limits, tie-breaks and steps of shedding."""
    day = study.sample["Case II"].scenario
    limits = day.system.limits
    low_hz = limits.sustained_hz
    half_s = limits.sustained_s / 2
    higher_hz = low_hz + (day.system.nominal_hz - low_hz) / 20

    def under(assumption: str, schedules_mw: list[Floats], step_mw: float = 0.0, **limit_changes: float) -> Sensitivity:
        """Simulate these schedules with other limits, and round each shed up to a multiple of `step_mw`."""
        system = dataclasses.replace(day.system, limits=dataclasses.replace(limits, **limit_changes))
        dispatch_mw = np.vstack(schedules_mw)
        ufls_mw = optimal_ufls(system, dispatch_mw, np.tile(day.demand_mw, len(schedules_mw)))
        if step_mw:
            ufls_mw = step_mw * np.ceil((ufls_mw - ACCURACY_MW) / step_mw).clip(0)
        overshoot_mw = load_estimator(day.system, "published").estimate(dispatch_mw) - ufls_mw
        totals_mw = ufls_mw.reshape(len(schedules_mw), -1).sum(axis=1)
        return Sensitivity(assumption, totals_mw.tolist(), float(overshoot_mw.max()))

    solved_mw = [study.sample[case].schedule_mw for case in CORRECTIVE_CASES]
    corners_mw = [_worst_tied_dispatch(study.sample[case], price=CASES[case][1]) for case in CORRECTIVE_CASES]
    yield under(f"Ours: below {low_hz:g} Hz for {limits.sustained_s:g} s at most", solved_mw)
    yield under("Ours, with tied dispatches at their worst corner", corners_mw)
    yield under(f"Below {low_hz:g} Hz for {half_s:g} s at most", solved_mw, sustained_s=max(half_s, 0.1))
    yield under(f"Never below {low_hz:g} Hz", solved_mw, lowest_hz=low_hz)
    yield under(f"Never below {low_hz:g} Hz, at those corners", corners_mw, lowest_hz=low_hz)
    yield under(f"Never below {higher_hz:g} Hz", solved_mw, lowest_hz=higher_hz, sustained_hz=higher_hz)
    yield under("Ours, shed in steps of 1 MW", solved_mw, step_mw=1.0)
    yield under(f"Never below {low_hz:g} Hz, shed in steps of 0.5 MW", solved_mw, step_mw=0.5, lowest_hz=low_hz)


def _worst_tied_dispatch(result: CaseResult, price: float) -> Floats:
    """Return, hour by hour, the dispatch that needs most shedding among some that cost the same as the result's.

    We fill blocks of equal price by equal shares, where a solver would return a corner. Tiny random changes of the
    prices find such corners.
    """
    day = result.scenario
    rng = np.random.default_rng(0)
    settings = Settings(estimator=load_estimator(day.system, "published"))
    worst_mw = result.schedule_mw.copy()
    most_ufls_mw = result.optimal_mw.sum(axis=1)
    for _ in range(_TIE_BREAKS):
        nudges = rng.uniform(0, _NUDGE_EUR_PER_MWH, len(day.system.units))
        units = tuple(
            dataclasses.replace(unit, block_eur_per_mwh=tuple(np.add(unit.block_eur_per_mwh, nudge).tolist()))
            for unit, nudge in zip(day.system.units, nudges, strict=True)
        )
        nudged_day = dataclasses.replace(day, system=dataclasses.replace(day.system, units=units))
        problem = Problem(nudged_day, formulation(nudged_day, settings), price)
        corner_mw = problem.price(np.arange(day.hours), worst_mw > 0).dispatch_mw
        ufls_mw = optimal_ufls(day.system, corner_mw, day.demand_mw).sum(axis=1)
        worse = ufls_mw > most_ufls_mw
        worst_mw[worse] = corner_mw[worse]
        most_ufls_mw = np.maximum(most_ufls_mw, ufls_mw)
    return worst_mw
