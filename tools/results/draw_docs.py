"""Draw the README's picture, and those of the search and the layers, in docs/images.

python -m tools.results.draw_docs
"""

import argparse
import importlib
import re
import tomllib

import numpy as np
from matplotlib.figure import Figure

import fcuc_bench as fb
from fcuc_bench._util.files import write_atomically
from fcuc_bench.baselines.catalogue import entry_of
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import problem_of
from fcuc_bench.baselines.solver.search.commitments import bound_and_regrets, price_all
from fcuc_bench.io import plots
from fcuc_bench.model.commitments import all_class_counts, commitments_from_counts
from fcuc_bench.studies.report.figures import event_figure
from tools.results.pages import DOCS, IMAGES

# The hour of La Palma that the README shows.
_DISPATCH_MW = [0, 2.35, 2.35, 0, 3.3, 4.0, 8.2, 6.63, 0, 0, 0]
_DEMAND_MW = 32.0
_LOST_UNIT = "G7"


def draw_problem() -> Figure:
    """Draw the frequency after an outage, in an hour whose other units have ample spare capacity."""
    system = fb.load_system("la-palma")
    day = fb.Scenario("README", system, [_DEMAND_MW])
    lost = system.unit_names.index(_LOST_UNIT)
    survives = [output_mw > 0 and i != lost for i, output_mw in enumerate(_DISPATCH_MW)]
    spare_mw = (system.p_max_mw - _DISPATCH_MW) @ survives
    title = f"La Palma loses a generator of {_DISPATCH_MW[lost]} MW, with {spare_mw:.0f} MW to spare on the others"
    return event_figure(day, np.array([_DISPATCH_MW]), 0, lost, title)


def draw_search() -> Figure:
    """Draw what becomes of each hour's commitments when `standard` is solved.

    A commitment's regret is what choosing it adds to the lower bound. It is ruled out if the bound plus its regret is
    above the cost of the best schedule.
    """
    day = fb.load_scenario("la-palma/day-200")
    settings = Settings()
    problem = problem_of(entry_of("standard"), day, settings)
    feasible = price_all(day, problem.classes, problem.least_cost_eur)
    best = fb.solve(day, "standard")
    bound_eur, regret_eur, _ = bound_and_regrets(day, problem.classes, feasible, settings.start_budget())
    is_left = bound_eur + regret_eur <= (best.objective_eur or 0) + 0.01

    p_max_mw = day.system.p_max_mw
    all_mw = commitments_from_counts(problem.classes, all_class_counts(problem.classes)) @ p_max_mw
    feasible_mw = feasible.online @ p_max_mw
    best_mw = (np.asarray(best.schedule) > 0) @ p_max_mw
    hours = np.arange(day.hours) + 1
    count = day.hours * len(all_mw)

    figure = plots.new_figure(8, 4)
    axes = figure.subplots()
    for hour, capacity_mw, label, colour in (
        (*np.meshgrid(hours, all_mw), f"{count - len(is_left):,} cannot serve the hour", "0.88"),
        (feasible.hour[~is_left] + 1, feasible_mw[~is_left], f"{(~is_left).sum():,} are ruled out", plots.SKY),
    ):
        axes.scatter(hour, capacity_mw, 130, marker="_", linewidths=0.8, label=label, color=colour)
    label = f"{is_left.sum()} are left"
    axes.plot(feasible.hour[is_left] + 1, feasible_mw[is_left], "o", color=plots.VERMILION, label=label)
    axes.plot(hours, best_mw, color=plots.BLACK, label="The best path")
    axes.set(xlabel="Hour", ylabel="A commitment's capacity (MW)", title=f"The {count:,} choices of {day.name}")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def draw_layers() -> Figure:
    """Draw the package's layers in the order that `make lint` checks, with the first line of each docstring."""
    project = tomllib.loads((DOCS.parent / "pyproject.toml").read_text(encoding="utf-8"))
    layers = [re.split(" [|:] ", layer) for layer in project["tool"]["importlinter"]["contracts"][0]["layers"]]
    # Heights are in lines of text.
    spacing = 0.3
    height = sum(len(names) + spacing for names in layers)
    figure = plots.new_figure(8.8, 0.27 * height)
    axes = figure.subplots()
    top = 0.0
    for names in layers:
        axes.barh(top, 1, len(names) + 0.05, align="edge", color=plots.SKY, alpha=0.25)
        for line, name in enumerate(names):
            module = importlib.import_module(f"fcuc_bench.{name}")
            summary = (module.__doc__ or "").splitlines()[0].replace("`", "")
            suffix = "/" if hasattr(module, "__path__") else ".py"
            axes.text(0.008, top + line + 0.55, name + suffix, va="center", weight="bold")
            axes.text(0.17, top + line + 0.55, summary, va="center", size=8.5)
        top += len(names) + spacing
    axes.annotate("", (-0.012, height), (-0.012, 0), arrowprops={"arrowstyle": "->"})
    axes.text(-0.03, height / 2, "Imports go down", rotation=90, ha="center", va="center")
    axes.set(xlim=(-0.04, 1), ylim=(height, 0))
    axes.set_axis_off()
    return figure


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with plots.style():
        for name, draw in (("problem", draw_problem), ("search", draw_search), ("layers", draw_layers)):
            write_atomically(IMAGES / f"{name}.png", plots.encode(draw(), "png", 120))


if __name__ == "__main__":
    main()
