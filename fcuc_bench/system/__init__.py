"""An island: its devices, limits, relays and forecast error."""

from fcuc_bench.devices.plant import Plant
from fcuc_bench.devices.store import Store
from fcuc_bench.devices.unit import Unit
from fcuc_bench.system.island import System, require_system
from fcuc_bench.system.limits import Limits, Relay

__all__ = ["Limits", "Plant", "Relay", "Store", "System", "Unit", "require_system"]
