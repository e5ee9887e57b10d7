"""What is a MW of battery worth on La Palma? The oracle's score with batteries of several sizes.

    python -m tools.results.battery_worth [--sizes 1 2 4 6] [--hours 2] [--every 4] [--out battery-worth]

Each battery has the assumed controller of `la-palma-battery`. It prints a table, and writes a plot.
"""

import argparse
import dataclasses
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats
from fcuc_bench.io import plots
from fcuc_bench.io.writing import markdown_table

SUITES = {"la-palma": "Today's wind and solar", "la-palma-battery": "Four times as much"}


def daily_means(hours: float, every: int, power_mw: float) -> Floats:
    """Return the oracle's mean score, bound and UFLS with this battery, (suites, 3), on one test day in `every`."""
    base = fb.load_system("la-palma-battery")
    store = dataclasses.replace(base.stores[0], power_mw=power_mw, energy_mwh=power_mw * hours)
    system = dataclasses.replace(base, stores=(store,) if power_mw else ())
    means = []
    for suite in SUITES:
        days = (dataclasses.replace(day, system=system) for day in fb.load_suite(suite, "test")[::every])
        solutions = [fb.solve(day, "oracle", gap=5e-4) for day in days]
        figures = [[best.objective_eur, best.bound_eur, best.estimated_ufls_mw] for best in solutions]
        means.append(np.array(figures, float).mean(axis=0))
    return np.array(means)


def draw(sizes_mw: Floats, saved_eur: Floats, ufls_mw: Floats, hours: float, stem: Path) -> None:
    """Plot the saving, the marginal saving and the UFLS by the battery's size. The figures are (sizes, suites)."""
    with plots.style():
        figure = plots.new_figure(10, 3.2)
        total, marginal, shed = figure.subplots(1, 3)
        for k, (label, colour) in enumerate(zip(SUITES.values(), plots.PALETTE, strict=False)):
            total.plot(sizes_mw, saved_eur[:, k], "o-", color=colour, label=label)
            marginal.stairs(np.diff(saved_eur[:, k]) / np.diff(sizes_mw), sizes_mw, baseline=None, color=colour, lw=2)
            shed.plot(sizes_mw, ufls_mw[:, k], "o-", color=colour)
        for axes, title, unit in (
            (total, "Fall in the oracle's score", "EUR a day"),
            (marginal, "What one more MW saves", "EUR a day for each MW"),
            (shed, "The oracle's UFLS", "MW, over all outages and hours"),
        ):
            axes.set(title=title, xlabel=f"MW of battery, with {hours:g} h of energy", ylabel=unit, ylim=(0, None))
        total.legend(loc="lower right")
        plots.save(figure, stem)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[1, 2, 4, 6], help="MW")
    parser.add_argument("--hours", type=float, default=2.0, help="MWh for each MW")
    parser.add_argument("--every", type=int, default=4, help="take one test day in this many")
    parser.add_argument("--out", type=Path, default=Path("battery-worth"), help="the plot's name, less .png and .pdf")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    sizes_mw = np.unique([0.0, *args.sizes])
    with ProcessPoolExecutor(args.jobs) as pool:
        means = np.array(list(pool.map(partial(daily_means, args.hours, args.every), sizes_mw.tolist())))
    score_eur, bound_eur, ufls_mw = np.moveaxis(means, -1, 0)
    saved_eur = score_eur[0] - score_eur
    rows = [
        [
            label,
            f"{mw:g}",
            *(f"{eur:,.0f}" for eur in (score_eur[i, k], saved_eur[i, k], saved_eur[i, k] / (mw or 1))),
            f"{ufls_mw[i, k]:.1f}",
        ]
        for k, label in enumerate(SUITES.values())
        for i, mw in enumerate(sizes_mw)
    ]
    print(markdown_table(["Series", "MW", "Score, EUR a day", "Saved", "Saved for each MW", "UFLS MW"], rows, 1))
    print(f"No score is more than {(score_eur - bound_eur).max():.0f} EUR above its bound.")
    draw(sizes_mw, saved_eur, ufls_mw, args.hours, args.out)


if __name__ == "__main__":
    main()
