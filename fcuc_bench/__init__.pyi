# The public names. `__init__.py` reads this list, and imports each name when it is first used.

from .baselines.open_model import BuiltModel as BuiltModel
from .baselines.open_model import build_model as build_model
from .baselines.policies.two_stage import play_plan as play_plan
from .baselines.policies.two_stage import score_plan as score_plan
from .baselines.solution import Solution as Solution
from .baselines.solve import solve as solve
from .baselines.solver.user_rule import formulation as formulation
from .benchmark.comparison import Comparison as Comparison
from .benchmark.comparison import compare as compare
from .benchmark.method import policy as policy
from .benchmark.run import bench as bench
from .errors import InputError as InputError
from .estimation.library import load_estimator as load_estimator
from .io.schedules import read_schedule as read_schedule
from .io.schedules import write_schedule as write_schedule
from .model.limits import Limits as Limits
from .model.limits import Relay as Relay
from .model.plant import Plant as Plant
from .model.scenario import Scenario as Scenario
from .model.store import Store as Store
from .model.system import System as System
from .model.unit import Unit as Unit
from .physics.frequency import frequency_nadir as frequency_nadir
from .physics.frequency import initial_rocof as initial_rocof
from .physics.frequency import optimal_ufls as optimal_ufls
from .physics.frequency import unavoidable_ufls as unavoidable_ufls
from .physics.outages import relay_shed as relay_shed
from .physics.outages import simulate_events as simulate_events
from .physics.outages import simulate_outage as simulate_outage
from .scenarios.registry import load_scenario as load_scenario
from .scenarios.registry import load_suite as load_suite
from .scenarios.registry import register_scenario as register_scenario
from .scenarios.systems import load_system as load_system
from .scenarios.systems import register_system as register_system
from .scoring.score import Score as Score
from .scoring.score import Violation as Violation
from .scoring.score import score as score
from .studies.relay_tuning.report import RelayStudy as RelayStudy
from .studies.relay_tuning.study import tune_relays as tune_relays

__version__: str
_STARTED_AT: float
