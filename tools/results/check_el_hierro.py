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
from fcuc_bench.physics.frequency import Hours, figures_of
from fcuc_bench.physics.outages import relay_response
from fcuc_bench.physics.relays import whole_events
from fcuc_bench.scenarios import import_series
from fcuc_bench.scoring.score import hours_of
from tools.results.make_leaderboards import RESULTS, put_in_page

SYSTEM = fb.load_system("el-hierro-hydro")
(HYDRO,) = SYSTEM.stores
# A little under the cheapest diesel, so that water replaces diesel, and no diesel is burnt to pump.
WATER_EUR_PER_MWH = 0.9 * min(unit.full_load_eur_per_h / unit.p_max_mw for unit in SYSTEM.units)


def reserve_and_water(hour: Any) -> None:
    add_reserve_constraints(hour)
    forgone_mwh = hour.discharge_mw + HYDRO.efficiency * (HYDRO.most_charge_mw - hour.charge_mw)
    hour.pay(WATER_EUR_PER_MWH * forgone_mwh)


def chained_year(files: list[Path]) -> Hours:
    with tempfile.TemporaryDirectory() as home:
        os.environ["FCUC_HOME"] = home
        import_series("measured", SYSTEM.name, list(files))
        days = fb.load_suite("measured")
    state: dict[str, Any] = {}
    parts = []
    for plain in days:
        day = dataclasses.replace(plain, **state, final_level_mwh=np.zeros(1))
        schedule_mw = fb.solve(day, fb.formulation(reserve_and_water), gap=0.02, time_limit=0.6).schedule
        state = fb.score(day, schedule_mw).next_state
        parts.append(hours_of(day, np.asarray(schedule_mw)))
    return Hours._make(map(np.concatenate, zip(*parts, strict=True)))


def shares(demand: Any, diesel: Any, wind: Any, hydro: Any) -> list[str]:
    pumped, given = -hydro.clip(max=0).sum(), hydro.clip(0).sum()
    of_demand = (part / demand.sum() for part in (diesel.sum(), wind.sum(), pumped, given))
    return [f"{100 * share:.0f} %" for share in (*of_demand, given / pumped, np.mean(diesel < 0.05))]


def table(measured: pd.DataFrame, year: Hours) -> str:
    demand_mw, diesel_mw = year.series_mw[:, 0], year.dispatch_mw[:, SYSTEM.unit_columns].sum(axis=1)
    ours = shares(demand_mw, diesel_mw, demand_mw - year.dispatch_mw.sum(axis=1), year.dispatch_mw[:, -1])
    theirs = shares(*measured[["demand", "diesel", "wind", "hydro"]].dropna().to_numpy().T)
    names = [f"{name}, over demand" for name in ("Diesel", "Wind used", "Pumping", "Hydro generation")]
    names += ["Hydro generation, over pumping", "Time with no diesel"]
    return markdown_table(
        ["2017", "Measured", f"Ours, {len(demand_mw) // 24} days"],
        list(map(list, zip(names, theirs, ours, strict=True))),
    )


def draw(excursions: pd.DataFrame, year: Hours) -> None:
    """For each kind of event, its median hour and its worst. Every trace has its extreme at 0 s."""
    events, loss_mw = whole_events(SYSTEM, *year), figures_of(SYSTEM, year).loss_mw
    names, count = np.array(SYSTEM.events.names), len(SYSTEM.units)
    kinds = np.where(np.arange(len(names)) < count, "A diesel", names)
    figure = plots.new_figure(9, 3.4)
    panels = dict(zip((-1, 1), figure.subplots(1, 2), strict=True))
    for _, own in excursions.groupby("event_utc"):
        far = own.iloc[int((own["frequency_hz"] - 50).abs().argmax())]
        panels[1 if far["frequency_hz"] > 50 else -1].plot(
            own["t_s"] - far["t_s"], own["frequency_hz"], color="0.7", lw=1
        )
    for sign, axes in panels.items():
        far_hz = sign * ((events.highest_hz if sign > 0 else events.lowest_hz) - 50)
        axes.plot([], [], color="0.7", lw=1, label="Measured")
        for kind, colour in zip(dict.fromkeys(kinds), plots.PALETTE, strict=False):
            found = np.argwhere((sign * loss_mw < -0.05) & (kinds == kind) & ~events.blackout)
            found = found[np.argsort(far_hz[tuple(found.T)])]
            for (t, event), line in zip(found[[len(found) // 2, -1]], ("--", "-"), strict=True) if len(found) else ():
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
    write_atomically(RESULTS.parent / "images" / "el-hierro-events.png", plots.encode(figure, "png", 110))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    year = chained_year(files := sorted((data / "el-hierro").glob("*.csv")))
    print(text := table(pd.concat(map(pd.read_csv, files)), year))
    put_in_page("el-hierro-2017", text + "\n")
    with plots.style():
        draw(pd.read_csv(data / "el-hierro-frequency" / "excursions.csv"), year)


if __name__ == "__main__":
    main()
