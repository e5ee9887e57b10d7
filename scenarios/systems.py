"""Systems by name or by file."""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.scenarios.system_file import DATA, read_system
from fcuc_bench.system import System


class Variant(NamedTuple):
    """It has La Palma's own days, with `renewable_factor` times their wind and solar."""

    renewable_factor: int
    days_an_episode: int = 1


ISLANDS = ("la-palma", "el-hierro", "la-gomera", "lanzarote-fuerteventura")
# These came later, so a user's own system, import or suite of the same name is found first.
VARIANTS = {"la-palma-ultracap": Variant(1), "la-palma-battery": Variant(4), "la-palma-weeks": Variant(4, 7)}

SystemLike = System | str | os.PathLike[str]

_registered: dict[str, System] = {}


def system_names() -> list[str]:
    """The names of the built-in and the registered systems."""
    return list(dict.fromkeys([*ISLANDS, *VARIANTS, *_registered]))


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
    name = os.fspath(system)
    if name in _registered:
        return _registered[name]
    if name in (*ISLANDS, *VARIANTS):
        return built_in_system(name)
    path = Path(name).expanduser()
    if path.suffix or len(path.parts) > 1 or os.path.isfile(path):  # noqa: PTH113 - never raises
        return read_system(path)
    raise unknown_name("system", name, system_names())


@cache
def built_in_system(name: str) -> System:
    return read_system(DATA / f"{name}.toml")
