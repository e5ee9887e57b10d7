"""`relay-steps`: our MIP for the relays. It prices a model of their steps, which is fitted on training days.

It is written as a user's rule would be, and has no speed-up.
"""

import dataclasses

from fcuc_bench.baselines.formulations.relay_steps.stored import load_steps
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.problem import Formulation
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System


def prepare(system: System, settings: Settings) -> Settings:
    if not system.relays:
        raise InputError(f"relay-steps is a model of the relays, and {system.name} has none.")
    return settings if settings.model else dataclasses.replace(settings, model=load_steps(system))


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    own: Formulation = settings.model.method.formulation(scenario, settings)
    return dataclasses.replace(own, note=settings.model.note)
