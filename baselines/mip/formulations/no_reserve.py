"""`no-reserve`: the cheapest schedule that keeps the RoCoF limit. It ignores UFLS, and is every track's control."""

from fcuc_bench.baselines.mip.output import Compact
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.mip.search import solve_problem
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.scenario import Scenario


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    return solve_problem(Problem(scenario, shifts=settings.shifts), search, settings.margin_sigmas)


def compact_model(scenario: Scenario, settings: Settings) -> Compact:
    return Problem(scenario, shifts=settings.shifts).compact_model()
