"""`no-reserve`: the cheapest schedule that keeps the RoCoF limit. It ignores UFLS, and is every track's control."""

from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder
from fcuc_bench.baselines.solver.problem import Formulation
from fcuc_bench.model import Scenario

NO_RESERVE = Formulation(rule=lambda hour: None, dispatcher=MeritOrder(), sees_events=True)


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    return NO_RESERVE
