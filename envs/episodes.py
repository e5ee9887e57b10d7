"""A batch of episodes on one system: the state behind the single and the vector environments."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import VectorEnv

from fcuc_bench.envs import types as at
from fcuc_bench.envs.observation import Observation, clipping_note, has_restrictions, observation_space
from fcuc_bench.envs.transition import restart, unit_masks
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.kernels.forecast import seed_word
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.registry import load_scenario, load_suite, splits_of
from fcuc_bench.support.arrays import Bools

Days = str | Scenario | Sequence[str | Scenario]

# Minari's DataCollector passes its own option on to the environment.
_OTHERS_OPTIONS = ("minari_autoseed",)


def choose_days(scenario: Days | None, suite: str | None, split: str | None) -> list[Scenario]:
    """The given scenarios, or a suite's. The default is La Palma, and the training days if there are any."""
    if scenario is None:
        suite = suite or "la-palma"
        return load_suite(suite, split or ("train" if "train" in splits_of(suite).values() else "all"))
    if suite is not None or split is not None:
        raise InputError("Give either scenario, or suite and split, but not both.")
    if not (names := [scenario] if isinstance(scenario, str | Scenario) else list(scenario)):
        raise InputError("The list of scenarios is empty.")
    return [load_scenario(name) for name in names]


def _warn_if_clipped(scenarios: Sequence[Scenario]) -> None:
    if note := clipping_note(scenarios):
        warnings.warn(note, stacklevel=4)


class Episodes:
    def __init__(self, scenarios: Sequence[Scenario], rows: int, forecast_error: bool, trips: bool) -> None:
        for name, value in (("forecast_error", forecast_error), ("trips", trips)):
            if value not in (False, True):
                raise InputError(f"{name} is {value!r}; it is True or False. The details are keys of the system.")
        self.system = scenarios[0].system
        self.scenarios = [self._of_this_system(scenario) for scenario in scenarios]
        self.drawable, self.forecast_error, self.trips = len(scenarios), bool(forecast_error), bool(trips)
        self.packed, self.days = pack(self.system), at.pack_days(scenarios)
        self.state = at.new_state(rows, self.system, max(day.hours for day in scenarios), self.trips)
        self._restricted = self.trips or any(map(has_restrictions, scenarios))
        self.observation_space = observation_space(self.system, self._restricted, self.trips)
        self._observations_shape = rows, *(self.observation_space.shape or ())
        self.started = False
        # The generator that the rows' streams came from, and the rows that have one.
        self._rng: np.random.Generator | None = None
        self._keyed = np.zeros(rows, np.bool_)
        _warn_if_clipped(scenarios)

    def new_observations(self) -> Observation:
        return np.empty(self._observations_shape, np.float32)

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
                chosen = self._index_of(load_scenario(value), keep_extras=len(rows) < len(self.state.clock))
            elif key not in _OTHERS_OPTIONS:
                raise unknown_name("reset option", key, ["scenario"])
        if env.np_random is not self._rng and any(seeds[row] is None for row in rows):
            self._keyed[:] = False
        self._rng = env.np_random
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
        restart(*self.packed, self.days, self.state, self.drawable, self.forecast_error, row, chosen, observations)

    def done(self) -> Bools:
        clock = self.state.clock
        return np.asarray(clock[:, at.HOUR] == self.days.table[clock[:, at.DAY], at.HOURS])

    def coming_hour(self) -> at.Hour:
        """Each row's next hour, or its last once it is over."""
        day, hour = self.days.table[self.state.clock[:, at.DAY]], self.state.clock[:, at.HOUR]
        place = day[:, at.START] + np.minimum(hour, day[:, at.HOURS] - 1)
        available = self.days.available[place] & ~self.state.tripped if self.trips else self.days.available[place]
        return at.Hour(self.days.forecast_mw[place], self.days.uncurtailable_mw[place], available)

    def masks(self) -> Bools:
        self.require_started()
        return unit_masks(self.packed.units, self.state.status, self.state.last_mw, self.coming_hour().available)

    def _of_this_system(self, scenario: Scenario) -> Scenario:
        if scenario.system.content_hash != self.system.content_hash:
            raise InputError(
                f"{scenario.name} is a day of {scenario.system.name}, but this environment runs "
                f"{self.system.name}. An environment has one system, which fixes its spaces."
            )
        return scenario

    def _index_of(self, scenario: Scenario, keep_extras: bool) -> int:
        """A day from outside the environment's own joins its table, but is never drawn at random."""
        for index, known in enumerate(self.scenarios):
            if known.name == scenario.name and known == scenario:
                return index
        if has_restrictions(scenario) and not self._restricted:
            raise InputError(
                f"{scenario.name} has units out of service or must-take power, which this environment's observations "
                "have no room for. Make an environment with that day among its scenarios."
            )
        self.scenarios = [*self.scenarios[: None if keep_extras else self.drawable], self._of_this_system(scenario)]
        self.days = at.pack_days(self.scenarios)
        _warn_if_clipped([scenario])
        more_hours = max(scenario.hours - self.state.real_mw.shape[1], 0)
        self.state = self.state._replace(real_mw=np.pad(self.state.real_mw, ((0, 0), (0, more_hours), (0, 0))))
        return len(self.scenarios) - 1
