"""What an oracle's bound rests on, and what happens when a schedule shows it to be false."""

import dataclasses
import warnings

from fcuc_bench.baselines.constraints.generation import cost_floor_eur
from fcuc_bench.baselines.solution import Incumbent, Solution, refutes
from fcuc_bench.baselines.solver.search.battery import can_search_battery
from fcuc_bench.baselines.solver.search.commitments import can_enumerate
from fcuc_bench.estimation.probes import bounding_system, clipping_can_help, deepest_dent_mw, is_dented
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import ordered_classes
from fcuc_bench.model.system import with_lasting_stores
from fcuc_bench.physics.shedding_rules import charged_rule

REFUTED = "BOUND REFUTED"
CONCAVE = "the critical loss is concave in headroom"
SCOPE = "The bound is for schedules with no violation that do not lean on the scorer's tolerances."


def is_small(scenario: Scenario) -> bool:
    return can_enumerate(scenario, ordered_classes(scenario))


def has_tangents(system: System) -> bool:
    """Whether cutting planes can find a commitment's dispatch. Ours see only the units and the batteries' room."""
    return charged_rule(system).convex and not system.converters_take_part


def tangents_bound(scenario: Scenario) -> bool:
    """Whether tangents of the simulator count toward the bound. On a large fleet they only guide the search."""
    system = scenario.system
    if not is_small(scenario) or (system.can_shift and not can_search_battery(scenario, ordered_classes(scenario))):
        return False
    # Where a store can run out, the critical loss is taken as dented without a look.
    return with_lasting_stores(system) is system and not clipping_can_help(system) and not is_dented(system)


def lasting_scenario(scenario: Scenario) -> Scenario | None:
    """On a small fleet with a store that runs out: the same day with one that lasts, whose bound holds here too."""
    lasting = bounding_system(scenario.system) if is_small(scenario) else scenario.system
    return None if lasting is scenario.system else dataclasses.replace(scenario, system=lasting)


def bound_note(scenario: Scenario) -> str:
    if lasting := lasting_scenario(scenario):
        loose = "The bound gives ultracapacitors unlimited energy. In our trials that never increased shedding."
        return f"{bound_note(lasting)} {loose}"
    system = scenario.system
    if clipping_can_help(system):
        return "More headroom can raise UFLS on this system, so the bound counts only the nadir and the steady state."
    if tangents_bound(scenario):
        return (
            f"{SCOPE} It assumes that more headroom never raises UFLS, and that {CONCAVE}; both are tested on this "
            "system, not proved."
        )
    note = f"{SCOPE} It assumes that more headroom never raises UFLS, which is tested on this system, not proved."
    if is_small(scenario) and system.can_shift and not can_search_battery(scenario, ordered_classes(scenario)):
        note += (
            " With several batteries or a reservoir it counts only the `headroom` estimate of UFLS, and may be loose."
        )
    elif is_small(scenario):
        note += (
            f" The critical loss is not concave here (it sags by {deepest_dent_mw(system):.3f} MW), so the bound "
            "counts only UFLS that is sure to be needed, and may be loose."
        )
    return note


def checked_solution(scenario: Scenario, best: Incumbent, estimated_ufls_mw: float | None, message: str) -> Solution:
    """If the schedule lies below the bound, an assumption or the code is wrong, and only the fuel's floor stands."""
    if best.schedule_mw is not None and refutes(best.cost_eur, best.bound_eur):
        message = (
            f"{REFUTED}: on {scenario.name}, a valid schedule of {best.cost_eur:,.2f} EUR lies below the oracle's "
            f"bound of {best.bound_eur:,.2f} EUR. The bound given is only the cost of fuel."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        best = Incumbent(best.schedule_mw, best.cost_eur, cost_floor_eur(scenario))
    return best.solution(estimated_ufls_mw, message)
