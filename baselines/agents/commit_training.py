"""How `ppo` is trained: on one island, choosing among all its secure commitments."""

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
from fcuc_bench.baselines.agents.commit_network import Network, Weights
from fcuc_bench.baselines.agents.training import Recipe, Sb3Envs, validation_envs
from fcuc_bench.envs import VectorSecureCommitments
from fcuc_bench.envs.observation import Observation, coming_hour_indices
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.model.system import with_shedding

# The policy that MaskablePPO trains for `ppo`, and its export to plain arrays.

# Logits this far below the best count for nothing, and lower ones send exp() down its slow path.
_FLOOR = -40.0


class QuickCategorical(MaskableCategoricalDistribution):  # type: ignore[misc]
    """The same distribution with one softmax instead of several, which is most of the training time."""

    def proba_distribution(self, action_logits: Any) -> Self:
        self._logits = action_logits
        return self

    def apply_masking(self, masks: Any) -> None:
        allowed = torch.as_tensor(masks, dtype=torch.bool).reshape(self._logits.shape)
        logits = self._logits.masked_fill(~allowed, -torch.inf)
        self._log_p = (logits - logits.detach().amax(-1, keepdim=True)).clamp(min=_FLOOR).log_softmax(-1)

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
        self.action_dist = QuickCategorical(len(self._online))
        super()._build(lr_schedule)
        signs = self._online - 0.5
        first, second = np.triu_indices(signs.shape[1], 1)
        features = torch.tensor(np.hstack([signs, signs[:, first] * signs[:, second]]), dtype=torch.float32)
        spread = torch.nn.Linear(features.shape[1], len(features), bias=False).requires_grad_(False)
        spread.weight.copy_(2 * features)
        weigh = torch.nn.Linear(self.mlp_extractor.latent_dim_pi, features.shape[1])
        self.init_weights(weigh, gain=0.01)
        self.action_net = torch.nn.Sequential(weigh, spread)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)

    def layers(self) -> list[tuple[Weights, Weights]]:
        """The actor's weights and biases, with the two factors of the last layer multiplied out."""
        hidden = [layer for layer in self.mlp_extractor.policy_net if isinstance(layer, torch.nn.Linear)]
        weigh, spread = self.action_net
        tensors = [(layer.weight, layer.bias) for layer in hidden]
        tensors.append((spread.weight @ weigh.weight, spread.weight @ weigh.bias))
        return [(weight.detach().numpy().copy(), bias.detach().numpy().copy()) for weight, bias in tensors]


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
    net[coming_hour_indices(envs.table.system)] = 1, -1, -1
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
