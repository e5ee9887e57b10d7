"""Fleet-v0, as a single and as a native vector environment. Each episode may be on another island."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._util.arrays import Bools, Ints
from fcuc_bench.envs import state as at
from fcuc_bench.envs.actions import as_choices
from fcuc_bench.envs.env import DayEnv
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.fleet.candidates import CANDIDATES
from fcuc_bench.envs.fleet.islands import Plants, pack_plants
from fcuc_bench.envs.fleet.offers import LIMIT, OBSERVATION_SIZE, Offers, first_offer, new_offers, step_offers
from fcuc_bench.envs.look_ahead import ActionReader
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.options import Options, takes_options
from fcuc_bench.envs.secure import as_margin
from fcuc_bench.envs.vector import DayVectorEnv
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.generator import SUITE

# The episodes of Fleet-v0, each of which may be on another island.


class FleetEpisodes(Episodes):
    default_suite = SUITE

    def __init__(self, options: Options) -> None:
        self.observation_space = spaces.Box(-LIMIT, LIMIT, (OBSERVATION_SIZE,), np.float32)
        self.action_space = spaces.Discrete(CANDIDATES)
        super().__init__(options)
        scenarios = self.scenarios
        self.margin_sigmas = as_margin(options.margin_sigmas) * self.forecast_error  # type: ignore[arg-type]
        self._shows_ufls = options.ufls_in_observation
        self.plants = self._own_plants = pack_plants(
            scenarios, self.forecast_error, self.margin_sigmas, self._shows_ufls
        )
        self.offers = new_offers(options.num_envs, self.days.units.shape[1])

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


@takes_options("Fleet-v0")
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
    """

    episodes: FleetEpisodes
    episodes_class = FleetEpisodes

    @property
    def candidates(self) -> Bools:
        """Which units each action would run in the coming hour: (24, units)."""
        self._require_hour_left()
        return self.episodes.offers.on[0, :, self.system.unit_columns].copy()


@takes_options("Fleet-v0")
class FleetVectorEnv(DayVectorEnv):
    """The vector form of `FleetEnv`."""

    episodes_class = FleetEpisodes
