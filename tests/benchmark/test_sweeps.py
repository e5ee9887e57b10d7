"""A sweep varies one key. A swept day keeps the forecast errors, trips and wrong dynamics of its original."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.boards import sweep_figure
from fcuc_bench.benchmark.folder import rescore
from fcuc_bench.benchmark.sweep import Conditions, conditions_of_sweep
from fcuc_bench.model.scenario import as_forecast, first_hours
from fcuc_bench.scoring.score import draw_dynamics
from fcuc_bench.studies.report.page import write_report
from tests.support.benchmarking import ISLE, results_with
from tests.support.helpers import (
    day_of,
    fcuc,
)


def days_swept(day, sweep):
    return [conditions.vary_days([day])[0] for conditions in conditions_of_sweep(Conditions(Settings()), sweep)]


def test_a_sweep_varies_a_price_a_key_or_the_wind_and_sun():
    day = fb.load_scenario("la-palma-renewable/day-200")
    assert [swept_day.system.ufls_eur_per_mw for swept_day in days_swept(day, "ufls_eur_per_mw=1e4, 5,5")] == [1e4, 5]
    assert days_swept(day, {"Battery.energy_mwh": np.array([6.0])})[0].system.stores[0].energy_mwh == 6
    assert days_swept(day, "limits.rocof_hz_per_s=2")[0].system.limits.rocof_hz_per_s == 2
    assert {generator.min_up_h for generator in days_swept(day, "units.min_up_h=3")[0].system.units} == {3}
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
def test_a_mistake_in_a_sweep_is_named(sweep, cause):
    with pytest.raises(fb.InputError, match=cause):
        days_swept(day_of(ISLE, [12]), sweep)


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


def test_a_curve_is_over_the_same_days_at_every_value():
    plenty = results_with({"a": [110] * 27 + [900]}, sweep="size", value="2")
    scarce = results_with({"a": [120] * 27 + [900]}, sweep="size", value="1")
    scarce["oracle_status"] = ["optimal"] * 27 + ["infeasible"]
    figure = sweep_figure(pd.concat([plenty, scarce], ignore_index=True))
    assert figure.axes[0].lines[0].get_ydata().tolist() == [120, 110]
    assert figure.get_supxlabel() == "Left out: 1 day that cannot be served at some value."


HARD_DAYS = first_hours(fb.load_scenario("la-palma-hard/week-020"), 48)
WITH_ACTUALS = dataclasses.replace(HARD_DAYS, actual_mw=HARD_DAYS.realise(7).series_mw)
SWEEPS = [
    "solar_scale=1.001",
    "renewable_scale=0",
    "wind_scale=0.5",
    "Farm.capacity_mw=3",
    "Park.count=2",
    "forecast_error.solar=0.3",
    "damping_pu=1",
]


def day_swept(day, sweep):
    (swept_day,) = days_swept(day, sweep)
    return swept_day


def assert_same_draws(day, other):
    real = day.realise(2, trips=True)
    other_real = other.realise(2, trips=True)
    assert (real.demand_mw == other_real.demand_mw).all()
    assert not real.in_service.all()
    assert (real.in_service == other_real.in_service).all()
    assert np.array_equal(draw_dynamics(real, 0.1, 2), draw_dynamics(other_real, 0.1, 2))
    assert np.array_equal(draw_dynamics(day, 0.1, 3), draw_dynamics(other, 0.1, 3))


@pytest.mark.parametrize("day", [HARD_DAYS, WITH_ACTUALS], ids=["drawn", "actuals"])
@pytest.mark.parametrize("sweep", SWEEPS)
def test_a_swept_day_keeps_its_draws(day, sweep):
    assert_same_draws(day, day_swept(day, sweep))


def test_a_scale_of_the_forecast_scales_the_real_day_alike():
    assert day_swept(HARD_DAYS, "solar_scale=1.001").realise(0).solar_mw == pytest.approx(
        1.001 * HARD_DAYS.realise(0).solar_mw
    )


def test_a_day_that_smaller_plants_cap_keeps_its_draws():
    plants = [dataclasses.replace(plant, count=1) for plant in HARD_DAYS.system.plants]
    with pytest.warns(UserWarning, match="capped"):
        capped = fb.load_scenario(HARD_DAYS, system=dataclasses.replace(HARD_DAYS.system, plants=plants))
    assert_same_draws(HARD_DAYS, capped)


def test_a_sweep_that_changes_no_series_keeps_the_hash_of_a_plain_variant():
    assert day_swept(HARD_DAYS, "solar_scale=1") == HARD_DAYS
    variant = dataclasses.replace(HARD_DAYS.system, damping_pu=1)
    assert day_swept(HARD_DAYS, "damping_pu=1") == dataclasses.replace(HARD_DAYS, system=variant)


def test_a_scaled_forecast_hides_the_unscaled_actuals_too():
    scaled = day_swept(WITH_ACTUALS, "solar_scale=0.5")
    assert as_forecast(scaled).base.actual_mw is None
    assert as_forecast(scaled) == day_swept(HARD_DAYS, "solar_scale=0.5")


@pytest.mark.parametrize("day", [HARD_DAYS, WITH_ACTUALS], ids=["drawn", "actuals"])
@pytest.mark.parametrize("forecast_error", [False, True])
def test_an_environment_makes_the_scorers_draws_on_a_swept_day(day, forecast_error):
    env = gym.make("fcuc_bench/Commit-v0", scenario=day, forecast_error=forecast_error).unwrapped
    env.reset(seed=3, options={"scenario": day_swept(day, "Farm.capacity_mw=3")})
    action = (day.initial_hours > 0).astype(np.int8)
    total_eur = -sum(env.step(action)[1] for _ in range(day.hours))
    real = env.realised_scenario()
    assert total_eur == pytest.approx(fb.score(real, env.schedule_mw, seed=3).total_cost_eur, abs=0.01)
    unpaired = dataclasses.replace(real, base_day=None)
    assert abs(total_eur - fb.score(unpaired, env.schedule_mw, seed=3).total_cost_eur) > 1


def test_a_tiny_scale_moves_a_score_only_a_little_and_its_run_scores_again(tmp_path):
    days = [fb.load_scenario("la-palma/day-200")]
    options = {"track": "hourly", "seeds": [0], "dynamics_error": 0.1, "reference": False, "out": tmp_path}
    run = fb.bench("priority-list", days, sweep="solar_scale=1,1.001", **options)
    plain_eur, scaled_eur = run.results["total_cost_eur"]
    assert scaled_eur != plain_eur
    assert scaled_eur == pytest.approx(plain_eur, rel=1e-3)
    assert rescore(tmp_path) == (2, [])
