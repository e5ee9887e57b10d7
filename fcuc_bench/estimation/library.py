"""Estimators by name. A stored model is filed under a hash of its system's dynamics, so none can go stale."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools
from fcuc_bench._util.files import home, read_document, write_document
from fcuc_bench._util.hashing import digest
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.estimation.estimators import CertifiedTobit, HeadroomTobit, RocofTobit
from fcuc_bench.model import System, require_system
from fcuc_bench.model.system import hashes_at_usual_prices

ESTIMATORS = ("published", "refit", "certified", "headroom")
SHIPPED = Path(__file__).parent / "data"
_FORMAT = "fcuc-model", 1

Model = RocofTobit | CertifiedTobit | HeadroomTobit
_KINDS: dict[str, type[Model]] = {"refit": RocofTobit, "certified": CertifiedTobit, "headroom": HeadroomTobit}


def load_estimator(system: System, name: str) -> Model:
    """A built-in estimator of UFLS. One that `fcuc fit` saved comes before a shipped one; with neither, it is fitted.

    Args:
        system: The island.
        name: `published`, `refit`, `certified` or `headroom`.

    Returns:
        An object whose `estimate(dispatch_mw, demand_mw=None)` gives MW for each unit's outage.
    """
    if name not in ESTIMATORS:
        raise unknown_name("estimator", name, ESTIMATORS)
    require_system(system)
    if name == "published":
        if not (line := system.published_tobit):
            raise InputError(f"{system.name} has no published coefficients. Use 'refit' or 'certified'.")
        return RocofTobit(system, line.a_hz_per_s, line.b_mw_s_per_hz)
    saved, file = home() / "models", model_file(system, name)
    # The first release filed a model under the hash of its whole system, prices and all.
    earlier = (saved / f"{name}-{content_hash}.json" for content_hash in hashes_at_usual_prices(system))
    for path in (saved / file, *earlier, SHIPPED / file):
        if path.is_file():
            return read_model(path, system)
    model = fit_model(system, name)
    # Saving only spares the next caller some time, so a read-only home is no reason to fail.
    with contextlib.suppress(InputError):
        keep_model(name, model)
    return model


def keep_model(name: str, model: Model, **notes: Any) -> None:
    write_model(home() / "models" / model_file(model.system, name), model, **notes)


def default_estimator(system: System) -> Model:
    """The published line where the system has one, else our refit. A published line knows nothing of stores."""
    return load_estimator(system, "published" if system.published_tobit and not system.active_stores else "refit")


def model_file(system: System, name: str) -> str:
    """Peak demand counts too, as it sets the range that a model is fitted on."""
    return f"{name}-{digest([system.dynamics_hash, system.scale_mw])}.json"


def coefficients(model: Model) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)[1:]}


def write_model(path: Path, model: Model, **notes: Any) -> None:
    system, kind = model.system, next(name for name, kind in _KINDS.items() if isinstance(model, kind))
    body = {"estimator": kind, "system": system.name, "system_hash": system.content_hash}
    write_document(
        path, *_FORMAT, {**body, "dynamics_hash": system.dynamics_hash, "coefficients": coefficients(model), **notes}
    )


def read_model(path: Path, system: System) -> Model:
    document = read_document(path, *_FORMAT)
    if document.get("dynamics_hash") != system.dynamics_hash and (
        str(document.get("system_hash")) not in hashes_at_usual_prices(system)
    ):
        raise InputError(f"{path}: this model was fitted to other parameters than those of {system.name}.")
    try:
        values = {key: _tuples(value) for key, value in document["coefficients"].items()}
        return _KINDS[document["estimator"]](system, **values)
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the model is damaged ({error}). Delete it, or run fcuc fit.") from None


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def fit_model(system: System, name: str) -> Model:
    if name == "headroom":
        from fcuc_bench.estimation.headroom import certify_headroom

        return certify_headroom(system)
    if name == "certified":
        from fcuc_bench.estimation.certificate import certify

        return certify(system)
    from fcuc_bench.estimation.pipeline import fit

    return fit(system).estimator


# A `headroom` certificate for a fleet that has too many cases, made by leaving out its peaking units. It covers the
# outages of the other units, in hours when no peaking unit runs. Those are nearly all that matter.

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
    """It takes half a minute and gigabytes to make, so `tools/data/ship_models.py` does that, and no solve does."""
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
