"""`analytical`: the corrective rule with the closed-form critical loss of Sarvarizadeh and others, equations 2 to 4."""

import dataclasses

from fcuc_bench.baselines.formulations.tobit import formulation
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.estimation.estimators import analytical_estimator
from fcuc_bench.model import System

__all__ = ["COMPACT", "formulation", "prepare"]
# The critical loss depends on which units are online.
COMPACT = False


def prepare(system: System, settings: Settings) -> Settings:
    return settings if settings.estimator else dataclasses.replace(settings, estimator=analytical_estimator(system))
