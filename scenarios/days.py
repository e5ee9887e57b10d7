"""The built-in islands' synthetic days or weeks."""

from functools import cache, lru_cache

from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.climate import DAYS, generate_year, read_climate
from fcuc_bench.scenarios.system_file import DATA
from fcuc_bench.scenarios.systems import BUILT_IN, built_in_system
from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.hashing import digest
from fcuc_bench.system import System

LABELS = tuple(f"day-{day:03d}" for day in range(1, DAYS + 1))
_WEEK_LABELS = tuple(f"week-{week:02d}" for week in range(1, DAYS // 7 + 1))
_MAX_DRAWS = 100
# A suite of further years has so many draws of its own.
_DRAWS_A_SUITE = 100_000


def days_an_episode(island: str) -> int:
    return BUILT_IN[island].days_an_episode


def labels_of(island: str) -> tuple[str, ...]:
    if BUILT_IN[island].weeks:
        return tuple(further_weeks(island))
    return LABELS if days_an_episode(island) == 1 else _WEEK_LABELS


@cache
def further_weeks(island: str) -> dict[str, tuple[str, int]]:
    """By label: its split, and its week of the year. Each split is spread evenly over the seasons."""
    weeks = BUILT_IN[island].weeks
    places = [
        (split, (2 * k + 1) * len(_WEEK_LABELS) // (2 * weeks[split])) for split in weeks for k in range(weeks[split])
    ]
    return {f"week-{number:03d}": place for number, place in enumerate(places, 1)}


@cache
def built_in_day(island: str, label: str) -> Scenario:
    return draw_day(built_in_system(island), island, labels_of(island).index(label))


def draw_day(system: System, island: str, day: int) -> Scenario:
    """The first draw of an island's day, or week, that the priority list can serve with no violation."""
    from fcuc_bench.scenarios.priority_list import priority_schedule, warm_day

    label, count = labels_of(island)[day], days_an_episode(island)
    first_draw, place = 0, day
    if BUILT_IN[island].weeks:
        first_draw, place = BUILT_IN[island].order * _DRAWS_A_SUITE + day * _MAX_DRAWS, further_weeks(island)[label][1]
    for draw in range(first_draw, first_draw + _MAX_DRAWS):
        demand_mw, wind_mw, solar_mw = year(island, draw)[place * count : (place + 1) * count].reshape(-1, 3).T
        scenario = warm_day(f"{island}/{label}", system, demand_mw, wind_mw, solar_mw, origin="synthetic")
        if priority_schedule(scenario).valid:
            return scenario
    raise RuntimeError(f"{system.name} cannot serve any of {_MAX_DRAWS} draws of {island}/{label}.")


@lru_cache(maxsize=64)
def year(island: str, draw: int = 0) -> Floats:
    """MW by day, hour and series, to the kW."""
    suite = BUILT_IN[island]
    if suite.days_of:
        power_mw = year(suite.days_of, draw) * [suite.demand_factor, suite.renewable_factor, suite.renewable_factor]
        if suite.wind_of:
            wind_mw = year(suite.wind_of, draw)[..., 1]
            power_mw[..., 1] = wind_mw * built_in_system(island).plant_capacity_mw("wind") / wind_mw.max()
        return power_mw.round(3)
    climate = read_climate(DATA / f"{suite.climate}-climate.json")
    power_mw = generate_year(climate, int(digest([island, draw])[:15], 16))
    if suite.climate != island:
        power_mw *= built_in_system(island).scale_mw / power_mw[..., 0].max()
    return power_mw.round(3)
