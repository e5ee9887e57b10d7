"""The unit commitment constraints that all formulations share, with a module for each family.

Each group of variables or constraints has a name, such as `min_up`, which users see in exported models. The equations
in the docstrings hold for each hour t and each unit, with

    u, v, w    1 if the unit is on, starts or stops
    p          its output in MW, from Pmin to Pmax while it is on
"""

from fcuc_bench.baselines.constraints.commitment import Switching, add_commitment
from fcuc_bench.baselines.constraints.generation import Fleet, add_output_variables, add_power_balance
from fcuc_bench.baselines.constraints.ramping import add_start_and_stop_limits, add_tight_ramp_limit_constraints
from fcuc_bench.baselines.constraints.reserve import add_rocof_constraints
from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.model import Scenario


def commitment_model(scenario: Scenario, schedules_storage: bool = False) -> tuple[Model, Fleet]:
    """Return a day's unit commitment model under the RoCoF limit. A formulation adds reserve or UFLS to it."""
    model = Model()
    switching = add_commitment(model, scenario)
    return model, add_dispatch_constraints(model, scenario, switching, schedules_storage)


def add_dispatch_constraints(
    model: Model, scenario: Scenario, switching: Switching, schedules_storage: bool = False
) -> Fleet:
    """Add the units' outputs and running costs, the power balance, the RoCoF limit and the ramp limits.

    The batteries charge and discharge if `schedules_storage`, and are otherwise idle.
    """
    fleet = add_output_variables(model, scenario, switching.on, schedules_storage=schedules_storage)
    add_power_balance(model, fleet, scenario.net_demand_mw, scenario.most_generation_mw)
    add_rocof_constraints(model, scenario, fleet)
    add_tight_ramp_limit_constraints(model, scenario, fleet, switching)
    add_start_and_stop_limits(model, scenario, fleet, switching)
    return fleet
