"""Plants that respond and trip, stores that trip, and pumps that the relays drop."""

import dataclasses
from itertools import product

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.formulations.relay_steps_training import numeric_hour
from fcuc_bench.physics.frequency import ACCURACY_MW, as_hours, charged_ufls_by_event, figures_by_event
from fcuc_bench.physics.optimal_ufls import optimal_ufls_by_event
from fcuc_bench.physics.relays import customers_lost_mw, simulate_relays, simulator_setup
from fcuc_bench.scoring.score import hour_cost_eur, schedule_as_hours, schedule_levels_mwh
from tests.support.brute_force import switching_cost
from tests.support.helpers import battery, day_of, fcuc, system_of, unit, with_relays

FARM = fb.Plant(
    name="Farm", source="wind", capacity_mw=6, count=2, outages_per_year=6, droop_pu=0.05, raises_output=True
)
PUMPS = fb.Relay(block="pumps", store="Battery", charge_pct=50, frequency_hz=49.5, delay_s=0.1, breaker_s=0.1)
ISLAND = with_relays(system_of(*(unit(name, inertia_s=3, a1_s=9) for name in "ABC"), plants=[FARM], peak_demand_mw=22))
TRIPPING = battery(count=2, outages_per_year=4, inertia_mw_s_per_hz=0.5)
WHOLE = dataclasses.replace(ISLAND, stores=[TRIPPING], relays=(PUMPS, *ISLAND.relays))
SYSTEMS = st.booleans().flatmap(lambda trips: testing.systems(max_units=4, plants=True, tripping_stores=trips))
OUTAGES = SYSTEMS.flatmap(lambda system: testing.outages(system, min_online=1, moving_stores=True))


def hours_of_outage(outage):
    return as_hours(outage.system, outage.dispatch_mw, outage.demand_mw, None, outage.wind_mw, outage.solar_mw)


@pytest.mark.parametrize("name", ["la-palma-renewable", "el-hierro-hydro"])
def test_the_reference_tables_are_reproduced(name, shared):
    system = fb.load_system(name)
    full_mwh = system.battery_column("energy_mwh")
    for _, row in pd.read_csv(shared / "events" / f"{name}.csv").iterrows():
        dispatch_mw = row[list(system.column_names)].astype(float).to_numpy()
        played = fb.simulate_events(system, dispatch_mw, row.demand_mw, row.wind_mw, row.solar_mw, full_mwh).loc[
            row.lost
        ]
        assert (played.shed_mw, played.blackout) == (pytest.approx(row.shed_mw, abs=1e-3), row.blackout)
        assert row.blackout or [played.lowest_hz, played.highest_hz] == pytest.approx(
            [row.lowest_hz, row.highest_hz], abs=0.01
        )


def test_a_plants_loss_is_its_share_of_what_is_used_and_counts_once_for_each():
    park = fb.Plant(name="Park", source="solar", capacity_mw=8, outages_per_year=1)
    small = dataclasses.replace(FARM, name="Small", capacity_mw=4, count=1)
    system = dataclasses.replace(ISLAND, plants=[FARM, small, park])
    events = fb.simulate_events(system, [2, 2, 0], 22, wind_mw=16, solar_mw=8)
    assert list(events.index) == ["A", "B", "Farm", "Small", "Park"]
    assert list(events["count"]) == [1, 1, 2, 1, 1]
    assert list(events["loss_mw"]) == pytest.approx([2, 2, 0.75 * 6, 0.75 * 4, 0.75 * 8])
    result = fb.score(fb.Scenario("day", system, [22], [16], [8]), [[2, 2, 0]], shedding="relays")
    assert result.relay_shed_mw == pytest.approx(events["shed_mw"] @ events["count"])
    assert result.ufls_cost_eur == pytest.approx(events["shed_mw"] @ [2, 2, 12, 6, 1] * 1e5 / 8760)
    assert result.ufls_cost_eur > 0


def test_curtailed_wind_is_fast_reserve_only_where_the_plant_raises_its_output():
    hour = {"dispatch_mw": [9, 9, 0], "demand_mw": 22, "wind_mw": 10}
    raising_mw, fixed_mw, none_mw = (
        fb.optimal_ufls(dataclasses.replace(ISLAND, plants=plants), **hour)[0]
        for plants in ([FARM], [dataclasses.replace(FARM, raises_output=False)], [])
    )
    assert (fixed_mw, none_mw) == (pytest.approx(8, abs=ACCURACY_MW),) * 2
    assert 2 - ACCURACY_MW <= raising_mw < 4
    with pytest.raises(fb.InputError, match="pass demand_mw"):
        fb.optimal_ufls(ISLAND, [9, 9, 0], wind_mw=10)


def test_a_plant_backs_off_when_the_relays_cut_too_much():
    quiet = dataclasses.replace(ISLAND, plants=[dataclasses.replace(FARM, droop_pu=None, raises_output=False)])
    responding, unresponsive = (fb.simulate_events(system, [7, 2, 0], 21, 12).loc["A"] for system in (ISLAND, quiet))
    assert 50 < responding.highest_hz < unresponsive.highest_hz - 0.2


def test_a_store_that_is_the_only_inertia_blacks_the_island_out_even_while_idle():
    system = dataclasses.replace(ISLAND, stores=[battery(outages_per_year=1, inertia_mw_s_per_hz=0.5)])
    events = fb.simulate_events(system, [0, 0, 0, 0], 3, 12)
    assert events.loc["Battery", ["loss_mw", "optimal_ufls_mw", "shed_mw", "blackout"]].tolist() == [0, 0, 3, True]
    assert fb.simulate_outage(system, [0, 0, 0, 0], "Battery", 3, wind_mw=12).blackout
    assert not fb.simulate_events(WHOLE, [0, 0, 0, 0], 3, 12).loc["Battery", "blackout"]


def test_pumping_is_dropped_first_and_for_free_and_adds_no_room():
    plain = dataclasses.replace(WHOLE, relays=ISLAND.relays)
    events = fb.simulate_events(WHOLE, [9, 9, 0, -2], 16)
    # The survivor has 1 MW, the store its 2 MW of power, and the relays drop half of the 2 MW of pumping.
    assert events.loc["A", "optimal_ufls_mw"] == pytest.approx(9 - 1 - 2 - 1, abs=ACCURACY_MW)
    assert fb.optimal_ufls(plain, [9, 9, 0, -2])[0] == pytest.approx(9 - 1 - 4, abs=ACCURACY_MW)
    assert events.loc["Battery", ["loss_mw", "optimal_ufls_mw", "shed_mw"]].tolist() == [-1, 0, 0]
    assert events.loc["Battery", "highest_hz"] > 50.2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"plants": [FARM, FARM]}, "have the name 'farm'"),
        ({"plants": [{"name": "P", "source": "tide", "capacity_mw": 1}]}, "source"),
        ({"plants": [{"name": "P", "source": "wind", "capacity_mw": 1, "raises_output": True}]}, "needs a droop_pu"),
        ({"plants": [{"name": "P", "source": "wind", "capacity_mw": 5000, "droop_pu": 0.005}]}, "droop_pu"),
        ({"stores": []}, "no store that shifts energy is named 'Battery'"),
        ({"relays": [dataclasses.replace(PUMPS, block=str(k)) for k in range(3)]}, "sums to 150"),
        ({"relays": [dataclasses.asdict(PUMPS) | {"demand_pct": 5}]}, "demand_pct, or else both store and charge_pct"),
    ],
)
def test_a_bad_plant_or_pump_relay_is_refused_with_its_cause(changes, cause):
    with pytest.raises(fb.InputError, match=cause):
        dataclasses.replace(WHOLE, **changes)


def test_a_plants_source_is_part_of_the_hash():
    solar = dataclasses.replace(ISLAND, plants=[dataclasses.replace(FARM, source="solar")])
    assert solar.content_hash != ISLAND.content_hash


@given(OUTAGES)
def test_the_score_is_that_of_events_followed_to_their_end(outage):
    system = outage.system
    hours = hours_of_outage(outage)
    whole = simulate_relays(system, *hours, simulator_setup(system)._replace(settles=False))
    assert customers_lost_mw(system, *hours) == pytest.approx(whole.shed_mw * np.where(whole.blackout, 5, 1))


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 5)
@given(st.data(), SYSTEMS)
def test_the_safe_estimates_never_exceed_the_optimal_ufls_of_any_event(data, system):
    certified, headroom = (fb.load_estimator(system, name) for name in ("certified", "headroom"))
    for outage in data.draw(
        st.lists(testing.outages(system, min_online=1, moving_stores=True), min_size=25, max_size=25)
    ):
        hour = {"demand_mw": outage.demand_mw, "wind_mw": outage.wind_mw, "solar_mw": outage.solar_mw}
        least_mw = optimal_ufls_by_event(system, *hours_of_outage(outage))
        estimate_mw = headroom.estimate_events(outage.dispatch_mw, **hour)
        assert (estimate_mw <= least_mw + ACCURACY_MW).all()
        by_unit_mw = fb.optimal_ufls(system, outage.dispatch_mw, **hour)
        assert (certified.estimate(outage.dispatch_mw, **hour) <= by_unit_mw + ACCURACY_MW).all()
        event("another event's estimate is positive", bool(estimate_mw[0, len(system.units) :].any()))


@given(st.data(), SYSTEMS)
def test_a_rule_sees_the_events_as_the_simulator_does(data, system):
    day = data.draw(testing.scenarios(system))
    schedule_mw = data.draw(testing.schedules(day))
    used_mw = (day.wind_mw + day.solar_mw) * data.draw(st.sampled_from([1.0, 0.4]))
    balanced = schedule_mw.sum(axis=1) + used_mw >= 0
    day = dataclasses.replace(day, demand_mw=(schedule_mw.sum(axis=1) + used_mw).clip(0))
    events = numeric_hour(day, np.arange(day.hours), schedule_mw, schedule_levels_mwh(day, schedule_mw)[:-1]).events
    figures = figures_by_event(system, schedule_as_hours(day, schedule_mw))
    happens = ~np.isnan(figures.loss_mw) & balanced[:, None]
    for name, simulated_mw in figures._asdict().items():
        assert getattr(events, name).constant[happens] == pytest.approx(simulated_mw[happens], abs=1e-6)


def least_on_a_grid_eur(day):
    """Return the least score of a two-hour day, over all outputs in halves of a MW and any curtailment."""
    everything_mw = np.array(list(product(np.r_[0, np.arange(2, 10.1, 0.5)], repeat=3)))
    by_hour = []
    for net_mw, series_mw in zip(day.net_demand_mw, day.series_mw, strict=True):
        rows = everything_mw[(everything_mw.sum(axis=1) >= net_mw) & (everything_mw.sum(axis=1) <= series_mw[0])]
        rows = rows[
            (fb.initial_rocof(day.system, rows).max(axis=1) <= 2.5)
            & (rows.any(axis=1) | ~np.bool_(day.system.needs_machine))
        ]
        cost_eur = hour_cost_eur(day.system, rows, charged_ufls_by_event(day.system, rows, series_mw))
        commitments = product([False, True], repeat=3)
        by_hour.append({on: cost_eur[((rows > 0) == on).all(axis=1)].min(initial=np.inf) for on in commitments})
    return min(
        by_hour[0][first] + by_hour[1][second] + switching_cost(day, np.array([first, second]))
        for first, second in product(*by_hour)
    )


@pytest.mark.slow
@pytest.mark.parametrize("shedding", ["optimal", "relays"])
def test_the_oracle_and_its_bound_agree_with_brute_force(shedding):
    rng = np.random.default_rng(0)
    for price in (1e5, 1e6, 3e6) * 2:
        system = dataclasses.replace(ISLAND, ufls_eur_per_mw=price, shedding=shedding)
        day = day_of(system, rng.integers(24, 44, 2) / 2, rng.integers(8, 25, 2) / 2)
        solution = fb.solve(day, "oracle")
        least_eur = least_on_a_grid_eur(day)
        assert solution.objective_eur == pytest.approx(fb.score(day, solution.schedule).total_cost_eur)
        assert solution.bound_eur - 0.01 <= solution.objective_eur <= least_eur * 1.0001
        assert shedding == "relays" or solution.bound_eur > 0.9 * least_eur


@pytest.mark.parametrize("method", ["standard", "tobit-headroom", "stochastic"])
def test_a_method_that_sees_the_plants_curtails_so_that_they_can_cover_each_other(method):
    units = [unit(name, inertia_s=1, a1_s=25, p_min_mw=1) for name in "AB"]
    system = dataclasses.replace(ISLAND, units=units, plants=[FARM], ufls_eur_per_mw=1e6)
    day = day_of(system, [13], [12])
    solution = fb.solve(day, method)
    bare = fb.solve(day, "no-reserve")
    assert "ignores" not in solution.message
    assert fb.score(day, solution.schedule).simulated_ufls_mw <= fb.score(day, bare.schedule).simulated_ufls_mw
    assert method == "standard" or solution.schedule.sum() > bare.schedule.sum() + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("shedding", ["optimal", "relays"])
def test_every_method_takes_plants_and_tripping_stores_or_refuses_or_says_that_it_ignores_them(shedding):
    day = fb.load_scenario(day_of(WHOLE, [14, 18, 11], [9, 4, 12]), shedding=shedding)
    blind = []
    scores = {}
    for method, entry in METHODS.items():
        if method in ("corrective-tree", "ppo", "ppo-dispatch", "learned", "preventive") or entry.stores == "refused":
            with pytest.raises(fb.InputError):
                fb.solve(day, method)
            continue
        solution = fb.solve(day, method, time_limit=5)
        scores[method] = fb.score(day, solution.schedule)
        if "ignores Battery, Farm" in solution.message or "ignores Battery and Farm" in solution.message:
            blind.append(method)
    assert blind == ["tobit", "tobit-refit", "tobit-certified"]
    assert {method: score.violations for method, score in scores.items() if score.violations} == {}
    assert scores["oracle"].total_cost_eur <= min(score.total_cost_eur for score in scores.values()) * 1.002


@pytest.mark.parametrize("name", ["Commit", "Dispatch", "Fleet"])
@pytest.mark.parametrize("shedding", ["optimal", "relays"])
def test_an_environment_plays_the_plants_on_the_real_wind(name, shedding):
    env = gym.make(
        f"fcuc_bench/{name}-v0",
        scenario="el-hierro-hydro/day-016",
        shedding=shedding,
        forecast_error=True,
        render_mode="ansi",
    )
    env.reset(seed=1)
    env.action_space.seed(1)
    steps = [env.step(env.action_space.sample()) for _ in range(24)]
    result = fb.score(env.realised_scenario(), env.schedule_mw)
    assert result.total_cost_eur == pytest.approx(-sum(step[1] for step in steps), rel=1e-6)
    assert shedding == "relays" or result.simulated_ufls_mw == pytest.approx(
        sum(step[4]["cost_ufls_mw"] for step in steps)
    )
    assert "Turbine" in env.render()


@pytest.mark.slow
def test_a_run_with_plants_is_stored_whole_and_its_board_names_the_methods_that_ignore_them(tmp_path):
    fb.bench(["tobit-certified", "greedy"], [day_of(WHOLE, [14], [9])], out=tmp_path, reference=False)
    assert "ignore all other events: tobit-certified." in (tmp_path / "leaderboard.md").read_text(encoding="utf-8")
    assert fcuc("rescore", tmp_path).returncode == 0


@pytest.mark.slow
def test_exports_hold_the_plants_or_say_that_they_cannot(tmp_path):
    day = "la-palma-renewable/day-016"
    assert fcuc("export", day, "--out", tmp_path / "csv").returncode == 0
    assert list(pd.read_csv(tmp_path / "csv" / "plants.csv")["name"]) == ["Farm", "Park"]
    assert "cannot hold plants" in fcuc("export", day, "--format", "pglib", "--out", tmp_path / "pglib").stdout
