"""The episodes of the Commit and Dispatch environments, whose spaces are those of one island and its variants."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.envs import state as at
from fcuc_bench.envs.actions import action_space, as_actions
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.look_ahead import ActionReader
from fcuc_bench.envs.observation import Observation, clipping_note, has_restrictions, observation_space
from fcuc_bench.envs.options import Options
from fcuc_bench.envs.repair import last_errors_sigmas, repair_candidates, repair_rows
from fcuc_bench.envs.secure import MARGIN_SIGMAS, as_margin
from fcuc_bench.envs.transition import observe_row, step_rows, unit_masks
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.records import pack


class IslandEpisodes(Episodes):
    default_suite = "la-palma"
    sets_output: ClassVar[bool]

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        scenarios = self.scenarios
        self.system, self._binary = scenarios[0].system, not self.sets_output
        self._names = {day.system.name for day in scenarios[: 1 if options.system is None else None]}
        self._restricted = options.trips or any(map(has_restrictions, scenarios))
        self.observation_space = observation_space(self.system, self._restricted, options.trips)
        self.action_space = action_space(self.system, self.sets_output)
        self._action_shape = tuple(self.action_space.shape or ())
        self.admit(scenarios)

    def checked(self, actions: ArrayLike, *batch: int) -> Floats:
        return as_actions(actions, batch + self._action_shape, self._binary)

    def action_reader(self, system: System, past: at.Past, forecast: at.HourData) -> ActionReader:
        return partial(as_actions, shape=(-1, *self._action_shape), binary=self._binary)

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


class CommitEpisodes(IslandEpisodes):
    """The episodes of Commit-v0."""

    sets_output = False


class DispatchEpisodes(IslandEpisodes):
    """The episodes of Dispatch-v0."""

    sets_output = True


class RepairedEpisodes(DispatchEpisodes):
    """The episodes of Dispatch-v1, which repairs each action and then plays it as Dispatch-v0 does."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._sees_truth = sees_truth = options.sees_truth
        margin_sigmas = options.margin_sigmas
        if margin_sigmas is None:
            margin_sigmas = 0.0 if sees_truth else MARGIN_SIGMAS
        if as_margin(margin_sigmas) and sees_truth:
            raise InputError(
                f"margin_sigmas is {margin_sigmas!r}, but a repair that sees the truth keeps no margin. Leave out "
                "either margin_sigmas or sees_truth."
            )
        self._margin_sigmas = float(margin_sigmas) if self.forecast_error else 0.0

    def step(self, first: int, end: int, actions: Floats, outcome: at.Outcome, observations: Observation) -> None:
        repair_rows(self.days, self.state, self._sees_truth, self._margin_sigmas, first, end, actions)
        super().step(first, end, actions, outcome, observations)

    def action_reader(self, system: System, past: at.Past, forecast: at.HourData) -> ActionReader:
        read_actions = super().action_reader(system, past, forecast)
        last_sigmas = np.zeros(3) if self._sees_truth else last_errors_sigmas(self.days, self.state, 0)
        # A local, since the function below must not capture self.
        margin_sigmas = self._margin_sigmas

        def read_and_repair(actions: ArrayLike) -> Floats:
            rows = read_actions(actions)
            repair_candidates(*pack(system), past, forecast, last_sigmas, margin_sigmas, rows)
            return rows

        return read_and_repair
