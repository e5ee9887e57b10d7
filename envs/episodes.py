"""A batch of episodes: the state behind the single and the vector environments."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.envs import state as at
from fcuc_bench.envs.look_ahead import ActionReader, KnownHour
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.options import Options
from fcuc_bench.envs.state import rewards_eur
from fcuc_bench.envs.transition import begin
from fcuc_bench.errors import unknown_name
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.forecast import seed_word

# Minari's DataCollector passes its own option on to the environment.
_OTHERS_OPTIONS = ("minari_autoseed",)


class Episodes(ABC):
    """The days, each row's state, and its stream of episodes. A subclass says what is seen and what an action is."""

    default_suite: ClassVar[str]
    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]

    def __init__(self, options: Options) -> None:
        scenarios = options.load_days(self.default_suite)
        rows = options.num_envs
        self.options, self.scenarios, self.drawable = options, list(scenarios), len(scenarios)
        self.forecast_error = options.forecast_error
        self.trips = options.trips
        self.ufls_in_reward = options.ufls_in_reward
        self.days = self._own_days = at.pack_days(scenarios, options.dynamics_error)
        self.state = at.new_state(rows, self.days, self.trips)
        self.outcome_shape = at.outcome_shape(*at.islands_of(scenarios).values())
        self.started = False
        # The generator that the rows' streams came from, and the rows that have one.
        self._rng: np.random.Generator | None = None
        self._keyed = np.zeros(rows, np.bool_)

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(at.made_writable(attributes))

    @abstractmethod
    def checked(self, actions: ArrayLike, *batch: int) -> NDArray[Any]:
        """Valid actions, one a row. `batch` is how many there are to be: nothing for a single one, and -1 for any."""

    @abstractmethod
    def step(self, first: int, end: int, actions: NDArray[Any], outcome: at.Outcome, observations: Observation) -> None:
        """Step rows `first` to `end`. A row whose day is over begins a new one instead."""

    @abstractmethod
    def observe(self, row: int, observations: Observation) -> None: ...

    @abstractmethod
    def masks(self) -> Bools: ...

    @abstractmethod
    def admit(self, guests: Sequence[Scenario]) -> None:
        """Make room for these days from outside, in the place of earlier ones; or refuse them."""

    @abstractmethod
    def action_reader(self, system: System, past: at.Past, forecast: at.HourData) -> ActionReader:
        """Return what reads the first row's actions in its coming hour. It must hold no reference to the episodes."""

    def known_hour(self) -> KnownHour:
        """Return a copy of what an agent knows of the first row's coming hour."""
        state = self.state
        day = self.playing()[0]
        units = day.system.unit_columns
        past = at.Past(state.status[:1, units].copy(), state.last_mw[:1, units].copy(), state.store_mwh[:1].copy())
        forecast = self.coming_hour()
        return KnownHour(
            system=day.system,
            past=past,
            forecast=forecast,
            tripped=state.tripped[0, units].copy(),
            hours_left=day.hours - int(state.clock[0, at.HOUR]),
            read_actions=self.action_reader(day.system, past, forecast),
            ufls_in_reward=self.ufls_in_reward,
            outcome_shape=self.outcome_shape,
        )

    def facts(self) -> dict[str, NDArray[Any]]:
        """What `info` has, by row, with every observation."""
        return {}

    def rewards(self, totals: Floats) -> Floats:
        return rewards_eur(totals, self.ufls_in_reward)

    @cached_property
    def _observations_shape(self) -> tuple[int, ...]:
        return self.options.num_envs, *(self.observation_space.shape or ())

    def new_observations(self) -> Observation:
        return np.empty(self._observations_shape, np.float32)

    def new_results(self) -> at.Outcome:
        return at.new_outcome(self.options.num_envs, self.outcome_shape)

    def require_started(self) -> None:
        if not self.started:
            raise ResetNeeded("Call reset() first.")

    def reset(
        self,
        rows: Sequence[int],
        seeds: Sequence[int | None],
        env: gym.Env[Any, Any] | VectorEnv,
        options: Mapping[str, Any] | None,
        observations: Observation,
    ) -> None:
        """Begin a new episode in each of `rows`. A row with no seed goes on with its own stream.

        If it has none yet, it takes `env.np_random_seed`, so that this seed repeats the run. A generator that the
        user has put in the place of `env.np_random` starts new streams.
        """
        chosen = -1
        for key, value in (options or {}).items():
            if key == "scenario":
                chosen = self._index_of(
                    self.options.load_extra_day(value), keep_extras=len(rows) < len(self.state.clock)
                )
            elif key not in _OTHERS_OPTIONS:
                raise unknown_name("reset option", key, ["scenario"])
        if env.np_random is not self._rng and any(seeds[row] is None for row in rows):
            self._keyed[:] = False
        self._rng, self.started = env.np_random, False
        for row in rows:
            if (seed := seeds[row]) is None and not self._keyed[row]:
                known = env.np_random_seed
                seed = int(self._rng.integers(2**62)) if known is None or known < 0 else known + row
            if seed is not None:
                self.state.clock[row, at.STREAM], self.state.clock[row, at.EPISODE] = seed_word(seed), 0
                self._keyed[row] = True
            self.restart(row, chosen, observations)
        self.started = True

    def restart(self, row: int, chosen: int, observations: Observation) -> None:
        begin(self.days, self.state, self.drawable, self.forecast_error, row, chosen)
        self.observe(row, observations)

    def playing(self, rows: Bools | slice = slice(None)) -> list[Scenario]:
        """The day of each of these rows, with any actuals."""
        self.require_started()
        return [self.scenarios[day] for day in self.state.clock[rows, at.DAY]]

    def done(self) -> Bools:
        clock = self.state.clock
        return np.asarray(clock[:, at.HOUR] == self.days.table[clock[:, at.DAY], at.HOURS])

    def end(self, rows: Bools) -> None:
        """Move these rows to the end of their days, so that their next step begins new ones."""
        clock = self.state.clock
        clock[rows, at.HOUR] = self.days.table[clock[rows, at.DAY], at.HOURS]

    def coming_hour(self) -> at.HourData:
        """Each row's next hour, or its last once it is over."""
        day, hour = self.days.table[self.state.clock[:, at.DAY]], self.state.clock[:, at.HOUR]
        place = day[:, at.START] + np.minimum(hour, day[:, at.HOURS] - 1)
        available = self.days.available[place]
        if self.trips:
            available &= ~self.state.tripped[:, : available.shape[1]]
        return at.HourData(self.days.forecast_mw[place], self.days.uncurtailable_mw[place], available)

    def _index_of(self, scenario: Scenario, keep_extras: bool) -> int:
        """A day from outside the environment's own joins its table, but is never drawn at random."""
        for index, known in enumerate(self.scenarios):
            if known is scenario or (known.name == scenario.name and known == scenario):
                return index
        self.admit(guests := [*self.scenarios[self.drawable :] * keep_extras, scenario])
        self.scenarios[self.drawable :] = guests
        self.days = at.joined_days(self._own_days, at.pack_days(guests, self.options.dynamics_error))
        self.state = at.State._make(
            map(at.joined, zip(self.state, at.new_state(0, self.days, self.trips), strict=True))
        )
        self.outcome_shape = at.widest(self.outcome_shape, at.outcome_shape(scenario.system))
        return len(self.scenarios) - 1
