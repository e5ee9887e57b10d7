"""Fleet-v0, as a single and as a native vector environment. Each episode may be on another island."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._util.arrays import Bools, Ints
from fcuc_bench._util.validation import named_keywords
from fcuc_bench.envs import state as at
from fcuc_bench.envs.actions import as_choices
from fcuc_bench.envs.env import DayEnv
from fcuc_bench.envs.episodes import Days, Episodes, Source, Variants, as_flag
from fcuc_bench.envs.fleet.candidates import CANDIDATES
from fcuc_bench.envs.fleet.islands import Plants, pack_plants
from fcuc_bench.envs.fleet.offers import LIMIT, OBSERVATION_SIZE, Offers, first_offer, new_offers, step_offers
from fcuc_bench.envs.look_ahead import ActionReader
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.secure import MARGIN_SIGMAS, as_margin
from fcuc_bench.envs.vector import DayVectorEnv
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.generator import SUITE

# The episodes of Fleet-v0, each of which may be on another island.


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

    def action_reader(self, system: System, past: at.Past, forecast: at.HourData) -> ActionReader:
        commitments = self.offers.on[0, :, system.unit_columns].astype(np.float64)
        return lambda actions: commitments[as_choices(actions, (-1,), CANDIDATES)]

    def facts(self) -> dict[str, NDArray[Any]]:
        island = self.days.table[self.state.clock[:, at.DAY], at.ISLAND]
        return {
            "secure_mask": (self.offers.secure & self.offers.allowed).any(axis=1),
            "secure_action": self.offers.taken.copy(),
            "unit_eur": self.plants.summary["unit_eur"][island, 0],
        }


# Fleet-v0, as a single and as a native vector environment.


class FleetEnv(DayEnv):
    """`fcuc_bench/Fleet-v0`: the same spaces for every island of 2 to 100 units. Each episode may be on another.

    **Action.** `Discrete(24)`: one of 24 candidate commitments, which is then played as in `CommitEnv`. Candidate 0
    keeps the present commitment, as far as the rules allow. The others take turns at being the cheapest by estimate for
    the next 1, 3, 6 and 24 hours. Where there are too few, the rest are masked, and repeat candidate 0.

    **Mask.** `action_masks()`, (24,), allows the candidates that can serve the forecast with no violation, and under
    forecast error with `margin_sigmas` to spare. Of those, it drops any whose minimum times or ramps put a later hour
    further out of reach than another's do. Where none is secure, the nearest are allowed, so it is never empty.

    **Observation.** A float32 `Box(-20, 20, (872,))`: 35 features for each candidate, and then 32 of the island.
    `split_observation` names them. Power is in typical units, and cost in hours of such a unit at full load, so that
    they mean the same on every island. Costs are quick estimates, with optimal UFLS under either shedding rule;
    `look_ahead` gives exact ones. The next 24 hours are
    seen as 8 spans, which begin 0, 1, 2, 3, 4, 6, 9 and 15 hours ahead. A span past the day's end is 0, as is all of a
    masked candidate but the first, and all of the last observation.

    | A candidate's feature | Meaning |
    |---|---|
    | `allowed` | 1 if the mask allows it |
    | `start` | The cost of the starts that it needs |
    | `ufls` | The coming hour's cost of UFLS |
    | `risk` | The penalty to expect from forecast error |
    | `started`, `stopped` | The capacity that it starts and stops |
    | `warm_restart`, `cold_restart` | The cost of starting the stopped units again, at once and after 12 h |
    | `held_on`, `held_off` | The capacity started and stopped, times the further hours for which that binds, over 8 |
    | `stuck` | The capacity that could not stop in the hour after |
    | `cost`, by span | The cost of an hour if it is held, with UFLS, above a floor that is the same for all |
    | `room_up`, `room_down`, by span | How far its most output is above net demand, and its least output below |

    In `cost`, power that a candidate lacks is priced at 1.4 times the going price. A surplus that later stops would
    remove, or that a battery takes, is credited at 0.7 times.

    | The island's feature | Meaning |
    |---|---|
    | `hours_left` | Over 24, and at most 1 |
    | `unit_size` | A typical unit over peak demand |
    | `ufls_price` | The price of shedding a typical unit's power, for one outage and hour |
    | `net_std` | The standard deviation of the coming hour's net demand |
    | `store_room`, `store_surplus` | What the stores can add after an outage; the batteries' energy above what is due |
    | `trips` | 1 if units can fail |
    | `secure` | 1 if the allowed candidates are secure |
    | `net_demand`, 24 hours | Expected net demand over peak demand, given the last hour's errors |

    **Info.** Its arrays are as wide as the largest island needs, with zeros at the end. `reset` and `step` add these
    keys.

    | Key | Meaning |
    |---|---|
    | `secure_mask` | False if the mask that goes with this observation has only the nearest candidates |
    | `secure_action` | False if the action just played was not secure for the forecast |
    | `unit_eur` | An hour of a typical unit, in EUR. Divide rewards by it to make islands alike. |

    `system` is the present episode's island.

    Args:
        scenario: A day, its name, or a list of them. They may be of any systems.
        suite: Where days are drawn from, if there is no `scenario`. By default `generated`.
        split: By default `train`. A suite with none, such as `quick`, plays all its days, and those are test days.
        forecast_error: Whether the real day differs from the forecast.
        margin_sigmas: The mask's margin under forecast error, in standard deviations.
        trips: Whether units fail and are repaired.
        ufls_in_reward: If False, the reward leaves out the cost of UFLS, for constrained RL. Penalties stay in.
        ufls_in_observation: If False, the candidates' `cost` leaves it out too. They and their `ufls` stay the same.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
        system: A variant of the island to play the days on: a `System`, its name or its file. With a list of up to
            256, each episode is on one of them.
        dynamics_error: In each episode's events, inertia, gains and relay blocks are off by up to this share, unseen.
            By default the system's own, which is usually 0.
        render_mode: `ansi` or `rgb_array`: the dispatch, each outage's UFLS, and the worst frequency trace.
        numeric_info: Gives `reset` and `step` the same keys in `info`, with no text or lists, for tools that stack it.
    """

    episodes: FleetEpisodes

    @named_keywords
    def __init__(
        self,
        scenario: Days | None = None,
        *,
        suite: str | None = None,
        split: str | None = None,
        forecast_error: bool = False,
        margin_sigmas: float = MARGIN_SIGMAS,
        trips: bool = False,
        ufls_in_reward: bool = True,
        ufls_in_observation: bool = True,
        shedding: str | None = None,
        system: Variants | None = None,
        dynamics_error: float | None = None,
        render_mode: str | None = None,
        numeric_info: bool = False,
    ) -> None:
        source = Source(scenario, suite, split, shedding, system, dynamics_error)
        episodes = FleetEpisodes(source, 1, forecast_error, trips, ufls_in_reward, margin_sigmas, ufls_in_observation)
        super().__init__(episodes, render_mode, numeric_info)

    @property
    def candidates(self) -> Bools:
        """Which units each action would run in the coming hour: (24, units)."""
        self._require_hour_left()
        return self.episodes.offers.on[0, :, self.system.unit_columns].copy()


class FleetVectorEnv(DayVectorEnv):
    @named_keywords
    def __init__(
        self,
        num_envs: int = 1,
        scenario: Days | None = None,
        *,
        suite: str | None = None,
        split: str | None = None,
        forecast_error: bool = False,
        margin_sigmas: float = MARGIN_SIGMAS,
        trips: bool = False,
        ufls_in_reward: bool = True,
        ufls_in_observation: bool = True,
        shedding: str | None = None,
        system: Variants | None = None,
        dynamics_error: float | None = None,
        threads: int | None = None,
        render_mode: str | None = None,
        numeric_info: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        each_day_once: bool = False,
    ) -> None:
        source = Source(scenario, suite, split, shedding, system, dynamics_error)
        episodes = partial(
            FleetEpisodes, source, num_envs, forecast_error, trips, ufls_in_reward, margin_sigmas, ufls_in_observation
        )
        super().__init__(
            episodes, num_envs, threads, render_mode, numeric_info, autoreset_mode, max_episode_steps, each_day_once
        )
