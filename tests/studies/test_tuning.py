"""Tuning the relays: the search, its safety checks, and the study that it writes."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench._util.progress import ignore_progress
from fcuc_bench.physics.frequency import as_hours
from fcuc_bench.physics.relays import simulate_relays
from fcuc_bench.physics.stages import FIRST_BLOCK
from fcuc_bench.scenarios import registry
from fcuc_bench.scenarios.system_files import write_system
from fcuc_bench.studies.relay_tuning import search
from fcuc_bench.studies.relay_tuning.cases import (
    Plan,
    nominal_cases,
    reported_draws,
    scheduled_cases,
    simulate,
    with_drawn_dynamics,
)
from fcuc_bench.studies.relay_tuning.guards import SafetyChecks
from fcuc_bench.studies.relay_tuning.report import headline
from fcuc_bench.studies.relay_tuning.settings import STEPS, build_scheme, feeder_order, setting_values, with_blocks
from fcuc_bench.testing import worst_event
from fcuc_bench.testing.defeats import valid_hours
from tests.support.helpers import day_of, eager_island, fcuc, relay_stage

LA_PALMA = fb.load_system("la-palma")
QUICK = {"effort": 0.01, "jobs": 1}


@pytest.fixture
def suite(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})

    def register(system, splits=("train", "train", "train", "validation", "test")):
        for k, split in enumerate(splits):
            day = day_of(system, np.linspace(12, 25, 6) + 0.2 * k)
            fb.register_scenario(dataclasses.replace(day, name=f"isle/d{k}"), split)
        return "isle"

    return register


def test_wrong_dynamics_are_those_of_a_system_with_the_drawn_values():
    hours = as_hours(LA_PALMA, [[0, 2.35, 2.35, 0, 3.3, 0, 8.94, 6.63, 0, 0, 0]] * 20, 33.56)
    cases = with_drawn_dynamics(nominal_cases(hours, 11), 0.1, 5)
    assert 0.9 <= cases.factors.min() < 0.91 and 1.09 < cases.factors.max() <= 1.1
    outcomes = simulate(LA_PALMA, cases)
    blocks = list(dict.fromkeys(relay.block for relay in LA_PALMA.relays))
    for row, (inertia, gain, share) in enumerate(cases.factors[:4]):
        units = [
            dataclasses.replace(
                generator, inertia_s=generator.inertia_s * inertia[i], gain_pu=generator.gain_pu * gain[i]
            )
            for i, generator in enumerate(LA_PALMA.units)
        ]
        relays = [
            dataclasses.replace(relay, demand_pct=relay.demand_pct * share[blocks.index(relay.block)])
            for relay in LA_PALMA.relays
        ]
        real = simulate_relays(dataclasses.replace(LA_PALMA, units=units, relays=relays), *hours.take([row]))
        assert outcomes.shed_mw[row] == pytest.approx(real.shed_mw[0])
        assert outcomes.lowest_hz[row] == pytest.approx(real.lowest_hz[0], abs=0.003)


def test_blocks_that_would_pass_all_demand_are_scaled_back():
    system = eager_island(
        relays=[relay_stage("a", 50, 49.5), relay_stage("b", 50, 49.5)], protection={"over_s": 100, "collapse_hz": 25}
    )
    cases = nominal_cases(as_hours(system, [5, 5, 5, 0], 15), 4)
    assert simulate(system, cases._replace(factors=1.1 * cases.factors)).shed_mw.max() == pytest.approx(15)


@given(st.integers(0, 2**32), st.booleans())
def test_a_kept_order_holds_in_every_event(seed, push_leaders):
    rng = np.random.default_rng(seed)
    order = feeder_order(LA_PALMA.relays)
    scheme = build_scheme(LA_PALMA, order)
    space = valid_hours(LA_PALMA, False, None)
    assert scheme.start * STEPS == pytest.approx(setting_values(LA_PALMA.relays))
    relays = scheme.relays(scheme.nearest_allowed(rng.uniform(scheme.least, scheme.most), push_leaders))
    plain_hz = {relay.block: relay.frequency_hz for relay in relays if relay.rocof_hz_per_s is None}
    assert (np.diff([plain_hz[block] for block in order]) <= 0).all()
    hours = space.decode(rng.random((20, space.dimensions)))[0]
    opens_s = simulate_relays(dataclasses.replace(LA_PALMA, relays=relays), *hours).action_s[..., FIRST_BLOCK:]
    assert (opens_s[..., :-1] <= opens_s[..., -1:] + 1e-9).all()
    assert (opens_s[..., :4] <= opens_s[..., 1:5] + 1e-9).all()


@pytest.mark.slow
def test_a_study_sheds_less_is_safe_repeats_and_can_be_played(suite, tmp_path):
    today = eager_island()
    study = fb.tune_relays(suite(today), ["standard"], out=tmp_path / "a", **QUICK)
    tuned = fb.load_system(tmp_path / "a" / "system.toml")
    test = study.results.iloc[0]
    assert tuned == study.system and tuned.units == today.units
    kept = [[(relay.block, relay.demand_pct, relay.breaker_s) for relay in system.relays] for system in (today, tuned)]
    assert kept[0] == kept[1]
    assert setting_values(tuned.relays) / STEPS == pytest.approx((setting_values(tuned.relays) / STEPS).round())
    for day in fb.load_suite("isle", "train"):
        for dispatch_mw, demand_mw in zip(fb.solve(day, "standard").schedule, day.demand_mw, strict=True):
            before, after = (
                fb.simulate_events(system, dispatch_mw, demand_mw)["within_limits"] for system in (today, tuned)
            )
            assert (after >= before).all()
    (day,) = fb.load_suite("isle", "test")
    schedule_mw = fb.solve(day, "standard").schedule
    shed_mw = [fb.score(day, schedule_mw, system=system).relay_shed_mw for system in (today, tuned)]
    assert [test["shed_before_mw"], test["shed_after_mw"]] == pytest.approx(shed_mw)
    assert shed_mw[1] < 0.7 * shed_mw[0]
    page = (tmp_path / "a" / "report.html").read_text(encoding="utf-8")
    assert "one-bus model" in page and "&lt;b&gt;=a" in page and "<b>" not in page
    again = fb.tune_relays("isle", ["standard"], out=tmp_path / "a", **QUICK | {"jobs": 2})
    assert again.system == study.system


@pytest.mark.slow
def test_a_short_study_leaves_no_secure_hour_that_ends_worse(tmp_path):
    study = fb.tune_relays("la-palma", ["priority-list"], days=3, effort=0.03, jobs=1, out=tmp_path)
    written = fb.load_system(tmp_path / "system.toml")
    assert study.changed and study.defeat is None
    assert (study.results["change_pct"] < -30).all()
    assert not study.results[["end_worse", "end_worse_under_draws"]].any(axis=None)
    assert worst_event(written, unless=LA_PALMA) is None
    assert "not independent" in (tmp_path / "report.html").read_text(encoding="utf-8")


def standard_plans(suite_name):
    return [
        Plan("standard", day, split, fb.solve(day, "standard").schedule)
        for split in ("train", "validation")
        for day in fb.load_suite(suite_name, split)
    ]


@pytest.mark.slow
def test_settings_that_cannot_be_mended_are_moved_back_toward_today_s(suite, monkeypatch):
    today = eager_island()
    too_late = dataclasses.replace(
        today, relays=[dataclasses.replace(relay, frequency_hz=47) for relay in today.relays]
    )
    assert worst_event(too_late, unless=today, max_examples=10)
    monkeypatch.setattr(search, "_MOST_MENDS", 0)
    tuner = search.Tuner(today, today, [], must_gain=True, effort=0.01, seed=0, jobs=1, progress=ignore_progress)
    tuning = tuner.mend(too_late, standard_plans(suite(today)))
    assert 0 < tuning.kept_share < 1
    today_hz, mended_hz = (setting_values(system.relays)[:, 0] for system in (today, tuning.system))
    assert mended_hz == pytest.approx(today_hz + tuning.kept_share * (47 - today_hz), abs=0.006)
    assert worst_event(tuning.system, unless=today, max_examples=50) is None


def assert_today_s_settings_are_written(study, today, cause):
    assert not study.changed
    assert fb.load_system(study.folder / "system.toml") == study.system == today
    assert study.notes[0].startswith("NOTHING WAS CHANGED") and cause in study.notes[0]
    assert (study.results["shed_after_mw"] == study.results["shed_before_mw"]).all()
    assert "today's settings" in headline(study)


@pytest.mark.slow
def test_today_s_settings_are_written_if_no_others_pass(suite, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "_MOST_MENDS", 0)
    monkeypatch.setattr(search, "_KEPT_SHARES", (1.0,))
    monkeypatch.setattr(search._Chain, "candidates", lambda chain, *_: [chain.scheme.least])
    today = eager_island()
    study = fb.tune_relays(suite(today), ["standard"], out=tmp_path, **QUICK)
    assert_today_s_settings_are_written(study, today, "no event ends worse")
    defeat = study.defeat
    assert not defeat.replay().loc[defeat.lost, "within_limits"]


@pytest.mark.slow
@pytest.mark.parametrize("alternate", [0, 1])
def test_settings_under_which_a_test_event_ends_worse_are_not_written(suite, tmp_path, monkeypatch, alternate):
    today = eager_island()
    too_late = dataclasses.replace(
        today, relays=[dataclasses.replace(relay, frequency_hz=47) for relay in today.relays]
    )
    monkeypatch.setattr(search.Tuner, "tune", lambda *_: search.Tuning(too_late))
    monkeypatch.setattr(search.Tuner, "mend", lambda *_: search.Tuning(too_late))
    study = fb.tune_relays(suite(today), ["standard"], out=tmp_path, alternate=alternate, planner="greedy", **QUICK)
    assert_today_s_settings_are_written(study, today, "(test")
    if alternate:
        costs_eur = study.scores.set_index("change")["total_cost_eur"]
        assert (costs_eur["tuning"], costs_eur["both"]) == (costs_eur["neither"], costs_eur["scheduling"])


@pytest.mark.parametrize(("dynamics_error", "guarded"), [(0, 0.1), (0.05, 0.1), (0.3, 0.3)])
def test_the_guards_and_the_report_draw_the_system_s_own_error_if_it_is_larger(suite, dynamics_error, guarded):
    today = eager_island(dynamics_error=dynamics_error)
    plans = standard_plans(suite(today))
    too_late = np.array([[47, 0, 5]] * 3, dtype=float)
    checks = SafetyChecks(today, today, scheduled_cases(plans, today), np.random.default_rng(0))
    checks.guard_scheduled_hours(too_late)
    assert np.abs(checks.failures.factors - 1).max() == pytest.approx(guarded)
    for cases in (checks._draw_dynamics(checks.scheduled), reported_draws(today, today, plans, 0)):
        assert 0.95 * guarded < np.abs(cases.factors - 1).max() <= guarded


@pytest.mark.slow
def test_the_report_quotes_the_system_s_own_error(suite, tmp_path):
    fb.tune_relays(suite(eager_island(dynamics_error=0.3)), ["standard"], out=tmp_path, **QUICK)
    assert "off by up to 30 %" in " ".join((tmp_path / "report.html").read_text(encoding="utf-8").split())


@pytest.mark.slow
def test_the_test_days_play_no_part_and_own_schedules_serve(suite, tmp_path):
    name = suite(eager_island())
    studies = []
    for k, test_method in enumerate(("standard", "priority-list")):
        for day in fb.load_suite(name):
            schedule_mw = fb.solve(day, test_method if day.name == "isle/d4" else "standard").schedule
            fb.write_schedule(tmp_path / f"own{k}" / f"{day.name[-2:]}.csv", day.system, schedule_mw)
        studies.append(fb.tune_relays(name, tmp_path / f"own{k}", out=tmp_path / f"out{k}", **QUICK))
    assert studies[0].system == studies[1].system
    (tmp_path / "own0" / "d3.csv").unlink()
    notes = " ".join(fb.tune_relays(name, tmp_path / "own0", out=tmp_path / "out0", **QUICK).notes)
    assert "no schedule for 1 day" in notes and "split anew" in notes


@pytest.mark.slow
def test_alternating_gives_four_scores(suite, tmp_path):
    study = fb.tune_relays(suite(eager_island()), ["standard"], out=tmp_path, alternate=1, planner="greedy", **QUICK)
    scores = pd.read_csv(tmp_path / "scores.csv", index_col="change")["total_cost_eur"]
    (day,) = fb.load_suite("isle", "test", system=study.system, shedding="relays")
    assert scores["both"] == pytest.approx(fb.solve(day, "greedy").objective_eur)
    assert list(scores.index) == ["neither", "tuning", "scheduling", "both"]
    assert scores["tuning"] < scores["neither"]
    shed_mw = pd.read_csv(tmp_path / "scores.csv", index_col="change")["relay_shed_mw"]
    assert f"against {shed_mw['neither']:.1f} MW before" in headline(study)
    assert f"new relays, they lose {shed_mw['both']:.1f} MW" in headline(study)


def test_a_study_counts_each_day_once_and_thins_only_the_days_that_a_folder_has(suite, tmp_path):
    name = suite(eager_island(dynamics_error=0.1), ("train",) * 4 + ("validation",) * 2 + ("test",) * 2)
    for day in fb.load_suite(name)[1::2]:
        fb.write_schedule(tmp_path / "own" / f"{day.name[-2:]}.csv", day.system, fb.solve(day, "standard").schedule)
    study = fb.tune_relays(name, tmp_path / "own", out=tmp_path / "out", days=1, **QUICK)
    assert study.results["days"].tolist() == [1, 1, 1]


@pytest.mark.slow
def test_an_island_with_only_a_list_of_blocks_gets_relays(suite, tmp_path):
    name = suite(eager_island(relays=[]))
    path = tmp_path / "blocks.csv"
    with pytest.raises(fb.InputError, match=r"no relay stages.*--blocks"):
        fb.tune_relays(name, out=tmp_path / "out")
    path.write_text("Feeder;Demand pct;Notes\nfarms;7,5;\nhomes;10;\nhospital;15;last\n", encoding="utf-8-sig")
    study = fb.tune_relays(name, ["no-reserve"], out=tmp_path / "out", blocks=path, keep_order=True, **QUICK)
    assert [(relay.block, relay.demand_pct) for relay in study.system.relays] == [
        ("farms", 7.5),
        ("homes", 10),
        ("hospital", 15),
    ]
    assert (np.diff(setting_values(study.system.relays), axis=0) * [-1, 1, 1] >= -1e-9).all()
    failed = {
        when: study.results[[f"blackouts_{when}", f"past_limit_{when}"]].sum(axis=None) for when in ("before", "after")
    }
    assert failed["after"] < failed["before"]
    assert "0.2 s is assumed" in " ".join(study.notes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("block,demand_pc\na,5", "Did you mean 'demand_pct'"),
        ("block\na", "no column demand_pct"),
        ("block,demand_pct\na,five", "line 2, column 'demand_pct': 'five' is not a number"),
        ("block,demand_pct\na,5\nb,-5", "line 3: .*demand_pct"),
        ("block,demand_pct\na,60\nb,60", "blocks.csv.*sums to 120"),
    ],
)
def test_a_mistake_in_the_table_of_blocks_is_named(tmp_path, text, cause):
    path = tmp_path / "blocks.csv"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(fb.InputError, match=cause):
        with_blocks(LA_PALMA, path, [])


def test_refusals_come_before_any_work_and_lose_nothing(tmp_path):
    system_file = tmp_path / "system.toml"
    write_system(system_file, LA_PALMA)
    for options, cause in (
        ({"suite": "generated"}, "several islands"),
        ({"effort": 0}, "effort is 0"),
        ({"days": 0}, "days is 0"),
        ({"alternate": 1, "planner": tmp_path}, "cannot be a folder"),
        ({"system": system_file}, "not from 'fcuc relays'"),
    ):
        with pytest.raises(fb.InputError, match=cause):
            fb.tune_relays(**{"suite": "quick", "out": tmp_path} | options)
    assert [path.name for path in tmp_path.iterdir()] == ["system.toml"]


@pytest.mark.slow
def test_the_command_tunes_an_island_with_pumps(tmp_path):
    done = fcuc("relays", "el-hierro-hydro", "--methods=priority-list", "--days=1", "--effort=0.005", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "one-bus model" in " ".join(done.stdout.split())
    assert fb.load_system(tmp_path / "system.toml").relays[0].store == "Hydro"
