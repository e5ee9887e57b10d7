"""A batch of episodes on one system: the state behind the single and the vector environments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from fcuc_bench.arrays import Bools, Floats
from fcuc_bench.envs import types as at
from fcuc_bench.envs.kernel import restart, unit_masks
from fcuc_bench.envs.observation import Observation, observation_space
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.kernels.forecast import seed_word
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.registry import load_scenario, load_suite, splits_of

Days = str | Scenario | Sequence[str | Scenario]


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


class Episodes:
    def __init__(self, scenarios: Sequence[Scenario], rows: int, forecast_error: bool) -> None:
        if forecast_error not in (False, True):
            raise InputError(f"forecast_error is {forecast_error!r}; it is True or False. The system sets its size.")
        self.system = scenarios[0].system
        self.scenarios = [self._of_this_system(scenario) for scenario in scenarios]
        self.drawable, self.forecast_error = len(scenarios), bool(forecast_error)
        self.packed, self.days = pack(self.system), at.pack_days(scenarios)
        self.state = at.new_state(rows, len(self.system.units), max(day.hours for day in scenarios))
        self.observation_space = observation_space(self.system)
        self.started = False

    def new_observations(self) -> Observation:
        return np.empty((len(self.state.clock), *(self.observation_space.shape or ())), np.float32)

    def require_started(self) -> None:
        if not self.started:
            raise ResetNeeded("Call reset() first.")

    def reset(
        self,
        rows: Sequence[int],
        seeds: Sequence[int | None],
        rng: np.random.Generator,
        options: Mapping[str, Any] | None,
        observations: Observation,
    ) -> None:
        """Begin a new episode in each of `rows`. A row with no seed goes on with its own stream."""
        chosen = -1
        for key, value in (options or {}).items():
            if key != "scenario":
                raise unknown_name("reset option", key, ["scenario"])
            chosen = self._index_of(load_scenario(value), keep_extras=len(rows) < len(self.state.clock))
        for row in rows:
            if (seed := seeds[row]) is not None or not self.started:
                stream = rng.integers(2**62) if seed is None else seed_word(seed)
                self.state.clock[row, at.STREAM], self.state.clock[row, at.EPISODE] = stream, 0
            restart(*self.packed, self.days, self.state, self.drawable, self.forecast_error, row, chosen, observations)
        self.started = True

    def done(self) -> Bools:
        clock = self.state.clock
        return np.asarray(clock[:, at.HOUR] == self.days.table[clock[:, at.DAY], at.HOURS])

    def coming_hour(self) -> tuple[Floats, Bools]:
        """Each row's forecast for its next hour (its last, once it is over), and whether it may curtail."""
        day, hour = self.days.table[self.state.clock[:, at.DAY]], self.state.clock[:, at.HOUR]
        place = day[:, at.START] + np.minimum(hour, day[:, at.HOURS] - 1)
        return self.days.forecast_mw[place], day[:, at.CURTAILS] > 0

    def masks(self) -> Bools:
        self.require_started()
        return unit_masks(self.packed.units, self.state.status, self.state.last_mw)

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
        self.scenarios = [*self.scenarios[: None if keep_extras else self.drawable], self._of_this_system(scenario)]
        self.days = at.pack_days(self.scenarios)
        more_hours = max(scenario.hours - self.state.real_mw.shape[1], 0)
        self.state = self.state._replace(real_mw=np.pad(self.state.real_mw, ((0, 0), (0, more_hours), (0, 0))))
        return len(self.scenarios) - 1
