import dataclasses
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.folder import rescore
from fcuc_bench.benchmark.leaderboard import rank
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.studies.report.page import write_report
from tests.support.helpers import (
    STORED,
    cluster,
    fcuc,
    fcuc_command,
    needs_signals,
    part_of,
    run_script,
    system_of,
    unit,
    wait_for,
)

MINE = """
import os, pathlib, time
from fcuc_bench.scenarios.priority_list import priority_schedule
import helper

def plan(scenario):
    with open(os.environ.get("CALLS", os.devnull), "a", encoding="utf-8") as log:
        log.write(scenario.name + "\\n")
    time.sleep(float(os.environ.get("PAUSE", 0)))
    print("a method may print")
    return priority_schedule(scenario).schedule_mw * helper.FACTOR
"""


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "mine.py").write_text(MINE, encoding="utf-8")
    (folder / "helper.py").write_text("FACTOR = 1\n", encoding="utf-8")
    return folder


def results(folder):
    return pd.read_csv(folder / "results.csv").drop(columns="solve_time_s")


def listed(scenario):
    return priority_schedule(scenario).schedule_mw


@pytest.mark.slow
def test_a_bare_bench_prints_a_table_and_can_be_scored_again(tmp_path):
    result = fcuc("bench", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    table = results(folder := tmp_path / "fcuc-results")
    assert len(table) == len(table.drop_duplicates(["scenario", "method", "seed"])) == 16
    assert (table.violations == 0).all()
    assert (table.total_cost_eur >= table.oracle_eur - 0.01).all()
    assert result.stdout.index("oracle") < result.stdout.index("standard")
    assert rescore(folder) == (16, [])
    fb.write_schedule(folder / table.schedule_file[0], fb.load_system("la-palma"), np.zeros((24, 11)))
    tampered = fcuc("rescore", folder)
    assert tampered.returncode == 1
    assert "standard on la-palma/day-017, seed 0: operation_cost_eur" in tampered.stdout


@pytest.mark.slow
def test_a_rerun_reuses_only_rows_whose_inputs_are_unchanged(project):
    def calls(*extra):
        (log := project / "calls").write_text("", encoding="utf-8")
        result = fcuc("bench", "--methods", "mine:plan", "--trust", *extra, cwd=project, CALLS=str(log))
        assert result.returncode == 0, result.stderr
        assert "may print" not in result.stdout
        return len(log.read_text(encoding="utf-8").split())

    assert [calls(), calls()] == [4, 0]
    next(project.glob("fcuc-results/rows/*.json")).write_text('{"format": "fcuc-r', encoding="utf-8")
    assert calls() == 1
    (project / "helper.py").write_text("FACTOR = 0.5\n", encoding="utf-8")
    assert calls() == 4
    assert (results(project / "fcuc-results").violations > 0).all()
    assert calls("--time-limit", 5) == 4


@pytest.mark.slow
def test_a_changed_scenario_is_not_reused_and_its_oracle_is_cached(tmp_path, home):
    day = part_of("la-palma/day-200", 3)
    changed = dataclasses.replace(day, wind_mw=0 * day.wind_mw)
    runs = [fb.bench([listed], [scenario], out=tmp_path, trust=True) for scenario in (day, day, changed)]
    assert [run.reused for run in runs] == [0, 1, 0]
    assert runs[0].results.oracle_eur[0] == pytest.approx(fb.solve(day, "oracle").objective_eur)
    assert len(list(home.glob("references/*.json"))) == 2


@pytest.mark.slow
def test_a_method_that_raises_hangs_dies_or_returns_nonsense_costs_one_row(tmp_path):
    def moody(scenario):
        match scenario.name[-3:]:
            case "015":
                raise KeyError("no luck")
            case "016":
                time.sleep(1000)
            case "017":
                signal.raise_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
            case "018":
                return [[1, 2]]
            case "019":
                return None
            case "020":
                sys.exit(3)
        return listed(scenario)

    run = fb.bench(
        [moody, listed], [f"la-palma/day-0{day}" for day in range(15, 22)], out=tmp_path, time_limit=0.1, jobs=2
    )
    own = run.results[run.results.method == "moody"]
    assert own.status.tolist() == ["error", "timeout", "error", "error", "no-solution", "error", "feasible"]
    assert "no luck" in own.message[0]
    assert (own.total_cost_eur[:6] > 10 * own.oracle_eur[:6]).all()
    assert run.leaderboard[["method", "failed", "days"]].to_numpy().tolist() == [["listed", 0, 7], ["moody", 6, 7]]
    assert rescore(tmp_path) == (14, [])


def test_a_failure_gains_nothing_on_a_day_that_wind_covers(tmp_path):
    run = fb.bench({"fails": lambda s: None, "listed": listed}, ["el-hierro/day-200"], out=tmp_path)
    assert run.results.total_cost_eur[0] > run.results.total_cost_eur[1] == 0


@pytest.mark.slow
def test_a_day_with_no_valid_schedule_is_ranked_apart_and_the_scorer_has_the_last_word(tmp_path):
    days = [fb.Scenario(f"own/{mw}", system_of(*map(unit, "ABC")), [9, mw]) for mw in (31, 15)]
    run = fb.bench({"claims": lambda day: fb.Solution("optimal", listed(day)), "oracle": "oracle"}, days, out=tmp_path)
    assert run.results.status.tolist() == ["no-solution", "optimal", "infeasible", "optimal"]
    board = {(row.servable, row.method): row for row in run.leaderboard.itertuples()}
    assert board[True, "oracle"].gap_pct == pytest.approx(0, abs=1e-6)
    assert board[False, "oracle"].failed == 1
    assert "no schedule is valid" in write_report(tmp_path).read_text(encoding="utf-8")
    assert fb.bench([listed], days, out=tmp_path).displaced == 4
    assert not [*tmp_path.glob("report.html"), *tmp_path.glob("figures/*")]


@pytest.mark.slow
def test_a_secure_policy_gets_its_margin_under_forecast_error(tmp_path):
    def first_allowed(observation, mask):
        return int(np.argmax(mask))

    methods = {f"{margin}": fb.policy(first_allowed, "secure", margin) for margin in (0, 2.5)}
    run = fb.bench(methods, ["la-palma/day-200"], track="hourly", out=tmp_path)
    bare, wary = run.results.groupby("method").violations.sum()
    assert bare > wary


def test_a_folder_of_schedules_and_an_entry_point(project):
    for day in fb.load_suite("quick")[:3]:
        fb.write_schedule(project / "theirs" / f"{day.name}.csv", day.system, listed(day))
    (info := project / "plug-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plug\nVersion: 1\n", encoding="utf-8")
    (info / "entry_points.txt").write_text("[fcuc_bench.methods]\nplugged = mine:plan\n", encoding="utf-8")
    assert fcuc("bench", "--methods", "theirs,plugged", "--out", "run", cwd=project).returncode == 0
    table = results(project / "run")
    assert table.status.tolist() == ["feasible"] * 3 + ["error"] + ["feasible"] * 4
    assert table.total_cost_eur[:3].tolist() == table.total_cost_eur[4:7].tolist()


@pytest.mark.slow
def test_the_hourly_track_gives_all_policies_the_same_draws(tmp_path):
    @fb.policy
    def stay(observation, system):
        return observation[system.unit_columns]

    def everything(obs):
        return np.ones(11)

    day = fb.load_scenario("la-palma/day-200")
    run = fb.bench([stay, everything, "priority-list"], [day], track="hourly", seeds=[0, 1], out=tmp_path)
    assert set(run.results.chooses) == {"commitment"}
    assert (run.results.groupby("seed").oracle_eur.nunique() == 1).all()
    row = run.results.iloc[-1]
    schedule = fb.read_schedule(tmp_path / row.schedule_file, day.system)
    assert row.total_cost_eur == fb.score(day.realise(1), schedule).total_cost_eur > row.oracle_eur
    assert rescore(tmp_path) == (6, [])
    with pytest.raises(fb.InputError, match="not for the hourly track"):
        fb.bench(["oracle"], track="hourly", out=tmp_path)


def test_intervals_are_paired_by_day_and_tracks_are_never_mixed():
    oracle_eur = np.linspace(100, 1000, 20)
    noise = np.resize([0.0, 0.04], 20)
    columns = ["operation_cost_eur", "simulated_ufls_mw", "unavoidable_ufls_mw", "relay_shed_mw", "lowest_frequency_hz"]
    columns += ["penalty_eur", "highest_frequency_hz", "oracle_bound_eur", "oracle_refuted", "trips"]
    common = dict.fromkeys([*columns, "violations", "solve_time_s", "seed", "schedule_file", "chooses"], 0)
    common |= {"oracle_status": "optimal", "price_factor": 1, "system": "isle", "peak_demand_mw": 9.0}
    frames = [
        pd.DataFrame(
            common | {"scenario": list(map(str, range(20))), "method": name, "track": track, "oracle_eur": oracle_eur}
        ).assign(total_cost_eur=oracle_eur * factor)
        for name, track, factor in (
            ("noisy", "day-ahead", 1 + noise),
            ("steady", "day-ahead", 1.01),
            ("steady", "hourly", 1.0),
        )
    ]
    steady, noisy, hourly = rank(pd.concat(frames, ignore_index=True)).itertuples()
    assert (steady.gap_low_pct, steady.gap_pct, steady.gap_high_pct) == pytest.approx((1, 1, 1))
    assert 0.8 < noisy.gap_low_pct < 1.4 < noisy.gap_pct < 2.7 < noisy.gap_high_pct < 3.4
    assert (hourly.track, hourly.gap_pct) == ("hourly", 0)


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
    assert r"\textless{}script" in (latex := (tmp_path / "leaderboard.tex").read_text(encoding="utf-8"))
    assert r"\$\textbackslash{}bad\_\{\$" in latex
    for path in tmp_path.rglob("*.csv"):
        assert "'=1+1" in path.read_text(encoding="utf-8")
        assert ",=1+1" not in path.read_text(encoding="utf-8")


def test_a_stored_run_of_format_1_still_opens(request):
    folder = STORED / "run-v1"
    assert json.loads((folder / "run.json").read_text(encoding="utf-8"))["format_version"] == 1
    assert rescore(folder) == (2, [])


def test_a_foreign_results_file_is_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine", encoding="utf-8")
    with pytest.raises(fb.InputError, match="not from a run"):
        fb.bench([listed], out=tmp_path)
    assert (tmp_path / "results.csv").read_text(encoding="utf-8") == "mine"


@pytest.mark.slow
@needs_signals
def test_killed_and_resumed_parallel_and_serial_runs_agree(project, monkeypatch):
    command = ["bench", "--trust", "--methods", "mine:plan,standard", "--out"]
    assert fcuc(*command, "serial", cwd=project).returncode == 0
    monkeypatch.setenv("PAUSE", "0.3")
    for rows, stop in ((0, signal.SIGKILL), (1, signal.SIGINT), (3, signal.SIGKILL)):
        with subprocess.Popen(
            fcuc_command(*command, "killed"), cwd=project, stderr=subprocess.PIPE, encoding="utf-8"
        ) as run:
            wait_for(lambda rows=rows: len(list(project.glob("killed/**/*.json"))) > 4 + rows)
            run.send_signal(stop)
            # The pipe closes only when the worker has gone too.
            assert "Traceback" not in run.communicate(timeout=60)[1]
        assert run.returncode == (130 if stop == signal.SIGINT else -stop)
    with pytest.raises(fb.InputError, match="again to finish"):
        write_report(project / "killed")
    assert "from an earlier run" in fcuc(*command, "killed", "--jobs", 2, cwd=project).stdout
    pd.testing.assert_frame_equal(results(project / "killed"), results(project / "serial"))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_agrees_with_a_serial_run(project, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    command = ["bench", "--methods", "mine:plan,tobit-certified", "--out"]
    assert fcuc(*command, "serial", cwd=project).returncode == 0
    monkeypatch.setenv("PAUSE", "1")
    monkeypatch.setenv("CALLS", str(calls := tmp_path / "calls"))
    with (
        cluster(tmp_path, workers=2) as (address, workers),
        subprocess.Popen(fcuc_command(*command, "dask", "--scheduler", address), cwd=project) as run,
    ):
        wait_for(lambda: calls.exists() and len(calls.read_text(encoding="utf-8").split()) >= 2)
        workers[0].kill()
        assert run.wait(300) == 0
    pd.testing.assert_frame_equal(results(project / "dask"), results(project / "serial"))


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    script = """
        import fcuc_bench as fb
        run = fb.bench({"own": lambda day: fb.solve(day, "standard")}, ["la-palma/day-200"], trust=True)
        print(run.reused, run.results.status[0])
    """
    assert [run_script(tmp_path, script) for _ in range(2)] == ["0 optimal\n", "1 optimal\n"]


@pytest.mark.slow
def test_a_gap_to_an_oracle_that_costs_nothing_is_undefined(tmp_path):
    result = fcuc("bench", "--scenario", "el-hierro/day-200", "--methods", "standard,random", "--out", tmp_path)
    board = pd.read_csv(tmp_path / "leaderboard.csv").set_index("method")
    assert board.gap_pct["standard"] == 0
    assert np.isnan(board.gap_pct["random"])
    assert "gap in % is undefined" in result.stdout
    assert "undefined" in write_report(tmp_path).read_text(encoding="utf-8")
    mixed = fb.bench(["random"], ["el-hierro/day-200", "el-hierro/day-017"], out=tmp_path).leaderboard.iloc[0]
    assert 0 < mixed.gap_pct < 1000
    assert np.isnan(mixed.gap_high_pct)


def test_dollar_signs_in_the_name_of_a_method_that_is_off_the_scale(tmp_path):
    fb.bench({"$5% to $9": "random", "oracle": "oracle"}, ["la-palma/day-200"], out=tmp_path)
    assert "$5% to $9" in write_report(tmp_path).read_text(encoding="utf-8")


@pytest.mark.parametrize("step", ["unlink", "replace"])
def test_a_locked_results_file_is_named_and_nothing_is_lost(step, tmp_path, monkeypatch):
    first, real = fb.bench(["oracle"], out=tmp_path), getattr(Path, step)

    def locked(path, *args, **kwargs):
        if "results.csv" in [Path(name).name for name in (path, *args)]:
            raise PermissionError(13, "The file is being used by another process", str(path))
        return real(path, *args, **kwargs)

    with monkeypatch.context() as patch:
        patch.setattr(Path, step, locked)
        with pytest.raises(fb.InputError, match=r"results\.csv: cannot .* close it there"):
            fb.bench(["oracle"], out=tmp_path)
    assert fb.bench(["oracle"], out=tmp_path).reused == len(first.results)


def test_a_rounded_submission_and_clipped_observations_are_explained(tmp_path):
    day = fb.load_scenario("la-palma/day-200")
    fb.write_schedule(tmp_path / "rounded/day-200.csv", day.system, listed(day).round(1))
    assert "look rounded" in fcuc("bench", "--scenario", day.name, "--methods", "./rounded", cwd=tmp_path).stderr
    mistyped = dataclasses.replace(day, system=dataclasses.replace(day.system, peak_demand_mw=4))
    run = fb.bench(["priority-list"], [mistyped], out=tmp_path / "run", reference=False)
    assert "peak_demand_mw" in run.results.message[0]


def test_seeds_may_be_numpys(tmp_path):
    run = fb.bench(["random"], ["la-palma/day-200"], seeds=np.arange(2), out=tmp_path)
    assert run.results.total_cost_eur[1] == pytest.approx(
        fb.solve("la-palma/day-200", "random", seed=np.int64(1)).objective_eur
    )


@pytest.mark.slow
def test_no_frequency_runs_away_and_blackouts_are_counted_wherever_a_score_is_shown(tmp_path):
    day = fb.load_scenario("el-hierro/day-017")
    day = dataclasses.replace(day, system=dataclasses.replace(day.system, governors_close=False))
    run = fb.bench("standard", [day], out=tmp_path)
    assert run.results["highest_frequency_hz"][0] <= 55.001
    assert run.leaderboard["blackouts"][0] == run.results["blackouts"][0] > 0
    for page in (tmp_path / "leaderboard.md", tmp_path / "leaderboard.tex", write_report(tmp_path)):
        assert "Blackouts" in page.read_text(encoding="utf-8")


def test_days_that_cost_nothing_say_that_they_rank_nothing(tmp_path):
    fb.bench("priority-list", ["el-hierro/day-200"], out=tmp_path)
    assert "rank nothing" in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")


def test_near_misses_are_pointed_the_right_way(tmp_path):
    day = fb.load_scenario("la-palma/day-017")
    (file := tmp_path / "day.csv").write_text("hour", encoding="utf-8")
    for slip, remedy in (
        (lambda: fb.load_scenario("la-palma/day-17"), "Did you mean 'la-palma/day-017'"),
        (lambda: fb.bench(str(file), [day], out=tmp_path / "run"), "use 'fcuc score'"),
        (lambda: fb.score(day, fb.solve(day, "priority-list")), r"Pass its \.schedule"),
    ):
        with pytest.raises(fb.InputError, match=remedy):
            slip()
