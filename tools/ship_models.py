"""Make the shipped `refit` and `certified` models, and print each estimator's accuracy.

python tools/ship_models.py
"""

import fcuc_bench as fb
from fcuc_bench.estimation import certify, fit, measure_accuracy
from fcuc_bench.estimation.accuracy import HEADER
from fcuc_bench.estimation.library import SHIPPED, Model, model_file, write_model
from fcuc_bench.scenarios.systems import ISLANDS
from fcuc_bench.tables.markup import markdown_table


def main() -> None:
    for stale in SHIPPED.glob("*.json"):
        stale.unlink()
    rows = []
    for system in map(fb.load_system, ISLANDS):
        models: dict[str, Model] = {"refit": fit(system).estimator, "certified": certify(system)}
        for name, model in models.items():
            write_model(SHIPPED / model_file(system, name), model)
        if system.published_tobit:
            models = {"published": fb.load_estimator(system, "published"), **models}
        rows += [[system.name, name, *measure_accuracy(system, model).cells()] for name, model in models.items()]
    print(markdown_table(["System", "Estimator", *HEADER], rows, text_columns=2))


if __name__ == "__main__":
    main()
