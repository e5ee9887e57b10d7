"""What an oracle's lower bound assumes, how its message says so, and what happens if a schedule refutes it.

An event's *critical loss* is the largest loss that its survivors ride through with no shedding. The bound needs two
properties of it, which seeded trials test on each system but do not prove:

- More headroom never lowers it. `clipping_can_help` is True where that fails.
- It is concave in headroom, so that its tangents are valid. `violates_concavity` is True where that fails.
"""

import dataclasses
import warnings

from fcuc_bench.baselines.constraints.generation import cost_floor_eur
from fcuc_bench.baselines.solution import Incumbent, Solution, refutes_bound
from fcuc_bench.baselines.solver.search.battery import can_search_battery
from fcuc_bench.baselines.solver.search.commitments import can_enumerate
from fcuc_bench.estimation.probes import bounding_system, clipping_can_help, concavity_violation_mw, violates_concavity
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.commitments import ordered_classes
from fcuc_bench.model.system import with_lasting_stores
from fcuc_bench.physics.shedding_rules import shedding_rule_of

# These two are looked for in the messages of stored solutions, so their words must stay.
REFUTED = "BOUND REFUTED"
CONCAVITY_CLAUSE = "the critical loss is concave in headroom"
SCOPE_NOTE = "The bound is for schedules with no violation that do not lean on the scorer's tolerances."


def is_small_fleet(scenario: Scenario) -> bool:
    """True if the day's distinct commitments are few enough to list."""
    return can_enumerate(scenario, ordered_classes(scenario))


def has_tangents(system: System) -> bool:
    """True if tangents can find a commitment's best dispatch.

    That needs a convex shedding rule, and no plant, pump or store in the events: the tangents do not see those.
    """
    return shedding_rule_of(system).convex and not system.converters_take_part


def tangents_prove_bound(scenario: Scenario) -> bool:
    """True if the simulator's tangents count toward the bound. Otherwise they only guide the search."""
    system = scenario.system
    if not is_small_fleet(scenario) or _has_unsearchable_stores(scenario):
        return False
    # Where a store can run out, the critical loss is assumed not to be concave.
    stores_last = with_lasting_stores(system) is system
    return stores_last and not clipping_can_help(system) and not violates_concavity(system)


def _has_unsearchable_stores(scenario: Scenario) -> bool:
    """True if stores shift energy, but the search over one battery's levels cannot take them."""
    return scenario.system.can_shift and not can_search_battery(scenario, ordered_classes(scenario))


def lasting_scenario(scenario: Scenario) -> Scenario | None:
    """Return the same day with stores that never run out in an event, whose bound holds for this day too.

    It is None on a large fleet, if no store can run out, or if running out was seen to lower shedding.
    """
    if not is_small_fleet(scenario):
        return None
    system = bounding_system(scenario.system)
    return None if system is scenario.system else dataclasses.replace(scenario, system=system)


def bound_note(scenario: Scenario) -> str:
    """Return the sentences that tell a user what the oracle's bound assumes on this day, and why it may be loose."""
    lasting_day = lasting_scenario(scenario)
    if lasting_day is not None:
        return (
            f"{bound_note(lasting_day)} The bound gives ultracapacitors unlimited energy. In our trials that never "
            "increased shedding."
        )
    system = scenario.system
    if clipping_can_help(system):
        return "More headroom can raise UFLS on this system, so the bound counts only the nadir and the steady state."
    if tangents_prove_bound(scenario):
        return (
            f"{SCOPE_NOTE} It assumes that more headroom never raises UFLS, and that {CONCAVITY_CLAUSE}; both are "
            "tested on this system, not proved."
        )
    note = f"{SCOPE_NOTE} It assumes that more headroom never raises UFLS, which is tested on this system, not proved."
    if not is_small_fleet(scenario):
        return note
    if _has_unsearchable_stores(scenario):
        return (
            f"{note} With several batteries or a reservoir it counts only the `headroom` estimate of UFLS, and may be "
            "loose."
        )
    return (
        f"{note} The critical loss is not concave here (it sags by "
        f"{concavity_violation_mw(system):.3f} MW), so the bound "
        "counts only UFLS that is sure to be needed, and may be loose."
    )


def checked_solution(scenario: Scenario, best: Incumbent, estimated_ufls_mw: float | None, message: str) -> Solution:
    """Return `best` as a `Solution`, after checking that its schedule does not cost less than its bound.

    If it does, an assumption or the code is wrong. That gives a warning, and the bound falls back to the cost of fuel.
    """
    if best.schedule_mw is not None and refutes_bound(best.cost_eur, best.bound_eur):
        message = (
            f"{REFUTED}: on {scenario.name}, a valid schedule of {best.cost_eur:,.2f} EUR lies below the oracle's "
            f"bound of {best.bound_eur:,.2f} EUR. The bound given is only the cost of fuel."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        best = Incumbent(best.schedule_mw, best.cost_eur, cost_floor_eur(scenario))
    return best.solution(estimated_ufls_mw, message)
