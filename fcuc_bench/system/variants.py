"""The same island at another price, under another shedding rule, or with stores that last."""

import dataclasses
from collections.abc import Iterator
from functools import lru_cache
from typing import cast, get_args

from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.system.island import DEFAULT_UFLS_EUR_PER_MW, Shedding, System

# The multiples of its own UFLS price at which a system is commonly studied.
PRICE_FACTORS = 1, 3, 10


def with_ufls_price(system: System, ufls_eur_per_mw: float) -> System:
    same = ufls_eur_per_mw == system.ufls_eur_per_mw
    return system if same else _repriced(system, ufls_eur_per_mw)


@lru_cache(maxsize=64)
def _repriced(system: System, ufls_eur_per_mw: float) -> System:
    return dataclasses.replace(system, ufls_eur_per_mw=ufls_eur_per_mw)


def with_shedding(system: System, shedding: str | None) -> System:
    """With None, it keeps its own rule."""
    if shedding is None or shedding == system.shedding:
        return system
    if shedding not in get_args(Shedding):
        raise unknown_name("shedding rule", shedding, get_args(Shedding))
    if shedding == "relays" and not system.relays:
        raise InputError(
            f"{system.name} has no relays, so there is no shedding by relays to score. List its stages under "
            "[[relays]] in its system file."
        )
    return _under_rule(system, cast(Shedding, shedding))


@lru_cache(maxsize=1024)
def _under_rule(system: System, shedding: Shedding) -> System:
    return dataclasses.replace(system, shedding=shedding)


@lru_cache(maxsize=64)
def with_known_dynamics(system: System) -> System:
    """As a method sees it."""
    return dataclasses.replace(system, dynamics_error=0.0) if system.dynamics_error else system


@lru_cache(maxsize=16)
def with_lasting_stores(system: System) -> System:
    """The same, but that ultracapacitors and flywheels never run out. They still give nothing in the steady state."""
    stores = tuple(
        dataclasses.replace(store, energy_mwh=1e6) if store.power_mw and not store.shifts_energy else store
        for store in system.stores
    )
    return system if stores == system.stores else dataclasses.replace(system, stores=stores)


def hashes_at_usual_prices(system: System) -> Iterator[str]:
    """The first release stored a system's hash but not its UFLS price. These are the hashes worth trying."""
    for price in dict.fromkeys(
        [*(system.ufls_eur_per_mw / factor for factor in PRICE_FACTORS), DEFAULT_UFLS_EUR_PER_MW]
    ):
        yield with_ufls_price(system, price).content_hash
