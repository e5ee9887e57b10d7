"""How `ppo` is trained: by MaskablePPO on one island, choosing among all its secure commitments.

The classes override Stable-Baselines3's, and their methods keep its names and meanings.
"""

from dataclasses import dataclass
from typing import Any, Self

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy

import fcuc_bench as fb
from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.agents.commit_network import CommitNetwork, Weights
from fcuc_bench.baselines.agents.training import Recipe, Sb3Envs, validation_envs
from fcuc_bench.envs import VectorSecureCommitments
from fcuc_bench.envs.observation import Observation, coming_hour_indices
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.model.system import with_shedding

_ENVS = 128
# Starting the large unit costs much and pays back late. With less exploration, PPO never finds that out.
_FIRST_ENTROPY_WEIGHT = 0.25
_SURVEY_STEPS = 96
_LEAST_SPREAD = 0.05
# Rewards are counted in this share of a mean hour's cost, and cut off at the worst.
_REWARD_UNIT = 0.1
_WORST_REWARD = -20.0
# Logits this far below the best count for nothing, and lower ones send exp() down its slow path.
_LOGIT_FLOOR = -40.0


class QuickCategorical(MaskableCategoricalDistribution):  # type: ignore[misc]
    """A masked categorical distribution with one softmax. The stock one's several take most of the training time."""

    def proba_distribution(self, action_logits: Any) -> Self:
        self._logits = action_logits
        return self

    def apply_masking(self, masks: Any) -> None:
        allowed = torch.as_tensor(masks, dtype=torch.bool).reshape(self._logits.shape)
        logits = self._logits.masked_fill(~allowed, -torch.inf)
        self._log_p = (logits - logits.detach().amax(-1, keepdim=True)).clamp(min=_LOGIT_FLOOR).log_softmax(-1)

    def log_prob(self, actions: Any) -> Any:
        return self._log_p.gather(-1, actions.long()[:, None])[:, 0]

    def entropy(self) -> Any:
        return -(self._log_p.exp() * self._log_p).sum(-1)

    def sample(self) -> Any:
        cumulative = self._log_p.exp().cumsum(-1)
        draw = (1 - torch.rand(len(cumulative), 1)) * cumulative[:, -1:]
        return torch.searchsorted(cumulative, draw)[:, 0]

    def mode(self) -> Any:
        return self._log_p.argmax(-1)


class FactoredPolicy(MaskableActorCriticPolicy):  # type: ignore[misc]
    """A commitment's logit is a sum over its units and pairs of units, so what is learned of one carries over."""

    def __init__(self, *args: Any, online: Bools, **kwargs: Any) -> None:
        self._online = online
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        """Add a last layer that weighs the features of each commitment, which are the rows of `online`."""
        self.action_dist = QuickCategorical(len(self._online))
        super()._build(lr_schedule)
        signs = self._online - 0.5
        first, second = np.triu_indices(signs.shape[1], 1)
        features = torch.tensor(np.hstack([signs, signs[:, first] * signs[:, second]]), dtype=torch.float32)
        to_logits = torch.nn.Linear(features.shape[1], len(features), bias=False).requires_grad_(False)
        to_logits.weight.copy_(2 * features)
        feature_weights = torch.nn.Linear(self.mlp_extractor.latent_dim_pi, features.shape[1])
        self.init_weights(feature_weights, gain=0.01)
        self.action_net = torch.nn.Sequential(feature_weights, to_logits)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)

    def layers(self) -> list[tuple[Weights, Weights]]:
        """Return the actor's weights and biases, with the two factors of the last layer multiplied out."""
        hidden = [layer for layer in self.mlp_extractor.policy_net if isinstance(layer, torch.nn.Linear)]
        feature_weights, to_logits = self.action_net
        tensors = [(layer.weight, layer.bias) for layer in hidden]
        tensors.append((to_logits.weight @ feature_weights.weight, to_logits.weight @ feature_weights.bias))
        return [(weight.detach().numpy().copy(), bias.detach().numpy().copy()) for weight, bias in tensors]


@dataclass(frozen=True, eq=False)
class Scaling:
    """How observations and rewards are scaled for learning.

    Most of an hour's cost follows from its net demand whatever the action, and would drown the signal. So a linear
    guess of the cost, `observation @ guess_eur`, is taken out of the reward. That changes no action's advantage.
    """

    mean: Observation
    spread: Observation
    guess_eur: Observation
    unit_eur: float

    def see(self, observations: Observation) -> Observation:
        """Return standardised observations."""
        return np.asarray((observations - self.mean) / self.spread)

    def learn(self, observations: Observation, rewards: Floats, _: Any) -> Floats:
        """Return the rewards less the guessed cost, in units of `unit_eur`."""
        return np.asarray(((rewards + (observations @ self.guess_eur).clip(0)) / self.unit_eur).clip(_WORST_REWARD))


def _secure_envs(days: list[fb.Scenario], count: int, forecast_error: bool) -> VectorSecureCommitments:
    """Return a vector environment whose actions are the secure commitments."""
    envs = gym.make_vec("fcuc_bench/Commit-v0", count, scenario=days, forecast_error=forecast_error, threads=1)
    return VectorSecureCommitments(envs, MARGIN_SIGMAS if forecast_error else 0.0)


def _measure_scaling(envs: VectorSecureCommitments, seed: int) -> Scaling:
    """Play random allowed actions, and return a scaling that suits the observations and costs that they give."""
    rng = np.random.default_rng(seed)
    observation, _ = envs.reset(seed=seed)
    observations = []
    rewards = []
    for _ in range(_SURVEY_STEPS):
        observations.append(observation)
        masks = envs.action_masks()
        observation, reward, *_ = envs.step((rng.random(masks.shape) * masks).argmax(axis=1))
        rewards.append(reward)
    seen = np.concatenate(observations)
    cost_eur = -np.concatenate(rewards)
    # The coming hour's net demand is its demand less its wind and solar.
    net_demand_weights = np.zeros(seen.shape[1], np.float32)
    net_demand_weights[coming_hour_indices(envs.table.system)] = 1, -1, -1
    net_demand = seen @ net_demand_weights
    busy = (cost_eur > 0) & (net_demand > 0)
    low_rate_eur = float(np.quantile(cost_eur[busy] / net_demand[busy], 0.01))
    unit_eur = _REWARD_UNIT * low_rate_eur * float(net_demand[busy].mean())
    return Scaling(seen.mean(axis=0), seen.std(axis=0).clip(_LEAST_SPREAD), low_rate_eur * net_demand_weights, unit_eur)


def recipe(training_days: list[fb.Scenario], validation_days: list[fb.Scenario], seed: int) -> Recipe:
    """Return a fresh model and its validation. Half of the training environments have forecast error."""
    parts = [_secure_envs(training_days, _ENVS // 2, forecast_error) for forecast_error in (False, True)]
    scaling = _measure_scaling(parts[1], seed)
    table = parts[1].table
    model = MaskablePPO(
        FactoredPolicy,
        Sb3Envs(parts, scaling.see, scaling.learn, seed),
        learning_rate=lambda share_left: 1e-3 * share_left,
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

    def network() -> CommitNetwork:
        system = with_shedding(table.system, "optimal")
        layers = model.policy.layers()
        scales = scaling.mean, scaling.spread
        return CommitNetwork(
            system.name, system.content_hash, table.margin_sigmas, *scales, layers, system.ufls_eur_per_mw
        )

    return Recipe(
        model,
        network,
        VectorSecureCommitments(validation_envs("fcuc_bench/Commit-v0", validation_days)),
        validation_days,
    )
