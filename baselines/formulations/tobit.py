"""`tobit` and its variants (Sarvarizadeh and others, Cases II and III), each in the form that suits its estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any

from fcuc_bench.baselines.formulations.corrective import hinged
from fcuc_bench.baselines.formulations.tobit_certified import certified_tobit
from fcuc_bench.baselines.formulations.tobit_headroom import priced_headroom
from fcuc_bench.baselines.formulations.tobit_line import line_tobit
from fcuc_bench.baselines.formulations.tobit_sampled import sampled_tobit
from fcuc_bench.baselines.problem import Formulation
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.estimation.calling import at_first_level, wrapped
from fcuc_bench.estimation.estimators import CertifiedTobit, HeadroomTobit, HingeEstimator, RocofTobit
from fcuc_bench.scenario import Scenario

_BY_KIND: dict[type, Callable[[Any], Formulation]] = {
    RocofTobit: line_tobit,
    HeadroomTobit: priced_headroom,
    CertifiedTobit: certified_tobit,
    HingeEstimator: hinged,
}


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    assert settings.estimator is not None
    for kind in type(settings.estimator).__mro__:
        if kind in _BY_KIND:
            return _BY_KIND[kind](settings.estimator)
    model, note = at_first_level(settings.estimator, scenario)
    return dataclasses.replace(sampled_tobit(wrapped(scenario.system, model), scenario.system), note=note)
