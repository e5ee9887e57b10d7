"""The MIPs that use the safe estimators: `tobit-certified` and `tobit-headroom`."""

from itertools import product

import numpy as np
import pytest
from hypothesis import event, given, settings

import fcuc_bench as fb
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.estimation import certify_headroom, measure_accuracy
from tests.support.brute_force import brute_force_rule
from tests.support.helpers import load_first_hours
from tests.support.solving import PRICES, as_large_fleet, assert_optimum, light_days

LA_PALMA = fb.load_system("la-palma")


def test_certified_is_safe_on_the_schedules_that_the_mip_returns():
    model = fb.load_estimator(LA_PALMA, "certified")
    schedule = np.vstack([fb.solve(day, "tobit-certified", ufls_cost=0).schedule for day in fb.load_suite("quick")])
    assert (model.estimate(schedule) <= fb.optimal_ufls(LA_PALMA, schedule)).all()
    assert model.estimate(schedule).any(axis=1).mean() > 0.3


def test_an_estimator_for_one_dispatch_or_for_batches_alone_gives_the_same_everywhere():
    model = fb.load_estimator(LA_PALMA, "certified")
    day = load_first_hours("la-palma/day-200", 12)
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


@pytest.mark.slow
@settings(max_examples=settings().max_examples * 3 // 4)
@given(light_days(), PRICES)
def test_tobit_headroom_agrees_with_brute_force(day, price):
    system = day.system
    model = certify_headroom(system)

    def constraints(outage):
        relief_mw = system.damping_pu * outage.demand * (1 - system.limits.sustained_hz / system.nominal_hz)
        slacks = [outage.ufls - outage.p + outage.reserve + relief_mw * outage.one]
        estimates = zip(model.free_mw, model.pinned_mw, model.base_mw, model.credit_per_demand, strict=True)
        for free_mw, pinned_mw, base_mw, rate in estimates:
            offset_mw = base_mw + rate * outage.demand if system.damping_pu else base_mw
            choices = [
                (free_mw[i] * outage.one, pinned_mw[i] * outage.one + outage.headroom[i]) for i in outage.survivors
            ]
            slacks += [outage.ufls - outage.p + sum(credits) + offset_mw * outage.one for credits in product(*choices)]
        return [slacks]

    optimum_eur = brute_force_rule(day, constraints, price)
    options = {"estimator": model, "ufls_cost": price}
    solution = fb.solve(day, "tobit-headroom", **options)
    assert_optimum(day, solution, optimum_eur)
    event(solution.status)
    with as_large_fleet():
        assert_optimum(day, fb.solve(day, "tobit-headroom", **options), optimum_eur)


def test_tobit_headroom_is_near_the_oracle_and_its_objective_is_below_it():
    total_eur = total_oracle_eur = 0
    for day in fb.load_suite("quick"):
        solution = fb.solve(day, "tobit-headroom")
        oracle_eur = stored_reference(day).objective_eur
        assert solution.status == "optimal"
        assert solution.objective_eur <= oracle_eur
        total_eur += fb.score(day, solution.schedule).total_cost_eur
        total_oracle_eur += oracle_eur
    assert total_eur < 1.004 * total_oracle_eur
