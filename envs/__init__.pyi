# The public names. `__init__.py` reads this list, and imports each name when it is first used.

from .actions import schedule_to_actions as schedule_to_actions
from .env import CommitEnv as CommitEnv
from .env import DispatchEnv as DispatchEnv
from .env import RepairedDispatchEnv as RepairedDispatchEnv
from .fleet.fleet_env import FleetEnv as FleetEnv
from .fleet.offers import split_observation as split_observation
from .look_ahead import Preview as Preview
from .observation import decode_observation as decode_observation
from .secure import CommitmentTable as CommitmentTable
from .wrappers import SafetyStep as SafetyStep
from .wrappers import SecureCommitments as SecureCommitments
from .wrappers import VectorSafetyStep as VectorSafetyStep
from .wrappers import VectorSecureCommitments as VectorSecureCommitments
