"""What are a wind farm's response, a grid-forming battery and a condenser each worth on La Palma?

    python -m tools.results.plants_worth [--every 4] [--time-limit 10]

It takes all three out of `la-palma-renewable`, puts one back at a time, and lets the oracle plan under the relays.
"""

import argparse
from dataclasses import replace

import numpy as np

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import write_atomically
from fcuc_bench.io import plots
from fcuc_bench.io.writing import markdown_table
from tools.results.pages import IMAGES, put_in_page

SUITE = "la-palma-renewable"


def variants() -> dict[str, fb.System]:
    """Return the system with none of the three, and with each one alone, by its label in the table."""
    whole = fb.load_system(SUITE)
    (battery,) = whole.stores
    farm, _ = whole.plants
    quiet = tuple(replace(plant, droop_pu=None, raises_output=False) for plant in whole.plants)
    bare = replace(whole, stores=(), plants=quiet)
    # It has the battery's inertia, and trips as often.
    condenser = replace(battery, name="Condenser", power_mw=0, energy_mwh=0, shifts_energy=False)
    return {
        "None of them": bare,
        "The wind farms respond": replace(bare, plants=(farm, quiet[1])),
        "A grid-forming battery": replace(bare, stores=(battery,)),
        "A condenser": replace(bare, stores=(condenser,)),
    }


def daily_means(system: fb.System, every: int, time_limit_s: float) -> Floats:
    """Return the oracle's mean score, cost of operation and MW shed, on one test day in `every`."""
    days = fb.load_suite(SUITE, "test", system=system)[::every]
    scores = [fb.score(day, fb.solve(day, "oracle", time_limit=time_limit_s).schedule) for day in days]
    figures = [[score.total_cost_eur, score.operation_cost_eur, score.relay_shed_mw] for score in scores]
    return np.asarray(np.mean(figures, axis=0))


def draw(names: list[str], saved: Floats) -> None:
    """Plot the score and the shed load that each variant saves. `saved` has the columns of `daily_means`."""
    with plots.style():
        figure = plots.new_figure(8, 2.3)
        panels = figure.subplots(1, 2, sharey=True)
        for axes, values, label in zip(
            panels, saved.T[::2], ("Score saved, EUR a day", "Customers' MW saved a day"), strict=True
        ):
            axes.bar_label(axes.barh(names, values, color=plots.BLUE), fmt="{:,.0f}", padding=3)
            axes.set(xlabel=label)
            axes.margins(x=0.18)
        panels[0].invert_yaxis()
        write_atomically(IMAGES / "plants-worth.png", plots.encode(figure, "png", 110))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=4, help="take one test day in this many")
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each day")
    args = parser.parse_args()
    systems = variants()
    means = np.array([daily_means(system, args.every, args.time_limit) for system in systems.values()])
    rows = [[name, *(f"{value:,.0f}" for value in figures)] for name, figures in zip(systems, means, strict=True)]
    table = markdown_table(["With", "Score EUR", "Operation EUR", "Customers' MW lost"], rows)
    print(table)
    put_in_page("plants-worth", table + "\n")
    draw(list(systems)[1:], means[0] - means[1:])


if __name__ == "__main__":
    main()
