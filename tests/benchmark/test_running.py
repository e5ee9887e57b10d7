"""A run from start to end: what each method is given, and how its result is scored."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.boards import boards
from fcuc_bench.benchmark.folder import rescore
from fcuc_bench.studies.report.page import write_report
from tests.support.benchmarking import (
    bench,
    listed,
    read_results,
)
from tests.support.helpers import (
    day_of,
    fcuc,
    run_script,
    system_of,
    unit,
)


@pytest.mark.slow
def test_a_bare_bench_prints_a_table_and_can_be_scored_again(tmp_path):
    result = fcuc("bench", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    folder = tmp_path / "fcuc-results"
    table = read_results(folder)
    assert len(table) == len(table.drop_duplicates(["scenario", "method", "seed"])) == 16
    assert (table.violations == 0).all()
    assert (table.total_cost_eur >= table.oracle_eur - 0.01).all()
    assert result.stdout.index("oracle") < result.stdout.index("standard")
    assert rescore(folder) == (16, [])
    fb.write_schedule(folder / table.schedule_file[0], fb.load_system("la-palma"), np.zeros((24, 11)))
    tampered = fcuc("rescore", folder)
    assert tampered.returncode == 1
    assert "standard on la-palma/day-017, seed 0: operation_cost_eur" in tampered.stdout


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("figures", "status", "objective_eur"),
    [
        ({"objective_eur": np.float32(2.5), "bound_eur": -np.inf}, "feasible", 2.5),
        ({"objective_eur": np.nan, "message": None}, "feasible", np.nan),
        ({"objective_eur": np.array(3), "message": ["a"]}, "feasible", 3),
        ({"objective_eur": "cheap"}, "error", np.nan),
        ({"status": "solved"}, "error", np.nan),
    ],
)
def test_odd_figures_cost_at_most_their_row(write, figures, status, objective_eur):
    run = bench({"odd": lambda day: fb.Solution(**{"status": "feasible", "schedule": listed(day)} | figures)})
    assert run.results.status[0] == status
    assert run.results.objective_eur[0] == pytest.approx(objective_eur, nan_ok=True)


@pytest.mark.slow
def test_only_the_seed_that_has_no_valid_schedule_is_ranked_apart(write):
    system = system_of(*(unit(name, outages_per_year=1000) for name in "ABC"), peak_demand_mw=30)
    day = day_of(system, [22, 22], initial_hours=[5, 5, 5])
    whole = [day.realise(seed, True).in_service.all() for seed in range(20)]
    seeds = [*np.flatnonzero(whole)[:2], whole.index(False)]
    run = fb.bench(["priority-list"], [day], track="hourly", trips=True, seeds=seeds)
    assert run.leaderboard[["servable", "seeds"]].to_numpy().tolist() == [[True, 2], [False, 1]]
    assert run.leaderboard.violations[0] == 0
    assert write_report(run.folder).exists()


def nothing(day, margin_sigmas=0.0):
    return None


def only_at_first(day):
    return fb.solve(day, "no-reserve") if day.hours == 3 else None


@pytest.mark.slow
def test_a_board_says_where_a_replanning_method_was_weaker_than_it_looks(isle, tmp_path):
    options = {"track": "hourly", "seeds": [0], "reference": False, "out": tmp_path}
    run = fb.bench([nothing, only_at_first], isle, **options)
    notes = boards(run.leaderboard)[0].notes
    assert run.leaderboard.set_index("method")["failed"].to_dict() == {"only_at_first": 0, "nothing": 2}
    assert "No schedule, and scored with every unit off: nothing on 2 days." in notes
    assert "The priority list stood in for some hours: only_at_first on 2 days." in notes
    assert "On 2 days one has no schedule" in str(fb.compare(run, "nothing", "only_at_first"))
    greedy = fb.bench(["standard"], isle, margin_sigmas=10, **options).leaderboard
    assert "Kept less than its margin in some hours: standard on 2 days." in boards(greedy)[0].notes
    with pytest.raises(fb.InputError, match="no schedule for any day"):
        fb.bench([nothing], isle, tune_margin=True, **options)
