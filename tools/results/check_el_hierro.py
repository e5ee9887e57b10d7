"""Set `el-hierro-hydro` beside the island's measurements: python -m tools.results.check_el_hierro ../shared/data

It schedules the real days of 2017 one after the other, and draws their events beside measured excursions.
"""

import argparse
import dataclasses
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fcuc_bench as fb
from fcuc_bench._util.files import write_atomically
from fcuc_bench.baselines.formulations.standard import add_reserve_constraints
from fcuc_bench.io import plots
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.physics.frequency import Hours, figures_by_event
from fcuc_bench.physics.outages import relay_response
from fcuc_bench.physics.relays import simulate_relays
from fcuc_bench.scenarios import import_series
from fcuc_bench.scoring.score import schedule_as_hours
from tools.results.pages import IMAGES, put_in_page

SYSTEM = fb.load_system("el-hierro-hydro")
(HYDRO,) = SYSTEM.stores
# A little under the cheapest diesel, so that water replaces diesel, and no diesel is burnt to pump.
WATER_EUR_PER_MWH = 0.9 * min(unit.full_load_eur_per_h / unit.p_max_mw for unit in SYSTEM.units)


def reserve_and_water(hour: Any) -> None:
    """Add the standard reserve constraints to an hour, and a cost for the water that is used or not pumped."""
    add_reserve_constraints(hour)
    forgone_mwh = hour.discharge_mw + HYDRO.efficiency * (HYDRO.most_charge_mw - hour.charge_mw)
    hour.pay(WATER_EUR_PER_MWH * forgone_mwh)


def chained_year(files: list[Path]) -> Hours:
    """Schedule the measured days in order, each from the state that the last one left, and return all their hours."""
    with tempfile.TemporaryDirectory() as home:
        os.environ["FCUC_HOME"] = home
        import_series("measured", SYSTEM.name, list(files))
        days = fb.load_suite("measured")
    state: dict[str, Any] = {}
    parts = []
    for measured_day in days:
        day = dataclasses.replace(measured_day, **state, final_level_mwh=np.zeros(1))
        schedule_mw = fb.solve(day, fb.formulation(reserve_and_water), gap=0.02, time_limit=0.6).schedule
        state = fb.score(day, schedule_mw).next_state
        parts.append(schedule_as_hours(day, np.asarray(schedule_mw)))
    return Hours._make(map(np.concatenate, zip(*parts, strict=True)))


def shares(demand: Any, diesel: Any, wind: Any, hydro: Any) -> list[str]:
    """Return the six percentages of the table, from series in MW. `hydro` is negative while it pumps."""
    pumped = -hydro.clip(max=0).sum()
    generated = hydro.clip(0).sum()
    of_demand = (part / demand.sum() for part in (diesel.sum(), wind.sum(), pumped, generated))
    return [f"{100 * share:.0f} %" for share in (*of_demand, generated / pumped, np.mean(diesel < 0.05))]


def table(measured: pd.DataFrame, year: Hours) -> str:
    """Return a Markdown table of the measured shares of energy beside those of our schedules."""
    demand_mw = year.series_mw[:, 0]
    diesel_mw = year.dispatch_mw[:, SYSTEM.unit_columns].sum(axis=1)
    ours = shares(demand_mw, diesel_mw, demand_mw - year.dispatch_mw.sum(axis=1), year.dispatch_mw[:, -1])
    theirs = shares(*measured[["demand", "diesel", "wind", "hydro"]].dropna().to_numpy().T)
    names = [f"{name}, over demand" for name in ("Diesel", "Wind used", "Pumping", "Hydro generation")]
    names += ["Hydro generation, over pumping", "Time with no diesel"]
    return markdown_table(
        ["2017", "Measured", f"Ours, {len(demand_mw) // 24} days"],
        list(map(list, zip(names, theirs, ours, strict=True))),
    )


def draw(excursions: pd.DataFrame, year: Hours) -> None:
    """Plot the measured excursions beside the median and the worst event of each kind, with each extreme at 0 s."""
    events = simulate_relays(SYSTEM, *year)
    loss_mw = figures_by_event(SYSTEM, year).loss_mw
    names = np.array(SYSTEM.events.names)
    count = len(SYSTEM.units)
    kinds = np.where(np.arange(len(names)) < count, "A diesel", names)
    figure = plots.new_figure(9, 3.4)
    panels = dict(zip((-1, 1), figure.subplots(1, 2), strict=True))
    for _, trace in excursions.groupby("event_utc"):
        extreme = trace.iloc[int((trace["frequency_hz"] - 50).abs().argmax())]
        panels[1 if extreme["frequency_hz"] > 50 else -1].plot(
            trace["t_s"] - extreme["t_s"], trace["frequency_hz"], color="0.7", lw=1
        )
    for sign, axes in panels.items():
        deviation_hz = sign * ((events.highest_hz if sign > 0 else events.lowest_hz) - 50)
        axes.plot([], [], color="0.7", lw=1, label="Measured")
        for kind, colour in zip(dict.fromkeys(kinds), plots.PALETTE, strict=False):
            cases = np.argwhere((sign * loss_mw < -0.05) & (kinds == kind) & ~events.blackout)
            cases = cases[np.argsort(deviation_hz[tuple(cases.T)])]
            if not len(cases):
                continue
            for (t, event), line in zip(cases[[len(cases) // 2, -1]], ("--", "-"), strict=True):
                response = relay_response(SYSTEM, year.take([t]))
                trace_hz = response.frequency_hz[event]
                label = f"{kind}, {'worst' if line == '-' else 'median'}"
                axes.plot(
                    response.time_s - response.time_s[(sign * trace_hz).argmax()],
                    trace_hz,
                    line,
                    color=colour,
                    label=label,
                )
        axes.set(xlabel="Seconds from the extreme", ylabel="Hz", xlim=(-30, 50), title="Rises" if sign > 0 else "Dips")
        axes.legend(fontsize=7, loc="upper right" if sign > 0 else "lower right")
    print(f"{SYSTEM.events.total(events.blackout):.0f} of the year's events would black the island out.")
    write_atomically(IMAGES / "el-hierro-events.png", plots.encode(figure, "png", 110))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    files = sorted((data / "el-hierro").glob("*.csv"))
    year = chained_year(files)
    text = table(pd.concat(map(pd.read_csv, files)), year)
    print(text)
    put_in_page("el-hierro-2017", text + "\n")
    with plots.style():
        draw(pd.read_csv(data / "el-hierro-frequency" / "excursions.csv"), year)


if __name__ == "__main__":
    main()
