"""A board shows each row's settings, counts alike for any number of seeds, and names what it measures."""

import html
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fcuc_bench as fb
from fcuc_bench.benchmark.boards import boards, count_text, side_by_side, sweep_figure
from fcuc_bench.benchmark.comparison import compare_on_board
from fcuc_bench.benchmark.folder import as_frame, settings_text
from fcuc_bench.benchmark.jobs import plan_jobs
from fcuc_bench.benchmark.leaderboard import rank
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.benchmark.options import Options
from fcuc_bench.cli.benchmarking import show_board, table_command
from fcuc_bench.studies.report.figures import summary_figure
from fcuc_bench.studies.report.page import verdict_of, write_report
from tests.support.benchmarking import board_of, listed, rows_of
from tests.support.helpers import (
    STORED,
    day_of,
    load_first_hours,
    system_of,
    unit,
)


@pytest.mark.slow
def test_users_names_stay_text(tmp_path):
    names = "<script>alert(1)</script>", "=1+1", r"$\bad_{$"
    day = fb.Scenario("<i>/day", system_of(*map(unit, names), name="<b>"), [9, 15])
    fb.bench(dict.fromkeys(names, listed), [day], out=tmp_path)
    page = write_report(tmp_path).read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(1)" in page
    assert not any(tag in page for tag in ("<script", "<b>", "<i>", "://"))
    assert (page.count("data:image/png"), len(list(tmp_path.glob("figures/*.pdf")))) == (2, 4)
    assert "<script" not in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")
    latex = (tmp_path / "leaderboard.tex").read_text(encoding="utf-8")
    assert r"\textless{}script" in latex
    assert r"\$\textbackslash{}bad\_\{\$" in latex
    for path in tmp_path.rglob("*.csv"):
        assert "'=1+1" in path.read_text(encoding="utf-8")
        assert ",=1+1" not in path.read_text(encoding="utf-8")


def test_dollar_signs_in_the_name_of_a_method_that_is_off_the_scale(tmp_path):
    fb.bench({"$5% to $9": "random", "oracle": "oracle"}, ["la-palma/day-200"], out=tmp_path)
    assert "$5% to $9" in write_report(tmp_path).read_text(encoding="utf-8")


def test_days_that_cost_nothing_say_that_they_rank_nothing(tmp_path):
    fb.bench("priority-list", ["el-hierro/day-200"], out=tmp_path)
    assert "rank nothing" in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")


COUNTS = ["blackouts", "violations", "unplanned_starts", "hours_without_inertia", "failed"]
# Each method is the best in some weeks.
RIVALS = {"a": [100, 100, 100, 130], "b": [120, 120, 120, 100]}


def cell(board, title):
    return board.cells[0][board.header.index(title)]


@pytest.mark.slow
def test_a_given_setting_is_in_every_file_and_table_of_the_run(tmp_path, capsys):
    methods = ["corrective-analytical", "priority-list"]
    run = fb.bench(methods, [load_first_hours("la-palma/day-200", 2)], drop_hz=1.2, reference=False, out=tmp_path)
    for name in ("leaderboard.csv", "results.csv"):
        stored = pd.read_csv(tmp_path / name, index_col="method", keep_default_na=False)
        assert stored["settings"].to_dict() == {"corrective-analytical": "drop_hz=1.2", "priority-list": ""}
    for name in ("leaderboard.md", "leaderboard.tex"):
        assert (tmp_path / name).read_text(encoding="utf-8").count(r"drop\_hz=1.2") == 1
    page = html.unescape(write_report(tmp_path).read_text(encoding="utf-8"))
    assert "<td>drop_hz=1.2</td>" in page.partition("</table>")[0]
    assert "each method's gap to each day's best method" in page
    assert "gap to the oracle" not in page.lower()
    show_board(boards(run.leaderboard)[0])
    assert re.search(r"corrective-analytical .*drop_hz=1\.2", capsys.readouterr().out)
    table_command(tmp_path)
    assert r"corrective-analytical & drop\_hz=1.2 &" in capsys.readouterr().out


def planner(day, margin_sigmas=0.0):
    return None


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("corrective-analytical", "backend=scip, drop_hz=1.2, margin_sigmas=1.5, time_limit=5, ufls_cost=7"),
        ("standard", "backend=scip, margin_sigmas=1.5, time_limit=5"),
        ("mpc", "backend=scip, margin_sigmas=1.5, time_limit=5, ufls_cost=7"),
        ("stochastic", "backend=scip, time_limit=5"),
        ("priority-list", "margin_sigmas=1.5"),
        (planner, "margin_sigmas=1.5"),
        ("random", ""),
        ("oracle", ""),
    ],
)
def test_a_row_has_only_the_settings_that_its_method_uses(method, expected):
    def settings_shown(**given):
        days = [fb.load_scenario("la-palma/day-200")]
        (job,) = plan_jobs(resolve_methods([method]), days, Options(track="two-stage", seeds=[0], **given))
        return settings_text(job.changed_settings)

    assert settings_shown(ufls_cost=7, time_limit=5, backend="scip", drop_hz=1.2, margin_sigmas=1.5) == expected
    assert settings_shown() == ""


def test_a_setting_that_differs_among_days_lists_its_values():
    rows = rows_of({"a": [101, 102, 103]}, settings="drop_hz=1.0, margin_sigmas=0.5")
    rows[-1]["settings"] = "drop_hz=1.0, margin_sigmas=2.0"
    assert cell(board_of(rows)[0], "Settings") == "drop_hz=1.0, margin_sigmas=0.5/2.0"


def test_a_crowded_terminal_keeps_whole_names_and_settings(capsys):
    name = "a_method_whose_name_is_too_long_for_one_line"
    fields = {"settings": "margin_sigmas=1.5, ufls_cost=1000000.0", "shedding": "relays", "margin_sigmas": 1.5}
    show_board(board_of(rows_of({name: [101, 103]}, track="hourly", violations=1, **fields))[0])
    first, second = capsys.readouterr().out.partition("──\n")[2].splitlines()[:2]
    assert first.split()[0] + second.split()[0] == name
    assert [first.split()[1], second.split()[1]] == ["margin_sigmas=1.5", "ufls_cost=1000000.0"]


def test_a_run_that_was_stored_without_settings_opens(tmp_path, capsys):
    table_command(shutil.copytree(STORED / "run-v1", tmp_path / "run"))
    table = capsys.readouterr().out
    assert "tobit-certified & 4.17" in table
    assert "Settings" not in table


@pytest.mark.parametrize(
    ("key", "values"), [("seed", (0, 1, 2)), ("price_factor", (1, 3, 10)), ("training_seed", (0, 1))]
)
def test_counts_do_not_grow_with_seeds_or_prices(key, values):
    counts = {"blackouts": 2, "violations": 3, "unplanned_starts": 4, "hours_without_inertia": 5, "schedule_file": None}
    repeats = [rows_of({"a": [110, 120]}, **counts, **{key: value}) for value in values]
    for rows in (repeats[0], [row for repeat in repeats for row in repeat]):
        assert rank(as_frame(rows))[COUNTS].iloc[0].tolist() == [4, 6, 8, 10, 2]


def test_a_real_runs_blackouts_are_the_same_with_three_seeds_and_three_prices(tmp_path):
    day = day_of(system_of(unit("A"), unit("B")), [8, 8])
    fb.write_schedule(tmp_path / "alone" / "day.csv", day.system, np.array([[8.0, 0], [8.0, 0]]))
    for options in ({}, {"seeds": [0, 1, 2], "track": "trade-off"}):
        run = fb.bench(tmp_path / "alone", [day], reference=False, out=tmp_path / "run", **options)
        assert run.leaderboard["blackouts"].tolist() == [2]
    assert "Counts are totals over 1 day, averaged over 3 seeds and 3 prices." in boards(run.leaderboard)[0].footnotes


def test_an_event_under_one_seed_of_many_is_not_shown_as_none():
    rows = [row for seed in range(30) for row in rows_of({"a": [110]}, seed=seed, shedding="relays")]
    rows[0] |= {"blackouts": 1, "violations": 1, "schedule_file": None}
    board, results = board_of(rows)
    assert [cell(board, title) for title in ("Blackouts", "Violations", "Failed")] == ["0.033"] * 3
    assert verdict_of(board, results).endswith("It found no schedule on 1 day.")
    (both,) = side_by_side(rank(as_frame([*rows, *rows_of({"a": [110]})])))
    assert cell(both, "Blackouts") == "0.033"
    assert [count_text(count) for count in (0, 7, 7 / 3, 1 / 3, 1e-4, np.nan)] == [
        "0",
        "7",
        "2.3",
        "0.33",
        "0.0001",
        "-",
    ]


@pytest.mark.parametrize(
    ("track", "weeks_without_oracle", "title", "name"),
    [
        ("day-ahead", 0, "Gap %", "the oracle"),
        ("hourly", 0, "Gap to hindsight %", "hindsight"),
        ("day-ahead", 4, "Gap to best %", "each day's best method"),
        ("hourly", 4, "Gap to best %", "each day's best method"),
        ("hourly", 1, "Gap %", "hindsight or else each day's best method"),
    ],
)
def test_every_label_names_what_the_gap_is_to(track, weeks_without_oracle, title, name):
    rows = rows_of(RIVALS, track=track, sweep="size", value="1")
    for k, row in enumerate(rows):
        if k % 4 < weeks_without_oracle:
            row |= {"oracle_eur": None, "oracle_status": None}
    board, results = board_of(rows)
    assert board.header[2] == title
    assert f"% to {name}. " in verdict_of(board, results)
    summary_label = summary_figure(board, results, results[:0]).axes[1].get_xlabel()
    assert " ".join(summary_label.split()) == f"Gap to {name} (%), with its 95 % interval"
    assert " ".join(sweep_figure(as_frame(rows)).axes[1].get_ylabel().split()) == f"Gap to {name} (%)"


def test_the_interval_of_a_gap_to_the_best_method_does_not_go_below_zero():
    board, results = board_of(rows_of(RIVALS, oracle_eur=None, oracle_status=None))
    low_pct, high_pct = stats.ttest_1samp([0, 0, 0, 30], 0).confidence_interval()
    assert low_pct < 0
    assert cell(board, "95 % interval") == f"0.00 to {high_pct:.2f}"
    # A difference between two methods can have either sign.
    assert compare_on_board(results, "a", "b", "").low_pct < 0


def test_a_gap_to_a_reference_that_can_lose_keeps_its_whole_interval():
    board, _ = board_of(rows_of(RIVALS, oracle_status="feasible"))
    low_pct, high_pct = stats.ttest_1samp([0, 0, 0, 30], 0).confidence_interval()
    assert cell(board, "95 % interval") == f"{low_pct:.2f} to {high_pct:.2f}"


def test_with_no_oracle_no_note_speaks_of_one():
    board, _ = board_of(rows_of({"a": [0, 0], "b": [5, 5]}, oracle_eur=None, oracle_status=None))
    assert board.notes == [
        "The best method costs nothing on these days, so a gap in % is undefined. Compare the scores."
    ]


@pytest.mark.parametrize(("hours", "period"), [(24, "day"), (168, "week"), (48, "scenario")])
def test_scenarios_are_counted_by_their_length(hours, period):
    rows = rows_of(RIVALS, hours=hours, sweep="size", value="1")
    rows[-1]["schedule_file"] = None
    board, results = board_of(rows)
    comparison = str(compare_on_board(results, "a", "b", ""))
    assert board.title.endswith(f"means over 4 {period}s")
    assert f"a wins 3 of 4 {period}s" in comparison
    assert summary_figure(board, results, results[:0]).axes[0].get_ylabel() == f"Operation cost (EUR a {period})"
    assert sweep_figure(as_frame(rows)).axes[0].get_ylabel() == f"Score (EUR a {period})"
    said = " ".join([comparison, *board.footnotes])
    assert set(re.findall(r"\b(day|week|scenario)s?\b", said)) == {period}


@pytest.mark.slow
def test_the_hard_suite_is_counted_in_weeks(tmp_path):
    weeks = ["la-palma-hard/week-001", "la-palma-hard/week-002"]
    run = fb.bench([planner], weeks, reference=False, out=tmp_path)
    assert run.results["hours"].tolist() == [168, 168]
    for results in (run.results, run.results.drop(columns="hours")):
        assert "means over 2 weeks" in boards(rank(results))[0].title
