"""Draw a whole island that can be served, and name the islands of the `generated` suite."""

from functools import cache
from random import Random

from fcuc_bench.errors import InputError
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.generator.island_ranges import IslandRanges, draw_whole
from fcuc_bench.scenarios.generator.machines import draw_system
from fcuc_bench.scenarios.generator.weather import Weather, draw_series_mw, draw_weather
from fcuc_bench.support.arrays import Floats, as_seed
from fcuc_bench.system import System

SUITE = "generated"
MAX_DAYS = 10_000
# Each split's seeds, and how many days each of its islands has.
_SPLITS = {"test": (range(24), 2), "validation": (range(24, 72), 2), "train": (range(72, 584), 6)}
_FAMILIES = {10: "up-to-10", 20: "11-to-20", 40: "21-to-40", 100: "41-to-100"}
_MAX_DRAWS = 200
_NO_CURTAILMENT_CHANCE = 0.1


def generate_island(seed: int, days: int = 6, ranges: IslandRanges | None = None) -> list[Scenario]:
    """Make up an island and some of its days. All of it is synthetic.

    The priority list can serve each day with no violation. An island or a day that it cannot serve is drawn again.

    Args:
        seed: Decides the island and its days. The `generated` suite has the seeds from 0 to 583.
        days: How many days, from 1 to 10,000. Asking for more leaves the first ones as they were.
        ranges: What to draw from. By default, the ranges of the `generated` suite.

    Returns:
        Scenarios of 24 hours that share one `system`, and are named `generated/island-SEED-day-N`.
    """
    seed, ranges = as_seed(seed), IslandRanges() if ranges is None else ranges
    if not isinstance(ranges, IslandRanges):
        raise InputError(f"ranges must be an IslandRanges, not {ranges!r:.60}.")
    if not isinstance(days, int) or not 1 <= days <= MAX_DAYS:
        raise InputError(f"days is {days!r}; it must be a whole number from 1 to {MAX_DAYS:,}.")
    rng = Random(seed)
    system, weather = _servable_island(rng, seed, ranges)
    return [_servable_day(rng, _name(seed, day), system, weather) for day in range(days)]


def family_of(system_name: str) -> str:
    """Generated islands of like size share a leaderboard. Any other system has its own."""
    return system_name.partition("#")[0] if system_name.startswith(f"{SUITE}-") else system_name


def _name(seed: int, day: int) -> str:
    return f"{SUITE}/island-{seed:03d}-day-{day + 1}"


def _servable_island(rng: Random, seed: int, ranges: IslandRanges) -> tuple[System, Weather]:
    """The number of units is drawn once, so that fleets that are often refused do not become rare."""
    count = draw_whole(rng, *ranges.units)
    family = next(name for most, name in _FAMILIES.items() if count <= most)
    cause = "none could serve its own demand within the RoCoF limit. Try more units, capacity or inertia"
    for _ in range(_MAX_DRAWS):
        try:
            system = draw_system(rng, f"{SUITE}-{family}-units#{seed}", count, ranges)
        except InputError as error:
            cause = f"the last that was no valid system had this fault: {error}".rstrip(".")
            continue
        weather = draw_weather(rng, system.scale_mw, ranges)
        calm_mw = 0 * weather.demand_mw
        if all(_day("probe", system, share * weather.demand_mw, calm_mw, calm_mw) for share in (1.05, 0.75)):
            return system, weather
    raise InputError(f"These ranges gave no island of {count} units in {_MAX_DRAWS} draws: {cause}.")


def _servable_day(rng: Random, name: str, system: System, weather: Weather) -> Scenario:
    for _ in range(_MAX_DRAWS):
        demand_mw, wind_mw, solar_mw = draw_series_mw(rng, weather)
        if day := _day(name, system, demand_mw, wind_mw, solar_mw, rng.random() >= _NO_CURTAILMENT_CHANCE):
            return day
    raise InputError(f"{system.name} can serve none of {_MAX_DRAWS} draws of {name}. Try another seed.")


def _day(
    name: str, system: System, demand_mw: Floats, wind_mw: Floats, solar_mw: Floats, curtailment: bool = True
) -> Scenario | None:
    from fcuc_bench.scenarios.priority_list import priority_schedule, warm_day

    day = warm_day(name, system, demand_mw, wind_mw, solar_mw, origin="synthetic", curtailment=curtailment)
    return day if priority_schedule(day).valid else None


@cache
def _places() -> dict[str, tuple[str, int, int]]:
    return {
        _name(seed, day): (split, seed, day)
        for split, (seeds, days) in _SPLITS.items()
        for seed in seeds
        for day in range(days)
    }


def generated_splits() -> dict[str, str]:
    return {name: split for name, (split, _, _) in _places().items()}


def generated_day(name: str) -> Scenario | None:
    if name not in _places():
        return None
    split, seed, day = _places()[name]
    return _suite_island(seed, _SPLITS[split][1])[day]


_suite_island = cache(generate_island)
