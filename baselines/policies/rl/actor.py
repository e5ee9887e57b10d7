"""The policy that MaskablePPO trains for `ppo`, and its export to plain arrays."""

from typing import Any, Self

import numpy as np
import torch
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy

from fcuc_bench.baselines.policies.rl.network import Weights
from fcuc_bench.support.arrays import Bools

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
