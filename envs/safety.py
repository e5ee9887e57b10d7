"""The six-value step of Safety-Gymnasium, which libraries for safe RL expect."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from fcuc_bench.envs.env import DayEnv
from fcuc_bench.envs.observation import Observation
from fcuc_bench.errors import InputError

_COST = "cost_expected_mw"


class SafetyStep(gym.Wrapper[Observation, Any, Observation, Any], gym.utils.RecordConstructorArgs):
    """Makes `step` return the observation, reward, cost, terminated, truncated and info, as Safety-Gymnasium does.

    The cost is `info["cost_expected_mw"]`, and 0 on a step that only begins a new day. It also replaces `info["cost"]`,
    which Safety-Gymnasium's wrappers take to be the same. Put this wrapper outermost, since others expect five values.
    It passes on `action_masks()`.

    Args:
        env: Any of our environments. Make it with `ufls_in_reward=False`, or the reward has that cost too.
    """

    def __init__(self, env: gym.Env[Observation, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        if isinstance(env, VectorEnv):
            raise InputError("For a vector environment, use VectorSafetyStep.")
        if not isinstance(env.unwrapped, DayEnv):
            raise InputError(f"SafetyStep wraps an environment of fcuc_bench, not {env.unwrapped}.")
        super().__init__(env)

    def step(self, action: Any) -> tuple[Observation, Any, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        observation, reward, terminated, truncated, info = self.env.step(action)
        # Behind Autoreset, the step that begins a day has the info of a reset.
        cost = info.get(_COST, 0.0)
        return observation, reward, cost, terminated, truncated, info | {"cost": cost}

    def action_masks(self) -> Any:
        return self.env.get_wrapper_attr("action_masks")()


class VectorSafetyStep(VectorWrapper):
    """`SafetyStep` for a vector environment. In every row, `info["cost"]` is the cost that the step returns.

    Args:
        env: What `gym.make_vec` gives for any of our ids.
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any, dict[str, Any]]:  # type: ignore[override]
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs = np.zeros(self.num_envs) + info.get(_COST, 0.0)
        # With autoreset in the same step, a day's last hour is under `final_info`.
        if final_info := info.get("final_info"):
            costs += final_info[_COST]
            info = info | {"final_info": final_info | {"cost": final_info[_COST].copy()}}
        info = info | {"cost": costs.copy(), "_cost": np.ones(self.num_envs, np.bool_)}
        return observations, rewards, costs, terminated, truncated, info

    def action_masks(self) -> Any:
        inner: Any = self.env
        while not hasattr(inner, "action_masks") and hasattr(inner, "env"):
            inner = inner.env
        return inner.action_masks()
