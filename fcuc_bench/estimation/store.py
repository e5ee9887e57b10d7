"""Estimators by name. A stored model is filed under its system's content hash, so none can go stale."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.estimation.estimators import CertifiedTobit, RocofTobit
from fcuc_bench.storage import home, read_document, write_document
from fcuc_bench.system import System, require_system

ESTIMATORS = ("published", "refit", "certified")
SHIPPED = Path(__file__).parent / "data"
_FORMAT = "fcuc-model", 1

Model = RocofTobit | CertifiedTobit


def load_estimator(system: System, name: str) -> Model:
    """`published`, `refit` or `certified`.

    A model that `fcuc fit` saved comes before a shipped one. With neither, it is fitted now and saved.
    """
    if name not in ESTIMATORS:
        raise unknown_name("estimator", name, ESTIMATORS)
    require_system(system)
    if name == "published":
        if not (line := system.published_tobit):
            raise InputError(f"{system.name} has no published coefficients. Use 'refit' or 'certified'.")
        return RocofTobit(system, line.a_hz_per_s, line.b_mw_s_per_hz)
    for folder in (home() / "models", SHIPPED):
        if (path := folder / model_file(system, name)).is_file():
            return read_model(path, system)
    model = _fit(system, name)
    # Saving only spares the next caller some time, so a read-only home is no reason to fail.
    with contextlib.suppress(InputError):
        keep_model(name, model)
    return model


def keep_model(name: str, model: Model, **notes: Any) -> None:
    write_model(home() / "models" / model_file(model.system, name), model, **notes)


def default_estimator(system: System) -> Model:
    """The published line where the system has one, else our refit."""
    return load_estimator(system, "published" if system.published_tobit else "refit")


def model_file(system: System, name: str) -> str:
    return f"{name}-{system.content_hash}.json"


def coefficients(model: Model) -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)[1:]}


def write_model(path: Path, model: Model, **notes: Any) -> None:
    system, kind = model.system, "refit" if isinstance(model, RocofTobit) else "certified"
    body = {"estimator": kind, "system": system.name, "system_hash": system.content_hash}
    write_document(path, *_FORMAT, {**body, "coefficients": coefficients(model), **notes})


def read_model(path: Path, system: System) -> Model:
    document = read_document(path, *_FORMAT)
    if document.get("system_hash") != system.content_hash:
        raise InputError(f"{path}: this model was fitted to other parameters than those of {system.name}.")
    try:
        values: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value for key, value in document["coefficients"].items()
        }
        return RocofTobit(system, **values) if document["estimator"] == "refit" else CertifiedTobit(system, **values)
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{path}: the model is damaged ({error}). Delete it, or run fcuc fit.") from None


def _fit(system: System, name: str) -> Model:
    if name == "certified":
        from fcuc_bench.estimation.certificate import certify

        return certify(system)
    from fcuc_bench.estimation.pipeline import fit

    return fit(system).estimator
