"""`ppo-fleet`: the shipped network for any island, trained on generated ones."""

import dataclasses

from fcuc_bench.baselines.agents.weights import shipped_network
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.baselines.settings import Settings


def policy(settings: Settings) -> Policy:
    sigmas = margin_sigmas(settings, None, "hourly", "ppo-fleet")
    return dataclasses.replace(shipped_network("ppo-fleet").policy(), margin_sigmas=sigmas)
