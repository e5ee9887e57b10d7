"""The shedding rules: the ways to decide how much load the score charges for after an event.

- `optimal` is the least load that, shed at once, keeps frequency within its limits (`physics.optimal_ufls`).
- `relays` is the load that the island's real relays cut, or that a blackout loses (`physics.relays`).

Python finds a rule in `SHEDDING_RULES`. Kernels cannot look up a function, so they call `charge_events`, which has a
branch for each rule. A new rule needs an entry in both, and its name in `model.system.Shedding`.
"""

from collections.abc import Callable
from typing import NamedTuple

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.model import System
from fcuc_bench.physics.optimal_ufls import least_shedding, optimal_ufls_by_event
from fcuc_bench.physics.relays import customers_lost, customers_lost_mw


class SheddingRule(NamedTuple):
    """A shedding rule, as Python sees it.

    Attributes:
        shed_mw: Returns MW as (hours, events), from a system and the three arrays of a `frequency.Hours`.
        convex: Whether, on a well-behaved system, that is convex in the dispatch of a fixed commitment. Only then may
            the oracle use its tangents as a lower bound.
    """

    shed_mw: Callable[[System, Floats, Floats, Floats], Floats]
    convex: bool


SHEDDING_RULES = {
    "optimal": SheddingRule(optimal_ufls_by_event, convex=True),
    "relays": SheddingRule(customers_lost_mw, convex=False),
}


def shedding_rule_of(system: System) -> SheddingRule:
    """Return the shedding rule under which the system is scored."""
    return SHEDDING_RULES[system.shedding]


@kernel
def charge_events(
    units: Records,
    grid: Records,
    output_mw: Floats,
    level_mwh: Floats,
    series_mw: Floats,
    loss_factor: float,
    ufls_mw: Floats,
) -> None:
    """Write into `ufls_mw` what the system's shedding rule sheds after each event, the loss of a unit, store or plant.

    `units` and `grid` are the system as record arrays, `level_mwh` is the batteries' charge, and `series_mw` is demand,
    wind and solar. Only the relays use `loss_factor`. It scales every loss, which shows how near an event is to cutting
    off another block of customers.
    """
    if grid[0].by_relays:
        customers_lost(units, grid, output_mw, level_mwh, series_mw, loss_factor, ufls_mw)
    else:
        # Optimal UFLS, in which no unit gives more than its headroom.
        limit_room = True
        least_shedding(units, grid, output_mw, level_mwh, series_mw, limit_room, ufls_mw)
