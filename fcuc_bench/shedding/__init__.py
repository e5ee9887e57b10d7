"""The rules by which load is shed after an event. Each file has one."""

from fcuc_bench.shedding.optimal import OPTIMAL
from fcuc_bench.shedding.relays import RELAYS
from fcuc_bench.shedding.rule import SheddingRule
from fcuc_bench.system import System

RULES = {"optimal": OPTIMAL, "relays": RELAYS}


def charged_rule(system: System) -> SheddingRule:
    """The rule that the system's score charges for. `kernels.hour.charge_events` calls its compiled form."""
    return RULES[system.shedding]
