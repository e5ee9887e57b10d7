"""The report says who won, fits a screen, and shows each schedule's worst event."""

import dataclasses
import re

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.boards import boards
from fcuc_bench.benchmark.leaderboard import by_board
from fcuc_bench.io import plots
from fcuc_bench.scoring.score import outage_traces
from fcuc_bench.studies.report.figures import day_figure, worst_event_of
from fcuc_bench.studies.report.page import verdict_of, write_report


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    methods = ["oracle", "priority-list", "discounted", "ppo-fleet"]
    return fb.bench(methods, "quick", track="trade-off", shedding="relays", out=tmp_path_factory.mktemp("run"))


def test_the_verdict_names_the_best_entry_and_agrees_with_compare(run):
    ((board,), (results,)) = (boards(run.leaderboard), by_board(run.results))
    ranked = list(run.leaderboard["method"])
    test = fb.compare(run, *ranked[1:3])
    said = verdict_of(board, results)
    assert ranked[0] == "oracle"
    assert said.startswith(f"{ranked[1]} wins, with a gap of {run.leaderboard['gap_pct'].iloc[1]:.2f} % to the oracle.")
    assert f"{-test.difference_pct:.2f} points over {ranked[2]} is {'not ' * (test.p_value >= 0.05)}significant" in said


def test_the_page_opens_with_it_and_draws_each_schedule_once(run):
    page = write_report(run.folder, ["la-palma/day-200"]).read_text(encoding="utf-8")
    assert re.search(r"</h1>\s*<p><strong>\S+ wins", page)
    fitted, whole = (table.count("<th ") for table in page.split("</table>")[:2])
    assert fitted <= 15 < whole
    rows = run.results[run.results["scenario"] == "la-palma/day-200"]
    schedules = {(run.folder / name).read_bytes() for name in rows["schedule_file"]}
    assert page.count("<section") == page.count("The worst event.") == len(schedules) < len(rows)
    assert len(list(run.folder.glob("figures/day_*.pdf"))) == len(rows)
    assert page.count(" checked>") == 2


def test_the_worst_event_is_a_blackout_before_any_shedding():
    system = fb.load_system("la-palma")
    schedule_mw = np.array([[3.8, 3.8, 3.8, 0, 6.7, 6.7, 0, 0, 0, 0, 0], [2.4, 2.4, 2.4, 2.9, 4, 4, 9, 9, 0, 0, 0]])
    day = fb.Scenario("two/hours", system, schedule_mw.sum(axis=1))
    night, evening = (fb.simulate_events(system, row, row.sum()) for row in schedule_mw)
    assert night["blackout"].any()
    assert not evening["blackout"].any()
    worst = worst_event_of(day, schedule_mw)
    assert "in hour 1. The island blacks out: customers lose 24.8 MW" in worst.text
    assert np.isnan(outage_traces(day, schedule_mw).frequency_hz[worst.place, -1])
    assert worst_event_of(day, 0 * schedule_mw) is None


def png_of(day, schedule_mw):
    with plots.style():
        return plots.encode(day_figure(day, schedule_mw, "Año $1", worst_event_of(day, schedule_mw)), "png", dpi=50)


def test_a_figure_does_not_depend_on_the_one_before():
    days = [fb.load_scenario(f"{suite}/day-200") for suite in ("la-palma", "la-palma-renewable", "la-gomera")]
    solved = [(day, fb.solve(day, "priority-list").schedule) for day in days]
    pngs = [png_of(day, schedule_mw) for day, schedule_mw in solved]
    assert len(set(pngs)) == 3
    assert [png_of(day, schedule_mw) for day, schedule_mw in solved[::-1]] == pngs[::-1]


@pytest.mark.filterwarnings("error:Glyph")
def test_a_name_beyond_ascii_is_drawn_after_plain_ones():
    day = fb.load_scenario("la-palma/day-200")
    schedule_mw = fb.solve(day, "priority-list").schedule
    first, *others = day.system.units
    greek = dataclasses.replace(day.system, units=(dataclasses.replace(first, name="Λ1"), *others))
    days = day, dataclasses.replace(day, system=greek)
    assert len({png_of(variant, schedule_mw) for variant in days}) == 2


def test_a_worst_event_with_no_trace_is_named_a_blackout():
    system = fb.load_system("la-palma")
    labels = []
    for worst in (0, 1):
        axes = plots.new_figure(4, 3).subplots()
        plots.draw_frequency_traces(axes, system, np.arange(3.0), np.array([[50, 49, 50], [50, np.nan, np.nan]]), worst)
        labels.append(axes.get_legend().get_texts()[-1].get_text())
    assert labels == ["The worst event", "The worst event: a blackout at once"]
