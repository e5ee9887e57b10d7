"""Forecast errors that are fitted or measured, trips, the two-stage track, and what a method may not know."""

import dataclasses
import json
import random

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.policies.outlook import expected_penalty_eur, outlook_of
from fcuc_bench.baselines.policies.playing import play
from fcuc_bench.baselines.policies.two_stage import mean_score_eur
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.attempt import perform
from fcuc_bench.benchmark.jobs import plan_jobs
from fcuc_bench.benchmark.method import resolve_methods
from fcuc_bench.benchmark.sweep import Conditions
from fcuc_bench.envs import CommitEnv, DispatchEnv, SecureCommitments, decode_observation
from fcuc_bench.envs.observation import last_sigmas
from fcuc_bench.model.forecast import ForecastError
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios import import_series
from tests.support.helpers import battery, day_of, fcuc, part_of, system_of, unit, with_units

WINDY = ForecastError(wind_model="rts-gmlc", wind_capacity_mw=10)


def island(**changes):
    units = (unit(name, block_eur_per_mwh=(50 + 9 * k, 70 + 9 * k), a1_s=9) for k, name in enumerate("ABCD"))
    return system_of(*units, **{"peak_demand_mw": 25} | changes)


def fragile(system):
    return with_units(system, outages_per_year=8760 / 6, repair_h=3)


def results_in_process(method, day, track, seeds, trips=None):
    jobs = plan_jobs(resolve_methods([method]), [day], seeds, track, Conditions(Settings()), False, trips)
    return [perform(job.work) for job in jobs]


def test_the_fitted_wind_has_the_size_and_persistence_of_the_data(shared):
    forecast, real = (
        pd.read_csv(shared / f"rts-gmlc/{name}_wind.csv")["303_WIND_1"] / 84.7 for name in ("DAY_AHEAD", "REAL_TIME")
    )
    forecast, real = forecast.to_numpy(), real.to_numpy().reshape(-1, 12).mean(axis=1)
    drawn = day_of(island(forecast_error=WINDY), np.full(len(forecast), 20), forecast).realise(0).wind_mw
    errors = pd.DataFrame({"data": real - forecast, "model": drawn - forecast})
    assert errors["model"].std() == pytest.approx(errors["data"].std(), rel=0.12)
    assert errors["model"].autocorr() == pytest.approx(errors["data"].autocorr(), abs=0.04)


def test_the_fitted_wind_stays_within_capacity_and_the_observation_gives_back_its_draw():
    day = day_of(island(forecast_error=WINDY), np.full(2000, 20), np.resize([0, 0.3, 5, 9.9, 10], 2000))
    real = day.realise(3)
    assert 0 <= real.wind_mw.min() < 0.1 < 9.8 < real.wind_mw.max() <= 10
    assert (real.demand_mw == dataclasses.replace(day, system=island()).realise(3).demand_mw).all()
    env = CommitEnv(day, forecast_error=True)
    env.reset(seed=3)
    sigmas = pd.Series([last_sigmas(day.system, env.step([1, 1, 1, 0])[0])[1] for _ in range(2000)])
    assert (sigmas.std(), sigmas.autocorr()) == pytest.approx((1, 0.88), abs=0.15)


def test_the_stored_wind_table_and_the_weeks_have_not_drifted():
    real = fb.load_scenario("la-palma-weeks/week-03").realise(0, trips=True)
    assert real.content_hash == "23bd42d270d53625"


def test_wind_above_the_farms_capacity_or_a_model_without_one_is_refused():
    with pytest.raises(fb.InputError, match="hour 2, above the system's wind_capacity_mw"):
        day_of(island(forecast_error=WINDY), [20, 20], [5, 11])
    with pytest.raises(fb.InputError, match="go together"):
        ForecastError(wind_model="rts-gmlc")


def test_units_fail_at_their_rate_and_are_repaired_in_their_mean_time():
    day = day_of(with_units(island(), outages_per_year=8760 / 20, repair_h=5), np.full(8784, 15))
    up = np.vstack([day.realise(seed, trips=True).available.T for seed in range(3)])
    failures, repairs = (up[:, :-1] & ~up[:, 1:]).sum(), (~up[:, :-1] & up[:, 1:]).sum()
    assert (up[:, :-1].sum() / failures, (~up[:, :-1]).sum() / repairs) == pytest.approx((20, 5), rel=0.05)
    assert up[:, 0].all()
    assert (day.realise(0, trips=True).series_mw == day.realise(0).series_mw).all()


@given(st.data(), testing.systems(ramps=True), st.sampled_from([CommitEnv, DispatchEnv]), st.booleans())
def test_with_trips_the_return_is_minus_the_score_and_masks_and_observations_show_them(data, system, kind, errors):
    day, seed = data.draw(testing.scenarios(fragile(system), restrictions=True)), data.draw(st.integers(0, 99))
    env, real = kind(day, forecast_error=errors, trips=True), day.realise(seed, True, forecast_error=errors)
    observation, total = env.reset(seed=seed)[0], 0.0
    env.action_space.seed(seed)
    for in_service, planned in zip(real.in_service, day.in_service, strict=True):
        assert observation in env.observation_space
        assert (decode_observation(day.system, observation).in_service[0] == in_service).all()
        may_stop, may_run = env.action_masks().reshape(-1, 2).T
        assert may_stop[~in_service].all()
        assert not may_run[~in_service].any()
        preview = env.look_ahead([action := env.action_space.sample()])
        observation, reward, _, _, info = env.step(action)
        broken = planned & ~in_service
        assert not info["dispatch_mw"][broken].any()
        assert not preview.dispatch_mw[0, broken].any()
        assert not info["violation_amounts"][2:, broken].any()
        total += reward
    assert env.realised_scenario() == real
    assert total == pytest.approx(-fb.score(real, env.schedule_mw).total_cost_eur, rel=1e-9)


def test_hours_out_count_as_hours_off_and_a_restart_pays():
    day = day_of(fragile(island(ufls_eur_per_mw=0)), np.full(60, 12), initial_mw=[3, 3, 3, 3])
    env, up = CommitEnv(day, trips=True), day.realise(1, trips=True).in_service
    env.reset(seed=1)
    paid_eur = sum(env.step([1, 1, 1, 1])[4]["operation_cost_eur"] for _ in range(60))
    free = dataclasses.replace(env.realised_scenario(), system=with_units(day.system, start_eur=(0,)))
    spells_h = [len(spell) for own in up.T for spell in "".join(map(str, own * 1)).split("1")[:-1] if spell]
    assert len(spells_h) > 10
    starts_eur = sum((200, 300, 400)[min(hours, 3) - 1] for hours in spells_h)
    assert paid_eur - fb.score(free, env.schedule_mw).operation_cost_eur == pytest.approx(starts_eur)


@pytest.mark.parametrize("name", ["Commit", "Dispatch"])
def test_the_vector_environment_meets_the_same_trips_and_actuals(name):
    system = fragile(island(stores=[battery()], forecast_error=WINDY))
    days = [day_of(system, [14, 16, 18], [2, 3, 4], actual_mw=actual_mw) for actual_mw in (None, [[13, 1, 0]] * 3)]
    options = {"scenario": days, "forecast_error": True, "trips": True}
    native, sync = (
        gym.make_vec(f"fcuc_bench/{name}-v0", 6, mode, **options) for mode in ("vector_entry_point", "sync")
    )
    assert (native.reset(seed=5)[0] == sync.reset(seed=5)[0]).all()
    for _ in range(12):
        own, other = native.step(action := native.action_space.sample()), sync.step(action)
        assert (own[0] == other[0]).all()
        assert (own[1] == other[1]).all()
    check_env(gym.make(f"fcuc_bench/{name}-v0", **options), skip_render_check=True)


def test_secure_commitments_never_pick_a_broken_unit():
    day = day_of(fragile(system_of(*map(unit, "ABCDEFG"))), np.full(40, 12), initial_mw=[6, 6, 0, 0, 0, 0, 0])
    env, up = SecureCommitments(CommitEnv(day, trips=True)), day.realise(2, trips=True).in_service
    env.reset(seed=2)
    for in_service in up:
        info = env.step(env.action_masks().argmax())[4]
        assert bool(info["violations"]) == (in_service.sum() < 2)


def test_the_weeks_are_the_battery_suites_days_and_no_split_shares_one():
    splits = {split: fb.load_suite("la-palma-weeks", split) for split in ("train", "validation", "test")}
    days = {
        split: {bytes(day) for week in weeks for day in week.demand_mw.reshape(7, 24)}
        for split, weeks in splits.items()
    }
    assert list(map(len, days.values())) == [308, 28, 28]
    assert len(set.union(*days.values())) == 364
    system, plain = splits["test"][0].system, fb.load_system("la-palma-battery")
    assert system.ufls_eur_per_mw_h() / plain.ufls_eur_per_mw_h() == pytest.approx(8760 / 450 / 2)
    assert (system.stores, system.hourly_trips, set(system.column("repair_h"))) == (plain.stores, True, {50})


def write_days(path, title, wind_mw, demand=True):
    rows = [f"2020-01-01 {hour:02}:00,{'5,' * demand}{wind_mw(hour)}" for hour in range(24)]
    path.write_text("\n".join([f"time,{'load,' * demand}{title}", *rows]), encoding="utf-8")
    return path


@pytest.mark.slow
def test_an_import_holds_actuals_and_both_tracks_play_them(tmp_path):
    both = write_days(tmp_path / "both.csv", "A,B", lambda hour: f"1.0,{1 + hour / 100}")
    done = fcuc(
        "import", "one", "--system", "el-hierro", "--profiles", both, "--column", "wind=A", "--column", "wind_actual=B"
    )
    assert "Read as actuals: wind 26.760 MWh" in done.stdout
    forecast = write_days(tmp_path / "forecast.csv", "wind", lambda hour: 1.0)
    actual = write_days(tmp_path / "real.csv", "wind", lambda hour: 1 + hour / 100, demand=False)
    import_series("two", "el-hierro", forecast, actuals=actual)
    day = fb.load_scenario("one/2020-01-01")
    assert day == fb.load_scenario("two/2020-01-01")
    assert (day.wind_mw == 1).all()
    for track, method in (("hourly", "priority-list"), ("two-stage", "standard")):
        run = fb.bench([method], "one", track=track, seeds=[0, 7], out=tmp_path / track, reference=False)
        for file in run.results["schedule_file"]:
            assert fb.read_schedule(run.folder / file, day.system).sum(axis=1) == pytest.approx(
                4 - np.arange(24) / 100, abs=1e-4
            )
        assert fcuc("rescore", run.folder).returncode == 0
    with pytest.raises(fb.InputError, match="actuals of wind, but no forecast"):
        import_series("three", "el-hierro", both, columns={"wind_actual": "B"})


def test_two_stage_plays_one_plan_against_each_real_day_whether_from_a_method_or_a_folder(tmp_path):
    day = dataclasses.replace(part_of("la-gomera/day-016", 4), name="short")
    plan_mw = fb.solve(day, "oracle").schedule
    (tmp_path / "mine").mkdir()
    fb.write_schedule(tmp_path / "mine" / "short.csv", day.system, plan_mw)
    run = fb.bench(["oracle", tmp_path / "mine"], [day], track="two-stage", out=tmp_path / "run")
    expected_eur = [fb.score_plan(day, plan_mw, seed).total_cost_eur for seed in range(3)]
    assert run.results["total_cost_eur"].tolist() == pytest.approx(2 * expected_eur, abs=0.05)
    assert (run.results["total_cost_eur"] >= run.results["oracle_bound_eur"]).all()
    assert ((fb.play_plan(day, plan_mw, 1) > 0) == (plan_mw > 0)).all()
    assert "score_plan" in fb.score(dataclasses.replace(day, curtailment=False).realise(0), plan_mw).hint
    with pytest.raises(fb.InputError, match="only on the hourly track"):
        fb.bench(["standard"], [day], track="two-stage", trips=True, out=tmp_path / "run")


@pytest.mark.slow
def test_a_run_with_trips_says_so_scores_again_and_its_oracle_knows_them(tmp_path):
    day = day_of(fragile(island(hourly_trips=True)), [9, 9, 10, 11, 10, 9], initial_mw=[5, 4, 0, 0])
    run = fb.bench(["greedy"], [day], track="hourly", seeds=[4], out=tmp_path)
    assert day.realise(4, trips=True).available is not None
    assert run.results["oracle_eur"][0] == pytest.approx(
        fb.solve(day.realise(4, True), "oracle").objective_eur, rel=1e-4
    )
    assert "and trips" in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")
    assert fcuc("rescore", tmp_path).returncode == 0
    assert not fb.bench(["greedy"], [day], track="hourly", seeds=[4], trips=False, out=tmp_path).results["trips"].any()


def test_a_margin_keeps_room_for_the_error_and_says_when_it_cannot():
    day = day_of(island(forecast_error=ForecastError(demand=0.1)), [19], initial_mw=[9, 9, 0, 0])
    online = [(fb.solve(day, "no-reserve", margin_sigmas=sigmas).schedule > 0).sum() for sigmas in (None, 2)]
    assert online == [2, 3]
    assert (
        "margin of only 5 standard deviations, as it found no schedule with 10"
        in fb.solve(day, "no-reserve", margin_sigmas=10).message
    )


@pytest.mark.slow
def test_a_margin_that_is_lost_for_want_of_time_is_told_from_one_that_cannot_be_kept():
    small = day_of(island(forecast_error=ForecastError(demand=0.1)), [19], initial_mw=[9, 9, 0, 0])
    assert "longer time limit" not in fb.solve(small, "no-reserve", margin_sigmas=10).message
    day = fb.load_scenario("la-palma-renewable/day-043")
    rushed = fb.solve(day, "tobit-headroom", margin_sigmas=1, time_limit=1e-6)
    assert "margin of only 0 " in rushed.message
    assert "longer time limit" in rushed.message


def tells_all(scenario, seed):
    seen = [seed, random.random(), np.random.random(), scenario.actual_mw, scenario.name]  # noqa: NPY002
    return fb.Solution("no-solution", message=json.dumps(seen))


def draws(observation, rng):
    return np.array([1, 1, rng.random() < 0.5, random.random() < 0.5]) > 0


def test_nothing_that_a_method_receives_depends_on_the_real_seed_or_the_actuals():
    plain = day_of(island(), np.full(24, 14))
    days = plain, dataclasses.replace(plain, actual_mw=np.tile([15, 0, 0], (24, 1)))
    told = {
        own.message
        for day in days
        for seed in (0, 1, 99)
        for own in results_in_process(tells_all, day, "two-stage", [seed])
    }
    assert len(told) == 1
    assert json.loads(told.pop())[0] > 10**6
    assert "null" in results_in_process(tells_all, days[1], "day-ahead", [0])[0].message
    assert (
        len({own.actions.tobytes() for day in days for own in results_in_process(draws, day, "hourly", [0, 1, 99])})
        == 1
    )
    assert len({own.actions.tobytes() for own in results_in_process(draws, plain, "day-ahead", [0, 1])}) == 2


@pytest.mark.parametrize("method", [name for name in METHODS if name != "learned"])
def test_a_change_of_the_hidden_future_changes_no_plan_and_no_action_before_it_is_seen(method):
    forecast = part_of("la-palma/day-200", 4 if METHODS[method].policy else 2)
    actual_mw = forecast.realise(0).series_mw
    changed_mw = actual_mw * np.where(np.arange(len(actual_mw)) >= len(actual_mw) // 2, 1.15, 1)[:, None]
    days = [dataclasses.replace(forecast, actual_mw=mw) for mw in (actual_mw, changed_mw)]
    jobs = [
        plan_jobs(resolve_methods([method]), [day], [seed], "two-stage", Conditions(Settings()), False)[0]
        for seed, day in enumerate(days)
    ]
    assert jobs[0].real != jobs[1].real
    assert jobs[0].planned_on == jobs[1].planned_on == forecast
    assert np.array_equal(*(perform(job.work).schedule for job in jobs))
    if METHODS[method].policy:
        first, second = (results_in_process(method, day, "hourly", [seed])[0] for seed, day in enumerate(days))
        assert np.array_equal(first.actions[:3], second.actions[:3])
        assert not np.array_equal(first.schedule[2:], second.schedule[2:])


@pytest.mark.parametrize("method", ["stochastic", "greedy", "mpc", "priority-list", "random"])
@pytest.mark.parametrize("ramps", [False, True])
def test_no_policy_acts_on_a_trip_before_it_happens(method, ramps):
    system = with_units(island(stores=[battery()]), outages_per_year=8760 / 10, ramp_up_mw_per_h=8 if ramps else None)
    day = day_of(system, [12, 13, 14, 13], initial_mw=[6, 6, 0, 0], actual_mw=[[12.1, 0, 0]] * 4)
    up = [day.realise(seed, trips=True).in_service for seed in range(60)]
    calm, late = (
        next(k for k, own in enumerate(up) if own[:2].all() and own[2].all() == fine) for fine in (True, False)
    )
    first, second = results_in_process(method, day, "hourly", [calm, late], trips=True)
    assert np.array_equal(first.actions[:2], second.actions[:2])
    assert not second.schedule[:, :4][~up[late]].any()


def test_the_outlook_is_that_of_the_days_that_are_drawn():
    day = day_of(island(forecast_error=WINDY), [18, 20], [3, 4])
    net_mw = np.array([day.realise(seed).net_demand_mw for seed in range(3000)])
    outlook, fixed_eur = outlook_of(day, np.zeros(3)), pack(day.system).grid["fixed_penalty_eur"][0]
    assert outlook.net_mw.mean(axis=1) == pytest.approx(net_mw.mean(axis=0), abs=0.2)
    penalty_eur = np.mean((net_mw[:, 1] > 19.005) * (fixed_eur + 10_000 * (net_mw[:, 1] - 19)))
    assert expected_penalty_eur(day, outlook, 1, np.zeros(1), np.array([19.0]))[0] == pytest.approx(
        penalty_eur, rel=0.12
    )
    assert outlook_of(day, np.array([1e-9, 2, 0])).net_mw[0].mean() < outlook.net_mw[0].mean() - 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["la-gomera/day-046", "la-palma-battery/day-046"])
def test_stochastic_beats_the_other_policies_and_its_plan_is_near_the_oracle_s_on_a_calm_morning(name):
    day, seeds = part_of(name, 10), range(3)
    scores_eur = {
        method: -sum(sum(play(METHODS[method].policy(Settings()), day, seed, True).rewards) for seed in seeds)
        for method in ("stochastic", "greedy", "priority-list")
    }
    assert min(scores_eur, key=scores_eur.get) == "stochastic"
    assert scores_eur["stochastic"] < 1.03 * sum(fb.solve(day.realise(seed), "oracle").objective_eur for seed in seeds)
    plans = results_in_process("stochastic", day, "two-stage", [0])[0].schedule, fb.solve(day, "oracle").schedule
    own_eur, naive_eur = (mean_score_eur(day, plan_mw, 300) for plan_mw in plans)
    # With an operator to mend it, the oracle's plan meets no penalty here, so there is nothing to insure against.
    assert own_eur < 1.002 * naive_eur


def test_actuals_in_the_wrong_unit_are_warned_of(tmp_path):
    forecast, actual = (write_days(tmp_path / f"{k}.csv", "wind", lambda hour, k=k: k, k == 1) for k in (1, 1000))
    assert "In the actuals: " in str(import_series("kw", "el-hierro", forecast, actuals=actual))


def test_stochastic_plans_within_ramps_and_says_when_it_has_no_valid_plan():
    system = with_units(island(), ramp_up_mw_per_h=2, ramp_down_mw_per_h=2, p_min_mw=1)
    day = day_of(system, [9, 11, 15, 10], initial_mw=[4, 2, 2, 0])
    own, naive = (results_in_process(method, day, "two-stage", [0])[0] for method in ("stochastic", "no-reserve"))
    assert own.objective_eur < 1.01 * mean_score_eur(day, naive.schedule, 60)
    failed = results_in_process("stochastic", dataclasses.replace(day, demand_mw=[9, 50, 9, 9]), "two-stage", [0])[0]
    assert failed.status == "no-solution"
    assert "priority list" in failed.message


def test_a_plan_that_had_to_be_clipped_and_a_margin_that_would_be_ignored_are_named(tmp_path):
    day = day_of(island(), [12, 12], initial_mw=[6, 6, 0, 0])
    assert "not kW" in fb.score_plan(day, [[6000, 6000, 0, 0]] * 2).hint
    assert not fb.score_plan(day, [[6, 6, 0, 0]] * 2).hint
    with pytest.raises(fb.InputError, match="None of these methods uses margin_sigmas"):
        fb.bench(["greedy"], [day], margin_sigmas=2, out=tmp_path)


@pytest.mark.parametrize(
    ("method", "said"),
    [
        ("mpc", "In 2 of 4 hours: Its MIP found no schedule, so it took the priority list's."),
        ("stochastic", "of 4 hours: Its MIP found no schedule, so it took the priority list's."),
        ("random", "In 1 of 4 hours: None of 2,000 random commitments could serve the forecast"),
    ],
)
def test_a_policy_that_falls_back_says_in_how_many_hours(method, said):
    day = day_of(with_units(island(), ramp_up_mw_per_h=7), [9, 50, 9, 9], initial_mw=[5, 4, 0, 0])
    assert said in fb.solve(day, method).message
    assert said in results_in_process(method, day, "hourly", [0])[0].message
    assert not results_in_process(method, dataclasses.replace(day, demand_mw=[12] * 4), "hourly", [0])[0].message


def test_mpc_says_when_it_cannot_keep_its_margin():
    day = day_of(island(forecast_error=ForecastError(demand=0.3)), [25], initial_mw=[7, 6, 6, 6])
    message = results_in_process("mpc", day, "hourly", [0])[0].message
    assert "In 1 of 1 hours: Its MIP could keep a margin of only" in message


def test_a_users_notes_are_counted_by_the_hour(tmp_path):
    def act(observation, system, add_note):
        for _ in range(2 * (decode_observation(system, observation).hours > 1)):
            add_note("I guessed.")
        return [1, 1, 1, 0]

    run = fb.bench(act, [day_of(island(), [12] * 3, initial_mw=[4, 4, 4, 0])], out=tmp_path, reference=False)
    assert run.results["message"][0] == "In 2 of 3 hours: I guessed."
