"""How `ppo-fleet` is trained: on many islands, choosing among Fleet-v0's candidates."""

from typing import Any

import gymnasium as gym
import numpy as np
from sb3_contrib import MaskablePPO

import fcuc_bench as fb
from fcuc_bench.baselines.policies.rl.adapter import Sb3Envs, relative_to_copies
from fcuc_bench.baselines.policies.rl.fleet_actor import COPIES, CopiesTogether, ScoringPolicy
from fcuc_bench.baselines.policies.rl.fleet_network import FleetNetwork, inputs_of
from fcuc_bench.baselines.policies.rl.train import Recipe, validation_envs
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.support.arrays import Floats

_ID = "fcuc_bench/Fleet-v0"
# How many environments there are without forecast error, and how many with it.
_ENVS = {False: 176, True: 80}
# In hours of a typical unit. A penalty is far more, and would drown a whole batch.
_WORST_REWARD = -15.0
_SETTINGS: dict[str, Any] = {"batch_size": 512, "n_epochs": 3, "gamma": 1.0, "gae_lambda": 0.85, "ent_coef": 0.03}
_FIRST_RATE = 2e-3


def see(observations: Observation) -> Observation:
    return np.hstack([part.reshape(len(observations), -1) for part in inputs_of(observations)])


def learn(_: Observation, rewards: Floats, infos: list[dict[str, Any]]) -> Floats:
    return relative_to_copies(rewards / np.concatenate([info["unit_eur"] for info in infos]), COPIES, _WORST_REWARD)


def recipe(training: list[fb.Scenario], days: list[fb.Scenario], seed: int) -> Recipe:
    """`days` are for validation."""
    parts = [gym.make_vec(_ID, count, scenario=training, forecast_error=error) for error, count in _ENVS.items()]
    model = MaskablePPO(
        ScoringPolicy,
        Sb3Envs(parts, see, learn, seed, COPIES),
        learning_rate=lambda left: _FIRST_RATE * left,
        n_steps=24,
        rollout_buffer_class=CopiesTogether,
        seed=seed,
        device="cpu",
        **_SETTINGS,
    )
    return Recipe(model, lambda: FleetNetwork(MARGIN_SIGMAS, model.policy.layers()), validation_envs(_ID, days), days)
