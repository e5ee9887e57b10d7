"""Quick plans, from which the searches with the simulator start."""

from fcuc_bench._util.arrays import Floats, widened
from fcuc_bench._util.clock import untimed
from fcuc_bench.baselines.formulations.relay_steps import load_steps
from fcuc_bench.baselines.formulations.tobit_headroom import priced_headroom
from fcuc_bench.baselines.oracles.simulated import safe_estimator
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import quick_route
from fcuc_bench.model import Scenario


def headroom_problem(scenario: Scenario, price_factor: float = 1) -> Problem:
    """That of `tobit-headroom`, at a multiple of the price."""
    system = scenario.system
    safe = priced_headroom(safe_estimator(system))
    return Problem(scenario, safe, price_factor * system.ufls_eur_per_mw, system.can_shift)


def headroom_plan(scenario: Scenario, price_factor: float, budget: Budget) -> Floats | None:
    plan_mw = quick_route(headroom_problem(scenario, price_factor), budget).schedule_mw
    return None if plan_mw is None else widened(plan_mw, len(scenario.system.column_names))


def guide_problem(scenario: Scenario) -> Problem:
    """A model of the day's own shedding rule, with no binaries but the units' and the batteries'."""
    system = scenario.system
    if system.shedding != "relays" or not system.relays:
        return headroom_problem(scenario)
    with untimed():
        smoothed = load_steps(system).smoothed.formulation(scenario, Settings())
    return Problem(scenario, smoothed, schedules_storage=system.can_shift)
