"""The native vector environment as Stable-Baselines3 takes it, with scaled observations and rewards."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from fcuc_bench.envs import VectorSecureCommitments
from fcuc_bench.envs.observation import Observation, coming_hour
from fcuc_bench.envs.secure import MARGIN_SIGMAS

_SURVEY_STEPS = 96
_LEAST_SPREAD = 0.05
_REWARD_UNIT = 0.1
_WORST_REWARD = -20.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """Most of an hour's cost follows from its demand whatever the action, and would drown the signal.

    So a linear guess from the forecast is taken out of the reward. It changes no action's advantage.
    """

    mean: Observation
    spread: Observation
    guess_eur: Observation
    unit_eur: float


def secure_envs(suite: str, split: str, count: int, forecast_error: bool) -> VectorSecureCommitments:
    envs = gym.make_vec(
        "fcuc_bench/Commit-v0", count, suite=suite, split=split, forecast_error=forecast_error, threads=1
    )
    return VectorSecureCommitments(envs, MARGIN_SIGMAS * forecast_error)


def survey(envs: VectorSecureCommitments, seed: int) -> Scaling:
    """Play random allowed actions, to learn the range of the observations and of the cost."""
    rng, observations, rewards = np.random.default_rng(seed), [envs.reset(seed=seed)[0]], []
    for _ in range(_SURVEY_STEPS):
        masks = envs.action_masks()
        observation, reward, *_ = envs.step((rng.random(masks.shape) * masks).argmax(axis=1))
        observations.append(observation)
        rewards.append(reward)
    seen, cost_eur = np.concatenate(observations[:-1]), -np.concatenate(rewards)
    net = np.zeros(seen.shape[1], np.float32)
    net[coming_hour(envs.table.system)] = 1, -1, -1
    busy = (cost_eur > 0) & (seen @ net > 0)
    rate_eur = float(np.quantile(cost_eur[busy] / (seen @ net)[busy], 0.01))
    unit_eur = _REWARD_UNIT * rate_eur * float((seen @ net)[busy].mean())
    return Scaling(seen.mean(axis=0), seen.std(axis=0).clip(_LEAST_SPREAD), rate_eur * net, unit_eur)


class Sb3Envs(VecEnv):  # type: ignore[misc]
    """Several vector environments side by side. An episode that ends begins again in the same step."""

    def __init__(self, parts: Sequence[VectorSecureCommitments], scaling: Scaling, seed: int) -> None:
        self.parts, self.scaling, self._first_seed = parts, scaling, seed
        self._splits = np.cumsum([part.num_envs for part in parts])
        space = gym.spaces.Box(-np.inf, np.inf, scaling.mean.shape, np.float32)
        super().__init__(int(self._splits[-1]), space, parts[0].single_action_space)

    def reset(self) -> Observation:
        firsts = self._first_seed * self.num_envs + np.append(0, self._splits[:-1])
        return self._see([part.reset(seed=int(first))[0] for part, first in zip(self.parts, firsts, strict=True)])

    def step_async(self, actions: Any) -> None:
        self._actions = np.split(actions, self._splits[:-1])

    def step_wait(self) -> tuple[Observation, Any, Any, list[dict[str, Any]]]:
        guess_eur, results = (self._raw @ self.scaling.guess_eur).clip(0), []
        for part, actions in zip(self.parts, self._actions, strict=True):
            observations, rewards, over, _, _ = part.step(actions)
            results.append((part.reset(options={"reset_mask": over})[0] if over.any() else observations, rewards, over))
        seen, rewards, over = zip(*results, strict=True)
        scaled = ((np.concatenate(rewards) + guess_eur) / self.scaling.unit_eur).clip(_WORST_REWARD)
        return self._see(seen), scaled, np.concatenate(over), [{} for _ in range(self.num_envs)]

    def _see(self, observations: Sequence[Observation]) -> Observation:
        self._raw = np.concatenate(observations)
        return np.asarray((self._raw - self.scaling.mean) / self.scaling.spread)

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
