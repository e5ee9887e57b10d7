"""Make the shipped models, and print each estimator's accuracy.

python -m tools.data.ship_models [refit] [certified] [headroom] [base-fleet] [relay-steps] [--systems NAME ...]
"""

import argparse

import numpy as np

import fcuc_bench as fb
from fcuc_bench.baselines.formulations.relay_steps import steps_file, training_days, write_steps
from fcuc_bench.baselines.formulations.relay_steps_training import train_steps
from fcuc_bench.baselines.oracles.references import SHIPPED as STEPS
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.estimation import measure_accuracy
from fcuc_bench.estimation.accuracy import HEADER
from fcuc_bench.estimation.headroom import certify_within
from fcuc_bench.estimation.library import (
    ESTIMATORS,
    MOST_CASES,
    SHIPPED,
    base_fleet,
    fit_model,
    model_file,
    read_model,
    write_model,
)
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.scenarios.systems import BUILT_IN

_WITH_STEPS = "la-palma", "lanzarote-fuerteventura"
_TOO_MANY_CASES = ("lanzarote-fuerteventura",)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=(*ESTIMATORS[1:], "base-fleet", "relay-steps"))
    parser.add_argument("--systems", nargs="+", default=list(BUILT_IN))
    names, rows = (args := parser.parse_args()).models, []
    used = {model_file(fb.load_system(own), name) for own in list(BUILT_IN) for name in ESTIMATORS}
    fleets = {own: fleet for own in _TOO_MANY_CASES if (fleet := base_fleet(fb.load_system(own)))}
    used |= {model_file(fleet, "headroom") for fleet in fleets.values()}
    for stale in (path for path in SHIPPED.glob("*.json") if path.name not in used):
        stale.unlink()
    for system in map(fb.load_system, args.systems):
        references = (stored_reference(day) for day in fb.load_suite(system.name, "test"))
        schedules = [found.schedule for found in references if found and found.schedule is not None]
        for name in ESTIMATORS[not system.published_tobit :]:
            if name in names:
                write_model(SHIPPED / model_file(system, name), fit_model(system, name))
            stored = SHIPPED / model_file(system, name)
            model = fb.load_estimator(system, name) if name == "published" else read_model(stored, system)
            on_oracle = (
                f"{measure_accuracy(system, model, np.vstack(schedules)).captured_optimal:.0%}" if schedules else ""
            )
            rows.append([system.name, name, *measure_accuracy(system, model).cells(), on_oracle])
        if "base-fleet" in names and (fleet := fleets.get(system.name)):
            write_model(SHIPPED / model_file(fleet, "headroom"), certify_within(fleet, MOST_CASES, 1))
        if "relay-steps" in names and (system.name in _WITH_STEPS or system.shedding == "relays"):
            days, note = training_days(system)
            write_steps(STEPS / steps_file(days), train_steps(days[0].system, days, note), system)
    print(markdown_table(["System", "Estimator", *HEADER, "On the oracle's schedules"], rows, text_columns=2))


if __name__ == "__main__":
    main()
