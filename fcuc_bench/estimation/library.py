"""Estimators by name. A stored model is filed under a hash of its system's dynamics, so none can go stale."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.estimation.estimators import CertifiedTobit, HeadroomTobit, RocofTobit
from fcuc_bench.support.files import home, read_document, write_document
from fcuc_bench.support.hashing import digest
from fcuc_bench.system import System, require_system
from fcuc_bench.system.variants import hashes_at_usual_prices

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
