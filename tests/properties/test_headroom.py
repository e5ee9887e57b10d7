"""The safe estimator that sees headroom, and the MIP that prices it."""

import dataclasses
from itertools import product
from unittest import mock

import numpy as np
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.estimation import certify_headroom, headroom, measure_accuracy
from fcuc_bench.estimation.library import shipped_estimate
from fcuc_bench.scenarios.systems import ISLANDS
from tests.support.brute_force import brute_force_rule
from tests.support.helpers import fast_beside_slow, system_of, unit
from tests.support.solving import PRICES, as_large_fleet, assert_optimum, light_days

LA_PALMA = fb.load_system("la-palma")


@pytest.mark.slow
@pytest.mark.parametrize("island", ISLANDS)
def test_no_search_finds_an_overshoot_on_the_islands(island):
    system = fb.load_system(island)
    model = fb.load_estimator(system, "headroom")
    assert testing.check_estimator(system, model, max_examples=300, tolerance_mw=0).positive_share > 0.1
    assert testing.worst_overshoot(system, model, max_examples=100) is None
    assert model.is_fall_back == (island == "lanzarote-fuerteventura")


def test_the_base_fleet_s_certificate_is_safe_beside_peaking_units_and_sees_what_the_fall_back_misses():
    system, rng = fb.load_system("lanzarote-fuerteventura"), np.random.default_rng(0)
    estimator, covers = shipped_estimate(system)
    online = rng.random((4000, 24)) < np.where(covers, rng.uniform(0.4, 1, (4000, 1)), 0.05)
    dispatch_mw = online * (system.p_max_mw - (system.p_max_mw - system.p_min_mw) * rng.random(online.shape) ** 3)
    true_mw, own_mw, plain_mw = (
        ufls_mw[:, covers]
        for ufls_mw in (
            fb.optimal_ufls(system, dispatch_mw, dispatch_mw.sum(axis=1)),
            estimator.estimate(dispatch_mw),
            fb.load_estimator(system, "headroom").estimate(dispatch_mw),
        )
    )
    assert (own_mw <= true_mw).all()
    assert (true_mw - np.maximum(own_mw, plain_mw)).sum() < 0.7 * (true_mw - plain_mw).sum()
    assert np.compress(~covers, system.unit_names).tolist() == ["G7", "G8", "G9", "G16", "G20"]
    assert shipped_estimate(LA_PALMA) is None


@pytest.mark.slow
def test_no_search_finds_an_overshoot_on_random_systems():
    seen = set()

    @settings(max_examples=settings().max_examples // 2)
    @given(st.booleans().flatmap(lambda fast: testing.systems(3, 5, fast_governors=fast)))
    def holds(system):
        models.append(certify_headroom(system))

    models = []
    holds()
    for model in models:
        system = model.system
        assert testing.worst_overshoot(system, model, max_examples=60) is None
        kinds = {"damped": system.damping_pu, "60 Hz": system.nominal_hz == 60, "fast": system.column("a1_s").min() < 2}
        seen |= {kind for kind, holds in kinds.items() if holds and not model.is_fall_back}
    assert seen == {"damped", "60 Hz", "fast"}


@pytest.mark.slow
@pytest.mark.parametrize("damping_pu", [0, 1.5])
def test_every_corner_and_kink_is_safe_and_some_are_tight(damping_pu):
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


@pytest.mark.parametrize("part", ["free_mw", "pinned_mw"])
def test_a_weakened_certificate_is_caught(part):
    model = fb.load_estimator(LA_PALMA, "headroom")
    weak = dataclasses.replace(
        model, **{part: tuple(map(tuple, np.array(getattr(model, part)) * (0.97 if part == "free_mw" else 0.7)))}
    )
    with pytest.raises(testing.Overshoot):
        testing.check_estimator(LA_PALMA, weak)


@pytest.mark.slow
@pytest.mark.parametrize(("island", "least"), [("la-palma", 0.9), ("el-hierro", 0.82), ("la-gomera", 0.8)])
def test_the_shipped_model_is_what_the_code_makes_and_captures_most(island, least):
    system = fb.load_system(island)
    shipped, made = (
        measure_accuracy(system, m) for m in (fb.load_estimator(system, "headroom"), certify_headroom(system))
    )
    assert shipped.overshoot_share == made.overshoot_share == 0
    assert least < shipped.captured_optimal == pytest.approx(made.captured_optimal, abs=0.005)


def test_a_system_that_fails_a_probe_or_is_too_large_falls_back_and_says_so():
    with mock.patch.object(headroom, "MAX_CASES", 100):
        large = certify_headroom(LA_PALMA)
    odd = certify_headroom(fast_beside_slow())
    assert "over 100 cases" in large.coverage
    assert "from 0 to 1 MW" in odd.coverage
    for model in (large, odd):
        assert model.is_fall_back
        assert testing.check_estimator(model.system, model, max_examples=200, tolerance_mw=0).positive_share > 0.2
    day = fb.Scenario("odd/hour", odd.system, [12], initial_hours=[9, 9, 9])
    assert "FALL-BACK" in fb.solve(day, "tobit-headroom").message


@pytest.mark.slow
def test_a_hundred_units_and_a_system_with_no_secure_dispatch():
    many = system_of(*(unit(f"G{i}", p_max_mw=10 + i % 2) for i in range(100)))
    hopeless = system_of(*(unit(name, inertia_s=0.1, a1_s=0.05) for name in "AB"))
    for system in (many, hopeless):
        assert (
            testing.check_estimator(system, certify_headroom(system), max_examples=30, tolerance_mw=0).positive_share
            > 0
        )


@pytest.mark.slow
@settings(max_examples=settings().max_examples * 3 // 4)
@given(light_days(), PRICES)
def test_tobit_headroom_agrees_with_brute_force(day, price):
    model = certify_headroom(day.system)

    def rule(o):
        relief_mw = day.system.damping_pu * o.demand * (1 - day.system.limits.sustained_hz / day.system.nominal_hz)
        rows = [o.ufls - o.p + o.reserve + relief_mw * o.one]
        for free, pinned, base, rate in zip(
            model.free_mw, model.pinned_mw, model.base_mw, model.credit_per_demand, strict=True
        ):
            credits = product(*((free[i] * o.one, pinned[i] * o.one + o.headroom[i]) for i in o.survivors))
            rows += [
                o.ufls - o.p + sum(own) + (base + rate * o.demand * bool(day.system.damping_pu)) * o.one
                for own in credits
            ]
        return [rows]

    optimum_eur, options = brute_force_rule(day, rule, price), {"estimator": model, "ufls_cost": price}
    assert_optimum(day, solution := fb.solve(day, "tobit-headroom", **options), optimum_eur)
    event(solution.status)
    with as_large_fleet():
        assert_optimum(day, fb.solve(day, "tobit-headroom", **options), optimum_eur)


def test_tobit_headroom_is_near_the_oracle_and_its_objective_is_below_it():
    days = fb.load_suite("quick")
    solutions, oracle_eur = (
        [fb.solve(day, "tobit-headroom") for day in days],
        [stored_reference(day).objective_eur for day in days],
    )
    assert all(s.status == "optimal" and s.objective_eur <= eur for s, eur in zip(solutions, oracle_eur, strict=True))
    assert sum(fb.score(day, s.schedule).total_cost_eur for day, s in zip(days, solutions, strict=True)) < 1.004 * sum(
        oracle_eur
    )
