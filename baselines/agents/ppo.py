"""`ppo`: the shipped network, trained on La Palma."""

from fcuc_bench.baselines.agents.commit_network import Network
from fcuc_bench.baselines.agents.weights import shipped_network
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.model import System


def prepare(system: System, settings: Settings) -> Settings:
    _network().check_system(system)
    return settings


def policy(settings: Settings) -> Policy:
    return _network().policy(lambda system: margin_sigmas(settings, system, "hourly", "ppo"))


def _network() -> Network:
    network = shipped_network("ppo-la-palma")
    assert isinstance(network, Network)
    return network
