"""`tobit` and its variants, each in the formulation that suits its estimator."""

from typing import Any

from fcuc_bench.baselines.mip.formulations.corrective import Hinged
from fcuc_bench.baselines.mip.formulations.tobit_certified import CreditedTobit
from fcuc_bench.baselines.mip.formulations.tobit_headroom import PricedHeadroom
from fcuc_bench.baselines.mip.formulations.tobit_line import LineTobit
from fcuc_bench.baselines.mip.formulations.tobit_sampled import SampledTobit
from fcuc_bench.baselines.mip.output import Compact
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.mip.search import solve_problem
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.estimation.calling import at_first_level, wrapped
from fcuc_bench.estimation.estimators import CertifiedTobit, EstimatorLike, HeadroomTobit, HingeEstimator, RocofTobit
from fcuc_bench.scenario import Scenario

_FORMULATIONS: dict[type, Any] = {
    RocofTobit: LineTobit,
    HeadroomTobit: PricedHeadroom,
    CertifiedTobit: CreditedTobit,
    HingeEstimator: Hinged,
}


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    assert settings.estimator is not None
    return solve_problem(
        tobit_problem(scenario, settings.estimator, settings.ufls_cost, settings.shifts), search, settings.margin_sigmas
    )


def compact_model(scenario: Scenario, settings: Settings) -> Compact:
    assert settings.estimator is not None
    return tobit_problem(scenario, settings.estimator, settings.ufls_cost, settings.shifts).compact_model()


def tobit_problem(
    scenario: Scenario, estimator: EstimatorLike, ufls_cost: float | None, shifts: bool = False
) -> Problem:
    for kind in type(estimator).__mro__:
        if kind in _FORMULATIONS:
            problem: Problem = _FORMULATIONS[kind](scenario, ufls_cost, shifts=shifts, estimator=estimator)
            return problem
    model, note = at_first_level(estimator, scenario)
    return SampledTobit(scenario, ufls_cost, estimator=wrapped(scenario.system, model), remark=note)
