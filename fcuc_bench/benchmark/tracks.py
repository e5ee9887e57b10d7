"""The tracks. Their results are never ranked together."""

from typing import NamedTuple

from fcuc_bench.errors import unknown_name
from fcuc_bench.system.variants import PRICE_FACTORS

DAY_AHEAD, TWO_STAGE = "day-ahead", "two-stage"
# How a title ends under each shedding rule.
RULE_TITLES = {"optimal": "", "relays": ", under the relays"}


class Track(NamedTuple):
    """Each day is run at every one of `price_factors` times its system's UFLS price."""

    title: str
    default_methods: tuple[str, ...]
    seeds: tuple[int, ...] = (0,)
    price_factors: tuple[int, ...] = (1,)
    forecast_error: bool = False
    planners: bool = True

    @property
    def two_stage(self) -> bool:
        """Whether a plan is made on the forecast, and then played against the real day."""
        return self.forecast_error and self.planners

    @property
    def hourly(self) -> bool:
        return not self.planners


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
        (0, 1, 2),
        forecast_error=True,
        planners=False,
    ),
    TWO_STAGE: Track(
        "planned on the forecast, and played against the real day",
        ("standard", "tobit", "tobit-headroom", "stochastic"),
        (0, 1, 2),
        forecast_error=True,
    ),
}


def track_of(name: str) -> Track:
    if name not in TRACKS:
        raise unknown_name("track", name, TRACKS)
    return TRACKS[name]
