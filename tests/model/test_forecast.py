"""The forecast errors and trips that a real day draws."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench.envs import CommitEnv
from fcuc_bench.envs.observation import last_sigmas
from fcuc_bench.model.forecast import ForecastError
from tests.support.helpers import day_of, with_units
from tests.support.uncertainty import WINDY, four_units


def test_the_fitted_wind_has_the_size_and_persistence_of_the_data(shared):
    forecast, real = (
        pd.read_csv(shared / f"rts-gmlc/{name}_wind.csv")["303_WIND_1"] / 84.7 for name in ("DAY_AHEAD", "REAL_TIME")
    )
    forecast = forecast.to_numpy()
    real = real.to_numpy().reshape(-1, 12).mean(axis=1)
    drawn = day_of(four_units(forecast_error=WINDY), np.full(len(forecast), 20), forecast).realise(0).wind_mw
    errors = pd.DataFrame({"data": real - forecast, "model": drawn - forecast})
    assert errors["model"].std() == pytest.approx(errors["data"].std(), rel=0.12)
    assert errors["model"].autocorr() == pytest.approx(errors["data"].autocorr(), abs=0.04)


def test_the_fitted_wind_stays_within_capacity_and_the_observation_gives_back_its_draw():
    day = day_of(four_units(forecast_error=WINDY), np.full(2000, 20), np.resize([0, 0.3, 5, 9.9, 10], 2000))
    real = day.realise(3)
    assert 0 <= real.wind_mw.min() < 0.1 < 9.8 < real.wind_mw.max() <= 10
    assert (real.demand_mw == dataclasses.replace(day, system=four_units()).realise(3).demand_mw).all()
    env = CommitEnv(day, forecast_error=True)
    env.reset(seed=3)
    sigmas = pd.Series([last_sigmas(day.system, env.step([1, 1, 1, 0])[0])[1] for _ in range(2000)])
    assert (sigmas.std(), sigmas.autocorr()) == pytest.approx((1, 0.88), abs=0.15)


def test_the_stored_wind_table_and_the_weeks_have_not_drifted():
    real = fb.load_scenario("la-palma-weeks/week-03").realise(0, trips=True)
    assert real.content_hash == "23bd42d270d53625"


def test_wind_above_the_farms_capacity_or_a_model_without_one_is_refused():
    with pytest.raises(fb.InputError, match="hour 2, above the system's wind_capacity_mw"):
        day_of(four_units(forecast_error=WINDY), [20, 20], [5, 11])
    with pytest.raises(fb.InputError, match="go together"):
        ForecastError(wind_model="rts-gmlc")


def test_units_fail_at_their_rate_and_are_repaired_in_their_mean_time():
    day = day_of(with_units(four_units(), outages_per_year=8760 / 20, repair_h=5), np.full(8784, 15))
    up = np.vstack([day.realise(seed, trips=True).available.T for seed in range(3)])
    failures = (up[:, :-1] & ~up[:, 1:]).sum()
    repairs = (~up[:, :-1] & up[:, 1:]).sum()
    assert (up[:, :-1].sum() / failures, (~up[:, :-1]).sum() / repairs) == pytest.approx((20, 5), rel=0.05)
    assert up[:, 0].all()
    assert (day.realise(0, trips=True).series_mw == day.realise(0).series_mw).all()
