"""`stochastic`: least expected cost under the system's model of forecast error, by the hour or as a day's plan."""

from fcuc_bench.baselines.policies.stochastic.day_plans import plan
from fcuc_bench.baselines.policies.stochastic.hourly import policy

__all__ = ["plan", "policy"]
