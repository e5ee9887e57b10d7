"""Native vector environments as Stable-Baselines3 takes them."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.vec_env import VecEnv

from fcuc_bench.envs.observation import Observation
from fcuc_bench.support.arrays import Floats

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
