"""The state behind the single and the vector environments: a batch of episodes, one a row.

An episode is one day. Each row has a stream of episodes, which its seed decides. The days that the options name are
"drawable": a new episode takes one of them at random. `reset` may also be given an "extra" day, which is added to the
packed days but is never drawn.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._util.arrays import Bools, Ints
from fcuc_bench.envs.look_ahead import ActionReader, KnownHour
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.options import EnvOptions
from fcuc_bench.envs.state import (
    HourData,
    HourResults,
    Past,
    append_days,
    concatenate_fields,
    distinct_systems,
    hour_results_shape,
    new_hour_results,
    new_state,
    pack_days,
    widest_shape,
    with_writable_arrays,
)
from fcuc_bench.envs.transition import RANDOM_DAY, begin_episode
from fcuc_bench.errors import unknown_name_error
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.forecast import as_kernel_seed

# Minari's DataCollector passes an option of its own on to the environment's `reset`.
_IGNORED_RESET_OPTIONS = ("minari_autoseed",)


class Episodes(ABC):
    """The days of an environment and the state of each row. A subclass says what is observed and what an action is.

    Attributes:
        scenarios: The drawable days, and then any extra ones.
        days: The same days as arrays.
        state: Each row's day, hour, units and batteries.
        started: False before the first reset, and after a reset or a step that was interrupted.
    """

    default_suite: ClassVar[str]
    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]

    def __init__(self, options: EnvOptions) -> None:
        self.options = options
        self.forecast_error = options.forecast_error
        self.trips = options.trips
        self.scenarios = options.load_days(self.default_suite)
        self.days = self._drawable_days = pack_days(self.scenarios, self.forecast_error, options.dynamics_error)
        self.state = new_state(options.num_envs, self.days, self.trips)
        self.started = False
        self._results_shape = hour_results_shape(*distinct_systems(self.scenarios).values())
        # Which rows have a stream, and the environment's generator at the time when they got it.
        self._has_stream = np.zeros(options.num_envs, np.bool_)
        self._rng: np.random.Generator | None = None

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(with_writable_arrays(attributes))

    @abstractmethod
    def check_actions(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> NDArray[Any]:
        """Return a user's actions as `step` takes them, or raise `InputError`. A single action's batch shape is ()."""

    @abstractmethod
    def step(
        self, first: int, end: int, actions: NDArray[Any], results: HourResults, observations: Observation
    ) -> None:
        """Step the rows from `first` up to `end`, and write their results and their next observations.

        A row whose day is over ignores its action, and begins a new day.
        """

    @abstractmethod
    def observe_start(self, row: int, observations: Observation) -> None:
        """Write the observation of a row whose day has just begun."""

    @abstractmethod
    def action_masks(self) -> Bools:
        """Return the allowed actions of each row."""

    @abstractmethod
    def admit(self, extra_days: Sequence[Scenario]) -> None:
        """Get ready to play these extra days, in the place of any earlier ones, or raise `InputError`."""

    @abstractmethod
    def action_reader(self, system: System, past: Past, forecast: HourData, hours_left: int) -> ActionReader:
        """Return a function that reads actions for the first row's coming hour. It must not refer to the episodes."""

    def extra_info(self) -> dict[str, NDArray[Any]]:
        """Return the keys that this kind of environment adds to `info`, each with a value for every row."""
        return {}

    def new_observations(self) -> Observation:
        """Return an unfilled array with room for an observation of each row."""
        return np.empty(self._observations_shape, np.float32)

    @cached_property
    def _observations_shape(self) -> tuple[int, ...]:
        return self.options.num_envs, *(self.observation_space.shape or ())

    def new_results(self) -> HourResults:
        """Return results that are all zero, with room for an hour of each row."""
        return new_hour_results(self.options.num_envs, self._results_shape)

    def require_started(self) -> None:
        if not self.started:
            raise ResetNeeded("Call reset() first.")

    def reset(
        self,
        rows: Sequence[int],
        seeds: Sequence[int | None],
        env: gym.Env[Any, Any] | VectorEnv,
        reset_options: Mapping[str, Any] | None,
        observations: Observation,
    ) -> None:
        """Begin a new episode in each of `rows`, and write its observation. `seeds` has an entry for every row.

        A row with no seed goes on with its stream. If it has none yet, it takes one from `env.np_random_seed`, so that
        this seed repeats the run. A generator that the user has put in the place of `env.np_random` starts new streams.
        """
        day_index = RANDOM_DAY
        for key, value in (reset_options or {}).items():
            if key == "scenario":
                # Rows that are not reset may still be playing earlier extra days.
                is_partial = len(rows) < self.options.num_envs
                day_index = self._find_or_add_day(self.options.load_extra_day(value), keep_extra_days=is_partial)
            elif key not in _IGNORED_RESET_OPTIONS:
                raise unknown_name_error("reset option", key, ["scenario"])

        if env.np_random is not self._rng and any(seeds[row] is None for row in rows):
            self._has_stream[:] = False
        self._rng = env.np_random
        self.started = False
        for row in rows:
            seed = seeds[row]
            if seed is None and not self._has_stream[row]:
                # Gymnasium gives -1 as the seed of a user's own generator.
                env_seed = env.np_random_seed
                seed = int(self._rng.integers(2**62)) if env_seed is None or env_seed < 0 else env_seed + row
            if seed is not None:
                self.start_stream(row, as_kernel_seed(seed))
                self._has_stream[row] = True
            self.restart(row, day_index, observations)
        self.started = True

    def start_stream(self, row: int, stream: int) -> None:
        """Make a row's next episode the first of this stream, which is a seed of 63 bits."""
        self.state.progress["stream"][row] = stream
        self.state.progress["episode"][row] = 0

    def restart(self, row: int, day_index: int, observations: Observation) -> None:
        """Begin a row's next episode on this one of `scenarios`, or on a `RANDOM_DAY`, and write its observation."""
        begin_episode(self.days, self.state, row, day_index)
        self.observe_start(row, observations)

    @property
    def hours_played(self) -> Ints:
        """How many hours of its day each row has played. It is a view of the state."""
        return self.state.progress["hour"]

    def day_field(self, name: str) -> NDArray[Any]:
        """Return a field of `Days.table` for the day that each row is playing."""
        return np.asarray(self.days.table[name][self.state.progress["day"]])

    def current_days(self, rows: Bools | slice = slice(None)) -> list[Scenario]:
        """Return the day that each of these rows is playing, with its actuals if it has any."""
        self.require_started()
        return [self.scenarios[day_index] for day_index in self.state.progress["day"][rows]]

    def is_over(self) -> Bools:
        """Return, for each row, whether it has played the last hour of its day."""
        return np.asarray(self.hours_played == self.day_field("hours"))

    def skip_to_end(self, rows: Bools) -> None:
        """Move these rows to the end of their days, so that their next step begins new ones."""
        self.hours_played[rows] = self.day_field("hours")[rows]

    def next_hour_data(self) -> HourData:
        """Return what is known of each row's coming hour, or of its last if its day is over."""
        hour_index = self.day_field("first_hour") + np.minimum(self.hours_played, self.day_field("hours") - 1)
        available = self.days.available[hour_index]
        if self.trips:
            available &= ~self.state.tripped[:, : available.shape[1]]
        return HourData(self.days.forecast_mw[hour_index], self.days.uncurtailable_mw[hour_index], available)

    def known_hour(self) -> KnownHour:
        """Return a copy of what an agent knows of the first row's coming hour."""
        state = self.state
        day = self.current_days()[0]
        units = day.system.unit_columns
        past = Past(state.status[:1, units].copy(), state.last_mw[:1, units].copy(), state.store_mwh[:1].copy())
        forecast = self.next_hour_data()
        hours_left = day.hours - int(self.hours_played[0])
        return KnownHour(
            system=day.system,
            past=past,
            forecast=forecast,
            tripped=state.tripped[0, units].copy(),
            hours_left=hours_left,
            read_actions=self.action_reader(day.system, past, forecast, hours_left),
            ufls_in_reward=self.options.ufls_in_reward,
            results_shape=self._results_shape,
        )

    def _find_or_add_day(self, scenario: Scenario, keep_extra_days: bool) -> int:
        """Return a day's index in `scenarios`. If it is not there, add it as an extra day, and widen the state."""
        for index, known in enumerate(self.scenarios):
            if known is scenario or (known.name == scenario.name and known == scenario):
                return index
        drawable_count = len(self.days.drawable)
        extra_days = [*self.scenarios[drawable_count:], scenario] if keep_extra_days else [scenario]
        self.admit(extra_days)
        self.scenarios[drawable_count:] = extra_days
        packed_extra_days = pack_days(extra_days, self.forecast_error, self.options.dynamics_error)
        self.days = append_days(self._drawable_days, packed_extra_days)
        self.state = concatenate_fields(self.state, new_state(0, self.days, self.trips))
        self._results_shape = widest_shape(self._results_shape, hour_results_shape(scenario.system))
        return len(self.scenarios) - 1
