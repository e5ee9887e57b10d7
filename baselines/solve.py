"""Run a built-in method."""

import dataclasses
from collections.abc import Callable

from numpy.typing import ArrayLike

from fcuc_bench.baselines.catalogue import entry_of, takers
from fcuc_bench.baselines.policies.playing import play
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution, judged
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import EstimatorLike
from fcuc_bench.estimation.library import default_estimator, load_estimator
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scoring import keep_ledger
from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.clock import untimed, working_time_s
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
    secure: Callable[..., ArrayLike] | None = None,
    drop_hz: float | None = None,
) -> Solution:
    """Schedule a scenario with a built-in method.

    `ufls_cost` is the price, in EUR per MW, that the corrective methods plan with; the score keeps the
    system's own. `time_limit` is in seconds (60 by default), and `gap` is a share. `estimator` puts your
    own UFLS estimator in the place of the method's. `secure` is a classifier for `learned`: from a dispatch to True
    or False for each unit's outage. `drop_hz` is how far frequency may fall, for the methods that limit the nadir.
    """
    settings = Settings(ufls_cost, time_limit, backend, gap, seed, estimator, secure, drop_hz)
    return run_method(load_scenario(scenario), method, settings)


def run_method(scenario: Scenario, method: str, settings: Settings) -> Solution:
    with untimed():
        entry, settings = entry_of(method), prepared(method, scenario.system, settings)
        module = entry.module
    started, search = working_time_s(), settings.start_search()
    if entry.policy:
        solution = solution_of(scenario, play(module.policy(settings), scenario, settings.seed).schedule_mw)
    else:
        solution = with_cause(module.solve(scenario, settings, search), search)
    return dataclasses.replace(solution, solve_time_s=working_time_s() - started)


def prepared(method: str, system: System, settings: Settings) -> Settings:
    """The settings with the model that the method plans with, or the reason why it refuses."""
    entry, own = entry_of(method), settings.estimator
    for option in ("estimator", "secure", "drop_hz"):
        if getattr(settings, option) is not None and option not in entry.takes:
            raise InputError(f"The method '{method}' uses no {option}. These do: {', '.join(takers(option))}.")
    if isinstance(made_for := getattr(own, "system", None), System) and made_for.dynamics_hash != system.dynamics_hash:
        raise InputError(f"This estimator was made for other parameters than those of {system.name}.")
    if own is None and entry.estimator:
        stored = default_estimator(system) if entry.estimator == "default" else load_estimator(system, entry.estimator)
        settings = dataclasses.replace(settings, estimator=stored)
    ready: Settings = entry.module.prepare(system, settings) if hasattr(entry.module, "prepare") else settings
    return ready


def solution_of(scenario: Scenario, schedule_mw: Floats) -> Solution:
    """For a method that plans no objective of its own: its schedule, at its score."""
    ledger = keep_ledger(scenario, schedule_mw := schedule_mw.round(DECIMALS))
    return judged(Solution("feasible", schedule_mw, ledger.total_eur), ledger.clean)


def with_cause(solution: Solution, search: Search) -> Solution:
    """Say why a search ended with no schedule or no proof, if it did."""
    if solution.status in ("optimal", "infeasible"):
        return solution
    cause = ""
    if search.failures:
        cause = (
            f"The solver {search.failures[0]}. That is no time limit: try another back end, and look for costs or "
            "sizes that differ by many orders of magnitude."
        )
    elif solution.schedule is None and not solution.message:
        cause = f"No schedule was found{' within the time limit' if search.left_s < 0.05 * search.limit_s else ''}."
    return dataclasses.replace(solution, message=f"{cause} {solution.message}".strip())
