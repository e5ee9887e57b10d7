"""Train PPO by a recipe, and keep the checkpoint that is best on the validation days."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.baselines.agents.training_report import Checkpoint, Yardstick, best_of
from fcuc_bench.baselines.agents.weights import Trained
from fcuc_bench.envs.observation import Observation
from fcuc_bench.model import Scenario

# Native vector environments as Stable-Baselines3 takes them.

See = Callable[[Observation], Observation]
Learn = Callable[[Observation, Floats, list[dict[str, Any]]], Floats]


def relative_to_copies(rewards: Floats, copies: int, worst: float) -> Floats:
    """Each reward less the mean of its day's copies, and cut off at `worst` from the best of them."""
    by_day = rewards.reshape(-1, copies)
    by_day = (by_day - by_day.max(axis=1, keepdims=True)).clip(worst)
    return np.asarray(by_day - by_day.mean(axis=1, keepdims=True)).ravel()


class Sb3Envs(VecEnv):  # type: ignore[misc]
    """Several vector environments side by side. An episode that ends begins again in the same step.

    `see` turns observations into the network's inputs. `learn` makes the rewards to learn from, out of the observations
    before a step, its rewards and each part's `info`. Each `copies` rows in turn play the same episodes.
    """

    def __init__(self, parts: Sequence[VectorEnv], see: See, learn: Learn, seed: int, copies: int = 1) -> None:
        self.parts, self._see, self._learn = parts, see, learn
        self._splits = np.cumsum([part.num_envs for part in parts])
        self._streams = np.split(seed * self._splits[-1] + np.arange(self._splits[-1]) // copies, self._splits[:-1])
        size = see(np.zeros_like(parts[0].observation_space.sample())).shape[1:]
        super().__init__(
            int(self._splits[-1]), gym.spaces.Box(-np.inf, np.inf, size, np.float32), parts[0].single_action_space
        )

    def reset(self) -> Observation:
        return self._seen(
            [part.reset(seed=own.tolist())[0] for part, own in zip(self.parts, self._streams, strict=True)]
        )

    def step_async(self, actions: Any) -> None:
        self._actions = np.split(actions, self._splits[:-1])

    def step_wait(self) -> tuple[Observation, Any, Any, list[dict[str, Any]]]:
        results = []
        for part, actions in zip(self.parts, self._actions, strict=True):
            seen, rewards, over, _, info = part.step(actions)
            results.append((part.reset(options={"reset_mask": over})[0] if over.any() else seen, rewards, over, info))
        observations, all_rewards, all_over, infos = zip(*results, strict=True)
        scaled = self._learn(self.observations, np.concatenate(all_rewards), list(infos))
        return self._seen(observations), scaled, np.concatenate(all_over), [{} for _ in range(self.num_envs)]

    def _seen(self, observations: Sequence[Observation]) -> Observation:
        self.observations = np.concatenate(observations)
        return self._see(self.observations)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        return [row for part in self.parts for row in getattr(part, method_name)(*args, **kwargs)]

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(part, attr_name) for part in self.parts for _ in range(part.num_envs)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for part in self.parts:
            setattr(part, attr_name, value)

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def close(self) -> None:
        for part in self.parts:
            part.close()


_CHECKPOINTS = 40


class Recipe(NamedTuple):
    """A fresh model, the export of its present weights, and a vector environment with a row for each validation day.

    `before_rollout` gets the share of the training that is left. `budget_mw` is a day's, of `cost_expected_mw`.
    """

    model: Any
    network: Callable[[], Trained]
    env: Any
    days: list[Scenario]
    choose: Callable[[Any, Observation, Bools], Any] = lambda network, seen, masks: network.choose(seen, masks)
    before_rollout: Callable[[float], None] = lambda left: None
    hourly: bool = False
    budget_mw: float | None = None


@dataclass(frozen=True, eq=False)
class Training:
    best: Trained
    last: Trained
    curve: list[Checkpoint]


class Validation(NamedTuple):
    """Each day's score, and then means over 24 hours."""

    costs_eur: Floats
    operation_eur: float
    expected_mw: float
    same_action_pct: float


def validation_envs(env_id: str, days: list[Scenario], **options: Any) -> VectorEnv:
    return gym.make_vec(env_id, len(days), scenario=days, each_day_once=True, numeric_info=True, threads=1, **options)


def validate(recipe: Recipe, network: Trained) -> Validation:
    envs, costs_eur, taken = recipe.env, np.zeros(len(recipe.days)), Counter[Any]()
    operation_eur = expected_mw = 0.0
    observations, _ = envs.reset(seed=0)
    while not envs.unwrapped.all_played:
        actions = recipe.choose(network, observations, masks := envs.action_masks())
        observations, rewards, *_, info = envs.step(actions)
        costs_eur -= rewards
        operation_eur += (info["operation_cost_eur"] + info["penalty_eur"]).sum()
        expected_mw += info["cost_expected_mw"].sum()
        played = info["hour"] > 0
        taken.update(own.tobytes() for own in actions[played].round(1) + 0)
        if actions.ndim == 1:
            taken["the first that is allowed"] += int((actions == masks.argmax(axis=1))[played].sum())
    hours = sum(day.hours for day in recipe.days)
    return Validation(
        costs_eur, 24 * operation_eur / hours, 24 * expected_mw / hours, 100 * max(taken.values()) / hours
    )


def train(
    recipe: Recipe, yardstick: Yardstick, steps: int, minutes: float, progress: Progress = ignore_progress
) -> Training:
    """Stops after `steps`, or early after `minutes`."""
    # Networks this small gain nothing from more threads, and one thread makes a seed repeatable.
    torch.set_num_threads(1)
    model, first_entropy_weight, started = recipe.model, recipe.model.ent_coef, time.monotonic()
    curve: list[Checkpoint] = []
    networks = []

    def checkpoint() -> None:
        networks.append(recipe.network())
        costs_eur, *figures = validate(recipe, networks[-1])
        gap_pct, time_s = yardstick.gap_pct(costs_eur), time.monotonic() - started
        daily_eur = 24 * float(costs_eur.sum()) / sum(day.hours for day in recipe.days)
        curve.append(Checkpoint(model.num_timesteps, time_s, daily_eur, gap_pct, *map(float, figures)))
        progress(f"Validation gap {gap_pct:.2f} %", min(model.num_timesteps, steps), steps)

    class Watch(BaseCallback):  # type: ignore[misc]
        def _on_rollout_start(self) -> None:
            left = 1 - model.num_timesteps / steps
            # Exploration fades with the learning rate, so that the policy ends up nearly deterministic.
            model.ent_coef = first_entropy_weight * left
            recipe.before_rollout(left)
            if model.num_timesteps >= len(curve) * steps / _CHECKPOINTS:
                checkpoint()

        def _on_step(self) -> bool:
            return time.monotonic() - started < 60 * minutes

    model.learn(steps, callback=Watch())
    checkpoint()
    return Training(networks[best_of(curve, recipe.budget_mw)], networks[-1], curve)
