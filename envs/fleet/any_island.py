"""The episodes of Fleet-v0, each of which may be on another island."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from fcuc_bench.envs import types as at
from fcuc_bench.envs.actions import as_choices
from fcuc_bench.envs.episodes import Episodes, Source, as_flag
from fcuc_bench.envs.fleet.candidates import CANDIDATES
from fcuc_bench.envs.fleet.offers import LIMIT, OBSERVATION_SIZE, Offers, first_offer, new_offers, step_offers
from fcuc_bench.envs.fleet.plants import Plants, pack_plants
from fcuc_bench.envs.look_ahead import ActionReader
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import as_margin
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.generator.islands import SUITE
from fcuc_bench.support.arrays import Bools, Ints
from fcuc_bench.system import System


class FleetEpisodes(Episodes):
    def __init__(
        self,
        source: Source,
        rows: int,
        forecast_error: bool,
        trips: bool,
        ufls_in_reward: bool,
        margin_sigmas: float,
        ufls_in_observation: bool = True,
    ) -> None:
        self.observation_space = spaces.Box(-LIMIT, LIMIT, (OBSERVATION_SIZE,), np.float32)
        self.action_space = spaces.Discrete(CANDIDATES)
        scenarios = source.days(SUITE)
        super().__init__(source, scenarios, rows, forecast_error, trips, ufls_in_reward)
        self.margin_sigmas = as_margin(margin_sigmas) * self.forecast_error
        self._shows_ufls = as_flag("ufls_in_observation", ufls_in_observation)
        self.plants = self._own_plants = pack_plants(
            scenarios, self.forecast_error, self.margin_sigmas, self._shows_ufls
        )
        self.offers = new_offers(rows, self.days.units.shape[1])

    def checked(self, actions: ArrayLike, *batch: int) -> Ints:
        return as_choices(actions, batch, CANDIDATES)

    def step(self, first: int, end: int, actions: Ints, outcome: at.Outcome, observations: Observation) -> None:
        tables = self.days, self.plants, self.state, self.offers
        step_offers(*tables, self.drawable, self.forecast_error, first, end, actions, outcome, observations)

    def observe(self, row: int, observations: Observation) -> None:
        first_offer(self.days, self.plants, self.state, self.offers, row, observations)

    def masks(self) -> Bools:
        self.require_started()
        return self.offers.allowed.copy()

    def admit(self, guests: Sequence[Scenario]) -> None:
        plants = pack_plants(guests, self.forecast_error, self.margin_sigmas, self._shows_ufls)
        self.plants = Plants._make(map(at.joined, zip(self._own_plants, plants, strict=True)))
        self.offers = Offers._make(map(at.joined, zip(self.offers, new_offers(0, plants.order.shape[1]), strict=True)))

    def action_reader(self, system: System, past: at.Past, forecast: at.Hour) -> ActionReader:
        commitments = self.offers.on[0, :, system.unit_columns].astype(np.float64)
        return lambda actions: commitments[as_choices(actions, (-1,), CANDIDATES)]

    def facts(self) -> dict[str, NDArray[Any]]:
        island = self.days.table[self.state.clock[:, at.DAY], at.ISLAND]
        return {
            "secure_mask": (self.offers.secure & self.offers.allowed).any(axis=1),
            "secure_action": self.offers.taken.copy(),
            "unit_eur": self.plants.summary["unit_eur"][island, 0],
        }
