"""A policy chooses each hour's action from that hour's observation."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from fcuc_bench._util.arrays import Floats
from fcuc_bench.envs.env import CommitEnv, DayEnv, DispatchEnv, RepairedDispatchEnv
from fcuc_bench.envs.fleet.fleet_env import FleetEnv
from fcuc_bench.envs.look_ahead import KnownHour
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.envs.wrappers import SecureCommitments, with_table_actions
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.model import Scenario

Actions = Literal["commit", "dispatch", "dispatch-v1", "secure", "fleet"]
AddNote = Callable[[str], None]
_ACTIONS = get_args(Actions)
# These keep a margin in their mask or their repair.
_WITH_MARGIN = "fleet", "secure", "dispatch-v1"
_MASKED = "The policy took masked actions."


@dataclass(frozen=True)
class Policy:
    """`act(observation)` may also take the keywords that `fb.policy` lists.

    `margin_sigmas` is that of its mask or repair, or of its keyword, under forecast error; with known data it has none.
    """

    act: Callable[..., Any]
    actions: Actions = "commit"
    margin_sigmas: float = MARGIN_SIGMAS
    name: str | None = None

    def __post_init__(self) -> None:
        if self.actions not in _ACTIONS:
            raise unknown_name("kind of action", self.actions, _ACTIONS)
        if not callable(self.act):
            raise InputError(f'A policy is a function, not {self.act!r:.60}. Write fb.policy(act, "fleet"), for one.')

    @property
    def keeps_margin(self) -> bool:
        return self.actions in _WITH_MARGIN or "margin_sigmas" in inspect.signature(self.act).parameters

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.act(*args, **kwargs)


def replaying(actions: Iterable[Any], kind: Actions = "commit") -> Policy:
    """A policy, good for one episode, that takes these actions whatever it sees."""
    remaining = iter(actions)
    return Policy(lambda _: next(remaining), kind)


class Episode(NamedTuple):
    """There is one more observation than actions or rewards. `infos` are those of the steps.

    `note` has what the policy noted, and says so if it chose among commitments and took one that was masked.
    """

    schedule_mw: Floats
    observations: list[Any]
    actions: list[Any]
    rewards: list[float]
    infos: list[dict[str, Any]]
    reset_info: dict[str, Any]
    note: str


def make_env(
    policy: Policy, scenario: Scenario, forecast_error: bool, trips: bool = False
) -> DayEnv | SecureCommitments:
    if policy.actions in ("fleet", "dispatch-v1"):
        kind = FleetEnv if policy.actions == "fleet" else RepairedDispatchEnv
        return kind(scenario, forecast_error=forecast_error, margin_sigmas=policy.margin_sigmas, trips=trips)
    env = (DispatchEnv if policy.actions == "dispatch" else CommitEnv)(
        scenario, forecast_error=forecast_error, trips=trips
    )
    return SecureCommitments(env, policy.margin_sigmas * forecast_error) if policy.actions == "secure" else env


def blind_seed(scenario: Scenario) -> int:
    """A method's seed where the real day is hidden. It owes nothing to the real seed, which a hash would not hide."""
    return 2**30 + scenario.error_key % 2**30


def play(
    policy: Policy, scenario: Scenario, seed: int = 0, forecast_error: bool = False, trips: bool = False
) -> Episode:
    """Run one day. The seed decides what is hidden; or if nothing is, the policy's own `rng`."""
    return play_in(make_env(policy, scenario, forecast_error, trips), policy, scenario, seed)


def play_forecast(policy: Policy, scenario: Scenario) -> Episode:
    """A plan that keeps the policy's margin: it expects forecast error, and the forecast comes true."""
    return play(policy, replace(scenario, actual_mw=scenario.series_mw), forecast_error=True)


def play_in(env: DayEnv | SecureCommitments, policy: Policy, scenario: Scenario, seed: int) -> Episode:
    base = env.unwrapped
    assert isinstance(base, DayEnv)
    forecast_error, trips = base.episodes.forecast_error, base.episodes.trips
    rng = np.random.default_rng([blind_seed(scenario) if forecast_error or trips else seed, scenario.error_key])
    wanted = inspect.signature(policy.act).parameters
    noted: list[tuple[str, int]] = []
    actions: list[Any] = []
    extras = {"system": scenario.system, "rng": rng, "forecast_error": forecast_error}
    extras["margin_sigmas"] = policy.margin_sigmas * forecast_error
    extras["add_note"] = lambda text: noted.append((str(text), len(actions)))
    # This function must not capture the environment, which has the real future. The loop renews `known` every hour.
    known: KnownHour
    extras["look_ahead"] = lambda tried: known.preview(tried)
    given = {name: value for name, value in extras.items() if name in wanted}
    picks_one, note = policy.actions in ("fleet", "secure"), ""
    observation, reset_info = env.reset(seed=seed, options={"scenario": scenario})
    observations, rewards, infos = [observation], [], []
    for _ in range(scenario.hours):
        if picks_one or "mask" in wanted:
            allowed = env.action_masks()
        if "mask" in wanted:
            given["mask"] = allowed.copy()
        if "look_ahead" in wanted:
            known = base.episodes.known_hour()
            if isinstance(env, SecureCommitments):
                known = with_table_actions(known, env.table)
        action = _act(policy, observations[-1].copy(), given)
        try:
            observation, reward, _, _, info = env.step(action)
        except InputError as error:
            other = ' One for Fleet-v0 is marked as fb.policy(act, "fleet").' * (policy.actions != "fleet")
            raise InputError(f"{error} This is a '{policy.actions}' policy; see fb.policy.{other}") from None
        if picks_one and not allowed[int(np.asarray(action).item())]:
            note = _MASKED if "mask" in wanted else f"{_MASKED} To get the mask, give it a parameter named mask."
        # A copy, since a policy may fill the same array in every hour.
        actions.append(np.array(action))
        observations.append(observation)
        rewards.append(float(reward))
        infos.append(info)
    note = " ".join(filter(None, [note, *_by_hours(noted, scenario.hours)]))
    return Episode(base.schedule_mw, observations, actions, rewards, infos, reset_info, note)


def _by_hours(noted: list[tuple[str, int]], hours: int) -> list[str]:
    """Each text once, with the number of hours that had it."""
    counts = Counter(text for text, _ in dict.fromkeys(noted) if text)
    return [f"In {count} of {hours} hours: {text}" for text, count in counts.items()]


def _act(policy: Policy, observation: Any, given: dict[str, Any]) -> Any:
    try:
        return policy.act(observation, **given)
    except TypeError as error:
        # With no deeper frame, it was the call itself that failed.
        if error.__traceback__ and error.__traceback__.tb_next:
            raise
        keywords = "system, mask, look_ahead, rng, forecast_error, margin_sigmas and add_note"
        raise InputError(f"{error}. A policy may take {keywords}.") from None
