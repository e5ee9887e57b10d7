"""The score under the relays, wherever a day is scored, played or ranked."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench.benchmark.boards import boards, side_by_side
from fcuc_bench.studies.report.page import write_report
from tests.support.helpers import (
    battery,
    day_of,
    fcuc,
    la_palma_dispatch,
    load_first_hours,
    system_of,
    unit,
    with_relays,
)

ENVS = [f"fcuc_bench/{name}-v0" for name in ("Commit", "Dispatch", "Fleet")]
TINY = with_relays(system_of(*(unit(name, inertia_s=3, a1_s=9) for name in "ABC"), peak_demand_mw=20))
WINDY = day_of(TINY, [9, 8], [0, 12])


def test_the_score_charges_for_customers_load_and_counts_a_blackout_manifold():
    day = day_of(fb.load_system("la-palma"), [20.2, 20.2], [2.2, 2.2])
    schedule_mw = [la_palma_dispatch(G1=3.621, G5=4.962, G7=10.175), la_palma_dispatch(G1=3, G5=4, G6=4, G7=7)]
    ideal = fb.score(day, schedule_mw)
    real = fb.score(day, schedule_mw, shedding="relays")
    events = [fb.simulate_events(day.system, *hour) for hour in zip(schedule_mw, day.demand_mw, strict=True)]
    lost_mw = sum((table["shed_mw"] * np.where(table["blackout"], 5, 1)).sum() for table in events)
    assert real.blackouts == sum(table["blackout"].sum() for table in events) > 0
    assert real.ufls_cost_eur == pytest.approx(100_000 * 2 / 8760 * lost_mw)
    assert (ideal.shedding, real.shedding) == ("optimal", "relays")
    same = "operation_cost_eur", "simulated_ufls_mw", "relay_shed_mw", "blackouts", "lowest_frequency_hz"
    assert [getattr(real, key) for key in same] == [getattr(ideal, key) for key in same]
    assert fb.score(fb.load_scenario(day, shedding="relays"), schedule_mw, shedding="optimal") == ideal


def test_an_hour_with_no_inertia_is_a_violation_under_the_relays_and_a_hint_otherwise():
    schedule_mw = [[4.5, 4.5, 0], [0, 0, 0]]
    ideal = fb.score(WINDY, schedule_mw)
    real = fb.score(WINDY, schedule_mw, shedding="relays")
    assert (ideal.violations, ideal.hours_without_inertia) == ([], 1)
    assert "In 1 hour no inertia is online" in ideal.hint
    assert real.violations == [fb.Violation("no-inertia", 2, None, 8.0)]
    condenser = fb.Store(name="Rotor", power_mw=0, energy_mwh=0, shifts_energy=False, inertia_mw_s_per_hz=1)
    spinning = fb.score(WINDY, schedule_mw, shedding="relays", system=dataclasses.replace(TINY, stores=[condenser]))
    assert (spinning.violations, spinning.hours_without_inertia) == ([], 0)


@pytest.mark.parametrize("method", ["standard", "oracle", "greedy", "ppo-fleet"])
def test_an_hour_with_no_demand_needs_no_machine(method):
    day = fb.load_scenario(day_of(TINY, [9, 0]), shedding="relays")
    assert fb.score(day, fb.solve(day, method).schedule).violations == []


def test_a_system_with_no_relays_is_told_so():
    bare = dataclasses.replace(TINY, relays=())
    with pytest.raises(fb.InputError, match="test has no relays"):
        fb.solve(day_of(bare, [9]), "standard", shedding="relays")
    with pytest.warns(UserWarning, match="has no relays"):
        insisting = dataclasses.replace(bare, shedding="relays")
    assert "has no relays" in fb.score(day_of(insisting, [9]), [[4.5, 4.5, 0]]).hint
    with pytest.raises(fb.InputError, match="relays"):
        fb.score(WINDY, [[0] * 3] * 2, shedding="relay")


def test_a_variant_must_have_the_islands_units_and_may_gain_a_battery():
    day = load_first_hours("la-palma/day-200", 2)
    with pytest.raises(fb.InputError, match="el-hierro is no variant of la-palma"):
        fb.solve(day, system="el-hierro")
    assert fb.solve(day, "standard", system=dataclasses.replace(day.system, stores=[battery()])).schedule.shape == (
        2,
        12,
    )


@pytest.mark.parametrize("env_id", ENVS)
@pytest.mark.parametrize("name", ["la-palma/day-200", "la-palma-battery/day-016", "el-hierro/day-016"])
def test_an_environments_return_is_minus_the_score_under_the_relays(env_id, name):
    env = gym.make(
        env_id, scenario="la-palma/day-017" if "Fleet" in env_id else name, shedding="relays", forecast_error=True
    )
    envs = gym.make_vec(env_id, 1, scenario=name, shedding="relays", forecast_error=True)
    env.reset(seed=3, options={"scenario": name})
    envs.reset(seed=3)
    env.action_space.seed(0)
    total_eur = 0.0
    for _ in range(24):
        action = env.action_space.sample()
        _, reward, _, _, info = env.step(action)
        assert envs.step(np.array([action]))[1][0] == reward
        assert info["ufls_cost_eur"] == pytest.approx(info["ufls_mw"].sum() * env.system.ufls_eur_per_mw_h()[0])
        total_eur -= reward
    result = fb.score(env.realised_scenario(), env.schedule_mw)
    assert (result.shedding, result.total_cost_eur) == ("relays", pytest.approx(total_eur, rel=1e-6))


def test_one_environment_does_not_mix_the_rules():
    with pytest.raises(fb.InputError, match="shedding rule 'relays'"):
        gym.make(ENVS[0], scenario=[WINDY, fb.load_scenario(WINDY, shedding="relays")])


@pytest.mark.slow
@pytest.mark.parametrize("track", ["day-ahead", "trade-off", "hourly", "two-stage"])
def test_each_track_ranks_each_rule_apart_and_reports_them_side_by_side(track, tmp_path):
    day = day_of(TINY, [14, 8], [0, 25])
    run = fb.bench(["priority-list", "greedy"], [day], track=track, shedding="both", seeds=[0], out=tmp_path)
    ideal, real = boards(run.leaderboard)
    assert ("under the relays" in ideal.title, "under the relays" in real.title) == (False, True)
    assert "best known" in real.notes[0]
    assert "No inertia h" in ideal.header
    assert list(real.ranking["hours_without_inertia"]) == [0, 0]
    assert (real.ranking["gap_pct"] > -0.01).all()
    assert len(side_by_side(run.leaderboard)[0].cells) == 2
    assert fcuc("rescore", tmp_path).returncode == 0
    page = write_report(tmp_path).read_text(encoding="utf-8")
    assert "side by side" in page
    assert "One event under both rules" in page


def test_a_method_that_beats_the_best_known_is_announced_and_is_no_error(tmp_path, recwarn):
    from fcuc_bench.baselines.oracles.references import cache_reference

    day = fb.load_scenario(day_of(TINY, [14]), shedding="relays")
    best = fb.solve(day, "oracle")
    poor_mw = np.array([[10.0, 2, 2]])
    poor = dataclasses.replace(best, schedule=poor_mw, objective_eur=fb.score(day, poor_mw).total_cost_eur)
    cache_reference(day, "oracle", poor, 60)
    fb.write_schedule(tmp_path / "mine" / "day.csv", day.system, best.schedule)
    (board,) = boards(fb.bench(tmp_path / "mine", [day], out=tmp_path / "run").leaderboard)
    assert "New best known: mine beats the oracle on 1 day." in board.notes
    assert not [note for note in (*board.notes, *map(str, recwarn)) if "REFUTED" in note]


def test_the_commands_take_the_rule(tmp_path):
    day = "la-palma/day-200"
    path = tmp_path / "plan.csv"
    solved = json.loads(
        fcuc("solve", day, "--method", "standard", "--shedding", "relays", "--out", path, "--json").stdout
    )
    scored = json.loads(fcuc("score", day, path, "--shedding", "relays", "--json").stdout)
    assert solved["shedding"] == scored["shedding"] == "relays"
    assert solved["ufls_cost_eur"] == scored["ufls_cost_eur"] == pytest.approx(scored["relay_shed_mw"] * 200_000 / 8760)
