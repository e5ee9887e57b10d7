"""Load a system by its name or from its file, and register a user's own."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.model import System
from fcuc_bench.scenarios.system_files import DATA_FOLDER, read_system


class Suite(NamedTuple):
    """The `suite` key of a built-in system's file, which says where its days come from.

    Attributes:
        order: Its place in lists, which also seeds its further years.
        reserved: Whether users cannot take its name. Otherwise their own system or suite of that name is found first.
        climate: The climate that its days are drawn from. Another island's is scaled to this one's peak.
        days_of: In the place of a climate, the system whose days it takes.
        renewable_factor: A factor on those days' wind and solar.
        days_an_episode: How many days each of its scenarios has.
        quick_days: Its days that are in the suite `quick`.
        demand_factor: A factor on the demand of `days_of`.
        wind_of: The island whose wind it takes instead, scaled to its own farms.
        weeks: How many scenarios each split has, if each is to come from a further year of its own.
        seeds: Its default seeds, in the place of a track's.
        steps_of: The system whose fitted model of the relays serves this one too.
    """

    order: int
    reserved: bool = False
    climate: str = ""
    days_of: str = ""
    renewable_factor: float = 1
    days_an_episode: int = 1
    quick_days: Sequence[int] = ()
    demand_factor: float = 1
    wind_of: str = ""
    weeks: Mapping[str, int] = MappingProxyType({})
    seeds: Sequence[int] = ()
    steps_of: str = ""


def _read_suites() -> dict[str, Suite]:
    """Return the `suite` key of every built-in system's file, by the system's name, in their order."""
    documents = {path.stem: tomllib.loads(path.read_text(encoding="utf-8")) for path in DATA_FOLDER.glob("*.toml")}
    names = sorted(documents, key=lambda name: documents[name]["suite"]["order"])
    return {name: Suite(**documents[name]["suite"]) for name in names}


BUILT_IN = _read_suites()
# The real islands, whose names are reserved. The other built-in systems are variants of them.
ISLANDS = tuple(name for name, suite in BUILT_IN.items() if suite.reserved)

SystemLike = System | str | os.PathLike[str]

_registered: dict[str, System] = {}


def system_names() -> list[str]:
    """The names of the built-in and the registered systems."""
    return list(dict.fromkeys([*BUILT_IN, *_registered]))


def register_system(system: System) -> None:
    """Make a system's name work wherever a system is named, for the life of this process.

    Args:
        system: The island.
    """
    if system.name in ISLANDS:
        raise InputError(f"'{system.name}' is a built-in system; give yours another name.")
    _registered[system.name] = system


def load_system(system: SystemLike) -> System:
    """An island, as a `System`.

    Args:
        system: A built-in or registered name, or the path of a TOML file. A `System` is returned as it is.
    """
    if isinstance(system, System):
        return system
    if not isinstance(system, str | os.PathLike):
        raise InputError(f"A system is a System, a name or a file's path, not {system!r:.60}.")
    name = os.fspath(system)
    if name in _registered:
        return _registered[name]
    if name in BUILT_IN:
        return built_in_system(name)
    path = Path(name).expanduser()
    if path.suffix or len(path.parts) > 1 or os.path.isfile(path):  # noqa: PTH113 - never raises
        return read_system(path)
    raise unknown_name_error("system", name, system_names())


@cache
def built_in_system(name: str) -> System:
    return read_system(DATA_FOLDER / f"{name}.toml")
