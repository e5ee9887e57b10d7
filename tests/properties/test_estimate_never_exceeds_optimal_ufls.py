"""The Tobit estimate of UFLS never exceeds the optimal UFLS that the simulator finds.

A MIP counts the estimate as reserve, so one that is too high (an *overshoot*) gives a schedule too little of it. The
property holds for the `certified` and `headroom` estimators, on the built-in islands and on random systems. The last
test shows that the same search does find an overshoot of the paper's published line.

`testing.check_estimator` sweeps many dispatches, lets Hypothesis steer toward the smallest margin, and raises
`Overshoot` if it finds one. `testing.worst_overshoot` returns the largest that it finds, or None. An estimate of 0
would pass too, so the tests also check that many estimates are positive.
"""

import numpy as np
import pytest
from hypothesis import given, settings, target
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.estimation import certify, certify_headroom
from fcuc_bench.scenarios.systems import ISLANDS

LA_PALMA = fb.load_system("la-palma")


@pytest.mark.parametrize(
    ("island", "min_positive_share"), [("la-palma", 0.25), ("la-gomera", 0.25), ("lanzarote-fuerteventura", 0.1)]
)
def test_certified_never_overshoots_on_the_islands(island, min_positive_share):
    system = fb.load_system(island)
    report = testing.check_estimator(system, fb.load_estimator(system, "certified"), max_examples=400, tolerance_mw=0)
    assert report.positive_share > min_positive_share
    assert 0 <= report.closest_mw < 0.3


def test_certified_never_overshoots_on_random_systems():
    is_positive = []

    @given(testing.systems(), st.data())
    def never_overshoots(system, data):
        model = certify(system)
        closest_mw = 20.0
        for outage in data.draw(st.lists(testing.outages(system), min_size=8, max_size=8)):
            # Survivors at their minimum have the most headroom, which is where the margin is least.
            most_headroom_mw = system.p_min_mw * (outage.dispatch_mw > 0)
            most_headroom_mw[outage.lost] = system.p_max_mw[outage.lost]
            for dispatch_mw in (outage.dispatch_mw, most_headroom_mw):
                estimate_mw = model.estimate(dispatch_mw, outage.demand_mw)
                margin_mw = fb.optimal_ufls(system, dispatch_mw, outage.demand_mw) - estimate_mw
                assert margin_mw.min() >= 0
                # With no demand given, the estimate must be safe for every demand.
                assert (model.estimate(dispatch_mw) <= estimate_mw).all()
                is_positive.append(estimate_mw.any())
                closest_mw = margin_mw[estimate_mw > 0].min(initial=closest_mw)
        # Hypothesis steers toward the systems with the smallest margin.
        target(-closest_mw)

    never_overshoots()
    assert np.mean(is_positive) > 0.25


@pytest.mark.slow
@pytest.mark.parametrize("island", ISLANDS)
def test_headroom_never_overshoots_on_the_islands(island):
    system = fb.load_system(island)
    model = fb.load_estimator(system, "headroom")
    assert testing.check_estimator(system, model, max_examples=300, tolerance_mw=0).positive_share > 0.1
    assert testing.worst_overshoot(system, model, max_examples=100) is None
    assert model.is_fall_back == (island == "lanzarote-fuerteventura")


@pytest.mark.slow
def test_headroom_never_overshoots_on_random_systems():
    models = []

    @settings(max_examples=settings().max_examples // 2)
    @given(st.booleans().flatmap(lambda fast: testing.systems(3, 5, fast_governors=fast)))
    def draw_and_certify(system):
        models.append(certify_headroom(system))

    draw_and_certify()
    certified_kinds = set()
    for model in models:
        system = model.system
        assert testing.worst_overshoot(system, model, max_examples=60) is None
        kinds = {"damped": system.damping_pu, "60 Hz": system.nominal_hz == 60, "fast": system.column("a1_s").min() < 2}
        certified_kinds |= {kind for kind, applies in kinds.items() if applies and not model.is_fall_back}
    # Each of these kinds of system got a full certificate at least once.
    assert certified_kinds == {"damped", "60 Hz", "fast"}


@pytest.mark.parametrize("name", ["published", "refit"])
@pytest.mark.parametrize("within_rocof_limit", [False, True])
def test_the_papers_line_does_overshoot(name, within_rocof_limit):
    """A line in RoCoF alone cannot see the governors, whether its coefficients are the paper's or fitted anew."""
    model = fb.load_estimator(LA_PALMA, name)
    with pytest.raises(testing.Overshoot, match=r"MW \(RoCoF [\d.]+ Hz/s\)") as caught:
        testing.check_estimator(LA_PALMA, model, within_rocof_limit=within_rocof_limit)
    outage = caught.value.outage
    assert model.estimate(outage.dispatch_mw)[outage.lost] > fb.optimal_ufls(LA_PALMA, outage.dispatch_mw)[outage.lost]
    if within_rocof_limit:
        assert outage.rocof_hz_per_s <= 2.5
    else:
        # The counterexample is shrunk to the simplest there is: two units online.
        assert np.count_nonzero(outage.dispatch_mw) == 2
