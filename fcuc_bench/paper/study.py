"""Run every solve that the paper's tables and figures need."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import fcuc_bench as fb
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.estimation.features import over_survivors
from fcuc_bench.estimation.pipeline import Fit, fit
from fcuc_bench.outages import RelayResponse
from fcuc_bench.paper.sweep import Point, sweep
from fcuc_bench.scenario import Scenario
from fcuc_bench.scoring import Score, outage_traces
from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.progress import Progress
from fcuc_bench.system import System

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
