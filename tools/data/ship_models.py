"""Fit the models that the package ships, and print each estimator's accuracy.

    python -m tools.data.ship_models [refit] [certified] [headroom] [base-fleet] [relay-steps] [--systems NAME ...]

The first three are estimators of UFLS. `base-fleet` is the headroom estimator of a reduced fleet, for a system that has
too many commitments to certify. `relay-steps` is the learned model of the method of that name.
"""

import argparse
from collections.abc import Collection

import numpy as np

import fcuc_bench as fb
from fcuc_bench.baselines.formulations.relay_steps import steps_file, training_days, write_steps
from fcuc_bench.baselines.formulations.relay_steps_training import train_steps
from fcuc_bench.baselines.oracles import references
from fcuc_bench.estimation import measure_accuracy
from fcuc_bench.estimation.accuracy import HEADER
from fcuc_bench.estimation.headroom import certify_within
from fcuc_bench.estimation.library import (
    BASE_FLEET_MAX_CASES,
    ESTIMATORS,
    SHIPPED,
    base_fleet,
    fit_model,
    model_file,
    read_model,
    write_model,
)
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.scenarios.systems import BUILT_IN

# Systems whose shedding rule is the relays have steps too.
_WITH_RELAY_STEPS = ("la-palma", "lanzarote-fuerteventura")
_WITH_BASE_FLEET = ("lanzarote-fuerteventura",)


def delete_unused_models(base_fleets: dict[str, fb.System]) -> None:
    """Delete the shipped estimators that belong to no built-in system and to none of these fleets."""
    used = {model_file(fb.load_system(system_name), name) for system_name in BUILT_IN for name in ESTIMATORS}
    used |= {model_file(fleet, "headroom") for fleet in base_fleets.values()}
    for path in SHIPPED.glob("*.json"):
        if path.name not in used:
            path.unlink()


def fit_and_measure(system: fb.System, names_to_fit: Collection[str]) -> list[list[str]]:
    """Fit and store the named estimators of a system, and return a row on the accuracy of each one that it has."""
    solutions = [references.stored_reference(day) for day in fb.load_suite(system.name, "test")]
    schedules = [solution.schedule for solution in solutions if solution and solution.schedule is not None]
    rows = []
    for name in ESTIMATORS:
        if name == "published" and not system.published_tobit:
            continue
        path = SHIPPED / model_file(system, name)
        if name in names_to_fit:
            write_model(path, fit_model(system, name))
        model = fb.load_estimator(system, name) if name == "published" else read_model(path, system)
        captured_on_oracle = ""
        if schedules:
            captured_on_oracle = f"{measure_accuracy(system, model, np.vstack(schedules)).captured_optimal:.0%}"
        rows.append([system.name, name, *measure_accuracy(system, model).cells(), captured_on_oracle])
    return rows


def main() -> None:
    fitted_estimators = [name for name in ESTIMATORS if name != "published"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=(*fitted_estimators, "base-fleet", "relay-steps"))
    parser.add_argument("--systems", nargs="+", default=list(BUILT_IN))
    args = parser.parse_args()
    base_fleets = {}
    for name in _WITH_BASE_FLEET:
        if fleet := base_fleet(fb.load_system(name)):
            base_fleets[name] = fleet
    delete_unused_models(base_fleets)
    rows = []
    for system in map(fb.load_system, args.systems):
        rows += fit_and_measure(system, args.models)
        if "base-fleet" in args.models and system.name in base_fleets:
            fleet = base_fleets[system.name]
            write_model(SHIPPED / model_file(fleet, "headroom"), certify_within(fleet, BASE_FLEET_MAX_CASES, 1))
        if "relay-steps" in args.models and (system.name in _WITH_RELAY_STEPS or system.shedding == "relays"):
            days, note = training_days(system)
            write_steps(
                references.SHIPPED_DATA_FOLDER / steps_file(days), train_steps(days[0].system, days, note), system
            )
    print(markdown_table(["System", "Estimator", *HEADER, "On the oracle's schedules"], rows, text_columns=2))


if __name__ == "__main__":
    main()
