"""`ppo-fleet`: the shipped network for any island, trained on generated ones."""

import dataclasses

from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.baselines.policies.rl.weights import shipped_network
from fcuc_bench.baselines.settings import Settings


def policy(settings: Settings) -> Policy:
    """No margin is tuned for an island, as it is to have seen none of them."""
    own = shipped_network("ppo-fleet").policy()
    return own if settings.margin_sigmas is None else dataclasses.replace(own, margin_sigmas=settings.margin_sigmas)
