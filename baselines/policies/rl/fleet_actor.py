"""What MaskablePPO trains for `ppo-fleet`.

Islands and days differ in cost far more than good and bad actions do. So each day is played by several copies side by
side, and rewards and values are taken relative to the mean of those copies.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch.nn import Identity, Linear, ReLU, Sequential

from fcuc_bench.baselines.policies.rl.actor import QuickCategorical
from fcuc_bench.baselines.policies.rl.fleet_network import OWN, SHARED, SPANS
from fcuc_bench.baselines.policies.rl.network import Weights
from fcuc_bench.envs.fleet.candidates import CANDIDATES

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
