"""How `ppo-dispatch` is trained: on one island in Dispatch-v1, for the score or within a budget of shed load."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import fcuc_bench as fb
from fcuc_bench.baselines.policies.rl.adapter import Sb3Envs, relative_to_copies
from fcuc_bench.baselines.policies.rl.dispatch_actor import COPIES, RelativeAdvantages, WishingPolicy
from fcuc_bench.baselines.policies.rl.dispatch_network import DispatchNetwork, inputs_of, turns_of
from fcuc_bench.baselines.policies.rl.train import Recipe, validation_envs
from fcuc_bench.envs.fleet.plants import plant_of
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.support.arrays import Floats
from fcuc_bench.system.variants import with_known_dynamics

_ID = "fcuc_bench/Dispatch-v1"
_ENVS = 512
# With less entropy it keeps the first commitments whose set points it has learned, and ends 3 % dearer.
_SETTINGS: dict[str, Any] = {"batch_size": 1024, "n_epochs": 3, "gamma": 0.98, "gae_lambda": 0.8, "ent_coef": 0.25}
_FIRST_RATE = 2e-3
_FIRST_NOISE, _LAST_NOISE = 0.4, 0.04
# In hours of a typical unit. A penalty is far more, and would drown a whole batch.
_WORST_REWARD = -10.0
# How far a rollout moves the price's logarithm, for each 100 % by which it misses the budget.
_PRICE_RATE = 0.1


@dataclass
class Pricing:
    """What the agent pays for a MW that it is expected to shed. With a budget, this is its Lagrange multiplier."""

    eur_per_mw: float
    unit_eur: float
    budget_mw: float | None
    hourly_mw: list[float] = field(default_factory=list)

    def learn(self, _: Observation, rewards: Floats, infos: list[dict[str, Any]]) -> Floats:
        expected_mw = infos[0]["cost_expected_mw"]
        self.hourly_mw.append(float(expected_mw.mean()))
        return relative_to_copies((rewards - self.eur_per_mw * expected_mw) / self.unit_eur, COPIES, _WORST_REWARD)

    def adjust(self) -> None:
        if self.budget_mw is not None and self.hourly_mw:
            excess = 24 * float(np.mean(self.hourly_mw)) / self.budget_mw - 1
            self.eur_per_mw = min(max(self.eur_per_mw, 1.0) * np.exp(_PRICE_RATE * min(excess, 1.0)), self.most)
        self.hourly_mw.clear()

    @property
    def most(self) -> float:
        """A whole budget is worth no more than two days of a typical unit. The price would else grow without end."""
        return 48 * self.unit_eur / (self.budget_mw or 1.0)


def recipe(training: list[fb.Scenario], days: list[fb.Scenario], seed: int, budget_mw: float | None = None) -> Recipe:
    """`days` are for validation. Where units trip, it trains as on the hourly track, and else on known data."""
    system = training[0].system
    hourly = system.hourly_trips
    options: dict[str, Any] = {"forecast_error": hourly, "trips": hourly, "margin_sigmas": MARGIN_SIGMAS}
    envs = gym.make_vec(_ID, _ENVS, scenario=training, ufls_in_reward=False, threads=1, **options)
    pricing = Pricing(system.ufls_eur_per_mw, float(plant_of(system).summary["unit_eur"][0]), budget_mw)
    model = PPO(
        WishingPolicy,
        Sb3Envs([envs], partial(inputs_of, system, forecast_error=hourly), pricing.learn, seed, COPIES),
        learning_rate=lambda left: _FIRST_RATE * left,
        n_steps=24,
        rollout_buffer_class=RelativeAdvantages,
        policy_kwargs={"turns": turns_of(system)},
        seed=seed,
        device="cpu",
        **_SETTINGS,
    )

    def network() -> DispatchNetwork:
        names = system.name, with_known_dynamics(system).content_hash, system.fleet_hash
        return DispatchNetwork(*names, MARGIN_SIGMAS, model.policy.layers())

    def before_rollout(left: float) -> None:
        model.policy.noise = _LAST_NOISE * (_FIRST_NOISE / _LAST_NOISE) ** left
        pricing.adjust()

    return Recipe(
        model,
        network,
        validation_envs(_ID, days, **options),
        days,
        choose=lambda own, observations, _: own.actions(system, observations, hourly),
        before_rollout=before_rollout,
        hourly=hourly,
        budget_mw=budget_mw,
    )
