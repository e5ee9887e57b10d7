"""The `certified` and `headroom` certificates: their corners, their tightness and their fall-backs."""

import dataclasses
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.estimation import (
    certificate,
    certify,
    certify_headroom,
    headroom,
    measure_accuracy,
)
from fcuc_bench.estimation.library import SHIPPED, load_base_fleet_estimate, model_file, read_model, write_model
from fcuc_bench.scenarios.systems import ISLANDS
from tests.support.helpers import fast_beside_slow, system_of, unit

LA_PALMA = fb.load_system("la-palma")


@pytest.mark.parametrize("damping_pu", [0, 1.5])
def test_the_certificate_holds_for_every_survivor_set_and_is_tight(damping_pu):
    system = dataclasses.replace(LA_PALMA, damping_pu=damping_pu)
    dispatch_mw = np.array(list(product([0, 1], repeat=11))) * system.p_max_mw
    model = certify(system)
    for demand_mw in (0, 17.3, 40, 150, 1000):
        estimate_mw = model.estimate(dispatch_mw, demand_mw)
        margin_mw = fb.unavoidable_ufls(system, dispatch_mw, demand_mw) - estimate_mw
        sheds_with_survivors = (estimate_mw > 0) & (np.count_nonzero(dispatch_mw, axis=1) > 1)[:, None]
        assert margin_mw.min() >= 0
        assert margin_mw[sheds_with_survivors].min(initial=1) >= 0.0099
        # Damping's credit is one straight line over all demands, so it is tight at only some.
        assert demand_mw > 40 or margin_mw[sheds_with_survivors].min() < (1.0 if damping_pu else 0.011)


def test_the_certificate_falls_back_on_the_steady_state_for_too_many_sets():
    with mock.patch.object(certificate, "MAX_SETS", 10):
        model = certify(LA_PALMA)
    assert "steady state alone" in model.coverage
    assert testing.check_estimator(LA_PALMA, model, max_examples=200).positive_share > 0


def test_certified_is_safe_where_less_headroom_can_mean_less_shedding():
    system = fast_beside_slow()
    dispatch_mw = np.array([[fast_mw, 1, 20] for fast_mw in np.linspace(1, 10, 91)])
    optimal_mw = fb.optimal_ufls(system, dispatch_mw)
    model = certify(system)
    assert (fb.unavoidable_ufls(system, dispatch_mw) > optimal_mw + 0.1).any()
    assert (model.estimate(dispatch_mw) <= optimal_mw).all()
    assert model.estimate(dispatch_mw)[:, 2].min() > 9
    assert "only the nadir and the steady state" in model.coverage


def test_certified_captures_the_reference_tables_unavoidable_ufls(shared):
    table = pd.read_csv(shared / "la-palma/ufls-reference.csv")
    estimate_mw = fb.load_estimator(LA_PALMA, "certified").estimate(table[list(LA_PALMA.unit_names)])
    estimate_mw = estimate_mw[table.index, [LA_PALMA.unit_index(name) for name in table.lost]]
    assert (estimate_mw <= table.optimal_ufls_mw).all()
    assert estimate_mw.sum() >= 0.95 * table.unavoidable_ufls_mw.sum()


@pytest.mark.parametrize("island", ISLANDS)
def test_shipped_certificates_are_what_the_code_makes(island):
    system = fb.load_system(island)
    shipped = read_model(SHIPPED / model_file(system, "certified"), system)
    assert shipped.credit_mw == pytest.approx(certify(system).credit_mw, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("damping_pu", [0, 1.5])
def test_headroom_at_every_corner_and_kink_is_safe_and_often_tight(damping_pu):
    system = dataclasses.replace(LA_PALMA, units=LA_PALMA.units[2:8], damping_pu=damping_pu)
    model = certify_headroom(system)
    kink_mw = (system.p_max_mw - np.subtract(model.free_mw[0], model.pinned_mw[0])).clip(
        system.p_min_mw, system.p_max_mw
    )
    dispatch_mw = np.array(list(product(*zip(0 * kink_mw, system.p_min_mw, kink_mw, system.p_max_mw, strict=True))))
    for demand_mw in (0, 17.3, 40, 1000):
        estimate_mw = model.estimate(dispatch_mw, demand_mw)
        margin_mw = fb.optimal_ufls(system, dispatch_mw, demand_mw) - estimate_mw
        assert margin_mw.min() >= 0
        assert demand_mw > 40 or np.mean(margin_mw[estimate_mw > 0] < 0.3) > 0.4
    assert (model.estimate(dispatch_mw) <= model.estimate(dispatch_mw, 17.3)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("island", "min_captured"), [("la-palma", 0.9), ("el-hierro", 0.82), ("la-gomera", 0.8)])
def test_the_shipped_headroom_model_is_what_the_code_makes_and_captures_most(island, min_captured):
    system = fb.load_system(island)
    shipped = measure_accuracy(system, fb.load_estimator(system, "headroom"))
    made = measure_accuracy(system, certify_headroom(system))
    assert shipped.overshoot_share == made.overshoot_share == 0
    assert min_captured < shipped.captured_optimal == pytest.approx(made.captured_optimal, abs=0.005)


def test_a_system_that_fails_a_probe_or_is_too_large_falls_back_and_says_so(tmp_path):
    with mock.patch.object(headroom, "MAX_CASES", 100):
        large = certify_headroom(LA_PALMA)
    odd = certify_headroom(fast_beside_slow())
    assert "over 100 cases" in large.coverage
    assert "from 0 to 1 MW" in odd.coverage
    for model in (large, odd):
        assert model.is_fall_back
        write_model(tmp_path / "model.json", model)
        assert read_model(tmp_path / "model.json", model.system) == model
        assert testing.check_estimator(model.system, model, max_examples=200, tolerance_mw=0).positive_share > 0.2
    day = fb.Scenario("odd/hour", odd.system, [12], initial_hours=[9, 9, 9])
    assert "FALL-BACK" in fb.solve(day, "tobit-headroom").message


@pytest.mark.slow
def test_a_hundred_units_and_a_system_with_no_secure_dispatch():
    many = system_of(*(unit(f"G{i}", p_max_mw=10 + i % 2) for i in range(100)))
    hopeless = system_of(*(unit(name, inertia_s=0.1, a1_s=0.05) for name in "AB"))
    for system in (many, hopeless):
        report = testing.check_estimator(system, certify_headroom(system), max_examples=30, tolerance_mw=0)
        assert report.positive_share > 0


def test_the_base_fleet_s_certificate_is_safe_beside_peaking_units_and_sees_what_the_fall_back_misses():
    system = fb.load_system("lanzarote-fuerteventura")
    rng = np.random.default_rng(0)
    estimator, covers = load_base_fleet_estimate(system)
    online = rng.random((4000, 24)) < np.where(covers, rng.uniform(0.4, 1, (4000, 1)), 0.05)
    dispatch_mw = online * (system.p_max_mw - (system.p_max_mw - system.p_min_mw) * rng.random(online.shape) ** 3)
    true_mw = fb.optimal_ufls(system, dispatch_mw, dispatch_mw.sum(axis=1))[:, covers]
    base_fleet_mw = estimator.estimate(dispatch_mw)[:, covers]
    fall_back_mw = fb.load_estimator(system, "headroom").estimate(dispatch_mw)[:, covers]
    assert (base_fleet_mw <= true_mw).all()
    assert (true_mw - np.maximum(base_fleet_mw, fall_back_mw)).sum() < 0.7 * (true_mw - fall_back_mw).sum()
    assert np.compress(~covers, system.unit_names).tolist() == ["G7", "G8", "G9", "G16", "G20"]
    assert load_base_fleet_estimate(LA_PALMA) is None
