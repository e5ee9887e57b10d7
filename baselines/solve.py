"""Run a built-in method or a user's formulation on one day: check its settings, prepare its model, and solve."""

import dataclasses
from collections.abc import Callable

from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats, pad_columns
from fcuc_bench._util.clock import untimed, working_time_s
from fcuc_bench.baselines.catalogue import METHODS, Entry, entry_of
from fcuc_bench.baselines.policies.playing import Policy, play, play_forecast
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution, mark_if_invalid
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
from fcuc_bench.scoring.score import buy_back_cost_eur, settle_schedule

IDLE_BATTERIES_NOTE = "This method leaves the batteries idle, and counts their response."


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
    settings = Settings(
        ufls_cost=ufls_cost,
        time_limit=time_limit,
        backend=backend,
        gap=gap,
        seed=seed,
        estimator=estimator,
        secure=secure,
        drop_hz=drop_hz,
        margin_sigmas=margin_sigmas,
    )
    return run_method(load_scenario(scenario, shedding=shedding, system=system), method, settings)


def run_method(scenario: Scenario, method: str | RuleMethod, settings: Settings, two_stage: bool = False) -> Solution:
    """Run a method on a day's forecast, and time it. With `two_stage`, the schedule is a plan for the real day."""
    scenario = as_forecast(scenario)
    entry = entry_of(method)
    with untimed():
        settings = prepare_settings(method, scenario.system, settings)
        entry.import_functions()
    started_s = working_time_s()
    budget = settings.start_budget()
    if two_stage and entry.plan:
        solution = entry.plan(scenario, settings, budget)
    elif entry.policy:
        solution = _play_policy(entry.policy(settings), scenario, settings)
    elif settings.schedules_storage or entry.stores == "by the rule" or not scenario.system.batteries:
        solution = _solve_day(entry, scenario, settings, budget)
    else:
        solution = _solve_with_idle_batteries(entry, scenario, settings, budget)
    schedule_mw = (
        None if solution.schedule is None else pad_columns(solution.schedule, len(scenario.system.column_names))
    )
    return dataclasses.replace(solution, schedule=schedule_mw, solve_time_s=working_time_s() - started_s)


def _play_policy(policy: Policy, scenario: Scenario, settings: Settings) -> Solution:
    """Return the schedule that a policy makes of a day, hour by hour. It keeps a margin only if one is set."""
    has_margin = settings.margin_sigmas is not None
    episode = play_forecast(policy, scenario) if has_margin else play(policy, scenario, settings.seed)
    solution = scored_solution(scenario, episode.schedule_mw)
    return dataclasses.replace(solution, message=f"{solution.message} {episode.note}".strip())


def _solve_day(entry: Entry, scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    """Solve a whole day by the method's own search, or else by the shared searches under its formulation."""
    if entry.solve:
        solution = entry.solve(scenario, settings, budget)
    else:
        solution = solve_problem(problem_of(entry, scenario, settings), budget, settings.margin_sigmas)
    return explain_failure(solution, budget)


def _solve_with_idle_batteries(entry: Entry, scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    """Solve a day with no target for the batteries' last level, and then add the fee for missing that target.

    Every schedule that moves no energy pays the same fee.
    """
    solution = _solve_day(entry, dataclasses.replace(scenario, final_level_mwh=None), settings, budget)
    fee_eur = buy_back_cost_eur(scenario, scenario.first_level_mwh)
    objective_eur = None if solution.objective_eur is None else solution.objective_eur + fee_eur
    bound_eur = None if solution.bound_eur is None else solution.bound_eur + fee_eur
    message = f"{solution.message} {IDLE_BATTERIES_NOTE}" if scenario.system.can_shift else solution.message
    return dataclasses.replace(solution, objective_eur=objective_eur, bound_eur=bound_eur, message=message.strip())


def problem_of(entry: Entry, scenario: Scenario, settings: Settings) -> Problem:
    """Return the problem that a method with a formulation poses on a day. The settings must be prepared."""
    assert entry.formulation is not None
    return Problem(scenario, entry.formulation(scenario, settings), settings.ufls_cost, settings.schedules_storage)


def prepare_settings(method: str | RuleMethod, system: System, settings: Settings) -> Settings:
    """Return the settings with all that the method needs on a system: its estimator or model, and `schedules_storage`.

    Raises an InputError if the method cannot take the system or one of the settings.
    """
    _check_method_takes(method, system, settings)
    entry = entry_of(method)
    if settings.estimator is None and entry.estimator:
        stored = default_estimator(system) if entry.estimator == "default" else load_estimator(system, entry.estimator)
        settings = dataclasses.replace(settings, estimator=stored)
    if entry.prepare:
        settings = entry.prepare(system, settings)
    # Of the estimators, only the one that sees headroom knows what a battery's room is worth.
    values_battery_room = settings.estimator is None or isinstance(settings.estimator, HeadroomTobit)
    schedules_storage = system.can_shift and entry.stores == "scheduled" and values_battery_room
    return dataclasses.replace(settings, schedules_storage=schedules_storage)


def _check_method_takes(method: str | RuleMethod, system: System, settings: Settings) -> None:
    """Refuse a setting that the method would ignore, stores that it cannot model, or another system's estimator."""
    entry = entry_of(method)
    for option in ("estimator", "secure", "drop_hz", "margin_sigmas"):
        if getattr(settings, option) is not None and option not in entry.takes:
            users = [name for name, other in METHODS.items() if option in other.takes]
            raise InputError(f"The method '{method}' uses no {option}. These do: {', '.join(users)}.")
    if entry.stores == "refused" and system.active_stores:
        raise InputError(
            f"The method '{method}' cannot take {system.name}, which has stores: {entry.why_no_stores}. "
            "`fcuc list methods` shows those that can."
        )
    made_for = getattr(settings.estimator, "system", None)
    if isinstance(made_for, System) and made_for.dynamics_hash != system.dynamics_hash:
        raise InputError(f"This estimator was made for other parameters than those of {system.name}.")


def scored_solution(scenario: Scenario, schedule_mw: Floats) -> Solution:
    """Return a schedule as a solution whose objective is its score, for a method that has no objective of its own."""
    schedule_mw = schedule_mw.round(DECIMALS)
    ledger = settle_schedule(scenario, schedule_mw)
    return mark_if_invalid(Solution("feasible", schedule_mw, ledger.total_eur), ledger.breaks_no_rule)


def explain_failure(solution: Solution, budget: Budget) -> Solution:
    """Return the solution with a message that says why its search ended with no schedule or no proof, if it did."""
    if solution.status in ("optimal", "infeasible"):
        return solution
    cause = ""
    if budget.failures:
        cause = (
            f"The solver {budget.failures[0]}. That is no time limit: try another back end, and look for costs or "
            "sizes that differ by many orders of magnitude."
        )
    elif solution.schedule is None and not solution.message:
        timed_out = budget.left_s < 0.05 * budget.limit_s
        cause = "No schedule was found within the time limit." if timed_out else "No schedule was found."
    return dataclasses.replace(solution, message=f"{cause} {solution.message}".strip())
