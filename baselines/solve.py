"""Run a built-in method."""

import dataclasses
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats, widened
from fcuc_bench._util.clock import untimed, working_time_s
from fcuc_bench.baselines.catalogue import entry_of, takers
from fcuc_bench.baselines.policies.playing import play, play_forecast
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution, judged
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import solve_problem
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.estimators import EstimatorLike, HeadroomTobit
from fcuc_bench.estimation.library import default_estimator, load_estimator
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.scenario import as_forecast
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring.score import buy_back_of, keep_ledger

IDLE = "This method leaves the batteries idle, and counts their response."


def solve(
    scenario: Scenario | str,
    method: str | RuleMethod = "tobit",
    *,
    ufls_cost: float | None = None,
    time_limit: float | None = None,
    backend: str = "highs",
    gap: float | None = None,
    seed: int = 0,
    estimator: EstimatorLike | None = None,
    secure: Callable[..., ArrayLike] | None = None,
    drop_hz: float | None = None,
    margin_sigmas: float | None = None,
    shedding: str | None = None,
    system: SystemLike | None = None,
) -> Solution:
    """Schedule a day. `fcuc list methods` names the built-in methods.

    Args:
        scenario: A day, or its name.
        method: A method's name, or one made by `formulation`.
        ufls_cost: The price of UFLS to plan with, in EUR per MW. The score keeps the system's own.
        time_limit: In seconds; 60 by default.
        backend: The solver: `highs`, `scip` or `cp-sat`.
        gap: Stop at this proven gap. It is a share: 0.005 is 0.5 %.
        seed: For the methods that draw at random.
        estimator: Your own `Estimator` of UFLS, in the place of the method's.
        secure: For `learned`, a classifier: from a dispatch to True or False for each unit's outage.
        drop_hz: How far frequency may fall, for the methods that limit that. By default, halfway between the
            system's two limits.
        margin_sigmas: How many standard deviations of forecast error the method keeps in hand. By default none.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
        system: A variant of the island to play the day on: a `System`, its name or its file.

    Returns:
        A `Solution`.
    """
    settings = Settings(ufls_cost, time_limit, backend, gap, seed, estimator, secure, drop_hz, margin_sigmas)
    return run_method(load_scenario(scenario, shedding=shedding, system=system), method, settings)


def run_method(scenario: Scenario, method: str | RuleMethod, settings: Settings, two_stage: bool = False) -> Solution:
    """With `two_stage`, the schedule is to be played against the real day."""
    scenario, entry = as_forecast(scenario), entry_of(method)
    with untimed():
        settings = prepared(method, scenario.system, settings)
        module = entry.module
    started, budget = working_time_s(), settings.start_budget()
    if two_stage and hasattr(module, "plan"):
        solution: Solution = module.plan(scenario, settings, budget)
    elif entry.policy:
        policy, has_margin = module.policy(settings), settings.margin_sigmas is not None
        episode = play_forecast(policy, scenario) if has_margin else play(policy, scenario, settings.seed)
        solution = solution_of(scenario, episode.schedule_mw)
        solution = dataclasses.replace(solution, message=f"{solution.message} {episode.note}".strip())
    elif settings.schedules_storage or entry.stores == "by the rule" or not scenario.system.batteries:
        solution = with_cause(_solve(module, scenario, settings, budget), budget)
    else:
        solution = with_cause(
            _solve(module, dataclasses.replace(scenario, final_level_mwh=None), settings, budget), budget
        )
        solution = _left_idle(scenario, solution)
    schedule_mw = None if solution.schedule is None else widened(solution.schedule, len(scenario.system.column_names))
    return dataclasses.replace(solution, schedule=schedule_mw, solve_time_s=working_time_s() - started)


def problem_of(module: Any, scenario: Scenario, settings: Settings) -> Problem:
    return Problem(scenario, module.formulation(scenario, settings), settings.ufls_cost, settings.schedules_storage)


def _solve(module: Any, scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    if hasattr(module, "formulation"):
        return solve_problem(problem_of(module, scenario, settings), budget, settings.margin_sigmas)
    solution: Solution = module.solve(scenario, settings, budget)
    return solution


def _left_idle(scenario: Scenario, solution: Solution) -> Solution:
    """A plan that moves no energy pays the same for what is bought back, whatever else it does."""
    fee_eur = buy_back_of(scenario, scenario.first_level_mwh)
    objective_eur, bound_eur = (
        None if eur is None else eur + fee_eur for eur in (solution.objective_eur, solution.bound_eur)
    )
    message = f"{solution.message} {IDLE * scenario.system.can_shift}".strip()
    return dataclasses.replace(solution, objective_eur=objective_eur, bound_eur=bound_eur, message=message)


def prepared(method: str | RuleMethod, system: System, settings: Settings) -> Settings:
    """The settings with the model that the method plans with, or the reason why it refuses."""
    entry, own = entry_of(method), settings.estimator
    for option in ("estimator", "secure", "drop_hz", "margin_sigmas"):
        if getattr(settings, option) is not None and option not in entry.takes:
            raise InputError(f"The method '{method}' uses no {option}. These do: {', '.join(takers(option))}.")
    if entry.stores == "refused" and system.active_stores:
        raise InputError(
            f"The method '{method}' cannot take {system.name}, which has stores: {entry.why_no_stores}. "
            "`fcuc list methods` shows those that can."
        )
    if isinstance(made_for := getattr(own, "system", None), System) and made_for.dynamics_hash != system.dynamics_hash:
        raise InputError(f"This estimator was made for other parameters than those of {system.name}.")
    if own is None and entry.estimator:
        stored = default_estimator(system) if entry.estimator == "default" else load_estimator(system, entry.estimator)
        settings = dataclasses.replace(settings, estimator=stored)
    ready: Settings = entry.module.prepare(system, settings) if hasattr(entry.module, "prepare") else settings
    sees_room = ready.estimator is None or isinstance(ready.estimator, HeadroomTobit)
    return dataclasses.replace(ready, schedules_storage=system.can_shift and entry.stores == "scheduled" and sees_room)


def solution_of(scenario: Scenario, schedule_mw: Floats) -> Solution:
    """For a method that plans no objective of its own: its schedule, at its score."""
    ledger = keep_ledger(scenario, schedule_mw := schedule_mw.round(DECIMALS))
    return judged(Solution("feasible", schedule_mw, ledger.total_eur), ledger.clean)


def with_cause(solution: Solution, budget: Budget) -> Solution:
    """Say why a search ended with no schedule or no proof, if it did."""
    if solution.status in ("optimal", "infeasible"):
        return solution
    cause = ""
    if budget.failures:
        cause = (
            f"The solver {budget.failures[0]}. That is no time limit: try another back end, and look for costs or "
            "sizes that differ by many orders of magnitude."
        )
    elif solution.schedule is None and not solution.message:
        cause = f"No schedule was found{' within the time limit' if budget.left_s < 0.05 * budget.limit_s else ''}."
    return dataclasses.replace(solution, message=f"{cause} {solution.message}".strip())
