"""How `ppo-fleet` is trained: by MaskablePPO on many islands, choosing among Fleet-v0's candidate commitments.

Islands and days differ in cost far more than good and bad actions do. So `COPIES` environments play each day side by
side, and rewards and values are taken relative to the mean of those copies. The classes override Stable-Baselines3's
and PyTorch's, and their methods keep those names.
"""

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
from fcuc_bench.baselines.agents.fleet_network import CANDIDATE_INPUTS, SHARED_INPUTS, SPANS, FleetNetwork, inputs_of
from fcuc_bench.baselines.agents.training import Recipe, Sb3Envs, relative_to_copies, validation_envs
from fcuc_bench.envs.fleet.candidates import CANDIDATES
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import MARGIN_SIGMAS

COPIES = 4
_WIDE = 64
_NARROW = 32
# Choices are as sharp as differences in cost are small, so the logits must be free to grow quickly.
_SHARPNESS = 4.0
_ID = "fcuc_bench/Fleet-v0"
# How many environments there are without forecast error, and how many with it.
_ENVS = {False: 176, True: 80}
# A reward is cut off here, in hours of a typical unit's cost. A penalty is far more, and would drown a whole batch.
_WORST_REWARD = -15.0
_SETTINGS: dict[str, Any] = {"batch_size": 512, "n_epochs": 3, "gamma": 1.0, "gae_lambda": 0.85, "ent_coef": 0.03}
_FIRST_LEARNING_RATE = 2e-3


class _Scorer(torch.nn.Module):  # type: ignore[misc]
    """The trainable form of `FleetNetwork`, with a critic."""

    latent_dim_pi = CANDIDATES
    latent_dim_vf = 1

    def __init__(self) -> None:
        super().__init__()
        # The layers for the shared inputs, a candidate's inputs, the hidden state, the logit and a linear shortcut.
        sizes = (SHARED_INPUTS, _WIDE), (CANDIDATE_INPUTS, _WIDE), (_WIDE, _NARROW), (_NARROW, 1), (CANDIDATE_INPUTS, 1)
        self.layers = torch.nn.ModuleList(Linear(*size) for size in sizes)
        self.critic = Sequential(
            Linear(SHARED_INPUTS + CANDIDATE_INPUTS, 128), ReLU(), Linear(128, 64), ReLU(), Linear(64, 1)
        )
        # The value is nearly linear in the least cost of keeping a candidate through each span of the coming hours.
        self.bypass = Linear(SPANS, 1)
        for last in (*self.layers[3:], self.bypass):
            torch.nn.init.zeros_(last.weight)

    def forward(self, inputs: Any) -> tuple[Any, Any]:
        """Return the candidates' logits, and each state's value relative to its copies'."""
        candidates, shared, least_holding_cost = inputs.split(
            [CANDIDATES * CANDIDATE_INPUTS, SHARED_INPUTS, SPANS], dim=1
        )
        candidates = candidates.reshape(-1, CANDIDATES, CANDIDATE_INPUTS)
        layers = self.layers
        hidden = layers[2]((layers[0](shared)[:, None] + layers[1](candidates)).relu_()).relu_()
        logits = _SHARPNESS * (layers[3](hidden) + layers[4](candidates))[..., 0]
        # The critic sees the candidates' mean under the policy. A candidate's first input says if it is allowed.
        chances = logits.detach().masked_fill(candidates[..., 0] == 0, -1e4).softmax(dim=1)
        mean_candidate = torch.bmm(chances[:, None], candidates)[:, 0]
        values = (self.critic(torch.cat([shared, mean_candidate], dim=1)) + self.bypass(least_holding_cost)).view(
            -1, COPIES
        )
        return logits, (values - values.mean(dim=1, keepdim=True)).view(-1, 1)

    def forward_actor(self, inputs: Any) -> Any:
        return self(inputs)[0]

    def forward_critic(self, inputs: Any) -> Any:
        return self(inputs)[1]


class ScoringPolicy(MaskableActorCriticPolicy):  # type: ignore[misc]
    """The policy whose logits and values both come from a `_Scorer`."""

    def _build(self, lr_schedule: Any) -> None:
        self.action_dist = QuickCategorical(CANDIDATES)
        self.mlp_extractor = _Scorer()
        self.action_net = Identity()
        self.value_net = Identity()
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)

    def layers(self) -> list[tuple[Weights, Weights]]:
        """Return the actor's weights and biases. Sharpness changes no choice, and is left out."""
        layers = self.mlp_extractor.layers
        return [(layer.weight.detach().numpy().copy(), layer.bias.detach().numpy().copy()) for layer in layers]


class CopiesTogether(MaskableRolloutBuffer):  # type: ignore[misc]
    """A buffer that shuffles as usual, but keeps the copies of one hour of one day next to each other."""

    def get(self, batch_size: int) -> Iterator[Any]:
        """Yield shuffled batches."""
        # The first batch of the usual kind flattens the buffer, environment by environment.
        next(super().get(1))
        places = np.arange(self.n_envs * self.buffer_size).reshape(-1, COPIES, self.buffer_size)
        groups = places.swapaxes(1, 2).reshape(-1, COPIES)
        shuffled = groups[torch.randperm(len(groups)).numpy()].ravel()
        for start in range(0, len(shuffled), batch_size):
            yield self._get_samples(shuffled[start : start + batch_size])


def _flat_inputs(observations: Observation) -> Observation:
    """Return the network's inputs as one row for each observation."""
    return np.hstack([part.reshape(len(observations), -1) for part in inputs_of(observations)])


def _relative_rewards(_: Observation, rewards: Floats, infos: list[dict[str, Any]]) -> Floats:
    """Return the rewards over `unit_eur`, an hour's cost of a typical unit, relative to those of the day's copies."""
    return relative_to_copies(rewards / np.concatenate([info["unit_eur"] for info in infos]), COPIES, _WORST_REWARD)


def recipe(training_days: list[fb.Scenario], validation_days: list[fb.Scenario], seed: int) -> Recipe:
    """Return a fresh model and its validation. Some of the training environments have forecast error."""
    parts = [gym.make_vec(_ID, count, scenario=training_days, forecast_error=error) for error, count in _ENVS.items()]
    model = MaskablePPO(
        ScoringPolicy,
        Sb3Envs(parts, _flat_inputs, _relative_rewards, seed, COPIES),
        learning_rate=lambda share_left: _FIRST_LEARNING_RATE * share_left,
        n_steps=24,
        rollout_buffer_class=CopiesTogether,
        seed=seed,
        device="cpu",
        **_SETTINGS,
    )
    return Recipe(
        model,
        lambda: FleetNetwork(MARGIN_SIGMAS, model.policy.layers()),
        validation_envs(_ID, validation_days),
        validation_days,
    )
