"""`ppo-dispatch`: the shipped networks for Dispatch-v1, one for La Palma and one for La Palma with a battery."""

from fcuc_bench.baselines.agents.commit_network import Weights
from fcuc_bench.baselines.agents.dispatch_network import DispatchNetwork
from fcuc_bench.baselines.agents.weights import shipped_network
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import AddNote, Policy
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.envs.observation import Observation
from fcuc_bench.model import System


def prepare(system: System, settings: Settings) -> Settings:
    _network_for(system).check_system(system)
    return settings


def policy(settings: Settings) -> Policy:
    def act(observation: Observation, system: System, forecast_error: bool, add_note: AddNote) -> Weights:
        return _network_for(system).act(observation, system, forecast_error, add_note)

    return Policy(act, "dispatch-v1", margin_sigmas(settings, None, "hourly", "ppo-dispatch"))


def _network_for(system: System) -> DispatchNetwork:
    network = shipped_network("ppo-dispatch-la-palma-hard" if system.batteries else "ppo-dispatch-la-palma")
    assert isinstance(network, DispatchNetwork)
    return network
