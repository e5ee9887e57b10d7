"""A `headroom` certificate for a fleet that has too many cases, made by leaving out its peaking units.

It covers the outages of the other units, in hours when no peaking unit runs. Those are nearly all that matter.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.estimation.library import SHIPPED, model_file, read_model
from fcuc_bench.support.arrays import Bools
from fcuc_bench.system import System

MOST_CASES = 5_000_000
# At full load, a peaking unit's MWh costs this many times the cheapest unit's.
_PEAKING_FACTOR = 2.0


class BaseFleetEstimate(NamedTuple):
    """`estimator` is of the whole system, but is safe only for the outages of the units that it `covers`."""

    estimator: HeadroomTobit
    covers: Bools


def base_units(system: System) -> Bools:
    average_eur = system.column("full_load_eur_per_mwh")
    return np.asarray(average_eur <= _PEAKING_FACTOR * average_eur.min())


def base_fleet(system: System) -> System | None:
    """None if it would be the whole fleet or a lone unit, or if more than units respond or trip."""
    base = base_units(system)
    if base.all() or base.sum() < 2 or system.converters or system.has_other_events:
        return None
    units = tuple(unit for unit, is_base in zip(system.units, base, strict=True) if is_base)
    return dataclasses.replace(system, units=units)


def shipped_estimate(system: System) -> BaseFleetEstimate | None:
    """It takes half a minute and gigabytes to make, so `tools/ship_models.py` does that, and no solve does."""
    fleet = base_fleet(system)
    if fleet is None or not (path := SHIPPED / model_file(fleet, "headroom")).is_file():
        return None
    model, base = read_model(path, fleet), base_units(system)
    assert isinstance(model, HeadroomTobit)

    def widened(credits_mw: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        """A peaking unit's credit is the largest loss, which leaves an estimate of nothing."""
        whole_mw = np.full((len(credits_mw), len(base)), fleet.p_max_mw.max())
        whole_mw[:, base] = credits_mw
        return tuple(map(tuple, whole_mw.tolist()))

    whole = dataclasses.replace(
        model, system=system, free_mw=widened(model.free_mw), pinned_mw=widened(model.pinned_mw)
    )
    return BaseFleetEstimate(whole, base)
