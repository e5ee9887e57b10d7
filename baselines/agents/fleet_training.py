"""How `ppo-fleet` is trained: on many islands, choosing among Fleet-v0's candidates."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch.nn import Identity, Linear, ReLU, Sequential

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.agents.commit_network import Weights
from fcuc_bench.baselines.agents.commit_training import QuickCategorical
from fcuc_bench.baselines.agents.fleet_network import OWN, SHARED, SPANS, FleetNetwork, inputs_of
from fcuc_bench.baselines.agents.training import Recipe, Sb3Envs, relative_to_copies, validation_envs
from fcuc_bench.envs.fleet.candidates import CANDIDATES
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import MARGIN_SIGMAS

# What MaskablePPO trains for `ppo-fleet`. Islands and days differ in cost far more than good and bad actions do. So
# each day is played by several copies side by side, and rewards and values are taken relative to the mean of those
# copies.

COPIES = 4
_WIDE, _NARROW = 64, 32
# Choices are as sharp as differences in cost are small, so the logits must be free to grow quickly.
_SHARPNESS = 4.0


class _Scorer(torch.nn.Module):  # type: ignore[misc]
    """Gives logits and values at once. Its first five layers are those of FleetNetwork."""

    latent_dim_pi, latent_dim_vf = CANDIDATES, 1

    def __init__(self) -> None:
        super().__init__()
        sizes = (SHARED, _WIDE), (OWN, _WIDE), (_WIDE, _NARROW), (_NARROW, 1), (OWN, 1)
        self.layers = torch.nn.ModuleList(Linear(*size) for size in sizes)
        self.critic = Sequential(Linear(SHARED + OWN, 128), ReLU(), Linear(128, 64), ReLU(), Linear(64, 1))
        self.bypass = Linear(SPANS, 1)
        for last in (*self.layers[3:], self.bypass):
            torch.nn.init.zeros_(last.weight)

    def forward(self, inputs: Any) -> tuple[Any, Any]:
        own, shared, least_held = inputs.split([CANDIDATES * OWN, SHARED, SPANS], dim=1)
        own, layers = own.reshape(-1, CANDIDATES, OWN), self.layers
        hidden = layers[2]((layers[0](shared)[:, None] + layers[1](own)).relu_()).relu_()
        logits = _SHARPNESS * (layers[3](hidden) + layers[4](own))[..., 0]
        chances = logits.detach().masked_fill(own[..., 0] == 0, -1e4).softmax(dim=1)
        likely = torch.bmm(chances[:, None], own)[:, 0]
        values = (self.critic(torch.cat([shared, likely], dim=1)) + self.bypass(least_held)).view(-1, COPIES)
        return logits, (values - values.mean(dim=1, keepdim=True)).view(-1, 1)

    def forward_actor(self, inputs: Any) -> Any:
        return self(inputs)[0]

    def forward_critic(self, inputs: Any) -> Any:
        return self(inputs)[1]


class ScoringPolicy(MaskableActorCriticPolicy):  # type: ignore[misc]
    def _build(self, lr_schedule: Any) -> None:
        self.action_dist = QuickCategorical(CANDIDATES)
        self.mlp_extractor, self.action_net, self.value_net = _Scorer(), Identity(), Identity()
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)

    def layers(self) -> list[tuple[Weights, Weights]]:
        """The actor's weights and biases. Sharpness changes no choice, and is left out."""
        return [tuple(part.detach().numpy().copy() for part in own.parameters()) for own in self.mlp_extractor.layers]


class CopiesTogether(MaskableRolloutBuffer):  # type: ignore[misc]
    """Shuffles as usual, but keeps the copies of one hour of one day next to each other."""

    def get(self, batch_size: int) -> Iterator[Any]:
        # The first batch of the usual kind flattens the buffer, environment by environment.
        next(super().get(1))
        places = np.arange(self.n_envs * self.buffer_size).reshape(-1, COPIES, self.buffer_size)
        groups = places.swapaxes(1, 2).reshape(-1, COPIES)
        shuffled = groups[torch.randperm(len(groups)).numpy()].ravel()
        for start in range(0, len(shuffled), batch_size):
            yield self._get_samples(shuffled[start : start + batch_size])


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
