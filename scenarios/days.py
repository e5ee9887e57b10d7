"""The built-in islands' 365 synthetic days, or 52 weeks."""

from functools import cache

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


def days_an_episode(island: str) -> int:
    return BUILT_IN[island].days_an_episode


def labels_of(island: str) -> tuple[str, ...]:
    return LABELS if days_an_episode(island) == 1 else _WEEK_LABELS


@cache
def built_in_day(island: str, label: str) -> Scenario:
    return draw_day(built_in_system(island), island, labels_of(island).index(label))


def draw_day(system: System, island: str, day: int) -> Scenario:
    """The first draw of an island's day, or week, that the priority list can serve with no violation."""
    from fcuc_bench.scenarios.priority_list import priority_schedule, warm_day

    label, count = labels_of(island)[day], days_an_episode(island)
    for draw in range(_MAX_DRAWS):
        demand_mw, wind_mw, solar_mw = year(island, draw)[day * count : (day + 1) * count].reshape(-1, 3).T
        scenario = warm_day(f"{island}/{label}", system, demand_mw, wind_mw, solar_mw, origin="synthetic")
        if priority_schedule(scenario).valid:
            return scenario
    raise RuntimeError(f"{system.name} cannot serve any of {_MAX_DRAWS} draws of {island}/{label}.")


@cache
def year(island: str, draw: int = 0) -> Floats:
    """MW by day, hour and series, to the kW."""
    suite = BUILT_IN[island]
    if suite.days_of:
        return (year(suite.days_of, draw) * [1, suite.renewable_factor, suite.renewable_factor]).round(3)
    climate = read_climate(DATA / f"{suite.climate}-climate.json")
    power_mw = generate_year(climate, int(digest([island, draw])[:15], 16))
    if suite.climate != island:
        power_mw *= built_in_system(island).scale_mw / power_mw[..., 0].max()
    return power_mw.round(3)
