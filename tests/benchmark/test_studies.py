"""Equal margins, paired tests, sweeps, wrong dynamics, and tables for a paper."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fcuc_bench as fb
from fcuc_bench.baselines.oracles import references
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.boards import boards, sweep_figure
from fcuc_bench.benchmark.folder import as_frame
from fcuc_bench.benchmark.jobs import plan_jobs
from fcuc_bench.benchmark.leaderboard import Estimate, judge, rank, tie_letters, week_of
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.benchmark.options import Options
from fcuc_bench.benchmark.sweep import Conditions, swept
from fcuc_bench.envs import schedule_to_actions
from fcuc_bench.model.forecast import ForecastError
from fcuc_bench.scenarios import registry
from fcuc_bench.studies.report.page import write_report
from tests.support.helpers import day_of, fcuc, part_of, system_of, unit, with_relays
from tools.data.take_in import take_in

ISLE = with_relays(
    system_of(
        *(unit(name, inertia_s=3.5) for name in "ABCD"), forecast_error=ForecastError(demand=0.1), peak_demand_mw=25
    )
)


@pytest.fixture
def isle(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    for k, split in enumerate(("validation", "test", "test")):
        day = day_of(ISLE, np.array([12, 13.5, 19]) + k / 4, initial_mw=[6, 6, 0, 0])
        fb.register_scenario(dataclasses.replace(day, name=f"isle/day-{10 * k + 1}"), split)
    return fb.load_suite("isle", "test")


def mine(day, margin_sigmas=0.0):
    return fb.solve(day, "no-reserve", margin_sigmas=margin_sigmas)


def plain(day):
    return fb.solve(day, "standard")


def first_allowed(observation, mask):
    return mask.argmax()


def results_with(costs_eur, **fields):
    """By method, a score for each day of four weeks, beside an oracle's 100 EUR."""
    rows = [
        {"method": name, "scenario": f"x/day-{k + 1}", "total_cost_eur": eur}
        for name, own in costs_eur.items()
        for k, eur in enumerate(own)
    ]
    usual = {"track": "day-ahead", "system": "x", "seed": 0, "oracle_eur": 100, "violations": 0, "chooses": "dispatch"}
    usual["schedule_file"] = "schedule.csv"
    return as_frame([usual | fields | row for row in rows])


def test_an_interval_is_students_over_weeks_and_not_over_days():
    by_week = [101, 102, 104, 105]
    (row,) = rank(results_with({"a": np.repeat(by_week, 7)})).itertuples()
    assert (row.gap_low_pct, row.gap_high_pct) == pytest.approx(
        stats.ttest_1samp(np.array(by_week) - 100, 0).confidence_interval()
    )
    (board,) = boards(rank(results_with({"a": by_week})))
    assert "one week" in board.notes[0]
    assert week_of("a/2026-03-02") == week_of("a/2026-03-08") != week_of("a/2026-03-09")
    assert week_of("paper/summer-d1") == week_of("paper/summer-d7") != week_of("paper/winter-d1")


def test_a_paired_test_is_scipys_and_ties_are_exactly_the_pairs_that_it_cannot_tell_apart():
    weeks = np.random.default_rng(0).normal(np.arange(8)[:, None] / 2, np.resize([0.1, 1], 8)[:, None], (8, 4))
    estimates = [Estimate(own.mean(), (own.sum() - own) / 3, np.zeros(1)) for own in weeks]
    letters = tie_letters(estimates)
    for i, j in zip(*np.triu_indices(8, 1), strict=True):
        p_value = stats.ttest_rel(weeks[i], weeks[j]).pvalue
        assert judge(estimates[i], estimates[j]).p_value == pytest.approx(p_value)
        assert bool(set(letters[i]) & set(letters[j])) == (p_value >= 0.05)
    assert len(set(letters)) > 1


def test_training_seeds_form_one_row_whose_interval_covers_them():
    parts = [results_with({"agent": np.full(28, eur)}, training_seed=k) for k, eur in enumerate((101, 102, 106))]
    (row,) = rank(pd.concat(parts, ignore_index=True)).itertuples()
    assert (row.gap_pct, row.training_seeds, row.days) == (3, 3, 28)
    assert (row.gap_low_pct, row.gap_high_pct) == pytest.approx(stats.ttest_1samp([1, 2, 6], 0).confidence_interval())
    for specs in ({"agent": [mine, plain]}, ["agent=greedy", "agent=random"]):
        assert [(own.name, own.training_seed) for own in resolve_methods(specs)] == [("agent", 0), ("agent", 1)]


def test_plans_with_no_recourse_are_not_pooled_with_later_ones():
    old, new = (results_with({"oracle": [110, 120]}, track="two-stage", **own) for own in ({}, {"rules_version": 2}))
    first, second = boards(rank(pd.concat([old, new], ignore_index=True)))
    assert ("no recourse" in first.title, "no recourse" in second.title) == (True, False)
    assert (first.stamp[18], second.stamp[18]) == ("1", "2")
    assert (second.header[2], second.cells[0][0]) == ("Gap to hindsight %", "oracle (on the forecast)")


def test_the_version_changes_with_the_days_seeds_draws_and_references_but_not_with_the_methods():
    changes = {}, {"scenario_hash": "other"}, {"seed": 1}, {"dynamics_error": 0.1}, {"oracle_eur": 99}
    versions = [rank(results_with({"a": [101, 102]}, **own))["benchmark_version"][0] for own in changes]
    assert len(set(versions)) == len(changes)
    assert rank(results_with({"b": [150, 102], "c": [1, 2]}))["benchmark_version"][0] == versions[0]


@pytest.mark.slow
@pytest.mark.parametrize("track", ["two-stage", "hourly"])
def test_a_users_planner_is_tuned_and_scored_exactly_as_ours_is(isle, track, tmp_path):
    methods = ["no-reserve", mine, fb.policy(first_allowed, "fleet"), "random"]
    run = fb.bench(methods, "isle", "test", track=track, tune_margin=True, seeds=[0], out=tmp_path)
    board = run.leaderboard.set_index("method")
    assert board.loc["mine", "margin_sigmas"] == board.loc["no-reserve", "margin_sigmas"]
    assert board.loc["mine", "gap_pct"] == pytest.approx(board.loc["no-reserve", "gap_pct"], abs=0.1)
    assert board["margin_sigmas"].isna().to_dict() == {name: name == "random" for name in board.index}
    assert board["unplanned_starts"].notna().all() == (track == "two-stage")
    assert "Margin" in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_given_margin_reaches_a_planner_and_a_policy(isle, tmp_path):
    methods, days = [mine, fb.policy(first_allowed, "fleet", margin_sigmas=0), "greedy"], isle[:1]
    own, given = (
        fb.bench(
            methods, days, track="two-stage", seeds=[0], reference=False, out=tmp_path, margin_sigmas=sigmas
        ).results
        for sigmas in (None, 6)
    )
    assert (own["margin_sigmas"].tolist(), given["margin_sigmas"].tolist()) == ([0, 0, 2.5], [6, 6, 6])
    assert (own["total_cost_eur"] != given["total_cost_eur"])[:2].all()


def test_what_cannot_take_a_margin_is_refused_with_the_reason(isle, tmp_path):
    lone = [day_of(ISLE, [12])]
    for methods, days, options, cause in (
        (["standard", plain], isle, {"margin_sigmas": 1}, "'plain' cannot take a margin: it has no parameter"),
        ([tmp_path], isle, {"tune_margin": True}, "folder's schedules are already made"),
        ([fb.policy(lambda observation: 0)], isle, {"tune_margin": True}, "play it with a mask"),
        ([mine], lone, {"tune_margin": True}, "validation days"),
        ([mine], isle, {"tune_margin": True, "margin_sigmas": 1}, "either given or tuned"),
        ([mine], isle, {"tune_margin": True, "track": "day-ahead"}, "has none"),
        (["oracle"], isle, {"track": "hourly"}, "cannot plan again"),
    ):
        with pytest.raises(fb.InputError, match=cause):
            fb.bench(methods, days, out=tmp_path / "run", **{"track": "two-stage"} | options)


def days_swept(day, sweep):
    return [own.days([day])[0] for own in swept(Conditions(Settings()), sweep)]


def test_a_sweep_varies_a_price_a_key_or_the_wind_and_sun():
    day = fb.load_scenario("la-palma-renewable/day-200")
    assert [own.system.ufls_eur_per_mw for own in days_swept(day, "ufls_eur_per_mw=1e4, 5,5")] == [1e4, 5]
    assert days_swept(day, {"Battery.energy_mwh": np.array([6.0])})[0].system.stores[0].energy_mwh == 6
    assert days_swept(day, "limits.rocof_hz_per_s=2")[0].system.limits.rocof_hz_per_s == 2
    assert {own.min_up_h for own in days_swept(day, "units.min_up_h=3")[0].system.units} == {3}
    assert not days_swept(day, "governors_close=False")[0].system.governors_close
    none, same, more = days_swept(day, "renewable_scale=0,1,2")
    assert (none.system.plants, none.wind_mw.any(), same) == ((), False, day)
    assert (more.system.plants[0].capacity_mw, more.solar_mw.sum()) == (14, 2 * day.solar_mw.sum())


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ("damping=1", "Did you mean 'damping_pu'"),
        ("over_hz=52", "protection.over_hz"),
        ("damping_pu", "one key and its values"),
        ("=1", "one key and its values"),
        ("damping_pu=" + "9" * 400, "beyond"),
        ("damping_pu=-1", "damping_pu = -1"),
        ("renewable_scale=much", "needs numbers"),
        ("dynamics_error=10", "share from 0 to 0.5"),
        ({"damping_pu": range(99)}, "limit is 50"),
    ],
)
def test_a_slip_in_a_sweep_is_named(sweep, cause):
    with pytest.raises(fb.InputError, match=cause):
        days_swept(day_of(ISLE, [12]), sweep)


def test_unlike_variants_of_one_name_get_a_board_each(isle, tmp_path):
    damped = dataclasses.replace(isle[1], system=dataclasses.replace(ISLE, damping_pu=2))
    run = fb.bench(["priority-list"], [isle[0], damped], reference=False, out=tmp_path)
    assert (run.leaderboard["system"].nunique(), run.leaderboard["days"].tolist()) == (2, [1, 1])


@pytest.mark.slow
def test_a_sweep_of_wrong_dynamics_is_compared_tabled_reported_and_scored_again(isle, tmp_path):
    run = fb.bench(["oracle", "standard"], isle, shedding="relays", sweep="dynamics_error=0,0.3", out=tmp_path)
    stored = pd.read_csv(tmp_path / "leaderboard.csv")
    assert stored[["sweep", "value"]].drop_duplicates().to_numpy().tolist() == [
        ["dynamics_error", 0],
        ["dynamics_error", 0.3],
    ]
    assert stored.loc[stored["method"] == "oracle", "gap_pct"].abs().max() < 1e-6
    row = run.results.iloc[-1]
    schedule_mw = fb.read_schedule(tmp_path / row["schedule_file"], ISLE, 3)
    assert (
        row["total_cost_eur"]
        == fb.score(isle[1], schedule_mw, shedding="relays", dynamics_error=0.3, seed=2).total_cost_eur
    )
    with pytest.raises(fb.InputError, match="2 boards"):
        fb.compare(run, "standard", "oracle")
    found = json.loads(fcuc("compare", tmp_path, "standard", "oracle", "--board=1", "--json").stdout)
    assert found == pytest.approx(dataclasses.asdict(fb.compare(run, "standard", "oracle", board=1)))
    assert (found["difference_pct"], found["days_won"]) == (pytest.approx(stored["gap_pct"][1]), 0)
    table = fcuc("table", tmp_path, "--columns=gap_pct,mip_gap_pct").stdout
    assert (table.count(r"\begin{table}"), table.count("{lrr}"), "MIP" in table) == (2, 2, True)
    assert "Did you mean 'gap_pct'" in fcuc("table", tmp_path, "--columns=gap").stderr
    assert "The sweep" in write_report(tmp_path, [isle[0].name]).read_text(encoding="utf-8")
    assert (tmp_path / "sweep.png").exists() and fcuc("rescore", tmp_path).returncode == 0


@pytest.mark.parametrize("shedding", ["optimal", "relays"])
@pytest.mark.parametrize("env_id", ["Commit-v0", "Dispatch-v0", "Fleet-v0"])
def test_wrong_dynamics_change_the_events_alone_and_the_return_is_minus_the_score(env_id, shedding):
    day = part_of("la-palma/day-200", 4)
    plan_mw = fb.solve(day, "no-reserve").schedule
    actions = {"Commit-v0": plan_mw > 0, "Dispatch-v0": schedule_to_actions(day, plan_mw), "Fleet-v0": [0] * 4}[env_id]
    seen = []
    for error in (0, 0.2):
        env = gym.make(
            f"fcuc_bench/{env_id}", scenario=day, forecast_error=True, shedding=shedding, dynamics_error=error
        )
        env.reset(seed=7)
        steps = [(env.look_ahead([action]).reward, *env.step(action)) for action in actions]
        found = fb.score(env.realised_scenario(), env.schedule_mw, dynamics_error=error, seed=7)
        assert sum(step[2] for step in steps) == pytest.approx(-found.total_cost_eur)
        charged_mw = found.relay_shed_mw if shedding == "relays" else found.simulated_ufls_mw
        assert found.blackouts or sum(step[5]["cost_ufls_mw"] for step in steps) == pytest.approx(charged_mw)
        seen.append((np.concatenate([np.r_[step[0], step[1]] for step in steps]), found))
    (nominal, filed), (wrong, drawn) = seen
    assert (nominal == wrong).all() and filed.violations == drawn.violations
    assert filed.operation_cost_eur == drawn.operation_cost_eur and filed.ufls_cost_eur != drawn.ufls_cost_eur


def test_a_better_schedule_is_taken_in_and_no_other(tmp_path, monkeypatch, capsys):
    day = dataclasses.replace(day_of(ISLE, [12, 19], initial_mw=[6, 6, 0, 0]), name="one")
    key, best = references.reference_key(day, "oracle"), fb.solve(day, "oracle")
    weak = dataclasses.replace(best, status="feasible", objective_eur=best.objective_eur + 100)
    references.write_references(path := tmp_path / "references-isle.json", {key: weak})
    monkeypatch.setattr(references, "SHIPPED", tmp_path)
    for schedule_mw, taken, words in (
        (0.9 * best.schedule, 0, "breaks a rule"),
        (best.schedule, 1, "better"),
        (best.schedule, 0, "do not beat"),
    ):
        fb.write_schedule(tmp_path / "mine" / "one.csv", ISLE, schedule_mw)
        assert take_in([day], tmp_path / "mine", "a test", write=True) == taken
        assert words in capsys.readouterr().out
    stored = references.read_references(path)[key]
    assert (stored.objective_eur, stored.message[-7:]) == (pytest.approx(best.objective_eur), "a test.")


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


@pytest.mark.slow
def test_margins_are_not_reported_on_the_days_that_tuned_them(isle, tmp_path):
    options = {"track": "two-stage", "tune_margin": True, "reference": False, "seeds": [0], "out": tmp_path}
    assert set(fb.bench("priority-list", "isle", **options).results["scenario"]) == {day.name for day in isle}
    with pytest.warns(UserWarning, match="tuned on 1 day that this run also reports on"):
        fb.bench("priority-list", "isle", "all", **options)


def test_a_sweep_keeps_the_stored_margin_at_every_value():
    day, methods = fb.load_scenario("el-hierro/day-020"), resolve_methods("priority-list")
    options = Options(track="hourly", seeds=[0], sweep="ufls_eur_per_mw=100000,100001")
    assert [job.margin_sigmas for job in plan_jobs(methods, [day], options)] == [1, 1]


def test_a_curve_is_over_the_same_days_at_every_value():
    plenty = results_with({"a": [110] * 27 + [900]}, sweep="size", value="2")
    scarce = results_with({"a": [120] * 27 + [900]}, sweep="size", value="1")
    scarce["oracle_status"] = ["optimal"] * 27 + ["infeasible"]
    figure = sweep_figure(pd.concat([plenty, scarce], ignore_index=True))
    assert figure.axes[0].lines[0].get_ydata().tolist() == [120, 110]
    assert figure.get_supxlabel() == "Left out: 1 day that cannot be served at some value."


def test_with_no_oracle_the_version_changes_with_the_best_method():
    alone, beside = ({"a": [120] * 28} | more for more in ({}, {"b": [110] * 28}))
    versions = [rank(results_with(own).assign(oracle_eur=np.nan))["benchmark_version"][0] for own in (alone, beside)]
    assert versions[0] != versions[1]


def test_a_steady_difference_of_a_rounding_error_is_a_tie():
    weeks_pct, wobble = np.array([4.0, 5.0, 4.5, 5.2]), np.array([1.0, 1.01, 0.99, 1.02])
    estimates = [Estimate(4.67 + more, weeks_pct + more * wobble, np.zeros(1)) for more in (0.0, 6e-7, 0.02)]
    assert tie_letters(estimates) == ["a", "a", ""]
