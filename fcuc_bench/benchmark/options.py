"""The tracks. Their results are never ranked together."""

from typing import NamedTuple

from fcuc_bench.baselines.oracles.references import ORACLES
from fcuc_bench.errors import unknown_name
from fcuc_bench.model.system import PRICE_FACTORS

DAY_AHEAD, TWO_STAGE = "day-ahead", "two-stage"
# How a title ends under each shedding rule.
RULE_TITLES = {"optimal": "", "relays": ", under the relays"}


# The seeds of a run in which something is drawn.
DRAWN_SEEDS = 0, 1, 2


class Track(NamedTuple):
    """Each day is run at every one of `price_factors` times its system's UFLS price."""

    title: str
    default_methods: tuple[str, ...]
    seeds: tuple[int, ...] = (0,)
    price_factors: tuple[int, ...] = (1,)
    forecast_error: bool = False
    hourly: bool = False

    @property
    def two_stage(self) -> bool:
        """Whether a plan is made on the forecast, and then played against the real day."""
        return self.forecast_error and not self.hourly

    @property
    def reference(self) -> str:
        """Under forecast error, the oracle of the real day knows what no method can."""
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
        DRAWN_SEEDS,
        forecast_error=True,
        hourly=True,
    ),
    TWO_STAGE: Track(
        "planned on the forecast, and played against the real day",
        ("standard", "tobit", "tobit-headroom", "stochastic"),
        DRAWN_SEEDS,
        forecast_error=True,
    ),
}


def track_of(name: str) -> Track:
    if name not in TRACKS:
        raise unknown_name("track", name, TRACKS)
    return TRACKS[name]


def shown_method(method: str, track: str) -> str:
    """On the two-stage track the method `oracle` is not the reference: it too sees only the forecast."""
    return f"{method} (on the forecast)" if method in ORACLES and TRACKS[track].two_stage else method
