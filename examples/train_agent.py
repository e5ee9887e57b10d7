"""Train a stock MaskablePPO for a moment, and benchmark it. `fcuc train` is the tuned version."""

from typing import Any

import gymnasium as gym
from sb3_contrib import MaskablePPO

import fcuc_bench as fb
from fcuc_bench.envs import SecureCommitments

env = SecureCommitments(gym.make("fcuc_bench/Commit-v0", suite="la-palma", split="train"))
scaled = gym.wrappers.TransformReward(env, lambda eur: float(eur) / 3000 + 1)
model = MaskablePPO("MlpPolicy", scaled, n_steps=512, seed=0, device="cpu").learn(2048)
network = model.policy


def agent(observation: Any, mask: Any) -> Any:
    return network.predict(observation, action_masks=mask, deterministic=True)[0]


run = fb.bench([fb.policy(agent, "secure"), "priority-list", "ppo"], out="agent-run")
print(run.leaderboard[["method", "gap_pct", "violations"]].round(2))
