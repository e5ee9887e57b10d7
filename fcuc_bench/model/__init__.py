"""The data model: an island's system with its units, stores, plants and relays, and a scenario of its days."""

from fcuc_bench.model.limits import Limits, Relay
from fcuc_bench.model.plant import Plant
from fcuc_bench.model.scenario import Scenario
from fcuc_bench.model.store import Store
from fcuc_bench.model.system import System, require_system
from fcuc_bench.model.unit import Unit

__all__ = ["Limits", "Plant", "Relay", "Scenario", "Store", "System", "Unit", "require_system"]
