"""The Tobit regressor, the paper's pipeline, and the loading and measuring of estimators."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import check_estimator as check_conventions

import fcuc_bench as fb
from fcuc_bench.estimation import TobitRegressor, fit, measure_accuracy
from fcuc_bench.estimation.estimators import analytical_estimator
from fcuc_bench.estimation.library import SHIPPED, model_file, read_model
from fcuc_bench.estimation.pipeline import fit_line
from tests.support.helpers import fcuc, la_palma_dispatch, system_of, unit, with_units

LA_PALMA = fb.load_system("la-palma")


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 4), st.sampled_from([0, 0.5]))
def test_the_likelihood_fit_recovers_known_coefficients(seed, covariates, sigma):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(6000, covariates))
    weights = rng.uniform(1, 3, covariates)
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


def test_a_fit_that_does_not_converge_says_so():
    x = np.random.default_rng(0).normal(size=(500, 3))
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        TobitRegressor(max_iter=2).fit(x, (x @ [1, 2, 3] - 2 + np.sin(40 * x[:, 0])).clip(0))


def test_the_regressor_follows_scikit_learns_conventions():
    results = check_conventions(TobitRegressor(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30


def test_a_small_grid_is_enumerated_and_the_fit_is_seeded():
    system = with_units(system_of(*map(unit, "ABCD")), inertia_s=1.5, a1_s=15)
    first = fit(system, step_mw=1)
    again = fit(system, step_mw=1)
    assert (first.sampled, first.grid_size) == (False, 10**4)
    assert first.estimator == again.estimator
    assert np.isin(first.clusters.points_mw, [0, *range(2, 11)]).all()
    assert first.outages.rocof_hz_per_s.max() <= 2.5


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


def test_the_published_line_is_the_papers():
    dispatch_mw = la_palma_dispatch(G1=3, G2=3, G5=4, G7=6.7, G8=7)
    rocof = 7 * 50 / (2 * (2 * 1.749 * 5.4 + 2.161 * 9.4 + 2.1 * 15.75))
    assert fb.load_estimator(LA_PALMA, "published").estimate(dispatch_mw)[7] == pytest.approx(3.246 * (rocof - 1.66))


@pytest.mark.parametrize("lag_s", [0.1, 5])
def test_the_analytical_critical_loss_puts_a_first_order_nadir_at_48_hz(lag_s):
    system = system_of(unit("A", p_max_mw=60), unit("B", p_max_mw=100, a1_s=lag_s), damping_pu=1)
    critical_mw = 60 - analytical_estimator(system).estimate([60, 50], 40)[0]
    assert fb.simulate_outage(system, [critical_mw, 50], "A", 40).frequency_hz.min() == pytest.approx(48, abs=1e-3)


def test_an_edited_system_never_gets_a_stored_model(home):
    edited = with_units(LA_PALMA, gain_pu=21)
    original = fb.load_estimator(LA_PALMA, "certified")
    fresh = fb.load_estimator(edited, "certified")
    assert sum(fresh.credit_mw[:10]) > sum(original.credit_mw[:10])
    assert fb.load_estimator(edited, "certified") == fresh
    (home / "models" / model_file(edited, "certified")).write_bytes(
        (SHIPPED / model_file(LA_PALMA, "certified")).read_bytes()
    )
    with pytest.raises(fb.InputError, match="fitted to other parameters"):
        fb.load_estimator(edited, "certified")
    with pytest.raises(fb.InputError, match="no published coefficients"):
        fb.load_estimator(fb.load_system("el-hierro"), "published")


def test_accuracy_of_the_simulator_itself_is_perfect():
    accuracy = measure_accuracy(LA_PALMA, lambda mw: fb.optimal_ufls(LA_PALMA, mw))
    assert (accuracy.overshoot_share, accuracy.captured_optimal) == (0, 1)
    doubled = measure_accuracy(LA_PALMA, lambda mw: 2 * fb.optimal_ufls(LA_PALMA, mw))
    assert doubled.overshoot_share == 1
    assert doubled.worst_overshoot_mw > 1
