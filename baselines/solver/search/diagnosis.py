"""Write the message that says which hour of an infeasible day cannot be served, and why."""

from collections.abc import Callable, Sequence

import numpy as np

from fcuc_bench.baselines.solver.dispatch.ranges import output_ranges
from fcuc_bench.baselines.solver.search.commitments import can_enumerate
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import all_class_counts, commitments_from_counts, ordered_classes

_HOURS_EXPLAINED = 5


def infeasibility_message(
    scenario: Scenario,
    unserved: Sequence[int],
    formulation_cause: str,
    is_infeasible: Callable[[int], bool],
    schedules_storage: bool,
) -> str:
    """Return the message for an infeasible day.

    `unserved` lists the hours, from 0, that no commitment is known to serve. Where physics does not explain one,
    `formulation_cause` is given. If no hour fails on its own, `is_infeasible(n)` is asked about the first n hours.
    """
    unserved = unserved or [t for t in range(scenario.hours) if _physical_cause(scenario, t, schedules_storage)]
    if not unserved:
        return _explain_linked_hours(scenario, is_infeasible, schedules_storage)
    lines = []
    for t in unserved[:_HOURS_EXPLAINED]:
        cause = _physical_cause(scenario, t, schedules_storage)
        cause = cause or f"at a net demand of {scenario.net_demand_mw[t]:.2f} MW, {formulation_cause}"
        lines.append(f"Hour {t + 1} cannot be served: {cause}.")
    if len(unserved) > _HOURS_EXPLAINED:
        lines.append(f"Nor can hours {', '.join(str(t + 1) for t in unserved[_HOURS_EXPLAINED:])}.")
    return "\n".join(lines)


def _explain_linked_hours(scenario: Scenario, is_infeasible: Callable[[int], bool], schedules_storage: bool) -> str:
    """Find, by bisection, the first hour that cannot follow those before it, and return the message for that hour."""
    feasible_hours = 0
    failing_hour = scenario.hours
    while failing_hour - feasible_hours > 1:
        middle = (feasible_hours + failing_hour) // 2
        if is_infeasible(middle):
            failing_hour = middle
        else:
            feasible_hours = middle
    surplus_mw = -scenario.most_generation_mw[failing_hour - 1]
    if schedules_storage and surplus_mw > 0:
        return (
            f"Hour {failing_hour} cannot be served: wind and solar that may not be curtailed exceed demand by "
            f"{surplus_mw:.2f} MW, and the batteries are too full to take that beside the units that must stay on."
        )
    and_stores = ", and the energy in store," if schedules_storage else ""
    return (
        f"Hour {failing_hour} cannot be served: given the initial state, minimum up and down times and ramps, the "
        f"units that can be online{and_stores} cannot meet its net demand of "
        f"{scenario.net_demand_mw[failing_hour - 1]:.2f} MW "
        "within their limits, the RoCoF limit and the method's rule on reserve."
    )


def _physical_cause(scenario: Scenario, t: int, schedules_storage: bool) -> str:
    """Return why no method could serve hour t, even on its own, or "" if no such cause is found."""
    system = scenario.system
    net_mw = scenario.net_demand_mw[t]
    usable_mw = scenario.most_generation_mw[t]
    capacity_mw = system.p_max_mw @ scenario.in_service[t]
    max_charge_mw = 0.0
    remarks = "" if scenario.available is None else " in service"
    if schedules_storage:
        capacity_mw += system.battery_column("power_mw").sum()
        max_charge_mw = system.battery_column("most_charge_mw").sum()
        remarks += ", stores included"
    if net_mw > capacity_mw:
        return f"its net demand of {net_mw:.2f} MW is above the fleet's capacity of {capacity_mw:.2f} MW{remarks}"

    if system.can_shift and usable_mw < -max_charge_mw:
        return f"wind and solar that must be taken exceed demand by {-usable_mw:.2f} MW, more than the batteries take"
    if system.can_shift and schedules_storage:
        # The batteries might mend any of the causes below.
        return ""
    if usable_mw < 0 and scenario.curtailment:
        return f"must-take wind and solar exceed demand by {-usable_mw:.2f} MW"
    if usable_mw < 0:
        return f"wind and solar exceed demand by {-net_mw:.2f} MW, and this day allows no curtailment"

    held_mw = system.p_min_mw @ scenario.held_on[t]
    if usable_mw < held_mw:
        return f"the units that must run make at least {held_mw:.2f} MW, above the {usable_mw:.2f} MW that can be used"
    needs_units = net_mw > 0 or (system.needs_machine and scenario.demand_mw[t] > 0)
    two_smallest_mw = np.sort(system.p_min_mw)[:2].sum()
    if needs_units and usable_mw < two_smallest_mw:
        return (
            f"the RoCoF limit needs two units online, whose minimum output of {two_smallest_mw:.2f} MW is above the "
            f"{usable_mw:.2f} MW that can be used"
        )

    classes = ordered_classes(scenario)
    if can_enumerate(scenario, classes):
        online = commitments_from_counts(classes, all_class_counts(classes))
        _, _, can_serve = output_ranges(scenario, np.full(len(online), t), online)
        if not can_serve.any():
            return (
                f"no set of units can generate its net demand of {net_mw:.2f} MW within their minimum and "
                f"maximum outputs and the RoCoF limit of {system.limits.rocof_hz_per_s:g} Hz/s"
            )
    return ""
