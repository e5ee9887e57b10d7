"""Figures name the limit that a trace passed, and show long names whole."""

import dataclasses

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import fcuc_bench as fb
from fcuc_bench.benchmark.boards import sweep_figure
from fcuc_bench.benchmark.folder import as_frame
from fcuc_bench.envs import viewer
from fcuc_bench.io import plots
from fcuc_bench.model.limits import Protection
from fcuc_bench.studies.report.figures import day_figure, event_figure, summary_figure, worst_event_of
from tests.support.benchmarking import board_of, rows_of
from tests.support.helpers import battery, day_of, system_of, unit

LONG = "Central Termica de Los Guinchos, Grupo Diesel MAN-B&W Numero"
TRIO = system_of(unit("A"), unit("B"), unit("C"))


def shown_texts(figure):
    """Every title, label and legend entry, after a check that it lies within the figure."""
    FigureCanvasAgg(figure).draw()
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for axes in figure.axes:
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label]
        texts += [
            label for label in (*axes.get_xticklabels(), *axes.get_yticklabels()) if label.get_text()[:1].isalpha()
        ]
        texts += axes.get_legend().get_texts() if axes.get_legend() else []
    for text in filter(lambda text: text.get_text(), texts):
        assert all(figure.bbox.padded(1).contains(*corner) for corner in text.get_window_extent().corners()), text
    return [" ".join(text.get_text().split()) for text in texts]


def day_with_long_names():
    system = system_of(unit(f"{LONG} 1"), unit(f"{LONG} 2"), unit("C"), stores=(battery(name=f"{LONG} 3"),))
    return day_of(system, [12, 12]), np.array([[5.0, 4, 3, 0], [5.0, 4, 3, 0]])


@pytest.mark.parametrize(
    ("lowest_hz", "passed"), [(49.2, "falls below 49.2 Hz"), (45, "stays below 49.5 Hz for over 1 s")]
)
def test_a_trace_is_labelled_with_the_limit_that_it_passed(lowest_hz, passed):
    limits = fb.Limits(rocof_hz_per_s=5, lowest_hz=lowest_hz, sustained_hz=49.5, sustained_s=1)
    day = day_of(dataclasses.replace(TRIO, limits=limits, protection=Protection(under_s=30)), [10])
    schedule_mw = np.array([[6.0, 2, 2]])
    nadir_hz = fb.simulate_outage(day.system, schedule_mw[0], 0, relays=False).frequency_hz.min()
    assert 45 < nadir_hz < 49.2
    with plots.style():
        assert f"With none shed, it {passed}" in shown_texts(event_figure(day, schedule_mw, 0, 0, ""))
    assert f"Frequency {passed}:" in worst_event_of(day, schedule_mw).text


def test_a_days_figures_show_long_names_whole():
    day, schedule_mw = day_with_long_names()
    title = f"{LONG}: {LONG}; {LONG}; {LONG} 4".replace("-", " ")
    with plots.style():
        texts = shown_texts(day_figure(day, schedule_mw, title, None))
        assert [texts.count(f"{LONG} {number}") for number in (1, 2, 3)] == [2, 2, 2]
        assert title in texts
        assert title in shown_texts(event_figure(day, schedule_mw, 0, 0, title))


def test_a_boards_figures_show_long_method_names_whole():
    names = [f"{LONG} 1", f"{LONG} 2"]
    rows = rows_of(dict.fromkeys(names, (101, 102)), sweep=f"{LONG}.power_mw", value="1", settings="drop_hz=1.2")
    board, results = board_of(rows)
    with plots.style():
        summary = shown_texts(summary_figure(board, results, results[:0]))
        sweep = shown_texts(sweep_figure(as_frame(rows)))
    assert [(summary.count(name), sweep.count(name)) for name in names] == [(2, 1), (2, 1)]
    assert any("1 (drop_hz=1.2)" in text for text in summary)


def test_a_rendered_frame_shows_long_names_whole(monkeypatch):
    day, schedule_mw = day_with_long_names()
    monkeypatch.setattr(plots, "pixels", lambda figure: (figure, shown_texts(figure)))
    figure, texts = viewer.as_image(viewer.make_frame(day, schedule_mw, day.series_mw))
    assert sum("Numero 1" in text for text in texts) == 3
    _, bars, trace = figure.axes
    assert not bars.title.get_window_extent().overlaps(trace.title.get_window_extent())
    assert trace.bbox.height / figure.dpi > 1.5
