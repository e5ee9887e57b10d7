"""Run a built-in method."""

import dataclasses

from fcuc_bench.arrays import Floats
from fcuc_bench.baselines.catalogue import entry_of
from fcuc_bench.baselines.corrective import solve_corrective
from fcuc_bench.baselines.mip.literal import solve_literal
from fcuc_bench.baselines.mip.problem import corrective_problem
from fcuc_bench.baselines.mpc import mpc
from fcuc_bench.baselines.oracles.commit import solve_commit_oracle
from fcuc_bench.baselines.oracles.oracle import solve_oracle
from fcuc_bench.baselines.oracles.target import Target
from fcuc_bench.baselines.policies import PRIORITY_LIST, RANDOM
from fcuc_bench.baselines.policy import Policy, play
from fcuc_bench.baselines.rl.network import trained_network
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solution import DECIMALS, HAS_VIOLATIONS, Solution
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.analytical import analytical_estimator
from fcuc_bench.estimation.estimators import EstimatorLike, HingeEstimator
from fcuc_bench.estimation.store import default_estimator, load_estimator
from fcuc_bench.kernels.jit import working_time_s
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scoring import keep_ledger
from fcuc_bench.system import System


def solve(
    scenario: Scenario | str,
    method: str = "tobit",
    *,
    ufls_cost: float | None = None,
    time_limit: float | None = None,
    backend: str = "highs",
    gap: float | None = None,
    seed: int = 0,
    estimator: EstimatorLike | None = None,
) -> Solution:
    """Schedule a scenario with a built-in method.

    `ufls_cost` is the price, in EUR per MW, that the corrective methods plan with; the score keeps the
    system's own. `time_limit` is in seconds (60 by default), and `gap` is a share. `estimator` puts your
    own UFLS estimator in the place of the method's.
    """
    return run_method(load_scenario(scenario), method, Settings(ufls_cost, time_limit, backend, gap, seed, estimator))


def run_method(scenario: Scenario, method: str, settings: Settings) -> Solution:
    # A first fit of the estimator is no part of the solve, nor of its time limit.
    settings = dataclasses.replace(settings, estimator=estimator_of(method, scenario.system, settings.estimator))
    started, search = working_time_s(), settings.start_search()
    if entry_of(method).policy:
        solution = solution_of(scenario, play(policy_of(method, settings), scenario, settings.seed).schedule_mw)
    elif method == "commit-oracle":
        solution = solve_commit_oracle(scenario, search)
    elif method in ("oracle", "preventive"):
        solution = solve_oracle(Target(scenario, preventive=method == "preventive"), search)
    else:
        formulation = solve_literal if method == "tobit-literal" else solve_corrective
        solution = formulation(corrective_problem(scenario, settings.estimator, settings.ufls_cost), search)
    return dataclasses.replace(solution, solve_time_s=working_time_s() - started)


def estimator_of(method: str, system: System, own: EstimatorLike | None = None) -> EstimatorLike | None:
    """The estimator that a method plans with, if it has one."""
    name = entry_of(method).estimator
    if own is not None:
        if name is None:
            raise InputError(f"The method '{method}' uses no estimator. Pass yours to 'tobit'.")
        if isinstance(own, HingeEstimator) and own.system.content_hash != system.content_hash:
            raise InputError(f"This estimator was made for other parameters than those of {system.name}.")
        return own
    if name == "analytical":
        return analytical_estimator(system)
    return None if name is None else default_estimator(system) if name == "default" else load_estimator(system, name)


def policy_of(method: str, settings: Settings) -> Policy:
    if method == "ppo":
        return trained_network().policy()
    return mpc(settings) if method == "mpc" else {"priority-list": PRIORITY_LIST, "random": RANDOM}[method]


def solution_of(scenario: Scenario, schedule_mw: Floats) -> Solution:
    """For a method that plans no objective of its own: its schedule, at its score."""
    ledger = keep_ledger(scenario, schedule_mw := schedule_mw.round(DECIMALS))
    if ledger.clean:
        return Solution("feasible", schedule_mw, ledger.total_eur)
    return Solution("no-solution", schedule_mw, ledger.total_eur, message=HAS_VIOLATIONS)
