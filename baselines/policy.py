"""A policy chooses each hour's action from that hour's observation."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from fcuc_bench.arrays import Floats
from fcuc_bench.envs.env import CommitEnv, DayEnv, DispatchEnv
from fcuc_bench.envs.wrappers import SecureCommitments
from fcuc_bench.errors import unknown_name
from fcuc_bench.scenario import Scenario

Actions = Literal["commit", "dispatch", "secure"]
_ACTIONS = ("commit", "dispatch", "secure")


@dataclass(frozen=True)
class Policy:
    """`act(observation)` may also take any of the keywords `system`, `mask`, `rng` and `forecast_error`."""

    act: Callable[..., Any]
    actions: Actions = "commit"

    def __post_init__(self) -> None:
        if self.actions not in _ACTIONS:
            raise unknown_name("kind of action", self.actions, _ACTIONS)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.act(*args, **kwargs)


def replaying(actions: Iterable[Any], kind: Actions = "commit") -> Policy:
    """A policy, good for one episode, that takes these actions whatever it sees."""
    remaining = iter(actions)
    return Policy(lambda _: next(remaining), kind)


class Episode(NamedTuple):
    """`realised` is the day that really happened. There is one more observation than there are actions."""

    schedule_mw: Floats
    realised: Scenario
    observations: list[Any]
    actions: list[Any]
    rewards: list[float]


def make_env(actions: Actions, scenario: Scenario, forecast_error: bool) -> DayEnv | SecureCommitments:
    env = (DispatchEnv if actions == "dispatch" else CommitEnv)(scenario, forecast_error=forecast_error)
    return SecureCommitments(env) if actions == "secure" else env


def play(policy: Policy, scenario: Scenario, seed: int = 0, forecast_error: bool = False) -> Episode:
    """Run one day. The seed decides the forecast errors and the policy's own `rng`."""
    env = make_env(policy.actions, scenario, forecast_error)
    rng = np.random.default_rng([seed, scenario.error_key])
    extras: dict[str, Callable[[], Any]] = {
        "system": lambda: scenario.system,
        "mask": env.action_masks,
        "rng": lambda: rng,
    }
    extras["forecast_error"] = lambda: forecast_error
    wanted = extras.keys() & inspect.signature(policy.act).parameters.keys()
    observations, actions, rewards = [env.reset(seed=seed)[0]], [], []
    for _ in range(scenario.hours):
        actions.append(policy.act(observations[-1].copy(), **{name: extras[name]() for name in wanted}))
        observation, reward, *_ = env.step(actions[-1])
        observations.append(observation)
        rewards.append(float(reward))
    base = env.unwrapped
    assert isinstance(base, DayEnv)
    return Episode(base.schedule_mw, base.realised_scenario(), observations, actions, rewards)
