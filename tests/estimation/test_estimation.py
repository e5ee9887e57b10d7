import dataclasses
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, target
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator as check_conventions

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.estimation import TobitRegressor, certificate, certify, fit, measure_accuracy
from fcuc_bench.estimation.estimators import analytical_estimator
from fcuc_bench.estimation.library import SHIPPED, model_file, read_model
from fcuc_bench.estimation.pipeline import fit_line
from fcuc_bench.scenarios.systems import ISLANDS
from tests.support.helpers import fast_beside_slow, fcuc, la_palma_dispatch, part_of, system_of, unit, with_units

LA_PALMA = fb.load_system("la-palma")


@pytest.mark.parametrize(
    ("island", "share"), [("la-palma", 0.25), ("la-gomera", 0.25), ("lanzarote-fuerteventura", 0.1)]
)
def test_certified_never_overshoots_on_the_islands(island, share):
    system = fb.load_system(island)
    report = testing.check_estimator(system, fb.load_estimator(system, "certified"), max_examples=400, tolerance_mw=0)
    assert report.positive_share > share
    assert 0 <= report.closest_mw < 0.3


def test_certified_never_overshoots_on_freshly_fitted_random_systems():
    positive = []

    @given(testing.systems(), st.data())
    def holds(system, data):
        model, closest_mw = certify(system), 20.0
        for outage in data.draw(st.lists(testing.outages(system), min_size=8, max_size=8)):
            # Survivors at their minimum have the most headroom, which is where the margin is least.
            roomy_mw = system.p_min_mw * (outage.dispatch_mw > 0)
            roomy_mw[outage.lost] = system.p_max_mw[outage.lost]
            for dispatch_mw in (outage.dispatch_mw, roomy_mw):
                estimate_mw = model.estimate(dispatch_mw, outage.demand_mw)
                margin_mw = fb.optimal_ufls(system, dispatch_mw, outage.demand_mw) - estimate_mw
                assert margin_mw.min() >= 0
                assert (model.estimate(dispatch_mw) <= estimate_mw).all()
                positive.append(estimate_mw.any())
                closest_mw = margin_mw[estimate_mw > 0].min(initial=closest_mw)
        target(-closest_mw)

    holds()
    assert np.mean(positive) > 0.25


@pytest.mark.parametrize("damping_pu", [0, 1.5])
def test_the_certificate_holds_for_every_survivor_set_and_is_tight(damping_pu):
    system = dataclasses.replace(LA_PALMA, damping_pu=damping_pu)
    dispatch_mw, model = np.array(list(product([0, 1], repeat=11))) * system.p_max_mw, certify(system)
    for demand_mw in (0, 17.3, 40, 150, 1000):
        estimate_mw = model.estimate(dispatch_mw, demand_mw)
        margin_mw = fb.unavoidable_ufls(system, dispatch_mw, demand_mw) - estimate_mw
        several = (estimate_mw > 0) & (np.count_nonzero(dispatch_mw, axis=1) > 1)[:, None]
        assert margin_mw.min() >= 0
        assert margin_mw[several].min(initial=1) >= 0.0099
        # Damping's credit is one straight line over all demands, so it is tight at only some.
        assert demand_mw > 40 or margin_mw[several].min() < (1.0 if damping_pu else 0.011)


def test_the_certificate_falls_back_on_the_steady_state_for_too_many_sets():
    with mock.patch.object(certificate, "MAX_SETS", 10):
        model = certify(LA_PALMA)
    assert "steady state alone" in model.coverage
    assert testing.check_estimator(LA_PALMA, model, max_examples=200).positive_share > 0


def test_certified_is_safe_where_less_headroom_can_mean_less_shedding():
    system = fast_beside_slow()
    dispatch_mw = np.array([[fast_mw, 1, 20] for fast_mw in np.linspace(1, 10, 91)])
    optimal_mw, model = fb.optimal_ufls(system, dispatch_mw), certify(system)
    assert (fb.unavoidable_ufls(system, dispatch_mw) > optimal_mw + 0.1).any()
    assert (model.estimate(dispatch_mw) <= optimal_mw).all()
    assert model.estimate(dispatch_mw)[:, 2].min() > 9
    assert "only the nadir and the steady state" in model.coverage


def test_the_check_finds_a_rare_corner_and_shrinks_it():
    def estimate(mw):
        return np.eye(11)[0] * 0.5 * (mw[0] > 3.5 and mw[10] > 0 and np.count_nonzero(mw) == 7 and mw[4] > 6.5)

    with pytest.raises(testing.Overshoot) as caught:
        testing.check_estimator(LA_PALMA, estimate, max_examples=400)
    assert (caught.value.outage.dispatch_mw > LA_PALMA.p_min_mw).sum() == 2


def test_an_estimator_for_one_dispatch_or_for_batches_alone_gives_the_same_everywhere():
    model, day = fb.load_estimator(LA_PALMA, "certified"), part_of("la-palma/day-200", 12)
    credit_mw = np.array(model.credit_mw)

    def single(mw):
        return (mw - (credit_mw * (mw > 0)).sum() + credit_mw).clip(0) * (mw > 0)

    def batch(mw):
        return (mw - (credit_mw * (mw > 0)).sum(axis=1)[:, None] + credit_mw).clip(0) * (mw > 0)

    expected = fb.solve(day, "tobit-certified", ufls_cost=0)
    assert expected.estimated_ufls_mw > 1
    for estimate in (single, batch):
        found = fb.solve(day, "tobit", ufls_cost=0, estimator=estimate)
        assert found.estimated_ufls_mw == pytest.approx(expected.estimated_ufls_mw, abs=0.01)
        assert measure_accuracy(LA_PALMA, estimate).captured_optimal > 0.4
    with pytest.raises(fb.InputError, match="not a number"):
        measure_accuracy(LA_PALMA, lambda mw: mw * np.nan)


def test_certified_is_safe_on_the_schedules_that_the_mip_returns():
    model = fb.load_estimator(LA_PALMA, "certified")
    schedule = np.vstack([fb.solve(day, "tobit-certified", ufls_cost=0).schedule for day in fb.load_suite("quick")])
    assert (model.estimate(schedule) <= fb.optimal_ufls(LA_PALMA, schedule)).all()
    assert model.estimate(schedule).any(axis=1).mean() > 0.3


@pytest.mark.parametrize("name", ["published", "refit"])
@pytest.mark.parametrize("within_rocof_limit", [False, True])
def test_a_line_in_rocof_alone_has_a_counterexample(name, within_rocof_limit):
    model = fb.load_estimator(LA_PALMA, name)
    with pytest.raises(testing.Overshoot, match=r"MW \(RoCoF [\d.]+ Hz/s\)") as caught:
        testing.check_estimator(LA_PALMA, model, within_rocof_limit=within_rocof_limit)
    outage = caught.value.outage
    assert model.estimate(outage.dispatch_mw)[outage.lost] > fb.optimal_ufls(LA_PALMA, outage.dispatch_mw)[outage.lost]
    assert outage.rocof_hz_per_s <= 2.5 if within_rocof_limit else np.count_nonzero(outage.dispatch_mw) == 2


def test_the_check_catches_a_slightly_loosened_certificate_and_a_nan():
    model = fb.load_estimator(LA_PALMA, "certified")
    for wrong in (dataclasses.replace(model, credit_mw=tuple(0.97 * c for c in model.credit_mw)), lambda p: p * np.nan):
        with pytest.raises(testing.Overshoot):
            testing.check_estimator(LA_PALMA, wrong)
    assert testing.check_estimator(LA_PALMA, lambda p: 0 * p, max_examples=20).positive_share == 0


def test_certified_captures_the_reference_tables_unavoidable_ufls(shared):
    table = pd.read_csv(shared / "la-palma/ufls-reference.csv")
    estimate_mw = fb.load_estimator(LA_PALMA, "certified").estimate(table[list(LA_PALMA.unit_names)])
    estimate_mw = estimate_mw[table.index, [LA_PALMA.unit_index(name) for name in table.lost]]
    assert (estimate_mw <= table.optimal_ufls_mw).all()
    assert estimate_mw.sum() >= 0.95 * table.unavoidable_ufls_mw.sum()


def test_the_published_line_is_the_papers():
    dispatch_mw = la_palma_dispatch(G1=3, G2=3, G5=4, G7=6.7, G8=7)
    rocof = 7 * 50 / (2 * (2 * 1.749 * 5.4 + 2.161 * 9.4 + 2.1 * 15.75))
    assert fb.load_estimator(LA_PALMA, "published").estimate(dispatch_mw)[7] == pytest.approx(3.246 * (rocof - 1.66))


def test_accuracy_of_the_simulator_itself_is_perfect():
    accuracy = measure_accuracy(LA_PALMA, lambda p: fb.optimal_ufls(LA_PALMA, p))
    assert (accuracy.overshoot_share, accuracy.captured_optimal) == (0, 1)
    doubled = measure_accuracy(LA_PALMA, lambda p: 2 * fb.optimal_ufls(LA_PALMA, p))
    assert doubled.overshoot_share == 1
    assert doubled.worst_overshoot_mw > 1


@pytest.mark.parametrize("lag_s", [0.1, 5])
def test_the_analytical_critical_loss_puts_a_first_order_nadir_at_48_hz(lag_s):
    system = system_of(unit("A", p_max_mw=60), unit("B", p_max_mw=100, a1_s=lag_s), damping_pu=1)
    critical_mw = 60 - analytical_estimator(system).estimate([60, 50], 40)[0]
    assert fb.simulate_outage(system, [critical_mw, 50], "A", 40).frequency_hz.min() == pytest.approx(48, abs=1e-3)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 4), st.sampled_from([0, 0.5]))
def test_the_likelihood_fit_recovers_known_coefficients(seed, covariates, sigma):
    rng = np.random.default_rng(seed)
    x, weights = rng.normal(size=(6000, covariates)), rng.uniform(1, 3, covariates)
    model = TobitRegressor().fit(x, (x @ weights - 1 + sigma * rng.normal(size=6000)).clip(0))
    assert [*model.coef_, model.intercept_, model.sigma_] == pytest.approx([*weights, -1, sigma], abs=0.08)


def test_labels_that_are_all_zero_or_never_zero():
    x = np.linspace(1, 2, 50)
    assert not TobitRegressor().fit(x[:, None], 0 * x).predict([[9]]).any()
    noisy = 3 * x + np.sin(40 * x)
    assert TobitRegressor().fit(x[:, None], noisy).coef_[0] == pytest.approx(np.polyfit(x, noisy, 1)[0], abs=1e-5)
    assert not fit_line(LA_PALMA, x, 0 * x).estimate(LA_PALMA.p_max_mw).any()
    with pytest.raises(fb.InputError, match="does not rise with RoCoF"):
        fit_line(LA_PALMA, x, 3 - x)


def test_the_regressor_follows_scikit_learns_conventions():
    results = check_conventions(TobitRegressor(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30


def test_a_small_grid_is_enumerated_and_the_fit_is_seeded():
    system = with_units(system_of(*map(unit, "ABCD")), inertia_s=1.5, a1_s=15)
    first, again = fit(system, step_mw=1), fit(system, step_mw=1)
    assert (first.sampled, first.grid_size) == (False, 10**4)
    assert first.estimator == again.estimator
    assert np.isin(first.clusters.points_mw, [0, *range(2, 11)]).all()
    assert first.outages.rocof_hz_per_s.max() <= 2.5


@pytest.mark.parametrize("island", ISLANDS)
def test_shipped_certificates_are_what_the_code_makes(island):
    system = fb.load_system(island)
    shipped = read_model(SHIPPED / model_file(system, "certified"), system)
    assert shipped.credit_mw == pytest.approx(certify(system).credit_mw, abs=1e-3)


def test_an_edited_system_never_gets_a_stored_model(home):
    edited = with_units(LA_PALMA, gain_pu=21)
    original, fresh = fb.load_estimator(LA_PALMA, "certified"), fb.load_estimator(edited, "certified")
    assert sum(fresh.credit_mw[:10]) > sum(original.credit_mw[:10])
    assert fb.load_estimator(edited, "certified") == fresh
    (home / "models" / model_file(edited, "certified")).write_bytes(
        (SHIPPED / model_file(LA_PALMA, "certified")).read_bytes()
    )
    with pytest.raises(fb.InputError, match="fitted to other parameters"):
        fb.load_estimator(edited, "certified")
    with pytest.raises(fb.InputError, match="no published coefficients"):
        fb.load_estimator(fb.load_system("el-hierro"), "published")


@pytest.mark.slow
def test_fcuc_fit_makes_the_shipped_line_again_and_keeps_its_work(tmp_path):
    shipped = fb.load_estimator(LA_PALMA, "refit")
    result = fcuc("fit", "la-palma", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    made = read_model(tmp_path / "fcuc-fit/refit.json", LA_PALMA)
    assert (made.a_hz_per_s, made.b_mw_s_per_hz) == pytest.approx((shipped.a_hz_per_s, shipped.b_mw_s_per_hz), rel=0.05)
    assert fb.load_estimator(LA_PALMA, "refit") == made
    assert len(pd.read_csv(tmp_path / "fcuc-fit/outages.csv")) > 1000
    assert {path.stem for path in tmp_path.glob("fcuc-fit/*.png")} == {"clustering-error", "rocof-against-ufls"}


def test_a_fit_that_does_not_converge_says_so():
    x = np.random.default_rng(0).normal(size=(500, 3))
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        TobitRegressor(max_iter=2).fit(x, (x @ [1, 2, 3] - 2 + np.sin(40 * x[:, 0])).clip(0))
