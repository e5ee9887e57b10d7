"""Draw the README's picture, and those of the search and the layers, in docs/images.

python -m tools.results.draw_docs
"""

import importlib
import re
import tomllib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fcuc_bench as fb
from fcuc_bench._util.files import write_atomically
from fcuc_bench.baselines.catalogue import entry_of
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import problem_of
from fcuc_bench.baselines.solver.search.commitments import price_all, relax
from fcuc_bench.io import plots
from fcuc_bench.model.commitments import all_counts, first_in_order
from fcuc_bench.studies.report.figures import event_figure

ROOT = Path(__file__).resolve().parents[2]
_DISPATCH_MW, _LOST = [0, 2.35, 2.35, 0, 3.3, 4.0, 8.2, 6.63, 0, 0, 0], "G7"
_DEMAND_MW = 32.0


def problem() -> Figure:
    system = fb.load_system("la-palma")
    day, lost = fb.Scenario("README", system, [_DEMAND_MW]), system.unit_names.index(_LOST)
    spare_mw = (system.p_max_mw - _DISPATCH_MW) @ [mw > 0 and i != lost for i, mw in enumerate(_DISPATCH_MW)]
    title = f"La Palma loses a generator of {_DISPATCH_MW[lost]} MW, with {spare_mw:.0f} MW to spare on the others"
    return event_figure(day, np.array([_DISPATCH_MW]), 0, lost, title)


def search() -> Figure:
    """What becomes of every commitment when `standard` is solved."""
    day, settings = fb.load_scenario("la-palma/day-200"), Settings()
    own = problem_of(entry_of("standard"), day, settings)
    listed, best = price_all(day, own.classes, own.least_cost_eur), fb.solve(day, "standard")
    bound_eur, regret_eur, _ = relax(day, own.classes, listed, settings.start_budget())
    left, p_max_mw = bound_eur + regret_eur <= (best.objective_eur or 0) + 0.01, day.system.p_max_mw
    every_mw = first_in_order(own.classes, all_counts(own.classes)) @ p_max_mw
    figure, count = plots.new_figure(8, 4), day.hours * len(every_mw)
    axes = figure.subplots()
    for hour, online_mw, label, colour in (
        (*np.meshgrid(range(day.hours), every_mw), f"{count - len(left):,} cannot serve the hour", "0.88"),
        (listed.hour[~left], listed.online[~left] @ p_max_mw, f"{(~left).sum():,} are ruled out", plots.SKY),
    ):
        axes.scatter(hour + 1, online_mw, 130, marker="_", linewidths=0.8, label=label, color=colour)
    axes.plot(
        listed.hour[left] + 1,
        listed.online[left] @ p_max_mw,
        "o",
        color=plots.VERMILION,
        label=f"{left.sum()} are left",
    )
    axes.plot(
        np.arange(day.hours) + 1, (np.asarray(best.schedule) > 0) @ p_max_mw, color=plots.BLACK, label="The best path"
    )
    axes.set(xlabel="Hour", ylabel="A commitment's capacity (MW)", title=f"The {count:,} choices of {day.name}")
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def layers() -> Figure:
    """The order is the one that `make lint` checks, and each job is the first line of that layer's docstring."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    rows = [re.split(" [|:] ", layer) for layer in project["tool"]["importlinter"]["contracts"][0]["layers"]]
    height = sum(len(row) + 0.3 for row in rows)
    figure = plots.new_figure(8.8, 0.27 * height)
    axes, top = figure.subplots(), 0.0
    for row in rows:
        axes.barh(top, 1, len(row) + 0.05, align="edge", color=plots.SKY, alpha=0.25)
        for k, name in enumerate(row):
            module = importlib.import_module(f"fcuc_bench.{name}")
            job = (module.__doc__ or "").splitlines()[0].replace("`", "")
            suffix = "/" if hasattr(module, "__path__") else ".py"
            axes.text(0.008, top + k + 0.55, name + suffix, va="center", weight="bold")
            axes.text(0.17, top + k + 0.55, job, va="center", size=8.5)
        top += len(row) + 0.3
    axes.annotate("", (-0.012, height), (-0.012, 0), arrowprops={"arrowstyle": "->"})
    axes.text(-0.03, height / 2, "Imports go down", rotation=90, ha="center", va="center")
    axes.set(xlim=(-0.04, 1), ylim=(height, 0))
    axes.set_axis_off()
    return figure


if __name__ == "__main__":
    with plots.style():
        for draw in (problem, search, layers):
            write_atomically(ROOT / "docs" / "images" / f"{draw.__name__}.png", plots.encode(draw(), "png", 120))
