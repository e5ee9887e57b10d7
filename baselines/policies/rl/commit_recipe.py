"""How `ppo` is trained: on one island, choosing among all its secure commitments."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO

import fcuc_bench as fb
from fcuc_bench.baselines.policies.rl.actor import FactoredPolicy
from fcuc_bench.baselines.policies.rl.adapter import Sb3Envs
from fcuc_bench.baselines.policies.rl.network import Network
from fcuc_bench.baselines.policies.rl.train import Recipe, validation_envs
from fcuc_bench.envs import VectorSecureCommitments
from fcuc_bench.envs.observation import Observation, coming_hour
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.support.arrays import Floats
from fcuc_bench.system.variants import with_shedding

_ENVS = 128
# Starting the large unit costs much and pays back late. With less exploration, PPO never finds that out.
_FIRST_ENTROPY_WEIGHT = 0.25
_SURVEY_STEPS = 96
_LEAST_SPREAD = 0.05
_REWARD_UNIT = 0.1
_WORST_REWARD = -20.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """Most of an hour's cost follows from its demand whatever the action, and would drown the signal.

    So a linear guess from the forecast is taken out of the reward. It changes no action's advantage.
    """

    mean: Observation
    spread: Observation
    guess_eur: Observation
    unit_eur: float

    def see(self, observations: Observation) -> Observation:
        return np.asarray((observations - self.mean) / self.spread)

    def learn(self, observations: Observation, rewards: Floats, _: Any) -> Floats:
        return np.asarray(((rewards + (observations @ self.guess_eur).clip(0)) / self.unit_eur).clip(_WORST_REWARD))


def secure_envs(days: list[fb.Scenario], count: int, forecast_error: bool) -> VectorSecureCommitments:
    envs = gym.make_vec("fcuc_bench/Commit-v0", count, scenario=days, forecast_error=forecast_error, threads=1)
    return VectorSecureCommitments(envs, MARGIN_SIGMAS * forecast_error)


def survey(envs: VectorSecureCommitments, seed: int) -> Scaling:
    """Play random allowed actions, to learn the range of the observations and of the cost."""
    rng, observations, rewards = np.random.default_rng(seed), [envs.reset(seed=seed)[0]], []
    for _ in range(_SURVEY_STEPS):
        masks = envs.action_masks()
        observation, reward, *_ = envs.step((rng.random(masks.shape) * masks).argmax(axis=1))
        observations.append(observation)
        rewards.append(reward)
    seen, cost_eur = np.concatenate(observations[:-1]), -np.concatenate(rewards)
    net = np.zeros(seen.shape[1], np.float32)
    net[coming_hour(envs.table.system)] = 1, -1, -1
    busy = (cost_eur > 0) & (seen @ net > 0)
    rate_eur = float(np.quantile(cost_eur[busy] / (seen @ net)[busy], 0.01))
    unit_eur = _REWARD_UNIT * rate_eur * float((seen @ net)[busy].mean())
    return Scaling(seen.mean(axis=0), seen.std(axis=0).clip(_LEAST_SPREAD), rate_eur * net, unit_eur)


def recipe(training: list[fb.Scenario], days: list[fb.Scenario], seed: int) -> Recipe:
    """Half of the environments have forecast error. `days` are for validation."""
    parts = [secure_envs(training, _ENVS // 2, forecast_error) for forecast_error in (False, True)]
    scaling, table = survey(parts[1], seed), parts[1].table
    model = MaskablePPO(
        FactoredPolicy,
        Sb3Envs(parts, scaling.see, scaling.learn, seed),
        learning_rate=lambda left: 1e-3 * left,
        n_steps=24,
        batch_size=512,
        n_epochs=3,
        gamma=1.0,
        gae_lambda=0.9,
        ent_coef=_FIRST_ENTROPY_WEIGHT,
        policy_kwargs={"net_arch": [128, 128], "activation_fn": torch.nn.ReLU, "online": table.online},
        seed=seed,
        device="cpu",
    )

    def network() -> Network:
        system, layers = with_shedding(table.system, "optimal"), model.policy.layers()
        scales = scaling.mean, scaling.spread
        return Network(system.name, system.content_hash, table.margin_sigmas, *scales, layers, system.ufls_eur_per_mw)

    return Recipe(model, network, VectorSecureCommitments(validation_envs("fcuc_bench/Commit-v0", days)), days)
