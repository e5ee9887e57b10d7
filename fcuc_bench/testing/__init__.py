"""Hypothesis strategies for this domain, and one call that checks any UFLS estimator."""

from fcuc_bench.testing.check import CheckReport, Overshoot, check_estimator
from fcuc_bench.testing.strategies import Outage, dispatches, outages, scenarios, schedules
from fcuc_bench.testing.system_strategies import systems

__all__ = [
    "CheckReport",
    "Outage",
    "Overshoot",
    "check_estimator",
    "dispatches",
    "outages",
    "scenarios",
    "schedules",
    "systems",
]
