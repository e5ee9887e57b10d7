"""Write the paper's study as one Markdown page, with the paper's published numbers beside ours.

Each `Section` redoes one of the paper's tables or figures from a `Study`, and is also written to files of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import fcuc_bench as fb
from fcuc_bench._util.files import check_writable, write_atomically
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.estimation.pipeline import clustering_figure, tobit_figure
from fcuc_bench.io import plots
from fcuc_bench.io.writing import csv_text, escape_markdown, markdown_table
from fcuc_bench.physics.relays import simulate_relays
from fcuc_bench.scoring.score import schedule_as_hours
from fcuc_bench.studies.paper.claims import claims
from fcuc_bench.studies.paper.study import (
    CASES,
    CORRECTIVE_CASES,
    PRICES_EUR_PER_MW,
    SAMPLE_DAY,
    SAMPLE_HOUR,
    Study,
    on_variant,
    run_study,
    sensitivities,
)

# The paper's table 3: operation cost, UFLS cost, estimated UFLS and simulated UFLS.
_PUBLISHED_TABLE_3 = {
    "Case I": ("70,207.20", "-", "-", "-"),
    "Case II": ("68,951.70", "0", "106.09", "118.87"),
    "Case III": ("69,778.30", "738.60", "32.35", "42.09"),
}


_INTRODUCTION = """# The paper's study, redone

Sarvarizadeh, Sigrist, Rouco, Rajabdorri and Lobato, "A Corrective Frequency-Constrained Unit Commitment with
Data-driven Estimation of Optimal UFLS in Island Power Systems". The days are the authors' published data, and
the cases use their published line. Numbers marked "paper" are theirs; all others come from this run. The
paper's simulator settings are not published, and our simulated UFLS differs from theirs.
"""


class Section(NamedTuple):
    """A table, perhaps with a figure. `name` is the stem of its files, and a `headline` is also printed."""

    name: str
    title: str
    header: Sequence[str]
    rows: list[list[str]]
    figure: Callable[[Study], Figure] | None = None
    text_columns: int = 1
    headline: bool = False


def variant_note(variant: fb.System) -> str:
    """Return the sentence that says that our figures are not for La Palma."""
    line = "" if variant.published_tobit else " It has no published line, so the paper's is used."
    return (
        f"Our figures are for the system '{variant.name}' ({variant.content_hash}), and the paper's for La Palma.{line}"
    )


def write_study(folder: Path, progress: Progress = ignore_progress, variant: fb.System | None = None) -> list[Section]:
    """Run the study, write its page, tables, figures and schedules to `folder`, and return its sections."""
    day = on_variant(fb.load_scenario(SAMPLE_DAY), variant)
    check_writable(folder)
    study = run_study(progress, variant)
    sections = _sections(study)
    page = [_INTRODUCTION]
    if variant:
        page.append(f"**{escape_markdown(variant_note(variant))}**\n")
    for section in sections:
        write_atomically(folder / f"{section.name}.csv", csv_text(section.header, section.rows))
        page.append(f"## {section.title}\n")
        if section.figure:
            with plots.style():
                plots.save(section.figure(study), folder / section.name)
            page.append(f"![{section.name}]({section.name}.png)\n")
        page.append(markdown_table(section.header, section.rows, section.text_columns))
    for case, result in study.sample.items():
        fb.write_schedule(folder / f"{case.lower().replace(' ', '-')}.csv", day.system, result.schedule_mw)
    write_atomically(folder / "paper.md", "\n".join(page))
    return sections


def _sections(study: Study) -> list[Section]:
    """Return the sections in the page's order: the headlines first, and then as in the paper."""
    makers = [_cases_section, _claims_section, _sensitivity_section, _relays_section, _units_section]
    makers += [_clusters_section, _tobit_section, _commitments_section, _sample_hour_section]
    makers += [_daily_costs_section, _sweep_section, _frequency_section]
    return [make(study) for make in makers]


def _cases_section(study: Study) -> Section:
    """Tabulate each case's costs and UFLS on the sample day, as the paper has them and as we find them."""
    rows = []
    for case, result in study.sample.items():
        operation_eur = result.score.operation_cost_eur
        solution = result.solution
        ufls_eur = (solution.objective_eur or 0) - operation_eur
        ours = operation_eur, ufls_eur, solution.estimated_ufls_mw, result.score.simulated_ufls_mw
        pairs = zip(_PUBLISHED_TABLE_3[case], ours, strict=True)
        rows.append([case, *(f"{theirs} / {value:z,.2f}" for theirs, value in pairs)])
    header = ("Paper / ours", "Operation EUR", "Planned UFLS cost EUR", "Estimated UFLS MW", "Simulated UFLS MW")
    return Section("table-3", f"Table 3: the three cases on {SAMPLE_DAY}", header, rows, headline=True)


def _claims_section(study: Study) -> Section:
    rows = [[claim, "yes" if holds else "no", evidence] for claim, holds, evidence in claims(study)]
    return Section("claims", "The paper's claims", ("Claim", "Holds", "Here"), rows, text_columns=3, headline=True)


def _sensitivity_section(study: Study) -> Section:
    """Tabulate the sample day's simulated UFLS under other assumptions."""
    rows = [["The paper's simulator", *(_PUBLISHED_TABLE_3[case][3] for case in CORRECTIVE_CASES), "-"]]
    rows += [
        [assumption, *(f"{mw:.1f}" for mw in ufls_mw), f"{overshoot_mw:z.2f}"]
        for assumption, ufls_mw, overshoot_mw in sensitivities(study)
    ]
    header = "Rule", *(f"{case} MW" for case in CORRECTIVE_CASES), "Worst overshoot MW"
    title = "Simulated UFLS under other rules, and the published line's worst overshoot under each"
    return Section("sensitivity", title, header, rows, headline=True)


def _relays_section(study: Study) -> Section:
    """Tabulate what the relays shed in each case. The paper states no protection, so ours is varied."""
    system = study.sample["Case I"].scenario.system
    rows = []
    variants: dict[str, dict[str, Any]] = {"As we assume": {}}
    variants |= {
        f"Generators trip at {hz:g} Hz": {"protection": replace(system.protection, over_hz=hz)} for hz in (51.5, 53, 55)
    }
    variants |= {"Load damping of 1": {"damping_pu": 1.0}}
    for name, changes in variants.items():
        variant = replace(system, **changes)
        cells = []
        for results in study.days.values():
            events = [
                simulate_relays(variant, *schedule_as_hours(result.scenario, result.schedule_mw)) for result in results
            ]
            lost_mw = np.mean([day.shed_mw.sum() for day in events])
            cells.append(f"{lost_mw:.0f} / {sum(day.blackout.sum() for day in events)}")
        rows.append([name, *cells])
    title = "Under the relays, on all the days: customers' MW lost a day / blackouts in all"
    return Section("relays", title, ("Protection and load", *study.days), rows, headline=True)


def _units_section(study: Study) -> Section:
    """Tabulate the units' limits and dynamics."""
    fields = "p_max_mw", "p_min_mw", "rating_mva", "inertia_s", "gain_pu"
    rows = [
        [unit.name, *(f"{getattr(unit, field):g}" for field in fields)] for unit in study.fit.estimator.system.units
    ]
    title = "Table 2: the units (the paper rounds H and K to two decimals; its table 1 is a literature review)"
    return Section("table-2", title, ("Unit", "Pmax MW", "Pmin MW", "Rating MVA", "H s", "K pu"), rows)


def _clusters_section(study: Study) -> Section:
    """Compare the numbers of operating points and clusters in the fit."""
    rows = [
        ["Operating points", "133,717", f"{study.fit.cheap_points:,}"],
        ["Clusters", "273", str(study.fit.clusters.count)],
    ]
    title = "Figure 1: clustering error (the paper gives neither its grid's step nor its cut for cheap points)"
    return Section("figure-1", title, ("Count", "Paper", "Ours"), rows, lambda study: clustering_figure(study.fit))


def _tobit_section(study: Study) -> Section:
    """Compare the coefficients of the paper's line with those of our fit."""
    line = study.fit.estimator
    rows = [["a, Hz/s", "1.66", f"{line.a_hz_per_s:.3f}"], ["b, MW s/Hz", "3.246", f"{line.b_mw_s_per_hz:.3f}"]]
    return Section(
        "figure-2",
        "Figure 2: the Tobit fit",
        ("Coefficient", "Paper", "Ours"),
        rows,
        lambda study: tobit_figure(study.fit),
    )


def _commitments_section(study: Study) -> Section:
    """Tabulate each unit's hours online on the sample day."""
    names = study.fit.estimator.system.unit_names
    rows = [[case, *map(str, (result.schedule_mw > 0).sum(axis=0))] for case, result in study.sample.items()]
    title = "Figure 3: commitments (in the paper, G4 stops after hour 6 in Case I and after hour 1 in Case II)"
    return Section("figure-3", title, ("Hours online", *names), rows, _draw_commitments)


def _sample_hour_section(study: Study) -> Section:
    """Compare the outages that have an estimate of UFLS, and those that need it, in the sample hour."""
    names = np.array(study.fit.estimator.system.unit_names)
    t = SAMPLE_HOUR - 1
    published = {"Case I": ("G7 G8 G9", "none"), "Case II": ("G5 G7 G8", "G7 G8"), "Case III": ("G7", "G7")}
    rows = []
    for case, result in study.sample.items():
        ours = result.estimate_mw[t] > 1e-3, result.schedule_mw[t] > result.reserve_mw[t] + 1e-3
        pairs = zip(published[case], ours, strict=True)
        rows.append([case, *(f"{theirs} / {' '.join(names[chosen]) or 'none'}" for theirs, chosen in pairs)])
    header = "Paper / ours", "Outages with a positive estimate", "Outages that use it as reserve"
    title = f"Figure 4: reserve and UFLS by outage in hour {SAMPLE_HOUR}"
    return Section("figure-4", title, header, rows, _draw_reserve_and_ufls, text_columns=3)


def _daily_costs_section(study: Study) -> Section:
    """Tabulate each case's operation cost on each day."""
    rows = [
        [results[0].scenario.name, *(f"{result.score.operation_cost_eur:,.2f}" for result in results)]
        for results in zip(*study.days.values(), strict=True)
    ]
    return Section("figure-5", "Figure 5: operation cost in EUR on each day", ("Day", *CASES), rows, _draw_daily_costs)


def _sweep_section(study: Study) -> Section:
    """Tabulate the sample day's operation cost and UFLS at each price."""
    rows = [
        [f"{price:,}", f"{point.operation_eur:,.2f}", f"{point.estimated_mw:.2f}", f"{point.simulated_mw:.2f}"]
        for price, point in zip(PRICES_EUR_PER_MW, study.sweep, strict=True)
    ]
    header = "EUR per MW", "Operation EUR", "Estimated UFLS MW", "Simulated UFLS MW"
    title = f"Figure 6: {len(rows)} UFLS prices, from {study.sweep_solves} solves"
    return Section("figure-6", title, header, rows, _draw_price_sweep, text_columns=0)


def _frequency_section(study: Study) -> Section:
    """Tabulate how low frequency falls under the relays on the sample day."""
    rows = [
        [
            case,
            str(len(result.relays.shed_mw)),
            str(result.outages_below_limit),
            f"{result.score.lowest_frequency_hz:.2f}",
            f"{result.score.relay_shed_mw:.1f}",
        ]
        for case, result in study.sample.items()
    ]
    limit_hz = study.fit.estimator.system.limits.sustained_hz
    header = "Case", "Outages", f"Below {limit_hz:g} Hz", "Lowest Hz", "Shed by relays MW"
    return Section("figure-7", "Figure 7: frequency under the conventional relays", header, rows, _draw_frequency)


def _draw_commitments(study: Study) -> Figure:
    """Draw the paper's figure 3: each case's commitment on the sample day."""
    figure = plots.new_figure(7, 7)
    for axes, (case, result) in zip(figure.subplots(3), study.sample.items(), strict=True):
        plots.draw_commitment_chart(axes, result.scenario.system, result.schedule_mw)
        axes.set_title(case)
    return figure


def _draw_reserve_and_ufls(study: Study) -> Figure:
    """Draw figure 4: the reserve and the UFLS of each outage in the sample hour."""
    figure = plots.new_figure(7.5, 7)
    t = SAMPLE_HOUR - 1
    for axes, (case, result) in zip(figure.subplots(3, sharey=True), study.sample.items(), strict=True):
        lost = np.flatnonzero(result.schedule_mw[t])
        credit_mw = result.estimate_mw if case in CORRECTIVE_CASES else 0.0
        bars = {
            "Reserve available": (result.reserve_mw, plots.BLUE),
            "Reserve required": (result.schedule_mw - credit_mw, plots.SKY),
            "Estimated UFLS": (result.estimate_mw, plots.ORANGE),
            "Simulated UFLS": (result.optimal_mw, plots.BLACK),
        }
        for k, (label, (values_mw, colour)) in enumerate(bars.items()):
            axes.bar(np.arange(len(lost)) + 0.2 * k - 0.3, values_mw[t, lost], 0.2, color=colour, label=label)
        axes.set_xticks(range(len(lost)), np.array(result.scenario.system.unit_names)[lost])
        axes.set(title=f"{case}, hour {SAMPLE_HOUR}", xlabel="Unit lost", ylabel="MW")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _draw_daily_costs(study: Study) -> Figure:
    """Draw figure 5: box plots of the days' operation costs, and of the savings on Case I."""
    figure = plots.new_figure(8, 3.6)
    costs, savings = figure.subplots(1, 2, width_ratios=[3, 2])
    costs_eur = [study.operation_eur(case) for case in CASES]
    names = list(CASES)
    costs.boxplot(costs_eur, tick_labels=names, medianprops={"color": plots.VERMILION})
    costs.set(ylabel="Operation cost (EUR)", title=f"{len(costs_eur[0])} days")
    costs.yaxis.set_major_formatter("{x:,.0f}")
    savings.boxplot(
        [costs_eur[0] - eur for eur in costs_eur[1:]], tick_labels=names[1:], medianprops={"color": plots.VERMILION}
    )
    savings.axhline(0, color="grey", linewidth=0.8)
    savings.set(ylabel="EUR", title="Saving on Case I, day by day")
    return figure


def _draw_price_sweep(study: Study) -> Figure:
    """Draw figure 6: operation cost against UFLS, and UFLS against its price."""
    figure = plots.new_figure(9, 3.8)
    front, by_price = figure.subplots(1, 2)
    operation_eur, _, estimated_mw, simulated_mw = np.array(study.sweep).T
    front.plot(estimated_mw, operation_eur, "o-", color=plots.BLUE, markersize=4)
    for index in (0, 10, -1):
        label = f"{PRICES_EUR_PER_MW[index]:,} EUR/MW"
        place = (estimated_mw[index], operation_eur[index])
        front.annotate(
            label, place, xytext=(8 if index else 0, 8), textcoords="offset points", ha="left" if index else "right"
        )
    front.set(xlabel="Estimated UFLS (MW)", ylabel="Operation cost (EUR)")
    front.yaxis.set_major_formatter("{x:,.0f}")
    front.margins(y=0.1)
    by_price.plot(PRICES_EUR_PER_MW / 1000, estimated_mw, color=plots.ORANGE, label="Estimated")
    by_price.plot(PRICES_EUR_PER_MW / 1000, simulated_mw, "--", color=plots.BLACK, label="Simulated")
    by_price.set(xlabel="UFLS price (thousand EUR per MW)", ylabel="UFLS (MW)", ylim=(0, None))
    by_price.legend()
    return figure


def _draw_frequency(study: Study) -> Figure:
    """Draw figure 7: frequency after every outage of the sample day, under the relays."""
    figure = plots.new_figure(11, 3.6)
    panels = figure.subplots(1, 3)
    for axes, (case, result) in zip(panels, study.sample.items(), strict=True):
        system = result.scenario.system
        relays = result.relays
        plots.draw_frequency_traces(axes, system, relays.time_s, relays.frequency_hz)
        axes.set_title(
            f"{case}: {result.outages_below_limit} of {len(relays.shed_mw)} below {system.limits.sustained_hz:g} Hz"
        )
    top_hz = max(axes.get_ylim()[1] for axes in panels)
    for axes in panels:
        axes.set_ylim(top=top_hz)
    return figure
