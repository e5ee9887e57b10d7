"""Benchmark suite and Gymnasium environments for frequency-constrained unit commitment on islands.

The modules here are the model's nouns: a system, a scenario, a schedule, frequency and the score. Each folder says
what it holds, and docs/architecture.md shows how they stack.
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import gymnasium

from fcuc_bench.errors import InputError
from fcuc_bench.support.inheritance import import_in_children
from fcuc_bench.support.lazy import lazy_exports

if TYPE_CHECKING:
    from fcuc_bench.baselines.milp.open_model import BuiltModel, build_model
    from fcuc_bench.baselines.policies.two_stage import play_plan, score_plan
    from fcuc_bench.baselines.rule.method import formulation
    from fcuc_bench.baselines.solution import Solution
    from fcuc_bench.baselines.solve import solve
    from fcuc_bench.benchmark.comparison import Comparison, compare
    from fcuc_bench.benchmark.method import policy
    from fcuc_bench.benchmark.run import bench
    from fcuc_bench.estimation.library import load_estimator
    from fcuc_bench.frequency import frequency_nadir, initial_rocof, optimal_ufls, unavoidable_ufls
    from fcuc_bench.outages import relay_shed, simulate_events, simulate_outage
    from fcuc_bench.scenario import Scenario
    from fcuc_bench.scenarios.registry import load_scenario, load_suite, register_scenario
    from fcuc_bench.scenarios.systems import load_system, register_system
    from fcuc_bench.schedule import read_schedule, write_schedule
    from fcuc_bench.scoring import Score, Violation, score
    from fcuc_bench.system import Limits, Plant, Relay, Store, System, Unit
    from fcuc_bench.tuning.study import tune_relays
    from fcuc_bench.tuning.written import RelayStudy

# In a clone with no symbolic links, as on Windows, those to baselines, envs and scenarios are plain files.
if (Path(__file__).parent / "envs").is_file():
    __path__.append(str(Path(__file__).parents[1]))

__version__ = "0.4.0"
__all__ = [
    "BuiltModel",
    "Comparison",
    "InputError",
    "Limits",
    "Plant",
    "Relay",
    "RelayStudy",
    "Scenario",
    "Score",
    "Solution",
    "Store",
    "System",
    "Unit",
    "Violation",
    "bench",
    "build_model",
    "compare",
    "formulation",
    "frequency_nadir",
    "initial_rocof",
    "load_estimator",
    "load_scenario",
    "load_suite",
    "load_system",
    "optimal_ufls",
    "play_plan",
    "policy",
    "read_schedule",
    "register_scenario",
    "register_system",
    "relay_shed",
    "score",
    "score_plan",
    "simulate_events",
    "simulate_outage",
    "solve",
    "tune_relays",
    "unavoidable_ufls",
    "write_schedule",
]

__getattr__ = lazy_exports(
    __name__,
    baselines__milp__open_model=["BuiltModel", "build_model"],
    baselines__policies__two_stage=["play_plan", "score_plan"],
    baselines__rule__method=["formulation"],
    baselines__solve=["solve"],
    baselines__solution=["Solution"],
    benchmark__comparison=["Comparison", "compare"],
    benchmark__method=["policy"],
    benchmark__run=["bench"],
    estimation__library=["load_estimator"],
    frequency=["frequency_nadir", "initial_rocof", "optimal_ufls", "unavoidable_ufls"],
    outages=["relay_shed", "simulate_events", "simulate_outage"],
    scenario=["Scenario"],
    scenarios__registry=["load_scenario", "load_suite", "register_scenario"],
    scenarios__systems=["load_system", "register_system"],
    schedule=["read_schedule", "write_schedule"],
    scoring=["Score", "Violation", "score"],
    system=["Limits", "Plant", "Relay", "Store", "System", "Unit"],
    tuning__study=["tune_relays"],
    tuning__written=["RelayStudy"],
)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# The environments check order and actions themselves. With no wrapper, gym.make returns an object on
# which action_masks() and look_ahead() can be called directly.
for _id, _name, _single, _vector in (
    ("Commit-v0", "Commit", "env", "vector"),
    ("Dispatch-v0", "Dispatch", "env", "vector"),
    ("Dispatch-v1", "RepairedDispatch", "env", "vector"),
    ("Fleet-v0", "Fleet", "fleet.fleet_env", "fleet.fleet_env"),
):
    gymnasium.register(
        f"fcuc_bench/{_id}",
        entry_point=f"fcuc_bench.envs.{_single}:{_name}Env",
        vector_entry_point=f"fcuc_bench.envs.{_vector}:{_name}VectorEnv",
        order_enforce=False,
        disable_env_checker=True,
    )
# Gymnasium says this of any id that has a later version. Dispatch-v0 is another task than v1, and stays.
warnings.filterwarnings("ignore", ".*fcuc_bench/Dispatch-v0 is out of date", DeprecationWarning)
import_in_children(__name__)
