"""The episodes of Commit-v0, Dispatch-v0 and Dispatch-v1, whose spaces are those of one island and its variants.

Each episode that is being played has a row in every array. A "variant" is a system with the same units and as many
batteries as the island, whose values may differ. The three environments differ only in their actions.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.envs.actions import as_actions
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.look_ahead import ActionReader
from fcuc_bench.envs.observation import Observation, clipping_note, has_restrictions, observation_space
from fcuc_bench.envs.options import EnvOptions
from fcuc_bench.envs.repair import repair_candidates, repair_rows
from fcuc_bench.envs.secure import MARGIN_SIGMAS, as_margin
from fcuc_bench.envs.state import HourData, HourResults, Past
from fcuc_bench.envs.transition import last_errors_sigmas, observe_row, step_rows, unit_masks
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.records import pack


class IslandEpisodes(Episodes):
    """Episodes on one island, which is the system of the first day."""

    default_suite = "la-palma"
    # True if an action only says which units run, and False if it also has set points.
    binary_actions: ClassVar[bool]

    def __init__(self, options: EnvOptions) -> None:
        super().__init__(options)
        self.system = self.scenarios[0].system
        self._variant_names = {self.system.name}
        if options.system is not None:
            self._variant_names |= {day.system.name for day in self.scenarios}
        self._shows_restrictions = self.trips or any(map(has_restrictions, self.scenarios))
        self.observation_space = observation_space(self.system, self._shows_restrictions, self.trips)

        unit_count = len(self.system.units)
        if self.binary_actions:
            self._action_shape = (unit_count,)
            self.action_space = spaces.MultiBinary(unit_count)
        else:
            self._action_shape = (2 * unit_count + 1 + len(self.system.batteries),)
            self.action_space = spaces.Box(-1, 1, self._action_shape, np.float32)
        self.admit(self.scenarios)

    def check_actions(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> Floats:
        """Return a copy of the actions, one a row, or raise `InputError`."""
        return as_actions(actions, batch_shape + self._action_shape, self.binary_actions)

    def action_reader(self, system: System, past: Past, forecast: HourData, hours_left: int) -> ActionReader:
        """Return a function that checks a batch of actions of any length."""
        return partial(as_actions, shape=(-1, *self._action_shape), binary=self.binary_actions)

    def step(self, first: int, end: int, actions: Floats, results: HourResults, observations: Observation) -> None:
        """Step the rows from `first` up to `end`, and write their results and their next observations."""
        step_rows(self.days, self.state, first, end, actions, results, observations)

    def observe_start(self, row: int, observations: Observation) -> None:
        """Write the observation of a row whose day has just begun."""
        observe_row(self.days, self.state, row, observations)

    def action_masks(self) -> Bools:
        """Return, for each row and each unit in turn, whether it may be off and whether it may be on."""
        self.require_started()
        available = self.next_hour_data().available
        return unit_masks(self.days.units, self.day_field("island"), self.state.status, self.state.last_mw, available)

    def admit(self, extra_days: Sequence[Scenario]) -> None:
        """Raise `InputError` unless these days fit the spaces and the shedding rule. Warn if a forecast is clipped."""
        for day in extra_days:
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
            if has_restrictions(day) and not self._shows_restrictions:
                raise InputError(
                    f"{day.name} has units out of service or must-take power, which this environment's observations "
                    "have no room for. Make an environment with that day among its scenarios."
                )
        if note := clipping_note(extra_days):
            warnings.warn(note, stacklevel=4)

    def _is_variant(self, other: System) -> bool:
        """True if a system has this island's spaces, and either a variant's name or the same fleet.

        Two islands may both call their units G1 to G9, so the units' names are not enough.
        """
        same_spaces = other.unit_names == self.system.unit_names and len(other.batteries) == len(self.system.batteries)
        return same_spaces and (other.name in self._variant_names or other.fleet_hash == self.system.fleet_hash)


class CommitEpisodes(IslandEpisodes):
    """The episodes of Commit-v0, whose actions say which units run."""

    binary_actions = True


class DispatchEpisodes(IslandEpisodes):
    """The episodes of Dispatch-v0, whose actions also set the outputs."""

    binary_actions = False


class RepairedEpisodes(DispatchEpisodes):
    """The episodes of Dispatch-v1, which repairs each action and then plays it as Dispatch-v0 does."""

    def __init__(self, options: EnvOptions) -> None:
        super().__init__(options)
        self._sees_truth = options.sees_truth
        default_sigmas = 0.0 if self._sees_truth else MARGIN_SIGMAS
        margin_sigmas = default_sigmas if options.margin_sigmas is None else as_margin(options.margin_sigmas)
        if margin_sigmas and self._sees_truth:
            raise InputError(
                f"margin_sigmas is {margin_sigmas!r}, but a repair that sees the truth keeps no margin. Leave out "
                "either margin_sigmas or sees_truth."
            )
        self._margin_sigmas = float(margin_sigmas) if self.forecast_error else 0.0

    def step(self, first: int, end: int, actions: Floats, results: HourResults, observations: Observation) -> None:
        """Repair the actions of the rows from `first` up to `end` in place, and then step those rows."""
        repair_rows(self.days, self.state, self._sees_truth, self._margin_sigmas, first, end, actions)
        super().step(first, end, actions, results, observations)

    def action_reader(self, system: System, past: Past, forecast: HourData, hours_left: int) -> ActionReader:
        """Return a function that checks a batch of actions, and repairs them for the forecast of the coming hour."""
        read_actions = super().action_reader(system, past, forecast, hours_left)
        last_sigmas = np.zeros(3) if self._sees_truth else last_errors_sigmas(self.days, self.state, 0)
        # The function below must not capture `self`, which has the real future.
        margin_sigmas = self._margin_sigmas

        def read_and_repair(actions: ArrayLike) -> Floats:
            action_rows = read_actions(actions)
            repair_candidates(*pack(system), past, forecast, hours_left, last_sigmas, margin_sigmas, action_rows)
            return action_rows

        return read_and_repair
