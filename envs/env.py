"""The Commit and Dispatch environments: an episode is a day, a step an hour, and the reward minus its cost in EUR.

`DayEnv` is Gymnasium's interface to an `Episodes` object with one row, which holds the state and plays the hours. The
subclasses differ only in their class of episodes. `takes_options` gives each its keywords, and their help.
"""

import dataclasses
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._util.arrays import Bools, Floats, as_seed
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.look_ahead import Preview
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.one_island import CommitEpisodes, DispatchEpisodes, IslandEpisodes, RepairedEpisodes
from fcuc_bench.envs.options import DayChoice, EnvOptions, takes_options
from fcuc_bench.envs.state import REWARD, rewards_eur, single_info, with_writable_arrays
from fcuc_bench.errors import unknown_name_error
from fcuc_bench.model import Scenario
from fcuc_bench.model.scenario import DynamicsDraw, as_forecast
from fcuc_bench.scoring.score import list_violations


class DayEnv(gym.Env[Observation, Any]):
    """What all the environments share. An episode is a day, a step is an hour, and every step simulates every outage.

    Below, the island has N units and B batteries.

    **Reward.** Minus the hour's cost in EUR, so the return is minus the day's score.

    **Episode end.** It terminates after the last hour, and never before. An action that breaks a rule is played as
    given, reported and penalised, unless `Dispatch-v1` repairs it. Only a unit that has tripped cannot be made to run.
    A wrong shape or a NaN raises `InputError`.

    **Seeds.** After `reset(seed=s)`, the first episode's truth is `scenario.realise(s)`, with the same `trips` and
    `forecast_error`, and its wrong dynamics are those of `score(..., seed=s)`. Later episodes get new draws from that
    seed, and `realised_scenario()` gives the truth of any of them. With no seed, `np_random_seed` repeats the run, and
    a generator put in the place of `np_random` decides the episodes.

    **Info.**

    | Key | Meaning |
    |---|---|
    | `scenario` | The day's name; from `reset` only |
    | `hour` | The hour just played, from 1 |
    | `operation_cost_eur`, `ufls_cost_eur`, `penalty_eur` | The parts of the hour's cost |
    | `dispatch_mw` | Each unit's and battery's real output, (N + B,) |
    | `ufls_mw` | Each event's UFLS, the N units' first: optimal, or what the relays shed with blackouts weighted |
    | `rebalanced_mw` | How far generation moved from its plan; negative if it fell |
    | `violations` | A list of `Violation` |
    | `violation_amounts` | The same by kind and unit, (7, N), with balance in the first column; or (9, N + B) |
    | | Under the relays it has 10 rows, and the last is `no-inertia`. |
    | `cost_expected_mw` | For safe RL: each event's MW times its chance in the hour, summed |
    | `cost_ufls_mw`, `cost_violations` | The plain sums of `ufls_mw` and of `violation_amounts` |
    | `cost` | Those two added up |

    **Vector form.** `gym.make_vec(id, num_envs)` steps up to 65,536 episodes in compiled code, on all cores or on
    `threads=` of them. Its trajectories equal those of Gymnasium's sync and async forms. By default the step after a
    day's last ignores its action and begins a new day; `autoreset_mode=` also takes `"SameStep"` and `"Disabled"`, and
    `reset(options={"reset_mask": over})` resets some rows. A step in which every row resets has no costs in `info`,
    unless `numeric_info=True`. It has `action_masks()`, and each row's day in `scenarios`, but no `violations` in
    `info`, and it neither renders nor looks ahead. `max_episode_steps=` cuts episodes short, as in `gym.make`.

    With `each_day_once=True` it deals out its days in their order, and `all_played` says when the last is over. After
    `reset(seed=s)`, every day has the truth of seed s, also in later passes with no seed. A row that finds no day left
    idles: its rewards are 0, and it never terminates.

    **Versions.** An id's version goes up with any change to its spaces, transition, reward or random draws, and the old
    id stays registered. A corrected result, a new optional argument and a new `info` key do not raise it.
    """

    metadata: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012
    episodes_class: ClassVar[type[Episodes]]

    def __init__(self, scenario: DayChoice | None = None, **keywords: Any) -> None:
        options = EnvOptions(scenario=scenario, **keywords)
        if options.render_mode not in (None, *self.metadata["render_modes"]):
            raise unknown_name_error("render_mode", options.render_mode, self.metadata["render_modes"])
        self.render_mode = options.render_mode
        self.numeric_info = options.numeric_info
        self.episodes = self.episodes_class(options)
        self.observation_space = self.episodes.observation_space
        self.action_space = self.episodes.action_space
        self.system = self.episodes.scenarios[0].system
        self._day_hours = 0
        # The outputs of each hour that has been played.
        self._played_mw: list[Floats] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin a day.

        Args:
            seed: Decides which days are drawn, and their errors and trips.
            options: `{"scenario": day}` plays that day, which need not be one of the environment's own.
        """
        super().reset(seed=None if seed is None else as_seed(seed))
        observations = self.episodes.new_observations()
        self.episodes.reset([0], [seed], self, options, observations)
        day = self._day_with_actuals
        self.system = day.system
        self._day_hours = day.hours
        self._played_mw = []
        self._results = self.episodes.new_results()
        info = single_info(self._results, hour=0) if self.numeric_info else {"scenario": day.name}
        return observations[0], info | _first_row(self.episodes.extra_info())

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Play the coming hour. It returns the observation, the reward in EUR, whether the day is over, False and info.

        Args:
            action: One from `action_space`.
        """
        self._require_hour_left()
        episodes = self.episodes
        results = self._results
        observations = episodes.new_observations()
        actions = episodes.check_actions(action, ())
        # Ctrl-C can end a step half way, while a part of it is being compiled. A reset is then needed.
        episodes.started = False
        episodes.step(0, 1, actions, results, observations)
        episodes.started = True
        self._played_mw.append(results.dispatch_mw.flatten())
        hour = len(self._played_mw)

        info = single_info(results, hour)
        if extra_info := episodes.extra_info():
            info |= _first_row(extra_info)
        if not self.numeric_info:
            amounts = info["violation_amounts"]
            info["violations"] = list_violations(self.system, hour, amounts) if info["penalty_eur"] else []
        if episodes.options.ufls_in_reward:
            # It is read in place, since making an array for it would slow the step.
            reward = results.totals.item(REWARD)
        else:
            reward = rewards_eur(results, ufls_in_reward=False).item()
        return observations[0], reward, hour == self._day_hours, False, info

    def look_ahead(self, actions: ArrayLike) -> Preview:
        """Score a batch of actions for the coming hour, as forecast and filed. It returns a `Preview`.

        Nothing changes. To search deeper, `copy.deepcopy` or pickle the environment. A copy holds the same hidden
        truth, so under forecast error, trips or wrong dynamics it shows the real future.

        Args:
            actions: One action a row.
        """
        self._require_hour_left()
        return self.episodes.known_hour().preview(actions)

    def action_masks(self) -> Bools:
        """Return the allowed actions, as MaskablePPO takes them. The environment's class says what they are."""
        return np.asarray(self.episodes.action_masks()[0])

    def render(self) -> Any:
        """Draw the day so far: text for `render_mode="ansi"`, and an image (height, width, 3) for `"rgb_array"`."""
        if self.render_mode is None:
            return None
        from fcuc_bench.envs import viewer

        draw = viewer.as_text if self.render_mode == "ansi" else viewer.as_image
        real_mw = self.episodes.state.real_mw[0, : len(self._played_mw)]
        return draw(viewer.make_frame(self.scenario, self.schedule_mw, real_mw))

    @property
    def scenario(self) -> Scenario:
        """The day being played, as it was forecast."""
        return as_forecast(self._day_with_actuals)

    @property
    def _day_with_actuals(self) -> Scenario:
        return self.episodes.current_days()[0]

    @property
    def schedule_mw(self) -> Floats:
        """What the units and batteries really produced in the hours played so far, (hours, N + B)."""
        columns = len(self.system.column_names)
        return np.array([output_mw[:columns] for output_mw in self._played_mw]).reshape(-1, columns)

    def realised_scenario(self) -> Scenario:
        """Return the day that really happened, on which `schedule_mw` scores minus the return.

        It is hidden until the end. It carries the episode's wrong dynamics, so `score` needs no `seed` and no
        `dynamics_error`.
        """
        episodes = self.episodes
        day = self._day_with_actuals
        differs_from_forecast = episodes.forecast_error or episodes.trips
        has_wrong_dynamics = episodes.day_field("dynamics_error")[0] > 0
        if (differs_from_forecast or has_wrong_dynamics) and len(self._played_mw) < day.hours:
            raise RuntimeError(
                "Under forecast error, trips or wrong dynamics, the real day is known only when the episode is over."
            )
        seed = int(episodes.state.progress["error_seed"][0])
        real = self.scenario
        if differs_from_forecast:
            real = day.realise(seed, episodes.trips, forecast_error=episodes.forecast_error)
        return dataclasses.replace(real, dynamics_draw=DynamicsDraw(seed, episodes.options.dynamics_error))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(with_writable_arrays(attributes))

    def _require_hour_left(self) -> None:
        """Raise `ResetNeeded` unless a day has begun and is not over."""
        self.episodes.require_started()
        if len(self._played_mw) == self._day_hours:
            raise ResetNeeded("The day is over: call reset().")


def _first_row(info: dict[str, NDArray[Any]]) -> dict[str, Any]:
    """Return each array's first entry, as a plain Python value."""
    return {key: values.item(0) for key, values in info.items()}


class IslandEnv(DayEnv):
    """An environment whose spaces are those of one system."""

    episodes: IslandEpisodes


@takes_options("Commit-v0")
class CommitEnv(IslandEnv):
    """`fcuc_bench/Commit-v0`: on one island, the agent chooses which units run.

    **Action.** `MultiBinary(N)`: 1 runs a unit. `action_masks()` says for each unit in turn whether it may be off and
    whether it may be on, (2 N,). That covers minimum times and the ramp to a stop, but not balance or the RoCoF limit.

    **Dispatch.** The online units serve the forecast at least fuel cost plus priced unavoidable UFLS, within their
    limits, ramps and RoCoF caps. A unit whose cap is below its least output runs at that output, with a `rocof`
    violation. A battery heads for the level that is due, at a pace that would take four hours, or the rest of the day
    if that is less. But first it gives what the units cannot make, and takes what their minimums leave over. Each MW of
    the stores' room is taken to spare one MW of UFLS. No policy can do better than the method `commit-oracle`.

    **Observation.** A float32 `Box` of 4 N + 79 + 2 B entries. It holds nothing of the truth of the coming hour.

    | Entries | Range | Meaning |
    |---|---|---|
    | N | 0, 1 | Whether each unit is on |
    | N | 0 to 1 | Its last output over Pmax |
    | N | 0 to 1 | Its hours in that state, over those that matter for its minimum time or its start's cost |
    | N | 0, 1 | Whether it is free to switch |
    | 2 | -1 to 1 | Sine and cosine of the hour of the day |
    | 1 | 0 to 1 | Hours left over 24 |
    | 1 | 0, 1 | Whether the day allows curtailment |
    | 3 | -1 to 1 | The last hour's errors in demand, wind and solar, in standard deviations over 3 |
    | 3 x 24 | 0 to 4 | Forecast demand, wind and solar from the coming hour on, over peak demand; 0 past the end |
    | 2 x B | 0 to 1 | Each battery's level, and then each one's level due at the end, over its energy |

    If any of the days has `available` or `must_take_mw`, 24 (N + 1) entries follow: must-take power over peak demand,
    and then for each unit a 1 in the hours in which it is out of service. `bench` makes an environment for each day, so
    there only such days have them. With `trips` they are always there, and N more follow: a 1 for each unit that is
    broken. A forecast above 4 times peak demand is clipped, with a warning.
    """

    episodes_class = CommitEpisodes


@takes_options("Dispatch-v0")
class DispatchEnv(IslandEnv):
    """`fcuc_bench/Dispatch-v0`: on one island, the agent chooses which units run, and their output.

    **Action.** `Box(-1, 1, (2 N + 1 + B,))`. Values outside the box are clipped.

    | Entries | Meaning |
    |---|---|
    | The first N | Above 0 runs the unit |
    | The next N | Its set point: -1 is Pmin and 1 is Pmax |
    | The next | Above 0, the share of forecast wind and solar to curtail, on days that allow it |
    | The last B | Each battery's power: 1 asks for `power_mw`, and -1 for `charge_mw`. Its level may allow less. |

    **Dispatch.** Units and batteries start from their set points, and share the gap to demand in proportion to their
    room. A set point that breaks a ramp or a RoCoF cap is not pulled back for that reason. No policy can do better than
    the method `oracle`.

    The observation and the masks are those of `CommitEnv`.
    """

    episodes_class = DispatchEpisodes


@takes_options("Dispatch-v1")
class RepairedDispatchEnv(IslandEnv):
    """`fcuc_bench/Dispatch-v1`: continuous control in which every action becomes a valid hour, if there is one.

    The spaces are those of `DispatchEnv`. Set points that make a valid, balanced hour are played as they are. So
    `schedule_to_actions` serves both, and no policy can do better than the method `oracle`.

    **Commitment.** Each of the first N entries is a wish: above 0 to run the unit, and otherwise to have it off. The
    further from 0, the stronger it is. Units that minimum times, ramps or outages hold stay as they must. The other
    wishes are granted, strongest first, as long as the remaining units can still make a valid hour.

    **Dispatch.** Set points are brought within limits, ramps and RoCoF caps. The units then share the gap to demand in
    proportion to their room. The batteries take what is left, and curtailment the rest.

    **Forecast error.** The repair knows the forecast, and corrects it by the last hour's errors. It commits units with
    a margin for what is still unknown. A larger error is penalised.

    The repair looks only at the coming hour. So minimum times and ramps can still lead into an hour that nothing can
    serve. The commitment that is nearest to valid is then played, and penalised. The search is exhaustive while up to
    16 units are free to switch, and otherwise ends after 131,072 trials.
    """

    episodes_class = RepairedEpisodes
