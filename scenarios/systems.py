"""Systems by name or by file."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.model import System
from fcuc_bench.scenarios.system_files import DATA, read_system


class Suite(NamedTuple):
    """The `suite` key of a built-in system's file: where its days come from.

    They are drawn from a `climate`, and scaled to the system's peak if that is another island's. Or they are the
    `days_of` another system, with `renewable_factor` times their wind and solar and `demand_factor` times their
    demand. With `wind_of`, the wind is that island's, scaled to the farms. Unless its name is `reserved`, a user's own
    system, import or suite of that name is found first.

    With `weeks`, each split has so many episodes, each from a further year of its own. `seeds` take the place of a
    track's. `steps_of` names the system whose model of the relays serves this one too.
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


_found = {path.stem: Suite(**tomllib.loads(path.read_text(encoding="utf-8"))["suite"]) for path in DATA.glob("*.toml")}
BUILT_IN = dict(sorted(_found.items(), key=lambda item: item[1].order))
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
    raise unknown_name("system", name, system_names())


@cache
def built_in_system(name: str) -> System:
    return read_system(DATA / f"{name}.toml")
