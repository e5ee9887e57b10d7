"""The episodes of the Commit and Dispatch environments, whose spaces are those of one island and its variants."""

import warnings
from collections.abc import Sequence

from numpy.typing import ArrayLike

from fcuc_bench.envs import types as at
from fcuc_bench.envs.actions import action_space, as_actions
from fcuc_bench.envs.episodes import Episodes, Source
from fcuc_bench.envs.observation import Observation, clipping_note, has_restrictions, observation_space
from fcuc_bench.envs.repair import EXPECTATION, FORECAST, TRUTH, repair_rows
from fcuc_bench.envs.secure import as_margin
from fcuc_bench.envs.transition import observe_row, step_rows, unit_masks
from fcuc_bench.errors import InputError
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats
from fcuc_bench.system import System


class IslandEpisodes(Episodes):
    def __init__(
        self,
        source: Source,
        rows: int,
        forecast_error: bool,
        trips: bool,
        ufls_in_reward: bool,
        sets_output: bool,
    ) -> None:
        scenarios = source.days("la-palma")
        self.system, self._binary = scenarios[0].system, not sets_output
        self._names = {day.system.name for day in scenarios[: 1 if source.system is None else None]}
        self._restricted = bool(trips) or any(map(has_restrictions, scenarios))
        self.observation_space = observation_space(self.system, self._restricted, bool(trips))
        self.action_space = action_space(self.system, sets_output)
        self._action_shape = tuple(self.action_space.shape or ())
        self.admit(scenarios)
        super().__init__(source, scenarios, rows, forecast_error, trips, ufls_in_reward)

    def checked(self, actions: ArrayLike, *batch: int) -> Floats:
        return as_actions(actions, batch + self._action_shape, self._binary)

    def step(self, first: int, end: int, actions: Floats, outcome: at.Outcome, observations: Observation) -> None:
        step_rows(self.days, self.state, self.drawable, self.forecast_error, first, end, actions, outcome, observations)

    def observe(self, row: int, observations: Observation) -> None:
        observe_row(self.days, self.state, row, observations)

    def masks(self) -> Bools:
        self.require_started()
        islands = self.days.table[self.state.clock[:, at.DAY], at.ISLAND]
        return unit_masks(self.days.units, islands, self.state.status, self.state.last_mw, self.coming_hour().available)

    def admit(self, guests: Sequence[Scenario]) -> None:
        for day in guests:
            if day.system.shedding != self.system.shedding:
                raise InputError(
                    f"{day.name} has the shedding rule '{day.system.shedding}', but this environment has "
                    f"'{self.system.shedding}'. Make it with shedding= to play all days under one."
                )
            if not self._is_variant(day.system):
                raise InputError(
                    f"{day.name} is a day of {day.system.name}, but this environment runs {self.system.name}. It has "
                    "one system, which fixes its spaces, and takes only variants with the same units and as many "
                    "batteries: those of its name or its limits, and those in system=. fcuc_bench/Fleet-v0 takes any."
                )
            if has_restrictions(day) and not self._restricted:
                raise InputError(
                    f"{day.name} has units out of service or must-take power, which this environment's observations "
                    "have no room for. Make an environment with that day among its scenarios."
                )
        if note := clipping_note(guests):
            warnings.warn(note, stacklevel=4)

    def _is_variant(self, other: System) -> bool:
        """Two islands may both call their units G1 to G9, so those names are not enough."""
        own = self.system
        same_spaces = other.unit_names == own.unit_names and len(other.batteries) == len(own.batteries)
        return same_spaces and (other.name in self._names or other.fleet_hash == own.fleet_hash)


class RepairedEpisodes(IslandEpisodes):
    """With no `margin_sigmas`, the repair sees the hour's truth."""

    def __init__(
        self,
        source: Source,
        rows: int,
        forecast_error: bool,
        trips: bool,
        ufls_in_reward: bool,
        margin_sigmas: float | None,
    ) -> None:
        super().__init__(source, rows, forecast_error, trips, ufls_in_reward, sets_output=True)
        self._margin_sigmas = 0.0 if margin_sigmas is None else float(as_margin(margin_sigmas))
        self._knows = EXPECTATION if self.forecast_error and margin_sigmas is not None else TRUTH

    def checked(self, actions: ArrayLike, *batch: int) -> Floats:
        return super().checked(actions, *batch).clip(-1, 1)

    def step(self, first: int, end: int, actions: Floats, outcome: at.Outcome, observations: Observation) -> None:
        repair_rows(self.days, self.state, self._knows, self._margin_sigmas, first, end, actions)
        super().step(first, end, actions, outcome, observations)

    def asked_of_units(self, actions: Floats) -> Floats:
        knows = FORECAST if self._knows == TRUTH else self._knows
        repair_rows(self.days, self.state, knows, self._margin_sigmas, 0, len(actions), actions)
        return actions
