"""The options of a benchmark run, and the tracks that it can be on.

A track says what a method knows when it decides, and at which prices of load shedding (UFLS) it is scored. Results of
different tracks are never ranked together.
"""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from fcuc_bench._util.arrays import as_seed
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.baselines.oracles.references import ORACLES
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.sweep import Conditions, Sweep, conditions_of_sweep
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.model import Scenario
from fcuc_bench.model.system import PRICE_FACTORS
from fcuc_bench.physics.dynamics import as_dynamics_error, dynamics_error_for
from fcuc_bench.scenarios.registry import suite_seeds
from fcuc_bench.scenarios.systems import SystemLike

DAY_AHEAD = "day-ahead"
TWO_STAGE = "two-stage"
MAX_JOBS = 256
# How a title ends under each shedding rule.
RULE_TITLES = {"optimal": "", "relays": ", under the relays"}
# The default seeds of a run in which forecast errors or dynamics are drawn.
DRAWN_SEEDS = 0, 1, 2


class Track(NamedTuple):
    """One way of testing methods.

    Attributes:
        title: Its description in a board's title.
        default_methods: Those that run if none are named.
        seeds: The default seeds.
        price_factors: Each day is run at every one of these multiples of its system's UFLS price.
        forecast_error: True if methods see a forecast, and are scored on a real day that the seed draws.
        hourly: True if methods decide one hour at a time.
    """

    title: str
    default_methods: tuple[str, ...]
    seeds: tuple[int, ...] = (0,)
    price_factors: tuple[int, ...] = (1,)
    forecast_error: bool = False
    hourly: bool = False

    @property
    def two_stage(self) -> bool:
        """True if a plan is made on the forecast, and then played against the real day."""
        return self.forecast_error and not self.hourly

    @property
    def reference(self) -> str:
        """The name of what gaps are to. Under forecast error, the oracle of the real day knows what no method can."""
        return "hindsight" if self.forecast_error else "the oracle"


TRACKS = {
    DAY_AHEAD: Track("day-ahead, with known data", ("standard", "tobit", "tobit-certified", "oracle")),
    "trade-off": Track(
        "day-ahead at 1, 3 and 10 times the UFLS price",
        ("no-reserve", "standard", "tobit", "tobit-certified", "tobit-headroom", "oracle"),
        price_factors=PRICE_FACTORS,
    ),
    "hourly": Track(
        "hour by hour, under forecast error",
        ("priority-list", "greedy", "mpc", "stochastic"),
        seeds=DRAWN_SEEDS,
        forecast_error=True,
        hourly=True,
    ),
    TWO_STAGE: Track(
        "planned on the forecast, and played against the real day",
        ("standard", "tobit", "tobit-headroom", "stochastic"),
        seeds=DRAWN_SEEDS,
        forecast_error=True,
    ),
}


def track_of(name: str) -> Track:
    if name not in TRACKS:
        raise unknown_name_error("track", name, TRACKS)
    return TRACKS[name]


def label_of_method(method: str, track: str) -> str:
    """Return a method's label. On the two-stage track an oracle is not the reference, and sees only the forecast."""
    return f"{method} (on the forecast)" if method in ORACLES and TRACKS[track].two_stage else method


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """All that a run is given besides its methods. Making one checks it.

    Each field is the keyword of that name of `bench`, which describes it. The exception is `boards`, which follows
    from the others: it has the conditions of each value of the sweep, or the only ones if nothing is swept.
    """

    suite: str | Sequence[str | Scenario] = "quick"
    split: str | None = None
    out: str | os.PathLike[str] = "fcuc-results"
    track: str = DAY_AHEAD
    seeds: Sequence[int] | None = None
    jobs: int = 1
    scheduler: str | None = None
    ufls_cost: float | None = None
    drop_hz: float | None = None
    margin_sigmas: float | None = None
    tune_margin: bool = False
    trips: bool | None = None
    shedding: str | None = None
    system: SystemLike | None = None
    dynamics_error: float | None = None
    sweep: Sweep | None = None
    time_limit: float | None = None
    backend: str = "highs"
    reference: bool = True
    fresh: bool = False
    trust: bool = False
    progress: Progress = ignore_progress
    boards: list[Conditions] = dataclasses.field(init=False)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Make the options from those of a function's arguments that have a field's name."""
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in arguments.items() if name in names})

    def __post_init__(self) -> None:
        track = track_of(self.track)
        if not 1 <= self.jobs <= MAX_JOBS:
            raise InputError(f"The number of jobs is {self.jobs}; it must be from 1 to {MAX_JOBS}.")
        if self.seeds is not None:
            object.__setattr__(self, "seeds", list(dict.fromkeys(map(as_seed, self.seeds))))
        settings = Settings(
            ufls_cost=self.ufls_cost,
            time_limit=self.time_limit,
            backend=self.backend,
            drop_hz=self.drop_hz,
            margin_sigmas=self.margin_sigmas,
        )
        dynamics_error = None if self.dynamics_error is None else as_dynamics_error(self.dynamics_error)
        object.__setattr__(self, "boards", conditions_of_sweep(Conditions(settings, dynamics_error), self.sweep))

        first_board = self.boards[0]
        if self.shedding and first_board.sweep.lower() == "shedding":
            raise InputError("shedding is both given and swept. Leave one out.")
        if self.tune_margin and first_board.settings.margin_sigmas is not None:
            raise InputError("A margin is either given or tuned. Leave one of the two out.")
        if self.tune_margin and not track.forecast_error:
            raise InputError(f"A margin is tuned against forecast error, and the {self.track} track has none.")
        if self.trips and not track.hourly:
            raise InputError(
                f"Units trip only on the hourly track, where a method can answer. This is the {self.track} track."
            )

    def seeds_for(self, days: Sequence[Scenario]) -> list[int]:
        """Return the seeds that were given, or else the suite's own, or else the default ones."""
        dynamics_are_drawn = any(
            dynamics_error_for(day.system, board.dynamics_error) for day in days for board in self.boards
        )
        default_seeds = DRAWN_SEEDS if dynamics_are_drawn else track_of(self.track).seeds
        return list(self.seeds or suite_seeds(days) or default_seeds)

    def has_trips(self, day: Scenario) -> bool:
        """True if units fail during this day. Unless `trips` is given, its system decides."""
        return track_of(self.track).hourly and (day.system.hourly_trips if self.trips is None else self.trips)
