"""Commit-v0 and Dispatch-v0: an episode is a day, a step an hour, and the reward minus its cost in EUR."""

from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from fcuc_bench.envs import types as at
from fcuc_bench.envs.episodes import Days, Episodes, choose_days
from fcuc_bench.envs.info import one_info
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.one_island import IslandEpisodes
from fcuc_bench.envs.transition import play_candidates, stop_the_broken
from fcuc_bench.errors import unknown_name
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario, as_forecast
from fcuc_bench.scoring import list_violations
from fcuc_bench.support.arrays import Bools, Floats, as_seed


class Preview(NamedTuple):
    """What each candidate action would come to: a row each."""

    reward: Floats
    dispatch_mw: Floats
    ufls_mw: Floats
    penalty_eur: Floats


class DayEnv(gym.Env[Observation, Any]):
    """What all the environments share: an episode is a day, a step an hour, and the reward minus its cost in EUR."""

    metadata: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012

    def __init__(self, episodes: Episodes, render_mode: str | None, numeric_info: bool) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise unknown_name("render_mode", render_mode, self.metadata["render_modes"])
        self.episodes, self.render_mode, self.numeric_info = episodes, render_mode, numeric_info
        self.observation_space, self.action_space = episodes.observation_space, episodes.action_space
        self.system = episodes.scenarios[0].system
        self._played_mw: list[Floats] = []
        self._hours = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin a day. `options={"scenario": ...}` says which; otherwise it is drawn."""
        super().reset(seed=None if seed is None else as_seed(seed))
        observations = self.episodes.new_observations()
        self.episodes.reset([0], [seed], self, options, observations)
        day = self._whole_day
        self.system, self._played_mw, self._hours = day.system, [], day.hours
        self._outcome = at.new_outcome(1, self.episodes.outcome_shape)
        info = one_info(self._outcome, 0) if self.numeric_info else {"scenario": day.name}
        return observations[0], info | self._facts()

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Play the coming hour."""
        self._require_hour_left()
        run, outcome = self.episodes, self._outcome
        observations = run.new_observations()
        run.step(0, 1, run.checked(action), outcome, observations)
        info = one_info(outcome, hour := len(self._played_mw) + 1)
        info.update(self._facts())
        self._played_mw.append(outcome.dispatch_mw[0, : len(self.system.column_names)].copy())
        if not self.numeric_info:
            info["violations"] = (
                list_violations(self.system, hour, outcome.violations[0]) if info["penalty_eur"] else []
            )
        return observations[0], float(run.rewards(outcome.totals[0])), hour == self._hours, False, info

    def look_ahead(self, actions: ArrayLike) -> Preview:
        """Score a batch of actions for the coming hour, on its forecast, without changing anything."""
        self._require_hour_left()
        run, count = self.episodes, len(self.system.units)
        rows = run.asked_of_units(run.checked(actions, -1))
        outcome, hour = at.new_outcome(len(rows), run.outcome_shape), run.coming_hour()
        own = at.Past(run.state.status[:, :count], run.state.last_mw[:, :count], run.state.store_mwh)
        for action in rows if run.trips else ():
            stop_the_broken(action, run.state.tripped[0, :count])
        past, left = own.take(np.zeros(len(rows), np.int64)), self._hours - len(self._played_mw)
        play_candidates(*pack(self.system), past, rows, hour, left, outcome)
        return Preview(run.rewards(outcome.totals), outcome.dispatch_mw, outcome.ufls_mw, outcome.totals[:, at.PENALTY])

    def action_masks(self) -> Bools:
        """The allowed actions, as MaskablePPO takes them. The environment's class says what they are."""
        return np.asarray(self.episodes.masks()[0])

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from fcuc_bench.envs import viewer

        draw = viewer.as_text if self.render_mode == "ansi" else viewer.as_image
        real_mw = self.episodes.state.real_mw[0, : len(self._played_mw)]
        return draw(viewer.frame(self.scenario, self.schedule_mw, real_mw))

    @property
    def scenario(self) -> Scenario:
        """The day being played, as it was forecast."""
        return as_forecast(self._whole_day)

    @property
    def _whole_day(self) -> Scenario:
        self.episodes.require_started()
        return self.episodes.scenarios[int(self.episodes.state.clock[0, at.DAY])]

    @property
    def schedule_mw(self) -> Floats:
        """What the units and batteries really produced in the hours played so far."""
        return np.array(self._played_mw).reshape(-1, len(self.system.column_names))

    def realised_scenario(self) -> Scenario:
        """The day that really happened, against which `schedule_mw` scores minus the episode's return."""
        run, day = self.episodes, self._whole_day
        if not (run.forecast_error or run.trips):
            return self.scenario
        if len(self._played_mw) < day.hours:
            raise RuntimeError("Under forecast error or trips, the real day is known only when the episode is over.")
        return day.realise(int(run.state.clock[0, at.ERROR_SEED]), run.trips, forecast_error=run.forecast_error)

    def _facts(self) -> dict[str, Any]:
        return {key: values.item(0) for key, values in self.episodes.facts().items()}

    def _require_hour_left(self) -> None:
        if len(self._played_mw) == self._hours:
            raise ResetNeeded("The day is over: call reset()." if self._hours else "Call reset() first.")


class IslandEnv(DayEnv):
    """An environment whose spaces are those of one system."""

    sets_output: ClassVar[bool]

    def __init__(
        self,
        scenario: Days | None = None,
        *,
        suite: str | None = None,
        split: str | None = None,
        forecast_error: bool = False,
        trips: bool = False,
        ufls_in_reward: bool = True,
        render_mode: str | None = None,
        numeric_info: bool = False,
    ) -> None:
        days = choose_days(scenario, suite, split, "la-palma")
        episodes = IslandEpisodes(days, 1, forecast_error, trips, ufls_in_reward, self.sets_output)
        super().__init__(episodes, render_mode, numeric_info)


class CommitEnv(IslandEnv):
    """The action says which units run. They are dispatched at least fuel plus priced unavoidable UFLS.

    Batteries follow a rule: they make up what those units cannot, and otherwise return to their first level.
    """

    sets_output = False


class DispatchEnv(IslandEnv):
    """The action says which units run, at what output, how much wind and sun to curtail, and each battery's power."""

    sets_output = True
