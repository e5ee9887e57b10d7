"""Train PPO by a recipe, and keep the checkpoint that is best on the validation days.

A `Recipe` is what differs between the agents. `Sb3Envs` presents our vector environments to Stable-Baselines3.
"""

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

_CHECKPOINTS = 40

ToInputs = Callable[[Observation], Observation]
ToRewards = Callable[[Observation, Floats, list[dict[str, Any]]], Floats]


def relative_to_copies(rewards: Floats, copies: int, worst: float) -> Floats:
    """Return each reward less the mean of its day's copies, after cutting it off at `worst` from their best."""
    by_day = rewards.reshape(-1, copies)
    by_day = (by_day - by_day.max(axis=1, keepdims=True)).clip(worst)
    return np.asarray(by_day - by_day.mean(axis=1, keepdims=True)).ravel()


class Sb3Envs(VecEnv):  # type: ignore[misc]
    """Several vector environments side by side, as one `VecEnv`. An episode that ends begins again in the same step.

    `to_inputs` turns observations into the network's inputs. `to_rewards` makes the rewards to learn from, out of the
    observations before a step, its rewards and each part's `info`. Each `copies` rows in turn play the same episodes.
    """

    def __init__(
        self, parts: Sequence[VectorEnv], to_inputs: ToInputs, to_rewards: ToRewards, seed: int, copies: int = 1
    ) -> None:
        self.parts = parts
        self._to_inputs = to_inputs
        self._to_rewards = to_rewards
        self._splits = np.cumsum([part.num_envs for part in parts])
        self._row_seeds = np.split(seed * self._splits[-1] + np.arange(self._splits[-1]) // copies, self._splits[:-1])
        size = to_inputs(np.zeros_like(parts[0].observation_space.sample())).shape[1:]
        super().__init__(
            int(self._splits[-1]), gym.spaces.Box(-np.inf, np.inf, size, np.float32), parts[0].single_action_space
        )

    def reset(self) -> Observation:
        return self._observe(
            [part.reset(seed=seeds.tolist())[0] for part, seeds in zip(self.parts, self._row_seeds, strict=True)]
        )

    def step_async(self, actions: Any) -> None:
        self._actions = np.split(actions, self._splits[:-1])

    def step_wait(self) -> tuple[Observation, Any, Any, list[dict[str, Any]]]:
        """Step every part, and return the inputs, the rewards to learn from, which episodes ended, and no info."""
        results = []
        for part, actions in zip(self.parts, self._actions, strict=True):
            seen, rewards, over, _, info = part.step(actions)
            if over.any():
                seen, _ = part.reset(options={"reset_mask": over})
            results.append((seen, rewards, over, info))
        observations, all_rewards, all_over, infos = zip(*results, strict=True)
        scaled = self._to_rewards(self.observations, np.concatenate(all_rewards), list(infos))
        return self._observe(observations), scaled, np.concatenate(all_over), [{} for _ in range(self.num_envs)]

    def _observe(self, observations: Sequence[Observation]) -> Observation:
        """Keep the parts' observations for the next step's rewards, and return the network's inputs."""
        self.observations = np.concatenate(observations)
        return self._to_inputs(self.observations)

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


class Recipe(NamedTuple):
    """What training an agent needs.

    Attributes:
        model: A fresh Stable-Baselines3 model, with its training environments.
        network: Returns the model's present weights as a network.
        env: A vector environment with a row for each validation day.
        days: The validation days.
        choose: Returns a network's actions for some observations and masks.
        before_rollout: Is called with the share of the training that is left.
        hourly: Whether validation has forecast error and trips.
        budget_mw: The most load that the agent may be expected to shed in a day.
    """

    model: Any
    network: Callable[[], Trained]
    env: Any
    days: list[Scenario]
    choose: Callable[[Any, Observation, Bools], Any] = lambda network, seen, masks: network.choose(seen, masks)
    before_rollout: Callable[[float], None] = lambda share_left: None
    hourly: bool = False
    budget_mw: float | None = None


@dataclass(frozen=True, eq=False)
class Training:
    """The best and the last network of a training, and the figures of all its checkpoints."""

    best: Trained
    last: Trained
    curve: list[Checkpoint]


class Validation(NamedTuple):
    """Each day's score, the mean cost and expected shedding of 24 hours, and the commonest action's share."""

    costs_eur: Floats
    operation_eur: float
    expected_mw: float
    same_action_pct: float


def validation_envs(env_id: str, days: list[Scenario], **options: Any) -> VectorEnv:
    """Return a vector environment that plays each of these days once."""
    return gym.make_vec(env_id, len(days), scenario=days, each_day_once=True, numeric_info=True, threads=1, **options)


def validate(recipe: Recipe, network: Trained) -> Validation:
    """Play the validation days with a network."""
    envs = recipe.env
    costs_eur = np.zeros(len(recipe.days))
    action_counts = Counter[Any]()
    operation_eur = expected_mw = 0.0
    observations, _ = envs.reset(seed=0)
    while not envs.unwrapped.all_played:
        masks = envs.action_masks()
        actions = recipe.choose(network, observations, masks)
        observations, rewards, *_, info = envs.step(actions)
        costs_eur -= rewards
        operation_eur += (info["operation_cost_eur"] + info["penalty_eur"]).sum()
        expected_mw += info["cost_expected_mw"].sum()
        played = info["hour"] > 0
        # Adding 0 turns -0.0 into 0.0, whose bytes differ.
        action_counts.update(action.tobytes() for action in actions[played].round(1) + 0)
        if actions.ndim == 1:
            action_counts["the first that is allowed"] += int((actions == masks.argmax(axis=1))[played].sum())
    hours = sum(day.hours for day in recipe.days)
    return Validation(
        costs_eur, 24 * operation_eur / hours, 24 * expected_mw / hours, 100 * max(action_counts.values()) / hours
    )


def train(
    recipe: Recipe, yardstick: Yardstick, steps: int, minutes: float, progress: Progress = ignore_progress
) -> Training:
    """Train for `steps`, or at most `minutes`, and validate at regular checkpoints against the yardstick."""
    # Networks this small gain nothing from more threads, and one thread makes a seed repeatable.
    torch.set_num_threads(1)
    model = recipe.model
    first_entropy_weight = recipe.model.ent_coef
    started = time.monotonic()
    curve: list[Checkpoint] = []
    networks = []

    def checkpoint() -> None:
        """Keep the present network, and add its validation to the curve."""
        networks.append(recipe.network())
        costs_eur, *figures = validate(recipe, networks[-1])
        gap_pct = yardstick.gap_pct(costs_eur)
        time_s = time.monotonic() - started
        daily_eur = 24 * float(costs_eur.sum()) / sum(day.hours for day in recipe.days)
        curve.append(Checkpoint(model.num_timesteps, time_s, daily_eur, gap_pct, *map(float, figures)))
        progress(f"Validation gap {gap_pct:.2f} %", min(model.num_timesteps, steps), steps)

    class Watch(BaseCallback):  # type: ignore[misc]
        """Anneals exploration, takes the checkpoints, and stops at the time limit."""

        def _on_rollout_start(self) -> None:
            """Set the exploration for the share of training that is left, and take a checkpoint if one is due."""
            share_left = 1 - model.num_timesteps / steps
            # Exploration fades with the learning rate, so that the policy ends up nearly deterministic.
            model.ent_coef = first_entropy_weight * share_left
            recipe.before_rollout(share_left)
            if model.num_timesteps >= len(curve) * steps / _CHECKPOINTS:
                checkpoint()

        def _on_step(self) -> bool:
            return time.monotonic() - started < 60 * minutes

    model.learn(steps, callback=Watch())
    checkpoint()
    return Training(networks[best_of(curve, recipe.budget_mw)], networks[-1], curve)
