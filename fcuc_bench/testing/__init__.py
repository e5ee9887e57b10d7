"""Hypothesis strategies for this domain; checks of any UFLS estimator; and a search for what defeats the relays."""

from fcuc_bench.testing.calibration import Calibrated, calibrate
from fcuc_bench.testing.check import CheckReport, Overshoot, check_estimator, worst_overshoot
from fcuc_bench.testing.defeats import Defeat, worst_event
from fcuc_bench.testing.ranking import rank_estimators
from fcuc_bench.testing.strategies import Outage, dispatches, outages, scenarios, schedules, systems

__all__ = [
    "Calibrated",
    "CheckReport",
    "Defeat",
    "Outage",
    "Overshoot",
    "calibrate",
    "check_estimator",
    "dispatches",
    "outages",
    "rank_estimators",
    "scenarios",
    "schedules",
    "systems",
    "worst_event",
    "worst_overshoot",
]
