"""Load, fit and store the built-in estimators by name.

A model's file is named by a hash of its system's dynamics, so a model is never used for a system that was edited.
"""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench import estimation
from fcuc_bench._util.arrays import Bools
from fcuc_bench._util.files import data_home, read_document, write_document
from fcuc_bench._util.hashing import digest
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.estimation.estimators import FALL_BACK_PREFIX, CertifiedTobit, HeadroomTobit, RocofTobit
from fcuc_bench.model import System, require_system
from fcuc_bench.model.system import hashes_at_usual_prices

ESTIMATORS = ("published", "refit", "certified", "headroom")
SHIPPED = Path(__file__).parent / "data"
# The limit on the cases that are simulated for a base fleet's certificate.
BASE_FLEET_MAX_CASES = 5_000_000
# At full load, a peaking unit's MWh costs over this many times the cheapest unit's.
_PEAKING_FACTOR = 2.0
_FORMAT = "fcuc-model", 1

Model = RocofTobit | CertifiedTobit | HeadroomTobit
_CLASSES: dict[str, type[Model]] = {"refit": RocofTobit, "certified": CertifiedTobit, "headroom": HeadroomTobit}


def load_estimator(system: System, name: str) -> Model:
    """A built-in estimator of UFLS. One that `fcuc fit` saved comes before a shipped one; with neither, it is fitted.

    Args:
        system: The island.
        name: `published`, `refit`, `certified` or `headroom`.

    Returns:
        An object whose `estimate(dispatch_mw, demand_mw=None)` gives MW for each unit's outage.
    """
    if name not in ESTIMATORS:
        raise unknown_name_error("estimator", name, ESTIMATORS)
    require_system(system)
    if name == "published":
        line = system.published_tobit
        if not line:
            raise InputError(f"{system.name} has no published coefficients. Use 'refit' or 'certified'.")
        return RocofTobit(system, line.a_hz_per_s, line.b_mw_s_per_hz)
    folder = data_home() / "models"
    file_name = model_file(system, name)
    # The first release named a model's file by the hash of its whole system, prices and all.
    first_release_paths = [folder / f"{name}-{content_hash}.json" for content_hash in hashes_at_usual_prices(system)]
    for path in (folder / file_name, *first_release_paths, SHIPPED / file_name):
        if path.is_file():
            return read_model(path, system)
    model = fit_model(system, name)
    # Saving only spares the next caller some time, so a read-only home is no reason to fail.
    with contextlib.suppress(InputError):
        save_model(name, model)
    return model


def default_estimator(system: System) -> Model:
    """Return the published line if the system has one and no stores, of which it knows nothing; else the refit."""
    return load_estimator(system, "published" if system.published_tobit and not system.active_stores else "refit")


def fit_model(system: System, name: str) -> Model:
    # The package imports each of these, and so SciPy or scikit-learn, on first use.
    if name == "headroom":
        return estimation.certify_headroom(system)
    if name == "certified":
        return estimation.certify(system)
    return estimation.fit(system).estimator


def model_file(system: System, name: str) -> str:
    """Return a model's file name. Peak demand is hashed too, as it sets the range that a model is fitted on."""
    return f"{name}-{digest([system.dynamics_hash, system.scale_mw])}.json"


def save_model(name: str, model: Model, **notes: Any) -> None:
    """Write a model to the user's data folder, where `load_estimator` finds it."""
    write_model(data_home() / "models" / model_file(model.system, name), model, **notes)


def write_model(path: Path, model: Model, **notes: Any) -> None:
    """Write a model as JSON, with `notes` as further keys."""
    field_names = [field.name for field in dataclasses.fields(model) if field.name not in ("system", "is_fall_back")]
    document = {
        "estimator": next(name for name, model_class in _CLASSES.items() if isinstance(model, model_class)),
        "system": model.system.name,
        "system_hash": model.system.content_hash,
        "dynamics_hash": model.system.dynamics_hash,
        "coefficients": {name: getattr(model, name) for name in field_names},
    }
    write_document(path, *_FORMAT, document | notes)


def read_model(path: Path, system: System) -> Model:
    """Return the model in a file, which must have been fitted to this system's dynamics."""
    document = read_document(path, *_FORMAT)
    has_same_dynamics = document.get("dynamics_hash") == system.dynamics_hash
    if not has_same_dynamics and str(document.get("system_hash")) not in hashes_at_usual_prices(system):
        raise InputError(f"{path}: this model was fitted to other parameters than those of {system.name}.")
    try:
        values = {key: _lists_to_tuples(value) for key, value in document["coefficients"].items()}
        if document["estimator"] == "headroom":
            # The file has no key for this field.
            values["is_fall_back"] = values["coverage"].startswith(FALL_BACK_PREFIX)
        return _CLASSES[document["estimator"]](system, **values)
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the model is damaged ({error}). Delete it, or run fcuc fit.") from None


def _lists_to_tuples(value: Any) -> Any:
    return tuple(map(_lists_to_tuples, value)) if isinstance(value, list) else value


class BaseFleetEstimate(NamedTuple):
    """A `headroom` estimator for a system that is too large to certify, made by leaving out its peaking units.

    It takes dispatches of the whole system, but is safe only for the outages of the units that it `covers`. It gives 0
    while a peaking unit runs, which is rare.
    """

    estimator: HeadroomTobit
    covers: Bools


def load_base_fleet_estimate(system: System) -> BaseFleetEstimate | None:
    """Return the shipped estimator of the system's base fleet, or None. Making one takes gigabytes, so none is made."""
    fleet = base_fleet(system)
    if fleet is None:
        return None
    path = SHIPPED / model_file(fleet, "headroom")
    if not path.is_file():
        return None
    model = read_model(path, fleet)
    assert isinstance(model, HeadroomTobit)
    is_base = _is_base_unit(system)

    def with_peaking_units(credits_mw: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
        """Give each peaking unit a credit of the largest loss, which leaves an estimate of 0."""
        all_credits_mw = np.full((len(credits_mw), len(is_base)), fleet.p_max_mw.max())
        all_credits_mw[:, is_base] = credits_mw
        return tuple(map(tuple, all_credits_mw.tolist()))

    estimator = dataclasses.replace(
        model, system=system, free_mw=with_peaking_units(model.free_mw), pinned_mw=with_peaking_units(model.pinned_mw)
    )
    return BaseFleetEstimate(estimator, is_base)


def base_fleet(system: System) -> System | None:
    """Return the system without its peaking units; None if that leaves all or one, or if it has stores or plants."""
    is_base = _is_base_unit(system)
    if is_base.all() or is_base.sum() < 2 or system.converters or system.has_other_events:
        return None
    return dataclasses.replace(system, units=tuple(system.units[i] for i in np.flatnonzero(is_base)))


def _is_base_unit(system: System) -> Bools:
    cost_eur_per_mwh = system.column("full_load_eur_per_mwh")
    return np.asarray(cost_eur_per_mwh <= _PEAKING_FACTOR * cost_eur_per_mwh.min())
