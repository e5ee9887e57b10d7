"""Train a stock MaskablePPO for a moment on made-up islands, and rank it on one that it never saw.

python examples/train_agent.py [STEPS]
"""

import sys
from typing import Any

import gymnasium as gym
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import fcuc_bench as fb
from fcuc_bench.scenarios import IslandRanges, generate_island


class InUnitHours(gym.Wrapper[Any, Any, Any, Any]):
    """Divide rewards by the hourly cost of a typical unit, since one island can cost a hundred times another."""

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, float(reward) / info["unit_eur"], terminated, truncated, info


days = [day for seed in range(1000, 1030) for day in generate_island(seed, ranges=IslandRanges(units=(6, 14)))]
envs = make_vec_env(lambda: InUnitHours(gym.make("fcuc_bench/Fleet-v0", scenario=days)), n_envs=8, seed=0)
model = MaskablePPO("MlpPolicy", VecNormalize(envs, norm_obs=False), n_steps=128, gamma=0.7, seed=0, device="cpu")
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2048
network = model.learn(steps).policy


def agent(observation: Any, mask: Any) -> Any:
    """Return the network's most likely action among those that the mask allows."""
    action, _ = network.predict(observation, action_masks=mask, deterministic=True)
    return action


run = fb.bench([fb.policy(agent, "fleet"), "priority-list", "ppo-fleet"], suite="quick", out="agent-run")
print(run.leaderboard[["method", "gap_pct", "violations"]].round(2))
