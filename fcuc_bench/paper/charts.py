"""The paper's figures 3 to 7, from our runs. Call them inside `plots.style()`."""

import numpy as np
from matplotlib.figure import Figure

from fcuc_bench import plots
from fcuc_bench.paper.study import CASES, PRICES_EUR_PER_MW, SAMPLE_HOUR, Study


def commitments(study: Study) -> Figure:
    figure = plots.new_figure(7, 7)
    for axes, (case, result) in zip(figure.subplots(3), study.sample.items(), strict=True):
        plots.commitment_chart(axes, result.scenario.system, result.schedule_mw)
        axes.set_title(case)
    return figure


def reserve_and_ufls(study: Study) -> Figure:
    figure, t = plots.new_figure(7.5, 7), SAMPLE_HOUR - 1
    for axes, (case, result) in zip(figure.subplots(3, sharey=True), study.sample.items(), strict=True):
        lost = np.flatnonzero(result.schedule_mw[t])
        credit_mw = result.estimate_mw * (CASES[case][0] != "standard")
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


def daily_costs(study: Study) -> Figure:
    figure = plots.new_figure(8, 3.6)
    costs, savings = figure.subplots(1, 2, width_ratios=[3, 2])
    costs_eur, names = [study.operation_eur(case) for case in CASES], list(CASES)
    costs.boxplot(costs_eur, tick_labels=names, medianprops={"color": plots.VERMILION})
    costs.set(ylabel="Operation cost (EUR)", title=f"{len(costs_eur[0])} days")
    costs.yaxis.set_major_formatter("{x:,.0f}")
    savings.boxplot(
        [costs_eur[0] - eur for eur in costs_eur[1:]], tick_labels=names[1:], medianprops={"color": plots.VERMILION}
    )
    savings.axhline(0, color="grey", linewidth=0.8)
    savings.set(ylabel="EUR", title="Saving on Case I, day by day")
    return figure


def price_sweep(study: Study) -> Figure:
    figure = plots.new_figure(9, 3.8)
    front, by_price = figure.subplots(1, 2)
    operation_eur, _, estimated_mw, simulated_mw = np.array(study.sweep).T
    front.plot(estimated_mw, operation_eur, "o-", color=plots.BLUE, markersize=4)
    for index in (0, 10, -1):
        label, place = f"{PRICES_EUR_PER_MW[index]:,} EUR/MW", (estimated_mw[index], operation_eur[index])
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


def frequency(study: Study) -> Figure:
    figure = plots.new_figure(11, 3.6)
    panels = figure.subplots(1, 3)
    for axes, (case, result) in zip(panels, study.sample.items(), strict=True):
        system, relays = result.scenario.system, result.relays
        plots.frequency_traces(axes, system, relays.time_s, relays.frequency_hz)
        axes.set_title(
            f"{case}: {result.outages_below_limit} of {len(relays.shed_mw)} below {system.limits.sustained_hz:g} Hz"
        )
    top_hz = max(axes.get_ylim()[1] for axes in panels)
    for axes in panels:
        axes.set_ylim(top=top_hz)
    return figure
