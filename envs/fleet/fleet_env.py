"""Fleet-v0, as a single and as a native vector environment. Each episode may be on another island.

In each hour the agent is offered 24 candidate commitments, and its action is the number of one. `FleetEnv` describes
the environment. `FleetEpisodes` holds the state behind both forms, with a row for each episode that is being played.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._util.arrays import Bools, Ints
from fcuc_bench.envs.actions import as_choices
from fcuc_bench.envs.env import DayEnv
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.fleet.candidates import CANDIDATES
from fcuc_bench.envs.fleet.islands import PackedIslands, pack_islands
from fcuc_bench.envs.fleet.offers import FEATURE_LIMIT, OBSERVATION_SIZE, make_first_offer, new_offers, step_fleet_rows
from fcuc_bench.envs.look_ahead import ActionReader
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.options import EnvOptions, takes_options
from fcuc_bench.envs.secure import as_margin
from fcuc_bench.envs.state import HourData, HourResults, Past, concatenate_fields
from fcuc_bench.envs.vector import DayVectorEnv
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.generator import GENERATED_SUITE


class FleetEpisodes(Episodes):
    """The episodes of Fleet-v0. `offers` has each row's candidates, and `islands` what the search for them needs."""

    default_suite = GENERATED_SUITE

    def __init__(self, options: EnvOptions) -> None:
        super().__init__(options)
        self.observation_space = spaces.Box(-FEATURE_LIMIT, FEATURE_LIMIT, (OBSERVATION_SIZE,), np.float32)
        self.action_space = spaces.Discrete(CANDIDATES)
        margin_sigmas = as_margin(options.margin_sigmas)
        self._margin_sigmas = margin_sigmas if self.forecast_error else 0.0
        self.islands = self._drawable_islands = self._pack_islands(self.scenarios)
        self.offers = new_offers(options.num_envs, self.days.units.shape[1])

    def check_actions(self, actions: ArrayLike, batch_shape: tuple[int, ...]) -> Ints:
        """Return the number of each row's candidate, or raise `InputError`."""
        return as_choices(actions, batch_shape, CANDIDATES)

    def step(self, first: int, end: int, actions: Ints, results: HourResults, observations: Observation) -> None:
        """Play the chosen candidates in the rows from `first` up to `end`, and find their next ones."""
        step_fleet_rows(self.days, self.islands, self.state, self.offers, first, end, actions, results, observations)

    def observe_start(self, row: int, observations: Observation) -> None:
        """Find the candidates of a row whose day has just begun, and write its observation."""
        make_first_offer(self.days, self.islands, self.state, self.offers, row, observations)

    def action_masks(self) -> Bools:
        """Return which candidates are allowed, (rows, 24)."""
        self.require_started()
        return self.offers.allowed.copy()

    def admit(self, extra_days: Sequence[Scenario]) -> None:
        """Pack these days after the drawable ones, and widen the offers if one of their islands has more units."""
        extra_islands = self._pack_islands(extra_days)
        self.islands = concatenate_fields(self._drawable_islands, extra_islands)
        self.offers = concatenate_fields(self.offers, new_offers(0, extra_islands.traits.shape[1]))

    def action_reader(self, system: System, past: Past, forecast: HourData, hours_left: int) -> ActionReader:
        """Return a function that turns numbers of the first row's present candidates into their commitments."""
        commitments = self.offers.on[0, :, system.unit_columns].astype(np.float64)
        return lambda actions: commitments[as_choices(actions, (-1,), CANDIDATES)]

    def extra_info(self) -> dict[str, NDArray[Any]]:
        """Return the keys that Fleet-v0 adds to `info`, each with a value for every row."""
        return {
            "secure_mask": (self.offers.secure & self.offers.allowed).any(axis=1),
            "secure_action": self.offers.last_was_secure.copy(),
            "unit_eur": self.islands.summary["unit_eur"][self.day_field("island"), 0],
        }

    def _pack_islands(self, days: Sequence[Scenario]) -> PackedIslands:
        return pack_islands(days, self.forecast_error, self._margin_sigmas, self.options.ufls_in_observation)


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
    `look_ahead` gives exact ones. The next 24 hours are seen as 8 spans, which begin 0, 1, 2, 3, 4, 6, 9 and 15 hours
    ahead. A span past the day's end is 0, as is all of a masked candidate but the first, and all of the last
    observation.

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
