"""The built-in agents `ppo`, `ppo-fleet` and `ppo-dispatch`, which play the networks that come with the package.

Under forecast error each keeps the margin that the settings give, or else the one that was tuned for it.
"""

import dataclasses

from fcuc_bench.baselines.agents.commit_network import CommitNetwork, Weights
from fcuc_bench.baselines.agents.dispatch_network import DispatchNetwork
from fcuc_bench.baselines.agents.weights import shipped_network
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import AddNote, Policy
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.observation import Observation
from fcuc_bench.model import System


def ppo_policy(settings: Settings) -> Policy:
    """Return `ppo`, which commits La Palma's units."""
    return _commit_network().policy(lambda system: margin_sigmas(settings, system, "hourly", "ppo"))


def check_ppo_system(system: System, settings: Settings) -> Settings:
    """Refuse a system that `ppo` was not trained on, and return the settings unchanged."""
    _commit_network().check_system(system)
    return settings


def ppo_fleet_policy(settings: Settings) -> Policy:
    """Return `ppo-fleet`, which commits any island's units, and was trained on generated ones."""
    sigmas = margin_sigmas(settings, None, "hourly", "ppo-fleet")
    return dataclasses.replace(shipped_network("ppo-fleet").policy(), margin_sigmas=sigmas)


def ppo_dispatch_policy(settings: Settings) -> Policy:
    """Return `ppo-dispatch`, which also sets La Palma's outputs."""

    def act(observation: Observation, system: System, forecast_error: bool, add_note: AddNote) -> Weights:
        """Return an action of Dispatch-v1, as float32. `forecast_error` says whether the episode has any."""
        return _dispatch_network_for(system).act(observation, system, forecast_error, add_note)

    return Policy(act, "dispatch-v1", margin_sigmas(settings, None, "hourly", "ppo-dispatch"))


def check_ppo_dispatch_system(system: System, settings: Settings) -> Settings:
    """Refuse a system whose fleet `ppo-dispatch` was not trained on, and return the settings unchanged."""
    _dispatch_network_for(system).check_system(system)
    return settings


def _commit_network() -> CommitNetwork:
    network = shipped_network("ppo-la-palma")
    assert isinstance(network, CommitNetwork)
    return network


def _dispatch_network_for(system: System) -> DispatchNetwork:
    """Return the network that was trained with a battery if the system has one, and else the one without."""
    network = shipped_network("ppo-dispatch-la-palma-hard" if system.batteries else "ppo-dispatch-la-palma")
    assert isinstance(network, DispatchNetwork)
    return network
