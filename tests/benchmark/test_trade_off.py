"""The track that ranks methods at three prices of UFLS, and how leaderboards are shown."""

import numpy as np
import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.oracles.references import ORACLES, stored_reference
from fcuc_bench.benchmark.folder import rescore
from fcuc_bench.io import plots
from fcuc_bench.model.scenario import at_ufls_price
from fcuc_bench.scenarios.systems import ISLANDS
from fcuc_bench.scoring.score import settle_schedule
from fcuc_bench.studies.report import page
from fcuc_bench.studies.report.figures import day_figure
from tests.support.helpers import fcuc

DAYS = ["la-palma/day-017", "la-palma/day-200"]


@pytest.mark.slow
def test_each_price_is_planned_for_scored_and_weighed_alike(tmp_path):
    def reads_the_price(scenario):
        return fb.Solution("feasible", stored_reference(scenario).schedule, scenario.system.ufls_eur_per_mw)

    run = fb.bench([reads_the_price, "no-reserve", "ppo"], DAYS, track="trade-off", out=tmp_path)
    rows = run.results
    board = run.leaderboard.set_index("method")
    assert rows.ufls_eur_per_mw[:6].tolist() == rows.objective_eur[:6].tolist() == [1e5, 3e5, 1e6] * 2
    assert rows.ufls_cost_eur.to_numpy() == pytest.approx(rows.simulated_ufls_mw * rows.ufls_eur_per_mw * 2 / 8760)
    sums = rows[rows.method == "no-reserve"].groupby("ufls_eur_per_mw")[["total_cost_eur", "oracle_eur"]].sum()
    gaps_pct = 100 * (sums.total_cost_eur / sums.oracle_eur - 1)
    assert board.loc["no-reserve", ["gap_1x_pct", "gap_3x_pct", "gap_10x_pct"]].tolist() == pytest.approx(
        gaps_pct.tolist()
    )
    assert board.gap_pct["no-reserve"] == pytest.approx(gaps_pct.mean())
    # With two days of two weeks, the interval is 12.7 times as wide as they lie apart in their means over the prices.
    unreserved = rows[rows.method == "no-reserve"]
    by_day = (100 * (unreserved.total_cost_eur / unreserved.oracle_eur - 1)).groupby(unreserved.scenario).mean()
    assert (board.gap_high_pct - board.gap_low_pct)["no-reserve"] == pytest.approx(
        12.706 * (by_day.max() - by_day.min()), rel=1e-3
    )
    assert list(board.index) == ["reads_the_price", "ppo", "no-reserve"]
    assert rescore(tmp_path) == (18, [])
    assert r"\label{tab:la-palma-trade-off}" in (tmp_path / "leaderboard.tex").read_text(encoding="utf-8")


def test_a_folder_has_a_subfolder_for_each_price_or_one_schedule_for_all(tmp_path):
    day = fb.load_scenario(DAYS[1])
    fb.write_schedule(tmp_path / "one/day-200.csv", day.system, stored_reference(day).schedule)
    for factor in (1, 3, 10):
        schedule = stored_reference(at_ufls_price(day, factor * 1e5)).schedule
        fb.write_schedule(tmp_path / f"each/{factor}x/day-200.csv", day.system, schedule)
    board = fb.bench([tmp_path / "one", tmp_path / "each"], [day], track="trade-off", out=tmp_path / "run").leaderboard
    each, one = board[["gap_1x_pct", "gap_3x_pct", "gap_10x_pct"]].to_numpy()
    assert [*each, one[0]] == pytest.approx([0] * 4, abs=1e-5)
    assert 0 < one[1] < one[2]
    (tmp_path / "each/3x").rename(tmp_path / "each/x3")
    with pytest.raises(fb.InputError, match="subfolder 3x is missing"):
        fb.bench([tmp_path / "each"], [day], track="trade-off", out=tmp_path / "run")


@pytest.mark.slow
@pytest.mark.parametrize("track", ["day-ahead", "trade-off"])
def test_a_leaderboard_fits_100_columns_and_the_files_keep_all(track, tmp_path):
    (tmp_path / "mine.py").write_text("def plan(scenario):\n    return None\n", encoding="utf-8")
    methods = f"priority-list,{'a-long-name-' * 5}=mine:plan"
    days = [word for day in DAYS for word in ("--scenario", day)]
    result = fcuc("bench", *days, "--track", track, "--methods", methods, cwd=tmp_path)
    assert max(map(len, result.stdout.splitlines())) <= 100
    assert all(word in result.stdout for word in ("Penalty", "Highest", "Failed"))
    assert "Avoidable MW" in (tmp_path / "fcuc-results/leaderboard.md").read_text(encoding="utf-8")
    listed = pd.read_csv(tmp_path / "fcuc-results/leaderboard.csv").iloc[0]
    assert (listed.penalty_eur, 50 < listed.highest_frequency_hz < 56) == (0, True)


def test_the_highest_frequency_is_that_of_the_relays_traces():
    day = fb.load_scenario(DAYS[1])
    schedule = stored_reference(day).schedule
    traces = (fb.simulate_outage(day.system, schedule[t], int(i), day.demand_mw[t]) for t, i in np.argwhere(schedule))
    assert fb.score(day, schedule).highest_frequency_hz == pytest.approx(max(t.frequency_hz.max() for t in traces))


def test_figures_name_what_they_show_and_draw_the_oracles_curve_unasked(tmp_path, monkeypatch):
    figures = {}
    days = []
    monkeypatch.setattr(page, "day_figure", lambda *args: days.append(day_figure(*args)) or days[-1])
    monkeypatch.setattr(plots, "save", lambda figure, stem, *_: figures.setdefault(stem.name, figure) and b"")
    fb.bench(["priority-list"], DAYS[:1], track="trade-off", out=tmp_path)
    page.write_report(tmp_path)
    curves = figures["summary_la-palma"].axes[0]
    assert [text.get_text() for text in curves.get_legend().get_texts()] == ["oracle", "priority-list"]
    assert [text.get_text() for text in curves.texts] == ["1x", "3x", "10x"]
    assert (np.diff(curves.lines[0].get_xdata()) < 0).all()
    (day,) = days
    assert day.get_suptitle().startswith("la-palma/day-017: priority-list at 1x")
    assert "Limit: 48 Hz" in day.axes[2].get_legend().get_texts()[1].get_text()


@pytest.mark.parametrize("island", ISLANDS)
@pytest.mark.parametrize("factor", [3, 10])
def test_shipped_references_score_as_recorded_at_each_price(island, factor):
    for plain in fb.load_suite(island, "test"):
        day = at_ufls_price(plain, factor * plain.system.ufls_eur_per_mw)
        oracle, commit = (stored_reference(day, method) for method in ORACLES)
        for reference in (oracle, commit):
            ledger = settle_schedule(day, reference.schedule)
            assert ledger.breaks_no_rule
            assert reference.bound_eur <= reference.objective_eur == pytest.approx(ledger.total_eur, abs=0.01)
        assert oracle.bound_eur <= settle_schedule(day, stored_reference(plain).schedule).total_eur + 0.01
        assert oracle.objective_eur <= oracle.bound_eur * (1.01 if day.system.ramps_can_bind else 1.001) + 0.01
