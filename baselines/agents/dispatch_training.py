"""How `ppo-dispatch` is trained: by PPO on one island in Dispatch-v1, for the score or within a budget of shed load.

To explore, the policy tosses a weighted coin for each unit in turn, and then adds normal noise to the set points.
Islands' days differ in cost far more than good and bad actions do, so `COPIES` environments play each day side by side,
and are compared with each other. The classes override Stable-Baselines3's, and their methods keep its names.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from torch.nn import Linear, ReLU, Sequential
from torch.nn.functional import softplus

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.baselines.agents import dispatch_network as net
from fcuc_bench.baselines.agents.commit_network import Weights
from fcuc_bench.baselines.agents.dispatch_network import DispatchNetwork, decision_order, inputs_of
from fcuc_bench.baselines.agents.training import Recipe, Sb3Envs, relative_to_copies, validation_envs
from fcuc_bench.envs.fleet.islands import island_data_of
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.model.system import with_known_dynamics

COPIES = 8
# The widths of the layers.
_WIDE = 128
_NARROW = 64
_CONTEXT = 16
# Curtailing is seldom right, so it starts well below 0.
_FIRST_CURTAILMENT = -0.5
_ID = "fcuc_bench/Dispatch-v1"
_ENVS = 512
# With less entropy it keeps the first commitments whose set points it has learned, and ends 3 % more expensive.
_SETTINGS: dict[str, Any] = {"batch_size": 1024, "n_epochs": 3, "gamma": 0.98, "gae_lambda": 0.8, "ent_coef": 0.25}
_FIRST_LEARNING_RATE = 2e-3
_FIRST_NOISE = 0.4
_LAST_NOISE = 0.04
# A reward is cut off here, in hours of a typical unit's cost. A penalty is far more, and would drown a whole batch.
_WORST_REWARD = -10.0
# How far a rollout moves the price's logarithm, for each 100 % by which it misses the budget.
_PRICE_RATE = 0.1


class WishingPolicy(ActorCriticPolicy):  # type: ignore[misc]
    """The trainable form of `DispatchNetwork`, with a critic. `noise` is the set points' standard deviation."""

    def __init__(self, *args: Any, order: Ints, **kwargs: Any) -> None:
        self._order = order
        self.noise = 1.0
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Any) -> None:
        """Make the actor's layers, the critic and the optimiser."""
        inputs = self.features_dim
        count = len(self._order)
        sizes = {
            net.FIRST: (inputs, _WIDE),
            net.SECOND: (_WIDE, _WIDE),
            net.CONTEXT: (_WIDE, _CONTEXT),
            net.DIRECT: (_WIDE, count),
            net.EARLIER: (count, _CONTEXT),
            net.WISH: (_CONTEXT, count),
            net.TRUNK: (_WIDE, _NARROW),
            net.RUNNING: (count, _NARROW),
            net.HIDDEN: (_NARROW, _NARROW),
            net.SET_POINT: (_NARROW, self.action_space.shape[0] - count),
        }
        self.actor = torch.nn.ModuleList(Linear(*size) for size in sizes.values())
        self.critic = Sequential(Linear(inputs, _WIDE), ReLU(), Linear(_WIDE, _NARROW), ReLU(), Linear(_NARROW, 1))
        for last in (self.actor[net.DIRECT], self.actor[net.WISH], self.actor[net.SET_POINT], self.critic[-1]):
            self.init_weights(last, gain=0.01)
        self.actor[net.SET_POINT].bias.data[count] = _FIRST_CURTAILMENT
        places = np.argsort(self._order)
        self._is_earlier = torch.tensor(places[:, None] < places, dtype=torch.float32)
        self._strengths = torch.tensor(net.wish_strengths(self._order))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), fused=True, **self.optimizer_kwargs)

    def forward(self, inputs: Any, deterministic: bool = False) -> tuple[Any, Any, Any]:
        """Draw actions, and return them with the critic's values and their log probabilities."""
        layers = self._layers()
        count = len(self._order)
        state = net.hidden_state(layers, inputs)
        context, direct = self._context(state, inputs)
        on, logits = torch.zeros(2, len(inputs), count)
        thresholds = torch.logit(torch.rand(len(inputs), count), 1e-7) * (not deterministic)
        for i in self._order:
            logits[:, i] = direct[:, i] + context.relu() @ layers[net.WISH][0][i]
            on[:, i] = logits[:, i] > thresholds[:, i]
            context = context + (2 * on[:, i, None] - 1) * layers[net.EARLIER][0][:, i]
        means = net.set_points(layers, state, on)
        levels = means + self.noise * torch.randn_like(means) * (not deterministic)
        levels[:, :count] = torch.where(on > 0, levels[:, :count], -1.0)
        actions = torch.cat([(2 * on - 1) * self._strengths, levels], dim=1)
        return actions, self.critic(inputs), self._log_probability(on, logits, levels, means)

    def evaluate_actions(self, inputs: Any, actions: Any) -> tuple[Any, Any, Any]:
        """Return the values, the log probabilities of these actions, and the entropy of the units' coins alone."""
        layers = self._layers()
        count = len(self._order)
        on = (actions[:, :count] > 0).float()
        state = net.hidden_state(layers, inputs)
        context, direct = self._context(state, inputs)
        earlier = (self._is_earlier[:, :, None] * layers[net.EARLIER][0].T[:, None]).flatten(1)
        hidden = (context[:, None] + ((2 * on - 1) @ earlier).view(len(on), count, -1)).relu()
        logits = direct + (hidden * layers[net.WISH][0]).sum(-1)
        log_probability = self._log_probability(on, logits, actions[:, count:], net.set_points(layers, state, on))
        return self.critic(inputs), log_probability, (softplus(logits) - logits * logits.sigmoid()).sum(-1)

    def predict_values(self, inputs: Any) -> Any:
        return self.critic(inputs)

    def layers(self) -> list[tuple[Weights, Weights]]:
        """Return a copy of the actor's weights and biases, as NumPy arrays."""
        return [(weight.detach().numpy().copy(), bias.detach().numpy().copy()) for weight, bias in self._layers()]

    def _layers(self) -> list[tuple[Any, Any]]:
        return [(layer.weight, layer.bias) for layer in self.actor]

    def _context(self, state: Any, inputs: Any) -> tuple[Any, Any]:
        """Return the context, and each unit's logit before the other units count. A forced unit's is certain."""
        forced = net.CERTAIN * inputs[:, : len(self._order)]
        return self.actor[net.CONTEXT](state), self.actor[net.DIRECT](state) + self.actor[net.WISH].bias + forced

    def _log_probability(self, on: Any, logits: Any, levels: Any, means: Any) -> Any:
        """Return an action's log probability, but for a constant. Set points count only for units that are on."""
        counts = torch.cat([on, torch.ones(len(on), levels.shape[1] - on.shape[1])], dim=1)
        return (on * logits - softplus(logits)).sum(-1) - (counts * (levels - means) ** 2).sum(-1) / (2 * self.noise**2)


class RelativeAdvantages(RolloutBuffer):  # type: ignore[misc]
    """A buffer whose advantages are relative to the copies of the same day, which share the critic's error."""

    def compute_returns_and_advantage(self, last_values: Any, dones: Any) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        by_copy = self.advantages.reshape(self.buffer_size, -1, COPIES)
        by_copy -= by_copy.mean(axis=-1, keepdims=True)


@dataclass
class Pricing:
    """What the agent pays for a MW that it is expected to shed. With a budget, this is its Lagrange multiplier.

    `unit_eur` is an hour's cost of a typical unit, and `hourly_mw` the expected shedding of each step since `adjust`.
    """

    eur_per_mw: float
    unit_eur: float
    budget_mw: float | None
    hourly_mw: list[float] = field(default_factory=list)

    def learn(self, _: Observation, rewards: Floats, infos: list[dict[str, Any]]) -> Floats:
        """Return the rewards to learn from, with expected shedding at the present price, and note that shedding."""
        expected_mw = infos[0]["cost_expected_mw"]
        self.hourly_mw.append(float(expected_mw.mean()))
        return relative_to_copies((rewards - self.eur_per_mw * expected_mw) / self.unit_eur, COPIES, _WORST_REWARD)

    def adjust(self) -> None:
        """Raise the price if the last rollout passed the daily budget, and lower it if it stayed below."""
        if self.budget_mw is not None and self.hourly_mw:
            excess = 24 * float(np.mean(self.hourly_mw)) / self.budget_mw - 1
            self.eur_per_mw = min(
                max(self.eur_per_mw, 1.0) * np.exp(_PRICE_RATE * min(excess, 1.0)), self.most_eur_per_mw
            )
        self.hourly_mw.clear()

    @property
    def most_eur_per_mw(self) -> float:
        """The price's ceiling, at which a whole budget costs two days of a typical unit."""
        return 48 * self.unit_eur / (self.budget_mw or 1.0)


def recipe(
    training_days: list[fb.Scenario], validation_days: list[fb.Scenario], seed: int, budget_mw: float | None = None
) -> Recipe:
    """Return a fresh model and its validation: as on the hourly track where units trip, and else on known data."""
    system = training_days[0].system
    hourly = system.hourly_trips
    options: dict[str, Any] = {"forecast_error": hourly, "trips": hourly, "margin_sigmas": MARGIN_SIGMAS}
    envs = gym.make_vec(_ID, _ENVS, scenario=training_days, ufls_in_reward=False, threads=1, **options)
    pricing = Pricing(system.ufls_eur_per_mw, float(island_data_of(system).summary["unit_eur"][0]), budget_mw)
    model = PPO(
        WishingPolicy,
        Sb3Envs([envs], partial(inputs_of, system, forecast_error=hourly), pricing.learn, seed, COPIES),
        learning_rate=lambda share_left: _FIRST_LEARNING_RATE * share_left,
        n_steps=24,
        rollout_buffer_class=RelativeAdvantages,
        policy_kwargs={"order": decision_order(system)},
        seed=seed,
        device="cpu",
        **_SETTINGS,
    )

    def network() -> DispatchNetwork:
        names = system.name, with_known_dynamics(system).content_hash, system.fleet_hash
        return DispatchNetwork(*names, MARGIN_SIGMAS, model.policy.layers())

    def before_rollout(share_left: float) -> None:
        model.policy.noise = _LAST_NOISE * (_FIRST_NOISE / _LAST_NOISE) ** share_left
        pricing.adjust()

    return Recipe(
        model,
        network,
        validation_envs(_ID, validation_days, **options),
        validation_days,
        choose=lambda trained, observations, _: trained.actions(system, observations, hourly),
        before_rollout=before_rollout,
        hourly=hourly,
        budget_mw=budget_mw,
    )
