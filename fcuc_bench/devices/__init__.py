"""What an island is made of. Each file has one device: its keys, its limits in an hour, and its response."""

from fcuc_bench.devices.plant import MAX_PLANTS, PLANTS
from fcuc_bench.devices.store import MAX_STORES, STORES
from fcuc_bench.devices.unit import UNITS

# In the order of a schedule's columns.
DEVICES = UNITS, STORES, PLANTS
MAX_CONVERTERS = MAX_STORES + MAX_PLANTS
