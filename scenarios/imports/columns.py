"""Decide which column of a series file plays which role, and in what unit."""

import re

from fcuc_bench.errors import InputError, suggestion
from fcuc_bench.scenarios.imports.hints import ROLES, SERIES, UNITS, Options
from fcuc_bench.tables.dates import is_date
from fcuc_bench.tables.grids import cell_text
from fcuc_bench.tables.table import Table, name_key, some

_ALIASES = {
    "demand": "demand load demanda totaldemand totalload systemdemand systemload consumption",
    "wind": "wind windpower windgeneration windoutput eolica",
    "solar": "solar solarpower solargeneration solaroutput solarpv pv pvpower fotovoltaica",
    "time": "time datetime timestamp localtime timelocal datetimelocal fechahora ts",
    "day": "day date fecha dia",
    "hour": "hour hora hourofday hourending",
}
_ROLE_BY_KEY = {alias: role for role, aliases in _ALIASES.items() for alias in aliases.split()}
_UNIT_AT_END = re.compile(r"(.*?)(?:^|[\W_]|(?=[kmg]))(?:in )?([kmg]?wh?)[)\]]?", re.IGNORECASE)


def split_unit(title: str) -> tuple[str, str | None]:
    """`Load (kW)` gives `Load` and `kW`."""
    match = _UNIT_AT_END.fullmatch(title) if len(title) < 200 else None
    return (match[1], UNITS[match[2].lower()]) if match else (title, None)


def roles_of(title: str, options: Options) -> list[str]:
    """Once any column is named, wind and solar are read only if they are named too."""
    stem = name_key(split_unit(title)[0])
    keys = {title, name_key(title), stem} - {""}
    if named := [role for role, name in options.columns.items() if keys & {name, name_key(name)}]:
        return named
    role = _ROLE_BY_KEY.get(stem)
    if role is None or role in options.columns or (options.columns and role in ("wind", "solar")):
        return []
    return [role]


def find_columns(table: Table, options: Options) -> dict[str, int]:
    """The column of each role that this file has."""
    found: dict[str, int] = {}
    for role in ROLES:
        matches = [i for i in table.columns if role in roles_of(table.title(i), options)]
        exact = [i for i in matches if table.title(i) == options.columns.get(role)]
        if len(matches := exact or matches) > 1:
            raise InputError(
                f"{table.origin}: the columns {titles(table, matches)} could each be the {role}. "
                f"Give them different titles, or choose one with --column {role}=TITLE."
            )
        if matches and matches[0] in found.values():
            raise InputError(f"{table.origin}: the column {titles(table, matches)} is given two roles.")
        found |= dict.fromkeys([role] * len(matches), *matches)
    if not found.keys() & set(SERIES):
        raise missing_column(table, "demand", options)
    for role in options.columns.keys() - SERIES - found.keys():
        raise missing_column(table, role, options)
    if named := options.columns.keys() - SERIES:
        # What the user names as the time comes before what was only recognised.
        unused = {"time"} if {"day", "hour"} <= named else {"hour"} if "time" in named else set()
        found = {role: column for role, column in found.items() if role not in unused - named}
    if not found.keys() - SERIES:
        # A data frame's index has no title.
        if table.header[0] or not any(is_date(cell_text(cell)) for cell in table.columns[0][:2]):
            raise missing_column(table, "time", options)
        found["time"] = 0
    return found


def missing_column(table: Table, role: str, options: Options) -> InputError:
    if name := options.columns.get(role):
        hint = suggestion(name, filter(None, table.header))
        return InputError(f"{table.origin}: no column is titled '{name}' (--column {role}). {hint}")
    every = titles(table, list(range(len(table.header))))
    other = ", or with --column day=TITLE --column hour=TITLE" * (role == "time")
    return InputError(
        f"{table.origin}: found no {role} column among {every}. Name it with --column {role}=TITLE{other}."
    )


def titles(table: Table, columns: list[int]) -> str:
    return some([repr(table.title(column)[:60]) for column in columns], most=20)
