"""Play a day with a policy, which chooses each hour's action from that hour's observation."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.envs.env import CommitEnv, DayEnv, DispatchEnv, RepairedDispatchEnv
from fcuc_bench.envs.fleet.fleet_env import FleetEnv
from fcuc_bench.envs.look_ahead import KnownHour
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.envs.wrappers import SecureCommitments, with_table_actions
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.model import Scenario

Actions = Literal["commit", "dispatch", "dispatch-v1", "secure", "fleet"]
AddNote = Callable[[str], None]
_ACTIONS = get_args(Actions)
# The environments of these actions keep a margin for forecast error, in their mask or their repair.
_WITH_MARGIN = "fleet", "secure", "dispatch-v1"


@dataclass(frozen=True)
class Policy:
    """A function `act(observation)`, and the kind of action that it returns.

    `act` may also take the keywords that `fb.policy` lists. `margin_sigmas` applies only under forecast error, to the
    environment's mask or repair and to the keyword of that name.
    """

    act: Callable[..., Any]
    actions: Actions = "commit"
    margin_sigmas: float = MARGIN_SIGMAS
    name: str | None = None

    def __post_init__(self) -> None:
        if self.actions not in _ACTIONS:
            raise unknown_name_error("kind of action", self.actions, _ACTIONS)
        if not callable(self.act):
            raise InputError(f'A policy is a function, not {self.act!r:.60}. Write fb.policy(act, "fleet"), for one.')

    @property
    def keeps_margin(self) -> bool:
        return self.actions in _WITH_MARGIN or "margin_sigmas" in inspect.signature(self.act).parameters

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.act(*args, **kwargs)


def replaying(actions: Iterable[Any], kind: Actions = "commit") -> Policy:
    """Return a policy, good for one episode, that takes these actions whatever it sees."""
    remaining = iter(actions)
    return Policy(lambda _: next(remaining), kind)


def within_mask(online: Bools, mask: Bools) -> Bools:
    """Return these commitments with every unit switched that Commit-v0's mask forces on or off."""
    may_stop, may_run = mask.reshape(-1, 2).T
    return np.asarray((online & may_run) | ~may_stop)


class Episode(NamedTuple):
    """A played day. It has one more observation than actions, rewards or `infos`.

    `note` has what the policy noted, and says so if it took a masked action.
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
    """Return the environment that takes this policy's kind of action."""
    options: dict[str, Any] = {"forecast_error": forecast_error, "trips": trips}
    if policy.actions == "fleet":
        return FleetEnv(scenario, margin_sigmas=policy.margin_sigmas, **options)
    if policy.actions == "dispatch-v1":
        return RepairedDispatchEnv(scenario, margin_sigmas=policy.margin_sigmas, **options)
    if policy.actions == "dispatch":
        return DispatchEnv(scenario, **options)
    if policy.actions == "secure":
        return SecureCommitments(CommitEnv(scenario, **options), policy.margin_sigmas if forecast_error else 0.0)
    return CommitEnv(scenario, **options)


def blind_seed(scenario: Scenario) -> int:
    """Return a method's seed when the real day is hidden. Even a hash of the real seed would give that day away."""
    return 2**30 + scenario.error_key % 2**30


def play(
    policy: Policy, scenario: Scenario, seed: int = 0, forecast_error: bool = False, trips: bool = False
) -> Episode:
    """Play one day. The seed decides its forecast errors and trips, or if it has neither, the policy's `rng`."""
    return play_in(make_env(policy, scenario, forecast_error, trips), policy, scenario, seed)


def play_forecast(policy: Policy, scenario: Scenario) -> Episode:
    """Play a day whose forecast comes true, while the policy expects errors. The result is a plan with its margin."""
    return play(policy, replace(scenario, actual_mw=scenario.series_mw), forecast_error=True)


def play_in(env: DayEnv | SecureCommitments, policy: Policy, scenario: Scenario, seed: int) -> Episode:
    """Play one day in this environment, and give the policy those keywords that its signature names."""
    day_env = env.unwrapped
    assert isinstance(day_env, DayEnv)
    forecast_error = day_env.episodes.forecast_error
    trips = day_env.episodes.trips
    policy_seed = blind_seed(scenario) if forecast_error or trips else seed
    notes: list[tuple[str, int]] = []
    actions: list[Any] = []
    known_hour: KnownHour
    offered = {
        "system": scenario.system,
        "rng": np.random.default_rng([policy_seed, scenario.error_key]),
        "forecast_error": forecast_error,
        "margin_sigmas": policy.margin_sigmas if forecast_error else 0.0,
        "add_note": lambda text: notes.append((str(text), len(actions))),
        # This must not capture the environment, which has the real future. The loop renews `known_hour`.
        "look_ahead": lambda tried: known_hour.preview(tried),
    }
    parameters = inspect.signature(policy.act).parameters
    keywords = {name: value for name, value in offered.items() if name in parameters}
    acts_by_index = policy.actions in ("fleet", "secure")
    mask_note = ""

    observation, reset_info = env.reset(seed=seed, options={"scenario": scenario})
    observations = [observation]
    rewards = []
    infos = []
    for _ in range(scenario.hours):
        if acts_by_index or "mask" in parameters:
            mask = env.action_masks()
        if "mask" in parameters:
            keywords["mask"] = mask.copy()
        if "look_ahead" in parameters:
            known_hour = day_env.episodes.known_hour()
            if isinstance(env, SecureCommitments):
                known_hour = with_table_actions(known_hour, env.table)
        action = _call_policy(policy, observation.copy(), keywords)
        try:
            observation, reward, _, _, info = env.step(action)
        except InputError as error:
            hint = "" if policy.actions == "fleet" else ' One for Fleet-v0 is marked as fb.policy(act, "fleet").'
            raise InputError(f"{error} This is a '{policy.actions}' policy; see fb.policy.{hint}") from None
        if acts_by_index and not mask[int(np.asarray(action).item())]:
            mask_note = "The policy took masked actions."
            if "mask" not in parameters:
                mask_note += " To get the mask, give it a parameter named mask."
        # A copy, since a policy may fill the same array in every hour.
        actions.append(np.array(action))
        observations.append(observation)
        rewards.append(float(reward))
        infos.append(info)
    note = " ".join(filter(None, [mask_note, *_count_notes(notes, scenario.hours)]))
    return Episode(day_env.schedule_mw, observations, actions, rewards, infos, reset_info, note)


def _count_notes(notes: list[tuple[str, int]], hours: int) -> list[str]:
    """Return each text of these (text, hour) pairs once, with the number of hours that had it."""
    counts = Counter(text for text, _ in dict.fromkeys(notes) if text)
    return [f"In {count} of {hours} hours: {text}" for text, count in counts.items()]


def _call_policy(policy: Policy, observation: Any, keywords: dict[str, Any]) -> Any:
    """Return the policy's action, or raise `InputError` if its signature does not fit the call."""
    try:
        return policy.act(observation, **keywords)
    except TypeError as error:
        # With a deeper frame, the error comes from inside the policy.
        if error.__traceback__ and error.__traceback__.tb_next:
            raise
        names = "system, mask, look_ahead, rng, forecast_error, margin_sigmas and add_note"
        raise InputError(f"{error}. A policy may take {names}.") from None
