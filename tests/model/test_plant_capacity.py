"""Wind and solar stay within their plants' capacity: in forecasts, real days, samples and sweeps."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench._util.files import write_document
from fcuc_bench.baselines.policies.outlook import outlook_of
from fcuc_bench.baselines.policies.stochastic.set_points import _series_mw
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.benchmark.folder import RunFolder, rescore
from fcuc_bench.benchmark.sweep import Conditions, conditions_of_sweep
from fcuc_bench.model.scenario import hash_on_system
from fcuc_bench.scenarios.days import synthetic_year
from fcuc_bench.scenarios.imports.series import import_series
from fcuc_bench.scenarios.system_files import build_system
from fcuc_bench.scenarios.systems import BUILT_IN
from tests.support.helpers import STORED, day_of, system_of, unit

FARM = fb.Plant(name="Farm", source="wind", capacity_mw=0.5, outages_per_year=2)
PLAIN = system_of(unit("A"), unit("B"))
SMALL_FARM = dataclasses.replace(PLAIN, plants=[FARM])
SUITES_WITH_PLANTS = [name for name in BUILT_IN if fb.load_system(name).plants]


def swept_days(day, sweep):
    return [conditions.vary_days([day])[0] for conditions in conditions_of_sweep(Conditions(Settings()), sweep)]


@pytest.mark.parametrize(
    ("suite", "series", "capacity_mw"), [("el-hierro-hydro", "wind_mw", 11.5), ("la-palma-renewable", "solar_mw", 20)]
)
def test_real_test_days_reach_the_capacity_and_never_pass_it(suite, series, capacity_mw):
    real_days = [day.realise(seed) for day in fb.load_suite(suite, "test") for seed in range(3)]
    assert max(getattr(real, series).max() for real in real_days) == capacity_mw


@pytest.mark.parametrize("suite", SUITES_WITH_PLANTS)
def test_built_in_forecasts_need_no_cap(suite):
    capacity_mw = fb.load_system(suite).series_capacity_mw
    assert all((synthetic_year(suite, draw) <= capacity_mw).all() for draw in range(3))
    assert all(day.base_day is None for day in fb.load_suite(suite))


@pytest.mark.parametrize("error", [{}, {"wind_model": "rts-gmlc", "wind_capacity_mw": 0.8}])
def test_a_real_day_differs_from_that_of_no_plants_only_by_the_cap(error):
    free, capped = (
        day_of(dataclasses.replace(system, forecast_error=error), [8] * 24, [0.48] * 24).realise(1)
        for system in (PLAIN, SMALL_FARM)
    )
    assert free.wind_mw.max() > 0.5
    assert (capped.series_mw == np.minimum(free.series_mw, [np.inf, 0.5, np.inf])).all()


@pytest.mark.parametrize("env_id", ["Commit-v0", "Dispatch-v1", "Fleet-v0"])
def test_environments_play_the_capped_day(env_id):
    day = day_of(SMALL_FARM, [8] * 24, [0.48] * 24)
    env = gym.make(f"fcuc_bench/{env_id}", scenario=day, forecast_error=True).unwrapped
    env.reset(seed=1)
    played_mw = env.episodes.state.real_mw[0]
    assert played_mw[:, 1].max() == 0.5
    assert (played_mw == day.realise(1).series_mw).all()


def test_a_planners_samples_stay_within_the_capacity():
    system = dataclasses.replace(SMALL_FARM, forecast_error={"demand": 0})
    day = day_of(system, [8], [0.48])
    assert outlook_of(day, np.zeros(3)).net_mw.min() == 7.5
    assert _series_mw(day, np.array([0]), np.array([7.0]))[0] == pytest.approx([7.5, 0.5, 0])


def test_a_series_above_the_capacity_is_capped_with_a_warning():
    actual_mw = [[8, 2, 4], [8, 0.1, 4]]
    with pytest.warns(UserWarning, match="test: wind is above the 0.5 MW capacity"):
        day = day_of(SMALL_FARM, [8, 8], [3, 0.2], solar_mw=[4, 0], must_take_mw=[7, 0.1], actual_mw=actual_mw)
    assert day.wind_mw.tolist() == [0.5, 0.2]
    assert day.solar_mw.tolist() == [4, 0]
    assert day.must_take_mw.tolist() == [4.5, 0.1]
    assert day.realise(0).wind_mw.tolist() == [0.5, 0.1]


def test_a_variant_with_smaller_plants_caps_the_day():
    with pytest.warns(UserWarning, match="capped"):
        day = fb.load_scenario(day_of(PLAIN, [8], [3]), system=SMALL_FARM)
    assert day.net_demand_mw.tolist() == [7.5]


def test_an_import_is_capped_and_its_report_says_where(tmp_path):
    path = tmp_path / "day.csv"
    rows = "".join(f"2026-03-01 {hour:02}:00,8,{3 if hour < 12 else 0}\n" for hour in range(24))
    path.write_text(f"time,demand (MW),wind (MW)\n{rows}", encoding="utf-8")
    report = import_series("mine", SMALL_FARM, path)
    assert any("peaks at 3 MW, above the 0.5 MW" in text and "2026-03-01" in text for text in report.warnings)
    assert fb.load_scenario("mine/2026-03-01").wind_mw.sum() == 6


@pytest.mark.parametrize("function", [fb.simulate_events, fb.relay_shed, fb.optimal_ufls, fb.unavoidable_ufls])
def test_an_hour_with_more_wind_than_the_plants_have_is_refused(function):
    with pytest.raises(fb.InputError, match=r"wind_mw is above the 0\.5 MW capacity"):
        function(SMALL_FARM, [3, 2], 8, wind_mw=3)


def test_a_farm_at_its_capacity_loses_just_that():
    assert fb.simulate_events(SMALL_FARM, [4, 3.5], 8, wind_mw=0.5).loc["Farm", "loss_mw"] == pytest.approx(0.5)


@pytest.mark.parametrize("name", ["la-palma-renewable/day-200", "la-palma-hard/week-001"])
def test_a_sweep_of_capacity_scales_the_series(name):
    day = fb.load_scenario(name)
    small, same = swept_days(day, "Farm.capacity_mw=0.5,7")
    assert same == day
    assert small.wind_mw == pytest.approx(day.wind_mw / 14)
    assert (small.solar_mw == day.solar_mw).all()
    assert small.realise(0).wind_mw == pytest.approx(day.realise(0).wind_mw / 14)
    assert swept_days(day, "Park.count=8")[0].solar_mw == pytest.approx(2 * day.solar_mw)


def test_a_sweep_of_one_farm_leaves_the_others_their_wind():
    system = dataclasses.replace(PLAIN, plants=[FARM, dataclasses.replace(FARM, name="Other", capacity_mw=1.5)])
    (day,) = swept_days(day_of(system, [8], [1]), "Farm.capacity_mw=2.5")
    assert day.wind_mw.tolist() == [2]


def test_a_released_run_with_13_mw_of_wind_from_11_opens_and_scores_as_recorded():
    folder = STORED / "run-v1-plants"
    assert rescore(folder) == (1, [])
    assert RunFolder(folder).rows()[0]["rules_version"] == 2


def test_a_stored_run_opens_though_its_series_pass_the_capacity_and_its_relays_cannot_act(tmp_path):
    stages = [
        {"block": block, "demand_pct": 10, "frequency_hz": 40, "delay_s": 0.1, "breaker_s": 0.1}
        for block in ("Farms", "farms")
    ]
    document = dataclasses.asdict(SMALL_FARM) | {"relays": stages}
    system = build_system(document, "stored", as_stored=True)
    uncapped = day_of(PLAIN, [8], [3])
    row = {"scenario": "test/day", "scenario_hash": hash_on_system(uncapped, system), "track": "day-ahead"}
    path = tmp_path / "scenarios" / f"{row['scenario_hash']}.json"
    write_document(path, "fcuc-scenario", 1, uncapped.arrays() | {"system": document})
    with pytest.warns(UserWarning, match="capped"):
        day = RunFolder(tmp_path).real_day(row)
    assert day.wind_mw.tolist() == [0.5]
    assert [relay.block for relay in day.system.relays] == ["Farms", "farms"]

    write_document(path, "fcuc-scenario", 1, day_of(PLAIN, [8], [4]).arrays() | {"system": document})
    with pytest.raises(fb.InputError, match="no longer matches its hash"):
        RunFolder(tmp_path).real_day(row)
