"""`first-candidate`: a control for agents, which takes the first action that Fleet-v0 allows."""

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.observation import Observation


def policy(settings: Settings) -> Policy:
    def act(observation: Observation, mask: Bools) -> int:
        return int(mask.argmax())

    return Policy(act, "fleet", margin_sigmas(settings, None, "hourly", "first-candidate"))
