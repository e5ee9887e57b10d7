"""Quick MIP plans, from which the slow searches with the simulator start.

The annealing oracle, the policy `stochastic` and the training of `relay-steps` all improve on such a plan.
"""

from fcuc_bench._util.arrays import Floats, pad_columns
from fcuc_bench._util.clock import untimed
from fcuc_bench.baselines.formulations.relay_steps import load_steps
from fcuc_bench.baselines.formulations.tobit_headroom import headroom_formulation
from fcuc_bench.baselines.oracles.simulated import safe_estimator
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.router import quick_route
from fcuc_bench.model import Scenario


def headroom_problem(scenario: Scenario, price_factor: float = 1) -> Problem:
    """Return the problem of `tobit-headroom`, which prices a safe estimate of UFLS, at a multiple of the price."""
    system = scenario.system
    formulation = headroom_formulation(safe_estimator(system))
    ufls_cost = price_factor * system.ufls_eur_per_mw
    return Problem(scenario, formulation, ufls_cost, schedules_storage=system.can_shift)


def headroom_plan(scenario: Scenario, price_factor: float, budget: Budget) -> Floats | None:
    """Return a good schedule for `headroom_problem`, (hours, units + batteries), or None if none was found."""
    plan_mw = quick_route(headroom_problem(scenario, price_factor), budget).schedule_mw
    return None if plan_mw is None else pad_columns(plan_mw, len(scenario.system.column_names))


def guide_problem(scenario: Scenario) -> Problem:
    """Return a problem that approximates the day's shedding rule, with no binaries but the units' and the batteries'.

    Under the relays it prices the smoothed model of `relay-steps`. Otherwise it is `headroom_problem`.
    """
    system = scenario.system
    if system.shedding != "relays" or not system.relays:
        return headroom_problem(scenario)
    with untimed():
        smoothed = load_steps(system).smoothed.formulation(scenario, Settings())
    return Problem(scenario, smoothed, schedules_storage=system.can_shift)
