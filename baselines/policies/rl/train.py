"""Train MaskablePPO by a recipe, and keep the checkpoint that is best on the validation days."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from fcuc_bench.baselines.policies.rl.training_report import Checkpoint, Yardstick
from fcuc_bench.baselines.policies.rl.weights import Trained
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.progress import Progress, silent

_CHECKPOINTS = 40


class Recipe(NamedTuple):
    """A fresh model, the export of its present weights, and an environment that can play the validation days."""

    model: Any
    network: Callable[[], Trained]
    env: Any
    days: list[Scenario]


@dataclass(frozen=True, eq=False)
class Training:
    best: Trained
    last: Trained
    curve: list[Checkpoint]


def validation_costs_eur(recipe: Recipe, network: Trained) -> Floats:
    costs_eur, env = np.zeros(len(recipe.days)), recipe.env
    for k, day in enumerate(recipe.days):
        observation, _ = env.reset(options={"scenario": day})
        for _hour in range(day.hours):
            observation, reward, *_ = env.step(network.choose(observation, env.action_masks()))
            costs_eur[k] -= reward
    return costs_eur


def train(recipe: Recipe, yardstick: Yardstick, steps: int, minutes: float, progress: Progress = silent) -> Training:
    """Stops after `steps`, or early after `minutes`."""
    # Networks this small gain nothing from more threads, and one thread makes a seed repeatable.
    torch.set_num_threads(1)
    model, first_entropy_weight, started = recipe.model, recipe.model.ent_coef, time.monotonic()
    curve: list[Checkpoint] = []
    networks = []

    def checkpoint() -> None:
        networks.append(recipe.network())
        costs_eur = validation_costs_eur(recipe, networks[-1])
        gap_pct = yardstick.gap_pct(costs_eur)
        curve.append(Checkpoint(model.num_timesteps, time.monotonic() - started, float(costs_eur.mean()), gap_pct))
        progress(f"Validation gap {gap_pct:.2f} %", min(model.num_timesteps, steps), steps)

    class Watch(BaseCallback):  # type: ignore[misc]
        def _on_rollout_start(self) -> None:
            # Exploration fades with the learning rate, so that the policy ends up nearly deterministic.
            model.ent_coef = first_entropy_weight * (1 - model.num_timesteps / steps)
            if model.num_timesteps >= len(curve) * steps / _CHECKPOINTS:
                checkpoint()

        def _on_step(self) -> bool:
            return time.monotonic() - started < 60 * minutes

    model.learn(steps, callback=Watch())
    checkpoint()
    return Training(networks[int(np.argmin([point.gap_pct for point in curve]))], networks[-1], curve)
