"""The ids of the environments, and the actions and checks that their tests share."""

import gymnasium as gym
import numpy as np

import fcuc_bench  # noqa: F401  Importing it registers the ids.

IDS = [name for name in gym.registry if name.startswith("fcuc_bench/")]
COMMIT = "fcuc_bench/Commit-v0"
DISPATCH = "fcuc_bench/Dispatch-v0"
REPAIRED = "fcuc_bench/Dispatch-v1"
FLEET = "fcuc_bench/Fleet-v0"
DAY = "la-palma/day-200"


def random_actions(space, steps):
    """Return the same random actions on every call."""
    space.seed(0)
    return [space.sample() for _ in range(steps)]


def steady_action(env):
    """Return an action of all ones, which every environment takes."""
    return np.ones(env.action_space.shape, env.action_space.dtype)


def shedding_action(space):
    """An action for La Palma that runs so few units that their outages shed load."""
    return 0 if space.shape == () else np.arange(space.shape[0]) % 3 == 0


def assert_same_info(ours, theirs):
    """Assert that a native vector environment's `info` is that of Gymnasium's, but for its lists of violations."""
    assert set(ours) == set(theirs) - {"violations", "_violations"}
    for key in (key for key in ours if key[0] != "_"):
        np.testing.assert_equal(ours[f"_{key}"], theirs[f"_{key}"])
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        else:
            assert ours[key].dtype == theirs[key].dtype
            np.testing.assert_equal(list(ours[key]), list(theirs[key]))
