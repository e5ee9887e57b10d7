"""The Gymnasium environments and their wrappers. Importing `fcuc_bench` registers the ids.

`episodes` holds the state, `transition` plays an hour, and `env` and `vector` are the two interfaces to them.
`one_island` has what is seen and done in the Commit and Dispatch environments, and `fleet` the same for Fleet-v0.
`repair` makes the actions of Dispatch-v1 valid, and `look_ahead` scores actions without playing them.
"""

from typing import TYPE_CHECKING

from fcuc_bench.support.lazy import lazy_exports

if TYPE_CHECKING:
    from fcuc_bench.envs.actions import schedule_to_actions
    from fcuc_bench.envs.env import CommitEnv, DispatchEnv, RepairedDispatchEnv
    from fcuc_bench.envs.fleet.fleet_env import FleetEnv
    from fcuc_bench.envs.fleet.named_features import split_observation
    from fcuc_bench.envs.look_ahead import Preview
    from fcuc_bench.envs.observation import decode_observation
    from fcuc_bench.envs.safety import SafetyStep, VectorSafetyStep
    from fcuc_bench.envs.secure import CommitmentTable
    from fcuc_bench.envs.wrappers import SecureCommitments, VectorSecureCommitments

__all__ = [
    "CommitEnv",
    "CommitmentTable",
    "DispatchEnv",
    "FleetEnv",
    "Preview",
    "RepairedDispatchEnv",
    "SafetyStep",
    "SecureCommitments",
    "VectorSafetyStep",
    "VectorSecureCommitments",
    "decode_observation",
    "schedule_to_actions",
    "split_observation",
]

__getattr__ = lazy_exports(
    __name__,
    actions=["schedule_to_actions"],
    env=["CommitEnv", "DispatchEnv", "RepairedDispatchEnv"],
    fleet__fleet_env=["FleetEnv"],
    fleet__named_features=["split_observation"],
    look_ahead=["Preview"],
    observation=["decode_observation"],
    safety=["SafetyStep", "VectorSafetyStep"],
    secure=["CommitmentTable"],
    wrappers=["SecureCommitments", "VectorSecureCommitments"],
)
