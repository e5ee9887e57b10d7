import csv
import dataclasses
import pickle

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench._util.hashing import digest
from fcuc_bench.scenarios import days, registry, scenario_names, systems
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.scoring.score import settle_schedule
from tests.support.helpers import day_of, system_of, unit, with_units

# Published results are tied to these. They must never change.
CHECKSUMS = {
    "la-palma": "dc5bfe34a6788bbd",
    "el-hierro": "dc68c84bbb643f39",
    "la-gomera": "ef4a5f5ec9588457",
    "lanzarote-fuerteventura": "790d4f58a1dedf72",
}


@pytest.mark.parametrize("island", systems.ISLANDS)
def test_the_days_are_the_same_everywhere(island):
    year = fb.load_suite(island)
    assert digest([day.content_hash for day in year] + [year[0].realise(0).content_hash]) == CHECKSUMS[island]


@pytest.mark.parametrize(
    ("suite", "older"), [("la-palma-renewable", "la-palma-battery"), ("el-hierro-hydro", "el-hierro")]
)
def test_a_suite_with_plants_has_the_series_of_the_one_that_it_replaces(suite, older):
    for day, other in zip(fb.load_suite(suite, "test"), fb.load_suite(older, "test"), strict=True):
        assert (day.series_mw == other.series_mw).all()


@pytest.mark.parametrize("island", systems.ISLANDS)
def test_every_day_is_synthetic_and_has_a_clean_schedule(island):
    year = fb.load_suite(island)
    assert len({day.content_hash for day in year}) == 365
    assert all(
        day.origin == "synthetic" and settle_schedule(day, priority_schedule(day).schedule_mw).breaks_no_rule
        for day in year
    )
    assert all(day.initial_mw.sum() >= day.net_demand_mw[0] - 0.01 for day in year)


def test_a_day_that_cannot_be_served_is_drawn_again():
    island = fb.load_system("la-gomera")
    day = int(days.synthetic_year("la-gomera")[..., 0].max(axis=1).argmax())
    net_mw = (days.synthetic_year("la-gomera")[day] @ [1, -1, -1]).max()
    weak = system_of(*(unit(n, p_min_mw=0.1, p_max_mw=(net_mw - 0.01) / 3) for n in "ABC"))
    assert days.draw_day(island, "la-gomera", day).net_demand_mw.max() == pytest.approx(net_mw)
    assert days.draw_day(weak, "la-gomera", day).net_demand_mw.max() < net_mw


def test_days_have_seasons_weekdays_persistent_wind_and_the_assumed_peaks():
    demand_mw, wind_mw, solar_mw = np.moveaxis(days.synthetic_year("la-palma"), -1, 0)
    assert demand_mw[6::7].mean() < demand_mw[5::7].mean() < demand_mw[2::7].mean()
    assert wind_mw[170:220].mean() > 1.4 * wind_mw[:40].mean()
    assert np.corrcoef(wind_mw.ravel()[1:], wind_mw.ravel()[:-1])[0, 1] > 0.9
    assert not solar_mw[:, :5].any()
    assert [days.synthetic_year(name)[..., 0].max() for name in ("la-gomera", "lanzarote-fuerteventura")] == [12, 240]
    assert sum((day.net_demand_mw < 0).any() for day in fb.load_suite("el-hierro")) > 100


def test_splits_never_share_a_week():
    weeks = {
        split: [(int(name[-3:]) - 1) // 7 for name in scenario_names("la-palma", split)] for split in registry.SPLITS
    }
    assert [len(weeks[split]) for split in registry.SPLITS] == [309, 28, 28]
    assert sum(len(set(numbers)) for numbers in weeks.values()) == 53
    assert sorted({week // 13 for week in weeks["test"]}) == [0, 1, 2, 3]
    assert len(scenario_names("islands", "test")) == 112
    assert set(scenario_names("quick")) < set(scenario_names("la-palma", "test"))


def test_the_hash_follows_content_and_not_names():
    day = fb.load_scenario("la-palma/day-200")
    renamed = dataclasses.replace(day, name="x", system=dataclasses.replace(day.system, name="y", source="z"))
    assert renamed.content_hash == pickle.loads(pickle.dumps(day)).content_hash == day.content_hash
    changes = [{"curtailment": False}, {"wind_mw": day.wind_mw + 0.001}, {"initial_hours": day.initial_hours * 2}]
    changes.append({"system": with_units(day.system, outages_per_year=3)})
    assert len({day.content_hash, *(dataclasses.replace(day, **change).content_hash for change in changes)}) == 5
    with pytest.raises(ValueError, match="read-only"):
        day.demand_mw[0] = 0


def test_forecast_errors_are_seeded_unbiased_and_autocorrelated():
    day = fb.load_scenario("la-palma/day-200")
    assert day.realise(3) == day.realise(3) != day.realise(4)
    real = [day.realise(seed) for seed in range(400)]
    demand, wind = (
        np.array([getattr(r, name) / getattr(day, name) - 1 for r in real]) for name in ("demand_mw", "wind_mw")
    )
    assert (demand.mean(), demand.std(), wind.std()) == pytest.approx((0, 0.02, 0.15), rel=0.05, abs=0.002)
    assert np.corrcoef(demand[:, 1:].ravel(), demand[:, :-1].ravel())[0, 1] == pytest.approx(0.8, abs=0.03)
    assert abs(np.corrcoef(demand.ravel(), wind.ravel())[0, 1]) < 0.08


def test_users_can_register_systems_and_scenarios(monkeypatch):
    monkeypatch.setattr(systems, "_registered", {})
    monkeypatch.setattr(registry, "_registered", {})
    system = system_of(*map(unit, "ABC"), name="mine")
    fb.register_system(system)
    fb.register_scenario(fb.Scenario("week/monday", fb.load_system("mine"), [9, 12]), split="train")
    assert fb.load_scenario("week/monday").system is system
    assert [day.name for day in fb.load_suite("week", "train")] == ["week/monday"]
    with pytest.raises(fb.InputError, match="no test days"):
        fb.load_suite("week", "test")
    with pytest.raises(fb.InputError, match="built in"):
        fb.register_scenario(fb.Scenario("la-palma/day-001", system, [9]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fb.load_scenario("la-palma/day200"), "Did you mean 'la-palma/day-200'"),
        (lambda: fb.load_scenario("lapalma/day-200"), "Did you mean 'la-palma/day-200'"),
        (lambda: fb.load_scenario("paper/summer-d4"), "fcuc import paper"),
        (lambda: fb.load_system("el-hiero"), "Did you mean 'el-hierro'"),
        (lambda: fb.load_suite("quick", "tset"), "Did you mean 'test'"),
        (lambda: day_of(fb.load_system("la-palma"), [9, 9], [1]), "wind_mw has shape"),
        (lambda: day_of(fb.load_system("la-palma"), [9], initial_hours=[0] * 11), "initial_hours"),
        (lambda: day_of(fb.load_system("la-palma"), [9], initial_mw=[1] * 11), "initial_mw of G1"),
    ],
)
def test_bad_names_and_values_are_explained(call, message):
    with pytest.raises(fb.InputError, match=message):
        call()


def test_system_files_hold_the_published_figures(shared):
    with (shared / "la-palma/units.csv").open(encoding="utf-8") as file:
        for row, shipped in zip(csv.DictReader(file), fb.load_system("la-palma").units, strict=True):
            ours = [
                shipped.p_max_mw,
                shipped.p_min_mw,
                shipped.rating_mva,
                shipped.inertia_s,
                shipped.gain_pu,
                shipped.b1_s,
                shipped.a1_s,
                shipped.a2_s2,
            ]
            ours += [shipped.no_load_eur_per_h, *shipped.block_eur_per_mwh, *map(shipped.start_cost_eur, range(1, 9))]
            assert ours == [float(value) for value in list(row.values())[1:]]
    eur_per_tonne = {"Diés": (560.98 + 54.90, 10140), "Fuel": (423.34 + 24.83, 9850), "Gaso": (601.03 + 34.85, 10373)}
    with (shared / "boe/units.csv").open(encoding="utf-8") as file:
        published = {row["registry"]: row for row in csv.DictReader(file)}
    for shipped in (shipped for island in systems.ISLANDS[1:] for shipped in fb.load_system(island).units):
        row = published[shipped.source.split(",")[0]]
        price, heat = eur_per_tonne[row["fuel"][:4]]
        price = (price + 2.5 * (row["fuel"] == "Gasoil" and "SALINAS" in row["name"])) / heat
        a, b, c, upkeep, p = (float(row[key]) for key in ("A_th_h", "B_th_hMW", "C_th_hMW2", "OM_eur_MWh", "p_net_mw"))
        full_eur = shipped.no_load_eur_per_h + p * np.mean(shipped.block_eur_per_mwh)
        assert full_eur == pytest.approx((a + b * p + c * p * p) * price + upkeep * p, abs=0.01)
        start_eur = float(row["Aprime_th"]) * -np.expm1(-1 / float(row["Bprime_h"])) * price + float(row["D_eur_start"])
        assert (shipped.p_max_mw, shipped.p_min_mw, shipped.start_eur[0]) == pytest.approx(
            (p, float(row["p_min_mw"]), start_eur), abs=0.01
        )
        assert {"inertia_s", "a1_s", "min_up_h", "ramp_up_mw_per_h"} <= set(shipped.assumed)


def test_the_weeks_are_the_battery_suites_days_and_no_split_shares_one():
    splits = {split: fb.load_suite("la-palma-weeks", split) for split in ("train", "validation", "test")}
    days = {
        split: {bytes(day) for week in weeks for day in week.demand_mw.reshape(7, 24)}
        for split, weeks in splits.items()
    }
    assert list(map(len, days.values())) == [308, 28, 28]
    assert len(set.union(*days.values())) == 364
    system = splits["test"][0].system
    plain = fb.load_system("la-palma-battery")
    assert system.ufls_eur_per_mw_h() / plain.ufls_eur_per_mw_h() == pytest.approx(8760 / 450 / 2)
    assert (system.stores, system.hourly_trips, set(system.column("repair_h"))) == (plain.stores, True, {50})
