"""A swept or capped day keeps the forecast errors, trips and wrong dynamics of the day that it came from."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.folder import rescore
from fcuc_bench.benchmark.sweep import Conditions, swept
from fcuc_bench.model.scenario import as_forecast, first_hours
from fcuc_bench.scoring.score import dynamics_of

DAY = first_hours(fb.load_scenario("la-palma-hard/week-020"), 48)
WITH_ACTUALS = dataclasses.replace(DAY, actual_mw=DAY.realise(7).series_mw)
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
    (conditions,) = swept(Conditions(Settings()), sweep)
    return conditions.days([day])[0]


def assert_same_draws(day, other):
    real = day.realise(2, trips=True)
    other_real = other.realise(2, trips=True)
    assert (real.demand_mw == other_real.demand_mw).all()
    assert not real.in_service.all()
    assert (real.in_service == other_real.in_service).all()
    assert np.array_equal(dynamics_of(real, 0.1, 2), dynamics_of(other_real, 0.1, 2))
    assert np.array_equal(dynamics_of(day, 0.1, 3), dynamics_of(other, 0.1, 3))


@pytest.mark.parametrize("day", [DAY, WITH_ACTUALS], ids=["drawn", "actuals"])
@pytest.mark.parametrize("sweep", SWEEPS)
def test_a_swept_day_keeps_its_draws(day, sweep):
    assert_same_draws(day, day_swept(day, sweep))


def test_a_scale_of_the_forecast_scales_the_real_day_alike():
    assert day_swept(DAY, "solar_scale=1.001").realise(0).solar_mw == pytest.approx(1.001 * DAY.realise(0).solar_mw)


def test_a_day_that_smaller_plants_cap_keeps_its_draws():
    plants = [dataclasses.replace(plant, count=1) for plant in DAY.system.plants]
    with pytest.warns(UserWarning, match="capped"):
        capped = fb.load_scenario(DAY, system=dataclasses.replace(DAY.system, plants=plants))
    assert_same_draws(DAY, capped)


def test_a_sweep_that_changes_no_series_keeps_the_hash_of_a_plain_variant():
    assert day_swept(DAY, "solar_scale=1") == DAY
    variant = dataclasses.replace(DAY.system, damping_pu=1)
    assert day_swept(DAY, "damping_pu=1") == dataclasses.replace(DAY, system=variant)


def test_a_scaled_forecast_hides_the_unscaled_actuals_too():
    scaled = day_swept(WITH_ACTUALS, "solar_scale=0.5")
    assert as_forecast(scaled).base.actual_mw is None
    assert as_forecast(scaled) == day_swept(DAY, "solar_scale=0.5")


@pytest.mark.parametrize("day", [DAY, WITH_ACTUALS], ids=["drawn", "actuals"])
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
