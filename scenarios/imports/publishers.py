"""What the downloads of some publishers leave unsaid, or say in their own words."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fcuc_bench.scenarios.imports.columns import matches
from fcuc_bench.tables.table import Table


class Publisher(NamedTuple):
    """A file is theirs if it has each title in `marks` and some of `columns`, and `note` stands above its header."""

    name: str
    marks: Sequence[str]
    columns: Mapping[str, str]
    where: Mapping[str, str] = {}
    note: str = ""
    unit: str | None = None
    zone: str | None = None
    period_end: bool | None = None
    day_first: bool | None = None


def _entsoe(columns: Mapping[str, str], *marks: str, where: Mapping[str, str] | None = None) -> Publisher:
    return Publisher("ENTSO-E", marks, columns, where or {}, day_first=True)


def _aemo(time: str, demand: str) -> Publisher:
    """Market time is UTC+10 all year."""
    return Publisher("AEMO", [time], {"demand": demand}, unit="MW", zone="UTC+10", period_end=True)


PUBLISHERS = (
    _entsoe({"demand": "Actual Total Load*"}),
    _entsoe({"demand": "Day-ahead Total Load Forecast*"}),
    _entsoe({"wind": "Wind*Actual Aggregated*", "solar": "Solar*Actual Aggregated*"}),
    _entsoe({"wind": "Generation - Wind*Day Ahead*", "solar": "Generation - Solar*Day Ahead*"}),
    _entsoe(
        {"wind": "Generation", "solar": "Generation"},
        "MTU*",
        "Production Type",
        where={"wind:Production Type": "Wind*", "solar:Production Type": "Solar*"},
    ),
    _aemo("SETTLEMENTDATE", "TOTALDEMAND"),
    _aemo("INTERVAL_DATETIME", "OPERATIONAL_DEMAND"),
    Publisher("PVGIS", ["H_sun", "T2m"], {"solar": "P"}, unit="W", zone="UTC"),
    Publisher("renewables.ninja", [], {"solar": "electricity"}, note=r"Renewables\.ninja (Solar|PV)", period_end=False),
    Publisher("renewables.ninja", [], {"wind": "electricity"}, note=r"Renewables\.ninja Wind", period_end=False),
)
UNKNOWN = Publisher("", [], {})


def columns_of_publishers(titles: Sequence[str]) -> list[int]:
    names = {name for publisher in PUBLISHERS for name in (*publisher.marks, *publisher.columns.values())}
    return [i for i, title in enumerate(titles) if any(matches(name, title) for name in names)]


def publisher_of(table: Table) -> Publisher:
    def has(name: str) -> bool:
        return any(matches(name, title) for title in table.header)

    for publisher in PUBLISHERS:
        columns = {role: name for role, name in publisher.columns.items() if has(name)}
        if columns and all(map(has, publisher.marks)) and re.search(publisher.note, "\n".join(table.remarks)):
            return publisher._replace(columns=columns)
    return UNKNOWN
