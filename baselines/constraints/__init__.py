"""The rows that every formulation shares."""

from fcuc_bench.baselines.constraints.commitment import Switching, add_commitment
from fcuc_bench.baselines.constraints.generation import Fleet, output_blocks, power_balance
from fcuc_bench.baselines.constraints.ramping import running_ramps, start_and_stop_limits
from fcuc_bench.baselines.constraints.reserve import rocof_limit
from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.model import Scenario


def commitment_model(scenario: Scenario, schedules_storage: bool = False) -> tuple[Model, Fleet]:
    """Unit commitment with the RoCoF limit, but as yet no rule on reserve or UFLS."""
    model = Model()
    return model, add_dispatch(model, scenario, add_commitment(model, scenario), schedules_storage)


def add_dispatch(model: Model, scenario: Scenario, switching: Switching, schedules_storage: bool = False) -> Fleet:
    fleet = output_blocks(model, scenario, switching.on, schedules_storage=schedules_storage)
    power_balance(model, fleet, scenario.net_demand_mw, scenario.most_generation_mw)
    rocof_limit(model, scenario, fleet)
    running_ramps(model, scenario, fleet, switching)
    start_and_stop_limits(model, scenario, fleet, switching)
    return fleet
