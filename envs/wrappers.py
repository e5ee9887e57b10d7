"""Two wrappers, each for single and for vector environments.

`SecureCommitments` gives Commit-v0 one discrete action for each distinct commitment, and masks those that cannot serve
the coming hour. `SafetyStep` gives any environment the six-value step of Safety-Gymnasium, which libraries for safe RL
expect.
"""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.envs.actions import as_choices
from fcuc_bench.envs.env import CommitEnv, DayEnv
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.look_ahead import KnownHour, Preview
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import CommitmentTable
from fcuc_bench.envs.vector import CommitVectorEnv
from fcuc_bench.errors import InputError

# The key of `info` that is the cost for safe RL.
_COST_KEY = "cost_expected_mw"


class SecureCommitments(gym.ActionWrapper[Observation, Any, Any], gym.utils.RecordConstructorArgs):
    """Commit-v0 with one `Discrete` action for each distinct commitment: 768 on La Palma, and at most 16,384.

    `action_masks()` allows those that keep minimum times and ramps, and can serve the forecast within limits and RoCoF
    caps. Batteries help as far as their level allows. Where none can, the nearest are allowed, so a mask is never
    empty. A masked action is still played, and pays for what it breaks. `table` is its `CommitmentTable`, and
    `look_ahead` takes its actions.

    Args:
        env: A `fcuc_bench/Commit-v0`.
        margin_sigmas: The standard deviations of forecast error to keep in hand. Under forecast error, 2.5 does well.
    """

    def __init__(self, env: gym.Env[Observation, Any], margin_sigmas: float = 0.0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, margin_sigmas=margin_sigmas)
        super().__init__(env)
        if not isinstance(env.unwrapped, CommitEnv):
            raise InputError("SecureCommitments wraps fcuc_bench/Commit-v0.")
        self._commit_env = env.unwrapped
        self.table = CommitmentTable(self._commit_env.system, margin_sigmas)
        self.action_space = spaces.Discrete(len(self.table))

    def action(self, action: ArrayLike) -> Floats:
        """Return which units this action runs, as Commit-v0 takes it."""
        return np.asarray(_commitments(self.table, self._commit_env.episodes, action, ())[0])

    def action_masks(self) -> Bools:
        """Return which actions are allowed in the coming hour."""
        return np.asarray(_masks(self.table, self._commit_env.episodes)[0])

    def look_ahead(self, actions: ArrayLike) -> Preview:
        """Score a list of this wrapper's actions, without changing anything."""
        return self._commit_env.look_ahead(_commitments(self.table, self._commit_env.episodes, actions, (-1,)))


class VectorSecureCommitments(VectorActionWrapper):
    """`SecureCommitments` for the native vector environment. Put it outermost, as other wrappers hide `action_masks`.

    Args:
        env: What `gym.make_vec("fcuc_bench/Commit-v0")` gives.
        margin_sigmas: The standard deviations of forecast error to keep in hand.
    """

    def __init__(self, env: VectorEnv, margin_sigmas: float = 0.0) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, CommitVectorEnv):
            raise InputError("VectorSecureCommitments wraps gym.make_vec('fcuc_bench/Commit-v0').")
        self._episodes = env.unwrapped.episodes
        self.table = CommitmentTable(env.unwrapped.system, margin_sigmas)
        self.single_action_space = spaces.Discrete(len(self.table))
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: ArrayLike) -> Floats:
        """Return which units each row's action runs, as Commit-v0 takes it."""
        return _commitments(self.table, self._episodes, actions, (self.num_envs,))

    def action_masks(self) -> Bools:
        """Return which actions are allowed in each row's coming hour."""
        return _masks(self.table, self._episodes)


def with_table_actions(known: KnownHour, table: CommitmentTable) -> KnownHour:
    """Return a copy of an hour of Commit-v0 that previews the actions of `SecureCommitments`: rows of the table."""

    def read_actions(actions: ArrayLike) -> Floats:
        choices = as_choices(actions, (-1,), len(table))
        return table.commitments(choices, known.past.status, known.past.last_mw, known.forecast.available)

    return dataclasses.replace(known, read_actions=read_actions)


def _require_one_system(table: CommitmentTable, episodes: Episodes) -> None:
    """Raise `InputError` if an episode is on a variant of the table's system, whose units and limits may differ."""
    episodes.require_started()
    if len(episodes.days.grid) == 1:
        return
    for day in episodes.current_days():
        if day.system.content_hash != table.system.content_hash:
            raise InputError(
                f"{day.name} is on a variant of {table.system.name}, and SecureCommitments lists the commitments of "
                "one system. For variants, use Commit-v0 as it is, Dispatch-v1 or Fleet-v0."
            )


def _masks(table: CommitmentTable, episodes: Episodes) -> Bools:
    """Return which rows of the table are allowed in each episode's coming hour."""
    _require_one_system(table, episodes)
    return table.masks_in(episodes.state.past, episodes.next_hour_data())


def _commitments(table: CommitmentTable, episodes: Episodes, actions: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """Check that the actions have this shape, and return which units each one runs."""
    choices = as_choices(actions, shape, len(table))
    _require_one_system(table, episodes)
    state = episodes.state
    return table.commitments(choices, state.status, state.last_mw, episodes.next_hour_data().available)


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
        """Step the environment, and return the cost after the reward."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        # Behind Autoreset, the step that begins a day has the info of a reset.
        cost = info.get(_COST_KEY, 0.0)
        return observation, reward, cost, terminated, truncated, info | {"cost": cost}

    def action_masks(self) -> Any:
        """Return the mask of the outermost wrapper, or environment, that has one."""
        return self.env.get_wrapper_attr("action_masks")()


class VectorSafetyStep(VectorWrapper):
    """`SafetyStep` for a vector environment. In every row, `info["cost"]` is the cost that the step returns.

    Args:
        env: What `gym.make_vec` gives for any of our ids.
    """

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any, dict[str, Any]]:  # type: ignore[override]
        """Step the environments, and return the costs after the rewards."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs = np.zeros(self.num_envs) + info.get(_COST_KEY, 0.0)
        # With autoreset in the same step, a day's last hour is under `final_info`.
        if final_info := info.get("final_info"):
            costs += final_info[_COST_KEY]
            info = info | {"final_info": final_info | {"cost": final_info[_COST_KEY].copy()}}
        info = info | {"cost": costs.copy(), "_cost": np.ones(self.num_envs, np.bool_)}
        return observations, rewards, costs, terminated, truncated, info

    def action_masks(self) -> Any:
        """Return the masks of the outermost wrapper, or environment, that has them."""
        inner: Any = self.env
        while not hasattr(inner, "action_masks") and hasattr(inner, "env"):
            inner = inner.env
        return inner.action_masks()
