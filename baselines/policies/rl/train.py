"""Train MaskablePPO on a suite's training days, and keep the checkpoint that is best on its validation days."""

import time
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.callbacks import BaseCallback

import fcuc_bench as fb
from fcuc_bench.baselines.policies.rl.actor import FactoredPolicy
from fcuc_bench.baselines.policies.rl.adapter import Sb3Envs, secure_envs, survey
from fcuc_bench.baselines.policies.rl.network import Network
from fcuc_bench.envs import SecureCommitments
from fcuc_bench.support.progress import Progress, silent

ENVS = 128
ROLLOUT_STEPS = 24 * ENVS
_CHECKPOINTS = 40
# Starting the large unit costs much and pays back late. With less exploration, PPO never finds that out.
_FIRST_ENTROPY_WEIGHT = 0.25


@dataclass(frozen=True, eq=False)
class Training:
    """`curve` has a row for each checkpoint: steps, seconds, and the mean validation cost of a day in EUR."""

    best: Network
    last: Network
    model: Any
    curve: list[tuple[int, float, float]]


def mean_cost_eur(network: Network, days: list[fb.Scenario]) -> float:
    env, total_eur = SecureCommitments(gym.make("fcuc_bench/Commit-v0", scenario=days)), 0.0
    for day in days:
        observation, _ = env.reset(options={"scenario": day})
        for _hour in range(day.hours):
            observation, reward, *_ = env.step(network.choose(observation, env.action_masks()))
            total_eur -= float(reward)
    return total_eur / len(days)


def train(suite: str, steps: int, minutes: float, seed: int, progress: Progress = silent) -> Training:
    """Half of the environments have forecast error. Stops after `steps`, or early after `minutes`."""
    validation = fb.load_suite(suite, "validation")
    parts = [secure_envs(suite, "train", ENVS // 2, forecast_error) for forecast_error in (False, True)]
    scaling, system = survey(parts[1], seed), validation[0].system
    # Networks this small gain nothing from more threads, and one thread makes a seed repeatable.
    torch.set_num_threads(1)
    model = MaskablePPO(
        FactoredPolicy,
        Sb3Envs(parts, scaling, seed),
        learning_rate=lambda left: 1e-3 * left,
        n_steps=ROLLOUT_STEPS // ENVS,
        batch_size=512,
        n_epochs=3,
        gamma=1.0,
        gae_lambda=0.9,
        ent_coef=_FIRST_ENTROPY_WEIGHT,
        policy_kwargs={"net_arch": [128, 128], "activation_fn": torch.nn.ReLU, "online": parts[0].table.online},
        seed=seed,
        device="cpu",
    )
    started, curve, networks = time.monotonic(), [], []

    def checkpoint() -> None:
        scales, margin_sigmas = (scaling.mean, scaling.spread), parts[1].table.margin_sigmas
        names = system.name, system.content_hash
        networks.append(Network(*names, margin_sigmas, *scales, model.policy.layers(), system.ufls_eur_per_mw))
        cost_eur = mean_cost_eur(networks[-1], validation)
        curve.append((model.num_timesteps, time.monotonic() - started, cost_eur))
        progress(f"Validation cost {cost_eur:,.0f} EUR", min(model.num_timesteps, steps), steps)

    class Watch(BaseCallback):  # type: ignore[misc]
        def _on_rollout_start(self) -> None:
            # Exploration fades with the learning rate, so that the policy ends up nearly deterministic.
            model.ent_coef = _FIRST_ENTROPY_WEIGHT * (1 - model.num_timesteps / steps)
            if model.num_timesteps >= len(curve) * steps / _CHECKPOINTS:
                checkpoint()

        def _on_step(self) -> bool:
            return time.monotonic() - started < 60 * minutes

    model.learn(steps, callback=Watch())
    checkpoint()
    return Training(networks[int(np.argmin([row[2] for row in curve]))], networks[-1], model, curve)
