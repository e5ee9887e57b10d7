"""Say which hour of an infeasible day cannot be served, and why."""

from collections.abc import Callable, Sequence

import numpy as np

from fcuc_bench.baselines.solver.dispatch.ranges import output_ranges
from fcuc_bench.baselines.solver.search.commitments import can_enumerate
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import all_counts, first_in_order, ordered_classes

_HOURS_EXPLAINED = 5


def explain(
    scenario: Scenario, unserved: Sequence[int], rule: str, infeasible: Callable[[int], bool], schedules_storage: bool
) -> str:
    """`unserved` lists hours, from 0, that no set can serve under the method's `rule`.

    If none is known, `infeasible(hours)` is asked about ever shorter days to find where it first fails.
    """
    unserved = unserved or [t for t in range(scenario.hours) if _physical_cause(scenario, t, schedules_storage)]
    if unserved:
        lines = [
            f"Hour {t + 1} cannot be served: "
            + (
                _physical_cause(scenario, t, schedules_storage)
                or f"at a net demand of {scenario.net_demand_mw[t]:.2f} MW, {rule}"
            )
            + "."
            for t in unserved[:_HOURS_EXPLAINED]
        ]
        if len(unserved) > _HOURS_EXPLAINED:
            lines.append(f"Nor can hours {', '.join(str(t + 1) for t in unserved[_HOURS_EXPLAINED:])}.")
        return "\n".join(lines)
    served, failed = 0, scenario.hours
    while failed - served > 1:
        middle = (served + failed) // 2
        served, failed = (served, middle) if infeasible(middle) else (middle, failed)
    if schedules_storage and (surplus_mw := -scenario.most_generation_mw[failed - 1]) > 0:
        return (
            f"Hour {failed} cannot be served: wind and solar that may not be curtailed exceed demand by "
            f"{surplus_mw:.2f} MW, and the batteries are too full to take that beside the units that must stay on."
        )
    stored = ", and the energy in store," * schedules_storage
    return (
        f"Hour {failed} cannot be served: given the initial state, minimum up and down times and ramps, the "
        f"units that can be online{stored} cannot meet its net demand of "
        f"{scenario.net_demand_mw[failed - 1]:.2f} MW "
        "within their limits, the RoCoF limit and the method's rule on reserve."
    )


def _physical_cause(scenario: Scenario, t: int, schedules_storage: bool) -> str:
    system, net_mw, most_mw = scenario.system, scenario.net_demand_mw[t], scenario.most_generation_mw[t]
    if net_mw > (
        capacity_mw := system.p_max_mw @ scenario.in_service[t]
        + system.battery_column("power_mw").sum() * schedules_storage
    ):
        in_service = " in service" * (scenario.available is not None) + ", stores included" * schedules_storage
        return f"its net demand of {net_mw:.2f} MW is above the fleet's capacity of {capacity_mw:.2f} MW{in_service}"
    if system.can_shift:
        taken_mw = system.battery_column("most_charge_mw").sum() * schedules_storage
        if most_mw < -taken_mw:
            return f"wind and solar that must be taken exceed demand by {-most_mw:.2f} MW, more than the batteries take"
        if schedules_storage:
            return ""
    if most_mw < 0 and scenario.curtailment:
        return f"must-take wind and solar exceed demand by {-most_mw:.2f} MW"
    if 0 <= most_mw < (held_mw := system.p_min_mw @ scenario.held_on[t]):
        return f"the units that must run make at least {held_mw:.2f} MW, above the {most_mw:.2f} MW that can be used"
    if most_mw < 0:
        return f"wind and solar exceed demand by {-net_mw:.2f} MW, and this day allows no curtailment"
    needs_units = net_mw > 0 or (system.needs_machine and scenario.demand_mw[t] > 0)
    if needs_units and most_mw < (pair_mw := np.sort(system.p_min_mw)[:2].sum()):
        return (
            f"the RoCoF limit needs two units online, whose minimum output of {pair_mw:.2f} MW is above the "
            f"{most_mw:.2f} MW that can be used"
        )
    if can_enumerate(scenario, classes := ordered_classes(scenario)):
        sets = first_in_order(classes, all_counts(classes))
        if not output_ranges(scenario, np.full(len(sets), t), sets)[2].any():
            return (
                f"no set of units can generate its net demand of {net_mw:.2f} MW within their minimum and "
                f"maximum outputs and the RoCoF limit of {system.limits.rocof_hz_per_s:g} Hz/s"
            )
    return ""
