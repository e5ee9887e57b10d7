"""`mpc`: re-solve the corrective MIP every hour from the observation, and apply the plan's first hour."""

import dataclasses

from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.baselines.policies.replanning import for_one_hour, replanning
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import prepared, problem_of
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import schedule_at_any_rate
from fcuc_bench.estimation.library import default_estimator, load_estimator
from fcuc_bench.model import Scenario, System


def prepare(system: System, settings: Settings) -> Settings:
    """Only the estimator that sees headroom knows what a battery's room is worth, or any event but a unit's."""
    if settings.estimator is not None:
        return settings
    needs_room = system.can_shift or system.has_other_events
    estimator = load_estimator(system, "headroom") if needs_room else default_estimator(system)
    return dataclasses.replace(settings, estimator=estimator)


def policy(settings: Settings) -> Policy:
    hourly = for_one_hour(settings)
    # What is learned of a user's estimator in one hour serves the next.
    problems: dict[System, Problem] = {}

    def plan(ahead: Scenario, forecast_error: bool) -> tuple[Floats, str]:
        if (system := ahead.system) not in problems:
            problems[system] = problem_of(METHODS["tobit"], ahead, prepared("mpc", system, settings))
        problem = dataclasses.replace(problems[system], scenario=ahead)
        sigmas = margin_sigmas(settings, system, "hourly", "mpc") * forecast_error
        return schedule_at_any_rate(problem, hourly.start_budget(), sigmas)

    return replanning(plan)
